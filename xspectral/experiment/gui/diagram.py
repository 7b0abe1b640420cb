"""An experiment as a graph: in Graphviz's language, and as a picture with or without Graphviz."""

import shutil
import subprocess
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

from ...core.text import printable
from ...io.atomic import atomic_path
from ...plot.panels import literal
from ..config.model import Experiment

_IMAGES = (".png", ".svg", ".pdf", ".jpg")
#: From left to right, the shape and the colour of each kind of node.
_STYLES = {
    "reader": ("box", "lightblue"),
    "buffer": ("cylinder", "lightyellow"),
    "trials": ("box", "palegreen"),
    "clock": ("ellipse", "mistyrose"),
    "step": ("box", "lavender"),
}
_COLUMNS = {"reader": 0, "buffer": 1, "trials": 2, "clock": 2, "step": 3}

#: A kind and a name.
Node = tuple[str, object]


class _Edge(NamedTuple):
    start: Node
    end: Node
    lines: list[str]
    is_sync: bool = False


def _arguments(section: Any, *hidden: str) -> list[str]:
    given = (
        section.model_dump(exclude_unset=True, exclude=set(hidden)) if hasattr(section, "model_dump") else {}
    )
    return [f"{key}: {list(value) if isinstance(value, dict) else value}" for key, value in given.items()]


def _graph(experiment: Experiment) -> tuple[dict[Node, list[str]], list[_Edge]]:
    """Return the lines of text in each node, and the edges."""
    nodes: dict[Node, list[str]] = {("trials", 0): ["trials"]}
    edges = []
    for name, reader in experiment.readers.items():
        nodes["reader", name] = [name, type(reader.args).__name__, *_arguments(reader.args, "result_name")]
    for name, buffer in experiment.buffers.items():
        nodes["buffer", name] = [name]
        steps = [
            line
            for step in buffer.transformers
            for line in (type(getattr(step, "plugin", step)).__name__, *_arguments(step))
        ]
        uses = [
            f"{item.role}: {item.text}"
            for item in (experiment.start, experiment.wrt)
            if item and item.buffer is buffer
        ]
        edges += [
            _Edge(("reader", buffer.reader.name), ("buffer", name), steps),
            _Edge(("buffer", name), ("trials", 0), uses),
        ]
    for name, clock in experiment.clocks.items():
        is_reference, how = name == experiment.reference, clock.model or clock.sync.pairing_strategy
        nodes["clock", name] = ["reference clock"] if is_reference else [f"clock of {name}", f"sync: {how}"]
        edges.append(
            _Edge(
                ("buffer", clock.pulses.buffer.name),
                ("clock", name),
                [clock.sync.filter or clock.pulses.text],
                True,
            )
        )
        edges += [_Edge(("clock", name), ("clock", experiment.reference), ["aligned to"], True)] * (
            not is_reference
        )
    edges += [
        _Edge(("reader", name), ("clock", owner), ["borrows"], True)
        for name, owner in experiment.clock_of.items()
        if owner != name
    ]
    for number, step in enumerate(experiment.steps):
        nodes["step", number] = [
            step.label,
            *_arguments(step.action, "value_name"),
            *[f"when: {step.when}"] * bool(step.when),
        ]
        edges.append(_Edge(("step", number - 1) if number else ("trials", 0), ("step", number), []))
    return nodes, edges


def _plain(lines: list[str], width: int) -> list[str]:
    return [
        part
        for line in lines
        for part in textwrap.wrap(printable(" ".join(line.split())), width, max_lines=4)
    ]


def _label(lines: list[str]) -> str:
    """Return a label in which no character means anything to Graphviz."""
    escaped = (
        line.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for line in _plain(lines, 60)
    )
    return 'label="' + "\\n".join(escaped) + '"'


def dot_source(experiment: Experiment) -> str:
    """Return the graph in the DOT language. Nodes are numbered, so names appear only in labels."""
    nodes, edges = _graph(experiment)
    ids = {node: f"{node[0]}{number}" for number, node in enumerate(nodes)}
    lines = [f"graph [rankdir=LR, labelloc=t, fontname=Helvetica, {_label([experiment.path.name])}]"]
    lines += ["node [style=filled, fontname=Helvetica]", "edge [fontname=Helvetica, fontsize=10]"]
    lines += [
        "{} [shape={}, fillcolor={}, {}]".format(ids[node], *_STYLES[node[0]], _label(text))
        for node, text in nodes.items()
    ]
    lines += [
        f"{ids[edge.start]} -> {ids[edge.end]} [{'style=dashed, ' * edge.is_sync}{_label(edge.lines)}]"
        for edge in edges
    ]
    return "digraph experiment {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"


def _draw(experiment: Experiment, path: Path, suffix: str) -> None:
    """Draw the kinds of node in columns, each node as high as its text."""
    from matplotlib.figure import Figure

    nodes, edges = _graph(experiment)
    texts, heights, places = {node: _plain(lines, 36) for node, lines in nodes.items()}, [0.0] * 4, {}
    labels = {edge.end: len(_plain(edge.lines, 28)) for edge in edges if edge.end[0] == "buffer"}
    for node, lines in texts.items():
        size, column = (
            0.16 * max(len(lines), labels.get(node, 0)) + (0.9 if node[0] in ("clock", "trials") else 0.45),
            _COLUMNS[node[0]],
        )
        places[node], heights[column] = heights[column] + size / 2, heights[column] + size
    width, height = 4.0 * sum(map(bool, heights)) - 0.8, max(heights) + 0.6
    points = {
        node: (1.6 + 4 * _COLUMNS[node[0]], (height + heights[_COLUMNS[node[0]]] - 0.4) / 2 - at)
        for node, at in places.items()
    }
    figure = Figure((width, height))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
    ax.set_axis_off()
    figure.suptitle(literal(experiment.path.name), y=1 - 0.1 / height)
    centred: dict[str, Any] = {"ha": "center", "va": "center"}
    boxes = {
        node: ax.text(
            *points[node],
            literal("\n".join(lines)),
            size=8,
            bbox={"boxstyle": "round,pad=0.5", "fc": _STYLES[node[0]][1]},
            **centred,
        )
        for node, lines in texts.items()
    }
    for start, end, lines, is_sync in edges:
        ends = {"patchA": boxes[start].get_bbox_patch(), "patchB": boxes[end].get_bbox_patch()}
        arrow = {
            "arrowstyle": "->",
            "color": "firebrick" if is_sync else "grey",
            "ls": "--" if is_sync else "-",
            "shrinkB": 4,
            **ends,
        }
        # Drawn after the boxes, since a box has its place only while it is being drawn.
        ax.annotate("", points[end], points[start], arrowprops=arrow, zorder=4)
        share = 0.6 if end[0] == "buffer" else 0.75 if start[0] == "reader" else 0.45
        middle = [
            (1 - share) * low + share * high for low, high in zip(points[start], points[end], strict=True)
        ]
        box = {"fc": "white", "ec": "none", "pad": 1}
        ax.text(
            middle[0], middle[1], literal("\n".join(_plain(lines, 28))), size=7, bbox=box, zorder=5, **centred
        )
    figure.savefig(path, format=suffix[1:], dpi=min(110, 30_000 / height))


def write_graph(experiment: Experiment, path: Path) -> list[Path]:
    """Write a .dot file, and an image too if one is asked for; return their paths."""
    suffix = path.suffix.lower()
    if suffix not in (".dot", ".gv", *_IMAGES):
        raise ValueError(f"The graph file {path} must end in .dot, or in one of {', '.join(_IMAGES)}.")
    source, text_path = dot_source(experiment), path.with_suffix(".dot") if suffix in _IMAGES else path
    with atomic_path(text_path) as temporary:
        temporary.write_text(source, encoding="utf-8")
    if suffix not in _IMAGES:
        return [text_path]
    with atomic_path(path) as temporary:
        if (program := shutil.which("dot")) is None:
            _draw(experiment, temporary, suffix)
        else:
            drawn = subprocess.run(
                [program, f"-T{suffix[1:]}"], input=source.encode(), capture_output=True, check=False
            )
            if drawn.returncode:
                raise OSError(
                    f"Graphviz could not draw {path}: {drawn.stderr.decode(errors='replace').strip()}"
                )
            temporary.write_bytes(drawn.stdout)
    return [text_path, path]
