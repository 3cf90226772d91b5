"""This year's flight, from the season so far, finished with the weather of each past year."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
import xarray as xr

from statespace.display import Displayed, Overview
from statespace.errors import InputError
from statespace.evaluation.families.phenology.weather import (
    SourceLike,
    account_of_tables,
    doubts_of,
    phenology_of,
    sources_of,
    with_dates_of_snowmelt,
    with_fitted_seasons,
)
from statespace.evaluation.fits import FitSource, posterior_for
from statespace.fitting.result import Fit
from statespace.io.recording import accounted
from statespace.io.tables import Source
from statespace.models.phenology.captures import dates_of
from statespace.models.phenology.model import Phenology
from statespace.models.phenology.seasons import Seasons
from statespace.models.phenology.temperature import (
    fill_short_gaps,
    read_daily,
    season_and_day,
    seasons_of,
)
from statespace.wording import counted, percent

#: The shares of the season's adults whose dates are forecast.
_MILESTONES = {"first 5% emerged": 0.05, "half emerged": 0.5, "95% emerged": 0.95}
_FEWEST_YEARS = 10
#: A season in which a smaller share of the eggs become adults has no flight to date.
_NO_FLIGHT = 1e-6


@dataclass(frozen=True, repr=False)
class FlightForecast(Displayed):
    """When this year's adults will fly.

    Attributes
    ----------
    table : pandas.DataFrame
        By ``event``: the median ``date`` and its 95% interval (``date_lower``, ``date_upper``),
        and ``p_passed``, the probability that it came by the last day of known weather.
    days : xarray.DataArray
        The day of the year of each event, by draw. NaN where no adults emerge.
    emergence : xarray.DataArray
        The share of eggs that emerge on each day, by draw. Each draw has a ``weather_year``.
    year, known_until : int
        The season, and the last day of the year whose temperature was used.
    notices, warnings : tuple of str
    fit : Fit
    """

    table: pd.DataFrame
    days: xr.DataArray
    emergence: xr.DataArray
    year: int
    known_until: int
    notices: tuple[str, ...]
    warnings: tuple[str, ...]
    fit: Fit

    @property
    def finding(self) -> str:
        """The forecast in a sentence."""
        half = self.table.loc["half emerged"]
        return (
            f"Half of the adults of {self.year} emerge by {half['date']} (95% interval "
            f"{half['date_lower']} to {half['date_upper']})."
        )

    def _overview(self) -> Overview:
        return Overview(
            f"The flight of {self.year}",
            self.table,
            ".table",
            unconverged="" if self.fit.converged else "Do not rely on this forecast.",
            simulated=bool(self.fit.data.attrs.get("simulated")),
            findings=[self.finding, *self.warnings],
            notes=self.notices,
        )


def forecast_flight(
    fit: FitSource,
    temperature: SourceLike,
    *,
    snowmelt: SourceLike | None = None,
    until: str | date | None = None,
    draws: int = 1000,
    seed: int | None = None,
) -> FlightForecast:
    """Forecast the dates of the flight in the season of the last temperature.

    Each posterior draw goes through the season so far, and then through the rest of one earlier
    season, taken from `temperature` or from the fit.

    Parameters
    ----------
    fit : Fit or path
    temperature : Source, path or DataFrame
        Daily temperatures, as for `Phenology`, from the start of this season.
    snowmelt : Source, path or DataFrame, optional
        With this year's date. If the fit had dates and this one is lacking, past years' serve.
    until : str or datetime.date, optional
        Forecast as on this date, such as ``"2009-06-15"``, without any later temperature.
    draws : int
    seed : int, optional

    Returns
    -------
    FlightForecast

    Examples
    --------
    >>> weather = ss.bundled_path("data/phenology/temperature.csv")  # simulated
    >>> flight = ss.forecast_flight("runs/phenology", weather, draws=20, seed=1)
    """
    fit, posterior = posterior_for(fit, None, draws, seed)
    model, rng = phenology_of(fit), np.random.default_rng(seed)
    notices: list[str] = []
    data = _read(fit, sources_of(fit, temperature=temperature, snowmelt=snowmelt), until, notices)
    seasons = data["temperature"]
    year, known = int(seasons["year"][-1]), int(seasons[-1].count())
    endings = _endings(seasons, known, notices)

    weather = rng.permutation(draws) % len(endings)
    emergence, flying = np.empty((2, draws, seasons.sizes["day"]))
    for index, ending in enumerate(endings[:draws]):
        own = Seasons(model, ending, posterior.isel(draw=weather == index), rng)
        adults = own.adults(model.eggs)
        emergence[weather == index] = own.emergence()[:, 0]
        alive = adults["males"] + adults["unmated_females"] + adults["mated_females"]
        flying[weather == index] = alive[:, 0]

    days, known_until = seasons["day"].values, model.hatching_day + known - 1
    events = _events(emergence, flying, days)
    weather_years = np.array([ending.attrs["weather_year"] for ending in endings])[weather]
    coords = {"day": days, "weather_year": ("draw", weather_years)}
    curves = xr.DataArray(emergence, coords, ("draw", "day"))
    warnings = doubts_of(fit, seasons) + _warnings(curves, events, known)
    warnings += _hindsight(fit, seasons, known_until)
    if not model.priors.keys() >= {"male_mortality", "female_mortality"}:
        notices.append(
            "The date with most on the wing takes adults to live as long as Parnassius smintheus. "
            "For another species, fit with priors for male_mortality and female_mortality."
        )
    notices += account_of_tables(fit, data)
    table = _dates(events, year, known_until)
    return FlightForecast(
        table, events, curves, year, known_until, tuple(notices), tuple(warnings), fit
    )


@accounted
def _read(
    fit: Fit, sources: Mapping[str, Source], until: str | date | None, notices: list[str]
) -> xr.Dataset:
    """The ``temperature`` of earlier seasons, and last of this one so far."""
    model, source = phenology_of(fit), sources["temperature"]
    daily = read_daily(source, model, notices)
    if until is not None:
        daily = _up_to(daily, until)
    seasons = _season_so_far(daily, model, source.name, notices)
    year = int(seasons["year"][0])
    opening = pd.Timestamp(year, 1, 1) + pd.Timedelta(days=model.hatching_day - 1)
    if len(earlier := daily[daily.index < opening].dropna()):
        past = seasons_of(earlier.asfreq("D"), source, model, notices).dropna("year")
        seasons = xr.concat([past, seasons], "year")
    seasons = with_fitted_seasons(fit, seasons).sel(year=slice(None, year))
    seasons = with_dates_of_snowmelt(fit, seasons, sources.get("snowmelt"), notices)
    return seasons.to_dataset(name="temperature")


def _up_to(daily: pd.Series, until: str | date) -> pd.Series:
    try:
        last = pd.Timestamp(date.fromisoformat(until) if isinstance(until, str) else until)
    except ValueError:
        raise InputError(f"until must be a date such as 2009-06-15, not {until!r}.") from None
    if not daily.index[0] <= last <= daily.index[-1]:
        raise InputError(
            f"until must lie within the temperatures, {daily.index[0]:%Y-%m-%d} to "
            f"{daily.index[-1]:%Y-%m-%d}."
        )
    return daily[:last]


def _season_so_far(
    daily: pd.Series, model: Phenology, name: str, notices: list[str]
) -> xr.DataArray:
    """(year, day) for the one season, with NaN on the days to come."""
    year = int(season_and_day(pd.Series(daily.index[-1:]), model)[0].iloc[0])
    days = np.arange(model.hatching_day, model.season_end + 1)
    dates = pd.DatetimeIndex(dates_of(np.array(year), days))
    season = fill_short_gaps(daily, model.longest_gap).reindex(dates)
    passed = dates <= daily.index[-1]
    if (gap := dates[passed & season.isna()]).size:
        raise InputError(
            f"{name}: the season of {year} so far lacks {counted(len(gap), 'day')}, from "
            f"{gap[0]:%Y-%m-%d}. Fill them from another station."
        )
    if filled := int(daily.reindex(dates[passed]).isna().sum()):
        notices.append(f"In {year}, {counted(filled, 'day')} of temperature were interpolated.")
    attrs = {"units": "°C", "daily": str(daily.name)}
    return xr.DataArray([season.to_numpy()], [("year", [year]), ("day", days)], attrs=attrs)


def _endings(seasons: xr.DataArray, known: int, notices: list[str]) -> list[xr.DataArray]:
    """The last of `seasons`, whose first `known` days are known, finished by each of the others."""
    this, past = seasons.isel(year=[-1]), seasons.isel(year=slice(None, -1))
    year, day = int(this["year"][0]), int(this["day"][0]) + known - 1
    borrows_snowmelt = "snowmelt" in this.coords and bool(this["snowmelt"].isnull().all())
    if known == this.size and not borrows_snowmelt:
        notices.append(f"The temperatures cover the whole season of {year}.")
        return [this.assign_attrs(weather_year=year)]
    if borrows_snowmelt:
        past = past.isel(year=past["snowmelt"].notnull().values)
        notices.append(f"The snowmelt of {year} is not given, so each past year lends its date.")
    if not past.size:
        raise InputError(
            f"There is no whole season before {year} with which to finish it. Add earlier years to "
            "the temperatures, and to the dates of snowmelt if there are any."
        )
    start = f"After day {day} of the year, the season is" if known else "The whole season is"
    notices.append(f"{start} taken from each of {counted(len(past), 'earlier season')} in turn.")
    endings = []
    for other in past:
        ending = this.copy(data=np.where(this.isnull(), other.values, this.values))
        if borrows_snowmelt:
            ending = ending.assign_coords(snowmelt=("year", [float(other["snowmelt"])]))
        endings.append(ending.assign_attrs(weather_year=int(other["year"])))
    return endings


def _events(emergence: np.ndarray, flying: np.ndarray, days: np.ndarray) -> xr.DataArray:
    emerged = emergence.cumsum(axis=1)
    places = {
        name: (emerged >= share * emerged[:, -1:]).argmax(axis=1)
        for name, share in _MILESTONES.items()
    } | {"most on the wing": flying.argmax(axis=1)}
    found = np.where(emerged[:, -1] > _NO_FLIGHT, days[np.array(list(places.values()))], np.nan)
    if np.isnan(found).all():
        raise InputError(
            f"No adults emerge by day {days[-1]} in any draw, so there is no flight to date. Check "
            "the temperatures, or fit again with a later season_end."
        )
    return xr.DataArray(found.T, {"event": list(places)}, ("draw", "event"))


def _dates(events: xr.DataArray, year: int, known_until: int) -> pd.DataFrame:
    days = events.dropna("draw").values
    quantiles = np.quantile(days, [0.5, 0.025, 0.975], axis=0, method="inverted_cdf").astype(int)
    dates = dates_of(np.array(year), quantiles)
    columns = dict(zip(("date", "date_lower", "date_upper"), dates, strict=True))
    index = pd.Index(events["event"].values, name="event")
    return pd.DataFrame(columns | {"p_passed": (days <= known_until).mean(axis=0)}, index)


def _warnings(emergence: xr.DataArray, events: xr.DataArray, known: int) -> list[str]:
    said, years = [], len(np.unique(emergence["weather_year"]))
    # A new year lies outside the range of n others with probability 2 / (n + 1).
    if years < _FEWEST_YEARS and known < emergence.sizes["day"]:
        said.append(
            f"With {counted(years, 'earlier season')}, the intervals are too narrow: the weather "
            f"to come lies outside their range with probability {percent(2 / (years + 1))}."
        )
    if failed := float(events.isnull().any("event").mean()):
        said.append(f"No adults emerge in {percent(failed)} of the draws. Dates are of the rest.")
    if float((events.sel(event="95% emerged") > emergence["day"][-1] - 7).mean()) > 0.1:
        said.append(
            "Adults may still be emerging when the season ends. Dates count only those that "
            "emerge by season_end."
        )
    return said


def _hindsight(fit: Fit, seasons: xr.DataArray, known_until: int) -> list[str]:
    """Warn if the forecast knows more of this season than its weather so far."""
    this, later = seasons.isel(year=-1), []
    year = int(this["year"])
    if "first_captures" in fit.data and year in fit.data["year"]:
        captures = fit.data["first_captures"].sel(year=year)
        if captures.where(captures["sampling_day"] > known_until).notnull().any():
            later.append("the captures to which the run was fitted")
    if "snowmelt" in this.coords and this["snowmelt"] > max(known_until, int(this["day"][0])):
        later.append("the date of snowmelt")
    if not later:
        return []
    return [
        f"This forecast uses what came after day {known_until} of {year}: {' and '.join(later)}. "
        "It is surer than one made on that day could have been, and so no test of the model."
    ]
