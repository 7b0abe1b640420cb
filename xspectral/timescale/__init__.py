"""Intrinsic timescales: the ACF, model-free measures, and generative models fitted by ABC or ADVI."""

from .fitting import fit
from .measures import acf, acw, spectrum
from .posterior import predict, summary

__all__ = ["acf", "acw", "fit", "predict", "spectrum", "summary"]
