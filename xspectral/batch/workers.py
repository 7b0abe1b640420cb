"""What dask runs in each of our own worker processes as it starts."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def dask_setup(_: object) -> None:
    """Let malloc keep some freed memory. With dask's setting, every temporary array is mapped and zeroed anew."""
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_TRIM_THRESHOLD, 2**26)
        library.mallopt(_MMAP_THRESHOLD, 2**24)
