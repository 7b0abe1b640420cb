import itertools

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xspectral as xs
from tests.helpers import assert_close, noise
from xspectral.spec.kernels.cross import COHERENCE_KINDS, SYNC_KINDS

KINDS = list(COHERENCE_KINDS)


@pytest.mark.parametrize("size", [200, 101])
def test_welch_equals_scipy(size):
    da = noise(2, 3000)
    da[1] += np.roll(da[0].values, 2)
    x, y = da.values
    options = {"fs": 100, "nperseg": size}
    for source, over in ((da.spec.segment(size / 100), "epoch"), (da.spec.stft(size / 100), "time")):
        assert_close(source.spec.psd(over=over)[0], scipy.signal.welch(x, **options)[1], 1e-10)
        assert_close(source.spec.csd(over=over)[0, 1], scipy.signal.csd(x, y, **options)[1].conj(), 1e-10)
        assert_close(
            source.spec.coherence(over=over)[0, 1], scipy.signal.coherence(x, y, **options)[1], 1e-10
        )


@pytest.mark.parametrize("size", [100, 101])
def test_parseval(size):
    da = noise(size) + 2
    density = da.spec.fft("boxcar", detrend=None).spec.psd()
    assert density.sum() * density.freq[1] == pytest.approx(float((da**2).mean()))


def test_the_source_leads_at_positive_phase(rng):
    x = rng.standard_normal(200_010)
    da = xs.from_array([x[10:], x[:-10]], 1000)
    imaginary = da.spec.coherency().sel(freq=10).imag
    assert [imaginary[0, 1], imaginary[1, 0]] == pytest.approx([0.588, -0.588], abs=0.005)
    slope = da.spec.phase_slope((5, 30))
    assert slope[0, 1] == pytest.approx(50 * np.sin(2 * np.pi * 0.5 * 0.01), rel=0.02)
    assert slope[1, 0] == pytest.approx(-slope[0, 1].item())
    assert da.spec.phase_sync("dpli").sel(freq=10)[0, 1] > 0.95


@given(st.integers(2, 12), st.integers(2, 7), st.booleans(), st.booleans(), st.booleans())
def test_measures_equal_the_formulas(n_epochs, n_channels, phase_only, weigh, narrow):
    tf = noise(n_epochs, n_channels, 30, seed=n_epochs).spec.morlet([15, 30], 3)
    weights = np.arange(1.0, n_epochs + 1) if weigh else None
    z = tf.values / abs(tf.values) if phase_only else tf.values
    x, y = z[:, 1], z[:, 0]

    def mean(values):
        return np.average(values, axis=0, weights=weights)

    options = {"weights": weights, "phase_only": phase_only}
    selection = {"source": "ch1"} if narrow else {}
    pair = {"source": "ch1", "target": "ch0"}
    c = mean(x * y.conj()) / np.sqrt(mean(abs(x) ** 2) * mean(abs(y) ** 2))
    r, i = c.real**2, c.imag**2
    assert_close(tf.spec.coherency(**options, **selection).sel(pair), c)
    expected = [r + i, r, i, r / (1 - i), i / (1 - r)]
    assert_close(tf.spec.coherence(KINDS, **options, **selection).sel(pair), expected, 1e-7)
    assert_close(tf.spec.concentration(**options), abs(mean(z)))
    assert_close(tf.spec.mean_direction(**options), np.angle(mean(z)))
    x, y = abs(tf.values[:, 1]), abs(tf.values[:, 0])
    assert_close(tf.spec.mean_amplitude(weights)[1], mean(x))
    assert_close(
        tf.spec.comodulation(weights, **selection).sel(pair), mean(x * y) / np.sqrt(mean(x**2) * mean(y**2))
    )


@pytest.mark.parametrize(
    ("transform", "over"),
    [
        (lambda s: s.fft(), "epoch"),
        (lambda s: s.multitaper(10), "epoch"),
        (lambda s: s.multitaper(10), None),
        (lambda s: s.hilbert(), "epoch"),
        *itertools.product(
            [lambda s: s.morlet([10, 20], 3), lambda s: s.stft(0.2)], ["epoch", "time", ("epoch", "time")]
        ),
    ],
)
@pytest.mark.parametrize("phase_only", [False, True])
def test_identities_and_ranges(transform, over, phase_only):
    da = noise(3, 4, 64)
    da[:, 3] = -2.7 * da[:, 0]
    coefficients = transform(da.spec)
    for weights in (None, [1, 0, 5]) if "epoch" in (over or ()) else (None,):
        result = coefficients.spec.coherence(KINDS, phase_only=phase_only, weights=weights, over=over)
        assert ((result >= 0) & (result <= 1)).all()
        assert (result.sel(source="ch1", target="ch1") == 1).all()
        total, real, imaginary, _, _ = result.where(result.source != result.target)
        assert_close(real + imaginary, total)
        assert (result.sel(kind="lagged", source="ch0", target="ch3") == 0).all()
    sync = coefficients.spec.phase_sync(list(SYNC_KINDS), over=over)
    assert (abs(sync) <= 1).all()
    assert (sync.sel(kind=["pli", "wpli", "ciplv"], source="ch0", target="ch3") == 0).all()


def test_the_ends_of_the_spectrum_have_no_lag():
    ends = noise(8, 2, 64).spec.coherence(KINDS)[:, 0, 1, [0, -1]]
    assert (ends.sel(kind=["imaginary", "lagged"]) == 0).all()
    assert_close(ends.sel(kind="instantaneous"), ends.sel(kind="real"))


@pytest.mark.filterwarnings("ignore")
def test_phase_measures_equal_mne_connectivity():
    peer = pytest.importorskip("mne_connectivity")
    da = noise(300, 3, 100)
    da[:, 1] += np.roll(da[:, 0].values, 2, axis=-1)
    ours = da.spec.fft(np.hanning(100)).sel(freq=slice(6, 45))
    options = {"indices": ([0, 2], [1, 0]), "mode": "fourier", "sfreq": 100, "verbose": False}
    methods = [*SYNC_KINDS, "coh", "imcoh"]
    results = peer.spectral_connectivity_epochs(da.values, method=methods, fmin=6, fmax=45, **options)
    *sync, coh, imcoh = (result.get_data() for result in results)
    pairs = [("ch0", "ch1"), ("ch2", "ch0")]
    assert_close(ours.spec.phase_sync(list(SYNC_KINDS), pairs=pairs), sync)
    assert_close(ours.spec.coherence(pairs=pairs), coh**2)
    assert_close(ours.spec.coherency(pairs=pairs).imag, imcoh)
    slope = peer.phase_slope_index(da.values, fmin=9.5, fmax=20.5, **options).get_data()
    assert_close(ours.spec.phase_slope((10, 20), pairs=pairs), slope[:, 0])


def test_one_window_is_refused():
    da = noise(1, 2, 100)
    for single in (da, da.spec.csd(), noise(5, 2, 100).spec.csd(over=None), da[0].spec.morlet([20])):
        with pytest.raises(ValueError, match="one window"):
            single.spec.coherence()
    with pytest.raises(ValueError, match="one window"):
        noise(3, 2, 100).spec.coherence(weights=[0, 1, 0])
    assert da.spec.csd().spec.smooth().spec.coherence()[0, 1].mean() < 0.95


def test_seven_tapers():
    coefficients = noise(1, 2, 20_000).spec.multitaper(8 / 200)
    assert coefficients.sizes["taper"] == 7
    assert coefficients.spec.coherence()[0, 1].mean() == pytest.approx(1 / 7, abs=0.01)


def test_instantaneous_mixing_has_no_lagged_coherence(rng):
    mixed = np.array([[1, 0.7], [0.7, 1]]) @ rng.standard_normal((200, 2, 200))
    total, lagged = xs.from_array(mixed, 100).spec.coherence(["total", "lagged"])[:, 0, 1, 2:-2].mean("freq")
    assert total > 0.85
    assert lagged == pytest.approx(1 / (2 * 200 - 1), rel=0.35)


def test_time_resolved_coherence_keeps_its_axis(rng):
    da = noise(80, 2, 300, rate=200, start=-0.5)
    da = da + 2 * xr.DataArray(rng.standard_normal((80, 300)), dims=("epoch", "time")) * (
        abs(da.time + 0.25) < 0.15
    )
    course = da.spec.morlet([40], 5).spec.coherence()[0, 1, 0]
    xr.testing.assert_equal(course.time.variable, da.time.variable)
    assert -0.4 < course.idxmax("time") < -0.1
    assert course.sel(time=slice(0.1, None)).max() < 0.15


def test_stored_cross_spectra(tmp_path):
    da = noise(9, 3, 64)
    xs.save(da.spec.csd(), tmp_path / "csd.nc")
    stored = xs.read(tmp_path / "csd.nc")
    assert_close(stored.spec.coherence(KINDS), da.spec.coherence(KINDS))
    assert_close(stored.isel(target=[2, 0, 1]).spec.coherency().sortby("target"), da.spec.coherency())
    assert_close(da.spec.csd(True).spec.coherence(), da.spec.coherence(phase_only=True))
    mean = stored.sel(freq=slice(8, 20)).mean("freq").values
    assert stored.spec.bands({"a": (8, 20)}).spec.coherence()[0, 1, 0] == pytest.approx(
        abs(mean[0, 1]) ** 2 / (mean[0, 0] * mean[1, 1]).real
    )
    with pytest.raises(ValueError, match="own power"):
        da.spec.csd(pairs=[("ch0", "ch1")]).spec.coherence()
    with pytest.raises(ValueError, match="already averaged"):
        stored.spec.coherence(phase_only=True)


@pytest.mark.parametrize("weights", [[1, 2], [1, -1, 1], [0, 0, 0], [1, np.nan, 1]])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="weights="):
        noise(3, 2, 64).spec.coherence(weights=weights)


def test_weights_follow_their_labels():
    da = noise(4, 2, 64)
    weights = xr.DataArray([1.0, 2, 3, 4], coords={"epoch": da.epoch})
    assert_close(da.spec.coherence(weights=weights[::-1]), da.spec.coherence(weights=weights.values))


def test_real_recordings(data):
    lfp = xs.from_array([np.load(data / f"lfp/{name}.npy") for name in ("ca1", "ec3")], 1250)
    assert lfp.spec.coherence(["total", "lagged"]).sel(freq=8)[:, 0, 1].values == pytest.approx(
        [0.958, 0.471], abs=1e-3
    )
    assert xs.read(data / "lfp/m1_beta.npy", 1000).spec.psd().idxmax("freq") == pytest.approx(16, abs=2.5)
    pytest.importorskip("mne")
    for name, power in (("S003R01", 242), ("S003R02", 4099)):
        density = xs.read(data / f"eeg/{name}.edf").sel(channel="O1..")[:-128].spec.psd()
        alpha = density.spec.bands({"alpha": (8, 13)}) * 11 * 0.5  # Eleven bins of 0.5 Hz.
        assert alpha.item() * 1e12 == pytest.approx(power, abs=1)
        assert density.units == "V^2/Hz"
    assert density.sel(freq=slice(5, 20)).idxmax("freq") == 10.5


def test_bands_and_smoothing():
    da = xr.DataArray([4.0, 0, 8, 0, 4], coords={"freq": [0.0, 1, 2, 3, 4]})
    assert da.spec.smooth().values == pytest.approx([2 / 0.75, 3, 4, 3, 2 / 0.75])
    assert da.spec.smooth("hamming")[2] == pytest.approx(8 * 0.54)
    assert da.spec.smooth("blackman")[2] == pytest.approx(8 * 0.42 + 8 * 0.04)
    assert da.spec.bands({"a": (1, 2), "b": (2, 4)}).values.tolist() == [4, 4]
    assert da.spec.bands(2).values.tolist() == [2, 4]
    angles = da.copy(data=[3.1, -3.1, 3.1, -3.1, 3.1]).assign_attrs(units="rad")
    assert (abs(angles.spec.smooth()) > 3).all()
    assert_close(da.chunk(freq=1).spec.smooth("blackman"), da.spec.smooth("blackman"))
