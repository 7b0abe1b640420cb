import os
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import dask.array
import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st

import xspectral as xs
from tests.helpers import assert_close, noise
from xspectral.core.engine import threads
from xspectral.core.engine.windows import cut_windows


@given(st.lists(st.integers(-15, 60), max_size=8), st.integers(1, 25), st.integers(1, 50))
def test_windows_equal_slices_of_a_padded_copy(starts, length, chunk):
    values = np.arange(100.0).reshape(2, 50)
    padded = np.pad(values, ((0, 0), (50, 50)), constant_values=np.nan)
    expected = padded[:, np.array(starts, int)[:, None] + 50 + np.arange(length)]
    for source in (values, dask.array.from_array(values, (1, chunk))):
        np.testing.assert_array_equal(cut_windows(source, np.array(starts), length), expected)


@pytest.mark.parametrize("count", [2, 7])
def test_threads_change_only_rounding(count):
    da = noise(300, 1, 400)
    with dask.config.set(num_workers=1):
        expected = da.spec.bicoherence()
    with dask.config.set(num_workers=count):
        assert_close(da.spec.bicoherence(), expected, 1e-12)


def test_empty_chunks_add_nothing():
    da = noise(10, 2, 32)
    assert_close(da.chunk(epoch=(4, 0, 6)).spec.coherence(), da.spec.coherence())
    with pytest.raises(ValueError, match="nothing to average"):
        da[:0].spec.psd()


def test_blas_is_serial_inside_tasks_only():
    def blas_threads(_=None):
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    before = blas_threads()
    assert all(counts <= {1} for counts in threads.run_jobs(blas_threads, [0, 1, 2]))
    assert blas_threads() == before


def test_progress_shows_only_when_watched(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for watched in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda watched=watched: watched)
        with threads.progress(3, "work", delay=0) as advance:
            advance()
        assert ("work" in capsys.readouterr().err) == watched


def test_importing_loads_nothing_heavy():
    code = "import sys, xspectral; print({'matplotlib', 'jax', 'mne', 'distributed'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.slow
@pytest.mark.parametrize("cache", ["writable", "nowhere"])
def test_two_processes_start_at_once(tmp_path, cache):
    shutil.copytree(
        Path(xs.__file__).parent, tmp_path / "xspectral", ignore=shutil.ignore_patterns("__pycache__")
    )
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    if cache == "nowhere":
        # Files in the way of the cache folders block even root, as a read-only install blocks a user.
        for folder in [path.parent for path in tmp_path.rglob("__init__.py")]:
            (folder / "__pycache__").touch()
        environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "xspectral" / "py.typed"))
    code = "import xspectral as xs; print(xs.simulate.delayed_pair(seed=0).spec.delay().idxmax('lag')[0, 1].item())"
    options = {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", code], **options) for _ in range(2)]
    assert [process.communicate()[0].strip() for process in processes] == ["0.05", "0.05"]
    assert any(tmp_path.rglob("*.nbi")) == (cache == "writable")


def test_slow_imports_wait_until_they_are_needed():
    slow = "{'scipy.signal', 'scipy.stats', 'scipy.optimize', 'pydantic', 'typer'}"
    code = "import sys, xarray, dask.array; known = set(sys.modules); import xspectral;"
    code += f"print({slow} & set(sys.modules) - known)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("area", ["spec", "events", "sync", "timescale"])
def test_each_package_has_its_plot(area):
    assert getattr(xs, area).plot is getattr(xs.plot, area)
    assert not hasattr(getattr(xs, area), "plots")


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(xs.XspectralWarning) as caught:
        noise(2, 1000).spec.segment(1, overlap=0.9).spec.bootstrap(2)
    assert [item.filename for item in caught] == [__file__]
    assert issubclass(xs.XspectralWarning, UserWarning)
