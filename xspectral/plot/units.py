"""Axes in the units that people read: ms, µV and fT. Only ticks and labels change, so limits stay in SI units."""

import re
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

#: For a unit: each smaller one, its power of ten, and the largest value in SI units that it suits.
_SMALLER = {
    "s": (("ms", 3, 1.0),),
    "V": (("µV", 6, 2e-3), ("mV", 3, 0.5)),
    "T": (("fT", 15, 2e-12), ("pT", 12, 1e-9)),
}
_LABEL = re.compile(r"(.*\()(s|V|T)(²/Hz|/m)?\)", re.S)


def _tick(factor: float, is_log: bool, value: float, position: object = None) -> str:
    value *= factor
    if is_log and value > 0 and not 1e-3 < value < 1e4 and np.isclose(power := np.log10(value), round(power)):
        return f"$10^{{{round(power)}}}$"
    return f"{round(value, 9) + 0.0:.6g}".replace("-", "−")


def _suit(axis: Any) -> None:
    from matplotlib.ticker import FuncFormatter

    if (found := _LABEL.fullmatch(axis.get_label_text())) is None:
        return
    power = 2 if found[3] == "²/Hz" else 1
    reach = np.abs(axis.get_view_interval()).max() ** (1 / power)
    for unit, exponent, largest in _SMALLER[found[2]]:
        if reach <= largest:
            label = FuncFormatter(partial(_tick, 10.0 ** (exponent * power), axis.get_scale() == "log"))
            axis.set_major_formatter(label)
            if axis.get_scale() == "log" and np.ptp(np.log10(axis.get_view_interval())) < 1.1:
                axis.set_minor_formatter(label)
            axis.label.set_text(f"{found[1]}{unit}{found[3] or ''})")
            return


def suit_units(axes: Iterable[Any]) -> None:
    """Relabel each axis whose values are small in its unit."""
    for ax in axes:
        _suit(ax.xaxis)
        _suit(ax.yaxis)
        suit_units(ax.child_axes)


def in_suitable_unit(value: float, unit: str) -> str:
    """Return a value as text, in a smaller unit if it is small."""
    for smaller, exponent, largest in _SMALLER.get(unit, ()):
        if abs(value) <= largest:
            return f"{value * 10.0**exponent:g} {smaller}"
    return f"{value:g} {unit}".strip()
