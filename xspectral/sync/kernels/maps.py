"""Maps between two clocks, in seconds."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.types import Array

MODELS = ("shift", "linear", "piecewise")


def robust_line(x: Array, y: Array) -> tuple[float, float]:
    """Return the intercept and the slope of a line that outliers do not move (Tukey's biweight)."""
    half = len(x) // 2
    if half == 0:
        return float(y[0] - x[0]), 1.0
    centre = x.mean()
    x, excess = x - centre, y - x  # The clocks' difference is small, so it keeps its precision.
    slope = np.median((excess[-half:] - excess[:half]) / (x[-half:] - x[:half]))
    level = np.median(excess - slope * x)
    for _ in range(5):
        residual = excess - level - slope * x
        scale = 6 * np.quantile(np.abs(residual), 0.6)
        if scale == 0:
            break
        weights = np.maximum(1 - (residual / scale) ** 2, 0) ** 2
        middle = np.average(x, weights=weights)
        step = np.sum(weights * (x - middle) * residual) / np.sum(weights * (x - middle) ** 2)
        level, slope = level + np.average(residual, weights=weights) - step * middle, slope + step
    return float(level - slope * centre), float(1 + slope)


def through(nodes: Array, values: Array, slope: float, times: Array) -> Array:
    """Interpolate between nodes, and go on with ``slope`` beyond them."""
    return np.interp(times, nodes, values) + slope * (times - np.clip(times, nodes[0], nodes[-1]))


@dataclass(frozen=True)
class ClockMap:
    """Matched pulses, and the line ``local = intercept + slope * reference`` through them."""

    model: str
    reference: Array
    local: Array
    intercept: float
    slope: float

    @classmethod
    def identity(cls) -> "ClockMap":
        """Return the map of a clock to itself."""
        return cls("shift", np.zeros(1), np.zeros(1), 0.0, 1.0)

    @classmethod
    def fitted(cls, model: str, reference: Array, local: Array) -> "ClockMap":
        """Return the map through matched pulses."""
        return cls(model, reference, local, *robust_line(reference, local))

    @property
    def slope_error(self) -> float:
        """The standard error of the slope, if the pulses jitter independently; NaN for fewer than three."""
        residuals = self.local - self.intercept - self.slope * self.reference
        # The line passes over outliers, so they count no more than a large ordinary error.
        residuals = np.minimum(np.abs(residuals), 4 * np.quantile(np.abs(residuals), 0.6))
        if len(residuals) < 3:
            return np.nan
        return float(
            np.sqrt(residuals @ residuals / (len(residuals) - 2) / (len(residuals) * self.reference.var()))
        )

    def counted_from(self, start: float) -> "ClockMap":
        """Return the map to local seconds after ``start``."""
        return replace(self, local=self.local - start, intercept=self.intercept - start)

    def shift_until(self, times: Array) -> Array:
        """Return local - reference of the latest pair up to each time, or of the first."""
        latest = np.maximum(np.searchsorted(self.reference, times, side="right") - 1, 0)
        return self.local[latest] - self.reference[latest]

    def to_local(self, times: Array) -> Array:
        """Return the local times of reference times."""
        if self.model == "linear":
            return self.intercept + self.slope * times
        if self.model == "shift":
            return times + self.shift_until(times)
        return through(self.reference, self.local, self.slope, times)

    def to_reference(self, times: Array) -> Array:
        """Return the reference times of local times."""
        if self.model == "linear":
            return (times - self.intercept) / self.slope
        if self.model == "shift":
            return times + ClockMap("shift", self.local, self.reference, 0, 1).shift_until(times)
        return through(self.local, self.reference, 1 / self.slope, times)
