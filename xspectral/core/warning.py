"""The warning that a number cannot be trusted, or that something was assumed."""

import sys
import threading
import warnings
from collections import deque
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from types import FrameType
from typing import Literal

TOPIC = "xspectral_warnings"
_said: deque[tuple[Hashable, str]] = deque(maxlen=256)
_saying = threading.Lock()
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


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
    if (collector := _collector.get()) is not None:
        collector.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "xspectral":
        frame = frame.f_back
        level = level + 1
    if _on_a_worker():
        _send(message)
    else:
        warnings.warn(message, XspectralWarning, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Yield a list that gets the messages of `warn` in place of the user. Other threads are not affected."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def filters_kept(action: Literal["ignore"] | None = None) -> AbstractContextManager[object]:
    """Return a context that puts the warning filters back, and may hide other libraries' warnings meanwhile.

    It does so only on the main thread. All threads share the filters, and two that each put back what they found
    can leave every warning hidden for good.
    """
    is_main = threading.current_thread() is threading.main_thread()
    return warnings.catch_warnings(action=action) if is_main else nullcontext()


def _send(message: str) -> None:
    """Send a worker's warning to the client, or to the `TOPIC` that its task is annotated with."""
    distributed = sys.modules["distributed"]
    worker = distributed.get_worker()
    task = worker.state.tasks.get(getattr(distributed.worker.thread_state, "key", None))
    if topic := (getattr(task, "annotations", None) or {}).get(TOPIC):
        worker.log_event(topic, message)
    else:
        distributed.warn(message, XspectralWarning)


def _on_a_worker() -> bool:
    try:
        return sys.modules["distributed"].get_worker() is not None
    except (KeyError, ValueError, AttributeError):
        return False
