"""The posterior of a turnover model as a compiled function of one vector.

It has the value and the coordinates of the model's PyMC graph, so either can go on from the other's
checkpoint. But nothing in it is compiled for the data, the formulas or the priors, so every fit
reuses the same machine code.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from statespace.models.compiled_priors import (
    constrained,
    log_prior,
    log_prior_slope,
    mode_and_constant,
    prior_row,
)
from statespace.models.formulas import Predictor
from statespace.models.metapopulation.survey.detection import Controls, Sightings
from statespace.models.metapopulation.turnover.compiled.regressions import Regression
from statespace.models.metapopulation.turnover.compiled.visits import Visits
from statespace.models.metapopulation.turnover.rates import Design, RandomEffect
from statespace.models.priors import Prior
from statespace.numerics.vector_math import kernel


class Study(NamedTuple):
    """What a compiled likelihood knows of a survey and a model."""

    places: tuple[int, ...]  # of its own parameters among the values
    regressions: tuple  # of initial occupancy, colonisation, extinction and detection
    visits: tuple
    if_empty: np.ndarray  # (year, patch): 1 if nothing was found, else 0
    exists: np.ndarray  # (year, patch)
    controls: tuple[int, int]  # the control visits that found an occupied patch, and that missed it


class _Layout(NamedTuple):
    """How the sampler's vector becomes that of the values: the parameters, the effects and a 0."""

    fixed: np.ndarray  # the values, of which only the fixed are set
    free: np.ndarray  # where the parameters that begin the sampler's vector lie among them
    priors: np.ndarray  # a `prior_row` for each of those
    sd: np.ndarray  # for each effect, where its sd lies
    centring: np.ndarray  # and how far it is centred
    constant: float


class CompiledPosterior:
    """A `Target`, for priors that are all `is_whole` and patches that have no parts.

    `likelihood` takes the values, their gradient, and a `Study` with the places of `parameters`.
    """

    def __init__(
        self,
        data: xr.Dataset,
        design: Design,
        priors: Mapping[str, Prior],
        effects: Sequence[RandomEffect],
        likelihood: Callable[[np.ndarray, np.ndarray, tuple], float],
        parameters: Sequence[str],
    ) -> None:
        self._likelihood = likelihood
        self.dims = {effect.name: (effect.dim,) for effect in effects}
        self.coords = {effect.dim: effect.labels for effect in effects}
        free = {name: prior for name, prior in priors.items() if prior.fixed is None}
        self.parts = {name: slice(i, i + 1) for i, name in enumerate(free)}
        self._places = {name: np.array(i) for i, name in enumerate(priors)}
        sizes = [len(effect.labels) for effect in effects]
        for effect, end in zip(effects, np.cumsum(sizes).tolist(), strict=True):
            start = end - len(effect.labels)
            self.parts[f"{effect.name}_raw"] = slice(len(free) + start, len(free) + end)
            self._places[effect.name] = len(priors) + np.arange(start, end)
        self._nothing = len(priors) + sum(sizes)

        modes, constants = np.reshape([mode_and_constant(p) for p in free.values()], (-1, 2)).T
        self.start = np.append(modes, np.zeros(sum(sizes)))
        controls = Controls(data)
        orders = math.log(math.comb(controls.occupied, controls.false_zeros))
        self._layout = tuple(
            _Layout(
                np.append([p.fixed or 0.0 for p in priors.values()], np.zeros(sum(sizes) + 1)),
                np.array([self._places[name] for name in free], np.int64),
                np.array([prior_row(prior) for prior in free.values()], float).reshape(-1, 6),
                np.array([self._places[effect.sd] for effect in effects], np.int64).repeat(sizes),
                np.array([c for e in effects for c in np.broadcast_to(e.centring, len(e.labels))]),
                float(constants.sum() + orders - sum(sizes) * math.log(math.tau) / 2),
            )
        )

        sightings = Sightings(data)
        trials = sightings.trials(apart=design.predictors["detection"].shape[2] > 1)
        regressions = []
        for target, predictor in design.predictors.items():
            shape = trials.made.shape if target == "detection" else (*design.shape, 1)
            regressions.append(tuple(self._regression(str(target), predictor, shape)))
        study = Study(
            tuple(int(self._places.get(name, self._nothing)) for name in parameters),
            tuple(regressions),
            tuple(Visits._make([*map(_patch_last, trials), int(trials.made.max())])),
            _patch_last(sightings.if_empty),
            _patch_last(design.exists),
            (controls.occupied - controls.false_zeros, controls.false_zeros),
        )
        self._study = tuple(study)

    def log_density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log posterior, with the Jacobian of the transforms, and its gradient."""
        values = _values(position, self._layout)
        by_values, gradient = np.zeros(len(values)), np.empty(len(position))
        density = self._likelihood(values, by_values, self._study)
        density += _log_priors(position, self._layout, values, by_values, gradient)
        return (density if math.isfinite(density) else -math.inf), gradient

    def values(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters and the effects, by name."""
        values = _values(position, self._layout)
        return {name: np.asarray(values[places]) for name, places in self._places.items()}

    def _regression(self, target: str, predictor: Predictor, shape: tuple[int, ...]) -> Regression:
        patches, years, visits = shape

        def in_cells(arrays: Sequence[np.ndarray], dtype: type) -> np.ndarray:
            cells: np.ndarray = np.empty((years, len(arrays), visits, patches), dtype)
            for k, array in enumerate(arrays):
                cells[:, k] = np.moveaxis(np.atleast_3d(array), 0, -1)
            return cells.reshape(years, len(arrays), visits * patches)

        effects = [
            np.append(self._places[name], self._nothing)[membership.index]
            for name, membership in predictor.groups.items()
        ]
        by_year, year_effects = f"{target}_by_year", np.full(years, self._nothing)
        if by_year in self._places and by_year not in predictor.groups:
            year_effects = self._places[by_year]
        return Regression(
            year_effects,
            np.array([self._places[name] for name in predictor.terms], np.int64),
            in_cells([term.values for term in predictor.terms.values()], float),
            in_cells(effects, np.uint32),
        )


def _patch_last(array: np.ndarray) -> np.ndarray:
    return np.array(np.moveaxis(array, 0, -1), float, order="C")


@kernel
def _values(position: np.ndarray, layout: tuple) -> np.ndarray:
    fixed, free, priors, sd, centring, _ = layout
    values, first_effect = fixed.copy(), len(fixed) - 1 - len(sd)
    for i in range(len(free)):
        values[free[i]] = constrained(position[i], priors[i, 4], priors[i, 5])[0]
    for i in range(len(sd)):
        values[first_effect + i] = position[len(free) + i] * values[sd[i]] ** (1 - centring[i])
    return values


@kernel
def _log_priors(
    position: np.ndarray,
    layout: tuple,
    values: np.ndarray,
    by_values: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """The log prior. Fills in the `gradient` of the posterior, from the likelihood's own."""
    _, free, priors, sd, centring, density = layout
    first_effect = len(values) - 1 - len(sd)
    for i in range(len(sd)):
        spread, by_effect = values[sd[i]], by_values[first_effect + i]
        scale = spread ** centring[i]
        z = position[len(free) + i] / scale
        density -= 0.5 * z * z + np.log(scale)
        gradient[len(free) + i] = (by_effect * spread - z) / scale
        by_values[sd[i]] += by_effect * z * (1 - centring[i]) + centring[i] * (z * z - 1) / spread

    for i in range(len(free)):
        q, prior = position[i], priors[i]
        density += log_prior(q, prior)
        slope = constrained(q, prior[4], prior[5])[1]
        gradient[i] = by_values[free[i]] * slope + log_prior_slope(q, prior)
    return density
