from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import yaml

import xspectral as xs
from tests.helpers import assert_close, component
from xspectral.experiment.enhancers.saccades import SaccadesEnhancer
from xspectral.experiment.gui.plotters import TextEventsPlotter
from xspectral.experiment.trial import Samples, Trial

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")
CODES = [
    (1, 1),
    (1.1, 10),
    (1.2, 20),
    (1.2, 7050),
    (1.3, 20),
    (1.4, 9),
    (1.5, 7100),
    (1.6, 20),
    (1.7, 10),
    (3, 1),
    (3.5, 20),
    (4, 1),
]
RULES = "type,value,name,min,max,base,scale,comment\ntime,10,fp_on,,,,,\n"
RULES += 'value,20,size,7000,7500,7000,0.1,"deg, of arc"\n'


def values(trials, name):
    return [trial.get("enhancements", {}).get(name, "absent") for trial in trials]


def by_rules():
    Path("rules.csv").write_text(RULES)
    return [
        component(name, buffer_name="codes", rules_csv="rules.csv")
        for name in ("EventTimesEnhancer", "PairedCodesEnhancer")
    ]


def test_rules_durations_and_percentages(run):
    trials = run(
        CODES,
        enhancers=[*by_rules(), component("TrialDurationEnhancer")],
        collecters=[component("SessionPercentageCollecter")],
    )
    assert values(trials, "fp_on") == [[], pytest.approx([0.1, 0.7]), [], []]
    assert values(trials, "size") == ["absent", 10, "absent", "absent"]
    assert values(trials, "duration") == [1, 2, 1, None]
    assert values(trials, "percent_complete") == [0, 25, 75, 100]
    assert trials[1]["categories"] == {"time": ["fp_on"], "value": ["size", "duration", "percent_complete"]}
    table = xs.experiment.trials("lab.yaml")["trials/wrt"]
    assert_close([table.fp_on, table["size"]], [[np.nan, 0.1, np.nan, np.nan], [np.nan, 10, np.nan, np.nan]])
    assert table.fp_on_all[1].item().count(",") == 1


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", ";").replace("0.1", "0,1").encode(),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: (
            "sep=,\n# Rules\n\n" + text.replace("type,value", "Type , Value") + ",,,,\n# end"
        ).encode(),
    ],
)
def test_rules_read_alike_however_they_were_saved(run, saved):
    expected = run(CODES, enhancers=(enhancers := by_rules()))
    Path("rules.csv").write_bytes(saved(RULES))
    assert run(CODES, enhancers=enhancers) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("7500", "", "line 3.*'max' is empty"),
        ("0.1", "a tenth", "not a number"),
        ("base", "bass", "no column 'base'"),
        ('arc"', "arc", "never closed"),
    ],
)
def test_faults_in_rules_are_named(run, old, new, message):
    enhancers = by_rules()
    Path("rules.csv").write_text(RULES.replace(old, new))
    with pytest.raises(ValueError, match=message):
        run(CODES, enhancers=enhancers)


def test_failures_are_counted_and_get_the_default(run):
    twice = component("ExpressionEnhancer", expression="2 * size", value_name="twice", default_value=-1)
    large = component("ExpressionEnhancer", "size > 0", expression="size > 5", value_name="large")
    with pytest.warns(
        xs.XspectralWarning, match=r"'twice'\) failed on 3 of 4 trials \(0, 2, 3\): there is no 'size'"
    ):
        trials = run(CODES, enhancers=[*by_rules(), twice, large])
    assert values(trials, "twice") == [-1, 20, -1, -1]
    assert values(trials, "large") == ["absent", True, "absent", "absent"]
    assert "the 'when' of enhancer 4" in run.report
    with pytest.raises(ValueError, match=r"enhancers.0.when: The expression"):
        run(CODES, enhancers=[component("TrialDurationEnhancer", "size.__class__")])
    with pytest.raises(ValueError, match="Did you mean 'codes'"):
        run(CODES, enhancers=[component("EventTimesEnhancer", buffer_name="code", rules_csv="rules.csv")])


def test_texts_become_buffers_and_are_renamed(run):
    texts = [
        "name=a,value=2,type=int",
        "name=a, value=3.5, type=double",
        "name=on",
        "name=b,value=left",
        "value=1",
    ]
    Path("notes.csv").write_text(
        "time;text\n" + "".join(f"1.{number};{text}\n" for number, text in enumerate(texts))
    )
    Path("names.csv").write_text("value,name,scale,type\na,alpha,10,\nduration,span,1000,ms\nb,side,,\n")
    notes = component("CsvTextEventReader", csv_file="notes.csv", result_name="notes")
    steps = [
        component("TextKeyValueEnhancer", buffer_name="notes"),
        component("TrialDurationEnhancer"),
        component("RenameRescaleEnhancer", rules_csv="names.csv"),
    ]
    trial = run(CODES, {"notes": notes}, enhancers=steps)[1]
    assert_close(trial["numeric_events"]["alpha"], [[0, 20], [0.1, 35]])
    assert_close(trial["numeric_events"]["on"], [[0.2, 0.2]])
    assert (trial["text_events"]["side"]["text_data"], trial["enhancements"], trial["categories"]) == (
        ["left"],
        {"span": 2000},
        {"ms": ["span"]},
    )
    assert xs.experiment.trials("lab.yaml")["alpha/events"].code.values.tolist() == [20, 35]


def gaze(rate=1000, steps=((0.2, 8, 6),), noise=0.0):
    times = np.arange(int(0.6 * rate)) / rate - 0.1
    ramps = [
        np.outer(1 - np.cos(np.pi * np.clip((times - at) / 0.04, 0, 1)), [x / 2, y / 2]) for at, x, y in steps
    ]
    trial = Trial(0, 0, 1, 0, enhancements={"fp_off": [0.05], "all_off": 0.45})
    trial.add(
        "gaze",
        Samples(
            3 + sum(ramps) + noise * np.random.default_rng(0).standard_normal((len(times), 2)),
            rate,
            -0.1,
            ["x", "y"],
        ),
    )
    return trial


@pytest.mark.parametrize(
    ("rate", "noise", "options"),
    [(1000, 0, {}), (1000, 0.02, {}), (500, 0, {}), (1000, 0, {"velocity_smoothing_kernel_size_ms": 0})],
)
def test_a_raised_cosine_is_one_saccade(rate, noise, options):
    trial = gaze(rate, noise=noise)
    before = trial["gaze"].data.copy()
    SaccadesEnhancer(max_saccades=5, **options).enhance(trial)
    (found,) = trial["saccades"]
    assert [found["t_start"], found["t_end"]] == pytest.approx([0.2, 0.24], abs=0.004)
    assert [found[key] for key in ("x_start", "x_end", "y_end", "vector_distance")] == pytest.approx(
        [0, 8, 6, 10], abs=0.15
    )
    assert (trial["gaze"].data == before).all()


def test_the_limits_of_saccades():
    def starts(trial, **options):
        SaccadesEnhancer(**options).enhance(trial)
        return [round(found["t_start"], 2) for found in trial["saccades"]]

    two = ((0.1, 10, 0), (0.3, -12, 0))
    assert starts(gaze(steps=two), max_saccades=3) == [0.1, 0.3]
    assert starts(gaze(steps=two)) == [0.1]
    assert starts(gaze(steps=two), min_latency_ms=100) == starts(gaze(steps=two), min_length_deg=11) == [0.3]
    blink = gaze()
    blink["gaze"].data[315:330] = np.nan
    assert starts(blink) == starts(gaze(steps=((0.43, 10, 0),))) == []


def test_a_labs_own_enhancer(run, command):
    custom = {
        "class": "lab_code.Scorer",
        "package_path": ".",
        "when": "len(codes) > 1",
        "args": {"bonus": 10},
    }
    Path("lab_code.py").write_text("open('imported', 'w')")
    with pytest.raises(ValueError, match=r"never imported.*enhancers=\{'lab_code.Scorer': function"):
        run(CODES, enhancers=[custom])
    assert not Path("imported").exists()
    trials = run(
        CODES,
        functions={"Scorer": lambda trial, bonus: {"score": np.int64(len(trial["codes"]) + bonus)}},
        enhancers=[custom],
    )
    assert values(trials, "score") == ["absent", 19, 12, "absent"]
    assert values(run(CODES, functions=[lambda trial: trial.add("n", trial.number)], trial_count=5), "n") == [
        5,
        6,
        7,
        8,
    ]
    with pytest.raises(ZeroDivisionError, match="on trial 2"):
        run(CODES, functions=[lambda trial: {"x": 1 / (2 - trial.number)}])
    with pytest.raises(TypeError, match="gave 'x' a set"):
        run(CODES, functions=[lambda trial: {"x": {1}}])


def test_enhancements_lead_straight_to_a_contrast(run, rng):
    correct = rng.random(40) < 0.5
    signal = rng.standard_normal((41, 100))
    signal[1:, 50:60] += 3 * correct[:, None]
    np.savetxt("eeg.csv", signal.ravel())
    codes = [row for number, flag in enumerate(correct, 1) for row in ((number, 1), (number + 0.9, 2 + flag))]
    eeg = component("CsvSignalReader", csv_file="eeg.csv", result_name="eeg", sample_frequency=100)
    run(
        codes,
        {"eeg": eeg},
        enhancers=[
            component(
                "ExpressionEnhancer", "len(codes)", expression="codes.last() == 3", value_name="correct"
            )
        ],
    )
    for tree in (xs.experiment.trials("lab.yaml"), xs.experiment.read_trials("t.jsonl")):
        p_values = tree["eeg/signal"].spec.contrast(by="correct", seed=0)[0]
        assert (p_values[50:60] < 0.01).all()
        assert (p_values[:45] > 0.05).all()


def test_every_plotter_draws_and_keeps_its_place(run, command, monkeypatch):
    Path("notes.csv").write_text("time,text\n1.5,$a$\n")
    plotters = [
        component("NumericEventsPlotter", match_pattern="co.*", ylabel="$code"),
        component("TextEventsPlotter"),
        component("SpikeEventsPlotter", value_selection=20),
        component("EnhancementTimesPlotter"),
        component("EnhancementXYPlotter", xy_points={"size": "size"}, xy_groups={"none": {"a": "b"}}),
    ]
    notes = component("CsvTextEventReader", csv_file="notes.csv", result_name="notes")
    run(CODES, {"notes": notes}, plotters=plotters, enhancers=by_rules())
    Path("places.yaml").write_text("2: {x: 5, y: 6, width: 400, height: 300}")
    monkeypatch.setattr(plt, "close", lambda _: None)
    assert command("gui", "-e", "lab.yaml", "-p", "places.yaml")[0] == 0
    figures = [*map(plt.figure, plt.get_fignums())]
    drawn = [
        sum(np.isfinite(line.get_xydata()).all(axis=1).sum() for line in figure.axes[0].lines[1:])
        for figure in figures
    ]
    assert drawn == [len(CODES), 1, 4, 2, 1]
    for figure in figures:
        figure.canvas.draw()
    assert [place["width"] for place in yaml.safe_load(Path("places.yaml").read_text()).values()] == [
        700,
        400,
        700,
        700,
        700,
    ]
    monkeypatch.undo()
    with pytest.raises(ValueError, match="repeats a group"):
        xs.experiment.config.model.validated(TextEventsPlotter, {"match_pattern": "(a+)+b"}, "")


def test_codes_that_share_a_name_share_their_times(run):
    Path("rules.csv").write_text("type,value,name\ntime,5,response\ntime,6,response\n")
    times = {"class": "EventTimesEnhancer", "args": {"buffer_name": "codes", "rules_csv": "rules.csv"}}
    codes = [(0, 1), (0.25, 6), (0.5, 5), (1, 1), (1.5, 5)]
    assert [trial["enhancements"]["response"] for trial in run(codes, enhancers=[times])] == [
        [0.25, 0.5],
        [0.5],
    ]
    Path("rules.csv").write_text("type,value,name\ntime,5,response\ntime,5,feedback\n")
    with pytest.warns(xs.XspectralWarning, match="line 3: a second rule"):
        run(codes, enhancers=[times])


def test_replacing_a_buffer_is_told(run):
    Path("rules.csv").write_text("value,name\nother,codes\n")
    other = {"class": "CsvNumericEventReader", "args": {"csv_file": "codes.csv", "result_name": "other"}}
    rename = {"class": "RenameRescaleEnhancer", "args": {"rules_csv": "rules.csv"}}
    with pytest.warns(xs.XspectralWarning, match="'codes', and so replaced"):
        run([(0, 1)], {"other": other}, enhancers=[rename])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([np.nan, "left", np.nan], ["", "left", ""]),
        (["grün", 0, None], ["grün", "0", ""]),
        ([True, 2, "x"], ["1", "2", "x"]),
    ],
)
def test_texts_stay_as_written_beside_other_values(run, values, expected):
    run([(0, 1), (1, 1), (2, 1)], functions=lambda trial: {"side": values[trial.number]})
    assert xs.experiment.read_trials("t.jsonl")["trials/side"].values.tolist() == expected


def test_a_function_may_move_wrt_but_not_flatten_a_buffer(run):
    run([(0, 1), (1, 1)])
    moved = xs.experiment.trials("lab.yaml", enhancers=lambda trial: setattr(trial, "wrt", trial.wrt + 0.5))
    assert moved["trials/wrt"].values.tolist() == [0.5, 1.5]
    with pytest.raises(TypeError, match="an array of"):
        xs.experiment.trials("lab.yaml", enhancers=lambda trial: setattr(trial["codes"], "data", np.ones(1)))
