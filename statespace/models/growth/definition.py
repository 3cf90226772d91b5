"""What a growth function is, and how to make one from a formula or from life stages.

A `Growth` joins a formula to the declarations of its parameters, which is all that fitting,
simulation and analysis need to know of it.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from statespace.errors import InputError
from statespace.models.contract import Parameter
from statespace.models.priors import parse_prior
from statespace.models.tensors import Quantity

#: A population or a parameter's value: one number, or an array of them.
Numbers = float | np.ndarray


@dataclass(frozen=True)
class Rate(Parameter):
    """A parameter whose `prior` gives way to `wide_prior` in models of yearly counts."""

    wide_prior: str = ""


@dataclass(frozen=True)
class Size(Parameter):
    """A parameter in the unit of the counts. Its `prior` serves until a fit centres it on them.

    Attributes
    ----------
    share, spread : float
        As for `size_prior`.
    """

    share: float = 1.0
    spread: float = 0.5


def size_prior(share: float = 1.0, spread: float = 0.5) -> Size:
    """A lognormal prior that a fit centres by the counts, so that their unit does not matter.

    Parameters
    ----------
    share : float
        The prior's median, as a multiple of the counts' geometric mean.
    spread : float
        Its least sd on the log scale. It widens as the counts vary, and as they rise or fall.

    Examples
    --------
    >>> @growth_function(rate="LogNormal(1, 0.5)", ceiling=size_prior())
    ... def plateau(n, rate=2.0, ceiling=100.0):
    ...     return ceiling * np.tanh(rate * n / ceiling)
    """
    if not (0 < share < np.inf and 0 < spread < np.inf):
        raise InputError(f"share and spread must be above 0, not {share} and {spread}.")
    return Size("", "", "as counted", "", "", np.nan, "positive", share=share, spread=spread)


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
    function: Callable[..., Quantity]
    parameters: tuple[Parameter, ...]
    stages: tuple[Growth, ...] = ()

    def __call__(self, n: Quantity, /, **values: Quantity) -> Quantity:
        return self.function(n, *self.values(values).values())

    def values(self, overrides: Mapping[str, Quantity] | None = None) -> dict[str, Quantity]:
        """Every parameter's value, in order: its default, unless it is in `overrides`."""
        defaults = {p.name: p.default for p in self.parameters}
        for name in overrides or {}:
            if name not in defaults:
                raise InputError(
                    f"The growth function {self.name} has no parameter {name!r}. "
                    f"Its parameters: {', '.join(defaults)}."
                )
        return {**defaults, **(overrides or {})}


def as_parameter(name: str, declared: Parameter | str, default: object) -> Parameter:
    """Complete a parameter of which only the prior, and so the range, was given."""
    if isinstance(declared, Parameter) and declared.prior != "":
        return dataclasses.replace(declared, name=name)
    if not isinstance(default, int | float):
        raise InputError(f"Give the argument {name!r} a typical value as its default: {name}=1.0.")
    meaning = name.replace("_", " ")
    if isinstance(declared, Parameter):  # from `size_prior`
        if not default > 0:
            raise InputError(f"The typical value of the size {name!r} must be above 0.")
        without_counts = f"LogNormal({np.log(default):.4g}, 3)"
        return dataclasses.replace(
            declared, name=name, symbol=name, meaning=meaning, prior=without_counts, default=default
        )
    prior = parse_prior(declared, name)
    return Parameter(name, name, "", meaning, str(prior), float(default), prior.own_support)


def growth_function(**parameters: Parameter | str) -> Callable[[Callable[..., Quantity]], Growth]:
    """Turn a function ``f(n, a=..., b=...)`` into a `Growth`.

    Parameters
    ----------
    **parameters : str or Parameter
        For each argument after the first, its prior or its full declaration. Give a population
        size a `size_prior`. With a prior alone, the argument's default is the value that
        simulation and analysis use.

    Examples
    --------
    >>> @growth_function(rate="LogNormal(1, 0.5)", ceiling="LogNormal(5, 2)")
    ... def plateau(n, rate=2.0, ceiling=100.0):
    ...     return ceiling * np.tanh(rate * n / ceiling)
    """

    def decorate(function: Callable[..., Quantity]) -> Growth:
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

    def function(n: Numbers, *values: Numbers) -> Numbers:
        for stage in stages:
            size = len(stage.parameters)
            n, values = stage.function(n, *values[:size]), values[size:]
        return n

    name = "-then-".join(stage.name for stage in stages)
    return Growth(name, "; then ".join(s.formula for s in stages), function, parameters, stages)


def _prefixed(stage: Growth, prefix: str) -> Growth:
    renamed = tuple(dataclasses.replace(p, name=f"{prefix}_{p.name}") for p in stage.parameters)
    return dataclasses.replace(stage, parameters=renamed)
