"""Files larger than the workers' memory, on a local cluster."""

import os
import pickle
import tempfile
import threading
import time
from pathlib import Path

import dask
import dask.array
import psutil
from distributed import Client

import xspectral as xs
from xspectral.batch.clusters import local_cluster

from .harness import require_agreement, seconds

N_EPOCHS, SHAPE, CHUNK = 250_000, (8, 500), 1000
MEASURES = ("bicoherence", "coherence", "delay")


def write(path, n_epochs):
    values = dask.array.random.default_rng(0).standard_normal((n_epochs, *SHAPE), chunks=(CHUNK, *SHAPE))
    xs.save(xs.from_array(values, 500), path)


def watched(client, work):
    """Return the seconds that some work takes, and the largest resident memory of any worker in MB."""
    workers, peak, done = (
        [psutil.Process(pid) for pid in client.run(os.getpid).values()],
        [0],
        threading.Event(),
    )

    def watch():
        while not done.wait(0.05):
            peak[0] = max(peak[0], *(worker.memory_info().rss for worker in workers))

    threading.Thread(target=watch, daemon=True).start()
    taken = seconds(work)
    done.set()
    return taken, peak[0] / 1e6


def analysis(path, measure, out):
    return lambda: xs.save(getattr(xs.read(path, chunks=CHUNK).spec, measure)(), out)


def warm_up(path, measure):
    getattr(xs.read(path, chunks=50)[:400].spec, measure)().compute()


def jobs(small, large, out):
    with local_cluster(2, "1GB") as cluster, Client(cluster) as client:
        for measure in MEASURES:
            warm_up(small, measure)
            short, low = min(watched(client, analysis(small, measure, out)) for _ in range(2))
            require_agreement(xs.read(out), in_memory(small, measure), 1e-6)
            long, high = watched(client, analysis(large, measure, out))
            print(f"{measure}: {short:.1f} s and {low:.0f} MB per worker;", end=" ")
            print(f"ten times the epochs {long:.1f} s ({long / short:.1f}x) and {high:.0f} MB")


def in_memory(path, measure):
    with dask.config.set(scheduler="sync"):
        return getattr(xs.read(path).spec, measure)()


def graphs(large):
    for measure in MEASURES:
        began = time.perf_counter()
        result = getattr(xs.read(large, chunks=N_EPOCHS // 10_000).spec, measure)()
        built = time.perf_counter() - began
        size, n_tasks = len(pickle.dumps(result.data.dask)), len(dask.optimize(result.data)[0].dask)
        print(
            f"graph of {measure} over 10,000 chunks: built in {built:.2f} s, "
            f"optimised by {time.perf_counter() - began:.1f} s, "
            f"{n_tasks:,} tasks, {size / 1e6:.1f} MB"
        )


def main():
    with tempfile.TemporaryDirectory() as folder:
        small, large, out = (Path(folder) / name for name in ("small.nc", "large.nc", "out.nc"))
        write(small, N_EPOCHS // 10)
        write(large, N_EPOCHS)
        print(
            f"files of {small.stat().st_size / 1e9:.1f} and {large.stat().st_size / 1e9:.1f} GB, workers of 1 GB"
        )
        graphs(large)
        jobs(small, large, out)
