"""`LANES` numbers as one value in compiled code, on which + − × ÷ are vector instructions.

The compiler vectorises a long loop over lanes by itself. A short one, such as a copy or a sum, it
unrolls into scalar instructions, which then stall the vector loads that follow them. These values
also stay in registers from one turn of a loop to the next.

Arrays must be contiguous, and bounds are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from statespace.numerics.vector_math import lean_kernel

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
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


def _define(operation: Any, instruction: str) -> None:
    """Let an operator take lanes on both sides, or a number on either."""

    @type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda left, right: _Lanes() if _Lanes() in (left, right) else None

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, _Lanes, types.Number)
    @lower_builtin(operation, types.Number, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = []
        for kind, value in zip(signature.args, arguments, strict=True):
            if not isinstance(kind, _Lanes):
                number = context.cast(builder, value, kind, types.float64)
                first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
                value = builder.shuffle_vector(first, first, _POSITIONS(None))
            sides.append(value)
        return getattr(builder, instruction)(*sides, flags=("contract",))


for _instruction, _operations in _INSTRUCTIONS.items():
    for _operation in _operations:
        _define(_operation, _instruction)
