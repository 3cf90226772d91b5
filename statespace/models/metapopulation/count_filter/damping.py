"""How variation among rates raises the chance of a zero, which both count filters turn on.

A Poisson number whose rate is gamma, with mean m and variance m × x, is zero with probability
exp(−m × damping(x)). For x between −1 and 0 the same holds of a binomial number.
"""

from statespace.numerics.vector_math import kernel, log1p


@kernel(forceinline=True)
def damping(x: float) -> float:
    """log1p(x) / x, which is 1 at 0."""
    x = x if abs(x) > 1e-30 else 1e-30
    return log1p(x) / x


@kernel(forceinline=True)
def damping_slope(x: float, value: float) -> float:
    """The derivative of `damping`, given its value."""
    return (1 / (1 + x) - value) / x if abs(x) > 1e-5 else x * (2 / 3) - 0.5
