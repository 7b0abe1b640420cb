"""Compilation of kernels: on first use, serial, without the GIL, and cached on disk."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numba

# No "nnan" or "ninf": NaN has to reach the result.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_compiling = threading.Lock()

#: Compiles a function that only kernels call.
helper: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(forceinline=True, **_OPTIONS)


def _argument_type(text: str) -> Any:
    """Parse ``"f8[:,::1]"``; an array is read-only unless it starts with ``"out "``."""
    dtype, _, axes = text.removeprefix("out ").partition("[")
    if not axes:
        return getattr(numba.types, dtype)
    layout = "C" if axes.endswith("::1]") else "A"
    readonly = not text.startswith("out ")
    return numba.types.Array(getattr(numba.types, dtype), axes.count(",") + 1, layout, readonly=readonly)


def kernel(*arguments: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function for exactly these argument types.

    With one signature per kernel, processes that fill the cache at once write the same entry.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled() -> Callable[..., Any]:
            signature = tuple(map(_argument_type, arguments))
            try:
                return numba.njit(signature, cache=True, **_OPTIONS)(function)
            except (RuntimeError, OSError):  # No folder can hold the cache.
                return numba.njit(signature, **_OPTIONS)(function)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            with _compiling:
                machine_code = compiled()
            return machine_code(*args)

        return call

    return decorate
