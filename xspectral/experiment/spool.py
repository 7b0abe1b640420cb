"""Arrays that wait in a temporary file, so that memory need not hold them."""

import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..core.types import Array


class Spool:
    """A list of lists of arrays. Texts are stored as UTF-8, and nothing is pickled."""

    def __init__(self, folder: Path | None = None) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115  It lives as long as the spool.
        self._offsets: list[int] = []
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return len(self._offsets)

    def append(self, arrays: Sequence[Array]) -> None:
        """Store arrays of up to two dims, of floats or of texts."""
        self._offsets.append(self._file.seek(0, 2))
        heads, parts = [], []
        for array in arrays:
            if is_text := array.dtype == object:
                texts = [text.encode(errors="surrogatepass") for text in array.flat]
                parts.append(np.array([*map(len, texts)], np.int64).tobytes() + b"".join(texts))
            else:
                parts.append(np.asarray(array, float).tobytes())
            heads.append([is_text, len(parts[-1]), *array.shape, -1][:4])
        self._file.writelines([np.array([[len(heads), 0, 0, 0], *heads], np.int64).tobytes(), *parts])

    def __getitem__(self, number: int) -> list[Array]:
        self._file.seek(self._offsets[number])
        count, arrays = int.from_bytes(self._file.read(32)[:8], "little"), []
        for is_text, size, *shape in (
            np.frombuffer(self._file.read(32 * count), np.int64).reshape(-1, 4).tolist()
        ):
            data, shape = self._file.read(size), shape[:1] if shape[1] < 0 else shape
            if is_text:
                n_texts = int(np.prod(shape))
                edges = (8 * n_texts + np.r_[0, np.cumsum(np.frombuffer(data, np.int64, n_texts))]).tolist()
                texts = [
                    data[edges[at] : edges[at + 1]].decode(errors="surrogatepass") for at in range(n_texts)
                ]
                arrays.append(np.array(texts, object).reshape(shape))
            else:
                arrays.append(np.frombuffer(data).reshape(shape).copy())
        return arrays
