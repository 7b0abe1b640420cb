"""The ACF, the spectrum, and the timescales that are read off them."""

import math
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from ..core import checks
from ..core.blocks import map_rows
from ..core.cutting import cut_windows
from ..core.kinds import is_epoched, is_lag_curve, is_spectrum
from ..core.marks import masked
from ..core.metadata import OPTION, hertz, labelled, last_axes, option_dim, same_quantity, stage, unit_of
from ..core.reduction import Tile, reduce_epochs
from ..core.time_axis import TimeAxis, time_axis
from ..core.times import time_variable
from ..core.types import AnyArray, Array, Range
from ..core.warning import warn
from ..spec.coefficients import frequencies, in_range
from .kernels import widths
from .kernels.summaries import finish_summary, summary_sums

MISSING_RULES = ("pairs", "conservative")


def averaged_dims(da: xr.DataArray, over: str | None) -> list[str]:
    """Return ``["epoch"]`` if epochs are present and pooled."""
    return ["epoch"] if checks.one_of("over", over, ("epoch", None)) and "epoch" in da.dims else []


def unbroken(da: xr.DataArray, over: str | None) -> tuple[xr.DataArray, str | None]:
    """Return a signal with NaN for its excluded samples and no join, and what to average then.

    Stretches become epochs, padded to their usual length. Epochs weigh alike, so longer stretches are split and
    very short ones left out.
    """
    axis, da = time_axis(da), masked(da)
    if len(axis.joins) == 0:
        return da, over
    averaged_dims(da, over)
    if is_epoched(da):
        raise ValueError(
            "These epochs all hold a join. Select the times of one stretch, or cut them from the recording."
        )
    lengths = np.diff(axis.stretches)[:, 0]
    size = int(np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf"))
    size = int(lengths[lengths <= 2 * size].max())
    long_enough = 4 * lengths >= size
    if (lost := lengths[~long_enough].sum() / axis.size) > 0.05:
        warn(
            f"Stretches under {size / 4 / axis.rate:.3g} s, {lost:.0%} of the recording, are too short to average with "
            "the others, and were left out. To use them, cut epochs with .spec.segment(length, overlap=0)."
        )
    cuts = [
        np.linspace(start, stop, 1 - (start - stop) // size).astype(int)
        for start, stop in axis.stretches[long_enough]
    ]
    within = np.concatenate([np.stack([edges[:-1], edges[1:]], axis=1) for edges in cuts])
    data, others = last_axes(da, "time")
    coords = {"time": time_variable("time", np.arange(size) / axis.rate)}
    pieces = cut_windows(data, within[:, 0], size, within)
    return labelled(pieces, [*others, "epoch", "time"], da, same_quantity(da), coords, ["epoch"]), "epoch"


def lag_count(axis: TimeAxis, max_lag: float | None) -> int:
    """Return the number of lags from 0 to ``max_lag``, or to the end of an epoch."""
    if max_lag is None:
        return axis.size
    last = math.floor(checks.positive("max_lag", max_lag) * axis.rate + 1e-6)
    if not 1 <= last <= axis.size:
        raise ValueError(
            f"max_lag={max_lag!r} must be between one sample ({1 / axis.rate:g} s) and an epoch's "
            f"{axis.size / axis.rate:g} s."
        )
    return min(last + 1, axis.size)


def mean_summary(
    da: xr.DataArray, kind: str, size: int, rate: float, over: str | None
) -> tuple[AnyArray, list[Hashable]]:
    """Return the ACF or the spectrum as ``(..., size)``, and the dims before it."""
    checks.require_real(da)
    tile = Tile(partial(summary_sums, kind, size, rate), finish_summary, (size,), 16 * size, absent="own")
    return reduce_epochs(da, [tile], averaged_dims(da, over), ["time"], float, "summary", quiet=True)


@stage
def acf(
    da: xr.DataArray, /, max_lag: float | None = None, *, missing: str = "pairs", over: str | None = "epoch"
) -> xr.DataArray:
    """Return the autocorrelation: per epoch with its mean removed and divided by lag 0, then averaged.

    Parameters
    ----------
    da : xarray.DataArray
        A signal, which may hold NaN and marks. A continuous one counts as one epoch, or as one for each
        stretch. Flat epochs are passed over.
    max_lag : float, optional
        In seconds; by default the length of an epoch.
    missing : {"pairs", "conservative"}
        Correct each lag for its share of valid pairs, or let the ACF shrink with the share missing, as
        statsmodels' ``"conservative"`` does. Without NaN they are equal.
    over : {"epoch", None}
        Whether the epochs are averaged.

    Returns
    -------
    xarray.DataArray
        On ``lag``.
    """
    checks.require_dims(da, "time")
    checks.refuse_dims(da, "lag")
    da, over = unbroken(da, over)
    axis = time_axis(da)
    size = lag_count(axis, max_lag)
    values, others = mean_summary(da, checks.one_of("missing", missing, MISSING_RULES), size, axis.rate, over)
    coords = {"lag": time_variable("lag", np.arange(size) / axis.rate, "lag")}
    return labelled(values, [*others, "lag"], da, ("acf", "autocorrelation", "1"), coords)


@stage
def spectrum(da: xr.DataArray, /, *, over: str | None = "epoch") -> xr.DataArray:
    """Return the mean Hamming periodogram; an epoch with NaN gives its Lomb-Scargle periodogram instead.

    Parameters
    ----------
    da, over
        As in `acf`.

    Returns
    -------
    xarray.DataArray
        A one-sided density on ``freq``. Gaps spread some power evenly over all frequencies.
    """
    checks.require_dims(da, "time")
    checks.refuse_dims(da, "freq")
    da, over = unbroken(da, over)
    axis = time_axis(da)
    values, others = mean_summary(da, "psd", axis.size // 2 + 1, axis.rate, over)
    coords = {"freq": hertz("freq", np.arange(axis.size // 2 + 1) * axis.rate / axis.size)}
    return labelled(
        values, [*others, "freq"], da, ("psd", "power spectral density", unit_of(da, 2, "Hz")), coords
    )


def _acf_widths(kinds: list[str], lags: Array, skip_zero_lag: bool, interpolate: bool, rows: Array) -> Array:
    return np.array(
        [[widths.acf_width(kind, lags, row, skip_zero_lag, interpolate) for kind in kinds] for row in rows]
    )


def _knees(freqs: Array, used: Array, max_peaks: int, free_exponent: bool, rows: Array) -> Array:
    return np.array([widths.knee_timescale(freqs[used], row[used], max_peaks, free_exponent) for row in rows])


@stage
def acw(
    da: xr.DataArray,
    /,
    kind: str | Sequence[str] = "acweuler",
    *,
    over: str | None = "epoch",
    max_lag: float | None = None,
    missing: str = "pairs",
    interpolate: bool = False,
    skip_zero_lag: bool = False,
    freq_range: Range | None = None,
    max_peaks: int = 2,
    free_exponent: bool = False,
) -> xr.DataArray:
    """Return a model-free timescale. All are too short on short epochs, which `fit` corrects.

    Parameters
    ----------
    da : xarray.DataArray
        A signal, an `acf`, or for ``"knee"`` a `spectrum`.
    kind : {"acw0", "acw50", "acweuler", "auc", "tau", "knee"} or list
        The first lag at which the ACF is at most 0, 1/2 or 1/e; its area up to acw0; an exponential fit
        up to 1.1 acw0; or ``1 / (2 pi f)`` at the knee of a Lorentzian. A list adds the dim ``kind``.
    over, max_lag, missing
        As in `acf`.
    interpolate : bool
        Place a crossing between two lags, not on the later one.
    skip_zero_lag : bool
        For ``"tau"``: fit ``A (exp(-t / tau) + B)`` without lag 0, which white noise inflates.
    freq_range : (float, float), optional
        For ``"knee"``; by default from the second frequency above 0 to a quarter of the highest.
    max_peaks : int
        For ``"knee"``: how many oscillatory peaks may be removed.
    free_exponent : bool
        For ``"knee"``: fit the Lorentzian's exponent instead of holding it at 2.

    Returns
    -------
    xarray.DataArray
        In seconds; NaN where the ACF never falls that far, or the spectrum shows no knee.
    """
    kinds, is_list = checks.some_of("kind", kind, (*widths.ACF_KINDS, "knee"))
    checks.refuse_dims(da, *["kind"] * is_list)
    checks.require_real(da)
    from_acf, found = [name for name in kinds if name != "knee"], {}
    if from_acf:
        curve = da if is_lag_curve(da) else acf(da, max_lag, missing=missing, over=over)
        lags = np.asarray(curve["lag"].values, float)
        if "lag" not in curve.coords or lags[0] != 0:
            raise ValueError(
                "An ACF needs a 'lag' coordinate in seconds that starts at 0. "
                "Keep lag 0, and use skip_zero_lag=True to pass over it."
            )
        flags = checks.flag("skip_zero_lag", skip_zero_lag), checks.flag("interpolate", interpolate)
        data, others = last_axes(curve, "lag")
        values = map_rows(
            partial(_acf_widths, from_acf, lags, *flags), data, (len(from_acf),), float, label="acw"
        )
        found = {name: values[..., slot] for slot, name in enumerate(from_acf)}
    if "knee" in kinds:
        curve = da if is_spectrum(da) else spectrum(da, over=over)
        freqs = frequencies(curve)
        if freq_range is None and len(freqs) > 2:
            freq_range = (1.5 * freqs[freqs > 0].min(), max(freqs.max() / 4, freqs[min(9, len(freqs) - 1)]))
        used = in_range(freqs, "freq_range", freq_range)
        used = used[freqs[used] > 0]
        if len(used) < 5:
            raise ValueError(
                "A knee takes at least five frequencies. Widen freq_range=, or use longer epochs."
            )
        options = checks.count("max_peaks", max_peaks, minimum=0), checks.flag("free_exponent", free_exponent)
        data, others = last_axes(curve, "freq")
        found["knee"] = map_rows(partial(_knees, freqs, used, *options), data, (), float, label="knee")
    description = ("acw", "timescale" if is_list else f"timescale ({kind})", "s")
    result = labelled(np.stack([found[name] for name in kinds]), [OPTION, *others], da, description)
    return option_dim(result, "kind", kinds, is_list)
