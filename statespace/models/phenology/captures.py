"""First captures of adults in the field, as ``first_captures`` (year, series, sampling_day).

A series is one site and sex. NaN is a day without sampling.
"""

import numpy as np
import pandas as pd
import xarray as xr

from statespace.io.tables import Column, Source, Table, read_table, some
from statespace.models.phenology.rearing import read_sexes
from statespace.models.phenology.spec import PhenologySpec
from statespace.models.phenology.temperature import for_whole_seasons, is_chosen, season_and_day

_COLUMNS = (
    Column("date", "date"),
    Column("count", "count", required=False, aliases=("first_captures", "captures", "n")),
    Column("individual", "text", required=False, missing=True, aliases=("id",)),
    Column("site", "text", required=False, aliases=("meadow", "patch")),
    Column("sex", "text", required=False, missing=True),
)


def read_captures(
    source: Source, model: PhenologySpec, temperature: xr.DataArray, notices: list[str]
) -> xr.Dataset:
    """Read counts of new adults, or single captures of which each adult's first is counted."""
    return first_captures(read_capture_rows(source, model, temperature), temperature, notices)


def read_capture_rows(source: Source, model: PhenologySpec, temperature: xr.DataArray) -> Table:
    """The checked rows, each with its ``year``, ``day``, ``site``, ``sex`` and new ``count``."""
    table = read_table(for_whole_seasons(source, model), _COLUMNS, input_name="captures")
    frame = table.frame
    frame["sex"] = read_sexes(table)
    frame["site"] = frame.get("site", "all")
    frame["year"], frame["day"] = season_and_day(frame.date, model)
    chosen = frame.year.map(lambda year: is_chosen(year, source))
    if chosen.any():
        table.frame = frame = frame[chosen].copy()
    table.refuse(
        ~frame.year.isin(temperature.dropna("year")["year"].values),
        lambda row: f"there are no temperatures for the season of {row['year']}. Add them.",
        "Or choose the seasons that have them with --years.",
    )
    table.refuse(
        ~frame.day.between(model.hatching_day + len(model.stages), model.season_end),
        f"no adult can be flying on this date in a season from day {model.hatching_day} to day "
        f"{model.season_end}. Correct it, or set the options hatching_day and season_end.",
    )
    if "snowmelt" in temperature.coords:
        snowmelt = frame.year.map(temperature["snowmelt"].to_series())
        table.refuse(
            (frame.day < snowmelt + len(model.stages)) & (frame.get("count", 1) > 0),
            "no adult can be flying so soon after that year's snowmelt. Correct one of the dates.",
        )
    if "individual" in table:
        key = ["year", "site", "individual"]
        known = frame.sex.where(frame.sex != "unknown").groupby([frame[name] for name in key])
        frame["sex"] = frame.sex.mask(known.transform("nunique") == 1, known.transform("first"))
        marked = frame.individual.notna()  # a row without one is a day on which none was caught
        again = frame.sort_values("day").duplicated([*key, "sex"]).sort_index() & marked
        frame["count"] = np.where(again, 0, frame.get("count", marked.astype(int)))
        if again.any():
            table.notices.append(f"{again.sum()} recaptures served only to mark the sampling days.")
        beside_marks = marked.groupby([frame.date, frame.site, frame.sex]).transform("any")
        if uncounted := int((~marked & beside_marks & (frame["count"] == 0)).sum()):
            table.notices.append(
                f"Rows with no individual, on days when others were caught, count as no capture "
                f"({uncounted} in all). If they are adults, give each an id."
            )
        _notice_shared_marks(table)
    elif "count" in table:
        table.refuse(
            frame.duplicated(["date", "site", "sex"]),
            "this date is a duplicate. Add its counts together, or give each its site.",
        )
    else:
        frame["count"] = 1
        table.notices.append("With no count or individual, each row was taken as a first capture.")
    return table


def _notice_shared_marks(table: Table) -> None:
    """Marks may start afresh at each site or for each sex. If they do not, adults count twice."""
    marked = table.frame.dropna(subset="individual")
    sexed = marked[marked.sex != "unknown"]
    sexes = sexed.groupby(["individual", "year", "site"]).sex.nunique()
    sites = marked.groupby(["individual", "year"]).site.nunique()
    for counts, where in ((sexes, "with both sexes"), (sites, "at more than one site")):
        if len(marks := counts.index[counts > 1].unique("individual")):
            table.notices.append(
                f"Some marks are recorded {where} in one season ({some(marks)}). Each is taken "
                "for different adults, so none is a recapture of another."
            )


def first_captures(table: Table, temperature: xr.DataArray, notices: list[str]) -> xr.Dataset:
    """Lay the rows of `read_capture_rows` out by year, series and sampling day."""
    frame = table.frame
    counts = frame.groupby(["year", "site", "sex", "day"])["count"].sum().to_xarray()
    counts = counts.fillna(0).where(counts.notnull().any("sex"))
    counts = counts.stack(series=("site", "sex")).reindex(year=temperature["year"])
    counts = counts.isel(series=counts.sum(["year", "day"]).values > 0)
    table.refuse(np.full(len(frame), not counts.size), "nothing was ever caught. Check the counts.")
    notices += table.notices
    site, sex = (counts[name].values.astype(str) for name in ("site", "sex"))
    labels = [f"{a}, {b}".removesuffix(", unknown") for a, b in zip(site, sex, strict=True)]
    values = counts.transpose("year", "series", "day").values
    return xr.Dataset(
        {
            "first_captures": (("year", "series", "sampling_day"), values.astype(float)),
            "series_site": ("series", site),
            "series_sex": ("series", sex),
        },
        {"year": counts["year"].values, "series": labels, "sampling_day": counts["day"].values},
    )


def captures_table(data: xr.Dataset) -> pd.DataFrame:
    """Lay the captures out as counts by date."""
    counts = data["first_captures"].values
    year, series, day = np.nonzero(~np.isnan(counts))
    return pd.DataFrame(
        {
            "date": dates_of(data["year"].values[year], data["sampling_day"].values[day]),
            "site": data["series_site"].values[series],
            "sex": np.where(data["series_sex"] == "unknown", "", data["series_sex"])[series],
            "count": counts[year, series, day].astype(int),
        }
    )


def dates_of(years: np.ndarray, days: np.ndarray) -> np.ndarray:
    """ISO dates, from years and days of the year."""
    new_year = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    return (new_year + (days - 1).astype("timedelta64[D]")).astype(str)
