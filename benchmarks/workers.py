"""Two worker processes against one. The scheduler and the client share their cores."""

import tempfile
from pathlib import Path

import threadpoolctl
from distributed import Client

import xspectral as xs
from xspectral.batch.clusters import local_cluster
from xspectral.core.parallel import run_task

from .harness import seconds
from .scaling import analysis, warm_up, write


def blas_threads():
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")


def main():
    ou, times = xs.simulate.ou(0.02, n_epochs=500, seed=0).chunk(epoch=100), {}
    with tempfile.TemporaryDirectory() as folder:
        long, short, out = (Path(folder) / name for name in ("long.nc", "short.nc", "out.nc"))
        write(long, 60_000)
        write(short, 4000)
        jobs = {
            "bicoherence": analysis(long, "bicoherence", out),
            "delay": analysis(short, "delay", out),
            "ABC": ou.timescale.fit(seed=0).compute,
        }
        for n_workers in (1, 2):
            with local_cluster(n_workers, "1GB") as cluster, Client(cluster) as client:
                warm_up(short, "bicoherence")
                warm_up(short, "delay")
                ou[:200].timescale.fit(budget=500).compute()
                for name, job in jobs.items():
                    times[n_workers, name] = min(seconds(job) for _ in range(2))
                threads = client.submit(run_task, blas_threads).result()
    for name in jobs:
        one, two = times[1, name], times[2, name]
        print(f"{name}: {one:.1f} s on one worker, {two:.1f} s on two: {one / two:.2f}x (floor 1.7x)")
    print(f"BLAS threads inside a task: {threads}")
