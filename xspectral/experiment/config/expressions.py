"""Expressions in experiment files. They are parsed into a few bounded operations, and never run as Python."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

from ..trial import Buffer

MAX_LENGTH, MAX_DEPTH, MAX_ITEMS, MAX_WHOLE = 1000, 25, 10**6, 2**63
#: What an expression raises where it does not apply to its values.
FAILURES = (ArithmeticError, LookupError, TypeError, ValueError)
#: Maps the values of the names to that of the expression.
Expression = Callable[[Any], Any]


def _of_numbers(operation: Callable[..., Any]) -> Callable[..., Any]:
    """On texts and lists, these operators would repeat or format without a bound."""

    def apply(*values: Any) -> Any:
        if not all(isinstance(value, int | float) for value in values):
            raise TypeError(f"{' and '.join(map(_kind, values))} cannot be used in arithmetic")
        return operation(*values)

    return apply


def _kind(value: Any) -> str:
    return (
        "None" if value is None else "a buffer" if isinstance(value, Buffer) else f"a {type(value).__name__}"
    )


def _power(base: float, exponent: float) -> float:
    if base and exponent * math.log2(abs(base)) > (63 if isinstance(base + exponent, int) else 1023):
        raise OverflowError("the power is too large")
    return base**exponent if isinstance(base + exponent, int) else math.pow(base, exponent)


def _text(value: Any) -> str:
    return str(value) if value is None or isinstance(value, str) else _of_numbers(str)(value)


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Not: operator.not_,
    **{
        kind: _of_numbers(operation)  # type: ignore[arg-type]
        for kind, operation in {
            ast.Sub: operator.sub,
            ast.Mult: operator.mul,
            ast.Div: operator.truediv,
            ast.FloorDiv: operator.floordiv,
            ast.Mod: operator.mod,
            ast.Pow: _power,
            ast.BitAnd: operator.and_,
            ast.BitOr: operator.or_,
            ast.USub: operator.neg,
            ast.UAdd: operator.pos,
        }.items()
    },
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda item, group: item in group,
    ast.NotIn: lambda item, group: item not in group,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{function.__name__: function for function in (len, abs, min, max, any, all, int, float, bool)},
    "str": _text,
    "sum": lambda values: sum(values),  # With a start, it would join lists.
    "round": lambda number, digits=None: round(number, digits and max(-20, min(digits, 20))),
}
_METHODS = {
    **dict.fromkeys(("first", "last", "start", "end", "at", "times", "values"), Buffer),
    **dict.fromkeys(("split", "strip", "lower", "upper", "startswith", "endswith"), str),
}


def _bounded(value: Any) -> Any:
    if (isinstance(value, int) and abs(value) >= MAX_WHOLE) or (
        isinstance(value, str | list) and len(value) > MAX_ITEMS
    ):
        raise OverflowError("a value is too large")
    return value


def _flat(*items: Any) -> list[Any]:
    # Nesting would double a value in each enhancer.
    if any(isinstance(item, list | dict | Buffer) for item in items):
        raise TypeError("a list can hold only numbers and texts")
    return list(items)


def _method(name: str, keywords: list[str], owner: Any, *values: Any) -> Any:
    if not isinstance(owner, _METHODS[name]):
        raise TypeError(f"{_kind(owner)} has no {name}()")
    split = len(values) - len(keywords)
    return getattr(owner, name)(*values[:split], **dict(zip(keywords, values[split:], strict=True)))


def _item(owner: Any, key: Any) -> Any:
    if isinstance(owner, Buffer):
        raise TypeError("a buffer has no items; use its first() or values()")
    return owner[key]


def _chain(comparisons: list[Callable[[Any, Any], Any]], parts: list[Expression], names: Any) -> bool:
    left = parts[0](names)
    for compare, part in zip(comparisons, parts[1:], strict=True):
        right = part(names)
        if not compare(left, right):
            return False
        left = right
    return True


def _first(stop_at: bool, parts: list[Expression], names: Any) -> Any:
    for part in parts:
        if bool(value := part(names)) == stop_at:
            break
    return value


def _compiled(node: ast.expr | None, depth: int) -> Expression:
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested deeper than the limit of {MAX_DEPTH}")

    def parts(*nodes: ast.expr | None) -> list[Expression]:
        return [_compiled(item, depth + 1) for item in nodes]

    def applied(function: Callable[..., Any], *nodes: ast.expr | None) -> Expression:
        own = parts(*nodes)

        def apply(names: Any) -> Any:
            return _bounded(function(*(part(names) for part in own)))

        try:  # What has no names in it fails now, and not in every trial.
            apply({})
        except FAILURES as error:
            if not isinstance(error, KeyError):
                raise
        return apply

    match node:
        case None:
            return lambda names: None
        case ast.Constant(int() | float() | str() | None as value):
            _bounded(value)
            return lambda names: value
        case ast.Name(name) if not name.startswith("__"):
            return lambda names: names[name]
        case ast.List(items) | ast.Tuple(items) | ast.Set(items):
            return applied(_flat, *items)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return applied(_OPERATORS[type(sign)], operand)
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return applied(_OPERATORS[type(sign)], left, right)
        case ast.Subscript(owner, key):
            return applied(_item, owner, key)
        case ast.Slice(lower, upper, step):
            return applied(slice, lower, upper, step)
        case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
            return applied(_FUNCTIONS[name], *arguments)
        case ast.Call(ast.Attribute(owner, name), arguments, named) if name in _METHODS and all(
            item.arg for item in named
        ):
            keywords = [str(item.arg) for item in named]
            return applied(
                lambda *values: _method(name, keywords, *values),
                owner,
                *arguments,
                *(item.value for item in named),
            )
        case ast.Compare(left, signs, rights):
            comparisons, operands = [_OPERATORS[type(sign)] for sign in signs], parts(left, *rights)
            return lambda names: _chain(comparisons, operands, names)
        case ast.BoolOp(word, members):
            options = parts(*members)
            return lambda names: _first(isinstance(word, ast.Or), options, names)
        case ast.IfExp(condition, chosen, other):
            test, yes, no = parts(condition, chosen, other)
            return lambda names: yes(names) if test(names) else no(names)
    raise ValueError(
        f"{ast.unparse(node)[:60]!r} is not a comparison, arithmetic, an index, or a call of a known function"
    )


def parse(text: str) -> Expression:
    """Return the expression that a text describes, or say why it is none."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"The expression is longer than the limit of {MAX_LENGTH} characters.")
    try:
        return _compiled(ast.parse(" ".join(text.splitlines()).strip(), mode="eval").body, 0)
    except (SyntaxError, RecursionError, MemoryError, *FAILURES) as error:
        raise ValueError(
            f"The expression {text[:80]!r} is not supported: {getattr(error, 'msg', error)}. It may call "
            f"{', '.join(_FUNCTIONS)}, and the methods {', '.join(_METHODS)}. For more, pass a Python function as "
            "enhancers= to xs.experiment.convert."
        ) from None


def cause_of(error: Exception) -> str:
    """Return why an expression or an enhancer failed."""
    return f"there is no {error.args[0]!r}" if isinstance(error, KeyError) else str(error)


class EventValue(float):
    """The values of a numeric event. By itself it is the first."""

    columns: list[float]

    def __new__(cls, columns: list[float]) -> "EventValue":
        """Take an event's values."""
        value = super().__new__(cls, columns[0] if columns else math.nan)
        value.columns = columns
        return value

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, index: Any) -> Any:
        try:
            return self.columns[index]
        except IndexError:
            raise IndexError(
                f"value[{index}] is asked for, but the events have {len(self)} values after their time"
            ) from None
