"""A batch whose cluster fails it. Each fault is named, and finished outputs stay."""

import os
from pathlib import Path

import dask
import psutil
import pytest

import xspectral as xs
from tests.helpers import assert_close, noise
from xspectral.batch.clusters import local_cluster
from xspectral.batch.jobs import Job
from xspectral.io.netcdf import files

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture
def cluster():
    impatient = {"distributed.scheduler.allowed-failures": 0, "distributed.comm.timeouts.connect": "5s"}
    with dask.config.set(impatient), local_cluster(1) as running:
        yield running


@pytest.fixture
def run(command, cluster, monkeypatch):
    """Run three recordings in turn, of which the second meets a fault."""
    for name in "abc":
        xs.save(noise(8, 2, 64), f"{name}.nc")
    Path("r.yaml").write_text("inputs: '?.nc'\nchunks: 3\nsteps: [spec.psd]\noutput: out/{stem}.nc")
    read = Job._input

    def run_with(fault, wait=600):
        monkeypatch.setattr(
            Job, "_input", lambda job: fault(read(job)) if job.source.stem == "b" else read(job)
        )
        code, text = command(
            "run", "r.yaml", "--scheduler", cluster.scheduler_address, "--jobs", 1, "--wait", wait
        )
        assert code == 1
        assert_close(xs.read("out/a.nc"), noise(8, 2, 64).spec.psd())
        assert not list(Path("out").glob(".*"))
        return text

    return run_with


def test_all_workers_are_gone(run, cluster):
    def fault(da):
        cluster.scale(0)
        cluster.sync(cluster._correct_state)
        return da

    text = run(fault, wait=1)
    assert "All workers are gone" in text
    assert "1 done, 2 failed" in text


def test_the_scheduler_closes(run, cluster):
    def fault(da):
        cluster.close()
        return da

    text = run(fault)
    assert "scheduler has closed" in text
    assert "1 done, 2 failed" in text


def test_the_workers_cannot_see_an_input(run):
    def fault(da):
        os.remove("b.nc")
        return da

    text = run(fault)
    assert "cannot see" in text
    assert "2 done, 1 failed" in text


def killed(block):
    psutil.Process().kill()


def test_a_worker_runs_out_of_memory(run):
    text = run(lambda da: da.copy(data=da.data.map_blocks(killed, meta=da.data._meta)))
    assert "ran out of memory" in text
    assert "2 done, 1 failed" in text


@pytest.mark.parametrize("is_shared", [True, False])
def test_workers_write_and_draw_where_they_see_the_folder(cluster, tmp_path, monkeypatch, is_shared):
    da = noise(8, 2, 64)
    xs.save(da, tmp_path / "a.nc")
    (tmp_path / "r.yaml").write_text(
        "inputs: a.nc\nchunks: 3\nsteps: [spec.hilbert, abs]\noutput: out/a.nc\nfigure: out/a.png"
    )
    monkeypatch.setattr(files, "_SMALL_BYTES", 1)
    if is_shared:
        monkeypatch.setattr(Job, "draw", None)  # In this process only.
    else:
        monkeypatch.setattr(files, "workers_see", lambda path: False)
    with distributed.Client(cluster) as client, distributed.get_task_stream(client) as stream:
        assert xs.batch.run(tmp_path / "r.yaml").error.tolist() == [""]
    assert any("save-" in str(task["key"]) for task in stream.data) == is_shared
    assert_close(xs.read(tmp_path / "out/a.nc").values, abs(da.spec.hilbert()).values)
    assert (tmp_path / "out/a.png").exists()
