"""Bispectra, delays and PAC against the same calls at an earlier commit, by default the first release."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
COMMIT = os.environ.get("AGAINST", "6b16c6a")
ROUNDS = 40
CALLS = {
    "bispectrum": "noise(400, 8, 500, rate=500).spec.bispectrum",
    "delay": "noise(60, 8, 250, rate=250).spec.delay",
    "pac": "partial(noise(100, 32, 500, rate=500).spec.pac, (2, 20), freq2=(30, 150), norm=None)",
}
#: Each side stays alive, and times one call for each line that it is sent, so that both meet the same machine.
SERVER = """
import sys
from functools import partial
import numpy as np
from benchmarks.harness import noise, on_cores, seconds
call = {call}
with on_cores(1):
    print(np.nansum(abs(call().values)), flush=True)
    for _ in sys.stdin:
        print(min(seconds(call) for _ in range(2)), flush=True)
"""


def ask(server):
    print(file=server.stdin, flush=True)
    return float(server.stdout.readline())


def main():
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", COMMIT, "xspectral", "benchmarks"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        for name, call in CALLS.items():
            with ExitStack() as stack:
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
                command = [sys.executable, "-c", SERVER.format(call=call)]
                sides = [
                    stack.enter_context(subprocess.Popen(command, cwd=at, **pipes)) for at in (ROOT, earlier)
                ]
                np.testing.assert_allclose(*(float(side.stdout.readline()) for side in sides), rtol=1e-9)
                times = np.array([[ask(side) for side in sides] for _ in range(ROUNDS)])
            now, then = times.min(axis=0)
            print(
                f"{name}: {now * 1e3:.1f} ms against {then * 1e3:.1f} ms at {COMMIT}: {now / then:.2f} of its "
                f"time, and {np.median(times[:, 0] / times[:, 1]):.2f} in the median round (limit 0.8)"
            )
