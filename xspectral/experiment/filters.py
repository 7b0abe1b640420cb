"""Filters such as ``value[0] == 1``. They are parsed into comparisons, never evaluated as code."""

import ast
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.types import Array

MAX_LENGTH = 300
#: Maps the times and the values ``(event, column)`` of events to a number or a truth for each.
Filter = Callable[[Array, Array], Any]

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: np.isin,
    ast.NotIn: functools.partial(np.isin, invert=True),
}


def column_of(values: Array, index: int) -> Array:
    """Return one column of the events' values."""
    if not -values.shape[1] <= index < values.shape[1]:
        raise ValueError(
            f"value[{index}] is asked for, but the events have {values.shape[1]} values after their time."
        )
    return values[:, index]


def _constant(node: ast.expr, kind: type) -> Any:
    match node:
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)) if kind is float:
            return -number
        case ast.Constant(value) if type(value) in ((str,) if kind is str else (int, float)):
            return value
    raise ValueError(f"{ast.unparse(node)!r} is not {'a text in quotes' if kind is str else 'a number'}")


def _operand(node: ast.expr, kind: type) -> Filter | None:
    match node:
        case ast.Name("timestamp"):
            return lambda times, values: times
        case ast.Name("value"):
            return lambda times, values: column_of(values, 0)
        case ast.Subscript(ast.Name("value"), position) if kind is float and isinstance(
            index := _constant(position, float), int
        ):
            return lambda times, values: column_of(values, index)
    return None


def _comparison(left: ast.expr, sign: ast.cmpop, right: ast.expr, kind: type) -> Filter:
    compare, flipped = _COMPARISONS.get(type(sign)), _operand(left, kind) is None
    named, other = (right, left) if flipped else (left, right)
    operand, listed = _operand(named, kind), isinstance(sign, ast.In | ast.NotIn)
    if (
        compare is None
        or operand is None
        or (listed and (flipped or not isinstance(other, ast.List | ast.Tuple | ast.Set)))
    ):
        raise ValueError("each comparison needs value, value[i] or timestamp, and a constant")
    kind = float if ast.unparse(named) == "timestamp" else kind
    constant = (
        [_constant(item, kind) for item in getattr(other, "elts", ())] if listed else _constant(other, kind)
    )
    if flipped:
        return lambda times, values: compare(constant, operand(times, values))
    return lambda times, values: compare(operand(times, values), constant)


def _condition(node: ast.expr, kind: type) -> Filter:
    join: Any = np.logical_and
    match node:
        case ast.Constant(True):
            return lambda times, values: np.ones(len(times), bool)
        case ast.UnaryOp(ast.Not(), inner):
            negated = _condition(inner, kind)
            return lambda times, values: ~negated(times, values)
        case ast.BoolOp(word, members):
            parts, join = (
                [_condition(member, kind) for member in members],
                np.logical_or if isinstance(word, ast.Or) else join,
            )
        case ast.Compare(left, signs, rights):
            parts = [_comparison(*three, kind) for three in zip([left, *rights], signs, rights, strict=False)]
        case _:
            raise ValueError(f"{ast.unparse(node)!r} is not a comparison")
    return lambda times, values: join.reduce([part(times, values) for part in parts])


def parse_filter(text: str, kind: type) -> Filter:
    """Return the filter that a text describes, for events whose values are ``float`` or ``str``."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"The filter is longer than the limit of {MAX_LENGTH} characters.")
    try:
        return _condition(ast.parse(text.strip(), mode="eval").body, kind)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise ValueError(
            f"The filter {text!r} is not supported: {getattr(error, 'msg', error)}. Use comparisons such as "
            "value[0] == 1, joined by and, or and not."
        ) from None


def equals(index: int, wanted: float | str) -> Filter:
    """Return the filter for one value in one column."""
    return lambda times, values: (
        column_of(values, index) == (str(wanted) if values.dtype.kind in "OU" else wanted)
    )
