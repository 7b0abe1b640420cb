"""Each entry averages the epochs in which all of its own channels are present."""

import numpy as np
import pytest
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close, noise
from xspectral.spec.kernels.cross import SYNC_KINDS

quiet = pytest.mark.filterwarnings("ignore::xspectral.XspectralWarning")


@pytest.mark.parametrize("chunks", [None, {"time": 4000}])
def test_nan_in_a_recording_leaves_the_rest_and_warns_once(chunks):
    clean = noise(2, 30_000, rate=250)
    da = clean.copy()
    da[0, 12_500:13_000] = np.nan
    with pytest.warns(xs.XspectralWarning, match="116 to 119 of 119 epochs") as caught:
        psd = (da.chunk(chunks) if chunks else da).spec.psd().compute()
    assert len(caught) == 1
    assert_close(psd, [clean[0].events.mark([(50, 52)]).spec.psd(), clean[1].spec.psd()])


@pytest.mark.parametrize("lazy", [False, True])
def test_subjects_that_lost_different_epochs(lazy):
    each = [
        noise(20, 2, 64, seed=seed).drop_sel(epoch=lost) for seed, lost in enumerate(([1, 5, 6], [5, 19]))
    ]
    both = xr.concat(each, "subject", join="outer")
    with pytest.warns(xs.XspectralWarning, match="17 to 18 of 19 epochs") as caught:
        result = (both.chunk(epoch=4) if lazy else both).spec.coherence().compute()
    assert len(caught) == 1
    assert_close(result, np.stack([da.spec.coherence() for da in each]))


@pytest.mark.parametrize(
    "transform",
    [
        lambda s: s.fft(),
        lambda s: s.fft(detrend=None),
        lambda s: s.multitaper(10),
        lambda s: s.morlet([20], 3),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_flat_epoch_has_no_phase(transform, lazy):
    da = noise(100, 2, 64)
    da[7, 0] = 3
    coefficients, others = (
        transform((da.chunk(epoch=30) if lazy else da).spec),
        transform(da.drop_sel(epoch=7).spec),
    )
    for measure in (
        lambda z: z.spec.phase_sync(list(SYNC_KINDS))[:, 0, 1],
        lambda z: z.spec.concentration(phase_only=True)[0],
        lambda z: z.spec.coherence(phase_only=True)[0, 1],
    ):
        with pytest.warns(xs.XspectralWarning, match="99 to 100 of 100 epochs"):
            result = measure(coefficients).compute()
        assert_close(result, measure(others))


@pytest.mark.filterwarnings("error")
def test_a_flat_epoch_has_no_power_and_a_bin_that_is_always_zero_is_no_absence():
    da = noise(10, 2, 64)
    assert (
        da.spec.fft("boxcar").spec.phase_sync("plv")[0, 1].isnull().values.tolist() == [True] + [False] * 32
    )
    da[7] = 0
    assert_close(da.spec.psd(), 0.9 * da.drop_sel(epoch=7).spec.psd())


@quiet
def test_too_few_epochs_are_nan():
    da = noise(6, 3, 32)
    da[1:, 0] = np.nan
    assert da.spec.psd().notnull().all()
    for result in (da.spec.coherence(), da.spec.phase_sync("plv"), da.spec.pac(freq1=(5, 10), freq2=(5, 10))):
        assert result[0].isnull().all()
        assert result[1:, 1:].notnull().all()


@quiet
@pytest.mark.parametrize("norm", [None, "threenorm", "mean_product", "power"])
def test_each_triplet_averages_its_own_epochs(norm):
    da, triplets = noise(14, 4, 32), [("ch0", "ch1", "ch2"), ("ch3", "ch3", "ch1"), ("ch2", "ch2", "ch2")]
    da[0, 0] = da[[3, 9], 1] = da[4, 2] = np.nan
    for source in (da, da.chunk(epoch=3)):
        for result, triplet in zip(source.spec.bispectrum(triplets, norm=norm), triplets, strict=True):
            alone = da.sel(channel=sorted(set(triplet))).dropna("epoch")
            assert_close(result, alone.spec.bispectrum([triplet], norm=norm)[0])


@quiet
def test_weights_count_among_the_epochs_that_are_present():
    da, weights = noise(6, 2, 32), np.arange(1.0, 7)
    da[4, 0] = np.nan
    for name in ("mean_amplitude", "concentration", "mean_direction"):
        expected = getattr(da.drop_sel(epoch=4).spec, name)(np.delete(weights, 4))
        assert_close(getattr(da.spec, name)(weights)[0], expected[0])


@quiet
def test_a_time_resolved_measure_counts_at_each_time():
    clean = noise(30, 2, 200)
    da = clean.copy()
    da[3, :, 100:105] = np.nan
    for measure in (
        lambda x: x.spec.morlet([20]).spec.coherence(),
        lambda x: x.events.causality("gc", order=2),
    ):
        assert_close(measure(da).sel(time=1.02), measure(clean.drop_sel(epoch=3)).sel(time=1.02))
        assert_close(measure(da).sel(time=0.3), measure(clean).sel(time=0.3))


@quiet
@pytest.mark.parametrize("chunks", [None, 5])
def test_a_joint_model_takes_the_epochs_that_all_its_channels_have(chunks):
    da = noise(40, 4, 10) + 1e4
    da[:5, 0] = da[17, 2] = da[:, 3] = np.nan
    source, expected = da.chunk(epoch=chunks) if chunks else da, da[:, :3].dropna("epoch")
    assert_close(
        source.events.causality(order=2, conditional=True)[:3, :3],
        expected.events.causality(order=2, conditional=True),
    )
    assert_close(source.events.fit_var(2)[:, :3, :3], expected.events.fit_var(2))
    assert_close(source.events.bic(2), expected.events.bic(2))
    draws = source.events.bootstrap(2, 2, seed=0)[:, :, :3].dropna("epoch")
    assert_close(draws, expected.events.bootstrap(2, 2, seed=0))


@quiet
def test_draws_keep_the_number_of_epochs():
    da = noise(12, 2, 16)
    da[[2, 7]] = da[4, 0] = np.nan
    shuffled = da.spec.surrogates(20, "shuffle", seed=0).compute()
    assert (shuffled.isnull() == da.isnull()).all()
    assert_close(shuffled.sum("epoch"), da.sum("epoch").expand_dims(draw=20))
    assert (shuffled != da).mean() > 0.8
    assert (da.spec.bootstrap(20, seed=0)[:, :, 1].isnull() == da[:, 1].isnull()).all()


def test_trials_past_the_end_of_the_recording_are_absent():
    da, starts = noise(2, 3000), np.arange(1.0, 32)
    trials = da.sync.trials(starts, window=(0, 1.5))
    with pytest.warns(xs.XspectralWarning, match="28 of 31 epochs"):
        assert_close(trials.spec.coherence(), trials[:28].spec.coherence())
