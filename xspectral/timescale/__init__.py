"""Intrinsic timescales: the ACF, model-free measures, and generative models fitted by ABC, ADVI or likelihood."""

from typing import TYPE_CHECKING

from ..core.deferred import on_first_use
from .acf import acf, spectrum
from .comparing import compare
from .estimates import acw
from .fit import fit
from .posterior import summary
from .predicting import predict
from .spectral_fits import spectral_fit

if TYPE_CHECKING:
    from ..plot.timescales import plot as plot
else:  # The figures are built on this package, so they cannot be imported before it.
    __getattr__ = on_first_use(__name__, plot="xspectral.plot.timescales:plot")

__all__ = ["acf", "acw", "compare", "fit", "predict", "spectral_fit", "spectrum", "summary"]
