"""When eggs hatch in each year: on ``hatching_day``, at snowmelt, or an estimated time after.

Dates of snowmelt travel with the seasons, as the coordinate ``snowmelt`` (day of the year) of
``temperature``. Here days are counted from the first of the season.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from statespace.io.tables import Column, Source, read_table, some
from statespace.models.effects import fitted_effects, fitted_or_fresh
from statespace.models.phenology.development import Draws
from statespace.models.phenology.spec import PhenologySpec
from statespace.models.phenology.temperature import for_whole_seasons, season_and_day

#: An estimated hatch is spread over days with this sd, so that it moves smoothly with its date.
HATCHING_SPREAD = 2.0
_NEGLIGIBLE = -32.0  # the log of a share of the hatch: eight sds from its middle
_COLUMNS = (Column("date", "date", aliases=("snowmelt", "melt", "hatching", "hatch")),)


def with_snowmelt(
    seasons: xr.DataArray,
    source: Source,
    model: PhenologySpec,
    notices: list[str],
    every_year: bool = True,
) -> xr.DataArray:
    """Read the seasons' dates. Unless one is needed for `every_year`, those lacking are NaN."""
    source = for_whole_seasons(source, model)
    table = read_table(source, _COLUMNS, key=["date"], input_name="snowmelt")
    frame = table.frame
    frame["year"], frame["day"] = season_and_day(table["date"], model)
    table.refuse(frame.year.duplicated(), "this season has an earlier date. Keep one of them.")
    years = (seasons.dropna("year") if every_year else seasons)["year"].values
    needed = frame.year.isin(years)
    table.refuse(
        needed & ~frame.day.between(model.hatching_day, model.season_end - len(model.stages)),
        f"no egg can hatch on this date in a season from day {model.hatching_day} to day "
        f"{model.season_end}. Correct it, or set the option hatching_day to before the earliest "
        "snowmelt, and season_end to after the last flight.",
    )
    if every_year and (lacking := sorted(set(years) - set(frame.year))):
        raise table.error(
            f"there is no date of snowmelt for {some(lacking, 10)}. Add one, or leave such years "
            "out of the temperatures."
        )
    notices += table.notices
    days = frame[needed].set_index("year").day.reindex(seasons["year"].values)
    return seasons.assign_coords(snowmelt=("year", days.to_numpy(float)))


def snowmelt_days(seasons: xr.DataArray) -> np.ndarray:
    """(year): the day of snowmelt; the season's first, where none was given."""
    if "snowmelt" not in seasons.coords:
        return np.zeros(seasons.sizes["year"])
    return np.nan_to_num(seasons["snowmelt"].values - seasons["day"].values[0])


def hatching_effects(
    values: Mapping[str, np.ndarray], draws: Draws, years: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(draw, year): how many days later than usual each hatch is. Fresh, unless it was fitted."""
    sd = values["hatching_sd"][:, None]
    if isinstance(draws, xr.Dataset) and "draw" in draws.dims:
        fitted = fitted_effects(draws, "hatching_effect", {"year": years})
    else:
        fitted = np.full((len(sd), len(years)), np.nan)
    return fitted_or_fresh(fitted, 0.0, sd, rng)


def hatch(model: PhenologySpec, dates: np.ndarray, days: int) -> np.ndarray:
    """(..., day): the share of eggs that hatch on each of `days`. The last day gets none."""
    distance = np.arange(days) - dates[..., None]
    if model.hatching_dates == "given":
        return (distance == 0).astype(float)
    exponent = -0.5 * (distance / HATCHING_SPREAD) ** 2
    exponent[..., -1] = -np.inf
    exponent -= exponent.max(axis=-1, keepdims=True)
    weights = np.where(exponent > _NEGLIGIBLE, np.exp(exponent), 0)  # empty days cost nothing
    return weights / weights.sum(axis=-1, keepdims=True)


def by_hatching_date(hatched: np.ndarray, by_hatched: np.ndarray) -> np.ndarray:
    """Turn a derivative by an estimated `hatch` into one by its dates."""
    days = np.arange(hatched.shape[-1])
    from_mean = days - (hatched @ days)[..., None]
    return (by_hatched * hatched * from_mean).sum(axis=-1) / HATCHING_SPREAD**2
