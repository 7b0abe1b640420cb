"""Names that are imported on first use, so that ``import xspectral`` stays quick."""

import importlib
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any


def on_first_use(module: str, **sources: str) -> Callable[[str], Any]:
    """Return a ``__getattr__`` for a module. Each source is ``"package.module"`` or ``"module:name"``."""

    def find(name: str) -> Any:
        if name not in sources:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        source, _, member = sources[name].partition(":")
        found = importlib.import_module(source)
        return getattr(found, member) if member else found

    return find


class _Scipy:
    # SciPy's packages import one another, which can deadlock where two threads start at once.
    _importing = threading.RLock()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        with self._importing:
            package = importlib.import_module(f"scipy.{name}")
        setattr(self, name, package)
        return package


if TYPE_CHECKING:
    import scipy
else:
    #: SciPy, whose ``signal`` and ``stats`` alone take as long to import as xarray and dask.
    scipy = _Scipy()

__all__ = ["on_first_use", "scipy"]
