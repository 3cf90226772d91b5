"""The steps that a `tape` can hold, and the loops that run them forwards and in reverse."""

import math
from enum import IntEnum

import numpy as np
from numba import njit

#: Named as PyTensor's scalar operations are. IF and UNLESS give their first slot or else 0.
#: Those from GT on give truths.
Step = IntEnum(  # type: ignore[misc]
    "Step",
    "ADD SUB MUL TRUEDIV POW NEG EXP LOG LOG1P EXPM1 SQRT SQR RECIPROCAL ABS SIGMOID SOFTPLUS "
    "TANH MAXIMUM MINIMUM IF UNLESS GT GE LT LE EQ NEQ AND OR INVERT ISNAN ISINF",
)


@njit(cache=True, error_model="numpy")
def forward(steps: np.ndarray, values: np.ndarray) -> None:
    """Take each step: (kind, first slot, second slot, slot of the result)."""
    for k in range(len(steps)):
        values[steps[k, 3]] = _value(steps[k, 0], values[steps[k, 1]], values[steps[k, 2]])


@njit(cache=True, error_model="numpy")
def reverse(steps: np.ndarray, values: np.ndarray, by: np.ndarray) -> None:
    """Carry the derivatives `by` each result back to the slots that it came from."""
    for k in range(len(steps) - 1, -1, -1):
        first, second, result = steps[k, 1], steps[k, 2], steps[k, 3]
        if by[result] != 0:  # a branch that was not taken may have no finite slope
            slopes = _slopes(steps[k, 0], values[first], values[second], values[result])
            by[first] += by[result] * slopes[0]
            by[second] += by[result] * slopes[1]


@njit(cache=True)
def spread(weight: float, gradient: np.ndarray, slots: np.ndarray, by: np.ndarray) -> None:
    """Add a multiple of `gradient` to the derivatives by these slots, which may repeat."""
    for k in range(len(slots) if weight != 0 else 0):
        by[slots[k]] += weight * gradient[k]


@njit(cache=True, error_model="numpy", forceinline=True)
def _value(step: int, a: float, b: float) -> float:
    match step:
        case Step.ADD.value:
            return a + b
        case Step.SUB.value:
            return a - b
        case Step.MUL.value:
            return a * b
        case Step.TRUEDIV.value:
            return a / b
        case Step.POW.value:
            return a * a if b == 2 else a**b
        case Step.NEG.value:
            return -a
        case Step.EXP.value:
            return math.exp(a)
        case Step.LOG.value:
            return np.log(a)
        case Step.LOG1P.value:
            return np.log1p(a)
        case Step.EXPM1.value:
            return math.expm1(a)
        case Step.SQRT.value:
            return np.sqrt(a)
        case Step.SQR.value:
            return a * a
        case Step.RECIPROCAL.value:
            return 1 / a
        case Step.ABS.value:
            return abs(a)
        case Step.SIGMOID.value:
            return 1 / (1 + math.exp(-a))
        case Step.SOFTPLUS.value:
            return (a if a > 0 else 0.0) + math.log1p(math.exp(-abs(a)))
        case Step.TANH.value:
            return math.tanh(a)
        case Step.MAXIMUM.value:
            return np.maximum(a, b)
        case Step.MINIMUM.value:
            return np.minimum(a, b)
        case Step.IF.value:
            return a if b != 0 else 0.0
        case Step.UNLESS.value:
            return 0.0 if b != 0 else a
    return 1.0 if _holds(step, a, b) else 0.0


@njit(cache=True, forceinline=True)
def _holds(step: int, a: float, b: float) -> bool:
    match step:
        case Step.GT.value:
            return a > b
        case Step.GE.value:
            return a >= b
        case Step.LT.value:
            return a < b
        case Step.LE.value:
            return a <= b
        case Step.EQ.value:
            return a == b
        case Step.NEQ.value:
            return a != b
        case Step.AND.value:
            return a != 0 and b != 0
        case Step.OR.value:
            return a != 0 or b != 0
        case Step.INVERT.value:
            return a == 0
        case Step.ISNAN.value:
            return math.isnan(a)
    return math.isinf(a)


@njit(cache=True, error_model="numpy", forceinline=True)
def _slopes(step: int, a: float, b: float, value: float) -> tuple[float, float]:
    match step:
        case Step.ADD.value:
            return 1.0, 1.0
        case Step.SUB.value:
            return 1.0, -1.0
        case Step.MUL.value:
            return b, a
        case Step.TRUEDIV.value:
            return 1 / b, -value / b
        case Step.POW.value:
            return (2 * a if b == 2 else b * a ** (b - 1)), (value * math.log(a) if a > 0 else 0.0)
        case Step.NEG.value:
            return -1.0, 0.0
        case Step.EXP.value:
            return value, 0.0
        case Step.LOG.value:
            return 1 / a, 0.0
        case Step.LOG1P.value:
            return 1 / (1 + a), 0.0
        case Step.EXPM1.value:
            return math.exp(a), 0.0
        case Step.SQRT.value:
            return 0.5 / value, 0.0
        case Step.SQR.value:
            return 2 * a, 0.0
        case Step.RECIPROCAL.value:
            return -value * value, 0.0
        case Step.ABS.value:
            return np.sign(a), 0.0
        case Step.SIGMOID.value:
            return value / (1 + math.exp(a)), 0.0
        case Step.SOFTPLUS.value:
            return 1 / (1 + math.exp(-a)), 0.0
        case Step.TANH.value:
            return 1 - value * value, 0.0
        case Step.MAXIMUM.value | Step.MINIMUM.value:
            return (1.0, 0.0) if value == a else (0.0, 1.0)
        case Step.IF.value:
            return (1.0 if b != 0 else 0.0), 0.0
        case Step.UNLESS.value:
            return (0.0 if b != 0 else 1.0), 0.0
    return 0.0, 0.0
