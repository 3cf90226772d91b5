"""Each term of a fit's formulas as a curve, or as a set of levels, with the others held."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from statespace.display import Displayed, Overview
from statespace.errors import InputError
from statespace.evaluation.effects.fitted_rate import (
    FittedRate,
    Observed,
    fitted_rates,
    shown,
    summarised,
)
from statespace.evaluation.fits import FitSource
from statespace.fitting.own_units import in_words
from statespace.fitting.result import Fit, inherited_caveats, open_fit, warn_of_priors
from statespace.io.names import as_known
from statespace.io.wording import some
from statespace.models.formulas.levels import labelled
from statespace.models.formulas.terms import Term
from statespace.wording import listed, readable

_LOW_MID_HIGH = (0.1, 0.5, 0.9)
_FEW_VALUES = 2  # a number with no more is shown as levels, as nothing was seen between them
_SUMMARIES = ("mean", "median", "lower", "upper")
_TABLE = ["rate", "term", "column", "value", "level", "by", *_SUMMARIES, "extrapolated"]
_CONTRASTS = [
    *("rate", "term", "column", "from", "to", "by", "rate_from", "rate_to"),
    *(*_SUMMARIES, "p_increase", "extrapolated"),
]
_MOST_GROUPS = 60
_MOST_POINTS = 10_000

Value = float | str


class Panel(NamedTuple):
    """What is needed, beside its rows of `Effects.table`, to draw one term."""

    rate: str
    term: str
    column: str
    label: str
    is_curve: bool
    is_logged: bool
    seen: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class Effects(Displayed):
    """The effects of a fit's covariates, on the scales of the rates that they act on.

    Attributes
    ----------
    table : pandas.DataFrame
        For each ``rate`` and ``term``: the ``column`` that is varied, and its ``value`` or
        ``level``; ``by``, the values of the other columns of an interaction; and the rate's
        ``mean``, ``median`` and 95% interval (``lower``, ``upper``). ``extrapolated`` marks what
        lies outside the fitted data.
    contrasts : pandas.DataFrame
        The change in the rate ``from`` a factor's reference ``to`` each other level, and from a
        number's 10th percentile to its 90th; with ``p_increase``, the chance that it is above 0.
    held : dict of str to str
        For each rate, what its numbers are and where all else is held.
    fit : Fit
    """

    table: pd.DataFrame
    contrasts: pd.DataFrame
    held: dict[str, str]
    fit: Fit
    panels: tuple[Panel, ...]

    @property
    def slopes(self) -> pd.DataFrame:
        """As `Fit.slopes`."""
        return self.fit.slopes

    def slopes_in_words(self) -> dict[str, str]:
        """Each of the `slopes`, for one sd and in its own units."""
        per_unit = in_words(self.slopes)
        return {
            str(name): f"{readable(mean)} per sd, or {per_unit[str(name)]}"
            for name, mean in self.slopes["mean"].items()
        }

    def contrasts_in_words(self) -> pd.DataFrame:
        """The `contrasts`, to be read."""
        rows = []
        for row in self.contrasts.to_dict("records"):
            where = f", at {row['by']}" if row["by"] else ""
            start, end = (_with_unit(self.fit, row["column"], row[key]) for key in ("from", "to"))
            rows.append(
                {
                    "Rate": row["rate"],
                    "Change": f"{row['column']} from {start} to {end}"
                    + where
                    + (" (extrapolated)" if row["extrapolated"] else ""),
                    "From": readable(row["rate_from"]),
                    "To": readable(row["rate_to"]),
                    "Difference": readable(row["mean"]),
                    "95% interval": f"{readable(row['lower'])} to {readable(row['upper'])}",
                }
            )
        return pd.DataFrame(rows)

    def _overview(self) -> Overview:
        fit, table = self.fit, self.contrasts_in_words()
        slopes = [f"{name}: {words}" for name, words in self.slopes_in_words().items()]
        return Overview(
            f"Effects in a fit of {fit.model.name}",
            table.set_index("Rate") if len(table) else table,
            ".contrasts",
            unconverged="" if fit.converged else "These effects cannot be trusted.",
            approximations=[fit.method.approximation or ""],
            simulated=bool(fit.data.attrs.get("simulated")),
            findings=[*inherited_caveats(fit), *self.held.values()],
            notes=slopes,
        )


def effects(
    fit: FitSource,
    *,
    at: Mapping[str, Value] | None = None,
    points: int = 50,
    draws: int | None = None,
) -> Effects:
    """Show how each rate changes with each term of its formula.

    A number is varied over its fitted range, and a factor or a random effect over its levels. The
    other columns of an interaction take each of their levels, or their 10th, 50th and 90th
    percentiles. All else is held: numbers at their means, factors at their reference levels, and
    random effects at 0. So these are the rates of a typical patch and year, and not averages.

    Parameters
    ----------
    fit : Fit or path
    at : mapping, optional
        Other values at which to hold columns, in their own units: ``{"habitat": "wood"}``.
    points : int
        The number along each curve.
    draws : int, optional
        Posterior draws to use; by default all.

    Returns
    -------
    Effects
        `statespace.report.plot_effects` draws it.

    Raises
    ------
    InputError
        If the fit has no covariates.

    See Also
    --------
    predict_rates : for a table of your own.

    Examples
    --------
    >>> len(ss.effects("runs/occupancy", points=20).table)  # the curve of log(area)
    20
    """
    if not (isinstance(points, int | np.integer) and 2 <= points <= _MOST_POINTS):
        raise InputError(f"points must be a whole number from 2 to {_MOST_POINTS:,}, not {points}.")
    fit = open_fit(fit)
    rates = [rate for rate in fitted_rates(fit, draws) if rate.formula]
    if not rates:
        raise InputError(
            f"This fit of {fit.model.name} has no covariates, so it has no effects to show. Fit "
            "again with an option that ends in `covariates`."
        )
    warn_of_priors(fit)
    chosen = _checked(at or {}, rates)
    tables, contrasts, panels = [], [], []
    for rate in rates:
        held = {name: chosen.get(name, column.usual) for name, column in rate.columns.items()}
        for panel, table, changes in (*_terms(rate, held, points), *_groups(rate, held)):
            labels = {"rate": panel.rate, "term": panel.term, "column": panel.column}
            panels.append(panel)
            tables.append(pd.DataFrame(labels, table.index).join(table))
            contrasts += [labels | change for change in changes]
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    held_in_words = {rate.scale.name: _held_in_words(fit, rate, chosen) for rate in rates}
    return Effects(
        table.reindex(columns=_TABLE),
        pd.DataFrame(contrasts, columns=_CONTRASTS),
        held_in_words,
        fit,
        tuple(panels),
    )


_Shown = tuple[Panel, pd.DataFrame, list[dict[str, object]]]


def _checked(at: Mapping[str, Value], rates: list[FittedRate]) -> dict[str, Value]:
    """The user's values, under the data's names and in the fit's spelling."""
    columns = {name: column for rate in rates for name, column in rate.columns.items()}
    chosen: dict[str, Value] = {}
    for written, value in at.items():
        if (name := as_known(written, columns)) not in columns:
            raise InputError(
                f"No term of this fit has a column {written!r}. Choose from: {some(columns, 20)}."
            )
        if levels := columns[name].levels:
            (index,) = labelled(np.array([value], dtype=object)).among(levels)
            if index < 0:
                raise InputError(f"{name} has no level {value!r}. Choose from: {some(levels, 20)}.")
            chosen[name] = levels[index]
        elif isinstance(value, int | float | np.number) and np.isfinite(value):
            chosen[name] = float(value)
        else:
            raise InputError(f"{name} must be held at a number, not {value!r}.")
    return chosen


def _with_unit(fit: Fit, column: str, value: Value) -> str:
    """Only a patch's area has a known unit, and that may not be the one of the user's file."""
    if column != "area" or "patch" not in fit.data.dims or isinstance(value, str):
        return shown(value)
    return f"{shown(value)} m² [{shown(value / 1e4)} ha]"


def _held_in_words(fit: Fit, rate: FittedRate, chosen: Mapping[str, Value]) -> str:
    held = [
        f"{name} at {_with_unit(fit, name, chosen.get(name, column.usual))}"
        + ("" if name in chosen else f" ({column.usual_in_words})")
        + (" (beyond the fitted range)" if _beyond(column, chosen.get(name, column.usual)) else "")
        for name, column in rate.columns.items()
    ]
    held += [f"the effect of {group.term.label} at 0" for group in rate.formula.groups]
    scale = rate.scale
    words = f"{scale.name}: {scale.label}{', ' if scale.held else ''}{scale.held}."
    if many := [g.term.label for g in rate.formula.groups if _too_many(rate, g.dim)]:
        words += f" The groups of {listed(many)} are too many to show."
    return f"{words} Where they are not varied, we hold {listed(held, len(held))}."


def _beyond(column: Observed, value: Value) -> bool:
    return not column.levels and bool(column.outside(np.array(value)))


def _too_many(rate: FittedRate, dim: str) -> bool:
    return rate.draws.sizes[dim] > _MOST_GROUPS


def _is_curve(column: Observed) -> bool:
    return not column.levels and len(np.unique(column.values)) > _FEW_VALUES


def _few_values(column: Observed) -> list[Value]:
    """The levels; or low, middling and high values, which are all among the fitted ones."""
    if column.levels:
        return list(column.levels)
    values = np.unique(np.quantile(column.values, _LOW_MID_HIGH, method="nearest"))
    if len(values) < 2 or not _is_curve(column):
        values = np.array([column.values.min(), column.values.max()])
    return values.tolist()


def _terms(rate: FittedRate, held: dict[str, Value], points: int) -> Iterator[_Shown]:
    """Terms of the same columns, such as ``x + I(x^2)``, make one curve."""
    alike: dict[frozenset[str], list[Term]] = {}
    for term in rate.formula.terms:
        alike.setdefault(frozenset(term.columns), []).append(term)
    for terms in alike.values():
        names = [rate.names[name] for name in terms[0].columns]
        names.sort(key=lambda name: not _is_curve(rate.columns[name]))
        yield _term(rate, " + ".join(term.label for term in terms), names, held, points)


def _term(
    rate: FittedRate, term: str, names: list[str], held: dict[str, Value], points: int
) -> _Shown:
    name, column = names[0], rate.columns[names[0]]
    is_curve, compared = _is_curve(column), _few_values(column)
    along = compared
    if is_curve:
        spaced = np.geomspace if column.is_logged else np.linspace
        along = spaced(column.values.min(), column.values.max(), points).tolist()
        compared = [compared[0], compared[-1]]
    elif column.levels:
        compared = [column.usual, *(level for level in compared if level != column.usual)]
    others = {other: _few_values(rate.columns[other]) for other in names[1:]}
    if rate.strata:
        others[rate.strata] = list(map(str, rate.draws[rate.strata].values))
    # A main effect is shown at one level of the factors that it interacts with.
    joint = [[rate.names[n] for n in each.columns] for each in rate.formula.terms]
    partners = [n for each in joint if name in each for n in each if rate.columns[n].levels]
    fitted = rate.together(list(dict.fromkeys([*names, *partners])))
    tables = []
    changes: list[dict[str, object]] = []
    for combination in itertools.product(*others.values()):
        setting = dict(zip(others, combination, strict=True))
        by = ", ".join(f"{other} = {shown(value)}" for other, value in setting.items())
        rows = pd.DataFrame({**held, **setting, name: [*along, *compared]})
        outside = _extrapolated(rate, rows, name, fitted)
        step, ends = rate.rows_per_batch, len(along)
        table = pd.concat(
            pd.DataFrame(summarised(rate.at(rows[start : min(start + step, ends)])))
            for start in range(0, ends, step)
        ).assign(by=by, extrapolated=outside[:ends])
        tables.append(table.assign(**{"level" if column.levels else "value": along}))
        start, *ends_at = rate.at(rows[ends:]).T
        for value, end, is_outside in zip(compared[1:], ends_at, outside[ends + 1 :], strict=True):
            change: dict[str, object] = {"from": compared[0], "to": value, "by": by}
            change |= {"rate_from": start.mean(), "rate_to": end.mean(), **summarised(end - start)}
            change |= {"p_increase": (end > start).mean()}
            changes.append(change | {"extrapolated": bool(outside[ends] or is_outside)})
    scale = rate.scale
    panel = Panel(scale.name, term, name, scale.label, is_curve, column.is_logged, column.values)
    return panel, pd.concat(tables, ignore_index=True), changes


def _extrapolated(
    rate: FittedRate, rows: pd.DataFrame, name: str, fitted: pd.DataFrame
) -> np.ndarray:
    """Rows with a held value beyond its range, or with `name` beyond what their levels had."""
    first = rows.iloc[0]
    if any(_beyond(column, first[n]) for n, column in rate.columns.items() if n != name):
        return np.ones(len(rows), dtype=bool)
    for other in fitted.columns.drop(name):
        if not _is_curve(rate.columns[other]):
            fitted = fitted[fitted[other] == first[other]]
    if fitted.empty or not _is_curve(rate.columns[name]):
        return ~rows[name].isin(fitted[name]).to_numpy()
    return Observed(0.0, values=fitted[name].to_numpy()).outside(rows[name].to_numpy())


def _groups(rate: FittedRate, held: dict[str, Value]) -> Iterator[_Shown]:
    for group in rate.formula.groups:
        if _too_many(rate, group.dim) or rate.strata:
            continue
        fitted = rate.draws[group.name].transpose("draw", group.dim)
        rows = pd.DataFrame(held, range(fitted.shape[1]))
        table = pd.DataFrame(summarised(rate.at(rows, fitted.to_numpy()))).assign(
            level=fitted[group.dim].to_numpy(),
            by="",
            extrapolated=any(_beyond(column, held[n]) for n, column in rate.columns.items()),
        )
        term, label = f"(1 | {group.term.label})", rate.scale.label
        yield (
            Panel(rate.scale.name, term, group.term.label, label, False, False, np.zeros(0)),
            table,
            [],
        )
