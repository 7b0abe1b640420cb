"""What a test cannot compare fairly, by what the schema knows of a measure. Each warning names the fair call."""

from functools import partial

import numpy as np
import xarray as xr

from ...core import schema
from ...core.counts import OVERLAP, is_overlapping
from ...core.engine.blocks import checked
from ...core.kinds import is_decibels, is_induced, is_over_baseline, measure_name, measures_of, neutral_value
from ...core.metadata import name_of
from ...core.types import AnyArray, Array
from ...core.warning import warn
from .designs import Samples
from .kernels.permutations import Design

#: The share by which counts may differ. Overlap alone moves the effective count of Hann windows by 5%.
_TOLERANCES = {"n_averaged": 0.05, "n_effective": 0.1}


def _equalize(by: str, is_dim: bool) -> str:
    argument = repr(by) if is_dim else ""
    return f"Cut the epochs with overlap=0, and call .spec.equalize({argument}) on them before the measure."


def _by_condition(design: Design, counts: Array) -> Array:
    """Return the mean of ``1 / counts`` in each condition, ``(..., condition)``, from ``(..., sample, level)``."""
    inverse = np.where((counts > 0).all(axis=-1, keepdims=True), 1 / counts, np.nan)
    groups = design.groups
    if design.regressor is not None:
        groups = (design.regressor > design.regressor.mean()).astype(int)
    if groups is not None:
        inverse = np.where(groups[:, None] == np.arange(groups.max() + 1), inverse, np.nan)
    return np.nansum(inverse, axis=-2) / np.isfinite(inverse).sum(axis=-2)


def _compare_counts(name: str, is_biased: bool, design: Design, names: list[str], *counts: Array) -> None:
    for which, values in zip(names, counts, strict=True):
        inverse = _by_condition(design, values)
        low, high = inverse.min(axis=-1), inverse.max(axis=-1)
        differs = high > (1 + _TOLERANCES[which]) * low
        if not is_biased:
            # The logarithm of a mean power is too low by 1 / (2 n). That matters once it is half a standard error.
            differs = (high - low) / 2 > np.sqrt((high + low) / values.shape[-2]) / 2
        if np.any(differs):
            means = 1 / inverse[differs].reshape(-1, inverse.shape[-1])[0]
            warn(
                f"The counts differ along {design.by!r}: {which} is about {means.min():.3g} against "
                f"{means.max():.3g}. Chance gives {name} another level at each count, so the test will find that "
                f"difference. {_equalize(str(design.by), values.shape[-1] > 1)}"
            )
            return


def _warn_of_unknown_counts(name: str, remedy: str) -> None:
    warn(
        f"The counts behind these values are unknown, and chance gives {name} another level at each count. Stack the "
        f"results with xs.combine(), which keeps their counts. If those differ: {remedy}"
    )


def _check_sign(name: str, is_doubtful: bool, lowest: Array) -> None:
    if lowest >= 0:
        warn(
            f"0 is not the null of {name}, which is above 0 by chance alone, so every point will be significant. "
            "Compare two conditions with by=, or compare with .spec.surrogates() through .spec.pvalue()."
        )
    elif is_doubtful and lowest < 0:  # These are differences, which the user took.
        _warn_of_unknown_counts(name, f"{_equalize('', False)} Then name the conditions with by=.")


def _against_a_value(p: AnyArray, da: xr.DataArray, samples: Samples, against: float) -> AnyArray:
    measures = measures_of(da)
    neutral = neutral_value(da)
    is_of_epochs = schema.OWN_BASELINES in da.attrs or (
        is_over_baseline(da) and samples.design.over == "epoch"
    )
    if is_of_epochs:
        warn(
            "A ratio to each epoch's own baseline is off its neutral value without any effect: about -2 dB for wavelet "
            "power. Average the epochs before the baseline. Or take .spec.decibels() first, and then "
            "baseline(mode='subtract')."
        )
    elif against == 0 and not is_decibels(da) and any(measure.is_nonnegative for measure in measures):
        lowest = samples.values.fillna(np.inf).min().data
        if neutral:
            return checked(p, partial(_check_neutral, name_of(da), neutral), lowest)
        is_doubtful = any(measure.is_biased for measure in measures) and "n_averaged" not in da.coords
        return checked(p, partial(_check_sign, name_of(da), is_doubtful), lowest)
    return p


def _check_neutral(name: str, neutral: float, lowest: Array) -> None:
    if lowest >= 0:
        warn(f"0 is not the null of {name}, so every point will be significant. Pass against={neutral:g}.")


def vetted(p: AnyArray, da: xr.DataArray, samples: Samples, against: float = 0.0) -> AnyArray:
    """Return p-values of ``da``, with a warning if the test is not fair. For lazy values it may come with them."""
    over, by = samples.design.over, samples.design.by
    if over == "epoch" and is_overlapping(da):
        warn(
            f"{OVERLAP}. They count as independent, so p is too small. Segment with overlap=0, or test a shorter "
            "span of each epoch."
        )
    if by is None:
        return _against_a_value(p, da, samples, against)
    if over == "epoch" and by not in da.dims and is_induced(da):
        warn(
            "Induced power of all epochs together keeps what is evoked in one condition alone. Chain "
            f".spec.split({by!r}) before the spectrogram."
        )
    is_biased = any(measure.is_biased for measure in measures_of(da))
    is_logarithm = is_decibels(da) and measure_name(da) == "psd"
    if samples.counts and (is_biased or is_logarithm):
        compare = partial(_compare_counts, name_of(da), is_biased, samples.design, [*samples.counts])
        return checked(p, compare, *(counts.data for counts in samples.counts.values()))
    if is_biased and over != "epoch":
        _warn_of_unknown_counts(name_of(da), _equalize(by, by in da.dims))
    return p
