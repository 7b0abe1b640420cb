"""Files with bytes cut off or flipped give a result or a clear error, in bounded memory and time."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import xspectral as xs


def samples(folder):
    """Yield each file to spoil, with the path to read."""
    import mne

    from tests.io import test_eeg_files as eeg
    from tests.io import test_instrument_text, test_structs, vendor_files

    values = np.random.default_rng(0).integers(-99, 99, (1280, 2)).astype("<i2")
    for number, (text, *_) in enumerate(test_instrument_text.LAYOUTS.values()):
        (path := folder / f"{number}.txt").write_text("".join(text.splitlines(True)[:80]))
        yield path, path
    yield (
        (path := eeg.write_edf(folder / "a.edf", [("C3", "uV", 128, values[:, 0] + 0.0)], [(1, 2, "bad")])),
        path,
    )
    (paused := folder / "b.edf").write_bytes(path.read_bytes().replace(b"EDF+C", b"EDF+D"))
    yield paused, paused
    header = eeg.write_brainvision(folder, values.T)
    yield from ((header.with_suffix(suffix), header) for suffix in (".vhdr", ".vmrk"))
    mne.io.RawArray(values.T[:, :50], mne.create_info(2, 100, "stim")).save(path := folder / "a_raw.fif")
    yield path, path
    data = {
        "label": test_structs.cell("a", "b"),
        "trial": test_structs.cell(values.T[:, :9]),
        "time": np.arange(9) / 9,
    }
    scipy.io.savemat(path := folder / "a.mat", {"data": data}, do_compression=True)
    yield path, path
    stream = ("a", 100, "float32", np.arange(20) / 100, values[:20], [(0, 0), (5, 0)])
    yield (path := vendor_files.xdf(folder / "a.xdf", stream)), path
    yield (path := vendor_files.spikeglx(folder, values)).with_suffix(".meta"), path
    yield from (
        (vendor_files.phy(folder) / name, folder / "params.py") for name in ("params.py", "spike_times.npy")
    )


def spoilt(data, rng):
    if rng.random() < 0.3:
        return data[: rng.integers(len(data))]
    flipped = np.frombuffer(data, np.uint8).copy()
    places = rng.integers(min(len(data), rng.choice([200, 800, 10**6])), size=rng.integers(1, 4))
    flipped[places] ^= (1 << rng.integers(8, size=len(places))).astype(np.uint8)
    return flipped.tobytes()


def fuzz(folder, rounds, seed):
    import resource
    import signal

    import psutil

    warnings.simplefilter("ignore")
    rng, files, faults = np.random.default_rng(seed), list(samples(folder)), []
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**31,) * 2)
    for file, path in files:
        whole = file.read_bytes()
        for number in range(rounds):
            file.write_bytes(spoilt(whole, rng))
            signal.alarm(60)  # Ends the process.
            for reader in (xs.read, xs.read_events, xs.streams):
                try:
                    reader(path)
                except Exception as error:
                    if not isinstance(error, ValueError | OSError) or str(folder) not in str(error):
                        faults.append(f"{file.name}, round {number}, {reader.__name__}: {error!r}")
        file.write_bytes(whole)
    sys.exit("\n".join(faults) or None)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_spoilt_files(tmp_path):
    for library in ("mne", "neo", "pyxdf", "pyedflib"):
        pytest.importorskip(library)
    command = [sys.executable, "-m", "tests.io.test_fuzz", tmp_path, "12", "0"]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    fuzz(Path(sys.argv[1]), *map(int, sys.argv[2:]))
