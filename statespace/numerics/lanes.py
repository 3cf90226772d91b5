"""`LANES` numbers as one value in compiled code, on which + − × ÷ are vector instructions.

The compiler vectorises a long loop over lanes by itself. A short one, such as a copy or a sum, it
unrolls into scalar instructions, which then stall the vector loads that follow them. These values
also stay in registers from one turn of a loop to the next.

Arrays must be contiguous, and bounds are not checked.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from statespace.numerics.vector_math import (
    ROUNDER,
    SQRT_HALF_BITS,
    exp_fraction,
    lean_kernel,
    log_of_parts,
)

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_POSITIONS = ir.VectorType(ir.IntType(32), LANES)
_INSTRUCTIONS = {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
}


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, own_type: _Lanes) -> None:
        super().__init__(manager, own_type, _VECTOR)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """An array that starts on a line of the cache, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """As `aligned_empty`, filled with zeros."""
    array = aligned_empty(shape, dtype)
    array.reshape(-1).view(np.uint8)[:] = 0
    return array


def _is_row(array: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float64, 1, "C")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(row.data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def _load(context: Any, row: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_Lanes()(row, types.intp), generate) if _is_row(row) else None


@intrinsic
def _store(context: Any, row: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return (types.none(row, types.intp, _Lanes()), generate) if _is_row(row) else None


@intrinsic
def total(context: Any, value: Any) -> Any:
    """The sum over lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, shift = arguments[0], LANES // 2
        while shift:
            turned = _POSITIONS([(i + shift) % LANES for i in range(LANES)])
            sums, shift = builder.fadd(sums, builder.shuffle_vector(sums, sums, turned)), shift // 2
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(_Lanes()), generate


def _as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each number repeated in all lanes."""
    vectors = []
    for kind, value in zip(signature.args, arguments, strict=True):
        if not isinstance(kind, _Lanes):
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, _POSITIONS(None))
        vectors.append(value)
    return vectors


@intrinsic
def _repeated(context: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vectors(context, builder, signature, arguments)[0]

    return _Lanes()(number), generate


@intrinsic
def if_above(context: Any, value: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    """``then if value > bound else otherwise``, lane by lane. Any of them may be a number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, *choices = _as_vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return _Lanes()(value, bound, then, otherwise), generate


@intrinsic
def _power_of_two(context: Any, rounded: Any) -> Any:
    """2**k, from k + `ROUNDER`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.add(builder.bitcast(arguments[0], _INTEGERS), _INTEGERS([1023] * LANES))
        return builder.bitcast(builder.shl(biased, _INTEGERS([52] * LANES)), _VECTOR)

    return _Lanes()(_Lanes()), generate


@intrinsic
def _exponent(context: Any, value: Any) -> Any:
    """The k that puts value / 2**k between √½ and √2."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], _INTEGERS)
        above = builder.sub(bits, _INTEGERS([SQRT_HALF_BITS] * LANES))
        rounder = _VECTOR([ROUNDER] * LANES)
        k = builder.ashr(above, _INTEGERS([52] * LANES))
        rounded = builder.bitcast(builder.add(k, builder.bitcast(rounder, _INTEGERS)), _VECTOR)
        return builder.fsub(rounded, rounder)

    return _Lanes()(_Lanes()), generate


@lean_kernel(forceinline=True)
def at_least(x: Any, floor: Any) -> Any:
    """The larger, lane by lane. NaN in `x` stays."""
    return if_above(floor, x, floor, x)


@lean_kernel(forceinline=True)
def exp(x: Any) -> Any:
    """As `vector_math.exp`."""
    x = if_above(x, 700.0, 700.0, at_least(x, -700.0))
    rounded = x * (1 / math.log(2.0)) + ROUNDER
    power = _power_of_two(rounded)
    return power + power * exp_fraction(x, rounded)


@lean_kernel(forceinline=True)
def log(x: Any) -> Any:
    """As `vector_math.log`."""
    k = _exponent(x)
    return log_of_parts(k, x * _power_of_two(ROUNDER - k) - 1.0) + (x - x)


@lean_kernel(forceinline=True)
def log1p(x: Any) -> Any:
    """As `vector_math.log1p`."""
    k = _exponent(1.0 + x)
    shrunk = _power_of_two(ROUNDER - k)
    return log_of_parts(k, x * shrunk + (shrunk - 1.0)) + (x - x)


@lean_kernel(forceinline=True)
def load(row: Any, start: int = 0) -> Any:
    """``row[start:start + LANES]``."""
    return _load(row, start)


@lean_kernel(forceinline=True)
def store(row: Any, value: Any, start: int = 0) -> None:
    """``row[start:start + LANES] = value``."""
    _store(row, start, value)


@lean_kernel(forceinline=True)
def add(row: Any, value: Any, start: int = 0) -> None:
    """``row[start:start + LANES] += value``."""
    _store(row, start, _load(row, start) + value)


@lean_kernel(forceinline=True)
def fill(row: Any, number: float) -> None:
    """``row[:LANES] = number``."""
    _store(row, 0, _repeated(number))


def _define(operation: Any, instruction: str) -> None:
    """Let an operator take lanes on both sides, or a number on either."""

    @type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda left, right: _Lanes() if _Lanes() in (left, right) else None

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, _Lanes, types.Number)
    @lower_builtin(operation, types.Number, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = _as_vectors(context, builder, signature, arguments)
        return getattr(builder, instruction)(*sides, flags=("contract",))


for _instruction, _operations in _INSTRUCTIONS.items():
    for _operation in _operations:
        _define(_operation, _instruction)
