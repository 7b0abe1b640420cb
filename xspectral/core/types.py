"""Type aliases that the layers share."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A NumPy or a dask array.
AnyArray: TypeAlias = Any
Labels: TypeAlias = Hashable | Sequence[Hashable] | None
PairList: TypeAlias = Sequence[Sequence[Hashable]] | None
Over: TypeAlias = str | Sequence[str] | None
Range: TypeAlias = tuple[float, float]
