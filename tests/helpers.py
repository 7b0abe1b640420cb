import time

import dask
import numpy as np
import scipy.signal
import xarray as xr

import xspectral as xs

#: The electrodes of the 10-20 system.
CAP = [
    "Fp1",
    "Fp2",
    "F7",
    "F3",
    "Fz",
    "F4",
    "F8",
    "T7",
    "C3",
    "Cz",
    "C4",
    "T8",
    "P7",
    "P3",
    "Pz",
    "P4",
    "P8",
    "O1",
    "O2",
]


def noise(*shape, rate=100.0, seed=0, **options):
    return xs.from_array(np.random.default_rng(seed).standard_normal(shape), rate, **options)


def no_compute():
    def refuse(*args, **kwargs):
        raise AssertionError("computed at the call")

    return dask.config.set(scheduler=refuse)


def assert_close(actual, expected, tolerance=1e-9):
    """Equal NaN, and values equal relative to the largest expected one."""
    if isinstance(actual, xr.DataArray) and isinstance(expected, xr.DataArray):
        actual = actual.transpose(*expected.dims)
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape or expected.ndim == 0
    assert np.isfinite(expected).any()
    size = np.abs(expected[np.isfinite(expected)]).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * (size or 1))


def peak(da):
    """The coordinates of the largest value."""
    at = da.compute().argmax(...)
    return tuple(da[dim].values[int(at[dim])].item() for dim in da.dims)


def read_both_ways(path, *args, **options):
    """Read a file, and check that a lazy read in odd chunks gives the same."""
    da = xs.read(path, *args, **options)
    with no_compute():
        lazy = xs.read(
            path, *args, chunks={"time": 333, **({"channel": 2} if "channel" in da.dims else {})}, **options
        )
    assert lazy.chunks is not None
    xr.testing.assert_identical(lazy.compute(), da)
    return da


def component(name, when=None, **args):
    """A class with its arguments, as an experiment file lists it."""
    return {"class": name, "args": args} | ({"when": when} if when else {})


def wait_until(condition, seconds=120):
    """The deadline only ends a test that would hang; nothing is timed by it."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def per_subject(values, *dims, **coords):
    """Plain numbers with subjects first."""
    return xr.DataArray(values, dims=("subject", *dims)).assign_coords(coords)


def rhythms(rng, *shape):
    """Independent AR(2) signals that peak at 10 Hz of 100, along the last axis."""
    longer = rng.standard_normal((*shape[:-1], shape[-1] + 200))
    return scipy.signal.lfilter([1], [1, -1.55, 0.92], longer)[..., 200:]
