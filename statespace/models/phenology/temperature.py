"""Daily temperatures, as weather stations publish them."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io.excerpts import Excerpt
from statespace.io.faults import RowsError
from statespace.io.remedies import Adviser, toml
from statespace.io.tables import Column, Source, Table, read_table, some
from statespace.io.units import conversion
from statespace.models.phenology.spec import PhenologySpec

_HEADERS = {
    "temperature": ("mean", "temp", "tmean", "tavg", "mean_temp", "temp_mean", "mean_temperature"),
    "minimum": ("min", "tmin", "min_temp", "temp_min", "min_temperature", "temperature_min"),
    "maximum": ("max", "tmax", "max_temp", "temp_max", "max_temperature", "temperature_max"),
}
_HOTTEST, _COLDEST = 55, -90
_HOT_FOR_A_MEDIAN = 38  # half of all days are above this only in Fahrenheit
_MOST_CODES = 3
_COMBINING = dict.fromkeys(("date", "day"), ("mean",))


def temperature_column(name: str = "temperature") -> Column:
    """A column of temperatures, converted to °C."""
    return Column(name, required=False, missing=True, aliases=_HEADERS[name], unit="C")


def refuse_implausible(table: Table, names: Sequence[str] = ("temperature",)) -> None:
    """Catch Fahrenheit without its label, and codes for missing values."""
    values = table.frame[list(names)]
    odd = (values > _HOTTEST) | (values < _COLDEST)
    if not odd.any(axis=None):
        return
    unit = table.units.get(names[0])
    fahrenheit = unit is None and values.median().max() > _HOT_FOR_A_MEDIAN
    factor, offset = conversion(unit or "C", "C") or (1, 0)
    written = np.unique((values.to_numpy()[odd.to_numpy()] - offset) / factor).round(6)
    codes = [f"{value:g}" for value in written if not (fahrenheit and _HOTTEST < value < 135)]
    clauses, lines = [], []
    if fahrenheit and len(codes) < len(written):
        clauses.append("the file is in Fahrenheit")
        lines.append('units.temperature = "F"')
    if 0 < len(codes) <= _MOST_CODES:
        clauses.append(f'{" or ".join(codes)} means "not recorded"')
        lines.append(f"missing = {toml(codes)}")

    def cause(row: pd.Series) -> str:
        name = odd.loc[row.name].idxmax()
        return f"a {name} of {row[name]:g} °C is not plausible. Correct it; is it in Fahrenheit?"

    remedy = f"If {' and '.join(clauses)}, {table.setting(*lines)}." if lines else ""
    table.refuse(odd.any(axis=1), cause, remedy)


def for_whole_seasons(source: Source, model: PhenologySpec) -> Source:
    """An excerpt also needs the calendar year into which its last season runs."""
    if not isinstance(source, Excerpt) or source.years is None:
        return source
    years = range(source.years.start, source.years.stop + (model.season_end - 1) // 365)
    return dataclasses.replace(source, years=years)


def season_and_day(dates: pd.Series, model: PhenologySpec) -> tuple[pd.Series, pd.Series]:
    """The year of each date's season, which may run on into the next, and its day of that year."""
    year = dates.dt.year - (dates.dt.day_of_year + 365 <= model.season_end)
    return year, (dates - pd.to_datetime(year.astype(str), format="%Y")).dt.days + 1


def is_chosen(year: int, source: Source) -> bool:
    """Whether a season is among the years that were asked for."""
    return not isinstance(source, Excerpt) or source.years is None or year in source.years


def read_daily(
    source: Source, model: PhenologySpec, notices: list[str], every_year: bool = False
) -> pd.Series:
    """The model's choice of temperature by date, named for its kind; NaN on days without one.

    With `every_year`, as reared larvae need, even an excerpt is read whole.
    """
    if "temperature" in source.units:  # one unit serves all three columns
        units = dict.fromkeys(_HEADERS, source.units["temperature"]) | dict(source.units)
        source = dataclasses.replace(source, units=units)
    parts = ["year", "month", "day"]
    columns = [Column("date", "date", required=False), *map(temperature_column, _HEADERS)]
    source = for_whole_seasons(source, model)
    if every_year and isinstance(source, Excerpt):
        source = dataclasses.replace(source, years=None)
    read = partial(read_table, source, input_name="temperature", combining=_COMBINING)
    in_parts = bool(source.columns.keys() & set(parts))
    table = None if in_parts else read(columns, key=["date"])
    if table is None or "date" not in table:
        try:
            table = read(columns + [Column(part, "integer") for part in parts], key=parts)
        except InputError as error:
            if table is not None and (offer := table.where_to_find(columns[0])):
                raise table.error(f"there is no column 'date'. {table.found}{offer}") from None
            if not isinstance(error, RowsError):
                error.args = (f"{error} A `date` column can replace year, month and day.",)
            raise
        table.frame["date"] = pd.to_datetime(table.frame[parts], errors="coerce")
        table.refuse(table["date"].isna(), "there is no such date. Correct it.")
    notices += table.notices
    given = [name for name in _HEADERS if name in table and table[name].notna().any()]
    refuse_implausible(table, given)
    frame = table.frame.reindex(columns=list(_HEADERS))
    table.refuse(frame.minimum > frame.maximum, "the minimum is above the maximum. Correct it.")
    mean = frame.temperature.fillna((frame.minimum + frame.maximum) / 2)
    chosen = frame.assign(mean=mean, daytime=(mean + frame.maximum) / 2)[model.daily_temperature]
    kind: str = model.daily_temperature
    if model.daily_temperature == "mean" and given in (["minimum"], ["maximum"]):
        chosen, kind = frame[given[0]], given[0]
        notices.append(f"Only the daily {given[0]} is given, so it is taken as the temperature.")
    elif model.daily_temperature == "mean" and (mean.notna() & frame.temperature.isna()).any():
        notices.append("A day without a mean temperature takes the midpoint of its extremes.")
    needed = _needed(model.daily_temperature, frame, given)
    why = f"daily_temperature is {model.daily_temperature}"
    table.receipt.pass_over_columns(_HEADERS.keys() - needed, why)
    if chosen.isna().all():
        offer = "" if given else table.where_to_find(temperature_column())
        raise table.error(
            f"there is no daily {model.daily_temperature} temperature. Name a column temperature, "
            f"minimum or maximum.{offer if model.daily_temperature == 'mean' else ''}"
        )
    daily = chosen.set_axis(pd.DatetimeIndex(table["date"])).sort_index().dropna().asfreq("D")
    return daily.rename(kind)


def _needed(choice: str, frame: pd.DataFrame, given: list[str]) -> set[str]:
    """The columns from which this choice of daily temperature is made."""
    if choice in ("minimum", "maximum"):
        return {choice}
    midpoints = frame.temperature.isna() & frame.minimum.notna() & frame.maximum.notna()
    if midpoints.any() or len(given) == 1:
        return set(given)
    return {"temperature", "maximum"} if choice == "daytime" else {"temperature"}


def fill_short_gaps(series: pd.Series, longest: int) -> pd.Series:
    """Interpolate across gaps of up to `longest` days, and leave longer ones wholly empty."""
    gap = series.isna().groupby(series.notna().cumsum()).transform("sum")
    return series.fillna(series.interpolate(limit_area="inside").where(gap <= longest))


def seasons_of(
    daily: pd.Series, source: Source, model: PhenologySpec, notices: list[str]
) -> xr.DataArray:
    """Cut daily temperatures into seasons (year, day). A season that is left out is all NaN."""
    days = np.arange(model.hatching_day, model.season_end + 1)
    filled = fill_short_gaps(daily, model.longest_gap)
    first, last = daily.index[[0, -1]]
    seasons, in_part, broken, mended = {}, [], {}, 0
    for year in range(first.year - 1, last.year + 1):
        dates = pd.Timestamp(year, 1, 1) + pd.to_timedelta(days - 1, "D")
        season = filled.reindex(dates)
        if dates[0] < first or dates[-1] > last:
            if season.notna().any():
                in_part.append(year)
        elif season.notna().all():
            seasons[year] = season.to_numpy()
            mended += daily.reindex(dates).isna().sum()
        elif is_chosen(year, source):
            gap = dates[season.isna()]
            broken[year] = f"{year} ({len(gap)} days missing, from {gap[0]:%Y-%m-%d})"
    if broken and not source.drop_incomplete:
        adviser = Adviser("temperature", vars(source))
        remedy = f" To leave such years out, {adviser.setting('drop_incomplete = true')}."
        error = InputError(
            f"{source.name}: there is a gap of more than {model.longest_gap} days in the season of "
            f"{some(broken.values(), 20)}. Fill it from another station, or raise the option "
            f"longest_gap.{remedy if seasons else ''}"
        )
        raise adviser.with_python(error)
    if mended:
        notices.append(
            f"Gaps in temperature of up to {model.longest_gap} days were filled by linear "
            f"interpolation ({mended} {'days' if mended > 1 else 'day'} in all)."
        )
    if in_part:
        notices.append(f"Temperatures cover only part of the season of {some(in_part)}: left out.")
    if broken:
        notices.append(f"As asked, seasons with long gaps were left out ({some(broken, 20)}).")
    years = np.arange(min(seasons), max(seasons) + 1) if seasons else np.empty(0, int)
    values = np.reshape([seasons.get(int(year), days * np.nan) for year in years], (-1, len(days)))
    attrs = {"units": "°C", "daily": str(daily.name)}
    return xr.DataArray(values, [("year", years), ("day", days)], attrs=attrs)
