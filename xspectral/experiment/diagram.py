"""An experiment as a Graphviz graph."""

import shutil
import subprocess
from pathlib import Path

from ..core.text import printable
from ..core.warning import warn
from ..io.atomic import atomic_path
from .model import Experiment

_IMAGES = (".png", ".svg", ".pdf", ".jpg")
_KINDS = {"numeric": "numeric events", "text": "text events", "signal": "signal"}


def _label(*lines: object) -> str:
    """Return a label in which no character means anything to Graphviz."""
    plain = (printable(str(line)).replace("\n", " ") for line in lines)
    escaped = (line.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for line in plain)
    return 'label="' + "\\n".join(escaped) + '"'


def dot_source(experiment: Experiment) -> str:
    """Return the graph in the DOT language. Nodes are numbered, so names appear only in labels."""
    reader_id = {name: f"reader{number}" for number, name in enumerate(experiment.readers)}
    buffer_id = {name: f"buffer{number}" for number, name in enumerate(experiment.buffers)}
    lines = [f"graph [rankdir=LR, labelloc=t, fontname=Helvetica, {_label(experiment.path.name)}]"]
    lines += [
        'node [shape=box, style="filled,rounded", fontname=Helvetica]',
        "edge [fontname=Helvetica, fontsize=10]",
    ]
    for name, reader in experiment.readers.items():
        given = reader.args.model_dump(exclude_unset=True, exclude={"result_name"})
        label = _label(
            name, f"CSV {_KINDS[reader.kind]}", *(f"{key}: {value}" for key, value in given.items())
        )
        lines.append(f"{reader_id[name]} [fillcolor=lightblue, {label}]")
    for name, buffer in experiment.buffers.items():
        steps = (f"(x + {step.offset:g}) * {step.gain:g}" for step in buffer.transformers)
        lines.append(
            f"{buffer_id[name]} [shape=cylinder, style=filled, fillcolor=lightyellow, {_label(name)}]"
        )
        lines.append(f"{reader_id[buffer.reader.name]} -> {buffer_id[name]} [{_label(*steps)}]")
        roles = {"start": experiment.start, "wrt": experiment.wrt}
        uses = (
            f"{role}: {chosen.text}"
            for role, chosen in roles.items()
            if chosen and chosen.buffer.name == name
        )
        lines.append(f"{buffer_id[name]} -> trials [{_label(*uses)}]")
    lines.append(f"trials [fillcolor=palegreen, {_label('trials')}]")
    for name, clock in experiment.clocks.items():
        node, how = f"clock_{reader_id[name]}", clock.model or "nearest pair"
        label = _label("reference clock") if name == experiment.reference else _label("clock", f"sync: {how}")
        lines.append(f"{node} [shape=ellipse, style=filled, fillcolor=mistyrose, {label}]")
        lines.append(
            f"{buffer_id[clock.pulses.buffer.name]} -> {node} [style=dashed, {_label(clock.pulses.text)}]"
        )
        if name != experiment.reference:
            lines.append(
                f"{node} -> clock_{reader_id[str(experiment.reference)]} [style=dashed, {_label('aligned to')}]"
            )
    for name, owner in experiment.clock_of.items():
        if owner != name:
            lines.append(f"{reader_id[name]} -> clock_{reader_id[owner]} [style=dashed, {_label('borrows')}]")
    return "digraph experiment {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"


def write_graph(experiment: Experiment, path: Path) -> list[Path]:
    """Write a .dot file, and an image too if one is asked for and Graphviz is installed; return their paths."""
    suffix = path.suffix.lower()
    if suffix not in (".dot", ".gv", *_IMAGES):
        raise ValueError(f"The graph file {path} must end in .dot, or in one of {', '.join(_IMAGES)}.")
    source, text_path = dot_source(experiment), path.with_suffix(".dot") if suffix in _IMAGES else path
    with atomic_path(text_path) as temporary:
        temporary.write_text(source, encoding="utf-8")
    if suffix not in _IMAGES:
        return [text_path]
    if (program := shutil.which("dot")) is None:
        warn(f"{path} was not drawn, as Graphviz is not installed. Install it to get images.")
        return [text_path]
    drawn = subprocess.run(
        [program, f"-T{suffix[1:]}"], input=source.encode(), capture_output=True, check=False
    )
    if drawn.returncode:
        raise OSError(f"Graphviz could not draw {path}: {drawn.stderr.decode(errors='replace').strip()}")
    with atomic_path(path) as temporary:
        temporary.write_bytes(drawn.stdout)
    return [text_path, path]
