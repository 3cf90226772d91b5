"""Priors as text: parsed, never evaluated.

A prior is written as PyMC would name it, ``"LogNormal(-2, 0.3)"``, so that a model file or a flag
can hold it and a report can print it. It becomes a PyMC variable only when a graph is built.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from statespace.errors import InputError

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

Support = Literal["real", "positive", "unit"]

BOUNDS = {"real": (-math.inf, math.inf), "positive": (0.0, math.inf), "unit": (0.0, 1.0)}
_RANGE_IN_WORDS = {"real": "finite", "positive": "0 or more", "unit": "between 0 and 1"}


class _Family(NamedTuple):
    arguments: tuple[str, ...]  # as PyMC names them
    support: Support


FAMILIES = {
    "Normal": _Family(("mu", "sigma"), "real"),
    "StudentT": _Family(("nu", "mu", "sigma"), "real"),
    "Uniform": _Family(("lower", "upper"), "real"),
    "LogNormal": _Family(("mu", "sigma"), "positive"),
    "HalfNormal": _Family(("sigma",), "positive"),
    "Exponential": _Family(("lam",), "positive"),
    "Gamma": _Family(("alpha", "beta"), "positive"),
    "Beta": _Family(("alpha", "beta"), "unit"),
    "LogitNormal": _Family(("mu", "sigma"), "unit"),
    "Fixed": _Family(("value",), "real"),
}
_MUST_BE_POSITIVE = {"sigma", "nu", "lam", "alpha", "beta"}
_BEYOND_ANY_VALUE = 1e30
_CALL = re.compile(r"([A-Za-z_-]+)\s*\(([^()]*)\)")


@dataclass(frozen=True)
class Prior:
    """A distribution, truncated to the support of its parameter."""

    family: str
    arguments: tuple[float, ...]
    support: Support = "real"

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{value:.10g}' for value in self.arguments)})"

    @property
    def fixed(self) -> float | None:
        """The value, if the parameter is not estimated."""
        return self.arguments[0] if self.family == "Fixed" else None

    @property
    def own_support(self) -> Support:
        """The values that the family reaches before any truncation."""
        if self.family == "Uniform" and self.arguments[0] >= 0:
            return "positive"
        return FAMILIES[self.family].support

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and greatest values that have any density."""
        own = self.arguments if self.family == "Uniform" else BOUNDS[self.own_support]
        lower, upper = BOUNDS[self.support]
        return max(lower, own[0]), min(upper, own[1])

    def element(self, index: int) -> Prior:
        """The prior of one element of a parameter that has dimensions. All are alike here."""
        return self

    def declare(self, name: str, dims: tuple[str, ...] = ()) -> TensorVariable:
        """Add a variable with this prior to the open `pm.Model`."""
        import pymc as pm

        shape = [len(pm.modelcontext(None).coords[dim]) for dim in dims]
        if self.fixed is not None:
            value = pm.math.full(shape, pm.math.constant(self.fixed, dtype="float64"))
            return pm.Deterministic(name, value, dims=dims or None)
        family = FAMILIES[self.family]
        arguments: dict[str, object] = dict(zip(family.arguments, self.arguments, strict=True))
        if self.family == "LogitNormal":  # PyMC would sample it between hard walls
            arguments["default_transform"] = pm.distributions.transforms.logodds
        distribution = getattr(pm, self.family)
        lower, upper = self.bounds
        if self.family == "Uniform" or self.bounds == BOUNDS[family.support]:
            return distribution(name, **arguments, dims=dims or None)
        if self.family == "StudentT" and self.support == "positive":
            # PyMC cannot draw from a t that is cut on one side, and starts a half-t on its bound.
            _, mean, sd = self.arguments
            return pm.Truncated(
                name,
                distribution.dist(**arguments),
                lower=0,
                upper=_BEYOND_ANY_VALUE,
                default_transform=pm.distributions.transforms.log,
                initval=np.full(shape, max(mean, sd)),
                dims=dims or None,
            )
        return pm.Truncated(
            name,
            distribution.dist(**arguments),
            lower=lower,
            upper=upper if math.isfinite(upper) else None,
            dims=dims or None,
        )


def parse_prior(spec: str | float, name: str = "the parameter", support: Support = "real") -> Prior:
    """Read a prior such as ``"Normal(0, 1)"`` or ``"Gamma(alpha=2, beta=4)"``.

    A plain number, or ``"Fixed(number)"``, fixes the parameter.

    Raises
    ------
    InputError
        If the text is no such prior, or makes no sense on `support`.
    """
    text = str(spec).strip().replace("−", "-")
    try:
        prior = Prior(*_parse_call(text if "(" in text else f"Fixed({text})"), support)
        lower, upper = BOUNDS[support]
        if prior.family in ("Fixed", "Uniform") and not all(
            lower <= value <= upper for value in prior.arguments
        ):
            raise ValueError(f"it must be {_RANGE_IN_WORDS[support]}")
        if prior.family == "Uniform" and prior.arguments[0] >= prior.arguments[1]:
            raise ValueError("lower must be below upper")
    except ValueError as error:
        raise InputError(f"Cannot use {text[:80]!r} for {name}: {error}.") from None
    return prior


def _parse_call(text: str) -> tuple[str, tuple[float, ...]]:
    call = _CALL.fullmatch(text)
    spelling = re.sub("[_-]", "", call[1]).lower() if call else ""
    family = next((known for known in FAMILIES if known.lower() == spelling), None)
    if call is None or family is None:
        forms = (f"{known}({', '.join(form.arguments)})" for known, form in FAMILIES.items())
        raise ValueError(f"write a number or one of {', '.join(forms)}")
    names = FAMILIES[family].arguments
    parts = call[2].split(",")
    given = {}
    for position, part in zip(names, parts, strict=False):
        keyword, _, number = part.rpartition("=")
        given[keyword.strip() or position] = number.strip()
    if len(parts) != len(names) or set(given) != set(names):
        raise ValueError(f"write it as {family}({', '.join(names)})")
    return family, tuple(_number(given[argument], argument) for argument in names)


def _number(text: str, argument: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(
            f"{text[:40]!r} is not a finite number (a prior looks like 0.5 or Normal(0, 1))"
        )
    if argument in _MUST_BE_POSITIVE and value <= 0:
        raise ValueError(f"{argument} must be above 0")
    return value


@dataclass(frozen=True)
class JointPrior:
    """A multivariate normal prior on several parameters, or on their logarithms.

    Attributes
    ----------
    names : tuple of str
        The parameters.
    logged : tuple of bool
        For each, whether the normal describes its logarithm.
    mean, covariance : tuple
        Of the normal.
    source : str
        Where it came from, for the report.
    warnings : tuple of str
        Ways in which the normal is a poor match for that source.
    """

    names: tuple[str, ...]
    logged: tuple[bool, ...]
    mean: tuple[float, ...]
    covariance: tuple[tuple[float, ...], ...]
    source: str = ""
    warnings: tuple[str, ...] = ()

    def marginals(self) -> dict[str, str]:
        """Each parameter's own prior, as text."""
        return {
            name: f"{'LogNormal' if self.logged[i] else 'Normal'}"
            f"({self.mean[i]}, {math.sqrt(self.covariance[i][i])})"
            for i, name in enumerate(self.names)
        }

    def declare(self, without: Collection[str] = ()) -> dict[str, TensorVariable]:
        """Add the parameters, but for those in `without`, to the open `pm.Model`."""
        import pymc as pm

        kept = [i for i, name in enumerate(self.names) if name not in without]
        if not kept:
            return {}
        factor = np.linalg.cholesky(np.array(self.covariance)[np.ix_(kept, kept)])
        standard = pm.Normal("joint_prior_raw", shape=len(kept))
        normal = np.array(self.mean)[kept] + (factor * standard).sum(axis=1)
        return {
            self.names[i]: pm.Deterministic(
                self.names[i], pm.math.exp(normal[row]) if self.logged[i] else normal[row]
            )
            for row, i in enumerate(kept)
        }
