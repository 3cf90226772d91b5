"""A target in other coordinates, chosen to follow a curved ridge or a funnel of its posterior.

The change is one to one and its Jacobian is counted, so it alters a sampler's speed and never what
is sampled. The model's graph knows nothing of it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from statespace.inference.kernel import Target

#: Scalar free variables by name, on the unconstrained scale. Each may be an array of cases.
Scalars = Mapping[str, np.ndarray]

_IMAGINARY_STEP = 1e-30
# Below the first, the complex log1p loses exp(x) in rounding. Above the second, exp(x) overflows.
_FAR_BELOW, _FAR_ABOVE = -18.0, 700.0


class Change(Protocol):
    """A smooth one-to-one map of a few scalars.

    Its derivatives are taken by the complex-step method (Squire and Trapp 1998), which is exact to
    rounding. So `to_target` must be made of analytic functions: no `abs` or `maximum`, and no
    branch but between two forms of one function.
    """

    @property
    def names(self) -> Sequence[str]:
        """The variables that it reads or changes."""

    def to_target(self, sampled: Scalars) -> tuple[Scalars, np.ndarray | float]:
        """The variables that change, and the log determinant of the map's Jacobian."""

    def from_target(self, own: Scalars) -> Scalars:
        """The inverse, for the variables that change."""


class InCoordinates:
    """A `Target` whose positions become those of another by these changes, taken in order."""

    def __init__(self, target: Target, changes: Sequence[Change]) -> None:
        self._target, self._changes = target, changes
        self.dims, self.coords, self.parts = target.dims, target.coords, target.parts
        self._names = list(dict.fromkeys(name for change in changes for name in change.names))
        self._places = np.array([target.parts[name].start for name in self._names], dtype=int)
        self._steps = 1j * _IMAGINARY_STEP * np.eye(len(self._names))
        self.start = self.from_target(target.start)

    def to_target(self, position: np.ndarray) -> np.ndarray:
        """The same point in the target's own coordinates."""
        return self._with(position, self._changed(position[self._places])[0])

    def from_target(self, point: np.ndarray) -> np.ndarray:
        """The inverse of `to_target`."""
        scalars = dict(zip(self._names, point[self._places], strict=True))
        for change in reversed(self._changes):
            scalars |= change.from_target(scalars)
        return self._with(point, np.array(list(scalars.values())))

    def log_density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log posterior in these coordinates, and its gradient."""
        changed, log_jacobian = self._changed(position[self._places, None] + self._steps)
        value, gradient = self._target.log_density(self._with(position, changed[:, 0].real))
        slopes = (gradient[self._places] @ changed.imag + log_jacobian.imag) / _IMAGINARY_STEP
        return value + float(log_jacobian[0].real), self._with(gradient, slopes)

    def values(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """The target's variables."""
        return self._target.values(self.to_target(position))

    def _changed(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scalars, log_jacobian = dict(zip(self._names, rows, strict=True)), np.zeros(rows.shape[1:])
        for change in self._changes:
            changed, term = change.to_target(scalars)
            scalars, log_jacobian = scalars | dict(changed), log_jacobian + term
        return np.array(list(scalars.values())), log_jacobian

    def _with(self, vector: np.ndarray, scalars: np.ndarray) -> np.ndarray:
        result = vector.copy()
        result[self._places] = scalars
        return result


@dataclass(frozen=True)
class Knee:
    """A positive parameter that the data bound from above, and leave to its prior below.

    On the log scale the posterior is then wide below a `knee`, and ever stiffer above it. So it is
    sampled as its log below, and above as its `root`, on whose scale the data's precision is even.
    """

    name: str
    knee: float
    root: float

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    def to_target(self, sampled: Scalars) -> tuple[Scalars, np.ndarray]:
        scaled = sampled[self.name] / self.root
        far = np.real(scaled) < _FAR_BELOW
        log_softplus = np.where(far, scaled, np.log(softplus(np.where(far, 0.0, scaled))))
        own = np.log(self.knee) + self.root * log_softplus
        return {self.name: own}, -softplus(-scaled) - log_softplus

    def from_target(self, own: Scalars) -> Scalars:
        height = np.exp((own[self.name] - np.log(self.knee)) / self.root)
        return {self.name: self.root * (height + np.log(-np.expm1(-height)))}


def softplus(x: np.ndarray) -> np.ndarray:
    """log(1 + exp(x)), in a form that takes complex numbers."""
    far = np.real(x) > _FAR_ABOVE
    return np.where(far, x, np.log1p(np.exp(np.where(far, 0.0, x))))
