"""What a monitoring report needs: how fast the true population changed, and how far."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from statespace.display import Displayed, Overview
from statespace.errors import InputError
from statespace.evaluation.fits import FitSource, posterior_for
from statespace.evaluation.misfit import model_warnings
from statespace.fitting.result import Fit, warn_of_model
from statespace.models.density.base import StateSpaceModel
from statespace.models.density.process import EXTINCT
from statespace.models.density.series import counting_scale
from statespace.models.density.units import why_units_may_differ
from statespace.wording import listed, percent, readable

#: The rows for all sites together: their sum, and their geometric mean.
TOTAL, AVERAGE = "all sites, total", "all sites, average"

_MEANING = (
    "Trend is the yearly change along a straight line through the log of the true population; "
    "change is from the first year to the last. Both are in per cent, as medians with 95% "
    "intervals. They say what happened in these years, and not whether it will go on."
)


@dataclass(frozen=True, repr=False, eq=False)
class Trends(Displayed):
    """The trend and the change of the true population over a period.

    Attributes
    ----------
    table : pandas.DataFrame
        By ``site``, and then for all sites together: ``first_year`` and ``last_year``; the yearly
        ``trend`` and the whole ``change`` (%; medians), each with ``_lower`` and ``_upper`` (95%);
        ``p_decline``, the probability that the trend is below 0; and ``p_lower_at_end``, that the
        change is.
    warnings : tuple of str
        Why the model may not suit these counts.
    notes : tuple of str
        What the figures mean, and what they leave out.
    fit : Fit
    """

    table: pd.DataFrame
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    fit: Fit

    @property
    def headline(self) -> str:
        """The main row in a sentence: that of the only site, or of all together."""
        known = self.table.dropna(subset="trend")
        together = [name for name in (TOTAL, AVERAGE) if name in known.index]
        name = together[0] if together else known.index[0]
        whose = {TOTAL: "the total over sites", AVERAGE: "the average site"}.get(name)
        whose = whose or ("the population" if len(self.table) == 1 else f"site {name}")
        row = known.loc[name]
        text = (
            f"From {row.first_year:.0f} to {row.last_year:.0f}, {whose} changed by "
            f"{_in_words(row, 'change')}. Its yearly trend was {_in_words(row, 'trend')}, and the "
            f"probability of a decline is {percent(row.p_decline)}."
        )
        if row.trend * row.change < 0:
            text += (
                " The two point opposite ways, as the change rests on the first and last years "
                "alone. The trend, and that probability, rest on all of them."
            )
        if len(together) == 2 and row.trend * known.loc[AVERAGE, "trend"] < 0:
            text += (
                " But large sites rule the total: the average site's trend was "
                f"{_in_words(known.loc[AVERAGE], 'trend')}."
            )
        return text

    def _overview(self) -> Overview:
        together = self.table.index.isin([TOTAL, AVERAGE])
        return Overview(
            f"Trends under {self.fit.model.name}",
            pd.concat([self.table[together], self.table[~together]]),
            ".table",
            unconverged="" if self.fit.converged else "Do not rely on these trends.",
            approximations=[self.fit.method.approximation or ""],
            simulated=bool(self.fit.data.attrs.get("simulated")),
            findings=[*(f"Warning: {text}" for text in self.warnings), self.headline],
            notes=self.notes,
        )


def trends(
    fit: FitSource,
    start: int | None = None,
    end: int | None = None,
    *,
    draws: int = 1000,
    seed: int | None = None,
) -> Trends:
    """Estimate the yearly trend and the change over a period, at each site and at all together.

    They are those of the true population, so they allow for counting error and for gaps. A site
    is followed from its first count in the period, or before it, to its last.

    All sites together are linked from each year to the next by the sites known in both, so that a
    site that joins or leaves changes nothing. The total weighs sites by size. The average weighs
    them equally, and has no unit: it alone is given if the sites seem to differ in theirs.

    Parameters
    ----------
    fit : Fit or path
        Of yearly counts.
    start, end : int, optional
        The first and last year of the period; by default those of the data.
    draws : int
        Paths of the true population. The Monte Carlo error of a probability is at most 0.5/√draws.
    seed : int, optional

    Warns
    -----
    ModelWarning
        If the model does not describe the counts.

    Examples
    --------
    >>> found = ss.trends("runs/ricker", 2005, 2015, draws=200, seed=1)
    >>> list(found.table)[:5]
    ['first_year', 'last_year', 'trend', 'trend_lower', 'trend_upper']
    """
    fit, posterior = posterior_for(fit, None, draws, seed)
    if not isinstance(fit.model, StateSpaceModel):
        raise InputError(
            f"Trends need a fit to yearly counts at sites, and {fit.model.name} is not one. "
            "Fit gompertz or density-independent to a series."
        )
    period = _period(fit.data["year"].values, start, end)
    paths = fit.model.hidden_states(fit.data, posterior, np.random.default_rng(seed))["abundance"]
    result = trends_along(fit, paths.sel(year=period))
    warn_of_model(result.warnings)
    return result


def trends_along(fit: Fit, abundance: xr.DataArray) -> Trends:
    """Summarise paths of a fit's true population, by draw, site and year."""
    years, sites = abundance["year"].values, list(map(str, abundance["site"].values))
    paths = abundance.transpose("draw", "site", "year").values
    notes, known = [_MEANING], ~np.isnan(paths).all(axis=0)
    # A draw under which no particle explains some count has no path.
    whole = ~(np.isnan(paths) & known).any(axis=(1, 2))
    if not whole.all():
        notes.append(f"{(~whole).sum()} of {len(whole)} draws gave no path, and were left out.")
    paths = paths[whole]
    if not len(paths) or not (known.sum(axis=1) > 1).any():
        raise InputError(
            f"No population is known in two of the years {years[0]} to {years[-1]}. Choose a "
            "longer period, between a site's first count and its last."
        )
    if (extinct := paths <= EXTINCT).any():
        least, words = _least_populations(fit)
        paths = np.where(extinct, least[:, None], paths)
        notes.append(f"A population of 0 is taken as {words}.")
    logs = np.log(paths)

    rows = {site: _row(years, logs[:, index]) for index, site in enumerate(sites)}
    if len(sites) > 1:
        if reason := why_units_may_differ(fit.data):
            notes.append(f"No total is given, as the series may be in different units: {reason}.")
        else:
            rows[TOTAL] = _row(years, _linked(logs, by_size=True))
        rows[AVERAGE] = _row(years, _linked(logs, by_size=False))
        notes.append(
            "All sites together are linked from year to year by the sites known in both. The total "
            "weighs them by size, and the average equally. Neither speaks for sites not counted."
        )
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="site"))
    table = table.astype({"first_year": "Int64", "last_year": "Int64"})
    if lacking := list(table.index[table["trend"].isna()]):
        notes.append(f"There are too few years, or none that link them, for {listed(lacking, 5)}.")
    if _has_break(fit, years):
        notes.append("The period spans a break, so it compares populations that are unrelated.")
    return Trends(table, tuple(model_warnings(fit)), tuple(notes), fit)


def _least_populations(fit: Fit) -> tuple[np.ndarray, str]:
    """What stands for none at all at each site, where a logarithm is needed; and it in words."""
    assert isinstance(fit.model, StateSpaceModel)
    counted = fit.model.counted_abundance(fit.data)
    positive = counted.where(counted > 0)
    least = positive.min("year").fillna(positive.min()).values / 2
    if counting_scale(fit.data)[0] and not fit.model.in_force.effort:
        return np.full(len(least), 0.5), "half an animal"
    return least, "half the site's least count above 0"


def _period(years: np.ndarray, start: int | None, end: int | None) -> slice:
    start, end = years[0] if start is None else start, years[-1] if end is None else end
    if start not in years or end not in years or start >= end:
        raise InputError(
            f"The period must run from an earlier year to a later one within {years[0]} to "
            f"{years[-1]}, not from {start} to {end}. For years to come, use forecast."
        )
    return slice(start, end)


def _has_break(fit: Fit, years: np.ndarray) -> bool:
    assert isinstance(fit.model, StateSpaceModel)
    stretches = fit.model.stretches(fit.data)
    first = stretches.bounds[1:-1]
    resumed = first[stretches.site[first] == stretches.site[first - 1]]
    return bool(np.isin(fit.data["year"].values[stretches.year[resumed]], years[1:]).any())


def _linked(logs: np.ndarray, by_size: bool) -> np.ndarray:
    """The log of a chained index (draw, year), from logs (draw, site, year)."""
    known = ~np.isnan(logs[0])
    years = np.flatnonzero(known.any(axis=0))
    index = np.full((len(logs), logs.shape[-1]), np.nan)
    index[:, years[0]] = 0.0
    for last, year in pairwise(years):
        if not (shared := known[:, last] & known[:, year]).any():
            return np.full_like(index, np.nan)
        before, after = logs[:, shared, last], logs[:, shared, year]
        if by_size:
            growth = np.logaddexp.reduce(after, axis=1) - np.logaddexp.reduce(before, axis=1)
        else:
            growth = (after - before).mean(axis=1)
        index[:, year] = index[:, last] + growth
    return index


def _row(years: np.ndarray, logs: np.ndarray) -> dict[str, float]:
    """Summarise log populations (draw, year)."""
    known = ~np.isnan(logs[0])
    if known.sum() < 2:
        return {}
    years, logs = years[known], logs[:, known]
    time = years - years.mean()
    slope, change = (logs - logs[:, :1]) @ time / (time @ time), logs[:, -1] - logs[:, 0]
    row = {"first_year": years[0], "last_year": years[-1]}
    for name, values in (("trend", slope), ("change", change)):
        median, lower, upper = 100 * np.expm1(np.quantile(values, [0.5, 0.025, 0.975]))
        row |= {name: median, f"{name}_lower": lower, f"{name}_upper": upper}
    return row | {"p_decline": np.mean(slope < 0), "p_lower_at_end": np.mean(change < 0)}


def _in_words(row: pd.Series, name: str) -> str:
    median, lower, upper = (readable(row[name + end]) for end in ("", "_lower", "_upper"))
    return f"{median}% (95% interval {lower}% to {upper}%)"
