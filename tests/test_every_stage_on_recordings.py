"""The rules that every stage obeys on recordings as labs have them."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xspectral as xs
from tests.helpers import assert_close, no_compute
from tests.test_every_stage import SPOILT, TOO_LITTLE, allowing, cases, signal

pytestmark = allowing(*TOO_LITTLE, *SPOILT)
HUGE, JOIN = 1e7, 703
#: These cases take their threshold from the samples.
FROM_PULSES = ("sync.edges", "sync.fit_clock", "events.counts")


def unmarked(result):
    """The result away from its marks; a stage that passes samples on leaves the marked ones as they are."""
    result = result.compute()
    return result.where(~result.excluded) if "excluded" in result.coords else result


def with_marks(da, spans):
    """Spans of samples; in epochs, each is in an epoch of its own."""
    excluded = xr.zeros_like(da.isel(channel=0, drop=True), bool)
    for number, (start, length) in enumerate(spans):
        start %= da.sizes["time"]
        (excluded[3 * number] if "epoch" in da.dims else excluded)[start : start + length] = True
    return da.assign_coords(excluded=excluded.variable)


def joined(da, pause=0.0):
    late = np.arange(da.sizes["time"]) >= JOIN
    return da.assign_coords(stretch=("time", late.astype(int)), time=da.time + pause * late)


def averages_epochs(case):
    return not (case.continuous or case.transform)


@cases()
@settings(max_examples=3)
@given(
    spans=st.lists(st.tuples(st.integers(0, 1499), st.integers(1, 40)), min_size=1, max_size=3),
    junk=st.sampled_from([HUGE, -1e30, np.nan, np.inf, 0]),
)
def test_what_is_in_marked_samples_changes_nothing_elsewhere(case, spans, junk):
    da = with_marks(signal(case), spans)
    spoilt = da.where(~da.excluded, junk * np.random.default_rng(0).uniform(1, 2, da.shape))
    if case.stage in FROM_PULSES:
        da, spoilt = (item.sel(channel="a").sync.edges() for item in (da, spoilt))
        return assert_close(spoilt, da, 0)
    assert_close(unmarked(case.call(spoilt)), unmarked(case.call(da)), case.tolerance)


@cases()
def test_marks_and_pauses_under_chunks_and_through_netcdf(case, tmp_path):
    da = with_marks(signal(case), [(0, 5), (395, 30), (1010, 1)])
    da = joined(da, pause=0.253) if case.continuous else da
    xs.save(da, tmp_path / "in.nc")
    lazy = xs.read(tmp_path / "in.nc").chunk({"time": 401} if case.continuous else {"epoch": 3, "time": 23})
    with no_compute() if not case.eager else np.errstate():
        result = case.call(lazy)
    result, expected = result.compute(), case.call(da).compute()
    assert_close(result, expected, max(case.tolerance, 1e-8))
    xs.save(result, tmp_path / "out.nc")
    xr.testing.assert_identical(xs.read(tmp_path / "out.nc"), result)
    if case.continuous and "time" in result.dims and "epoch" not in result.dims and case.transform:
        assert result.excluded.any()
        assert np.unique(result.stretch).tolist() == [0, 1]


@cases(averages_epochs)
def test_a_huge_marked_artefact_leaves_the_clean_epochs(case):
    clean = signal(case)
    excluded = xr.DataArray(np.arange(12) >= 10, dims="epoch") & (clean.time >= 0)
    da = xr.concat([clean, HUGE * clean[:2]], "epoch").assign_coords(
        epoch=np.arange(12), excluded=excluded.variable
    )
    assert_as_without_extra_epochs(case, da, clean)


@cases(averages_epochs)
@pytest.mark.parametrize("lazy", [False, True])
def test_absent_epochs_leave_the_others(case, lazy):
    clean = signal(case)
    da = clean.reindex(epoch=np.arange(12))
    assert_as_without_extra_epochs(case, da.chunk(epoch=2) if lazy else da, clean)


def assert_as_without_extra_epochs(case, da, clean):
    extra = {"weights": [*range(10), 3, 4]} if "lagged,True" in case.variant else {}
    result = (da.spec.coherence("lagged", phase_only=True, **extra) if extra else case.call(da)).compute()
    expected = case.call(clean).compute()
    if "epoch" in result.dims and "task" not in result.dims:
        assert result.isel(epoch=[10, 11]).isnull().all()
        result = result.isel(epoch=slice(10))
    if case.stage == "spec.pvalue":  # The draws are others.
        assert (result.notnull() == expected.notnull()).all()
    else:
        assert_close(result, expected, max(case.tolerance, 1e-8))


@cases(lambda case: averages_epochs(case) and case.pairwise and not case.joint and case.variant != "stored")
@pytest.mark.parametrize("lazy", [False, True])
def test_each_pair_averages_its_own_epochs(case, lazy):
    if "lagged,True" in case.variant:
        case = type(case)(case.stage, lambda da: da.spec.coherence(weights=da.epoch + 1, phase_only=True))
    da = xr.concat([signal(case, seed) for seed in (0, 1)], "epoch").assign_coords(epoch=np.arange(20))
    da[[1, 2, 3], 0] = da[[3, 11], 1] = da[17] = np.nan
    da[[1, 2], 1] *= 1e6  # What a pair does not use must not even round its result.
    result = case.call(da.chunk(epoch=4) if lazy else da).compute()
    for pair in (["a", "b"], ["a", "c"], ["d", "e"]):
        ends = {"source": pair, "target": pair}
        expected = case.call(da.sel(channel=pair).dropna("epoch")).sel(ends)
        distinct = expected.source != expected.target
        assert_close(result.sel(ends).where(distinct), expected.where(distinct), max(case.tolerance, 1e-8))


@cases(lambda case: case.continuous)
def test_a_step_at_a_join_changes_nothing_but_the_level(case):
    da = joined(signal(case))
    stepped = da + HUGE * da.stretch
    if case.stage in FROM_PULSES:
        return assert_close(stepped.sel(channel="a").sync.edges(), da.sel(channel="a").sync.edges(), 0)
    result, expected = case.call(stepped).compute(), case.call(da).compute()
    # What passes the level on has it in one step, unblurred.
    if case.power == 1 and result.dtype.kind == "f":
        level = (result - expected) / HUGE
        level = level - level.mean() if case.stage == "events.bootstrap" else level - level.round()
        assert abs(level).max() < 1e-8
    else:  # Wavelets of three cycles pass up to 1e-5 of an offset.
        assert_close(
            result, expected, 1e-2 if case.variant == "continuous" or case.stage == "spec.morlet" else 1e-5
        )


@cases(lambda case: not case.random)
def test_an_offset_with_a_drift_is_gone_after_a_filter(case):
    da = signal(case)
    drifting = da + HUGE * (2 + da.time / da.time[-1]) * xr.DataArray([1, -1, 2, 1, 1], dims="channel")
    result, expected = (case.call(item.spec.bandpass(1, None)) for item in (drifting, da))
    assert_close(result, expected, max(case.tolerance, 1e-6))


@cases()
@pytest.mark.parametrize("flag", [{"bad": [False] * 5 + [True]}, {"channel_type": ["eeg"] * 5 + ["stim"]}])
def test_a_wild_bad_channel_decides_nothing(case, flag):
    da = signal(case, channels="abcdef").assign_coords(
        {name: ("channel", values) for name, values in flag.items()}
    )
    wild = da.copy()
    wild.loc[{"channel": "f"}] = HUGE * (da.sel(channel="a") + da.sel(channel="b")).variable.roll(time=-1)
    wild.loc[{"channel": "f"}][..., 30] = np.nan
    result, expected = (
        case.call(wild).compute(),
        case.call(da if case.random else da.sel(channel=list("abcde"))),
    )
    good = {
        dim: [label for label in expected[dim].values if label != "f"]
        for dim in ("channel", "source", "target")
        if dim in result.dims
    }
    assert_close(result.sel(good), expected.sel(good), case.tolerance)
