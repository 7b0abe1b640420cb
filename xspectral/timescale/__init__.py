"""Intrinsic timescales: the ACF, model-free measures, and generative models fitted by ABC or ADVI."""

from typing import TYPE_CHECKING

from ..core.deferred import on_first_use
from .fitting import fit
from .measures import acf, acw, spectrum
from .posterior import predict, summary

if TYPE_CHECKING:
    from ..plot.timescales import plot as plot
else:  # The figures are built on this package, so they cannot be imported before it.
    __getattr__ = on_first_use(__name__, plot="xspectral.plot.timescales:plot")

__all__ = ["acf", "acw", "fit", "predict", "spectrum", "summary"]
