"""Coherence of groups, partial coherence, envelope correlation and the FIR filter."""

import numpy as np
import pytest

import xspectral as xs
from tests.helpers import assert_close, noise

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")
KINDS = ["total", "real", "lagged"]


def mixed(signal, matrix):
    return signal.copy(data=np.asarray(matrix) @ signal.values)


@pytest.fixture
def linked():
    signal = noise(60, 5, 32, channels=list("abcde"))
    signal[:, 3] += signal[:, 0].roll(time=1).values + 0.5 * signal[:, 1].values
    return signal


def test_groups_of_one_channel_give_coherence(linked):
    found = linked.spec.multivariate_coherence({"a": ["a"], "d": ["d"]}, KINDS)
    assert_close(found.sel(source="a", target="d"), linked.spec.coherence(KINDS).sel(source="a", target="d"))


def test_group_coherence_follows_its_formula_under_any_mixing_within_a_group(linked, rng):
    groups = {"x": list("abc"), "y": list("de")}
    found = linked.spec.multivariate_coherence(groups, KINDS)
    s = linked.spec.csd().values[..., 5]
    total, real = (
        1 - (np.linalg.det(m) / np.linalg.det(m[:3, :3]) / np.linalg.det(m[3:, 3:])).real for m in (s, s.real)
    )
    assert_close(found.values[:, 0, 1, 5], [total, real, 1 - (1 - total) / (1 - real)])
    within = np.zeros((5, 5))
    within[:3, :3], within[3:, 3:] = rng.standard_normal((3, 3)), rng.standard_normal((2, 2))
    assert_close(mixed(linked, within).spec.multivariate_coherence(groups, KINDS), found)
    repeated = linked.isel(channel=[0, 1, 2, 3, 4, 4]).assign_coords(channel=list("abcdef"))
    assert_close(repeated.spec.multivariate_coherence(groups | {"y": list("def")}, KINDS), found)


def test_partial_coherence_is_that_of_the_residuals(linked):
    coefficients = linked.spec.fft().values[..., 5]
    others = coefficients[:, [1, 2, 4]]
    x, y = (coefficients[:, [0, 3]] - others @ np.linalg.lstsq(others, coefficients[:, [0, 3]])[0]).T
    expected = abs(np.vdot(x, y)) ** 2 / np.vdot(x, x).real / np.vdot(y, y).real
    found = linked.spec.partial_coherence()
    assert_close(found[0, 3, 5], expected)
    assert_close(linked.spec.csd().spec.partial_coherence(), found)
    with pytest.warns(xs.XspectralWarning, match="average reference"):
        assert linked.spec.rereference().spec.partial_coherence().isnull().all()


@pytest.mark.parametrize("orthogonalize", [True, False])
def test_envelope_correlation_equals_mne_connectivitys(linked, orthogonalize):
    peer = pytest.importorskip("mne_connectivity")
    analytic = linked[:4].spec.hilbert()
    theirs = peer.envelope_correlation(
        analytic.values, orthogonalize="pairwise" if orthogonalize else False, absolute=False
    )
    apart = ~np.eye(5, dtype=bool)
    expected = theirs.get_data("dense").mean(axis=0)[..., 0]
    assert_close(analytic.spec.envelope_correlation(orthogonalize).values[apart], expected[apart])


def test_orthogonalised_envelopes_ignore_mixing():
    wavelets = mixed(noise(2, 60000), [[1, 0.5], [0.5, 1]]).spec.morlet([20], 5)
    assert wavelets.spec.envelope_correlation(False)[0, 1].item() == pytest.approx(0.6, abs=0.03)
    assert wavelets.spec.envelope_correlation()[0, 1].item() == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize("rate", [250, 256])
@pytest.mark.parametrize("band", [(1, 40), (8, 13), (None, 30), (0.5, None), (30, 120)])
def test_the_fir_filter_equals_mnes_away_from_the_ends(band, rate):
    mne = pytest.importorskip("mne")
    signal = noise(2, 6000, rate=rate)
    expected = mne.filter.filter_data(signal.values, rate, *band, verbose="error")
    assert_close(signal.spec.bandpass(*band, design="fir").values[:, 1000:-1000], expected[:, 1000:-1000])


def test_a_cross_spectrum_of_different_epochs_warns():
    epochs = noise(20, 3, 32)
    epochs[:2, 1] = np.nan
    with pytest.warns(xs.XspectralWarning, match="wrong coherence of every kind"):
        epochs.spec.csd()


def test_envelopes_of_recordings_with_their_own_marks_warn():
    parts = {"a": noise(2, 2000).events.mark([(0, 1)]), "b": noise(2, 2000).events.mark([(18, 19)])}
    with pytest.warns(xs.XspectralWarning, match="marks or lengths of their own"):
        xs.combine(parts, "subject").spec.morlet([10]).spec.envelope_correlation()
