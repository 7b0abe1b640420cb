"""The work for each recording: its files, whether it is done, and how to do it."""

import glob
import hashlib
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path

from .. import plot
from ..core.checks import suggestion
from ..core.version import __version__
from ..io import formats, read, save
from ..io.atomic import atomic_path, remove_leftovers
from ..io.lazy import fingerprint
from . import operations
from .recipe import INPUT, Recipe, with_results


def fill(pattern: str, source: Path, folder: Path) -> Path:
    """Return the path that a pattern gives for an input."""
    fields = {"stem": source.stem, "name": source.name, "parent": source.parent.name}

    def field(found: re.Match[str]) -> str:
        if found[1] not in fields:
            raise ValueError(
                f"The pattern {pattern!r} has the field {found[0]}. {suggestion(found[1], fields)}"
            )
        return fields[found[1]]

    return Path(os.path.abspath(folder / re.sub(r"\{([^{}]*)\}", field, os.path.expanduser(pattern))))


@dataclass(frozen=True)
class Job:
    """One recording."""

    recipe: Recipe
    source: Path
    output: Path
    figure: Path | None
    #: The files that its steps read, by the number of the step.
    side_files: dict[int, Path]

    def digest(self) -> str:
        """Return what changes with the version, the steps or any file that is read."""
        files = [file for path in (self.source, *self.side_files.values()) for file in formats.files_of(path)]
        digest = hashlib.sha256(json.dumps([__version__, self.recipe.essence]).encode())
        for file in filter(Path.is_file, files):
            size, changed = fingerprint(file)
            with open(file, "rb") as stream:  # Reading all of it would take as long as many analyses.
                digest.update(f"{file.name} {size} {changed}".encode() + stream.read(2**16))
                stream.seek(max(size - 2**16, 0))
                digest.update(stream.read())
        return digest.hexdigest()

    def is_complete(self) -> bool:
        """Return whether the output is whole, and was made from this input by these steps."""
        try:
            return bool(read(self.output, chunks="auto").attrs.get("recipe_digest") == self.digest())
        except (OSError, ValueError):
            return False

    def run(self) -> None:
        """Compute and save the result. Values are read where they are needed, by the workers."""
        digest = self.digest()
        named = {INPUT: read(self.source, chunks=self.recipe.chunks, **self.recipe.read)}
        result = named[INPUT]
        for number, step in enumerate(self.recipe.steps):
            arguments = with_results(step.arguments, named)
            if number in self.side_files:
                arguments = {
                    **({"chunks": "auto"} if step.operation == "read" else {}),
                    **arguments,
                    "path": self.side_files[number],
                }
            try:
                result = operations.apply(
                    step.operation, named[step.source] if step.source else result, arguments
                )
            except (ValueError, TypeError) as error:
                raise ValueError(f"step {number + 1}, {step.operation}: {error}") from error
            if step.name:
                named[step.name] = result
        remove_leftovers(self.output)
        attrs = {"recipe": self.recipe.text, "recipe_digest": digest, "recipe_input": self.source.name}
        save(result.assign_attrs(attrs, xspectral_version=__version__), self.output)

    def lacks_figure(self) -> bool:
        """Return whether a figure is wanted, and none is as new as the output."""
        return self.figure is not None and not (
            self.figure.exists() and fingerprint(self.figure)[1] >= fingerprint(self.output)[1]
        )

    def draw(self) -> None:
        """Save the figure of the output, as the area of the last stage draws it."""
        import matplotlib.pyplot as plt

        assert self.figure is not None
        areas = [
            step.operation.partition(".")[0]
            for step in self.recipe.steps
            if step.operation in operations.STAGES
        ]
        remove_leftovers(self.figure)
        self.figure.unlink(missing_ok=True)  # It shows an earlier result.
        others = set(plt.get_fignums())
        try:
            with plt.ioff():
                figure = getattr(plot, areas[-1] if areas else "spec")(read(self.output))
            with atomic_path(self.figure) as temporary:
                figure.savefig(temporary, format=self.figure.suffix[1:].lower(), dpi=110)
        finally:
            for number in set(plt.get_fignums()) - others:
                plt.close(number)


def _sources(recipe: Recipe, folder: Path) -> list[Path]:
    found: dict[Path, Path] = {}
    for pattern in map(os.path.expanduser, recipe.inputs):
        names = (
            [pattern]
            if (folder / pattern).exists()
            else sorted(glob.glob(pattern, root_dir=folder, recursive=True))
        )
        files = [Path(os.path.abspath(folder / name)) for name in names]
        files = [file for file in files if not file.is_dir() or formats.is_recording(file)]
        if not files:
            raise ValueError(f"{recipe.path}: no file matches the input {pattern!r}, counted from {folder}.")
        found |= {file.resolve(): file for file in files}
    return _without_parts(list(found.values()))


def _without_parts(sources: list[Path]) -> list[Path]:
    """Leave out the files that another input goes on in, and the folders that only hold other inputs."""
    parts = {part for source in sources for part in formats.parts_of(source)}
    holders = {folder for source in sources for folder in source.parents}
    return [source for source in sources if source not in parts and source not in holders]


def plan_jobs(recipe: Recipe) -> list[Job]:
    """Return a job for each input, or refuse a plan that would overwrite an input or write a file twice."""
    folder = recipe.path.absolute().parent
    readers = {
        number: step.arguments["path"]
        for number, step in enumerate(recipe.steps)
        if step.operation in operations.READERS
    }
    jobs = [
        Job(
            recipe,
            source,
            fill(recipe.output, source, folder),
            fill(recipe.figure, source, folder) if recipe.figure else None,
            {number: fill(pattern, source, folder) for number, pattern in readers.items()},
        )
        for source in _sources(recipe, folder)
    ]
    # On a rerun, a broad glob also finds the outputs of the run before.
    made = {job.output.resolve() for job in jobs if job.output.resolve() != job.source.resolve()}
    jobs = [job for job in jobs if job.source.resolve() not in made or not _is_an_output(job.source)]
    inputs = {file.resolve() for job in jobs for file in (job.source, *job.side_files.values())}
    writers: dict[str, Job] = {}
    for job in jobs:
        for target in filter(None, (job.output, job.figure)):
            if target.resolve() in inputs:
                raise ValueError(
                    f"{recipe.path}: the output {target} would overwrite an input. Change the pattern."
                )
            # Many disks do not tell letter cases apart.
            if (first := writers.setdefault(str(target.resolve()).casefold(), job)) is not job:
                raise ValueError(
                    f"{recipe.path}: {first.source} and {job.source} would both write {target}. Tell them apart "
                    "with {stem}, {name} or {parent} in the pattern."
                )
    return jobs


def _is_an_output(path: Path) -> bool:
    try:
        return "recipe_digest" in read(path, chunks="auto").attrs
    except (OSError, ValueError):
        return False
