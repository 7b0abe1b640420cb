import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xspectral as xs
from tests.helpers import assert_close, noise
from xspectral.spec.kernels import delay as kernels


def slow_delay(x, y, n_fft, method, antisym, band, matched=False):
    f1, f2 = np.ogrid[: n_fft // 2 + 1, : n_fft // 2 + 1]
    x, y = (np.fft.fft(np.fft.irfft(z, n_fft)) for z in (x, y))

    def bispectrum(k, m, n):
        return np.mean(k[:, f1] * m[:, f2] * n[:, (f1 + f2) % n_fft].conj(), axis=0)

    cross = bispectrum(x, y, x) - antisym * bispectrum(y, x, x)
    own_x, own_y = bispectrum(x, x, x), bispectrum(y, y, y)
    halfway = np.exp(1j * (np.angle(cross) - (np.angle(own_x) + np.angle(own_y)) / 2))
    terms = {
        1: np.exp(1j * (np.angle(cross) - np.angle(own_x))),
        2: halfway,
        3: cross / own_x,
        4: abs(cross) * halfway / np.sqrt(abs(own_x * own_y)),
    }[method]
    keep = (f1 >= band[0]) & (f1 <= band[1]) & (f2 >= band[0]) & (f2 <= band[1]) & ~(antisym & (f1 == f2))
    inside = keep.copy()
    if method in (2, 4):
        keep &= (f1 > 0) & (f2 > 0) & (f1 + f2 < n_fft)
    if matched:
        lags = np.arange(n_fft) - n_fft // 2
        turns = -2j * np.pi / n_fft * np.where(lags == 0, 1e-3, lags)[:, None, None]
        pure = np.exp(turns * f2) - np.exp(turns * f1)
        patterns = ((pure / np.maximum(abs(pure), 1e-9) if method <= 2 else pure) * inside).sum(axis=1)
        match = abs(patterns.conj() @ (terms * keep).sum(axis=0)) / np.linalg.norm(patterns, axis=1)
        return match * np.sqrt(inside.any(axis=0).sum()) / n_fft
    return abs(np.fft.fftshift(np.fft.ifft((terms * keep).sum(axis=0), n_fft)))


@given(
    st.integers(2, 70), st.integers(24, 61), st.sampled_from([1, 2, 3, 4]), st.booleans(), st.integers(0, 6)
)
def test_equals_the_formulas(n_epochs, n_fft, method, antisym, low):
    coefficients = noise(n_epochs, 5, 20, rate=n_fft, seed=n_fft).spec.fft(n_fft=n_fft)
    bands = {"wide": (low, n_fft), "narrow": (low + 2, 11)}
    result = coefficients.spec.delay(method, antisym=antisym, bands=bands)
    for name, band in bands.items():
        expected = slow_delay(
            coefficients.values[:, 3], coefficients.values[:, 1], n_fft, method, antisym, band, antisym
        )
        # At a lag where a term of the pattern vanishes, rounding leaves it 1e-7 long.
        assert_close(result.sel(band=name)[3, 1], expected, 1e-5 if antisym else 1e-8)
    assert result[2, 2].isnull().all()


@pytest.mark.parametrize("antisym", [False, True])
@pytest.mark.parametrize("lazy", [False, True])
def test_tiles_change_nothing(monkeypatch, antisym, lazy):
    da = noise(9, 3, 40)
    options = {"method": [1, 2, 3, 4], "antisym": antisym, "bands": {"a": (5, 30), "b": (10, 50)}}
    expected = da.spec.delay(**options)
    monkeypatch.setattr(kernels, "_PLANE_BYTES", 1)
    monkeypatch.setattr("xspectral.core.reduction.CHUNK_BYTES", 1)
    assert_close((da.chunk(epoch=4) if lazy else da).spec.delay(**options), expected)


@pytest.mark.parametrize("antisym", [False, True])
@pytest.mark.parametrize("method", [1, 2, 3, 4])
def test_agrees_with_pybispectra(method, antisym):
    peer = pytest.importorskip("pybispectra")
    da = xs.simulate.delayed_pair(0.1, duration=0.5, seed=1)
    coefficients, freqs = peer.compute_fft(da.values, 200, n_points=201, window="hamming", verbose=False)
    tde = peer.TDE(coefficients, freqs, 200, verbose=False)
    tde.compute(indices=((0,), (1,)), method=method, antisym=antisym)
    expected = tde.results.get_results()[0, 0]
    ours = da.spec.fft(np.hamming(100), n_fft=201, detrend="linear").spec.delay(method, antisym=antisym)[0, 1]
    exact = method == 3 or (method == 1 and not antisym)
    assert_close(ours, expected, 1e-9 if exact else 0.1)
    assert ours.idxmax("lag") == 0.1
    assert tde.results.times[expected.argmax()] == pytest.approx(100)


def test_the_published_simulations(data):
    independent, correlated, banded = (
        xs.read(data / f"pybispectra/sim_data_tde_{name}.npy", 200)
        for name in ("independent_noise", "correlated_noise", "fbands")
    )
    lags = independent.spec.delay([1, 2, 3, 4]).idxmax("lag")
    assert (lags[:, 0, 1] == 0.25).all()
    assert (lags[:, 1, 0] == -0.25).all()
    assert correlated.spec.delay().idxmax("lag")[0, 1] == 0
    assert correlated.spec.delay(antisym=True).idxmax("lag")[0, 1] == 0.25
    lags = banded.spec.delay(bands={"low": (20, 30), "high": (30, 40)}).idxmax("lag")[0, 1]
    assert lags.values == pytest.approx([0.105, -0.205])


def test_real_lfp_under_mixing(data):
    lfp = np.load(data / "lfp/ca1.npy")
    x, y = lfp[15:], lfp[:-15]

    def lag(values, **options):
        return xs.from_array(values, 1250).spec.segment(0.5).spec.delay(**options).idxmax("lag")[0, 1]

    assert lag([x, y]) == pytest.approx(0.012)
    assert lag([x + 0.8 * y, y + 0.8 * x]) == 0
    assert lag([x + 0.8 * y, y + 0.8 * x], antisym=True) == pytest.approx(0.012)


def test_all_pairs_do_not_hold_all_bispectra():
    da = noise(4, 24, 200)
    tracemalloc.start()
    da.spec.delay(max_lag=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 24 * 24 * 201 * 201 * 16 / 2


def test_max_lag_is_a_closed_range():
    da = noise(4, 2, 50)
    assert_close(da.spec.delay(max_lag=0.07), da.spec.delay().sel(lag=slice(-0.0701, 0.0701)))


def test_bad_input():
    da = noise(4, 2, 100)
    with pytest.raises(ValueError, match="bands="):
        da.spec.fft().sel(freq=slice(5, 40)).spec.delay()
    with pytest.raises(ValueError, match="method=5"):
        da.spec.delay(5)
    with pytest.raises(ValueError, match="Nyquist"):
        da.spec.delay(bands={"high": (60, 80)})
    with pytest.raises(ValueError, match="True or False"):
        da.spec.delay(antisym="no")


@pytest.mark.parametrize("stage", ["delay", "pac"])
def test_a_list_for_antisym_adds_a_dim(stage):
    measure = getattr(xs.simulate.delayed_pair(n_epochs=10, duration=0.3, seed=0).spec, stage)
    for form in (False, True):
        assert_close(measure(antisym=[True, False]).sel(antisym=form), measure(antisym=form))


@pytest.mark.parametrize("scale", [1e-120, 1e-40, 1, 1e40, 1e120])
def test_phases_are_summed_to_full_precision_at_any_scale(scale):
    rng = np.random.default_rng(0)
    cross, weight = rng.standard_normal((2, 50, 29, 2)).view(complex)[..., 0]
    cross *= scale * 10 ** rng.uniform(-9, 9, cross.shape)
    cross[:, [5, 28]] = 0
    terms = np.sign(cross) * weight
    expected = np.stack([terms.sum(axis=1), terms[:, 3:20].sum(axis=1)], axis=1)
    assert_close(kernels._sum_over_f1(cross, weight, True, np.array([[0, 29], [3, 20]])), expected, 1e-14)
