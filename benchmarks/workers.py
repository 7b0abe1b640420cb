"""Two worker processes against one. The scheduler and the client share their cores."""

import tempfile
import time
from pathlib import Path

import numpy as np
import threadpoolctl
from distributed import Client

import xspectral as xs
from xspectral.batch.clusters import local_cluster
from xspectral.core.engine.threads import run_task

from .scaling import analysis, warm_up, write


def blas_threads():
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")


def account(client, job):
    """Return a job's seconds, and the CPU seconds of the workers and of this process, which holds the scheduler."""

    def spent():
        return np.array(
            [time.perf_counter(), sum(client.run(time.process_time).values()), time.process_time()]
        )

    before = spent()
    job()
    return tuple(spent() - before)


def main():
    ou, found = xs.simulate.ou(0.02, n_epochs=500, seed=0).chunk(epoch=100), {}
    with tempfile.TemporaryDirectory() as folder:
        long, short, out = (Path(folder) / name for name in ("long.nc", "short.nc", "out.nc"))
        write(long, 60_000)
        write(short, 4000)
        jobs = {
            "bicoherence": analysis(long, "bicoherence", out),
            "delay": analysis(short, "delay", out),
            "ABC": ou.timescale.fit(seed=0).compute,
        }
        for n_workers in (1, 2, 1, 2):
            with local_cluster(n_workers, "1GB") as cluster, Client(cluster) as client:
                warm_up(short, "bicoherence")
                warm_up(short, "delay")
                ou[:200].timescale.fit().compute()
                for name, job in jobs.items():
                    found.setdefault((n_workers, name), []).extend(account(client, job) for _ in range(2))
                threads = client.submit(run_task, blas_threads).result()
    for name in jobs:
        one, (two, working, scheduling) = min(found[1, name])[0], min(found[2, name])
        print(f"{name}: {one:.1f} s on one worker, {two:.1f} s on two: {one / two:.2f}x (floor 1.7x)")
        print(
            f"  of the two cores' time, the workers take {working / two / 2:.0%}, the scheduler and the client "
            f"{scheduling / two / 2:.0%}, and {1 - (working + scheduling) / two / 2:.0%} is idle"
        )
    print(f"BLAS threads inside a task: {threads}")
