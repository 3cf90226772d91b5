"""Exponentials and logarithms that the compiler can vectorise.

Numba's own call the C library, which keeps any loop around them scalar. These are branch-free
polynomials, good to a few units in the last place, and several times faster inside a loop.
Both split off a power of two, by the range reduction of Cody and Waite (1980), and sum a short
series for the rest by Estrin's scheme, whose terms do not wait for each other.

References
----------
Cody, W. J. and Waite, W. (1980). Software Manual for the Elementary Functions. Prentice-Hall.
"""

import math
from functools import partial
from typing import Any

from numba import njit, types
from numba.extending import intrinsic

#: For compiled numerical loops: division by zero gives inf, and a * b + c may be fused.
kernel = partial(njit, cache=True, error_model="numpy", fastmath={"contract"})
#: Also lets sums be reordered, without which a loop that adds up cannot be vectorised.
REORDERED = {"reassoc", "contract"}
summing_kernel = kernel(fastmath=REORDERED)
#: For loops that make no arrays. Counting references to the ones passed in, which takes atomic
#: instructions, can cost more than a short loop's work.
lean_kernel = partial(kernel, _nrt=False)

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(2, 14))
_ATANH_SERIES = tuple(2 / k for k in range(3, 23, 2))


def _reinterpret(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(source), generate


@intrinsic
def _bits(context: Any, value: Any) -> Any:
    return _reinterpret(types.float64, types.int64)


@intrinsic
def _from_bits(context: Any, value: Any) -> Any:
    return _reinterpret(types.int64, types.float64)


@kernel(forceinline=True)
def exp_fraction(x: Any, rounded: Any) -> Any:
    """f in exp(x) = 2**k * (1 + f), where `rounded` is k + `ROUNDER`. Of numbers or lanes."""
    k = rounded - ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    c, r2 = _EXP_SERIES, r * r
    r4 = r2 * r2
    low = (c[0] + r * c[1]) + r2 * (c[2] + r * c[3])
    middle = (c[4] + r * c[5]) + r2 * (c[6] + r * c[7])
    high = (c[8] + r * c[9]) + r2 * (c[10] + r * c[11])
    return r + r2 * (low + r4 * (middle + r4 * high))


@kernel(forceinline=True)
def _exp_parts(x: float) -> tuple[float, float]:
    """(2**k, f) such that exp(x) = 2**k * (1 + f)."""
    x = -700.0 if x < -700.0 else x
    x = 700.0 if x > 700.0 else x
    rounded = x * (1 / math.log(2.0)) + ROUNDER
    return _from_bits((_bits(rounded) + 1023) << 52), exp_fraction(x, rounded)


@kernel(forceinline=True)
def exp(x: float) -> float:
    """e**x, with x held within ±700."""
    power, fraction = _exp_parts(x)
    return power + power * fraction


@kernel(forceinline=True)
def chance(hazard: float) -> float:
    """1 − exp(−hazard), accurate for a small hazard."""
    power, fraction = _exp_parts(-hazard)
    return (1.0 - power) - power * fraction


@kernel(forceinline=True)
def log_of_parts(k: Any, excess: Any) -> Any:
    """log(2**k * (1 + excess)), with 1 + excess between √½ and √2. Of numbers or lanes."""
    s = excess / (excess + 2.0)
    c, z = _ATANH_SERIES, s * s
    z2 = z * z
    z4 = z2 * z2
    low = (c[0] + z * c[1]) + z2 * (c[2] + z * c[3])
    middle = (c[4] + z * c[5]) + z2 * (c[6] + z * c[7])
    series = low + z4 * (middle + z4 * (c[8] + z * c[9]))
    return k * math.log(2.0) + s * (2.0 + z * series)


@kernel(forceinline=True)
def _log(x: float, correction: float) -> float:
    """log(x + correction), for a correction within rounding of x."""
    exponent = (_bits(x) - SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(_bits(x) - (exponent << 52))
    k = _from_bits(exponent + _bits(ROUNDER)) - ROUNDER
    excess = (mantissa - 1.0) + (correction if exponent == 0 else 0.0)
    return log_of_parts(k, excess) + (x - x)  # x - x carries NaN and infinity through


@kernel(forceinline=True)
def log(x: float) -> float:
    """The logarithm of a positive, normal number."""
    return _log(x, 0.0)


@kernel(forceinline=True)
def log1p(x: float) -> float:
    """log(1 + x), for x above −1."""
    total = 1.0 + x
    return _log(total, x - (total - 1.0))
