"""A scheduler and three workers, each in a network of its own. One loses its link in the middle of a job."""

import os
import subprocess

import dask
import pytest

import xspectral as xs
from tests.helpers import assert_close, wait_until

distributed = pytest.importorskip("distributed")
HUB = "10.0.0.1"
IMPATIENT = {
    "distributed.scheduler.worker-ttl": "15s",
    "distributed.comm.timeouts.connect": "10s",
    "distributed.comm.timeouts.tcp": "12s",
}


def ip(words, inside=None):
    entering = ["nsenter", f"--target={inside.pid}", "--net"] if inside else []
    subprocess.run([*entering, "ip", *words.split()], check=True)


@pytest.fixture
def client(start, monkeypatch):
    for key, value in IMPATIENT.items():
        monkeypatch.setenv(f"DASK_{key.replace('.', '__').replace('-', '_').upper()}", value)
    for words in ("link add hub type bridge", f"address add {HUB}/24 dev hub", "link set hub up"):
        ip(words)
    start("dask", "scheduler", "--host", HUB, "--no-dashboard", "--dashboard-address", f"{HUB}:0")
    for number in (2, 3, 4):
        node = start("unshare", "--net", "sleep", "infinity")
        wait_until(lambda node=node: node.name() == "sleep")
        ip(f"link add cable{number} type veth peer name eth0 netns {node.pid}")
        ip(f"link set cable{number} master hub up")
        for words in (f"address add 10.0.0.{number}/24 dev eth0", "link set eth0 up", "link set lo up"):
            ip(words, node)
        options = (
            "--host",
            f"10.0.0.{number}",
            "--name",
            number,
            "--nthreads",
            1,
            "--no-nanny",
            "--no-dashboard",
        )
        start("nsenter", f"--target={node.pid}", "--net", "dask", "worker", f"{HUB}:8786", *options)
    with distributed.Client(f"{HUB}:8786", timeout=60) as connected:
        connected.wait_for_workers(3, timeout=60)
        yield connected
    for name in ("cable2", "cable3", "cable4", "hub"):
        ip(f"link delete {name}")


class CutOff(distributed.WorkerPlugin):
    """The first worker to finish a task of some name takes down its own link, and keeps that task's result."""

    def __init__(self, task, witness):
        self.task, self.witness = task, witness

    def transition(self, key, start, finish, **_):
        if (start, finish) == ("executing", "memory") and self.task in str(key):
            try:
                os.mkdir(self.witness)
            except FileExistsError:
                return
            subprocess.run(["ip", "link", "set", "eth0", "down"], check=True)


@pytest.mark.parametrize("task", ["bispectrum", "simulate"])
def test_the_result_equals_the_local_one(client, task, tmp_path):
    da = xs.simulate.ou(0.02, n_epochs=60, duration=0.5, seed=0)
    analyse = (lambda x: x.spec.bispectrum()) if task == "bispectrum" else (lambda x: x.timescale.fit(seed=0))
    client.register_plugin(CutOff(task, tmp_path / "cut"))
    found = analyse(da.chunk(epoch=10)).compute()
    assert (tmp_path / "cut").exists()
    assert len(client.nthreads()) == 2
    with dask.config.set(scheduler="threads"):
        assert_close(found, analyse(da), 1e-7)
