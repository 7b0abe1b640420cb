import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xspectral as xs
from tests.helpers import assert_close


def irregular(size, seed=0):
    return np.cumsum(np.random.default_rng(seed).uniform(0.5, 1.5, size))


def fit(local, reference, *args, **options):
    return xs.event_list(local).sync.fit_clock(reference, *args, **options)


def test_lost_and_false_pulses_are_counted():
    reference = irregular(100)
    local = np.sort(np.r_[np.delete(1.0001 * reference + 3.2, [0, 49]), 40.123])
    clock = fit(local, reference)
    assert (clock.size, clock.n_unmatched_reference, clock.n_unmatched_local) == (98, 2, 1)
    assert (clock.offset, clock.drift_ppm) == pytest.approx((3.2, 100))
    assert_close(xs.event_list(1.0001 * reference + 3.2).sync.align(clock), reference, 1e-12)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.integers(25, 3000),
    st.floats(-1e5, 1e5),
    st.sampled_from([1, 1.0001, 0.95, 1.1]),
    st.sampled_from([0, 1e-5, 1e-3, 8e-3]),
    st.sampled_from([0, 0.05, 0.15]),
    st.sampled_from(["uniform", "narrow", "exponential"]),
)
def test_intervals_find_any_offset(size, offset, slope, jitter, lost, kind):
    rng = np.random.default_rng(size)
    steps = {"uniform": rng.uniform(0.5, 1.5, size), "narrow": rng.uniform(0.8, 1.2, size)}
    reference = np.cumsum(steps.get(kind, 0.1 + rng.exponential(1, size)))
    local = offset + slope * reference + jitter * rng.standard_normal(size)
    here, there = rng.random((2, size)) >= lost
    clock = fit(local[here], reference[there])
    assert np.array_equal(np.searchsorted(reference, clock), np.searchsorted(local, clock.local))
    assert clock.size >= 0.97 * np.sum(here & there) - 1


def test_a_hundred_thousand_pulses(rng):
    reference = np.cumsum(rng.exponential(1, 100_000) + 0.01)
    local = 12_345.6 + 1.00005 * reference + 1e-4 * rng.standard_normal(100_000)
    here, there = rng.random((2, 100_000)) >= 0.05
    clock = fit(local[here], reference[there])
    assert np.array_equal(np.searchsorted(reference, clock), np.searchsorted(local, clock.local))
    assert clock.size >= 0.9999 * np.sum(here & there)


@pytest.mark.parametrize("slope", [0.95, 1.0001, 1.1])
def test_regular_pulses_follow_the_drift(slope, rng):
    reference = np.arange(500.0)
    local = 0.2 + slope * reference + 1e-3 * rng.standard_normal(500)
    clock = fit(np.delete(local, [3, 4, *range(200, 260)]), np.delete(reference, [1, 90]))
    assert (clock.pairing, clock.size) == ("nearest", 436)
    assert clock.drift_ppm == pytest.approx((slope - 1) * 1e6, abs=2)
    with pytest.raises(ValueError, match="too regular"):
        fit(local, reference, pairing="interval")


def test_regular_pulses_far_apart_warn():
    with pytest.warns(UserWarning, match="half an interval"):
        fit(np.arange(50.0) + 3.2, np.arange(50.0))


def test_a_repeating_pattern_is_not_taken_for_a_match():
    reference = np.cumsum(np.tile([0.6, 1.0, 1.45], 40))
    assert fit(reference + 0.1, reference).offset == pytest.approx(0.1)
    with pytest.raises(ValueError, match="several offsets"):
        fit(reference + 0.1, reference, pairing="interval")


@pytest.mark.parametrize(("kind", "offset"), [("unique", 1000.3), ("random", 1000.3), ("cyclic", 1.2)])
def test_codes(kind, offset, rng):
    codes = {
        "unique": [f"n{i}" for i in range(200)],
        "random": rng.integers(4, size=200),
        "cyclic": np.arange(200) % 4,
    }
    reference = xs.event_list(np.arange(200.0), codes[kind])
    clock = (reference * 1.001 + offset).drop_isel(event=[0, 1, 70]).sync.fit_clock(reference, pairing="code")
    assert (clock.size, clock.offset) == (197, pytest.approx(offset))


def test_the_line_is_robust():
    reference = xs.event_list(np.arange(50.0), np.arange(50))
    local = reference + 2 + 0.4 * (np.arange(50) > 46)
    with pytest.warns(UserWarning, match="strays"):
        assert local.sync.fit_clock(reference, pairing="code").drift_ppm == pytest.approx(0, abs=1e-3)


def test_a_wandering_clock_needs_pieces():
    def wander(t):
        return 5 + t + 0.05 * np.sin(t / 60)

    reference, probes = irregular(600), np.linspace(10, 580, 50)
    clock = fit(wander(reference), reference, "piecewise")
    assert clock.size == 600
    assert np.abs(xs.event_list(wander(probes)).sync.align(clock) - probes).max() < 1e-5
    with pytest.warns(UserWarning, match="piecewise"):
        fit(wander(reference), reference)


@pytest.mark.slow
@pytest.mark.parametrize("size", [12, 30, 100, 2000])
@pytest.mark.parametrize("pairing", ["auto", "nearest"])
def test_unrelated_trains_do_not_match(size, pairing):
    for seed in range(1, 21):
        with pytest.raises(ValueError, match="do not match"):
            fit(irregular(size, seed), irregular(size), pairing=pairing)


def test_jumps_say_where():
    reference = irregular(100)
    with pytest.raises(ValueError, match="jumps back between pulses 59 and 60"):
        fit(reference - 20 * (reference >= reference[60]), reference)
    with pytest.raises(ValueError, match=r"as if a clock jumped, after reference pulse 5[5-9] "):
        fit(reference + 7.7 * (reference >= reference[60]), reference)
    with pytest.raises(ValueError, match="in seconds"):
        fit(reference * 1000, reference)


def test_few_pulses():
    assert fit(np.delete(irregular(7), 3) + 50, irregular(7)).offset == pytest.approx(50)
    assert fit([7.0], [2.0], "shift").offset == 5
    assert fit([1.1, 11.2], [1.0, 11.0]).drift_ppm == pytest.approx(1e4)
    with pytest.raises(ValueError, match="2 or more"):
        fit([7.0], [2.0])


def test_datetimes_on_either_side(tmp_path):
    seconds = irregular(40).round(3)
    stamps = np.datetime64("2024-03-01T10:00") + (seconds * 1000).round().astype("m8[ms]")
    late = stamps + np.timedelta64(90, "s")
    assert fit(late[2:], stamps).offset == pytest.approx(90)
    for local, reference in ((stamps, seconds), (seconds, stamps), (late, stamps)):
        xs.save(fit(local[2:], reference), tmp_path / "clock.nc")
        error = xs.event_list(local).sync.align(xs.read(tmp_path / "clock.nc")).values - reference
        assert np.abs(error / (np.timedelta64(1, "s") if error.dtype.kind == "m" else 1)).max() < 1e-6


@pytest.mark.parametrize("chunk", [None, 1, 4])
def test_edges(chunk):
    da = xs.from_array([5, 0, 0, 2.6, 2.4, 2.6, 5, 0, np.nan, 5, 0, 5], 10, start=1)
    da = da.chunk(chunk) if chunk else da
    assert da.sync.edges().values == pytest.approx([1.3, 2.1])
    assert da.sync.edges(2.5)["sample"].values.tolist() == [3, 5, 11]
    assert (da * 0).sync.edges().size == 0
    with pytest.raises(ValueError, match="channel="):
        xr.concat([da, da], "channel").sync.edges()


def test_mildly_irregular_intervals_are_recognised(rng):
    reference = np.cumsum(rng.uniform(4.9, 5.1, 200))
    assert fit(reference[20:150] + 13.2, reference).offset == pytest.approx(13.2)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("ours", "theirs"), [(0, 0.02), (0.02, 0), (0.02, 0.02)])
def test_jitter_is_no_pattern(seed, ours, theirs):
    reference, local = np.arange(200.0) + np.random.default_rng(seed).normal(0, [[ours], [theirs]], (2, 200))
    assert fit(np.delete(local, [7, 90]) + 0.2, reference).offset == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize(("end", "fewest"), [(200, 20), (1500, 12)])
def test_a_long_dropout_slips_no_pulse_unnoticed(end, fewest):
    """Ten pulses cannot always bridge a very long dropout. Then the fit must refuse, but not for most seeds."""
    reference, offsets = np.arange(2000.0), []
    for seed in range(20):
        local = 0.1 + 1.0001 * reference + np.random.default_rng(seed).normal(0, 0.005, 2000)
        try:
            offsets.append(fit(np.delete(local, np.s_[10:end]), reference).offset)
        except ValueError as error:
            assert "do not match" in str(error)
    assert len(offsets) >= fewest
    assert offsets == pytest.approx([0.1] * len(offsets), abs=0.01)


def test_a_large_jump_is_not_taken_for_the_end():
    reference = irregular(100)
    with pytest.raises(ValueError, match="as if a clock jumped"):
        fit(reference + 50 * (reference >= reference[60]), reference)


def test_bursts_of_false_pulses():
    reference = np.arange(100.0)
    for false in (50.5 + 0.002 * np.arange(120), np.r_[reference + 0.202, reference + 0.204]):
        assert fit(np.sort(np.r_[reference + 0.2, false]), reference).offset == pytest.approx(0.2)


def test_a_counter_that_wraps():
    local, reference = (
        xs.event_list(numbers, numbers % 256) for numbers in (np.arange(50, 300), np.arange(250))
    )
    assert (local + 3.2).sync.fit_clock(reference, pairing="code").size == 200


@pytest.mark.parametrize("spike", [-2, 12])
def test_one_spike_does_not_set_the_threshold(spike):
    da = xs.from_array(5.0 * (np.arange(10_000) % 1000 > 900), 1000)
    da[4400] = spike
    assert np.isin(np.arange(901, 10_000, 1000), da.sync.edges()["sample"]).all()
