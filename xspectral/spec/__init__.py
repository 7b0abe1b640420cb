"""Fourier and time-frequency coefficients, coherence, bispectra, delays, coupling and their statistics."""

from typing import TYPE_CHECKING

from ..core.deferred import on_first_use
from .measures.amplitudes import comodulation, concentration, mean_amplitude, mean_direction
from .measures.averaging import bands, smooth
from .measures.bispectra import bicoherence, bispectrum, pac
from .measures.cross_frequency import amplitude_coupling, envelope_correlation, phase_coupling
from .measures.custom import measure
from .measures.directed import directed_coherence, granger
from .measures.modulation import amplitude_by_phase, modulation_index
from .measures.multivariate import multivariate_coherence, partial_coherence
from .measures.peaks import peak
from .measures.scaling import baseline, decibels
from .measures.spatial import project, spatial_filters
from .measures.spectra import csd, psd
from .measures.spectrograms import spectrogram
from .measures.synchrony import coherence, coherency, phase_slope, phase_sync
from .measures.time_delay import cross_correlation, delay
from .statistics.conditions import equalize, split
from .statistics.contrasts import contrast, regress
from .statistics.draws import bootstrap, jackknife, permutations, surrogates
from .statistics.intervals import interval
from .statistics.pvalues import pvalue
from .statistics.tables import table
from .transforms.channels import pick, rereference
from .transforms.filters import bandpass, notch
from .transforms.fourier import fft, multitaper, stft
from .transforms.montages import locate
from .transforms.resampling import resample
from .transforms.segments import segment
from .transforms.time_frequency import filterbank, hilbert, morlet, slepian_wavelets

if TYPE_CHECKING:
    from ..plot.spectral import plot as plot
else:  # The figures are built on this package, so they cannot be imported before it.
    __getattr__ = on_first_use(__name__, plot="xspectral.plot.spectral:plot")

__all__ = [
    "amplitude_by_phase",
    "amplitude_coupling",
    "bandpass",
    "bands",
    "baseline",
    "bicoherence",
    "bispectrum",
    "bootstrap",
    "coherence",
    "coherency",
    "comodulation",
    "concentration",
    "contrast",
    "cross_correlation",
    "csd",
    "decibels",
    "delay",
    "directed_coherence",
    "envelope_correlation",
    "equalize",
    "fft",
    "filterbank",
    "granger",
    "hilbert",
    "interval",
    "jackknife",
    "locate",
    "mean_amplitude",
    "mean_direction",
    "measure",
    "modulation_index",
    "morlet",
    "multitaper",
    "multivariate_coherence",
    "notch",
    "pac",
    "partial_coherence",
    "peak",
    "permutations",
    "phase_coupling",
    "phase_slope",
    "phase_sync",
    "pick",
    "project",
    "psd",
    "pvalue",
    "regress",
    "rereference",
    "resample",
    "segment",
    "slepian_wavelets",
    "smooth",
    "spatial_filters",
    "spectrogram",
    "split",
    "stft",
    "surrogates",
    "table",
]
