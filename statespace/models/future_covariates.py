"""Covariates in the years to come, for every family.

A covariate held at its mean has no droughts, and droughts drive extinctions. So what the user has
not given is taken from whole past years, chosen at random: all covariates and places come from the
same year, and keep their correlations. Two kinds of covariate are not weather, and are carried on
instead: a lasting property of a place, and a count of time.

``ahead`` is always the data's last year and the years after it, as from `years_ahead`. Its
covariates hold what is known or was given, and NaN elsewhere. Text is carried as numbers are, and
so is what was recorded at each visit. Formulas are applied to the result.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from enum import Flag, auto

import numpy as np
import pandas as pd
import scipy  # its subpackages load on first use, which keeps `inspect` quick
import xarray as xr

from statespace.models.covariates import gaps_in, is_text
from statespace.wording import listed, readable, spans

_FEWEST_STEPS = 3  # equal yearly steps, for a covariate to be taken for a count of time
_FEWEST_YEARS_HELD = 3  # on each side of a change, for it to be taken for a lasting one
_TREND_LEVEL = 0.01  # the significance at which a trend is pointed out
_EARLIER = "earlier_year"  # the dimension of what `remembering` adds


class Timing(Flag):
    """Which year's result the row of a covariate bears on."""

    SAME_YEAR = auto()
    NEXT_YEAR = auto()
    #: Not weather but a decision, such as a harvest. Its model says what stands for it.
    PLANNED = auto()

    def needed(self, years: np.ndarray) -> np.ndarray:
        """Which of the `years` of ``ahead`` have a row that bears on the future."""
        same = (years > years[0]) & (Timing.SAME_YEAR in self)
        return same | ((years < years[-1]) & (Timing.NEXT_YEAR in self))


def timings_of(acting: Iterable[tuple[str, Timing]]) -> dict[str, Timing]:
    """Gather covariates by name, as one may act on several rates."""
    timings: dict[str, Timing] = {}
    for name, timing in acting:
        timings[name] = timings.get(name, timing) | timing
    return timings


def years_ahead(data: xr.Dataset, steps: int) -> xr.Dataset:
    """The last year of `data` and `steps` more, in which all that varies by year is missing."""
    return data.reindex(year=int(data["year"][-1]) + np.arange(steps + 1))


def remembering(
    ahead: xr.Dataset, data: xr.Dataset, fitted: xr.Dataset, names: Iterable[str]
) -> xr.Dataset:
    """`ahead`, keeping the `fitted` covariates of the years before `data`, to be resampled too.

    Futures may start from another survey, which can be too short to hold a single drought.
    """
    earlier = fitted.sel(year=slice(None, int(data["year"][0]) - 1))
    for name in names:
        if name in earlier.data_vars and "year" in earlier[name].dims:
            column = earlier[name].reset_coords(drop=True)
            if column.size and set(column.dims) == set(data[name].dims):
                ahead = ahead.assign({f"{_EARLIER}_{name}": column.rename(year=_EARLIER)})
    return ahead


def _remembered(past: xr.Dataset, ahead: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """The covariates of `past`, after any earlier years that `ahead` is `remembering`."""
    if _EARLIER not in ahead.dims:
        return past
    names = list(names)
    longer = past[names].reindex(year=np.append(ahead[_EARLIER], past["year"]))
    for name in names:
        if (kept := f"{_EARLIER}_{name}") in ahead:
            earlier = ahead[kept].rename({_EARLIER: "year"})
            longer[name] = longer[name].fillna(earlier)
    return longer


class ComingYears:
    """Draws of the covariates that vary by year, over the years of `ahead`.

    Parameters
    ----------
    past : xarray.Dataset
        The data whose years are repeated.
    ahead : xarray.Dataset
        It may have further places, which get each year's average.
    names : iterable of str
        Those that are the same in all years are passed over.
    """

    def __init__(self, past: xr.Dataset, ahead: xr.Dataset, names: Iterable[str]) -> None:
        self._years, names = ahead.sizes["year"], dict.fromkeys(names)
        past = _remembered(past, ahead, names)
        self._courses = {
            name: _Course(past[name], ahead[name]) for name in names if "year" in past[name].dims
        }
        repeated = [c.recorded for c in self._courses.values() if c.yearly_step is None]
        self._pool = np.flatnonzero(np.any(repeated, axis=0)) if repeated else np.zeros(0, int)

    def draw(self, rng: np.random.Generator, draws: int = 1) -> dict[str, np.ndarray]:
        """Each covariate as (draw, place, year), with one place if it is given by year alone.

        One that is given by visit has that axis last. Text has "" in its gaps.
        """
        shape = draws, self._years
        chosen = rng.choice(self._pool, shape) if self._pool.size else np.zeros(shape, int)
        return {name: course.follow(chosen, rng) for name, course in self._courses.items()}

    def one(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """One draw of each covariate, as (place, year)."""
        return {name: values[0] for name, values in self.draw(rng).items()}


def with_coming_years(
    design: xr.Dataset, data: xr.Dataset | None, names: Iterable[str], rng: np.random.Generator
) -> xr.Dataset:
    """A design to simulate on, with one draw of these covariates in its years beyond `data`."""
    if data is None or design["year"][-1] <= data["year"][-1]:
        return design
    ahead = design.sel(year=slice(int(data["year"][-1]), None))
    for name, values in ComingYears(data, ahead, names).one(rng).items():
        column = design[name].transpose(..., "year", "visit", missing_dims="ignore")
        filled = column.to_numpy().astype(object if is_text(column) else float, order="C")
        filled.reshape(len(values), -1, *values.shape[2:])[:, -values.shape[1] :] = values
        design = design.assign({name: column.copy(data=filled)})
    return design


def later_caveats(data: xr.Dataset, timings: Mapping[str, Timing], last: int) -> list[str]:
    """Say where predictions of the years after `last`, one at a time, lack a covariate."""
    later, said = data.sel(year=slice(last, None)), []
    years = later["year"].to_numpy()
    for name, timing in timings.items():
        if "year" in later[name].dims and Timing.PLANNED not in timing:
            lacking = _by_place(gaps_in(later[name])).all(axis=0) & timing.needed(years)
            if lacking.any():
                said.append(
                    f"The covariate {name} is unknown in {spans(years[lacking])}. These one-year "
                    "predictions do not resample it, so they may lack the bad years that it "
                    "brings. Give it as a column of the later table."
                )
    return said


def future_caveats(
    past: xr.Dataset, timings: Mapping[str, Timing], ahead: xr.Dataset | None = None
) -> list[str]:
    """Say what stands for each covariate in the years to come."""
    ahead = years_ahead(past, 2) if ahead is None else ahead
    past, years = _remembered(past, ahead, timings), ahead["year"].to_numpy()
    said, repeated, doubts = [], [], []
    for name, timing in timings.items():
        if "year" not in past[name].dims or Timing.PLANNED in timing:
            continue
        course = _Course(past[name], ahead[name])
        needed = timing.needed(years)
        given = course.given.any(axis=0) & needed
        lacking = course.unknown.any(axis=0) & needed
        if given.any() and name != "year":
            said.append(f"The covariate {name} is as given for {spans(years[given])}.")
            doubts += course.extrapolation_caveats(name, needed)
        when = f"in {spans(years[lacking])}" if given.any() else "beyond the data"
        if (given & lacking).any():
            when += ", at some places or all"
        if course.yearly_step and (lacking.any() or name == "year"):
            said.append(
                f"The covariate {name} goes on changing by {readable(course.yearly_step)} a year, "
                "as it always did, so the fitted trend is extrapolated."
            )
        elif lacking.any() and course.yearly_step == 0:
            said.append(
                f"The covariate {name} is unknown {when}. It seems to be a lasting property of a "
                "place, so each keeps its last value."
            )
        elif lacking.any():
            repeated.append((name, when, course))
            doubts += course.trend_caveats(name)
    for when in dict.fromkeys(when for _, when, _ in repeated):
        courses = {name: course for name, own, course in repeated if own == when}
        recorded = np.any([course.recorded for course in courses.values()], axis=0)
        subject = "covariates {} are" if len(courses) > 1 else "covariate {} is"
        said.append(
            f"The {subject.format(listed(courses))} unknown {when}, where whole past years "
            f"({spans(past['year'].to_numpy()[recorded])}) are resampled at random, all "
            "covariates and places together. Bad years come as often as they did, and are no "
            "worse. To give other values, use --future (future= in Python)."
        )
    return said + doubts


class _Course:
    """One covariate's past, and what is known of its future. Arrays are (place, year).

    Each visit to a place counts as a place, and text is held as positions among its `labels`.
    """

    def __init__(self, past: xr.DataArray, ahead: xr.DataArray) -> None:
        places = {dim: ahead[dim] for dim in past.dims if dim != "year" and dim in past.coords}
        past, self._visits = past.reindex(places), ahead.sizes.get("visit")
        self.labels: np.ndarray | None = None
        if is_text(past) or is_text(ahead):
            self.labels, (past, ahead) = _numbered(past, ahead)
        self.past, self.years = _by_place(past), past["year"].to_numpy()
        self.ahead, self.coming = _by_place(ahead), ahead["year"].to_numpy()
        self.recorded = ~np.isnan(self.past).all(axis=0)
        self.yearly_step = _steady_step(self.past, self.years)
        if self.labels is not None and self.yearly_step:  # labels count nothing
            self.yearly_step = None
        self.given, self.unknown = ~np.isnan(self.ahead), np.isnan(self.ahead)
        self.given[:, 0] &= np.isnan(self.past[:, -1])
        if self.recorded[-1]:
            self.unknown[:, 0] = False  # a gap in a year of the data is the fit's affair
        # A label cannot be interpolated, so a gap in text stays one.
        self._whole_years = _without_gaps(self.past) if self.labels is None else self.past

    def follow(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The values (draw, place, year), if the coming years are like the `chosen` past ones."""
        if not self.recorded.any():
            drawn = self.ahead
        elif self.yearly_step is None:
            # A year without this covariate borrows it from another, so that it varies as it did.
            others = rng.choice(np.flatnonzero(self.recorded), chosen.shape)
            years = np.where(self.recorded[chosen], chosen, others)
            drawn = self._whole_years[:, years].transpose(1, 0, 2)
        else:
            drawn = self._carried_on(self.yearly_step)
        drawn = np.broadcast_to(drawn, (len(chosen), *self.ahead.shape))
        values = np.where(self.unknown, drawn, self.ahead)
        if self.labels is not None:
            values = self.labels[np.nan_to_num(values, nan=-1).astype(int)]
        if self._visits is None:
            return values
        return values.reshape(len(chosen), -1, self._visits, len(self.coming)).swapaxes(2, 3)

    def _carried_on(self, step: float) -> np.ndarray:
        """On from each place's latest value, which may be a given one."""
        years = np.concatenate([self.years, self.coming])
        level = np.concatenate([self.past, self.ahead], axis=1) - step * years
        latest = np.maximum.accumulate(np.where(np.isnan(level), 0, np.arange(len(years))), axis=1)
        level = np.take_along_axis(level, latest, axis=1)[:, len(self.years) :]
        if self.labels is not None:
            return level
        return np.where(np.isnan(level), _mean(level, axis=0), level) + step * self.coming

    def trend_caveats(self, name: str) -> list[str]:
        if self.labels is not None:
            return []
        years, means = self.years[self.recorded], self._whole_years[:, self.recorded].mean(axis=0)
        if len(years) <= _FEWEST_STEPS + 1 or np.ptp(means) <= 1e-9 * abs(means).max():
            return []
        line = scipy.stats.linregress(years, means)
        if not line.pvalue < _TREND_LEVEL:
            return []
        return [
            f"The covariate {name} {'rose' if line.slope > 0 else 'fell'} by about "
            f"{readable(abs(line.slope))} a year during the surveys. Resampled years do not "
            f"follow that trend: they return to its average, {readable(means.mean())}. If it will "
            "last, give the values that you expect with --future."
        ]

    def extrapolation_caveats(self, name: str, needed: np.ndarray) -> list[str]:
        if self.labels is not None or not self.recorded.any():
            return []
        given = self.ahead[self.given & needed]
        low, high = np.nanmin(self.past), np.nanmax(self.past)
        if low <= given.min() and given.max() <= high:
            return []
        return [
            f"The given {name} ({readable(given.min())} to {readable(given.max())}) goes beyond "
            f"what the data had ({readable(low)} to {readable(high)}), so its effect is "
            "extrapolated. Check that the unit is the same."
        ]


def _by_place(column: xr.DataArray) -> np.ndarray:
    values = column.transpose(..., "visit", "year", missing_dims="ignore").to_numpy()
    return values.astype(float).reshape(-1, column.sizes["year"])


def _numbered(*columns: xr.DataArray) -> tuple[np.ndarray, list[xr.DataArray]]:
    """The labels of some columns of text, ending in "", and the columns as positions or NaN."""
    known = [column.to_numpy()[~gaps_in(column).to_numpy()] for column in columns]
    labels = pd.Index(np.concatenate(known), dtype=object).unique()
    numbered = []
    for column in columns:
        positions = labels.get_indexer(pd.Index(column.to_numpy().ravel(), dtype=object))
        positions = np.where(positions < 0, np.nan, positions)
        numbered.append(column.copy(data=positions.reshape(column.shape)))
    return np.array([*labels, ""], dtype=object), numbered


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean of the known values; NaN, and no warning, where there are none."""
    known = (~np.isnan(values)).sum(axis=axis, keepdims=True)
    return np.nansum(values, axis=axis, keepdims=True) / np.where(known > 0, known, np.nan)


def _without_gaps(past: np.ndarray) -> np.ndarray:
    """Fill a place's gap with that year's level, plus what usually sets the place apart."""
    if not (gaps := np.isnan(past)).any():
        return past
    apart = np.zeros((len(past), 1))
    for _ in range(10):  # alternating least squares, since places differ in the years they lack
        level = _mean(past - apart, axis=0)
        apart = np.nan_to_num(_mean(past - level, axis=1))
    filled = level + apart
    if not gaps.all():
        filled = filled.clip(np.nanmin(past), np.nanmax(past))
    return np.where(gaps, filled, past)


def _steady_step(past: np.ndarray, years: np.ndarray) -> float | None:
    """The yearly step of a count of time; 0 for a lasting property; None for all else."""
    place, year = np.nonzero(~np.isnan(past))
    values, same_place = past[place, year], np.diff(place) == 0
    steps = (np.diff(values) / np.diff(years[year]).clip(min=1))[same_place]
    changed = steps != 0
    owner, when = place[1:][same_place], years[year][1:][same_place]
    long_enough = len(steps) >= _FEWEST_STEPS * len(np.unique(place)) > 0
    if long_enough and changed.all() and np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        return float(steps[0])
    # What is the same everywhere is weather, however seldom it changes.
    differs = (np.fmax.reduce(past, axis=0) > np.fmin.reduce(past, axis=0)).any()
    if not differs or np.bincount(owner[changed], minlength=1).max() > 1:
        return None
    if not changed.any():
        return 0.0
    held = np.minimum(when[changed] - years[0], years[-1] + 1 - when[changed])
    return 0.0 if np.median(held) >= _FEWEST_YEARS_HELD else None
