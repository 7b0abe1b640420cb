"""The warning that a number cannot be trusted, or that something was assumed."""

import sys
import threading
import warnings
from collections import deque
from collections.abc import Hashable
from types import FrameType

_said: deque[tuple[Hashable, str]] = deque(maxlen=256)
_saying = threading.Lock()


class XspectralWarning(UserWarning):
    """A result needs a second look; the message says why, and what to try.

    ``warnings.simplefilter("error", xs.XspectralWarning)`` makes each one stop the analysis.
    """

    __module__ = "xspectral"


def warn(message: str, once: Hashable = None) -> None:
    """Issue an `XspectralWarning` at the line of the program that called the library.

    From a cluster's worker it goes to the client. Tasks that share ``once`` say each thing only once.
    """
    if once is not None:
        with _saying:
            if (once, message) in _said:
                return
            _said.append((once, message))
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "xspectral":
        frame, level = frame.f_back, level + 1
    if _on_a_worker():
        sys.modules["distributed"].warn(message, XspectralWarning)
    else:
        warnings.warn(message, XspectralWarning, stacklevel=level)


def _on_a_worker() -> bool:
    try:
        return sys.modules["distributed"].get_worker() is not None
    except (KeyError, ValueError, AttributeError):
        return False
