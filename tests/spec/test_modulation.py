import numpy as np
import pytest
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close, noise, peak

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")


def modulated(depth=0.6, preferred=1.0, seconds=60):
    times = np.arange(500 * seconds) / 500
    slow = 2 * np.pi * 6.13 * times
    fast = 0.3 * (1 + depth * np.cos(slow - preferred)) * np.cos(2 * np.pi * 70 * times)
    return xs.from_array([np.cos(slow) + fast, fast], 500, channels=["both", "fast"], units="V")


def test_a_known_modulation():
    da = modulated() + 1e3 + 50 * modulated().time
    histogram = da[0].spec.amplitude_by_phase((5.13, 7.13), (70 - 6.13, 70 + 6.13))
    expected = 0.3 * (1 + 0.6 * np.sinc(1 / 18) * np.cos(histogram.phase - 1))
    assert_close(histogram, expected, 0.005)
    shares = expected / expected.sum()
    index = da.spec.modulation_index([6.13], [70], ["tort", "mvl"], pairs=[("both", "fast")]).squeeze()
    assert index.values == pytest.approx(
        [1 + (shares * np.log(shares)).sum().item() / np.log(18), 0.3], rel=0.01
    )


def test_the_comodulogram_peaks_at_the_truth_and_needs_no_other_band():
    da = modulated()[0] + 0.5 * noise(30_000, rate=500)
    index = da.spec.modulation_index(np.arange(3, 15), np.arange(20, 120, 5))
    assert peak(index) == (6, 70)
    assert index.sel(freq1=12, freq2=20).isnull()
    assert_close(da.spec.modulation_index(6, 70).squeeze(), index.sel(freq1=6, freq2=70))


def test_marks_joins_and_epochs():
    da = modulated()[0]
    expected = da.spec.modulation_index([6], [70])
    spoilt = (da + 1e3 * (abs(da.time - 20) < 1) + 1e3 * (da.time >= 40)).events.mark([(18.9, 21.1)])
    spoilt = spoilt.assign_coords(stretch=(da.time >= 40).astype(int))
    assert_close(spoilt.spec.modulation_index([6], [70]), expected, 0.02)
    assert_close(spoilt.spec.segment(3, overlap=0).spec.modulation_index([6], [70]), expected, 0.02)


def test_phase_surrogates_are_its_null():
    for depth, is_found in ((0.6, True), (0, False)):
        da = noise(30_000, rate=500) + modulated(depth)[0] * 3
        null = da.spec.surrogates(19, "phase", seed=0).spec.modulation_index([6], [70])
        assert (da.spec.modulation_index([6], [70]).spec.pvalue(null).compute().item() <= 0.05) == is_found


def test_advice():
    da = modulated()
    with pytest.warns(xs.XspectralWarning, match="at least 12 Hz wide"):
        da.spec.amplitude_by_phase((5, 7), (68, 72))
    with pytest.raises(ValueError, match="freq1 is the slow"):
        da.spec.modulation_index([70], [6])
    with pytest.raises(ValueError, match="wider band of phase"):
        da.spec.segment(0.6).spec.modulation_index([6], [70])
    assert da.spec.segment(0.6).spec.modulation_index([6], [70], phase_width=4)[0] > 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::SyntaxWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["kramer/LFP-2.mat", "lfp/ca1.npy", "lfp/ec3.npy"])
def test_real_lfps_peak_where_tensorpac_does(data, name):
    peer = pytest.importorskip("tensorpac")
    da = xs.read(data / name, 1250 if "npy" in name else None).squeeze(drop=True)
    slow, fast = np.arange(3, 13), np.arange(40, 150, 10)
    bands = {"f_pha": np.c_[slow - 1, slow + 1], "f_amp": np.c_[fast - 12, fast + 12]}
    theirs = peer.Pac((2, 0, 0), **bands, verbose=False).filterfit(
        float(1 / da.time.diff("time").mean()), da.values, n_jobs=1
    )
    ours = da.spec.modulation_index(slow, fast)
    expected = peak(xr.DataArray(theirs[..., 0].T, ours.coords, ours.dims))
    assert abs(np.subtract(peak(ours), expected) / [1, 10]).max() <= 1


def test_few_cycles_between_gaps_warn():
    da = modulated()
    with pytest.warns(xs.XspectralWarning, match="under 10 cycles"):
        da.where((da.time < 1.1) | (da.channel == "fast")).spec.modulation_index([6], [70])


def test_bands_that_are_not_what_they_seem_warn():
    da = modulated(seconds=20)[0]
    with pytest.warns(xs.XspectralWarning, match="narrowed to 3 to 9 Hz"):
        wide = da.spec.amplitude_by_phase((1, 11), (60, 80))
    narrow = da.spec.amplitude_by_phase((3, 9), (60, 80))
    assert_close(wide, narrow)
    assert wide.phase.long_name == narrow.phase.long_name
    with pytest.warns(xs.XspectralWarning, match="not ranges"):
        da.spec.modulation_index((4, 12), (40, 100))
