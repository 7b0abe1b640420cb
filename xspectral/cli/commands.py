"""The commands and their options. The work is done elsewhere."""

import re
import signal
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ..core.text import printable
from ..core.version import __version__

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)

ExperimentFile = Annotated[Path, Option("--experiment", "-e", help="The experiment's YAML file.")]
SubjectFile = Annotated[Path | None, Option("--subject", "-s", help="The subject's YAML file.")]
Overrides = Annotated[list[str] | None, Option("--readers", "-r", help="One or more name.arg=value.")]
SearchPath = Annotated[
    list[str] | None, Option("--search-path", "-P", help="One or more folders with its files.")
]
Positions = Annotated[
    Path | None, Option("--plot-positions", "-p", help="A YAML file that keeps the windows' places.")
]
AllowCode = Annotated[
    bool, Option("--allow-code", help="Import and run the lab's own classes that the file names.")
]
#: Pyramid's --readers and --search-path take several values; all but the first arrive as arguments.
MoreOverrides = Annotated[list[str] | None, Argument(hidden=True, metavar="")]
_TRIAL_FILE = Option("--trial-file", "-f", help="The file to write: .json or .jsonl, .hdf5 or .h5, or .nc.")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"xspectral {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Spectra, bispectra, event causality, clock sync and timescales of neural time series."""


@app.command()
def demo(
    out: Annotated[Path, Option(help="The folder for figures and netCDF files.")] = Path("demo-output"),
) -> None:
    """Analyse simulated signals in all five areas, and print the truth beside each estimate."""
    from .demo import run_demo

    run_demo(out)


@app.command()
def info(
    file: Annotated[Path, Argument(help="Any file or folder that xspectral reads.")],
    sampling_rate: Annotated[float | None, Option(help="In Hz, for a file without times.")] = None,
    variable: Annotated[str | None, Option(help="Which array, if there are several.")] = None,
    group: Annotated[str | None, Option(help="Which group of a netCDF file.")] = None,
    stream: Annotated[str | None, Option(help="Which signal or event list, if there are several.")] = None,
) -> None:
    """List a file's streams, and show the dims, sampling rate, channels and history of its signal."""
    from .info import describe_file

    print(printable(describe_file(file, sampling_rate, variable, group, stream)))


@app.command()
def run(
    recipe: Annotated[Path, Argument(help="The recipe's YAML file.")],
    workers: Annotated[int | None, Option(min=1, help="Start this many local worker processes.")] = None,
    scheduler: Annotated[str | None, Option(help="Use the dask cluster at this address.")] = None,
    memory_limit: Annotated[str | None, Option(help="For each of --workers, as in 4GB.")] = None,
    jobs: Annotated[int | None, Option(min=1, help="Recordings under way at once.")] = None,
    force: Annotated[bool, Option("--force", help="Redo complete outputs too.")] = False,
    check: Annotated[bool, Option("--check", help="Only check the recipe, and list the work.")] = False,
    shard: Annotated[
        str | None, Option(metavar="I/N", help="Take every N-th input, from I on, counted from 0.")
    ] = None,
    wait: Annotated[float, Option(min=0, help="Seconds to wait for new workers, once all are gone.")] = 30.0,
) -> None:
    """Run a recipe over many recordings. The exit code is 1 if any failed, and 2 if the recipe is wrong."""
    from ..batch.runner import Batch
    from .batches import report, work_aloud

    if workers and scheduler:
        raise ValueError("Give --workers or --scheduler, not both.")
    if memory_limit and not workers:
        raise ValueError("--memory-limit is for the processes that --workers starts.")
    found = None if shard is None else re.fullmatch(r"([0-9]+)/([0-9]+)", shard)
    if shard is not None and found is None:
        raise ValueError(f"--shard takes I/N, as in 0/4; got {shard!r}.")
    batch = Batch(recipe, force, found and (int(found[1]), int(found[2])))
    if not check:
        work_aloud(batch, workers, scheduler, memory_limit, jobs, wait)
    raise typer.Exit(report(batch))


def _experiment(
    file: Path, subject: Path | None, overrides: Any, folders: Any, more: Any, allow_code: bool
) -> Any:
    from ..experiment.config.model import load_experiment

    readers, more = {}, more or []
    more_folders = [item for item in more if folders and "=" not in item]
    for override in [*(overrides or ()), *(item for item in more if item not in more_folders)]:
        target, equal, value = override.partition("=")
        if not (equal and "." in target):
            raise ValueError(f"--readers takes name.arg=value, not {override!r}.")
        readers[target] = value
    return load_experiment(file, subject, readers, [*(folders or ()), *more_folders], allow_code=allow_code)


def _report_trials(cutter: Any, path: Path) -> None:
    print(printable(f"{cutter.report()}\nwrote {len(cutter)} trials to {path}"))


@app.command()
def convert(
    experiment: ExperimentFile,
    trial_file: Annotated[Path, _TRIAL_FILE],
    subject: SubjectFile = None,
    readers: Overrides = None,
    search_path: SearchPath = None,
    plot_positions: Positions = None,
    more: MoreOverrides = None,
    allow_code: AllowCode = False,
) -> None:
    """Cut an experiment's files into trials on one clock."""
    from ..experiment.files.writers import write_trials

    _report_trials(
        write_trials(_experiment(experiment, subject, readers, search_path, more, allow_code), trial_file),
        trial_file,
    )


@app.command()
def gui(
    experiment: ExperimentFile,
    trial_file: Annotated[Path | None, _TRIAL_FILE] = None,
    subject: SubjectFile = None,
    readers: Overrides = None,
    search_path: SearchPath = None,
    plot_positions: Positions = None,
    more: MoreOverrides = None,
    speed: Annotated[
        float, Option(min=1e-3, help="How many times faster than life simulate_delay plays.")
    ] = 1.0,
    keep_open: Annotated[bool, Option("--keep-open", help="Keep the windows after the last trial.")] = False,
    allow_code: AllowCode = False,
) -> None:
    """Convert, and show the trials in windows as they arrive."""
    from ..experiment.gui.windows import show_experiment

    report = partial(_report_trials, path=trial_file) if trial_file else lambda cutter: None
    show_experiment(
        _experiment(experiment, subject, readers, search_path, more, allow_code),
        trial_file,
        speed,
        keep_open,
        report,
        plot_positions,
    )


@app.command()
def graph(
    experiment: ExperimentFile,
    graph_file: Annotated[Path, Option("--graph-file", "-g", help=".dot, .png, .svg or .pdf.")],
    subject: SubjectFile = None,
    readers: Overrides = None,
    search_path: SearchPath = None,
    plot_positions: Positions = None,
    more: MoreOverrides = None,
    allow_code: AllowCode = False,
) -> None:
    """Draw an experiment's readers, buffers, sync and trials."""
    from ..experiment.gui.diagram import write_graph

    for path in write_graph(
        _experiment(experiment, subject, readers, search_path, more, allow_code), graph_file
    ):
        print(printable(f"wrote {path}"))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(printable(f"warning: {message}"), file=sys.stderr)


def main() -> None:
    """Run the command line. An expected fault is one message and the exit code 2."""
    warnings.showwarning = _show_warning
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # A queue's time limit ends a job like Ctrl-C.
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    try:
        app()
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(printable(f"error: {error}"), file=sys.stderr)
        raise SystemExit(2) from None
