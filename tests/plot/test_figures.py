import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xspectral as xs
from tests.helpers import CAP, assert_close, noise
from tests.stages import CASES
from tests.test_every_stage import signal

#: Text that is a broken formula to matplotlib, and a label that its legends would hide.
AWKWARD = [r"$\nope$", "_b", "c"]


def panels(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=[case.id for case in CASES])
def test_every_result_draws_with_labelled_axes(case):
    result = case.call(signal(case, channels="abc")).compute()
    rename = dict(zip("abc", AWKWARD, strict=True))
    for dim in {"channel", "source", "target"} & set(result.dims):
        result = result.assign_coords({dim: [rename.get(label, label) for label in result[dim].values]})
    if {"freq1", "time"} <= set(result.dims):
        result = result.isel(freq1=[0])
    if "epoch" in result.dims and case.stage.startswith("spec"):
        result = result.isel(epoch=0)
    if case.stage in ("spec.jackknife", "events.surrogates"):  # These draws make no band.
        result = result.isel(draw=-1, drop=True)
    figure = getattr(
        result.assign_attrs(units=result.attrs["units"].replace("V", r"$\V$")), case.stage.split(".")[0]
    ).plot()
    figure.canvas.draw()
    assert all(ax.has_data() for ax in panels(figure))
    assert any(ax.get_xlabel() for ax in panels(figure))
    assert any(ax.get_ylabel() for ax in panels(figure))


def test_a_bispectrum_has_magnitude_and_cyclic_phase():
    figure = noise(6, 2, 32, units="V").spec.bispectrum().spec.plot()
    assert [ax.collections[0].cmap.name for ax in panels(figure)] == ["viridis"] * 2 + ["twilight"] * 2
    assert [ax.get_title() for ax in panels(figure)] == ["ch0", "ch1"] * 2
    assert (panels(figure)[0].get_xlabel(), figure.axes[-2].get_ylabel()) == ("f1 (Hz)", "|bispectrum| (V³)")


def test_a_delay_marks_its_peak():
    figure = xs.simulate.delayed_pair(seed=0).spec.delay().spec.plot()
    assert [(ax.get_title(), ax.texts[0].get_text()) for ax in figure.axes] == [
        ("x → y", "+50 ms"),
        ("y → x", "-50 ms"),
    ]


@pytest.mark.parametrize("measure", ["delay", "bispectrum", "psd", "coherence", "pac"])
def test_it_draws_into_a_given_axes(measure):
    figure, ax = plt.subplots()
    assert getattr(noise(6, 3, 32).spec, measure)().spec.plot(ax=ax) is figure
    figure.canvas.draw()
    assert plt.get_fignums() == [figure.number]


def test_many_channels_become_matrices():
    da = noise(6, 64, 32)
    for result in (
        da.spec.coherence(),
        da.spec.delay(),
        da.spec.pac(freq1=(5, 10), freq2=(10, 20)),
        da.spec.phase_slope((5, 30)),
    ):
        shown = panels(result.spec.plot())
        assert len(shown) <= 2
        assert shown[0].images[0].get_array().shape == (64, 64)
        assert len(shown[0].get_xticks()) <= 22
    assert shown[0].images[0].cmap.name == "RdBu_r"
    with pytest.raises(ValueError, match="Select or average"):
        da.spec.bispectrum(over=None).spec.plot()


def test_event_figures():
    da = xs.simulate.transient_events(30, seed=0)
    events = da.events.detect(4)
    (ax,) = da.events.plot(events).axes
    assert len(ax.lines[1].get_xdata()) == events.size
    assert ax.lines[2].get_ydata()[0] == events.threshold_level
    cut = da.events.snapshots(events, order=2)
    assert np.allclose(cut.events.plot().axes[0].lines[0].get_ydata(), cut[:, 0, :, 0].mean("epoch"))
    measures = ["dcs", "te"]
    figure = cut.events.causality(measures).events.plot(
        draws=cut.events.bootstrap(5, seed=0).events.causality(measures)
    )
    assert [(len(ax.lines), len(ax.collections)) for ax in figure.axes] == [(2, 2)] * 2


def with_effect(n_channels):
    da = noise(40, n_channels, 60, channels=CAP[:n_channels], units="V").assign_coords(
        code=("epoch", np.arange(40) // 20)
    )
    da[20:, 0, 20:30] += 5
    return da.copy(data=da.values * 1e-6)


def test_a_contrast_is_drawn_as_its_effect_in_microvolts_and_milliseconds():
    p = with_effect(2).spec.contrast("code", seed=0)
    (axis,) = p.spec.plot().axes
    curve = axis.lines[0]
    (bar,) = [line for line in axis.lines if line.get_gid() == "significant"]
    assert_close(curve.get_ydata(), p.difference[0])
    found = p.time[p[0] <= 0.05]
    assert_close(bar.get_xdata(), [found[0] - 0.005, found[-1] + 0.005])
    band = axis.collections[0].get_paths()[0].vertices[:, 1]
    assert_close([band.min(), band.max()], [p.lower[0].min(), p.upper[0].max()])
    assert (axis.get_xlabel(), axis.get_ylabel()[-4:]) == ("time (ms)", "(µV)")
    assert (axis.xaxis.get_major_formatter()(0.25), axis.yaxis.get_major_formatter()(2e-6)) == ("250", "2")


def test_clusters_are_outlined():
    p = with_effect(12).spec.contrast("code", seed=0)
    p.values[:] = 1
    p[0, 20:30] = 0.01
    border = np.concatenate(p.spec.plot().axes[0].collections[1].get_segments())
    assert_close([border.min(axis=0), border.max(axis=0)], [[0.195, -0.5], [0.295, 0.5]])


def test_the_level_is_marked_among_p_values():
    signal = xs.simulate.delayed_pair(n_epochs=20, seed=0)
    p = signal.spec.coherence().spec.pvalue(signal.spec.surrogates(9, "shuffle", seed=0).spec.coherence())
    (axis,) = p.spec.plot().axes
    assert (axis.get_title(), axis.lines[-1].get_ydata()) == ("x – y", [0.05, 0.05])


def test_a_map_of_the_head_has_its_peak_at_the_electrode():
    pytest.importorskip("mne")
    values = xr.DataArray((np.array(CAP) == "O1") + 0.0, {"channel": CAP})
    with pytest.raises(ValueError, match="locate"):
        values.spec.plot(style="scalp")
    field = values.spec.locate().spec.plot(style="scalp").axes[0].images[0].get_array()
    row, column = np.unravel_index(field.argmax(), field.shape)
    assert row < 0.2 * len(field) < column < 0.45 * len(field)  # At the back, on the left.
    assert len(values[:2].spec.locate().spec.plot(style="scalp").axes[0].images) == 0


def test_stacked_traces_shade_their_marks_and_keep_their_scale():
    da = noise(3, 1000, units="V") * 1e-5
    da[:, 300:400] *= 1000
    (axis,) = da.assign_attrs(units="V").events.mark([(3, 4)]).spec.plot(style="stack").axes
    assert (axis.get_ylabel(), len(axis.lines)) == ("channel, 50 µV apart", 3)
    assert (axis.patches[0].get_x(), axis.patches[0].get_width()) == (3, 1)


def test_conditions_and_channels_line_up():
    figure = with_effect(3).spec.split("code").spec.spectrogram([10, 20], 3).spec.plot()
    places = {axis.get_title(): axis.get_subplotspec().get_geometry() for axis in figure.axes[:6]}
    assert (places["code 0, F7"], places["code 1, F7"]) == ((2, 3, 2, 2), (2, 3, 5, 5))


def test_many_channels():
    da = noise(5, 64, 100) * np.arange(1, 65)[:, None]
    figure = da.spec.psd().spec.bands({"alpha": (8, 13)}).spec.plot()
    figure.canvas.draw()
    axis, boxes = figure.axes[0], [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(axis.lines[0].get_ydata()) == 64
    assert axis.get_xlim()[0] < 0
    assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))
    assert len({axis.get_ylim() for axis in da[:, :12].sync.plot().axes}) == 1


def test_a_raster_has_a_row_for_each_unit():
    (axis,) = xs.event_list([0.1, 2, 3], [900, 4, 900]).events.plot().axes
    assert (axis.lines[0].get_ydata().tolist(), [label.get_text() for label in axis.get_yticklabels()]) == (
        [1, 0, 1],
        ["4", "900"],
    )


def test_a_matrix_of_many_pairs_outlines_those_with_an_effect():
    da = with_effect(8).spec.morlet([10, 20], 3).spec.coherence(over="time")
    da[20:, 0, 1, 0] += 3
    figure = da.spec.contrast("code", correction="max", seed=0).spec.plot()
    assert len(figure.axes[0].collections[0].get_segments()) >= 4


def test_padding_is_no_trial():
    axes = with_effect(1)[10:].spec.split("code").sync.plot().axes
    assert [axis.get_legend().get_texts()[0].get_text() for axis in axes] == ["mean of 10", "mean of 20"]


@pytest.mark.parametrize("gains", [(1, 100), (100, 1)])
def test_the_shared_scale_of_spectra_holds_every_panel(gains):
    psd = xr.concat([(noise(5, 1, 100) * gain).spec.psd() for gain in gains], "run")
    for axis in psd.spec.plot().axes:
        low, high = axis.get_ylim()
        assert (axis.get_yscale(), low < psd.min(), psd.max() < high) == ("log", True, True)


def test_a_contrast_says_if_nothing_is_marked():
    p = with_effect(2).spec.contrast("code", seed=0)
    labels = [item.spec.plot().get_supxlabel() for item in (p, p.copy(data=np.ones(p.shape)))]
    assert [label.split(" p ≤")[0] for label in labels] == ["Marked:", "Nowhere is"]
    assert "(corrected by clusters, n = 40 epochs)" in labels[0]


def test_a_stack_names_an_empty_selection():
    with pytest.raises(ValueError, match="No time is selected"):
        noise(2, 100, start=5000).sel(time=slice(0, 10)).spec.plot(style="stack")
