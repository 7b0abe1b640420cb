"""Fourier and time-frequency coefficients, coherence, bispectra, delays, coupling and their statistics."""

from .amplitudes import comodulation, concentration, mean_amplitude, mean_direction
from .averaging import bands, smooth
from .bispectra import bicoherence, bispectrum, pac
from .cross_frequency import amplitude_coupling, phase_coupling
from .filtering import bandpass, filterbank, hilbert, morlet, resample
from .fourier import fft, multitaper, segment, stft
from .resampling import bootstrap, surrogates
from .significance import pvalue
from .spectra import csd, psd
from .synchrony import coherence, coherency, phase_slope, phase_sync
from .time_delay import delay

__all__ = [
    "amplitude_coupling",
    "bandpass",
    "bands",
    "bicoherence",
    "bispectrum",
    "bootstrap",
    "coherence",
    "coherency",
    "comodulation",
    "concentration",
    "csd",
    "delay",
    "fft",
    "filterbank",
    "hilbert",
    "mean_amplitude",
    "mean_direction",
    "morlet",
    "multitaper",
    "pac",
    "phase_coupling",
    "phase_slope",
    "phase_sync",
    "psd",
    "pvalue",
    "resample",
    "segment",
    "smooth",
    "stft",
    "surrogates",
]
