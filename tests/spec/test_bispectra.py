import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xspectral as xs
from tests.helpers import assert_close, noise, peak
from xspectral.spec.kernels.triple import triple_sums


def slow_bispectrum(k, m, n, norm=None):
    """Returns the bispectrum and its norm, from coefficients (epoch, freq)."""
    size = k.shape[1]
    out, scale = np.full((size, size), np.nan, complex), np.ones((size, size))
    for i in range(size):
        for j in range(size - i):
            a, b, c = k[:, i], m[:, j], n[:, i + j]
            out[i, j] = np.mean(a * b * c.conj())
            if norm == "threenorm":
                scale[i, j] = np.prod([np.mean(abs(z) ** 3) for z in (a, b, c)]) ** (1 / 3)
            elif norm == "mean_product":
                scale[i, j] = np.mean(abs(a * b * c))
            elif norm == "power":
                scale[i, j] = np.sqrt(np.mean(abs(a * b) ** 2) * np.mean(abs(c) ** 2))
    return out, scale


@settings(max_examples=300)
@given(st.data(), st.sampled_from([1, 5, 64, 103]), st.integers(2, 120), st.booleans(), st.sampled_from("CF"))
def test_the_kernel_equals_plain_indexing(draw, n_epochs, n_fft, wrap, order):
    spectrum = np.fft.fft(np.random.default_rng(n_epochs).standard_normal((2, n_epochs, 3, n_fft)))
    n_bins = n_fft // 2 + 1
    spans = st.lists(st.integers(0, n_bins - 1), min_size=2, max_size=2).map(
        lambda e: range(min(e), max(e) + 1)
    )
    first = draw.draw(spans)
    second = draw.draw(st.one_of(spans, st.just(first), st.just(range(n_bins))))
    channel = st.integers(0, 2)
    triplets = draw.draw(st.lists(st.tuples(channel, channel, channel), min_size=1, max_size=4))
    triplets += [(k, 1, 1) for k in draw.draw(st.lists(channel, max_size=19))]
    sums = triple_sums(
        np.array(spectrum, order=order)[..., :n_bins], np.array(triplets), first, second, n_fft * wrap
    )
    f1, f2 = np.array(first)[:, None], np.array(second)[None]
    for row, (k, m, n) in enumerate(triplets):
        products = (
            spectrum[:, :, k][..., f1]
            * spectrum[:, :, m][..., f2]
            * spectrum[:, :, n][..., (f1 + f2) % n_fft].conj()
        )
        assert_close(sums[:, row], products.sum(axis=1) * (wrap | (f1 + f2 < n_bins)))


@given(st.integers(2, 9), st.integers(6, 40), st.sampled_from([None, "threenorm", "mean_product", "power"]))
def test_norms_and_pac_equal_the_formulas(n_epochs, n_samples, norm):
    da = noise(n_epochs, 3, n_samples, seed=n_samples)
    x, y, z = da.spec.fft().values.swapaxes(0, 1)
    result = da.spec.bispectrum([("ch2", "ch0", "ch1")], norm=norm)
    assert_close(result[0], np.divide(*slow_bispectrum(z, x, y, norm)))
    assert result.channel1.values.tolist() == ["ch2"]
    assert_close(da.spec.bispectrum(norm=norm)[1], np.divide(*slow_bispectrum(y, y, y, norm)))
    (xyy, first), (yxy, second) = slow_bispectrum(x, y, y, norm), slow_bispectrum(y, x, y, norm)
    assert_close(da.spec.pac(norm=norm)[0, 1], abs(xyy) / first)
    antisym = da.spec.pac(norm=norm, antisym=True)
    assert_close(antisym[0, 1], abs(xyy - yxy) / (first + second if norm else 1))
    assert antisym[1, 1].isnull().all()
    assert norm is None or antisym.max() <= 1


@pytest.mark.slow
def test_waveshape_and_pac_equal_pybispectra():
    peer = pytest.importorskip("pybispectra")
    da = noise(12, 3, 60, rate=60)
    coefficients, freqs = peer.compute_fft(da.values, 60, verbose=False)
    ours = da.spec.fft(np.hanning(60), detrend="linear")
    assert_close(ours, coefficients)
    for norm in (None, "mean_product"):
        shape = peer.WaveShape(coefficients, freqs, 60, verbose=False)
        shape.compute(norm=bool(norm))
        expected = shape.results.get_results()
        assert_close(ours.spec.bispectrum(norm=norm).where(np.isfinite(expected)), expected)
        for antisym in (False, True):
            pac = peer.PAC(coefficients, freqs, 60, verbose=False)
            pac.compute(indices=((0, 2), (1, 0)), antisym=antisym, norm=bool(norm))
            expected = pac.results.get_results()
            result = ours.spec.pac(pairs=[("ch0", "ch1"), ("ch2", "ch0")], antisym=antisym, norm=norm)
            assert_close(result.where(np.isfinite(expected)), expected)


@pytest.mark.parametrize(
    ("name", "angles"), [("sawtooths", (np.pi / 2, -np.pi / 2)), ("peaks_troughs", (0, np.pi))]
)
def test_waveshape_phases(data, name, angles):
    da = xs.read(data / f"pybispectra/sim_data_waveshape_{name}.npy", 1000)
    value = da.spec.bispectrum(freq1=(10, 10), freq2=(10, 10)).values.ravel()
    assert np.abs(np.angle(value * np.exp(-1j * np.array(angles)))).max() < 0.1


@pytest.mark.parametrize(("name", "height"), [("ca1", 0.63), ("ec3", 0.78)])
def test_theta_bicoherence_of_real_lfp(data, name, height):
    result = xs.read(data / f"lfp/{name}.npy", 1250).spec.bicoherence(freq1=(2, 40), freq2=(2, 40))
    assert peak(result) == (8, 8)
    assert result.max() == pytest.approx(height, abs=0.01)


def test_pac_of_the_published_simulations(data):
    bivariate, mixed = (
        xs.read(data / f"pybispectra/sim_data_pac_{n}.npy", 200) for n in ("bivariate", "univariate")
    )
    pair = {"source": "ch0", "target": "ch1"}
    assert peak(bivariate.spec.pac(freq1=(5, 20), freq2=(40, 80)).sel(pair)) == pytest.approx((10, 60), abs=1)
    heights = [
        mixed.spec.pac(freq1=(5, 15), freq2=(55, 65), antisym=flag).sel(pair).max() for flag in (False, True)
    ]
    assert heights == pytest.approx([0.48, 0.06], abs=0.01)


def test_one_window_is_refused():
    for da in (noise(1, 2, 100), noise(2, 100).spec.fft()):
        with pytest.raises(ValueError, match="one window"):
            da.spec.bicoherence()
    assert noise(3, 100).rename(channel="epoch").spec.bispectrum(over=None).dims == (
        "epoch",
        "freq1",
        "freq2",
    )


def test_slow_tones_are_found_whatever_the_rounding(rng):
    t, (a, b) = np.arange(100) / 10, rng.uniform(0, 7, (2, 30, 1))
    values = sum(np.cos(2 * np.pi * f * t + phase) for f, phase in ((0.1, a), (0.2, b), (0.3, a + b)))
    coefficients = xs.from_array(values, 10, dims=("epoch", "time")).spec.fft("boxcar")
    for freq in (coefficients.freq, coefficients.freq.astype(np.float32), np.arange(51) * 0.1):
        found = coefficients.assign_coords(freq=freq).spec.bicoherence(freq1=(0.1, 0.1), freq2=(0.2, 0.3))
        assert found.shape == (1, 2)
        assert found[0, 0] == pytest.approx(1)


def test_nan_exactly_above_nyquist():
    da = noise(5, 1, 100)
    result = da.spec.bispectrum(freq1=(0, 40), freq2=(0, 40))[0]
    assert (result.isnull() == (result.freq1 + result.freq2 > 50)).all()
    for limits in ((30, 40), (60, 70)):
        with pytest.raises(ValueError, match="Nyquist"):
            da.spec.bispectrum(freq1=limits, freq2=limits)


def test_cropped_and_reordered_coefficients_keep_their_bins():
    coefficients = noise(6, 2, 100).spec.fft()
    full = coefficients.spec.bicoherence()
    cropped = coefficients.isel(freq=slice(40, 3, -2)).spec.bicoherence()
    expected = full.sel(freq1=cropped.freq1, freq2=cropped.freq2)
    assert_close(cropped, expected.where(cropped.freq1 + cropped.freq2 <= 40))


def test_antisymmetrised_pac_is_bounded_by_one():
    tone = {f: np.cos(2 * np.pi * f * np.arange(200) / 200) for f in (10, 40, 50)}
    da = xs.from_array(np.tile([tone[10] - tone[40], tone[10] + tone[40] + tone[50]], (4, 1, 1)), 200)
    assert da.spec.pac(freq1=(10, 10), freq2=(40, 40), antisym=True)[0, 1].item() == pytest.approx(1)


@pytest.mark.parametrize(
    "transform", [lambda s: s.morlet(np.arange(20, 101, 20), 10), lambda s: s.stft(0.1, 0.9)]
)
def test_time_resolved_coupling_is_found_where_it_is(rng, transform):
    t, (a, b, c) = np.arange(-200, 400) / 400, rng.uniform(0, 7, (3, 150, 1))
    third = np.where((t >= -0.4) & (t < -0.1), a + b, c)
    fast = np.cos(2 * np.pi * 60 * t + b) + np.cos(2 * np.pi * 80 * t + third)
    values = np.stack([np.cos(2 * np.pi * 20 * t + a), fast], axis=1)
    da = xs.from_array(values + 0.1 * rng.standard_normal(values.shape), 400, start=-0.5)
    course = transform(da.spec).spec.pac(freq1=(20, 20), freq2=(60, 60), pairs=[("ch0", "ch1")]).squeeze()
    assert course.sel(time=-0.25, method="nearest") > 0.9
    assert course.sel(time=slice(0.2, 0.8)).max() < 0.35


def test_a_result_too_large_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"would take [\d,.]+ GB"):
        noise(2, 3000, 1000).spec.pac()
