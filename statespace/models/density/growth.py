"""Growth functions: next year's population from this year's.

Each is written once, in plain arithmetic and NumPy functions, so that the same lines run on
arrays, on PyTensor variables and under Numba.

Wherever it can, a function takes its equilibrium K as a parameter, in place of the crowding
coefficient of the textbook form. Counts pin K down nearly independently of the growth rate, and it
means the same in every function.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from statespace.errors import InputError
from statespace.models.contract import Parameter
from statespace.models.priors import parse_prior

__all__ = [
    "allee", "bellows", "beverton_holt", "density_independent", "gompertz", "hassell",
    "immigration", "mate_finding", "ricker", "skellam",
]  # fmt: skip


@dataclass(frozen=True)
class Growth:
    """A map from this year's population to next year's.

    Call it as ``ricker(n, intrinsic_rate=0.75, capacity=500)``. Arguments broadcast, and those
    left out take their defaults.

    Attributes
    ----------
    name, formula : str
        The formula is for people to read.
    function : callable
        ``function(n, *values)``, with the values in the order of `parameters`.
    parameters : tuple of Parameter
    stages : tuple of Growth
        The parts, if it was made by `in_sequence`.
    """

    name: str
    formula: str
    function: Callable[..., Any]
    parameters: tuple[Parameter, ...]
    stages: tuple[Growth, ...] = ()

    def __call__(self, n: Any, /, **values: Any) -> Any:
        return self.function(n, *self.values(values).values())

    def values(self, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Every parameter's value, in order: its default, unless it is in `overrides`."""
        defaults = {p.name: p.default for p in self.parameters}
        for name in overrides or {}:
            if name not in defaults:
                raise InputError(
                    f"The growth function {self.name} has no parameter {name!r}. "
                    f"Its parameters: {', '.join(defaults)}."
                )
        return {**defaults, **(overrides or {})}


def as_parameter(name: str, declared: Parameter | str, default: Any) -> Parameter:
    """Complete a parameter of which only the prior, and so the range, was given."""
    if isinstance(declared, Parameter):
        return dataclasses.replace(declared, name=name)
    if not isinstance(default, int | float):
        raise InputError(f"Give the argument {name!r} a typical value as its default: {name}=1.0.")
    prior = parse_prior(declared, name)
    meaning = name.replace("_", " ")
    return Parameter(name, name, "", meaning, str(prior), float(default), prior.own_support)


def growth_function(**parameters: Parameter | str) -> Callable[[Callable[..., Any]], Growth]:
    """Turn a function ``f(n, a=..., b=...)`` into a `Growth`.

    Parameters
    ----------
    **parameters : str or Parameter
        For each argument after the first, its prior or its full declaration. With a prior alone,
        the argument's default is the value that simulation and analysis use.

    Examples
    --------
    >>> @growth_function(rate="LogNormal(1, 0.5)", ceiling="LogNormal(5, 2)")
    ... def plateau(n, rate=2.0, ceiling=100.0):
    ...     return ceiling * np.tanh(rate * n / ceiling)
    """

    def decorate(function: Callable[..., Any]) -> Growth:
        _, *arguments = inspect.signature(function).parameters.values()
        names = [argument.name for argument in arguments]
        if set(names) != set(parameters):
            raise InputError(
                f"{function.__name__} takes the population and then ({', '.join(names)}), but "
                f"priors were given for ({', '.join(parameters)}). Give one for each argument."
            )
        return Growth(
            function.__name__.replace("_", "-"),
            (inspect.getdoc(function) or "").partition("\n")[0],
            function,
            tuple(as_parameter(a.name, parameters[a.name], a.default) for a in arguments),
        )

    return decorate


def in_sequence(*stages: Growth, **named_stages: Growth) -> Growth:
    """Compose life stages: the survivors of each enter the next.

    A keyword is put before the names of its stage's parameters, so that
    ``in_sequence(larval=ricker, adult=beverton_holt)`` has a ``larval_capacity``.
    """
    stages += tuple(_prefixed(stage, prefix) for prefix, stage in named_stages.items())
    parameters = tuple(p for stage in stages for p in stage.parameters)
    if not stages or len({p.name for p in parameters}) < len(parameters):
        raise InputError(
            "Give one or more stages whose parameters have different names. Keywords keep them "
            "apart: in_sequence(larval=ricker, adult=beverton_holt)."
        )

    def function(n: Any, *values: Any) -> Any:
        for stage in stages:
            size = len(stage.parameters)
            n, values = stage.function(n, *values[:size]), values[size:]
        return n

    name = "-then-".join(stage.name for stage in stages)
    return Growth(name, "; then ".join(s.formula for s in stages), function, parameters, stages)


def _prefixed(stage: Growth, prefix: str) -> Growth:
    renamed = tuple(dataclasses.replace(p, name=f"{prefix}_{p.name}") for p in stage.parameters)
    return dataclasses.replace(stage, parameters=renamed)


_RATE = Parameter(
    "intrinsic_rate", "r", "1/year", "log of the yearly growth factor R when rare",
    "LogNormal(-0.3, 0.7)", 0.75, "positive",
)  # fmt: skip
_CAPACITY = Parameter(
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
def density_independent(n: Any, intrinsic_rate: Any) -> Any:
    """N′ = R N, with R = exp(r)"""
    return n * np.exp(intrinsic_rate)


@growth_function(intrinsic_rate=_RATE, capacity=_CAPACITY)
def ricker(n: Any, intrinsic_rate: Any, capacity: Any) -> Any:
    """N′ = N exp(r (1 − N/K))"""
    return n * np.exp(intrinsic_rate * (1 - n / capacity))


@growth_function(
    regulation=Parameter(
        "regulation", "b", "none", "share of a departure from log K that is undone in a year",
        "Gamma(3, 5)", 0.5, "positive",
    ),
    capacity=_CAPACITY,
)  # fmt: skip
def gompertz(n: Any, regulation: Any, capacity: Any) -> Any:
    """N′ = N (K/N)^b"""
    # The offset only keeps an empty site empty, where K/N has no value.
    return n * (capacity / (n + 1e-60)) ** regulation


@growth_function(intrinsic_rate=_RATE, capacity=_CAPACITY)
def beverton_holt(n: Any, intrinsic_rate: Any, capacity: Any) -> Any:
    """N′ = R N / (1 + (R − 1) N/K), with R = exp(r)"""
    excess = np.expm1(intrinsic_rate)
    return (1 + excess) * n / (1 + excess * n / capacity)


@growth_function(intrinsic_rate=_RATE, capacity=_CAPACITY)
def skellam(n: Any, intrinsic_rate: Any, capacity: Any) -> Any:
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
def hassell(n: Any, intrinsic_rate: Any, capacity: Any, compensation: Any) -> Any:
    """N′ = R N / (1 + a N)^b, with R = exp(r) and a = (R^(1/b) − 1)/K"""
    crowding = np.expm1(intrinsic_rate / compensation) * n / capacity
    return n * np.exp(intrinsic_rate - compensation * np.log1p(crowding))


@growth_function(intrinsic_rate=_RATE, capacity=_CAPACITY, compensation=_COMPENSATION)
def bellows(n: Any, intrinsic_rate: Any, capacity: Any, compensation: Any) -> Any:
    """N′ = R N exp(−a N^b), with R = exp(r) and a = r/K^b"""
    return n * np.exp(intrinsic_rate * (1 - (n / capacity) ** compensation))


@growth_function(
    half_mating=Parameter(
        "half_mating", "θ", "as counted", "population at which half of the females find a mate",
        "LogNormal(0.5, 1.2)", 5.0, "positive",
    )
)  # fmt: skip
def mate_finding(n: Any, half_mating: Any) -> Any:
    """N′ = N · N/(N + θ)"""
    return n * n / (n + half_mating)


@growth_function(
    immigration=Parameter(
        "immigration", "I", "as counted", "arrivals each year", "LogNormal(0, 1.5)", 1.0, "positive"
    )
)
def immigration(n: Any, immigration: Any) -> Any:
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
