"""A real scheduler and two worker processes, on loopback."""

import os
import pickle
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask
import psutil
import pytest

import xspectral as xs
from tests.helpers import assert_close, noise, wait_until
from tests.stages import CASES
from tests.test_every_stage import signal
from xspectral.batch.clusters import computing_on, local_cluster
from xspectral.batch.jobs import Job
from xspectral.io.netcdf import files

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as running_cluster:
        yield running_cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        connected.wait_for_workers(2, timeout=60)
        yield connected


def test_it_listens_on_loopback_only(client):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [item for process in processes for item in process.net_connections() if item.status == "LISTEN"]
    assert len(sockets) >= 3
    assert {item.laddr.ip for item in sockets} == {"127.0.0.1"}


def test_every_stage_gives_the_in_memory_answer(client, tmp_path):
    for case in CASES:
        da = signal(case)
        xs.save(da, tmp_path / "in.nc")
        xs.save(
            case.call(xs.read(tmp_path / "in.nc", chunks=401 if case.continuous else 4)), tmp_path / "out.nc"
        )
        with dask.config.set(scheduler="sync"):
            assert_close(xs.read(tmp_path / "out.nc"), case.call(da).compute(), case.tolerance)


def test_twenty_rounds_of_open_analyse_and_save(client, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_SMALL_BYTES", 2**13)
    expected = noise(12, 2, 128)
    xs.save(expected, path := tmp_path / "a.nc")
    for _ in range(20):
        xs.save(xs.read(path, chunks=3).spec.bandpass(1, 45), path)
        expected = expected.spec.bandpass(1, 45)
    assert_close(xs.read(path), expected)


def test_tiles_of_persisted_epochs(client, monkeypatch):
    monkeypatch.setattr("xspectral.spec.kernels.delay._PLANE_BYTES", 1)
    monkeypatch.setattr("xspectral.core.reduction.CHUNK_BYTES", 1)
    coefficients = noise(9, 2, 30).spec.fft()
    delay = coefficients.chunk(epoch=3).persist().spec.delay()
    assert len(distributed.futures_of(delay.data)) == 3
    assert_close(delay, coefficients.spec.delay())


def test_every_lazy_result_keeps_its_persisted_input(client):
    """The cluster forgets a chunk once nothing holds its future."""
    forgetful = []
    for case in CASES:
        da = signal(case).chunk({"time": 401} if case.continuous else {"epoch": 4}).persist()
        result = case.call(da)
        if dask.is_dask_collection(result) and not distributed.futures_of(result):
            forgetful.append(case.stage)
    assert not forgetful


def dying_once(folder, block, block_id=None):
    """The first worker to reach the middle chunk dies with all that it holds."""
    if block_id[0] == 3 and not (folder / "pid").exists():
        (folder / "pid").write_text(str(os.getpid()))
        psutil.Process().kill()
    return block


@pytest.mark.parametrize("job", ["bispectrum", "abc"])
def test_a_killed_worker_changes_no_result(client, job, tmp_path):
    da = xs.simulate.ou(0.02, n_epochs=60, duration=0.5, seed=0)
    analyse = (lambda x: x.spec.bispectrum()) if job == "bispectrum" else (lambda x: x.timescale.fit(seed=0))
    chunks = da.chunk(epoch=10).data
    deadly = da.copy(data=chunks.map_blocks(partial(dying_once, tmp_path), meta=chunks._meta))
    assert_close(analyse(deadly).compute(), analyse(da), 1e-7)
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


def test_the_command_on_a_cluster(cluster, command):
    xs.save(noise(8, 2, 64), "a.nc")
    Path("recipe.yaml").write_text("inputs: a.nc\nchunks: 3\nsteps: [spec.delay]\noutput: out/{stem}.nc")
    for place in (["--scheduler", cluster.scheduler_address], ["--workers", 1, "--memory-limit", "2GB"]):
        assert "1 done" in command("run", "recipe.yaml", "--force", *place)[1]
        assert_close(xs.read("out/a.nc"), noise(8, 2, 64).spec.delay())


def test_the_graph_holds_no_data(tmp_path):
    da = noise(200, 8, 2000)
    xs.save(da, tmp_path / "a.nc")
    result = xs.read(tmp_path / "a.nc", chunks=10).spec.coherence()
    assert len(pickle.dumps(result.data.dask)) < da.nbytes / 100


def test_a_recipe_runs_on_the_client_that_is_given(cluster, tmp_path):
    xs.save(noise(8, 2, 64), tmp_path / "a.nc")
    (tmp_path / "r.yaml").write_text("inputs: a.nc\nchunks: 3\nsteps: [spec.psd]\noutput: out/{stem}.nc")
    with distributed.Client(cluster, set_as_default=False) as given:
        before, settings = cluster.scheduler.n_tasks, dict(dask.config.config)
        assert xs.batch.run(tmp_path / "r.yaml", given).status.tolist() == ["done"]
        assert cluster.scheduler.n_tasks > before
        assert (given.status, dask.config.config) == ("running", settings)
    assert_close(xs.read(tmp_path / "out/a.nc"), noise(8, 2, 64).spec.psd())
    with pytest.raises(TypeError, match=r"Client\(cluster\)"):
        xs.batch.run(tmp_path / "r.yaml", cluster)


def test_workers_that_arrive_late_are_all_used(tmp_path, monkeypatch):
    for number in range(4):
        xs.save(noise(8, 2, 64), tmp_path / f"{number}.nc")
    (tmp_path / "r.yaml").write_text("inputs: '?.nc'\nsteps: [spec.psd]\noutput: out/{stem}.nc")
    started, threads, run = [], [0], Job.run

    @contextmanager
    def growing_cluster(client):
        yield lambda: threads[0]

    def run_together(job, warnings):
        started.append(job)
        if len(started) >= 2:  # Two start without any worker; the others only once workers have come.
            threads[0] = 4
        wait_until(lambda: len(started) == 4)
        run(job, warnings)

    monkeypatch.setattr("xspectral.batch.runner.computing_on", growing_cluster)
    monkeypatch.setattr(Job, "run", run_together)
    assert xs.batch.run(tmp_path / "r.yaml").error.tolist() == [""] * 4


def test_the_threads_of_a_cluster_are_counted_anew(cluster, client):
    with computing_on(client) as n_threads:
        assert n_threads() == 2
        cluster.scale(3)
        wait_until(lambda: n_threads() == 3)
    cluster.scale(2)
    wait_until(lambda: len(client.nthreads()) == 2)


def test_marks_on_workers_and_their_warnings_at_the_client(client):
    da = noise(2, 3000).events.mark([(5, 6)])
    assert_close(da.chunk(time=700).persist().spec.psd(), da.spec.psd())
    da[0, 2000] = float("nan")
    with pytest.warns(xs.XspectralWarning, match="25 to 27 of 27 epochs") as caught:
        da.chunk(time=700).spec.psd().compute()
        wait_until(lambda: len(caught))
