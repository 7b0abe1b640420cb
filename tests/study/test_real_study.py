"""The answers that SciPy, MNE and statsmodels give for EEG during mental arithmetic (Zyma et al. 2019)."""

import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import xspectral as xs
from tests.helpers import assert_close

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::xspectral.XspectralWarning")]
BANDS = {"delta": (1, 3.5), "theta": (4, 7.5), "alpha": (8, 12.5), "beta": (13, 30)}
BY_MAX = {"over": "subject", "correction": "max", "seed": 0}


def epochs_of(path):
    raw = xs.read(path).spec.pick("eeg").drop_sel(channel="EEG A2-A1").spec.locate()
    return raw.events.mark(flat=0.5).spec.segment(2, overlap=0)


@pytest.fixture(scope="module")
def study(data):
    pytest.importorskip("mne")
    return xs.batch.map(
        epochs_of, data / "eegmat/{subject}_{condition}.edf", data / "eegmat/subject-info.csv"
    )


@pytest.fixture(scope="module")
def minute(study):
    return study.isel(epoch=slice(30))


def found(p):
    return p.spec.table().band.value_counts().reindex(BANDS, fill_value=0).to_numpy()


def test_power(minute):
    p = minute.spec.psd().spec.bands(BANDS).spec.decibels().spec.contrast("condition", **BY_MAX)
    at = p.sel(channel="EEG O1", band="alpha")
    assert [at.difference, at.lower, at.upper, at.t] == pytest.approx(
        [-2.782, -4.897, -0.667, -2.776], abs=1e-3
    )
    assert np.abs(found(p) - [0, 2, 1, 2]).sum() <= 2


def test_coherence(minute):
    p = minute.spec.coherence().spec.bands(BANDS).spec.contrast("condition", **BY_MAX)
    at = p.sel(source="EEG Fp1", target="EEG Fz", band="alpha")
    assert_close([at.difference, at.t], [-0.1788, -7.838], 1e-4)
    assert np.abs(found(p) - [0, 1, 4, 1]).sum() <= 2


@pytest.mark.parametrize("measure", ["wpli", "lagged"])
def test_the_longer_rest_gives_no_finding(study, measure):
    def tested(epochs):
        values = epochs.spec.phase_sync("wpli") if measure == "wpli" else epochs.spec.coherence("lagged")
        return values.spec.bands(BANDS).spec.contrast("condition", **BY_MAX)

    with pytest.warns(xs.XspectralWarning, match="counts differ"):
        assert found(tested(study)).sum() > 150
    assert found(tested(study.spec.equalize("condition"))).sum() <= 1
    assert found(tested(study.isel(epoch=slice(30)))).sum() <= (measure == "lagged")


def test_three_conditions(study):
    spans = {"first": ("1", slice(30)), "second": ("1", slice(30, 60)), "task": ("2", slice(30))}
    parts = {
        name: study.sel(condition=file, channel="EEG Pz", drop=True).isel(epoch=span)
        for name, (file, span) in spans.items()
    }
    alpha = xs.combine(parts, "minute").spec.psd().spec.bands({"alpha": BANDS["alpha"]}).spec.decibels()
    assert alpha.spec.contrast("minute", **BY_MAX).F.item() == pytest.approx(7.21, abs=0.01)


def test_the_network_from_the_files_to_its_figure(study):
    coherence = study.spec.equalize("condition").spec.coherence().spec.bands({"alpha": (8, 12.5)})
    effect = coherence.spec.contrast("condition", over="subject", correction="network", seed=0)
    (network,) = effect.spec.table().itertuples()
    assert "EEG Fp1-EEG Fz" in network.pairs
    assert len(effect.spec.plot(style="links").axes[0].patches) == network.n_points
    assert len(study.spec.psd().spec.decibels().spec.plot(hue="condition", over="subject").axes) == 19


@pytest.mark.filterwarnings("default::xspectral.XspectralWarning")
def test_the_manuals_lines_run(data, tmp_path, monkeypatch):
    pytest.importorskip("mne")
    shutil.copytree(data / "eegmat", tmp_path / "eegmat")
    monkeypatch.chdir(tmp_path)
    page, names = (Path(__file__).parents[2] / "docs/groups.md").read_text("utf-8"), {}
    for block in re.findall(r"```py\n(.*?)```", page, re.S):
        with warnings.catch_warnings(record=True, action="always") as caught:
            exec(block, names)
        assert any(item.category is xs.XspectralWarning for item in caught) == ("# warns" in block)
    assert "EEG Fp1-EEG Fz" in Path("table1.csv").read_text()
