import numpy as np
import pytest
import xarray as xr

import xspectral as xs
from tests.helpers import CAP, assert_close

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")
BANDS = (9, 11), (6, 14)
MIXING = np.random.default_rng(1).standard_normal((8, 8))


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    sources, angle = (
        rng.standard_normal((200, 8, 250)),
        2 * np.pi * (10 * np.arange(250) / 250 + rng.random((200, 1))),
    )
    sources[:, 0] += np.cos(angle) + 0.5 * np.cos(2 * angle) + 0.3 * np.cos(3 * angle)
    return xs.from_array(MIXING @ sources, 250, channels=CAP[:8], units="V")


def cosine(a, b):
    return float(np.dot(a, b) / np.linalg.norm(a) / np.linalg.norm(b))


@pytest.mark.parametrize("harmonics", [0, 2])
def test_the_first_pattern_is_the_mixing_column(mixed, harmonics):
    filters = mixed.spec.spatial_filters(*BANDS, harmonics)
    sign = np.sign(MIXING[np.argmax(abs(MIXING[:, 0])), 0])
    assert cosine(filters.pattern[0], sign * MIXING[:, 0]) > 0.999
    assert (filters.ratio.diff("component") < 0).all()
    assert_close(filters.pattern, np.linalg.pinv(filters.values.T))
    assert_close(mixed.spec.csd().spec.spatial_filters(*BANDS, harmonics), filters, 1e-7)
    components = mixed.isel(channel=slice(None, None, -1)).spec.project(filters)
    assert_close(filters.pattern.values.T @ components.values, mixed)
    shape = (sign * components).spec.bispectrum(freq1=(10, 10), freq2=(10, 10))[0]
    assert abs(np.angle(shape.item())) < 0.1  # Sharp peaks.


def test_an_average_reference_and_bad_channels(mixed):
    filters = mixed.spec.rereference().spec.spatial_filters(*BANDS)
    assert filters.sizes["component"] == 7
    assert abs(cosine(filters.pattern[0], MIXING[:, 0] - MIXING[:, 0].mean())) > 0.999
    spoilt = mixed.where(mixed.channel != "F7").assign_coords(bad=mixed.channel == "F7")
    with pytest.warns(xs.XspectralWarning, match="F7"):
        filters = spoilt.spec.spatial_filters(*BANDS)
    good = mixed.drop_sel(channel="F7")
    assert_close(spoilt.spec.project(filters[0]), good.spec.project(good.spec.spatial_filters(*BANDS)[:1]))


def test_each_subject_has_its_own_filters(mixed):
    both = xr.concat([mixed, mixed.spec.rereference()], "subject")
    components = both.spec.project(both.spec.spatial_filters(*BANDS))
    assert components.isel(subject=1, channel=7).isnull().all()
    assert_close(components[0], mixed.spec.project(mixed.spec.spatial_filters(*BANDS)), 1e-7)


def test_pybispectra_agrees(mixed):
    peer = pytest.importorskip("pybispectra").SpatioSpectralFilter(mixed.values, 250, verbose=False)
    peer.fit_hpmax(*BANDS, n_harmonics=2, csd_method="fourier")
    filters = mixed.spec.fft(np.hanning(250)).spec.spatial_filters(*BANDS, 2)
    assert abs(cosine(filters[0], peer.filters[:, 0])) > 0.9999
    assert filters.ratio.values == pytest.approx(peer.ratios, rel=0.01)


def test_alpha_lies_at_the_back_of_a_real_head(data):
    pytest.importorskip("mne")
    filters = xs.read(data / "eeg/S003R02.edf")[:, :-128].spec.locate().spec.spatial_filters((9, 12), (6, 15))
    assert filters.position_y[abs(filters.pattern[0]).argmax("channel")] < -0.05
    assert len(filters.spec.plot().axes[0].images) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((9, 11), (9, 14)), "both sides"),
        (((9, 11), (8.5, 14)), "holds no frequency"),
        ((*BANDS, 20), "Lower harmonics"),
    ],
)
def test_bad_bands(mixed, arguments, message):
    with pytest.raises(ValueError, match=message):
        mixed.spec.spatial_filters(*arguments)


def test_what_should_not_be_projected(mixed):
    filters = mixed.spec.spatial_filters(*BANDS)
    with pytest.raises(ValueError, match="Project first"):
        mixed.spec.psd().spec.project(filters)
    with pytest.warns(xs.XspectralWarning, match="F7, which this signal marks as bad"):
        mixed.assign_coords(bad=mixed.channel == "F7").spec.project(filters)


def test_units_far_apart_change_no_component(mixed):
    scaled = mixed.copy(data=mixed.values * np.c_[[1e3, *[1e-13] * 7]])
    ours, plain = (da.spec.project(da.spec.spatial_filters(*BANDS)[0]) for da in (scaled, mixed))
    assert abs(cosine(ours.values.ravel(), plain.values.ravel())) > 1 - 1e-9
