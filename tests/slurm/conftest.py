"""These tests start daemons, so they run only in the empty network that ``make test-slurm`` gives them."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest


@pytest.fixture(autouse=True)
def own_network(monkeypatch):
    if "XSPECTRAL_OWN_NETWORK" not in os.environ:
        pytest.skip("make test-slurm runs this")
    assert {name for name, stats in psutil.net_if_stats().items() if stats.isup} <= {"lo"}
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # Name look-up fails with only one address.
    subprocess.run(["ip", "address", "replace", "127.0.0.2/8", "dev", "lo"], check=True)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


@pytest.fixture
def start():
    """Start a program, which ends with the test, as do its children."""

    def stop(process):
        for member in [*process.children(recursive=True), process]:
            member.kill()
        process.wait()

    with ExitStack() as stack:

        def started(*command):
            process = psutil.Popen([str(word) for word in command])
            stack.callback(stop, process)
            return process

        yield started
