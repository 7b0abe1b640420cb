"""Delays as numbers: the peak, the cross-correlation, and the bias of the antisymmetrised bispectrum."""

import warnings

import numpy as np
import pytest
import scipy.signal
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close, noise

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")
PAIR = {"pairs": [("x", "y")]}
BETA = {"beta": (13, 30)}


def shifted_pair(samples, rng, n_epochs=60, size=100, noise=0.1):
    source = rng.exponential(size=n_epochs * size) - 1
    later = np.fft.irfft(np.fft.rfft(source) * np.exp(-2j * np.pi * np.fft.rfftfreq(len(source)) * samples))
    values = np.stack([source, later]) + noise * rng.standard_normal((2, len(source)))
    return xs.from_array(values.reshape(2, n_epochs, size).swapaxes(0, 1), 100, channels=["x", "y"])


@pytest.mark.parametrize("method", [1, 3])
@pytest.mark.parametrize("truth", [0.005, 0.01, 0.025, -0.025, 0.1])
def test_short_delays_in_a_band_are_not_pushed_outwards(truth, method):
    signal = xs.simulate.delayed_pair(truth, noise=0.1, n_epochs=200, seed=0)
    with warnings.catch_warnings(action="ignore"):
        curve = signal.spec.delay(method, antisym=True, bands=BETA, **PAIR)
    assert curve.idxmax("lag").item() == pytest.approx(truth, abs=0.0051)


def test_a_delay_that_the_band_cannot_resolve_is_flagged():
    signal = xs.simulate.delayed_pair(0.01, noise=0.7, shared=0.5, n_epochs=100, seed=0)
    with pytest.warns(xs.XspectralWarning, match="less than about 1 / bandwidth.*wider band"):
        curve = signal.spec.delay(antisym=True, bands=BETA, **PAIR)
    with pytest.warns(xs.XspectralWarning, match="No peak is clear"):
        assert not curve.spec.peak().clear.item()
    wide = signal.spec.delay(antisym=True, bands={"wide": (5, 95)}, **PAIR).spec.peak()
    assert (wide.item(), wide.clear.item()) == (pytest.approx(0.01, abs=0.005), True)


def test_real_lfp_against_itself(data):
    lfp = np.load(data / "lfp/ca1.npy")
    signal = xs.from_array(np.stack([lfp[15:], lfp[:-15]]), 1250, channels=["x", "y"]).spec.segment(0.5)
    with warnings.catch_warnings(action="ignore"):
        found = signal.spec.delay(antisym=True, bands={"all": (4, 45)}, **PAIR).spec.peak()
    assert found.item() == pytest.approx(0.012, abs=0.0008) or not found.clear.item()
    assert found.item() == pytest.approx(0.012, abs=0.004)


@pytest.mark.parametrize("samples", [1.25, 1.5, -3.3])
@pytest.mark.parametrize("weighting", ["bispectrum", None, "phase"])
def test_a_delay_between_samples(rng, weighting, samples):
    signal = shifted_pair(samples, rng)
    if weighting == "bispectrum":
        curve = signal.spec.delay(**PAIR)
    else:
        curve = signal.spec.cross_correlation(weighting=weighting, band=(2, 40), **PAIR)
    found = curve.spec.peak()
    assert (found.item(), found.clear.item(), found.units) == (
        pytest.approx(samples / 100, abs=0.0012),
        True,
        "s",
    )


def test_shared_gaussian_noise_moves_the_peak(rng):
    signal = xs.simulate.delayed_pair(seed=0)
    mixed = signal + 1.5 * rng.standard_normal((60, 1, 200))
    assert mixed.spec.delay(antisym=[False, True], **PAIR).idxmax("lag").values.ravel().tolist() == [0, 0.05]
    assert "even if it is Gaussian" in " ".join(xs.spec.delay.__doc__.split())


def test_the_cross_correlation_equals_scipys():
    signal = noise(5, 2, 40)
    x, y = (signal - signal.mean("time")).values.swapaxes(0, 1)
    sums = sum(scipy.signal.correlate(b, a) for a, b in zip(x, y, strict=True))
    found = signal.spec.cross_correlation(0.39)
    assert_close(found[0, 1].values, sums / np.sqrt((x**2).sum() * (y**2).sum()))
    assert_close(found[1, 1].sel(lag=0), 1)


def test_the_imaginary_weighting_ignores_mixing():
    mixed = xs.simulate.delayed_pair(shared=1.5, seed=0)
    peaks = [
        mixed.spec.cross_correlation(weighting=how, **PAIR).idxmax("lag").item()
        for how in ("phase", "imaginary")
    ]
    assert peaks == [0, 0.05]


def test_the_imaginary_weighting_flags_a_delay_within_its_own_peak(rng):
    short, long = (
        shifted_pair(samples, rng, size=400).spec.cross_correlation(
            weighting="imaginary", band=(0.2, 5), **PAIR
        )
        for samples in (3, 30)
    )
    found = xs.combine({"short": short, "long": long}, "session").spec.peak().squeeze()
    assert (found.clear.values.tolist(), found[1].item()) == ([False, True], pytest.approx(0.3, abs=0.01))


def test_a_broad_peak_is_not_pulled_towards_zero(rng):
    slow = scipy.signal.sosfiltfilt(scipy.signal.butter(4, 4, fs=200, output="sos"), rng.normal(size=100020))
    pair = xs.from_array(np.array([slow[20:], slow[:-20]]), 200, channels=["x", "y"]).spec.segment(1)
    assert pair.spec.cross_correlation(0.25, **PAIR).spec.peak().item() == pytest.approx(0.1, abs=0.001)


@pytest.mark.parametrize("weighting", [None, "phase", "imaginary"])
def test_noise_is_not_clear_in_a_short_range_of_lags(weighting):
    curves = noise(60, 12, 200, rate=200).spec.cross_correlation(0.05, weighting=weighting, band=(13, 30))
    with warnings.catch_warnings(action="ignore"):
        assert curves.spec.peak().clear.values[~np.eye(12, dtype=bool)].mean() < 0.05


def test_both_forms_of_a_delay_in_a_band():
    both = xs.simulate.delayed_pair(seed=0).spec.delay(antisym=[False, True], bands={"b": (13, 30)}, **PAIR)
    assert both.spec.peak().values.ravel() == pytest.approx(0.05, abs=0.005)


def test_a_correlogram_of_spikes(rng):
    first = rng.uniform(0, 60, 600)
    times, units = np.r_[first, first[::3] + 0.004, rng.uniform(0, 60, 400)], ["x"] * 600 + ["y"] * 600
    counts = xs.event_list(times, units).events.counts(0.001)
    assert counts.spec.cross_correlation(0.05, **PAIR).spec.peak().item() == pytest.approx(0.004, abs=2e-4)


def test_a_peak_frequency_between_bins():
    sine = xs.from_array(np.sin(2 * np.pi * 10.3 * np.arange(4000) / 100), 100).spec.segment(1).spec.psd()
    for spectrum in (sine, sine.spec.decibels(), sine.isel(freq=slice(None, None, -1))):
        found = spectrum.spec.peak(within=(7, 14))
        assert (found.item(), found.clear.item()) == (pytest.approx(10.3, abs=0.02), True)
    with pytest.warns(xs.XspectralWarning, match="No peak is clear"):
        assert sine.spec.peak(within=(12, 20)) == 12


def test_noise_and_contradicted_peaks_are_not_clear():
    curves = xs.simulate.delayed_pair(seed=0).spec.delay()
    curves[1, 0] = curves[0, 1].values
    flat = xr.zeros_like(curves)
    with pytest.warns(xs.XspectralWarning, match="No peak is clear"):
        assert not curves.spec.peak().clear.any()
    assert flat.spec.peak().isnull().all()


def test_the_interval_of_a_delay_covers(rng):
    sets = xs.combine({n: shifted_pair(2.3, rng, 40, 50, 0.5) for n in range(100)}, "session")

    def delay(epochs):
        return epochs.spec.delay(bands={"inner": (4, 44)}, **PAIR).spec.peak()

    lower, upper = delay(sets).spec.interval(delay(sets.spec.jackknife())).values
    assert np.mean((lower <= 0.023) & (upper >= 0.023)) >= 0.9
