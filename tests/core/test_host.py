"""The library as a guest: in a program with its own threads, in a job with limits, on mixed processors."""

import contextlib
import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import threadpoolctl

import xspectral as xs
from tests.helpers import assert_close, noise
from xspectral.core.engine import resources, threads


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


def python(code, **environment):
    return subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment, text=True)


def first_in_is_first_out(look):
    """Run two overlapping tasks on threads that live on; return what each saw during and after its task."""
    steps, seen = threading.Barrier(2, timeout=30), {}

    def first():
        seen["first"] = threads.run_task(lambda: (look(), steps.wait(), steps.wait())[0])
        steps.wait(), steps.wait()
        seen["first after"] = look()

    def second():
        steps.wait()
        seen["second"] = threads.run_task(lambda: (steps.wait(), steps.wait(), look())[2])
        seen["second after"] = look()
        steps.wait()

    workers = [threading.Thread(target=work) for work in (first, second)]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in workers:
            action(thread)
    return seen


@pytest.fixture
def three_blas_threads():
    libraries = threads._pools().lib_controllers
    before = {library: library.num_threads for library in libraries}
    threads._set_threads(dict.fromkeys(libraries, 3))
    if blas_threads() != {3}:
        pytest.skip("this BLAS has no threads to set")
    yield
    threads._set_threads(before)


def test_lazy_work_leaves_blas_its_threads_and_the_program_its_say(three_blas_threads):
    lazy = noise(64, 8, 256).chunk(epoch=4).spec.coherence()
    for _ in range(5):
        lazy.compute(num_workers=4)
        assert blas_threads() == {3}
    with threadpoolctl.threadpool_limits(2):
        assert blas_threads() == {2}
        lazy.compute(num_workers=4)
        assert blas_threads() == {2}
    assert blas_threads() == {3}


def test_the_last_task_out_restores_what_the_first_found(three_blas_threads):
    seen = first_in_is_first_out(blas_threads)
    assert seen == {"first": {1}, "second": {1}, "first after": {3}, "second after": {3}}


def test_a_blas_with_a_count_per_thread(monkeypatch):
    class Library(threading.local):
        num_threads = 3

        def set_num_threads(self, count):
            self.num_threads = count

    library = Library()
    pools = SimpleNamespace(lib_controllers=[library], limit=lambda limits: contextlib.nullcontext())
    monkeypatch.setattr(threads, "_pools", lambda: pools)
    seen = first_in_is_first_out(lambda: library.num_threads)
    assert seen == {"first": 1, "second": 1, "first after": 3, "second after": 3}


@pytest.mark.slow
def test_processors_share_no_file_of_the_kernel_cache(tmp_path):
    """Nodes that fill a cold cache at once each see it empty, as each does here."""
    code = "import numpy as np, xspectral as xs; xs.from_array(np.zeros(9), 1).spec.segment()"
    names = []
    for node, environment in enumerate([{}, {"NUMBA_CPU_NAME": "generic"}]):
        python(code, NUMBA_CACHE_DIR=str(tmp_path / str(node)), **environment)
        names.append({path.name for path in (tmp_path / str(node)).rglob("*.nb?")})
    assert all(names)
    assert not names[0] & names[1]


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    def make(membership, files):
        for name, text in {"self": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        resources.memory_limit.cache_clear()
        resources._cpu_quota.cache_clear()

    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    yield make
    make("", {})  # Forgets the limits.


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {
                "slurm/job_7/memory.max": 10**8,
                "slurm/job_7/cpu.max": "250000 100000",
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/step_0/cpu.max": "max 100000",
                "slurm/job_8/memory.max": 10**6,
            },
        ),
        (
            "5:memory:/slurm/job_7\n3:cpu,cpuacct:/slurm/job_7\n2:cpuset:/other",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/job_7/memory.limit_in_bytes": 10**8,
                "cpu,cpuacct/slurm/cpu.cfs_quota_us": 300000,
                "cpu,cpuacct/slurm/cpu.cfs_period_us": 100000,
                "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": -1,
                "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
            },
        ),
        ("0::/a/path/of/the/host", {"memory.high": 10**8, "cpu.max": "300000 100000"}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_a_jobs_limits_are_seen(cgroups, membership, files):
    cgroups(membership, files)
    assert threads.thread_count() == 3
    with dask.config.set(num_workers=5):
        assert threads.thread_count() == 5
    with pytest.raises(MemoryError, match=r"may use 0\.1 GB"):
        noise(100_000).spec.morlet(np.linspace(5, 45, 100))


def test_a_limit_on_resident_memory_is_seen():
    pytest.importorskip("resource")
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_RSS, (10**8, 10**8));"
        "from xspectral.core.engine.resources import memory_limit; print(memory_limit())"
    )
    assert int(python(code)) == 10**8


@pytest.mark.slow
def test_bispectra_without_the_compiler(tmp_path):
    da = noise(70, 4, 16)
    xs.save(da, tmp_path / "in.nc")
    code = (
        f"import os, xspectral as xs; os.chdir({str(tmp_path)!r}); da = xs.read('in.nc')\n"
        "for name in ('bicoherence', 'pac', 'delay'): xs.save(getattr(da.spec, name)(), name + '.nc')"
    )
    python(code, NUMBA_DISABLE_JIT="1")
    for name in ("bicoherence", "pac", "delay"):
        assert_close(xs.read(tmp_path / f"{name}.nc"), getattr(da.spec, name)())


@pytest.mark.parametrize("features", ["+avx512f", "+avx2"])
def test_the_sums_of_pairs_are_right_for_either_kind_of_processor(features):
    code = """
import numpy as np
from xspectral.spec.kernels import triple
z = np.random.default_rng(0).standard_normal((103, 13, 40)).view(complex)
sums = triple.triple_sums(z[None], np.array([(k, 1, 2) for k in range(13)]), range(1, 4), range(2, 12))
f1, f2 = np.ogrid[1:4, 2:12]
expected = (z[:, :, f1] * z[:, 1:2, f2] * z[:, 2:3, f1 + f2].conj()).sum(axis=0)
np.testing.assert_allclose(sums[0], expected, rtol=1e-11)
print(triple._ONE_PASS)
"""
    # Uncompiled, as this processor may lack the instructions.
    assert python(code, NUMBA_DISABLE_JIT="1", NUMBA_CPU_FEATURES=features).strip() == str("512" in features)
