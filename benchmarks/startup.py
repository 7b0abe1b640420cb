"""What it costs to import the library, beside xarray and dask themselves."""

from functools import partial

from .harness import best_times, in_new_process

HELP = "import sys, xspectral.cli; sys.argv[1:] = ['--help']; xspectral.cli.main()"


def main():
    programs = ("import xarray, dask.array", "import xspectral", HELP)
    base, ours, command = best_times(*(partial(in_new_process, code) for code in programs), rounds=7)
    print(f"import xarray, dask.array: {base:.2f} s")
    print(f"import xspectral: {ours / base:.2f}x that (limit 1.5x); xspectral --help: {command / base:.2f}x")
