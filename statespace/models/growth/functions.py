"""Growth functions: next year's population from this year's.

Each is written once, in plain arithmetic and NumPy functions, so that the same lines run on
arrays, on PyTensor variables and under Numba.

Wherever it can, a function takes its equilibrium K as a parameter, in place of the crowding
coefficient of the textbook form. Counts pin K down nearly independently of the growth rate, and it
means the same in every function.
"""

import dataclasses

import numpy as np

from statespace.models.contract import Parameter
from statespace.models.growth.definition import Numbers, Rate, Size, growth_function, in_sequence

# The wide prior has 95% between 0.02, a great whale, and 3.8, a moth that multiplies fortyfold.
_RATE = Rate(
    "intrinsic_rate", "r", "1/year", "log of the yearly growth factor R when rare",
    "LogNormal(-0.3, 0.7)", 0.75, "positive", wide_prior="LogNormal(-1.2, 1.3)",
)  # fmt: skip
_CAPACITY = Size(
    "capacity", "K", "as counted", "population at equilibrium", "LogNormal(4.5, 3)", 100.0,
    "positive",
)  # fmt: skip
_COMPENSATION = Parameter(
    "compensation", "b", "none", "how abruptly crowding sets in", "LogNormal(0, 0.5)", 1.5,
    "positive",
)  # fmt: skip


@growth_function(
    intrinsic_rate=Parameter(
        "intrinsic_rate", "r", "1/year", "log of the yearly growth factor R", "Normal(0, 0.5)", 0.02
    )
)
def density_independent(n: Numbers, intrinsic_rate: Numbers) -> Numbers:
    """N′ = R N, with R = exp(r)"""
    return n * np.exp(intrinsic_rate)


@growth_function(intrinsic_rate=_RATE, capacity=_CAPACITY)
def ricker(n: Numbers, intrinsic_rate: Numbers, capacity: Numbers) -> Numbers:
    """N′ = N exp(r (1 − N/K))"""
    return n * np.exp(intrinsic_rate * (1 - n / capacity))


# Counting error passes for regulation, and most field series are close to a random walk. A prior
# that leaves that out makes forecasts return to the past mean, however long ago it was left.
@growth_function(
    regulation=Rate(
        "regulation", "b", "none", "share of a departure from log K that is undone in a year",
        "Gamma(3, 5)", 0.5, "positive", wide_prior="Exponential(4)",
    ),
    capacity=_CAPACITY,
)  # fmt: skip
def gompertz(n: Numbers, regulation: Numbers, capacity: Numbers) -> Numbers:
    """N′ = N (K/N)^b"""
    # The offset only keeps an empty site empty, where K/N has no value.
    return n * (capacity / (n + 1e-60)) ** regulation


@growth_function(intrinsic_rate=_RATE, capacity=_CAPACITY)
def beverton_holt(n: Numbers, intrinsic_rate: Numbers, capacity: Numbers) -> Numbers:
    """N′ = R N / (1 + (R − 1) N/K), with R = exp(r)"""
    excess = np.expm1(intrinsic_rate)
    return (1 + excess) * n / (1 + excess * n / capacity)


@growth_function(intrinsic_rate=_RATE, capacity=_CAPACITY)
def skellam(n: Numbers, intrinsic_rate: Numbers, capacity: Numbers) -> Numbers:
    """N′ = C (1 − exp(−R N/C)), with R = exp(r) and the ceiling C set by the equilibrium K"""
    factor = np.exp(intrinsic_rate)
    # Contestants for each place at equilibrium, v = R K/C, solve v = R (1 − exp(−v)). From this
    # start, three steps of Newton's method are exact to about 1e-11.
    v = factor - 1 / factor
    for _ in range(3):
        filled = -np.expm1(-v)
        v = v - (v - factor * filled) / (1 - factor * (1 - filled))
    return -capacity * factor / v * np.expm1(-v * n / capacity)


@growth_function(intrinsic_rate=_RATE, capacity=_CAPACITY, compensation=_COMPENSATION)
def hassell(
    n: Numbers, intrinsic_rate: Numbers, capacity: Numbers, compensation: Numbers
) -> Numbers:
    """N′ = R N / (1 + a N)^b, with R = exp(r) and a = (R^(1/b) − 1)/K"""
    crowding = np.expm1(intrinsic_rate / compensation) * n / capacity
    return n * np.exp(intrinsic_rate - compensation * np.log1p(crowding))


@growth_function(intrinsic_rate=_RATE, capacity=_CAPACITY, compensation=_COMPENSATION)
def bellows(
    n: Numbers, intrinsic_rate: Numbers, capacity: Numbers, compensation: Numbers
) -> Numbers:
    """N′ = R N exp(−a N^b), with R = exp(r) and a = r/K^b"""
    return n * np.exp(intrinsic_rate * (1 - (n / capacity) ** compensation))


@growth_function(
    half_mating=Size(
        "half_mating", "θ", "as counted", "population at which half of the females find a mate",
        "LogNormal(0.5, 1.2)", 5.0, "positive", share=0.02, spread=1.5,
    )
)  # fmt: skip
def mate_finding(n: Numbers, half_mating: Numbers) -> Numbers:
    """N′ = N · N/(N + θ)"""
    return n * n / (n + half_mating)


@growth_function(
    immigration=Size(
        "immigration", "I", "as counted", "arrivals each year", "LogNormal(0, 1.5)", 1.0,
        "positive", share=0.01, spread=1.5,
    )
)  # fmt: skip
def immigration(n: Numbers, immigration: Numbers) -> Numbers:
    """N′ = N + I"""
    return n + immigration


#: Only those that find a mate breed, so a small enough population declines. The upper equilibrium
#: is near `capacity` when that is far above `half_mating`.
allee = dataclasses.replace(in_sequence(mate_finding, ricker), name="allee")

#: The functions that describe a whole year, by name.
GROWTH_FUNCTIONS = {
    growth.name: growth
    for growth in (
        density_independent, ricker, gompertz, beverton_holt, skellam, hassell, bellows, allee
    )
}  # fmt: skip
#: Those that have a growth rate and a capacity, and grow fastest when sparse.
CROWDED_GROWTH = ("ricker", "beverton-holt", "skellam", "hassell", "bellows")
