"""Studies with gaps, slips and plain xarray between the steps."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr

import xspectral as xs
from tests.findings.test_false_findings import subjects, warns
from tests.helpers import CAP, assert_close, noise, per_subject

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")
OPTIONS = {"over": "subject", "correction": "max", "seed": 0}


@pytest.fixture
def unequal(rng):
    return xs.combine(
        {"rest": subjects(rng, 14, 60, 3, 32), "task": subjects(rng, 14, 15, 3, 32)}, "condition"
    )


def test_a_difference_that_the_user_takes(unequal):
    def tests(study):
        values = study.spec.coherence()
        rest, task = values.transpose("condition", ...)
        yield lambda: values.diff("condition").squeeze("condition").spec.contrast(**OPTIONS)
        yield lambda: (task - rest).spec.contrast(**OPTIONS)
        yield lambda: (task / rest).spec.contrast(against=1, **OPTIONS)
        yield lambda: abs(study.spec.coherency()).spec.contrast("condition", **OPTIONS)

    for unfair, fair in zip(tests(unequal), tests(unequal.spec.equalize("condition")), strict=True):
        with warns("equalize"):
            unfair()
        fair()
    unequal.spec.coherency().imag.spec.contrast("condition", **OPTIONS)


def test_a_mean_of_decibels_at_unequal_counts(unequal):
    power, band = unequal.spec.psd(), {"all": (5, 45)}
    with warns("counts differ"):
        power.spec.decibels().spec.bands(band).mean("channel", keep_attrs=True).spec.contrast(
            "condition", **OPTIONS
        )
    power.spec.bands(band).spec.decibels().spec.contrast("condition", **OPTIONS)


def test_measures_with_a_long_tail(unequal):
    ppc = unequal.spec.phase_sync("ppc")
    for unfair in (
        lambda: ppc.sel(condition="rest").spec.contrast(**OPTIONS),
        lambda: ppc.spec.contrast("condition", **OPTIONS),
    ):
        with warns("long tail"):
            unfair()
    ppc.sel(condition="rest").spec.bands({"all": (5, 45)}).spec.contrast(**OPTIONS)
    unequal.spec.equalize("condition").spec.phase_sync("ppc").spec.contrast("condition", **OPTIONS)


def test_overlap_is_seen_in_any_order(rng):
    signal, times = noise(2, 10000), np.arange(2, 95, 0.2)

    def worth(epochs):
        return float(np.sum(epochs.spec.coherence().n_effective))

    in_order, shuffled = (
        signal.events.snapshots(own, window=(0, 2)) for own in (times, rng.permutation(times))
    )
    assert worth(shuffled) == pytest.approx(worth(in_order))
    for pooled in (xs.combine({1: shuffled, 2: shuffled}, "epoch"), xr.concat([shuffled] * 2, "epoch")):
        assert worth(pooled) == pytest.approx(2 * worth(in_order))
    reordered = in_order.isel(epoch=rng.permutation(len(times))).assign_coords(
        code=("epoch", [0] * len(times))
    )
    assert worth(reordered.spec.split("code")) == pytest.approx(worth(in_order))


def test_flat_and_short_epochs_do_not_count():
    epochs = noise(100, 6, 64)
    flat = epochs.where(epochs.epoch < 10, 0)
    assert (flat.spec.coherence().n_effective, flat.spec.fft().spec.coherence().n_averaged) == (10, 10)
    assert flat.spec.equalize().count("epoch").max() == 10
    wavelets = epochs.spec.morlet([30], 3)
    with warns("entries average"):
        assert wavelets.where((epochs.epoch < 10) | (epochs.time < 0.3)).spec.coherence().n_effective == 10


def test_each_recording_loses_its_own_epochs():
    parts = {name: noise(size, 2, 20, seed=size) for name, size in (("a", 6), ("b", 4))}
    parts["a"][1, 0, 3] = parts["b"][2, 1, 3] = 100
    kept = xs.combine(parts | {"c": noise(5, 1, 20)}, "subject").events.reject(peak_to_peak=50)
    assert (kept[:, :, 0, 0].count("epoch").values.tolist(), kept.n_rejected) == ([5, 3, 5], 2)


def test_a_channel_that_is_bad_in_one_run_costs_no_epochs():
    runs = {run: noise(20, 3, 8).assign_coords(bad=("channel", np.arange(3) == run)) for run in range(2)}
    assert xs.combine(runs, "epoch").spec.equalize()[:, 2, 0].count() == 40


def test_a_part_borrows_no_labels():
    labelled = noise(4, 1, 8).assign_coords(code=("epoch", [1, 2, 1, 2])).assign_attrs(drug="yes")
    parts = {"a": labelled, "b": noise(4, 1, 8)}
    assert_close(xs.combine(parts, "epoch").code, [1, 2, 1, 2, *[np.nan] * 4])
    assert xs.combine(parts, "subject").drug.values.tolist() == ["yes", ""]


def test_a_subject_borrows_no_row(tmp_path):
    for name in ("ctl-01", "pat-01"):
        xs.save(noise(1, 8), tmp_path / f"{name}.nc")
    with warns("no row for '?pat-01"):
        study = xs.read_many(tmp_path / "{subject}.nc", pd.DataFrame({"id": ["ctl-01"], "age": [20]}))
    assert_close(study.age, [20, np.nan])
    (tmp_path / "table.csv").write_text("id,drug\nctl-01,None\npat-01,SSRI\n")
    assert xs.read_many(tmp_path / "{subject}.nc", tmp_path / "table.csv").drug.values.tolist() == [
        "None",
        "SSRI",
    ]


def test_positions_that_differ_between_recordings_still_make_clusters(rng):
    pytest.importorskip("mne")
    parts = {}
    for number, task in np.ndindex(19, 2):
        values = xr.DataArray(rng.standard_normal(19) + 3 * task, {"channel": CAP}).spec.locate()
        parts[number, task] = values.assign_coords(
            position_x=values.position_x + 1e-4 * rng.random()
        ).drop_isel(channel=number)
    table = xs.combine(parts, ["subject", "task"]).spec.contrast("task", over="subject", seed=0).spec.table()
    assert table.n_points.tolist() == [19]


def test_slips_in_the_design(rng):
    values = per_subject(
        rng.standard_normal(18), subject=np.arange(18), age=("subject", rng.uniform(20, 60, 18))
    )

    def by(labels, **options):
        return values.assign_coords(group=("subject", labels)).spec.contrast("group", **OPTIONS, **options)

    with warns("only one entry each: '?f"):
        by(list("F" * 9 + "M" * 8 + "f"))
    with warns("A group of 3"):
        by(np.arange(18) < 3, equal_var=False)
    objects = values.assign_coords(age=values.age.astype(object))
    assert_close(objects.spec.regress("age", **OPTIONS).t, values.spec.regress("age", **OPTIONS).t)
    values["age"] = values.age.where(values.subject < 12)
    with pytest.raises(ValueError, match="No entry with group=2"), warnings.catch_warnings(action="ignore"):
        by(np.arange(18) // 6, covariates=["age"])


def test_one_subject_counts_once(rng):
    values = per_subject(
        rng.standard_normal((12, 3)), "run", subject=np.arange(12), sex=("subject", np.arange(12) % 2)
    )
    stacked = values.stack(unit=("subject", "run"))
    with warns("block='subject'"):
        stacked.spec.contrast("sex", over="unit")
    assert stacked.spec.contrast("sex", over="unit", block="subject").n == 12


def test_an_effect_of_exactly_zero_has_its_interval():
    values = np.array([-2.0, -1, 0, 0, 1, 2, -3, 3])
    p = per_subject(values).spec.contrast(**OPTIONS)
    assert_close([p.lower, p.upper], scipy.stats.ttest_1samp(values, 0).confidence_interval())
    assert len(p.spec.plot().axes) == 1


def test_the_interval_of_a_difference_is_signed():
    def plv(epochs):
        return epochs.spec.phase_sync("plv", pairs=[("x", "y")]).sel(freq=10)

    a, b = (xs.simulate.delayed_pair(noise=level, seed=0) for level in (0.5, 2))
    draws = plv(a.spec.jackknife()) - plv(b.spec.jackknife())
    assert_close(
        (plv(a) - plv(b)).spec.interval(draws, signed=True),
        -(plv(b) - plv(a)).spec.interval(-draws).values[::-1],
    )


def test_without_neighbours_each_point_counts_by_its_own_spread(rng):
    null = xr.DataArray(rng.standard_normal((199, 3)) * [1, 100, 100], dims=("draw", "channel"))
    with warns("can form no cluster"):
        assert xr.DataArray([6.0, 0, 0], dims="channel").spec.pvalue(null, "cluster")[0] == 0.005


def test_surrogates_that_would_equal_the_data():
    with warns("average reference"):
        draws = noise(4, 2000).spec.rereference().events.surrogates(2, "ch0", 2).compute()
    assert draws[:, 0].isnull().all()


def test_kinds_that_were_combined_have_no_one_formula():
    both = xs.combine({kind: noise(20, 2, 16).spec.coherence(kind) for kind in ("lagged", "total")}, "method")
    with pytest.raises(ValueError, match="several kinds"):
        both.spec.pvalue()
