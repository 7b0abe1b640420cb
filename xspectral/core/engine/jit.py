"""Compilation of kernels: on first use, serial, without the GIL, and cached on disk."""

import functools
import hashlib
import threading
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from numba.extending import register_jitable

# No "nnan" or "ninf": NaN has to reach the result.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_compiling = threading.Lock()

#: Marks a function that only kernels call. ``njit`` would compile it again for each constant that it is passed.
helper: Callable[[Callable[..., Any]], Callable[..., Any]] = register_jitable(
    forceinline=True, no_cfunc_wrapper=True, **_OPTIONS
)


def _argument_type(text: str) -> Any:
    """Parse ``"f8[:,::1]"``; an array is read-only unless it starts with ``"out "``."""
    dtype, _, axes = text.removeprefix("out ").partition("[")
    if not axes:
        return getattr(numba.types, dtype)
    layout = "C" if axes.endswith("::1]") else "A"
    readonly = not text.startswith("out ")
    return numba.types.Array(getattr(numba.types, dtype), axes.count(",") + 1, layout, readonly=readonly)


def _host_features() -> str:
    try:
        return llvmlite.binding.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def compiles_to(feature: str) -> bool:
    """Return whether kernels use a set of instructions, by LLVM's name for it."""
    chosen = numba.config.CPU_FEATURES
    return f"+{feature}" in (_host_features() if chosen is None else chosen).split(",")


@functools.cache
def _processor() -> str:
    """Return a short name of the instructions that kernels are compiled to."""
    settings = [getattr(numba.config, name) for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")]
    host = [llvmlite.binding.get_process_triple(), llvmlite.binding.get_host_cpu_name(), _host_features()]
    return hashlib.sha256(repr([*host, *settings, numba.__version__]).encode()).hexdigest()[:10]


def kernel(*arguments: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function for exactly these argument types.

    Numba numbers a function's cache files without a lock, so two entries can end up under one name. Here
    each signature and processor has a name of its own, and processes that race write the same code.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled() -> Callable[..., Any]:
            signature = tuple(map(_argument_type, arguments))
            function.__qualname__ = f"{function.__name__}_{_processor()}"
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
