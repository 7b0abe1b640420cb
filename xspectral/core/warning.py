"""The warning that a number cannot be trusted, or that something was assumed."""

import sys
import warnings
from types import FrameType


class XspectralWarning(UserWarning):
    """A result needs a second look; the message says why, and what to try.

    ``warnings.simplefilter("error", xs.XspectralWarning)`` makes each one stop the analysis.
    """

    __module__ = "xspectral"


def warn(message: str) -> None:
    """Issue an `XspectralWarning` at the line of the program that called the library."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "xspectral":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, XspectralWarning, stacklevel=level)
