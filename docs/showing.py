"""A Sphinx extension that runs the pages and the notebooks, and puts what they print and draw into the site."""

import base64
import logging
import os
import re
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbclient
import nbformat
from traitlets.config import Config

DOCS = Path(__file__).resolve().parent
GENERATED = DOCS / "generated"
LOG = logging.Logger("showing", logging.WARNING)
BLOCK = re.compile(r"(```(python|yaml|console)\n(.*?)```\n)", re.S)
COMMANDS = """
import glob, os, shlex, subprocess, sys, IPython.display
before = set(glob.glob("*.png"))
for line in {lines!r}:
    command = [sys.executable, "-m", *shlex.split(line)]
    subprocess.run(command, env=os.environ | {{"MPLBACKEND": "agg"}}, check=True, capture_output=True)
for path in sorted(set(glob.glob("*.png")) - before):
    IPython.display.display(IPython.display.Image(path))
"""


def as_notebook(text):
    """Return a page as cells. YAML goes to the file that its first line names, and commands run after a prompt."""
    cells, parts = [], BLOCK.split(text)
    for before, shown, language, code in zip(*(parts[at::4] for at in range(4)), strict=False):
        if language == "yaml":
            code = f"import pathlib; pathlib.Path({code.split()[1]!r}).write_text({code!r})"
        elif language == "console":
            code = COMMANDS.format(lines=re.findall(r"(?m)^\$ (xspectral .*)", code))
        cells += [
            nbformat.v4.new_markdown_cell(before),
            nbformat.v4.new_code_cell(code, metadata={"shown": shown}),
        ]
    return nbformat.v4.new_notebook(cells=[*cells, nbformat.v4.new_markdown_cell(parts[-1])])


def printed(cell):
    """Return what a cell printed, its warnings without their places, and in a notebook its last value."""
    parts = []
    for output in cell.outputs:
        if output.get("name") == "stdout":
            parts.append(output.text)
        elif output.get("name") == "stderr":
            parts += re.findall(r"XspectralWarning: .*\n", output.text)
        elif output.output_type == "execute_result" and "shown" not in cell.metadata:
            parts.append(output.data["text/plain"])
    return "".join(parts).rstrip()


def check(path, notebook):
    """Refuse a cell that warns without saying so, or the reverse, and a notebook without a figure."""
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in cells:
        warns = any("Warning" in output.get("text", "") for output in cell.outputs)
        if warns != ("warns" in cell.metadata.get("tags", []) or "# warns" in cell.source):
            raise ValueError(
                f"{path.name}: this cell {'warns' if warns else 'should warn'}:\n{cell.source}\n{printed(cell)}"
            )
    has_figure = any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)
    if path.suffix == ".ipynb" and not has_figure:
        raise ValueError(f"{path.name} draws no figure.")


def run(path):
    """Return a page or a notebook as Markdown with its results, and the heading and file of each figure."""
    notebook = nbformat.read(path, 4) if path.suffix == ".ipynb" else as_notebook(path.read_text("utf-8"))
    with tempfile.TemporaryDirectory() as folder:
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        nbclient.execute(notebook, cwd=folder, timeout=600, config=Config(KernelManager=sockets), log=LOG)
    check(path, notebook)
    parts, figures, heading = [], [], ""
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            heading = [heading, *re.findall(r"(?m)^#+ (.*)", cell.source)][-1]
            continue
        parts.append(cell.metadata.get("shown", f"```python\n{cell.source}\n```"))
        if text := printed(cell):
            parts.append(f"```{{code-block}} text\n:class: printed\n{text}\n```")
        for output in cell.outputs:
            if output.output_type == "display_data" and "image/png" in output.data:
                figures.append((heading, name := f"{path.stem}-{len(figures) + 1}.png"))
                (GENERATED / name).write_bytes(base64.b64decode(output.data["image/png"]))
                parts.append(f"![Figure: {heading}](/generated/{name})")
    return "\n\n".join(parts), figures


def gallery(results):
    """Return a page of all figures, each a link to the code that drew it."""
    parts = ["# Gallery", "Each figure leads to the page or the notebook that draws it."]
    for name, (text, figures) in results.items():
        if figures:
            links = " ".join(f"[![{heading}]({file})](/{name}.md)" for heading, file in figures)
            parts += [f"#{text.splitlines()[0]}", f"```{{container}} gallery\n{links}\n```"]
    return "\n\n".join(parts)


def setup(app):
    """Run everything before Sphinx reads it."""
    results = {}

    def run_all(_):
        shutil.rmtree(GENERATED, ignore_errors=True)
        GENERATED.mkdir()
        pages = [
            DOCS / f"{name}.md"
            for name in re.findall(r"(?m)^[\w-]+$", (DOCS / "index.md").read_text("utf-8"))
        ]
        paths = {path.stem: path for path in pages if "```python" in path.read_text("utf-8")}
        notebooks = {f"generated/{path.stem}": path for path in sorted(DOCS.parent.glob("notebooks/*.ipynb"))}
        with ThreadPoolExecutor(2) as pool:
            results.update(zip(paths | notebooks, pool.map(run, (paths | notebooks).values()), strict=True))
        for name in notebooks:
            (DOCS / f"{name}.md").write_text(results[name][0], "utf-8")
        (GENERATED / "gallery.md").write_text(gallery(results), "utf-8")

    def show_results(_, name, source):
        if name in results:
            source[0] = results[name][0]

    app.connect("builder-inited", run_all)
    app.connect("source-read", show_results)
