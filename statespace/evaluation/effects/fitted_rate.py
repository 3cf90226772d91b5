"""One rate of a fit, for any values of the columns that it depends on."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.fitting.result import Fit
from statespace.io.wording import some
from statespace.models.abilities import ShowsEffects
from statespace.models.column_options import name_in
from statespace.models.formulas import Predictor, RateFormula
from statespace.models.formulas.codings import Levels, Scaling, cells_of, numbers_of
from statespace.models.formulas.levels import labelled
from statespace.models.formulas.terms import Variable
from statespace.models.metapopulation.survey.layout import exists, yearly_area
from statespace.models.natural_scales import NaturalScale
from statespace.wording import readable

#: Draws × rows that are held at once: 16 MB for each array.
CELLS_PER_BATCH = 2_000_000
_ROUNDING = 1e-9  # of a column's range, by which a value may lie outside it


@dataclass(frozen=True)
class Observed:
    """What the fit saw of a column.

    Attributes
    ----------
    usual : float or str
        Where it is held: a factor's reference level, or a number's mean. That of a number that
        acts through its logarithm is the geometric mean.
    levels : tuple of str
        Those of a factor.
    values : numpy.ndarray
        Those of a number.
    """

    usual: float | str
    levels: tuple[str, ...] = ()
    values: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    is_logged: bool = False

    def outside(self, values: np.ndarray) -> np.ndarray:
        """Whether each number lies beyond those that were fitted."""
        low, high = self.values.min(), self.values.max()
        slack = _ROUNDING * max(high - low, abs(high))
        return (values < low - slack) | (values > high + slack)

    @property
    def usual_in_words(self) -> str:
        """What `usual` is, such as "its mean"."""
        if self.levels:
            return "its reference"
        if np.array_equal(np.unique(self.values), [0, 1]):
            return "its mean: the share that is 1, or yes"
        return "its geometric mean" if self.is_logged else "its mean"


def shown(value: object) -> str:
    """A level or a number, in a sentence."""
    return readable(value) if isinstance(value, float | int) else str(value)


def fitted_rates(fit: Fit, draws: int | None, seed: int | None = 0) -> list[FittedRate]:
    """Each rate of a fit that covariates can act on."""
    if not isinstance(fit.model, ShowsEffects):
        raise InputError(
            f"{fit.model.name} has no rates that covariates shift, so it has no effects to show. "
            "`statespace models MODEL` lists the options of those that have."
        )
    if draws is not None and not (isinstance(draws, int | np.integer) and draws >= 2):
        raise InputError(f"The number of draws must be a whole number from 2, not {draws}.")
    if isinstance(seed, int | np.integer) and seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")
    posterior, rng = fit.draws(draws), np.random.default_rng(seed)
    return [
        FittedRate(each, fit.data, posterior, rng) for each in fit.model.natural_scales(fit.data)
    ]


class FittedRate:
    """A rate, with the draws of its parameters and what the fit saw of its columns.

    Attributes
    ----------
    columns : dict of str to Observed
        Under the data's names. Those that only name the groups of a random effect are not here.
    strata : str or None
        The dimension, such as ``site``, along which its slopes were estimated separately.
    """

    def __init__(
        self, scale: NaturalScale, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> None:
        self.scale, self.formula, self.draws = scale, scale.formula.settled(data), draws
        formula, rate = self.formula, self.formula.rate
        self.names = {name: name_in(data, name) for name in formula.columns}
        self._by_row = RateFormula(
            dataclasses.replace(rate, dims=("row",)), formula.covariates, formula.kept
        )
        self._scalars = {
            str(name): each.to_numpy()[:, None] for name, each in draws.items() if each.ndim == 1
        }
        # One normal for each draw serves every new group, as rows are summarised one by one.
        self._fresh = {
            each.name: rng.standard_normal(len(draws["draw"])) for each in formula.groups
        }
        self._used = rate.used_cells(data) if formula else np.ones((1,) * len(rate.dims), bool)
        self._raw = {name: rate.values(c, self._used) for name, c in formula.found(data).items()}
        self.columns: dict[str, Observed] = {}
        for name in dict.fromkeys(name for term in formula.terms for name in term.columns):
            self.columns[self.names[name]] = self._observed(name)
        if scale.by_area and "area" not in self.columns:
            areas = yearly_area(data)[exists(data)]
            self.columns["area"] = Observed(float(np.exp(np.log(areas).mean())), (), areas, True)
        dims = {dim for slope in formula.slopes for dim in draws[slope.name].dims} - {"draw"}
        self.strata = str(dims.pop()) if dims else None

    def _observed(self, name: str) -> Observed:
        codings = {v: coding for v, coding in self.formula.codings.items() if name in v.columns}
        for variable, coding in codings.items():
            if isinstance(coding, Levels):
                return Observed(coding.levels[coding.reference(variable)], coding.levels)
        numbers = numbers_of(Variable.of_column(name), self._raw, self._used)
        values = numbers[cells_of(numbers, self._used) & ~np.isnan(numbers)]
        logarithms = {f"{function}({name})" for function in ("log", "log10", "log2")}
        is_logged = all(variable.quantity in logarithms for variable in codings)
        usual = np.exp(np.log(values).mean()) if is_logged else values.mean()
        # Where it can be, it is just the value at which the intercept is the rate.
        for variable, coding in codings.items():
            if isinstance(coding, Scaling) and variable.quantity == name:
                usual = coding.mean
            elif isinstance(coding, Scaling) and is_logged and variable.quantity == f"log({name})":
                usual = np.exp(coding.mean)
        return Observed(float(usual), (), values, is_logged)

    def together(self, names: list[str]) -> pd.DataFrame:
        """The combinations of some `columns` that were fitted. Levels are spelt as in `columns`."""
        written = {own: name for name, own in self.names.items()}
        arrays = np.broadcast_arrays(*(self._raw[written[name]] for name in names))
        used, seen = cells_of(arrays[0], self._used), {}
        for name, values in zip(names, arrays, strict=True):
            if levels := self.columns[name].levels:
                seen[name] = np.array([*levels, None])[labelled(values[used]).among(levels)]
            else:
                seen[name] = pd.to_numeric(values[used], errors="coerce")
        return pd.DataFrame(seen).dropna().drop_duplicates()

    @property
    def rows_per_batch(self) -> int:
        """How many rows to give `at` at a time."""
        return max(CELLS_PER_BATCH // max(self.draws.sizes["draw"], len(self.formula.slopes)), 1)

    def at(
        self, table: pd.DataFrame, added: np.ndarray | float = 0.0, groups: bool = False
    ) -> np.ndarray:
        """The rate (draw, row), for a table that has every one of `columns`.

        `added` goes on the scale of the link. Random effects are 0; but with `groups`, that of a
        group which the table names is its own if it was fitted, and fresh if it is new.
        """
        raw, shift = self._raw_in(table), self._explained(table) + added
        if self.scale.is_relative:  # a curve's columns are not 0 at the reference
            usual = {name: column.usual for name, column in self.columns.items()}
            shift -= self._explained(table.assign(**usual))
        for group in self.formula.groups if groups else ():
            fitted = self.draws[group.name].transpose("draw", group.dim)
            column = labelled(*(raw[name] for name in group.term.columns))
            index = column.among(list(map(str, fitted[group.dim].values)), group.of_ids)
            fresh = self._scalars[group.sd] * self._fresh[group.name][:, None]
            shift += np.where(index >= 0, fitted.to_numpy()[:, index], fresh * (column.codes >= 0))
        area = table["area"].to_numpy(float) if self.scale.by_area else np.zeros(0)
        with np.errstate(over="ignore"):
            return self.scale.convert(self._scalars, shift, area)

    def _raw_in(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        nothing = np.full(len(table), np.nan)
        return {
            n: table[own].to_numpy() if own in table else nothing for n, own in self.names.items()
        }

    def _explained(self, table: pd.DataFrame) -> np.ndarray:
        """Σ βx (draw, row)."""
        every = np.ones(len(table), bool)
        terms = Predictor(self._by_row, self._raw_in(table), every, {}, self.names).terms
        shift = np.zeros((self.draws.sizes["draw"], len(table)))
        for name, term in terms.items():
            shift += self._slope(name, table) * term.values
        return shift

    def _slope(self, name: str, table: pd.DataFrame) -> np.ndarray:
        if name in self._scalars:
            return self._scalars[name]
        known = self.draws[self.strata].to_index().astype(str)
        index = known.get_indexer(table[self.strata]) if self.strata in table else np.array([-1])
        if (index < 0).any():
            raise InputError(
                f"This fit has its own slopes for each {self.strata}, so each row needs a column "
                f"{self.strata!r} with one of: {some(known, 10)}. For others, fit with partial "
                "pooling."
            )
        return self.draws[name].transpose("draw", self.strata).to_numpy()[:, index]

    def new_groups(self, table: pd.DataFrame) -> dict[str, list[str]]:
        """For each random effect that a table names, the groups that the fit did not see."""
        new = {}
        for group in self.formula.groups:
            if all(self.names[name] in table for name in group.term.columns):
                raw = {name: table[self.names[name]].to_numpy() for name in group.term.columns}
                labels = self.formula.labels_in(group, raw, np.ones(len(table), bool))
                new[group.term.label] = list(labels[len(self.formula.fitted_labels(group)) :])
        return new


def summarised(draws: np.ndarray) -> Mapping[str, np.ndarray]:
    """The mean, median and central 95% interval of draws (draw, row)."""
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    return {"mean": draws.mean(axis=0), "median": median, "lower": lower, "upper": upper}
