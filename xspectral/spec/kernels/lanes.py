"""Eight complex numbers held in vector registers, for use inside kernels.

LLVM's own vectoriser uses half-width registers and does not keep a tile of sums in them. These
portable vector types let a kernel say so itself; on narrower machines LLVM splits them.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _PAIR)


_LANES = _Lanes("ComplexLanes")


def _instruction(in_python: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic. Under NUMBA_DISABLE_JIT none can be called, so its twin in NumPy stands in."""
    return lambda typed: in_python if config.DISABLE_JIT else intrinsic(typed)


def _store(array: Any, index: int, lanes: Any, add: bool) -> None:
    target = array.reshape(-1)[index : index + WIDTH]
    target[:] = target + lanes if add else lanes


def _join(builder: Any, real: Any, imag: Any) -> Any:
    return builder.insert_value(builder.insert_value(ir.Constant(_PAIR, None), real, 0), imag, 1)


def _split(builder: Any, lanes: Any) -> tuple[Any, Any]:
    return builder.extract_value(lanes, 0), builder.extract_value(lanes, 1)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.v{WIDTH}f64")
    return builder.call(function, [a, b, c])


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _vector_at(builder: Any, address: Any) -> Any:
    return builder.bitcast(address, _VECTOR.as_pointer())


@_instruction(lambda: 0j)
def zeros(_: Any) -> Any:
    """Return eight zeros."""
    return _LANES(), lambda *_: ir.Constant(_PAIR, None)


@_instruction(
    lambda array, real, imag: array.flat[real : real + WIDTH] + 1j * array.flat[imag : imag + WIDTH]
)
def load(_: Any, array: Any, real_at: Any, imag_at: Any) -> Any:
    """Read the real and the imaginary parts from two flat positions of a contiguous float array."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        addresses = (_address(context, builder, array, args[0], index) for index in args[1:])
        return _join(builder, *(builder.load(_vector_at(builder, at), align=8) for at in addresses))

    return _LANES(array, types.intp, types.intp), build


@_instruction(lambda left, right: left * right.conj())
def times_conjugate(_: Any, left: Any, right: Any) -> Any:
    """Return ``left * conj(right)``."""

    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        (a, b), (c, d) = _split(builder, args[0]), _split(builder, args[1])
        real = _fma(builder, a, c, builder.fmul(b, d))
        return _join(builder, real, _fma(builder, builder.fneg(a), d, builder.fmul(b, c)))

    return _LANES(_LANES, _LANES), build


@_instruction(lambda total, lanes, factor: total + lanes * factor)
def add_scaled(_: Any, total: Any, lanes: Any, factor: Any) -> Any:
    """Return ``total + lanes * factor`` for one complex ``factor``."""

    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        (real, imag), (a, b) = _split(builder, args[0]), _split(builder, args[1])
        blank = ir.Constant(_VECTOR, None)
        c, d = (
            _shuffle(builder, builder.insert_element(blank, part, _INDEX(0)), blank, [0] * WIDTH)
            for part in _split(builder, args[2])
        )
        real = _fma(builder, builder.fneg(b), d, _fma(builder, a, c, real))
        return _join(builder, real, _fma(builder, b, c, _fma(builder, a, d, imag)))

    return _LANES(_LANES, _LANES, types.complex128), build


@_instruction(_store)
def store(_: Any, array: Any, index: Any, lanes: Any, add: Any) -> Any:
    """Write to, or add to, eight entries from a flat position of a contiguous complex array."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        real, imag = _split(builder, args[2])
        first = _vector_at(builder, _address(context, builder, array, args[0], args[1]))
        for half in range(2):
            order = [half * WIDTH // 2 + lane // 2 + WIDTH * (lane % 2) for lane in range(WIDTH)]
            value, address = _shuffle(builder, real, imag, order), builder.gep(first, [_INDEX(half)])
            with builder.if_else(args[3]) as (adding, writing):
                with adding:
                    builder.store(builder.fadd(builder.load(address, align=8), value), address, align=8)
                with writing:
                    builder.store(value, address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES, types.boolean), build
