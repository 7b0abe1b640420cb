"""Timing in alternating rounds, on a set number of cores."""

import os
import subprocess
import sys
import time
import tracemalloc
from contextlib import contextmanager

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import xspectral as xs

CAN_PIN = hasattr(os, "sched_setaffinity")
CORES = sorted(os.sched_getaffinity(0)) if CAN_PIN else list(range(os.cpu_count()))


def noise(*shape, rate):
    return xs.from_array(np.random.default_rng(0).standard_normal(shape), rate)


@contextmanager
def on_cores(count):
    if CAN_PIN:
        os.sched_setaffinity(0, CORES[:count])
    try:
        with threadpool_limits(count), dask.config.set(num_workers=count):
            yield
    finally:
        if CAN_PIN:
            os.sched_setaffinity(0, CORES)


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def best_times(*functions, rounds=3, cores=1):
    """Each function's best time. In a round, each runs once, or again and again for 0.3 s."""
    best = [np.inf] * len(functions)
    with on_cores(cores):
        for _ in range(rounds):
            for number, function in enumerate(functions):
                times = [seconds(function)]
                while sum(times) < 0.3:
                    times.append(seconds(function))
                best[number] = min(best[number], *times)
    return best


def peak_megabytes(function):
    """The most memory allocated at once during a call, result included."""
    tracemalloc.start()
    with on_cores(1):
        function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def require_agreement(ours, theirs, tolerance=1e-9):
    """Stop unless both agree wherever the peer has a value."""
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    known = np.isfinite(theirs)
    error = np.abs(ours - theirs)[known].max() / np.abs(theirs[known]).max()
    if not error <= tolerance:
        raise SystemExit(f"The two sides differ by {error:.1e} of the largest value, so no ratio is given.")


def compare(title, ours, theirs, floor, agree=require_agreement, rounds=3, memory=True):
    """Print the ratio on one core and on two. ``theirs`` takes its number of jobs."""
    agree(ours(), theirs(1))
    one = best_times(ours, lambda: theirs(1), rounds=rounds)
    two = best_times(ours, lambda: theirs(2), rounds=2, cores=2)
    ratio = one[1] / one[0]
    print(
        f"{title}\n  one core:  {one[0] * 1e3:.1f} ms against {one[1] * 1e3:,.0f} ms: {ratio:.1f}x", end=" "
    )
    print(f"(floor {floor}x{'' if ratio >= floor else ', MISSED'})")
    peer = min(one[1], two[1])
    print(
        f"  two cores: {two[0] * 1e3:.1f} ms against the peer's best of {peer * 1e3:,.0f} ms: {peer / two[0]:.1f}x"
    )
    if memory:
        print(
            f"  peak memory: {peak_megabytes(ours):.0f} MB against {peak_megabytes(lambda: theirs(1)):.0f} MB"
        )


def in_new_process(code, **environment):
    """Return what some code prints in a fresh interpreter."""
    return subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | environment, text=True
    ).strip()
