import warnings

import numpy as np
import pytest
import scipy.signal
import scipy.stats

import xspectral as xs
from tests.helpers import assert_close, no_compute

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")
LINE = {"knee": False, "floor": False, "free_exponent": True}


def spectrum(power):
    freqs = np.arange(0.5, 60, 0.5)
    template = (
        xs.from_array(np.random.default_rng(0).standard_normal((2, 240)), 120).spec.segment(2).spec.psd()
    )
    return template[0].sel(freq=freqs).copy(data=power(freqs))


def bump(freqs, centre, height, width):
    return 10 ** (height * np.exp(-((freqs - centre) ** 2) / (2 * width**2)))


def test_pink_noise_has_an_exponent_of_one(rng):
    freqs = np.fft.rfftfreq(15000, 1 / 125)
    pink = np.fft.irfft(np.fft.rfft(rng.standard_normal((30, 15000))) / np.sqrt(np.maximum(freqs, freqs[1])))
    fits = xs.from_array(pink, 125).spec.segment(2).spec.psd().timescale.spectral_fit((1.5, 40), **LINE)
    exponents = fits.sel(parameter="exponent")
    assert (exponents.mean(), exponents.std() < 0.03) == (pytest.approx(1, abs=0.015), True)


@pytest.mark.parametrize("exponent", [0, 1.5])
def test_peaks_are_named_by_their_bands(exponent):
    power = spectrum(lambda f: 3 * f**-exponent * bump(f, 10, 0.8, 1) * bump(f, 21, 0.3, 2))
    bands = {"theta": (4, 7), "alpha": (7, 14), "beta": (14, 30)}
    fit = power.timescale.spectral_fit((1.5, 40), peaks=bands, quality=True, **LINE)
    names = ["offset", "exponent", "alpha_freq", "alpha_height", "beta_freq", "beta_width", "theta_freq"]
    assert_close(fit.sel(parameter=names), [np.log10(3), exponent, 10, 0.8, 21, 2, np.nan], 1e-4)
    assert (fit.good, fit.r_squared > 0.999) == (True, True)
    assert (
        fit.timescale.plot(power).axes[0].get_title().endswith(f"{fit.sel(parameter='exponent').item():.3g}")
    )


def test_higher_peaks_elsewhere_leave_a_named_one():
    power = spectrum(lambda f: bump(f, 5, 0.8, 1) * bump(f, 10, 0.4, 1) * bump(f, 21, 0.6, 2) / f)
    fit = power.timescale.spectral_fit((1.5, 40), peaks={"alpha": (7, 14)}, **LINE)
    assert fit.sel(parameter="alpha_freq") == pytest.approx(10, abs=0.01)


def test_a_steep_spectrum_does_not_leak(rng):
    gain = np.maximum(np.fft.rfftfreq(60000, 1 / 250), 0.1) ** -1.75
    epochs = xs.from_array(np.fft.irfft(np.fft.rfft(rng.normal(size=60000)) * gain), 250).spec.segment(2)
    fit = epochs.timescale.spectral_fit((2, 40), **LINE)
    assert fit.sel(parameter="exponent") == pytest.approx(3.5, abs=0.1)


def test_bad_fits_are_named():
    parts = {"fine": spectrum(lambda f: 1 / f), "filtered": spectrum(lambda f: 1 / f / (1 + (f / 20) ** 30))}
    with pytest.warns(xs.XspectralWarning, match="1 of 2 fits, such as filtered.*quality=True"):
        fits = xs.combine(parts, "subject").timescale.spectral_fit(
            (1.5, 40), max_peaks=0, quality=True, **LINE
        )
    assert fits.good.values.tolist() == [True, False]


@pytest.mark.slow
def test_real_eeg_gives_fooofs_exponent(data):
    pytest.importorskip("mne")
    with warnings.catch_warnings(action="ignore"):
        peer = pytest.importorskip("fooof").FOOOF(max_n_peaks=3, verbose=False)

    def power(path):
        return xs.read(path).sel(channel="EEG Pz", time=slice(59.999)).spec.segment(2, overlap=0).spec.psd()

    def theirs(row):
        with warnings.catch_warnings(action="ignore"):
            peer.fit(spectra.freq.values, row, [1.5, 40])
        return peer.aperiodic_params_[1]

    spectra = xs.batch.map(power, data / "eegmat/{subject}_{condition}.edf", data / "eegmat/subject-info.csv")
    ours = spectra.timescale.spectral_fit((1.5, 40), max_peaks=3, **LINE).sel(parameter="exponent")
    assert (
        scipy.stats.spearmanr(ours.values.ravel(), np.apply_along_axis(theirs, -1, spectra.values).ravel())[0]
        > 0.9
    )
    change = ours.spec.contrast("condition", over="subject")
    assert (ours[:, 0].median(), change.lower < -0.083 < change.upper) == (
        pytest.approx(1.723, abs=0.1),
        True,
    )
    for on, other, t in (("Age", "Number of subtractions", -0.907), ("Number of subtractions", "Age", 1.232)):
        assert ours[:, 0].spec.regress(on, [other], over="subject").t == pytest.approx(t, abs=1)
    with warnings.catch_warnings(action="ignore"):
        peaks = spectra.timescale.spectral_fit((1.5, 40), max_peaks=3).sel(
            parameter=["peak1_freq", "peak3_freq"]
        )
    assert 1.5 < peaks.min() < peaks.max() < 40


@pytest.mark.parametrize("weight", [0.2, 0.8])
def test_a_sine_of_one_cycle_an_epoch(weight):
    with warnings.catch_warnings(action="ignore"):  # So short an epoch hardly bounds its frequency.
        posterior = xs.simulate.ou_osc(0.1, 1, weight, sampling_rate=250, seed=0).timescale.fit(
            "ou_osc", seed=0
        )
    assert posterior.median("draw").values[:2] == pytest.approx([0.1, 1], rel=0.3)


def test_the_fit_with_an_offset_uses_the_range_that_it_is_given():
    acf = xs.simulate.ou2(0.01, 0.1, 0.5, duration=5, seed=0).timescale.acf()
    short, long = (acf.timescale.acw("tau", skip_zero_lag=True, max_lag=lag).item() for lag in (0.02, 2))
    assert short < 0.02 < 0.04 < long


def test_bleaching_is_no_timescale():
    trace = xs.simulate.ou(0.7, n_epochs=1, duration=600, sampling_rate=10, seed=0)[0]
    bleaching = trace + 20 * np.exp(-trace.time / 300)
    with pytest.warns(xs.XspectralWarning, match="bleaching.*bandpass"):
        assert bleaching.timescale.acw("tau", skip_zero_lag=True) > 30
    assert bleaching.spec.bandpass(0.01, None).timescale.acw("tau") == pytest.approx(0.7, rel=0.25)


def leaky(rng, n_epochs, n_times, sampling_rate, tau, shot):
    """Rare shots into a leaky integrator, with noise on top."""
    shots = rng.random((n_epochs, n_times + 100)) < 0.1
    filtered = scipy.signal.lfilter([1], [1, -np.exp(-1 / (tau * sampling_rate))], shots)[:, 100:]
    return shot * filtered + rng.standard_normal(filtered.shape)


PRIOR = {"tau": scipy.stats.loguniform(0.01, 0.3), "shot": scipy.stats.uniform(0.5, 6)}


@pytest.fixture
def shots(rng):
    return xs.from_array(leaky(rng, 60, 100, 100, 0.05, 3), 100, ("epoch", "time"))


def test_a_simulator_of_the_users_own(shots, tmp_path):
    posterior = shots.timescale.fit(leaky, prior=PRIOR, seed=0)
    lower, upper = posterior.spec.interval(level=0.99).values
    assert ((lower < [0.05, 3]) & (upper > [0.05, 3]) & (upper / lower < 1.8)).all()
    with no_compute():
        lazy = shots.chunk(epoch=25).timescale.fit(leaky, prior=PRIOR, seed=0)
    assert_close(lazy, posterior, 1e-6)
    xs.save(posterior, tmp_path / "posterior.nc")
    with pytest.raises(ValueError, match="does not keep your simulator"):
        xs.read(tmp_path / "posterior.nc").timescale.predict(shots)


@pytest.mark.slow
def test_a_simulator_runs_on_a_cluster(shots):
    distributed = pytest.importorskip("distributed")

    def local(rng, n_epochs, n_times, sampling_rate, tau):
        return scipy.signal.lfilter(
            [1], [1, -np.exp(-1 / (tau * sampling_rate))], rng.random((n_epochs, n_times)) - 0.5
        )

    options = {"prior": {"tau": PRIOR["tau"]}, "seed": 0}
    with (
        warnings.catch_warnings(action="ignore"),
        distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None),
    ):
        assert_close(
            shots.chunk().timescale.fit(local, **options).compute(),
            shots.timescale.fit(local, **options),
            1e-6,
        )


def test_a_simulator_that_does_not_fit_its_call(shots):
    with pytest.raises(ValueError, match="needs prior="):
        shots.timescale.fit(leaky)
    with pytest.raises(TypeError, match=r"missing.*shot"):
        shots.timescale.fit(leaky, prior={"tau": PRIOR["tau"]})
    with pytest.raises(ValueError, match="shape"):
        shots.timescale.fit(lambda rng, *sizes, tau: np.zeros(3), prior={"tau": PRIOR["tau"]})
