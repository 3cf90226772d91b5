"""A formula applied to data: the linear predictor of one rate, for graphs, NumPy and Numba."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from statespace.models.covariates import Standardised, is_text, widened_sd
from statespace.models.effects import fitted_effects, fitted_or_fresh
from statespace.models.formulas.codings import Coded, Levels, Scaling, coded
from statespace.models.formulas.levels import labelled
from statespace.models.formulas.rates import mean_of_visits
from statespace.models.formulas.slopes import Slope
from statespace.models.tensors import Quantity

if TYPE_CHECKING:
    from statespace.models.formulas.rate_formula import Group, RateFormula

_HALF_CENTRED = 30  # the cells of a group at which its effect is half centred


class Membership(NamedTuple):
    """The position among `labels` of each cell's group, or -1 where it is not known."""

    group: Group
    labels: tuple[str, ...]
    index: np.ndarray  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class Predictor:
    """What covariates and random effects add to one rate, on the scale of its link.

    Every array has the rate's ``dims``, with a length of 1 along those by which it does not vary.
    It is false if the rate has no covariates.

    Attributes
    ----------
    formula : RateFormula
    raw : mapping
        The columns, in their own units, under their names in the formula.
    used : numpy.ndarray of bool
        The cells whose values matter.
    labels : mapping
        For each random effect, the fitted groups and then any new ones.
    names : mapping
        For each name in the formula, that of the data.
    """

    formula: RateFormula
    raw: Mapping[str, np.ndarray]
    used: np.ndarray
    labels: Mapping[str, tuple[str, ...]]
    names: Mapping[str, str]

    def __bool__(self) -> bool:
        return bool(self.raw)

    @cached_property
    def terms(self) -> dict[str, Standardised]:
        """The columns of the design matrix, under the names of their slopes.

        Only a number on its own is flagged as ``missing``, as only that can be integrated out.
        """
        codings = self.formula.codings
        variables = {each: coded(each, codings[each], self.raw, self.used) for each in codings}

        def column(slope: Slope) -> Standardised:
            parts: list[Coded] = [variables[part.variable] for part in slope.parts]
            factors = [each.columns[p.column] for each, p in zip(parts, slope.parts, strict=True)]
            values = reduce(np.multiply, factors)
            alone = len(parts) == 1 and isinstance(codings[slope.parts[0].variable], Scaling)
            return Standardised(values, parts[0].missing if alone else np.zeros(values.shape, bool))

        return {slope.name: column(slope) for slope in self.formula.slopes}

    @cached_property
    def groups(self) -> dict[str, Membership]:
        """To which group each cell belongs, under the name of each random effect."""
        memberships = {}
        for group in self.formula.groups:
            labels = self.labels[group.name]
            column = labelled(*(self.raw[name] for name in group.term.columns))
            memberships[group.name] = Membership(group, labels, column.among(labels, group.of_ids))
        return memberships

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `shift`, if there are covariates."""
        return np.broadcast_shapes((1,) * self.used.ndim, *(c.shape for c in self.raw.values()))

    # --- The linear predictor. `values` holds the parameters, and a vector for each random effect.

    def shift(self, values: Mapping[str, Quantity], without: str | None = None) -> Quantity:
        """Σ βx plus the random effects, from numbers or tensors; 0 if there are no covariates.

        What varies along the dimension `without` is left out.
        """
        axis = None if without is None else self.formula.rate.dims.index(without)
        total: Quantity = 0
        for name, term in self.terms.items():
            if axis is None or term.values.shape[axis] == 1:
                total = total + values[name] * term.values
        for name, (_, _, index) in self.groups.items():
            if axis is None or index.shape[axis] == 1:
                effect = values[name][index.clip(min=0).ravel()].reshape(index.shape)
                total = total + (effect * (index >= 0) if (index < 0).any() else effect)
        return total

    def widened_sd(self, sd: Quantity, values: Mapping[str, Quantity]) -> Quantity:
        """See `statespace.models.covariates.widened_sd`."""
        return widened_sd(sd, self.terms, values)

    def matrix(self, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """The design matrix (*shape, column), in the order of `terms`."""
        columns = [term.values for term in self.terms.values()]
        matrix = np.empty((*(self.shape if shape is None else shape), len(columns)))
        for position, column in enumerate(columns):
            matrix[..., position] = column
        return matrix

    # --- Random effects

    def declare(self, values: Mapping[str, Quantity]) -> dict[str, Quantity]:
        """Add the random effects to the open `pm.Model`, given the parameters; return them."""
        import pymc as pm

        effects = {}
        for name, (group, labels, _) in self.groups.items():
            pm.modelcontext(None).add_coord(group.dim, labels)
            sd = values[group.sd]
            is_fixed = sd not in pm.modelcontext(None).free_RVs
            scale = 1.0 if is_fixed else sd ** self.centring(name)
            raw = pm.Normal(f"{name}_raw", 0.0, scale, dims=group.dim)
            effects[name] = pm.Deterministic(name, raw * sd / scale, dims=group.dim)
        return effects

    def centring(self, name: str) -> np.ndarray | float:
        """How far each of these effects is sampled as itself (1), or as a multiple of its sd (0).

        The first suits an effect that the data pin down. This changes the sampler's speed alone.
        """
        index, used = np.broadcast_arrays(self.groups[name].index, self.used)
        cells = np.bincount(index[used & (index >= 0)], minlength=len(self.labels[name]))
        shares = cells / (cells + _HALF_CENTRED)
        # On a vector of equal numbers a rewrite of PyTensor 2 fails, and prints its traceback.
        return shares if np.ptp(cells) else float(shares[0])

    def effects(
        self, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> dict[str, np.ndarray]:
        """The random effects (draw, label): as fitted, but fresh for new groups or if `redraw`."""
        effects = {}
        for name, (group, labels, _) in self.groups.items():
            fitted = fitted_effects(draws, name, {group.dim: np.array(labels)}, redraw)
            effects[name] = fitted_or_fresh(fitted, 0.0, draws[group.sd].to_numpy()[:, None], rng)
        return effects

    def no_effects(self) -> dict[str, np.ndarray]:
        """Random effects of 0, which give the rate of a typical group."""
        return {name: np.zeros(len(labels)) for name, labels in self.labels.items()}

    # --- Other values

    def under(self, columns: Mapping[str, np.ndarray]) -> Predictor:
        """With other values for some columns, in their own units and under the data's names.

        Arrays have the rate's first ``dims``, and may lack the last. Other columns are ignored.
        A further axis is that of visits, and is averaged.
        """
        given = {name: columns[own] for name, own in self.names.items() if own in columns}
        if not given:
            return self
        for variable, coding in self.formula.codings.items():
            if isinstance(coding, Levels) and variable.label in given:
                given[variable.label] = _without_interpolation(given[variable.label], coding)
        for name, values in given.items():
            if values.ndim > self.used.ndim:
                values = mean_of_visits(values)
            given[name] = values.reshape(values.shape + (1,) * (self.used.ndim - values.ndim))
        return dataclasses.replace(self, raw={**self.raw, **given})

    def take(self, dim: str, positions: np.ndarray) -> Predictor:
        """For some positions along a dimension, which may repeat."""
        axis = self.formula.rate.dims.index(dim)

        def taken(values: np.ndarray) -> np.ndarray:
            return values if values.shape[axis] == 1 else values.take(positions, axis)

        raw = {name: taken(values) for name, values in self.raw.items()}
        return dataclasses.replace(self, raw=raw, used=taken(self.used))


def _without_interpolation(values: np.ndarray, coding: Levels) -> np.ndarray:
    """Resampled years have their gaps filled in, which for classes 1 and 2 may give 1.4."""
    if is_text(values) or not all(level.lstrip("-").isdecimal() for level in coding.levels):
        return values
    between = (int(coding.levels[0]) < values) & (values < int(coding.levels[-1]))
    return np.where(between & (values % 1 != 0), np.nan, values)


class Predictors(dict[str | None, Predictor]):
    """The `Predictor` of each of a model's rates, by name. Its methods act on them all."""

    def declare(self, values: Mapping[str, Quantity]) -> dict[str, Quantity]:
        """See `Predictor.declare`."""
        return {name: v for each in self.values() for name, v in each.declare(values).items()}

    def effects(
        self, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> dict[str, np.ndarray]:
        """See `Predictor.effects`."""
        drawn = [each.effects(draws, rng, redraw) for each in self.values()]
        return {name: values for effects in drawn for name, values in effects.items()}

    def no_effects(self) -> dict[str, np.ndarray]:
        """See `Predictor.no_effects`."""
        return {name: v for each in self.values() for name, v in each.no_effects().items()}

    def under(self, columns: Mapping[str, np.ndarray]) -> Predictors:
        """See `Predictor.under`. The rates' ``dims`` must begin alike."""
        return Predictors({name: each.under(columns) for name, each in self.items()})

    def take(self, dim: str, positions: np.ndarray) -> Predictors:
        """See `Predictor.take`."""
        return Predictors(
            {
                name: each.take(dim, positions) if dim in each.formula.rate.dims else each
                for name, each in self.items()
            }
        )
