"""Maps straight from signals, coefficients at steps, and transforms inside the reduction."""

import numpy as np
import pytest
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close, no_compute, noise
from xspectral.core import reduction
from xspectral.spec import coefficients

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")
FREQS = np.array([4.0, 11, 30, 90])


def messy():
    """Red noise with an offset, a drift and hum, a gap, an absent epoch, a flat one and a flat channel."""
    da = noise(12, 3, 500, rate=250).cumsum("time") / 5 + noise(12, 3, 500, rate=250, seed=1)
    da = da + 30 + 5 * da.time + 3 * np.sin(2 * np.pi * 50 * da.time)
    da[2, 0, 100:140] = da[5, 1] = np.nan
    da[7, 0] = da[:, 2] = 4
    return da


@pytest.mark.parametrize("n_cycles", [2, 3, 7, FREQS / 2])
@pytest.mark.parametrize("step", [None, 0.02])
def test_maps_equal_the_direct_ones(n_cycles, step):
    da = messy()
    z = da.spec.morlet(FREQS, n_cycles, step=step)
    power = (abs(z) ** 2).mean("epoch") * 2 / (250 * z.window_power)
    evoked = abs(z.mean("epoch")) ** 2 * 2 / (250 * z.window_power)
    phases = z.copy(data=np.exp(1j * np.angle(z))).where(abs(z) > 0)
    for kind, expected in (("power", power), ("induced", power - evoked), ("itc", abs(phases.mean("epoch")))):
        for source in (da, da.chunk(epoch=5)):
            with pytest.warns(xs.XspectralWarning, match="of 12 epochs"):
                result = source.spec.spectrogram(FREQS, n_cycles, kind=kind, step=step).compute()
            assert result[2].isnull().all()
            for freq in FREQS:
                assert_close(result[:2].sel(freq=freq), expected[:2].sel(freq=freq), 1e-4)


@pytest.mark.parametrize("over", ["epoch", None, "time", ("epoch", "time")])
def test_power_is_the_psd_of_wavelets(over):
    da = noise(6, 2, 500, rate=250, units="V")
    result, expected = da.spec.spectrogram(FREQS, over=over), da.spec.morlet(FREQS).spec.psd(over=over)
    xr.testing.assert_allclose(result, expected, rtol=1e-4)
    assert (result.name, result.units, result.n_averaged) == ("psd", "V^2/Hz", expected.n_averaged)


def test_an_evoked_response_is_no_induced_power():
    da = noise(200, 1, 500, rate=250)
    da = da + 3 * np.sin(2 * np.pi * 30 * da.time)
    middle = {"time": slice(0.5, 1.5), "freq": 30}
    for over in ("epoch", None):
        induced = da.spec.spectrogram([30], kind="induced", over=over).sel(middle)
        assert induced.mean() == pytest.approx(2 / 250, rel=0.1)
    itc = da.spec.spectrogram([30, 80], kind="itc")
    assert itc.sel(middle).min() > 0.98
    assert itc.sel(freq=80).mean() == pytest.approx(0.89 / 200**0.5, rel=0.25)
    with pytest.raises(ValueError, match="two epochs"):
        da[0].spec.spectrogram([30], kind="itc")


@pytest.mark.parametrize("transform", ["morlet", "filterbank", "slepian_wavelets"])
@pytest.mark.parametrize("chunks", [None, 1300])
def test_a_step_keeps_the_same_coefficients(transform, chunks):
    da = noise(2, 9001, rate=250).events.mark([(3, 3.02), (11.01, 13)])
    da = da.assign_coords(stretch=("time", np.arange(9001) // 5003))
    full = getattr(da.spec, transform)([10, 31])
    with no_compute():
        stepped = getattr((da.chunk(time=chunks) if chunks else da).spec, transform)([10, 31], step=0.03)
    xr.testing.assert_allclose(stepped.compute(), full.isel(time=slice(None, None, 8)), atol=1e-8)


@pytest.mark.parametrize("time_bandwidth", [2, 4, 5.5])
def test_slepian_wavelets_equal_mnes(time_bandwidth):
    mne, da, freqs = pytest.importorskip("mne"), noise(5, 2, 750, rate=250), np.array([10.0, 23, 40])
    theirs = mne.time_frequency.tfr_array_multitaper(
        da.values, 250, freqs, 6, time_bandwidth=time_bandwidth, output="complex"
    )
    z = da.spec.slepian_wavelets(freqs, 6, time_bandwidth=time_bandwidth)
    assert z.sizes["taper"] == int(time_bandwidth - 1)
    assert_close(z.spec.psd()[..., 100:-100] * 250, (abs(theirs) ** 2).mean(axis=(0, 2))[..., 100:-100])


def test_slepian_wavelets_keep_amplitude_and_density():
    sine = xs.from_array(3 * np.cos(2 * np.pi * 20 * np.arange(1000) / 250), 250).spec.slepian_wavelets([20])
    assert np.sqrt((abs(sine) ** 2).mean("taper"))[0, 500] == pytest.approx(3, rel=0.01)
    assert noise(50, 1, 1000).spec.slepian_wavelets([20]).spec.psd().mean() == pytest.approx(
        2 / 100, rel=0.05
    )


def test_fft_at_any_frequencies():
    da = noise(4, 2, 100)
    padded = da.spec.fft(n_fft=1000, detrend="linear").isel(freq=[0, 33, 107, 500])
    chosen = da.spec.fft(freqs=[0, 3.3, 10.7, 50], detrend="linear")
    assert_close(chosen, padded)
    assert_close(chosen.spec.psd(), padded.spec.psd())
    for options in ({"freqs": [51]}, {"freqs": [5], "n_fft": 200}):
        with pytest.raises(ValueError, match="freqs"):
            da.spec.fft(**options)


@pytest.mark.parametrize(
    "measure",
    [
        lambda da: da.spec.psd(),
        lambda da: da.spec.csd(phase_only=True),
        lambda da: da.spec.coherence(["total", "lagged"]),
        lambda da: da.spec.phase_sync(["plv", "wpli"]),
        lambda da: xr.concat([da, 2 * da], "subject").spec.coherency(source="ch1"),
    ],
)
def test_blocks_of_epochs_give_the_same(monkeypatch, measure):
    da = noise(100, 3, 64).assign_coords(onset=("epoch", np.arange(100.0)))
    da[5, 1], da[40, 0], da[64:96, 2] = np.nan, 0, np.nan
    with pytest.warns(xs.XspectralWarning) as whole_warnings:
        whole = measure(da)
    monkeypatch.setattr(reduction, "_PART_BYTES", 0)
    sizes, transform = [], coefficients.transformed
    monkeypatch.setattr(
        coefficients,
        "transformed",
        lambda da, **options: sizes.append(da.sizes["epoch"]) or transform(da, **options),
    )
    with pytest.warns(xs.XspectralWarning) as caught:
        result = measure(da)
    xr.testing.assert_allclose(result, whole, rtol=1e-9, atol=1e-12)
    assert (max(sizes), result.attrs, str(caught[0].message)) == (
        32,
        whole.attrs,
        str(whole_warnings[0].message),
    )
