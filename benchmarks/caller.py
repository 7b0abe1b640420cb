"""What the calling process holds while workers make eight large outputs, and how often they read the inputs."""

import tempfile
import threading
from pathlib import Path

import psutil
from distributed import Client

import xspectral as xs
from xspectral.batch.clusters import local_cluster
from xspectral.batch.runner import Batch

from .harness import noise

RECIPE = """
inputs: '?.nc'
chunks: {epoch: 100}
steps:
  - spec.fft
  - {spec.coherence: {}, save: "out/{stem}_coherence.nc"}
  - {spec.hilbert: {}, from: input}
output: out/{stem}.nc
"""


def bytes_read():
    return psutil.Process().io_counters().read_chars


def main():
    with tempfile.TemporaryDirectory() as name, local_cluster(2, "3GB") as cluster, Client(cluster) as client:
        folder, peak, finished = Path(name), [0], threading.Event()
        for number in range(8):
            xs.save(noise(1200, 16, 1000, rate=500), folder / f"{number}.nc")
        (folder / "recipe.yaml").write_text(RECIPE)

        def watch():
            while not finished.wait(0.02):
                peak.append(psutil.Process().memory_info().rss)

        before = sum(client.run(bytes_read).values()) + bytes_read()
        threading.Thread(target=watch).start()
        try:
            batch = Batch(folder / "recipe.yaml", force=False)
            list(batch.work(client, at_once=8))
        finally:
            finished.set()
        assert {outcome.status for outcome in batch.outcomes} == {"done"}, batch.outcomes
        read = sum(client.run(bytes_read).values()) + bytes_read() - before
        inputs, output = sum(path.stat().st_size for path in folder.glob("?.nc")), folder / "out/0.nc"
        print(f"8 outputs of {output.stat().st_size / 1e6:.0f} MB at once, on two workers")
        print(f"the caller, with the scheduler, holds at most {max(peak) / 1e6:.0f} MB (limit 1,000)")
        print(f"all processes read {read / inputs:.2f} times the bytes of the inputs")
