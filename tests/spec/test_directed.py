import numpy as np
import pytest
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close, noise

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")
PAIR = np.array([[[1.2, 0], [0.4, 0.5]], [[-0.7, 0], [0, 0]]])
CHAIN = np.array([[[1.2, 0, 0], [0.4, 0.5, 0], [0, 0.5, 0.3]], np.diag([-0.7, 0, 0])])
NOISE = np.array([[1, 0.3, 0], [0.3, 2, -0.4], [0, -0.4, 0.5]])
XY = {"source": "x", "target": "y"}


def simulated(coefficients, n_epochs=400, **options):
    labels = list("xyz"[: coefficients.shape[1]])
    return xs.simulate.var(coefficients, n_epochs=n_epochs, channels=labels, seed=0, **options)


def exact(coefficients, noise_cov, n_fft=200):
    """Return the model's one-sided cross-spectrum, and its filter A ``(freq, target, source)``."""
    turns, size = np.arange(n_fft // 2 + 1) / n_fft, coefficients.shape[1]
    inverse = np.eye(size) - np.einsum(
        "fl,lij->fij", np.exp(-2j * np.pi * np.outer(turns, [1, 2])), coefficients
    )
    transfer = np.linalg.inv(inverse)
    values = transfer @ noise_cov @ transfer.conj().mT * np.where(turns % 0.5, 2, 1)[:, None, None]
    coords = {"freq": 200 * turns, "source": list("xyz"[:size]), "target": list("xyz"[:size])}
    return xr.DataArray(values, coords, name="csd", attrs={"nyquist_freq": 100} if n_fft % 2 else {}), inverse


def true_granger(freqs):
    z = np.exp(-2j * np.pi * np.asarray(freqs) / 200)
    return np.log(1 + 0.16 / abs(1 - 1.2 * z + 0.7 * z**2) ** 2)


@pytest.mark.parametrize("n_fft", [200, 301])
@pytest.mark.parametrize("conditional", [False, True])
def test_granger_of_an_exact_spectrum(n_fft, conditional):
    result = exact(PAIR, np.eye(2), n_fft)[0].spec.granger(conditional)
    assert_close(result.sel(XY), true_granger(result.freq), 1e-6)
    assert result.sel(source="y", target="x").max() < 1e-9
    assert [result.sel(XY).max(), result.sel(XY).mean()] == pytest.approx([1.54, 0.366], abs=0.006)


@pytest.mark.parametrize(
    "transform",
    [
        lambda da: da,
        lambda da: da.spec.fft("boxcar"),
        lambda da: da.spec.fft(n_fft=333, detrend="linear"),
        lambda da: da.spec.multitaper(3),
        lambda da: da.spec.csd(),
        lambda da: (da + 1e3).spec.notch(50),
    ],
)
def test_granger_of_signals(transform):
    result = transform(simulated(PAIR, 1500)).spec.granger()
    assert abs(result.sel(XY) - true_granger(result.freq)).max() < 0.2
    assert result.sel(XY).mean() == pytest.approx(0.366, abs=0.015)
    assert result.sel(source="y", target="x").max() < 0.02


def test_a_chain_and_the_definitions():
    csd, inverse = exact(CHAIN, NOISE)
    gain, transfer = abs(inverse) ** 2, abs(np.linalg.inv(inverse)) ** 2
    weighted = gain / np.diag(NOISE)[:, None]
    expected = [
        weighted / weighted.sum(1, keepdims=True),
        gain / gain.sum(1, keepdims=True),
        transfer / transfer.sum(2, keepdims=True),
    ]
    assert_close(
        csd.spec.directed_coherence(["gpdc", "pdc", "dtf"]).transpose("kind", "freq", "target", "source"),
        expected,
        1e-6,
    )
    far = {"source": "x", "target": "z"}
    for da, small in ((csd, 1e-6), (simulated(CHAIN, noise_cov=NOISE), 0.04)):
        assert da.spec.granger(True).sel(far).max() < small > da.spec.directed_coherence("pdc").sel(far).max()
        assert da.spec.granger().sel(far).max() > 0.3 < da.spec.directed_coherence("dtf").sel(far).max()


def test_the_mean_of_conditional_granger_is_the_value_in_time():
    long = simulated(CHAIN, 1, duration=1000, noise_cov=NOISE)[0]
    in_time = long.events.causality("gc", order=30, conditional=True, stationary=True).isel(time=0)
    assert_close(exact(CHAIN, NOISE)[0].spec.granger(True).mean("freq"), in_time, 0.03)


def test_spectral_connectivity_agrees():
    peer = pytest.importorskip("spectral_connectivity")
    coefficients = simulated(CHAIN, noise_cov=NOISE).spec.fft(detrend=None, n_fft=400)
    half = coefficients.transpose("epoch", "freq", "channel").values
    theirs = peer.Connectivity(
        np.concatenate([half, half[:, -2:0:-1].conj()], axis=1)[None, :, None],
        frequencies=np.fft.fftfreq(400),
    )
    ours = [coefficients.spec.granger(), *coefficients.spec.directed_coherence(["pdc", "gpdc", "dtf"])]
    names = [
        "pairwise_spectral_granger_prediction",
        "partial_directed_coherence",
        "generalized_partial_directed_coherence",
        "directed_transfer_function",
    ]
    for values, name in zip(ours, names, strict=True):
        expected = np.nan_to_num(getattr(theirs, name)()[0])
        # The two treat the longest lag differently, and padding leaves little there.
        assert_close(values.transpose("freq", "target", "source").fillna(0)[: len(expected)], expected, 1e-3)


def test_mixing_is_no_link_when_time_is_reversed(rng):
    sources = simulated(np.array([np.diag([1.2, 0.6]), np.diag([-0.7, 0])]), 1000)
    mixed = sources.copy(data=[[1, 0.8], [0.5, 0.1]] @ sources.values + rng.standard_normal(sources.shape))
    assert mixed.spec.granger().max() > 0.3
    assert abs(mixed.spec.granger(time_reversed=True)).mean() < 0.02
    assert mixed.spec.multivariate_coherence({"x": "x", "y": "y"}).max() < 0.01
    linked = simulated(PAIR).spec.granger(time_reversed=True)
    assert linked.sel(XY).max() > 1
    assert_close(linked.sel(XY), -linked.sel(source="y", target="x"))
    assert_close(simulated(PAIR).spec.granger(True, time_reversed=True), linked, 1e-7)


def test_channels_that_follow_from_others_are_nan_with_a_warning():
    da = simulated(CHAIN)
    doubled = xr.concat([da, 3 * da[:, :1].assign_coords(channel=["copy"])], "channel")
    with pytest.warns(xs.XspectralWarning, match="singular"):
        result = doubled.spec.granger()
    assert result.sel(source="x", target="copy").isnull().all()
    assert_close(result[:3, :3], da.spec.granger())
    for spoilt in (
        doubled,
        da.spec.rereference(),
        da.spec.rereference().astype("f4"),
        (1e3 * da.spec.rereference()).round(),
    ):
        with pytest.warns(xs.XspectralWarning, match="average reference"):
            assert spoilt.spec.directed_coherence().isnull().all()


@pytest.mark.parametrize(
    "band", [(None, 20), (None, 40), (None, 80), (1, 40), (8, 30), (15, None), (1, None), (4, None)]
)
def test_a_filter_gives_the_right_value_or_a_warning(band, recwarn):
    epochs = simulated(PAIR, 1, duration=1000)[0].spec.bandpass(*band).spec.segment(1, overlap=0)
    result = epochs.spec.granger().sel(XY)
    assert abs(result - true_granger(result.freq)).max() < 0.25 or "filter" in str(recwarn.pop().message)


def test_what_cannot_be_factorised():
    da = simulated(PAIR, 20)
    stored = da.spec.csd().sel(freq=slice(0, 40))
    for cropped in (
        da.spec.fft().sel(freq=slice(1, None)),
        stored,
        stored.drop_attrs(),
        da.spec.morlet(np.arange(10, 90, 10)),
    ):
        with pytest.raises(ValueError, match="select frequencies afterwards"):
            cropped.spec.granger()
    with pytest.raises(ValueError, match="more than 2 windows"):
        da[:2].spec.granger()
    with pytest.raises(ValueError, match="all pairs"):
        da.spec.csd(source="x").spec.directed_coherence()


def test_granger_over_time_and_against_surrogates():
    da = simulated(PAIR, 100)
    assert da.spec.stft(0.5).spec.granger().dims == ("source", "target", "freq", "time")
    p = da.spec.granger().spec.pvalue(da.spec.surrogates(39, seed=0).spec.granger(), "max")
    assert p.sel(XY).min() < 0.05 < p.sel(source="y", target="x").min()


@pytest.fixture(scope="module")
def grouped():
    da = noise(60, 5, 100, channels=list("abcde"))
    return (da + da.roll(channel=2, time=1).values + 0.5 * da.roll(channel=1).values).assign_coords(
        side=("channel", list("llrrr"))
    )


def test_group_measures_ignore_mixing_within_a_group(grouped, rng):
    kinds, mixing = ["mim", "mic", "cacoh"], rng.standard_normal((5, 5))
    mixing[:2, 2:] = mixing[2:, :2] = 0
    expected = grouped.spec.multivariate_coherence("side", kinds)
    assert_close(
        grouped.copy(data=mixing @ grouped.values).spec.multivariate_coherence("side", kinds), expected, 1e-7
    )
    assert_close(grouped.spec.csd().spec.multivariate_coherence("side", kinds), expected, 1e-7)
    extra = grouped[:, :2].assign_coords(channel=["repeated", "flat"]) * xr.DataArray([2, 0], dims="channel")
    assert_close(
        xr.concat([grouped, extra], "channel").spec.multivariate_coherence("side", kinds), expected, 1e-7
    )
    with pytest.warns(xs.XspectralWarning, match="average reference"):
        grouped.spec.rereference().spec.multivariate_coherence("side", "cacoh")


def test_groups_of_one_are_plain_coherence(grouped):
    result = grouped.spec.multivariate_coherence({"a": "a", "c": ["c"]}, ["mim", "cacoh"], pairs=[("a", "c")])
    plain = grouped.spec.coherence(["imaginary", "total"], pairs=[("a", "c")])
    assert_close(result, [plain[0], plain[1] ** 0.5], 1e-8)


def test_mne_connectivity_agrees(grouped):
    peer, kinds = pytest.importorskip("mne_connectivity"), ["mim", "mic", "cacoh"]
    options = {"indices": ([[0, 1]], [[2, 3, 4]]), "sfreq": 100, "mode": "fourier", "fmin": 6, "fmax": 45}
    theirs = [
        abs(
            peer.spectral_connectivity_epochs(
                grouped.values, method=kind, verbose=False, **options
            ).get_data()[0]
        )
        for kind in kinds
    ]
    ours = (
        grouped.spec.fft(np.hanning(100))
        .sel(freq=slice(6, 45))
        .spec.multivariate_coherence("side", kinds)[:, 0, 1]
    )
    assert_close(ours[:2], theirs[:2])
    # It searches the angle from five starts, and may stop below the maximum.
    assert (ours[2] > theirs[2] - 1e-9).all()
    assert np.median(ours[2] - theirs[2]) < 1e-6


def test_a_filter_warns_although_leakage_hides_it_and_few_stored_windows_are_refused():
    with pytest.warns(xs.XspectralWarning, match="filter from 8 to 30 Hz"):
        simulated(PAIR, 50).spec.bandpass(8, 30).spec.multitaper(4).spec.csd().spec.granger()
    with pytest.raises(ValueError, match="more than 2 windows"):
        simulated(PAIR, 2).spec.csd().spec.granger()
