"""A user's own simulator, in the place of a model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.metadata import UNKNOWN_UNIT
from ...core.seeds import generator
from ...core.types import Array
from .terms import Model


@dataclass(frozen=True, kw_only=True)
class Simulator(Model):
    """A function with the names of its parameters. It has no terms, so only ABC can fit it."""

    function: Callable[..., Any]
    parameters: tuple[str, ...]
    base: str = "simulator"

    @cached_property
    def roles(self) -> dict[str, str]:
        """As in `Model`."""
        return dict.fromkeys(self.parameters, "own")

    @property
    def units(self) -> list[str]:
        """As in `Model`."""
        return [UNKNOWN_UNIT] * len(self.parameters)

    def allows(self, parameters: Array, rate: float) -> Array:
        """Return which rows are possible, which only the priors say."""
        return np.all(np.isfinite(parameters), axis=1)

    def simulate(self, values: Array, seed: int, n_epochs: int, n_times: int, rate: float) -> Array:
        """Return ``(epoch, time)``."""
        named = dict(zip(self.parameters, values.tolist(), strict=True))
        epochs = np.asarray(self.function(generator(seed), n_epochs, n_times, rate, **named))
        if epochs.shape != (n_epochs, n_times) or epochs.dtype.kind not in "biuf":
            raise ValueError(
                f"The simulator must return real numbers of the shape (n_epochs, n_times) = {(n_epochs, n_times)}, "
                f"but gave {epochs.dtype} of the shape {epochs.shape}."
            )
        return np.array(epochs, float, order="C")
