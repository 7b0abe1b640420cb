"""Every example in the README and the docstrings runs. Building the manual runs its pages and the notebooks."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xspectral as xs
from xspectral.core import schema

ROOT = Path(__file__).resolve().parents[1]
DOCUMENTED = [
    function
    for space in (xs, xs.spec, xs.events, xs.sync, xs.timescale, xs.simulate)
    for name in space.__all__
    if inspect.isfunction(function := getattr(space, name)) and ">>>" in function.__doc__
]


def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S):
        exec(compile(block, "README.md", "exec"), names)
    assert len(names) > 2


def test_the_manual_lists_every_name_of_the_schema():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/names.md").read_text("utf-8")))
    attrs = [name for names in schema.RESULT_ATTRS.values() for name in names]
    assert {*schema.DIMS, *schema.COORDS, *schema.ATTRS, *attrs} - listed == set()


@pytest.mark.parametrize("function", DOCUMENTED, ids=lambda function: function.__name__)
def test_a_docstring(function):
    example = doctest.DocTestParser().get_doctest(
        function.__doc__, {"xs": xs, "np": np, "xr": xr}, function.__name__, None, 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0
