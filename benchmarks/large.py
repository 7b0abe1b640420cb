"""Opening recordings far larger than their analysis may take of memory, beside the libraries that read them."""

import datetime
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

RATE = 30_000


def spikeglx(folder, n_channels):
    from tests.io.vendor_files import spikeglx

    return spikeglx(folder, (10**10 // 2 // n_channels, n_channels), RATE)


def nwb(folder, n_channels):
    import h5py
    import pynwb

    file, path = pynwb.NWBFile("", "a", datetime.datetime.now(datetime.UTC)), folder / "a.nwb"
    empty = pynwb.H5DataIO(shape=(10**9 // n_channels, n_channels), dtype=np.dtype("i2"))
    file.add_acquisition(pynwb.TimeSeries(name="lfp", data=empty, unit="volts", rate=float(RATE)))
    with pynwb.NWBHDF5IO(path, "w") as out:
        out.write(file)
    block = np.random.default_rng(0).integers(-99, 99, (10**7 // n_channels, n_channels), np.int16)
    with h5py.File(path, "r+") as out:
        for start in range(0, 100 * len(block), len(block)):
            out["acquisition/lfp/data"][start : start + len(block)] = block
    return path


def measure(path):
    import neo.rawio
    import pynwb

    import xspectral as xs

    start = time.perf_counter()
    da = xs.read(path, chunks="auto")
    opened = time.perf_counter()
    if path.suffix == ".nwb":
        with pynwb.NWBHDF5IO(path, "r") as file:
            file.read()
    else:
        neo.rawio.SpikeGLXRawIO(path.parent).parse_header()
    theirs = time.perf_counter()
    da.spec.resample(1000).spec.psd().compute()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"opens in {opened - start:.2f} s (its library alone: {theirs - opened:.2f} s); "
        f"resample and psd take {time.perf_counter() - theirs:.0f} s and {peak:.2f} GB"
    )


def main():
    for write, size, n_channels in ((spikeglx, 10, 385), (spikeglx, 10, 2), (nwb, 2, 64), (nwb, 2, 1)):
        with tempfile.TemporaryDirectory() as folder:
            print(f"  {write.__name__}, {size} GB, {n_channels} channels: ", end="", flush=True)
            subprocess.run([sys.executable, "-m", __name__, write(Path(folder), n_channels)], check=True)


if __name__ == "__main__":
    measure(Path(sys.argv[1]))
