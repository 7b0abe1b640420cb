"""What it costs to import the library, beside xarray and dask themselves."""

import tempfile
from functools import partial

from .harness import best_times, in_new_process

HELP = "import sys, xspectral.cli; sys.argv[1:] = ['--help']; xspectral.cli.main()"


def main():
    programs = ("import xarray, dask.array", "import xspectral", HELP)
    with tempfile.TemporaryDirectory() as cache:  # Both sides get their bytecode, as in an installation.
        run = partial(in_new_process, PYTHONPYCACHEPREFIX=cache, PYTHONDONTWRITEBYTECODE="")
        base, ours, command = best_times(*(partial(run, code) for code in programs), rounds=8)
    print(f"import xarray, dask.array: {base:.2f} s")
    print(f"import xspectral: {ours / base:.2f}x that (limit 1.5x); xspectral --help: {command / base:.2f}x")
