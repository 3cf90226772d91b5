"""The formula of one rate, with what a fit has kept for it: its slopes, groups and parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.contract import Parameter
from statespace.models.covariates import is_text, scale_of, slope_name
from statespace.models.formulas.codings import (
    Coding,
    Levels,
    Scaling,
    Stored,
    cells_of,
    measured,
    restored,
    stored,
)
from statespace.models.formulas.expressions import Call
from statespace.models.formulas.levels import in_order, labelled, spellings
from statespace.models.formulas.rates import Rate
from statespace.models.formulas.slopes import Part, Slope, slopes_of, storable
from statespace.models.formulas.syntax import is_formula, parse
from statespace.models.formulas.terms import Formula, Term, Variable

# Readers keep ids apart that differ only in case, and so must their effects.
_IDS = {"patch", "site", "network", "individual", "species", "place"}


class Group(NamedTuple):
    """A random effect: the names of its vector, of its sd, and of the dimension of its labels."""

    term: Term
    name: str
    sd: str
    dim: str

    @property
    def of_ids(self) -> bool:
        """Whether its labels must match exactly."""
        return not _IDS.isdisjoint(self.term.columns)


class RateFormula:
    """The covariates of one rate of a model.

    Attributes
    ----------
    rate : Rate
    terms : tuple of Term
        Each has a ``label``, its ``variables``, and the ``columns`` that it is computed from.
    groups : tuple of Group
    columns : tuple of str
        All the columns that it uses.
    codings : mapping
        For each variable that has met data: its `Scaling`, `Levels`, `Polynomial` or `Spline`.
    """

    def __init__(
        self, rate: Rate, covariates: str | tuple[str, ...], kept: Mapping[str, Stored]
    ) -> None:
        self.rate, self.covariates, self.kept = rate, covariates, kept
        self.is_formula = is_formula(covariates)
        self.parsed = parse(covariates) if self.is_formula else self._of_names(covariates)
        self.terms, self.columns = self.parsed.terms, self.parsed.columns
        self.groups = tuple(map(self._group, self.parsed.groups))
        self.codings: dict[Variable, Coding] = {
            variable: restored(kept[key], variable, key)
            for variable in self.parsed.variables
            for key in self._keys(variable)
            if key in kept
        }

    def __bool__(self) -> bool:
        return bool(self.parsed)

    def _of_names(self, names: str | tuple[str, ...]) -> Formula:
        variables = [
            Variable("number", Call("log", (name,)), name)
            if name.strip().casefold() in self.rate.logged
            else Variable.of_column(name)
            for name in ((names,) if isinstance(names, str) else names)
        ]
        return Formula(tuple(Term((variable,)) for variable in variables))

    def _group(self, term: Term) -> Group:
        label, target = "_".join(term.columns), self.rate.name
        if label in self.rate.varies_by:
            raise InputError(
                f"{self.rate.option} has (1 | {label}), but {self.rate.words} varies at random by "
                f"{label} in this model already. Leave it out of the formula."
            )
        if target is None:
            return Group(term, f"{label}_effects", f"{label}_sd", f"{label}_level")
        return Group(term, f"{target}_by_{label}", f"{target}_sd_{label}", f"{target}_{label}")

    # --- Keys in ``covariate_scales``

    def _is_shared(self, variable: Variable) -> bool:
        """A plain column has one scale, under its own name, for all rates."""
        is_plain = variable.kind == "column" and variable.label not in self.rate.logged
        return is_plain or not self.is_formula

    def _own_key(self, label: str) -> str:
        """Levels and knots are each rate's own, as rates differ in the cells that they use."""
        return label if self.rate.name is None else f"{self.rate.name}: {label}"

    def _keys(self, variable: Variable) -> list[str]:
        """Where a variable's coding may be kept. The last is the rate's own, and comes first."""
        label = f"C({variable.label})" if variable.kind == "factor" else variable.label
        return [*([label] if self._is_shared(variable) else []), self._own_key(label)]

    def _group_key(self, group: Group) -> str:
        return self._own_key(f"(1 | {group.term.label})")

    @property
    def keys(self) -> set[str]:
        """All under which ``covariate_scales`` may hold something for it."""
        of_variables = {key for each in self.parsed.variables for key in self._keys(each)}
        return of_variables | set(map(self._group_key, self.groups))

    def fitted_labels(self, group: Group) -> tuple[str, ...]:
        """The groups that the fit saw; none before a fit."""
        kept = self.kept.get(self._group_key(group))
        return tuple(map(str, kept.get("levels", ()))) if isinstance(kept, Mapping) else ()

    @property
    def is_settled(self) -> bool:
        """Whether all that it takes from data has been measured."""
        coded = len(self.codings) == len(self.parsed.variables)
        return coded and all(map(self.fitted_labels, self.groups))

    # --- Parameters

    @cached_property
    def slopes(self) -> tuple[Slope, ...]:
        """The columns of its design matrix. Until it has met data, a factor has only one."""
        return slopes_of(self.rate.name, self.parsed, self.codings)

    def term_name(self, term: Term) -> str:
        """The name under which one prior serves all the slopes of a term."""
        return storable(slope_name(self.rate.name, term.label))

    def parameters(self, priors: Mapping[str, str | float]) -> tuple[Parameter, ...]:
        """The slopes, and the sd of each random effect."""
        rate = self.rate
        slopes = [self._parameter(slope) for slope in self.slopes]
        for i, slope in enumerate(self.slopes):
            if (name := self.term_name(slope.term)) != slope.name and name in priors:
                slopes[i] = dataclasses.replace(slopes[i], prior=str(priors[name]))
        spreads = [
            Parameter(
                group.sd,
                "σ",
                rate.link,
                f"Variation of {rate.words} by {' and '.join(group.term.columns)}",
                rate.spread_prior,
                0.5,
                "positive",
            )
            for group in self.groups
        ]
        return (*slopes, *spreads)

    def _parameter(self, slope: Slope) -> Parameter:
        rate, first = self.rate, slope.parts[0].variable
        if first.kind == "offset":
            meaning = f"Weight of the offset {first.quantity} in {rate.words}"
            return Parameter(slope.name, "β", f"{rate.link} per unit", meaning, "Fixed(1)", 1.0)
        per_sd = any(not isinstance(self.codings.get(p.variable), Levels) for p in slope.parts)
        causes = [self._in_words(part, slope) for part in slope.parts]
        if len(causes) == 1:
            meaning = f"Change of {rate.words} {causes[0]}"
        else:
            meaning = f"Interaction: change of {rate.words} {', '.join(causes)}"
        unit = f"{rate.link} per sd" if per_sd else rate.link
        return Parameter(slope.name, "β", unit, meaning, rate.prior, 0.0)

    def _in_words(self, part: Part, slope: Slope) -> str:
        variable, coding = part.variable, self.codings.get(part.variable)
        if isinstance(coding, Levels):
            reference = coding.reference(variable)
            has_own = any(
                other.variable == variable and other.column == reference
                for each in self.slopes
                if each.term == slope.term
                for other in each.parts
            )
            against = "" if has_own else f" rather than {coding.levels[reference]}"
            return f"where {variable.label} is {part.level}{against}"
        if variable.kind in ("poly", "spline"):
            return f"with column {part.level} of {variable.label}"
        return f"with one sd of {self.words_for(variable)}"

    def words_for(self, variable: Variable) -> str:
        """A variable in a sentence. In a list of names, ``area`` may be "log area"."""
        is_logged = not self.is_formula and variable.kind == "number"
        return f"log {variable.label}" if is_logged else variable.label

    @property
    def causes(self) -> list[str]:
        """Its terms and random effects in words, to complete "It varies with ..."."""
        terms = [":".join(map(self.words_for, term.variables)) for term in self.terms]
        return terms + [f"a random effect of {group.term.label}" for group in self.groups]

    def per_unit(self, slope: Slope) -> float | None:
        """What turns a slope into one per unit of its quantities; None for a part of a curve."""
        factor = 1.0
        for part in slope.parts:
            if part.variable.kind in ("poly", "spline"):
                return None
            if isinstance(coding := self.codings[part.variable], Scaling):
                factor /= coding.sd
        return factor

    # --- Meeting data

    def found(self, data: xr.Dataset) -> dict[str, xr.DataArray]:
        """Its columns, as the data have them."""
        return {name: self.rate.column(data, name, self.is_formula) for name in self.columns}

    def settled(self, data: xr.Dataset) -> RateFormula:
        """With all that it has not kept measured on these data."""
        if self.is_settled:
            return self
        columns, used, kept = self.found(data), self.rate.used_cells(data), dict(self.kept)
        raw = {name: self.rate.values(column, used) for name, column in columns.items()}
        for variable in self.parsed.variables:
            if variable in self.codings:
                continue
            column, keys = columns[variable.columns[0]], self._keys(variable)
            is_plain = variable.kind == "column" or not self.is_formula
            if not is_plain or is_text(column) or "visit" in column.dims:
                kept[keys[-1]] = stored(measured(variable, raw, used))
            elif "visit" in self.rate.dims and column.ndim == 2 and column.attrs.get("covariate"):
                # The conditions of a survey: what stands in years without one is a filler.
                kept[keys[0]] = stored(measured(variable, raw, used))
            else:
                kept[keys[0]] = self._whole_scale(variable, column)
        for group in self.groups:
            if not self.fitted_labels(group):
                labels = self.labels_in(group, raw, used)
                if len(labels) < 2:
                    raise InputError(
                        f"(1 | {group.term.label}) needs several groups, and these data have "
                        f"{len(labels)}. Leave it out."
                    )
                kept[self._group_key(group)] = {"levels": labels}
        return RateFormula(self.rate, self.covariates, kept)

    def _whole_scale(self, variable: Variable, column: xr.DataArray) -> Stored:
        """A plain column is standardised over all its values, whichever rates it acts on."""
        if variable.kind == "column":
            return scale_of(column)
        everywhere = np.ones(column.shape, bool)
        return stored(measured(variable, {variable.label: column.to_numpy()}, everywhere))

    def with_levels_of(self, data: xr.Dataset) -> dict[str, Stored]:
        """The codings of the factors that have further levels in these data, with those added.

        They come last, so that the reference stays, and have no share of the fitted data.
        """
        columns, used, widened = self.found(data), self.rate.used_cells(data), {}
        for variable, coding in self.codings.items():
            if isinstance(coding, Levels):
                column = labelled(self.rate.values(columns[variable.label], used))
                is_new = (column.among(coding.levels) < 0) & cells_of(column.codes, used)
                if new := in_order(alike[0] for alike in spellings(column.counts(is_new))):
                    wider = Levels((*coding.levels, *new), coding.shares + (0.0,) * len(new))
                    widened[self._keys(variable)[-1]] = stored(wider)
        return widened

    def is_unseen(self, slope: Slope) -> bool:
        """Whether a slope is for a level that `with_levels_of` added."""
        codings = ((self.codings.get(part.variable), part.column) for part in slope.parts)
        return any(isinstance(each, Levels) and not each.shares[i] for each, i in codings)

    def labels_in(
        self, group: Group, raw: Mapping[str, np.ndarray], used: np.ndarray
    ) -> tuple[str, ...]:
        """The fitted labels of a group, and then the new ones in the cells that are `used`."""
        fitted, column = self.fitted_labels(group), labelled(*(raw[n] for n in group.term.columns))
        is_new = column.among(fitted, group.of_ids) < 0
        counts = column.counts(is_new & cells_of(column.codes, used))
        new = counts if group.of_ids else [alike[0] for alike in spellings(counts)]
        return (*fitted, *in_order(new))
