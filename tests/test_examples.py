"""Every example in the README, the manual, the docstrings and the notebooks runs."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import xspectral as xs

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in path.read_text("utf-8")
]
DOCUMENTED = [
    function
    for space in (xs, xs.spec, xs.events, xs.sync, xs.timescale, xs.simulate)
    for name in space.__all__
    if inspect.isfunction(function := getattr(space, name)) and ">>>" in function.__doc__
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_page(page, command):
    """Python runs, YAML goes to the file that its first line names, and commands after a prompt succeed."""
    names, text = {"__name__": "__main__"}, page.read_text("utf-8")
    if "dask_jobqueue" in text:
        pytest.importorskip("dask_jobqueue")
    for language, block in re.findall(r"```(python|yaml|console)\n(.*?)```", text, re.S):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif language == "yaml":
            Path(block.split()[1]).write_text(block)
        for line in re.findall(r"(?m)^\$ xspectral (.*)", block):
            code, output = command(*shlex.split(line))
            assert code == 0, output
    assert len(names) > 2


@pytest.mark.parametrize("function", DOCUMENTED, ids=lambda function: function.__name__)
def test_a_docstring(function):
    example = doctest.DocTestParser().get_doctest(
        function.__doc__, {"xs": xs, "np": np}, function.__name__, None, 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for cell in notebook.cells:
        warns = any("Warning" in output.get("text", "") for output in cell.get("outputs", []))
        assert warns == ("warns" in cell.metadata.get("tags", [])), cell.source
