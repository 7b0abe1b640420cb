import matplotlib.pyplot as plt
import numpy as np
import pytest

import xspectral as xs
from tests.helpers import noise
from tests.stages import CASES
from tests.test_every_stage import signal

#: Text that is a broken formula to matplotlib, and a label that its legends would hide.
AWKWARD = [r"$\nope$", "_b", "c"]


def panels(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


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
