"""Picking and referencing channels, and what bad and stimulus channels may not decide."""

import numpy as np
import pytest

import xspectral as xs
from tests.helpers import assert_close, noise

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")


@pytest.fixture
def mixed():
    """EEG, one channel of it bad and wild; an eye channel; a magnetometer; triggers."""
    da = noise(20, 7, 100, channels=["a", "b", "wild", "c", "eye", "meg", "STI"]).assign_coords(
        channel_type=("channel", ["eeg"] * 4 + ["eog", "mag", "stim"]),
        channel_units=("channel", ["V"] * 5 + ["T", "1"]),
        bad=("channel", np.arange(7) == 2),
    )
    return da * np.c_[[1, 1, 1e4, 1, 3, 1e-9, 1e5]]


def test_pick(mixed):
    assert mixed.spec.pick().channel.values.tolist() == ["a", "b", "c", "eye", "meg"]
    assert mixed.spec.pick(["mag", "stim"]).channel.values.tolist() == ["meg", "STI"]
    assert (mixed.spec.pick("eeg").units, mixed.spec.pick("mag").units) == ("V", "T")
    with pytest.raises(ValueError, match="Did you mean 'eeg'"):
        mixed.spec.pick("EEG")
    with pytest.raises(ValueError, match="No good channel"):
        mixed.sel(channel=["wild"]).spec.pick()
    with pytest.raises(ValueError, match="assign_coords"):
        noise(2, 10).spec.pick("eeg")


def test_references(mixed):
    eeg, good = mixed[:, :4], mixed.sel(channel=["a", "b", "c"])
    for to, reference in (
        ("average", good.mean("channel")),
        ("median", good.median("channel")),
        ("eye", mixed[:, 4].variable),
        (["a", "c"], good[:, [0, 2]].mean("channel")),
    ):
        result = mixed.spec.rereference(to)
        assert_close(
            result[:, :4] - eeg, -(reference + 0 * eeg.variable.to_base_variable()).transpose(*eeg.dims)
        )
        assert (result[:, 4:] == mixed[:, 4:]).all()
    bipolar = mixed.spec.rereference("bipolar")
    assert bipolar.channel.values.tolist() == ["a-b", "b-c", "eye", "meg", "STI"]
    assert bipolar.channel_type.values.tolist() == ["eeg", "eeg", "eog", "mag", "stim"]
    assert_close(bipolar[:, :2], -np.diff(good, axis=1))
    for to, message in (("wild", "is bad"), ("avg", "Did you mean 'average'"), (["a", "q"], "'q'")):
        with pytest.raises(ValueError, match=message):
            mixed.spec.rereference(to)


def test_the_average_reference_equals_mnes(mixed):
    mne = pytest.importorskip("mne")
    info = mne.create_info(mixed.channel.values.tolist(), 100, mixed.channel_type.values.tolist())
    info["bads"] = ["wild"]
    raw = mne.io.RawArray(mixed.values[0], info, verbose=False)
    ours = xs.from_mne(raw).spec.rereference().spec.pick()
    assert_close(ours, raw.set_eeg_reference(verbose=False).get_data(ours.channel.values.tolist()))


def test_nan_in_the_reference_spoil_no_other_channel():
    da = noise(4, 50)
    da[0, 10:20] = np.nan
    with pytest.warns(xs.XspectralWarning, match="same step"):
        assert_close(da.spec.rereference(), da - da.mean("channel"))


def test_rejection_by_type(mixed):
    mixed[3, 0, 5], mixed[4, 4, 5], mixed[5, 5, 5], mixed[6, 2, 5] = 20, 20, 1e-7, np.nan
    for limits, lost in (({"eeg": 15}, [3]), ({"eeg": 15, "eog": 50, "mag": 2e-8}, [3, 5])):
        assert sorted({*range(20)} - {*mixed.events.reject(peak_to_peak=limits).epoch.values}) == lost
    assert mixed.events.reject(above={"eog": 15}).n_rejected == 1
    with pytest.warns(xs.XspectralWarning, match="one number for channels in T, V"):
        mixed.events.reject(above=15)
    with pytest.raises(ValueError, match="Did you mean 'eog'"):
        mixed.events.reject(above={"EOG": 15})
    with pytest.warns(xs.XspectralWarning, match=r"All 20 epochs .* channels eye \(20\), a \(1\)"):
        mixed.events.reject(peak_to_peak={"eeg": 15, "eog": 5})


def test_biosemis_status_decides_nothing(data):
    pytest.importorskip("mne")
    da = xs.read(data / "formats/test.bdf")
    epochs, eeg = da.spec.segment(0.0625), da.drop_sel(channel="Status")
    assert epochs.events.reject(peak_to_peak=1e-2).sizes["epoch"] == 31
    assert_close(da.spec.rereference().drop_sel(channel="Status"), eeg - eeg.mean("channel"))
    assert da.spec.psd().spec.plot().axes[0].get_ylim() == eeg.spec.psd().spec.plot().axes[0].get_ylim()


def limits_of(figure):
    limits = [
        (ax.get_ylim(), *(item.get_clim() for item in (*ax.images, *ax.collections))) for ax in figure.axes
    ]
    return np.concatenate(limits).astype(float)


@pytest.mark.parametrize(
    "draw",
    [
        lambda da: da[0].spec.plot(),
        lambda da: da.spec.psd().spec.plot(),
        lambda da: da.spec.morlet([10, 20], 3).spec.psd().spec.plot(),
        lambda da: abs(da.spec.csd()).mean("freq").spec.plot(),
        lambda da: da.events.plot(),
        lambda da: da.timescale.plot(),
    ],
)
def test_no_figure_takes_its_scale_from_them(mixed, draw):
    figure = draw(mixed)
    # A matrix product of another size rounds in another way.
    np.testing.assert_allclose(
        limits_of(figure), limits_of(draw(mixed.drop_sel(channel=["wild", "STI"]))), 1e-12
    )
    assert figure.axes[0].texts[-1].get_text() == "not shown: STI, wild"
    assert draw(mixed.sel(channel=["wild", "STI"])).axes[0].has_data()


@pytest.mark.parametrize("correction", ["max", "fdr"])
def test_they_are_no_part_of_a_correction(mixed, correction):
    observed, null = mixed.spec.psd(), mixed.spec.surrogates(19, "shift", seed=0).spec.psd().compute()
    p, good = observed.spec.pvalue(null, correction), {"channel": ["a", "b", "c", "eye", "meg"]}
    assert_close(p.sel(good), observed.sel(good).spec.pvalue(null.sel(good), correction))
    assert p.sel(channel=["wild", "STI"]).isnull().all()


def test_a_column_of_events_named_bad_is_not_about_channels():
    da = noise(10, 2, 100).assign_coords(bad=("epoch", np.arange(10) == 3))
    da[3] *= 100
    assert da.events.reject(peak_to_peak=20).spec.pick().sizes == {"epoch": 9, "channel": 2, "time": 100}


def test_a_joint_model_says_which_channels_it_leaves_out():
    da = noise(50, 2, 30).assign_coords(bad=("channel", [False, True]))
    with pytest.warns(xs.XspectralWarning, match="will be NaN: ch1"):
        da.events.fit_var(order=1)


def test_a_limit_may_name_a_channel():
    da = xs.from_array(np.zeros((3, 1000)), 100, channels=["Fp1", "O1", "eye"])
    da[0, 200], da[1, 500], da[2, 800] = 5, 5, 5
    typed = da.assign_coords(channel_type=("channel", ["eeg", "eeg", "eog"]))
    for signal, limit, expected in (
        (da, {"Fp1": 1}, [True, False, False]),
        (typed, {"eeg": 1, "O1": 9}, [True, False, False]),
        (typed, {"eog": 1, "O1": 1}, [False, True, True]),
    ):
        assert signal.events.mark(peak_to_peak=limit).excluded[[200, 500, 800]].values.tolist() == expected
        kept = signal.spec.segment(1, overlap=0).events.reject(peak_to_peak=limit).onset.values
        assert [onset not in kept for onset in (2, 5, 8)] == expected
    with pytest.raises(ValueError, match="Fp2"):
        da.events.mark(peak_to_peak={"Fp1": 1, "Fp2": 1})


@pytest.mark.parametrize("chunks", [None, {"time": 300}])
def test_marking_much_names_the_channels(chunks):
    da = xs.from_array(np.zeros((3, 1000)), 100, channels=["Fp1", "O1", "Cz"])
    da[0, 900], da[1, 100:400:10] = 5, 5
    with pytest.warns(xs.XspectralWarning, match=r"49% .* channels O1 \(39%\), Fp1 \(10%\)\."):
        (da.chunk(chunks) if chunks else da).events.mark(peak_to_peak=1)
