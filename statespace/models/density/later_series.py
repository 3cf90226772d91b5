"""Adding the counts of later years to a fitted series."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from statespace.io.remedies import toml
from statespace.io.sheets import as_text
from statespace.io.tables import Source, Table, some
from statespace.models import later_years
from statespace.models.covariates import covariate_names, is_text
from statespace.models.density import records
from statespace.models.density.series import counting_scale, holes_filled, on_grid, with_breaks
from statespace.models.density.series_rows import LOCATION, read_rows, require_column


def append_series(data: xr.Dataset, later: Source) -> xr.Dataset:
    """Add later counts of the same sites, by the rules of `later_years`.

    The covariates keep their scaling, and the counts their kind: whole numbers, or an index.
    """
    table = read_rows(Source.of(later), repeated=records.has_records(data))
    years = later_years.years_through(table, data)
    _name_fitted_series(table, data, Source.of(later).drop_unknown)
    whole, limit = counting_scale(data)
    if whole:
        table.refuse(
            (table["count"] % 1 > 0) & (table["year"] > int(data["year"].max())),
            "the fit is of whole counts. Round this one.",
        )
    _notice_other_locations(table, data)
    _require_fitted_surveys(table, data)
    _match_kinds(table, data)

    dims, sites = ("site", "year"), data["site"].to_index()
    rows = table.frame.assign(restart=table.frame.get("restart", np.nan))
    repeated = records.has_records(data) or records.needs_records(rows, table.covariates)
    yearly = _yearly(rows, table.covariates, data) if repeated else rows
    seen = xr.Dataset(coords={"site": sites, "year": years})
    for name in ("count", "restart", *table.covariates):
        attrs = {"covariate": 1} if name in table.covariates else {}
        seen[name] = (dims, on_grid(yearly, name, sites, years), attrs)
    data = with_breaks(data, [])  # which gives it a `restart`, if it had none
    names = covariate_names(data)
    data = data.assign({n: data[n].broadcast_like(data["count"]) for n in names}).transpose(
        *dims, ...
    )
    joined = later_years.join_years(data, seen, table, ["count", "restart"])
    joined["restart"] = (joined["restart"] == 1).astype("int8")
    for name in names:
        joined[name] = holes_filled(
            joined[name] if is_text(joined[name]) else records.as_given(joined[name])
        )
    if repeated:
        names = [name for name in names if not is_text(data[name])]
        new = rows[rows["year"] > int(data["year"].max())]
        every = pd.concat(
            [records.rows_of(data, names).drop(columns="visit", errors="ignore"), new]
        )
        joined = records.with_records(joined, every.reset_index(drop=True), names, data)
    # An index that had no zeros has no detection limit yet, and needs one if later years do.
    limit = limit or counting_scale(joined.drop_attrs(deep=False))[1]
    joined = joined.assign_attrs(whole_numbers=int(whole), detection_limit=limit)
    return later_years.with_notices(joined, data, table)


def _yearly(rows: pd.DataFrame, covariates: list[str], data: xr.Dataset) -> pd.DataFrame:
    """One row a year, whose count is the summary that the fitted data would have."""
    if records.surveys_of(data):
        scales = dict(zip(data["record_survey"].values, data["record_scale"].values, strict=True))
        rows = rows.assign(count=rows["count"] / rows["survey"].map(scales))
    return records.one_row_a_year(rows, covariates)


def _match_kinds(table: Table, data: xr.Dataset) -> None:
    """Let each covariate be text or numbers as it was in the fit."""
    for name in set(table.covariates) & set(covariate_names(data)):
        has_numbers = pd.api.types.is_numeric_dtype(table[name])
        if is_text(data[name]) and has_numbers:
            table.frame[name] = table[name].map(as_text, na_action="ignore").astype(object)
        elif not (is_text(data[name]) or has_numbers):
            table.covariates.remove(name)
            table.notices.append(f"{name} was not used: it holds text, and the fit had numbers.")


def _require_fitted_surveys(table: Table, data: xr.Dataset) -> None:
    if not (surveys := records.surveys_of(data)):
        is_key = "survey" in table and "survey" not in table.covariates
        if is_key and table["survey"].nunique() > 1:
            raise table.error(
                f"there are several surveys ({some(table['survey'].unique())}), and the fit had "
                "one. Keep the rows of that one, or fit again to them all."
            )
        return
    if "survey" not in table and table["count"].notna().any():
        raise require_column(table, "survey")
    named = table.frame.get("survey", pd.Series(np.nan, table.frame.index, object))
    table.refuse(
        table["count"].notna() & ~named.isin(surveys),
        f"the survey is none of those that were fitted ({some(surveys)}), so its scale is unknown. "
        "Correct it, or fit again with these counts.",
    )
    table.frame = table.frame.assign(survey=named.where(named.isin(surveys), surveys[0]))


def _name_fitted_series(table: Table, data: xr.Dataset, drop_unknown: bool) -> None:
    """Make a later table's ``site`` the name of the fitted series that each row continues."""
    fitted = {"site": pd.Series(data.coords.get("place", data["site"]).values.astype(str))}
    if "species" in data.coords:
        fitted = {"species": pd.Series(data["species"].values.astype(str)), **fitted}
    elif "species" in table:
        kinds = table["species"].unique()
        table.refuse(
            table["species"] != kinds[0],
            f"there are several species ({some(kinds)}), and the fitted counts named none. Keep "
            "the rows of the one that was fitted.",
            f"If that is {kinds[0]}, {table.setting(f'keep.species = {toml([kinds[0]])}')}.",
        )
        table.notices.append(f"The fitted counts named no species, and are taken to be {kinds[0]}.")
    for name, labels in fitted.items():
        if name not in table and labels.nunique() > 1:
            raise require_column(table, name)
        table.frame[name] = table.frame.get(name, labels[0])

    def in_full(ids: pd.DataFrame) -> pd.Series:
        return ids["species"] + " " + ids["site"] if "species" in fitted else ids["site"]

    series = dict(zip(in_full(pd.DataFrame(fitted)), data["site"].values, strict=True))
    places = in_full(table.frame)
    later_years.refuse_unknown_places(
        table, data, places, list(series), table["count"].notna(), drop_unknown
    )
    table.frame = table.frame.assign(site=places[table.frame.index].map(series))


def _notice_other_locations(table: Table, data: xr.Dataset) -> None:
    for name in LOCATION:
        if name in table and name in data.coords:
            fitted = table["site"].map(data[name].to_series())
            same = fitted == table[name] if name == "grid_ref" else abs(fitted - table[name]) < 1e-6
            if len(moved := table["site"][table[name].notna() & ~same].unique()):
                table.notices.append(
                    f"{name} differs from the fitted data ({some(moved)}). The counts were taken "
                    "to be of the same sites."
                )
