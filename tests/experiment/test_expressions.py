import numpy as np
import pytest

from xspectral.experiment.config.expressions import FAILURES, EventValue, parse
from xspectral.experiment.trial import Events, Samples, Trial


@pytest.fixture
def trial():
    trial = Trial(
        0, 0, 1, 0.5, enhancements={"n": 3, "times": [0.1, 0.4], "word": "go", "saccades": [{"v": 2}]}
    )
    trial.add("codes", Events(np.array([-0.2, 0, 0.3]), np.array([[5.0, 1], [7, 2], [5, 3]])))
    trial.add("notes", Events(np.array([0.1]), np.array([["key=4"]], object)))
    trial.add("none", Events(np.empty(0), np.empty((0, 1))))
    trial.add("gaze", Samples(np.array([[1.0, 4], [2, 5], [3, 6]]), 10, -0.1, ["x", "y"]))
    return trial


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * n ** 2 - 7 // 2 % 2", 18),
        ("1 < n <= 3 and not word == 'stop'", True),
        ("n > 5 or times[-1]", 0.4),
        ("word in ('go', 'run') and n not in [1, 2]", True),
        ("saccades[0]['v'] if len(saccades) else None", 2),
        (
            "[codes.first(), codes.last(1), codes.start(), codes.end(), codes.at(0), codes.at(0.1, 1)]",
            [5, 3, -0.2, 0.3, 7, 3],
        ),
        ("codes.times(5) + codes.values(value_index=1, start_time=0)", [-0.2, 0.3, 2, 3]),
        ("[none.first(), none.last(), none.start(), none.at(0), none.times(), none.values()]", [None] * 6),
        ("none.end() is None and len(none) == 0 and not none", True),
        ("int(notes.first().split('=')[1])", 4),
        ("[gaze.at(0, 1), gaze.end(), max(gaze.values()), round(1 / 3, 2)]", [5, 0.1, 3, 0.33]),
        ("(n +\n 1)", 4),
    ],
)
def test_values(trial, text, expected):
    assert parse(text)(trial) == expected


@pytest.mark.parametrize(
    "text",
    [
        *(
            "codes.timestamps",
            "().__class__.__mro__",
            "codes.table()",
            "word.format(1)",
            "__builtins__",
            "n.real.imag",
        ),
        *(
            "__import__('os')",
            "import os",
            "open('x', 'w')",
            "eval('1')",
            "(lambda: 1)()",
            "[n for n in times]",
        ),
        *(
            "9 ** 9 ** 9",
            "n + 2 ** 10 ** 6",
            "1 << 99",
            "'a' * 10 ** 9",
            "[0] * 10 ** 9",
            "'%999999999d' % 1",
            "1e308 ** 2",
        ),
        *("f'{n}'", "(n := 1)", "len(*times)", "b'a'", "1j", "9" * 30, "n +", "", "n\0"),
        *(
            "(" * 300 + "1" + ")" * 300,
            "-" * 900 + "n",
            "n" + "[0]" * 100,
            "not " * 200 + "n",
            "1+" * 10_000 + "1",
        ),
    ],
    ids=lambda text: ascii(text[:24]),
)
def test_what_is_refused_before_any_trial(text):
    with pytest.raises(ValueError, match="The expression"):
        parse(text)


@pytest.mark.parametrize(
    "text",
    [
        "missing",
        "n ** n ** n ** n",
        "word * n",
        "[times, times]",
        "none.first() + 1",
        "codes[0]",
        "n.first()",
        "codes.first(9)",
    ],
)
def test_what_fails_on_a_trial(trial, text):
    expression = parse(text)
    with pytest.raises(FAILURES):
        expression(trial)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("value[0] == 1", [0]),
        ("1 < value[-1] <= 5 and not timestamp > 1", [0, 1]),
        ("value not in (1, -2.0)", [2]),
    ],
)
def test_filters(text, expected):
    events = enumerate([[1, 4], [-2, 5], [3, 5]])
    assert [
        time for time, row in events if parse(text)({"timestamp": time, "value": EventValue(row)})
    ] == expected
