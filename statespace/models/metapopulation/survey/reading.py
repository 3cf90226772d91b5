"""Surveys of habitat patches, as the data that every metapopulation model takes.

A survey is an `xarray.Dataset` on ``patch`` (text) and ``year`` (without holes):

``x, y, area, radius, network`` by patch
    Metres and m². Position and size may be absent for a model that is not spatial.
``occupied``
    1 if anything was seen, 0 if not, NaN if the patch was not surveyed.
``count``, ``spring``
    Autumn nests, NaN where only presence is known; those of them that survived the winter.
``detections``, ``visits``
    Where some patch was visited more than once in a year.
``coverage``
    The share of a patch's area that was surveyed, which for a merged patch may be a part.
``control_true``, ``control_observed`` by control
    Nests present, and nests found by the ordinary survey.
``member_patch``, ``member_share`` by member
    For each patch of the user's table, the patch that it became and its share of that one's area.
covariates
    Under their own names, with ``attrs["covariate"] = 1``, at the level at which they were
    recorded: (patch), (year), (patch, year) or (patch, year, visit). Text is "" where missing.

These are present only where the files need them. `layout` gives each for any survey.

``visit_occupied``, ``visit_count``, ``visit_coverage`` by patch, year and visit
    What each visit found, NaN if it was not made; and the share of the patch that it searched.
    The first is kept for repeat visits that have a row each, and the others where they say more
    than the yearly totals. ``count`` is then the largest.
``visit_label`` by patch, year and visit
    The column ``visit`` as a covariate, unless it only numbers the visits from 1.
``exists`` by patch and year; ``first_year``, ``last_year`` by patch
    Whether the patch is habitat. The limits are NaN where open, and hold in years to come too.
    A patch that is no habitat is not surveyed.
``yearly_area`` by patch and year
    m², always positive.
``distance`` by patch and other_patch
    Metres from the one to the other, inf where there is no route. It need not be symmetric.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io.excerpts import Excerpt
from statespace.io.recording import accounted
from statespace.io.tables import Source, Table, some
from statespace.models import absences, later_years
from statespace.models.contract import Input
from statespace.models.metapopulation.survey import appending, habitat, records
from statespace.models.metapopulation.survey.former import FormerReading
from statespace.models.metapopulation.survey.habitat import Habitat
from statespace.models.metapopulation.survey.layout import (
    BY_VISIT,
    CELLS,
    VISIT_LABEL,
    VISITS,
    years_of_presence,
)
from statespace.models.metapopulation.survey.levels import Recorded
from statespace.models.metapopulation.survey.patches import (
    read_patches,
    unplaced_patches,
    usable_covariates,
)
from statespace.models.metapopulation.survey.summary import (
    content_notices,
)
from statespace.models.subsets import Years, read_for, select_years

_Table: TypeAlias = Source | pd.DataFrame | str | Path

SURVEY_INPUTS: tuple[Input, ...] = (
    Input(
        "patches",
        "patch, x, y (m; or lon, lat), area (m²; or radius) "
        "[network, first_year, last_year, covariates]",
    ),
    Input(
        "surveys",
        "patch, year, count or occupied [spring, visit, area]; or detections, visits; or wide",
    ),
    Input("controls", "true, observed", required=False),
    Input("year_covariates", "year, covariates", required=False),
    Input("distances", "from, to, distance (m); or a square matrix; for x, y", required=False),
)
NONSPATIAL_INPUTS = (
    Input("patches", "patch [network, first_year, last_year, covariates]", required=False),
    *SURVEY_INPUTS[1:],
)


@accounted
def read_survey(
    patches: _Table | None,
    surveys: _Table,
    controls: _Table | None = None,
    *,
    year_covariates: _Table | None = None,
    network: str | Sequence[str] | None = None,
    years: Years | None = None,
    spatial: bool = True,
    distances: _Table | None = None,
) -> xr.Dataset:
    """Read a patch table and its yearly surveys.

    Each table is a path, a DataFrame, or a `Source` that also says how to read it. Patches that
    overlap as circles are merged, as are those within the ``merge_distance`` of the patches'
    `Source`. What you should know is in ``attrs["notices"]``.

    Parameters
    ----------
    patches : path, DataFrame, Source or None
        ``patch``; ``x, y`` (m) or ``lon, lat``; ``area`` (m²) or ``radius`` (m). Optional:
        ``network``, without which networks are found by distance; ``first_year`` and
        ``last_year``, outside which the patch is no habitat; and covariates. None reads the
        surveys alone, for a model that is not spatial.
    surveys : path, DataFrame or Source
        ``patch, year`` and ``count`` or ``occupied``; or ``detections, visits`` (seen on so many
        of so many visits); or ``patch`` and a column a year or a visit. Optional:
        ``spring`` (how many of the row's nests survived the winter), ``visit``, that year's
        ``area`` (m²), and covariates of the visit, the patch, the year or both.
        An absent row or empty cell is "not surveyed", never zero.
    controls : path, DataFrame or Source, optional
        ``true, observed``: the nests found by a thorough search, and by the ordinary survey.
    year_covariates : path, DataFrame or Source, optional
        ``year`` and columns of numbers, such as weather.
    network : str or sequence of str, optional
        Keep these networks only.
    years : str or pair of int, optional
        Keep these years only, both ends included: ``"2000:2010"`` or ``(2000, 2010)``.
    spatial : bool
        Whether every patch must have a position and a size.
    distances : path, DataFrame or Source, optional
        ``from, to, distance`` (m), or a square matrix with ids along its top and side, in place
        of positions. A pair that is given one way holds both ways; one not given has no route.

    Returns
    -------
    xarray.Dataset
        By ``patch`` and ``year``; this module's documentation lists the variables.

    Raises
    ------
    InputError
        Naming the file, the row, the cause and the remedy.

    Examples
    --------
    >>> folder = ss.bundled_path("data/metapopulation")  # simulated
    >>> survey = ss.read_survey(folder / "patches.csv", folder / "surveys.csv", years="2000:2009")
    >>> survey["count"].shape
    (50, 10)
    """
    tables = {
        "patches": patches,
        "surveys": surveys,
        "controls": controls,
        "year_covariates": year_covariates,
        "distances": distances,
    }
    sources = {name: Source.of(table) for name, table in tables.items() if table is not None}
    data = read_for(partial(read_sources, spatial=spatial), sources, network, years)
    return select(data, network=network, years=years)


def read_sources(
    sources: Mapping[str, Source], spatial: bool = True, fill_areas: bool = False
) -> xr.Dataset:
    """Read the files of `SURVEY_INPUTS`, or of `NONSPATIAL_INPUTS`.

    With `fill_areas`, patches whose area is unknown are given the typical one.
    """
    distances = Source.of(sources["distances"]) if "distances" in sources else None
    placed = None
    if "patches" in sources:
        placed = read_patches(Source.of(sources["patches"]), spatial, distances, fill_areas)
    surveys = Source.of(sources["surveys"])
    if placed and isinstance(surveys, Excerpt) and surveys.networks is not None:
        chosen = select_networks(placed[0], surveys.networks)
        surveys = records.for_patches(surveys, chosen, placed[0], placed[2])
    table = records.read_records(surveys)
    data, notices, left_out = placed or unplaced_patches(table["patch"], distances)
    records.settle_unknown_patches(table, data, left_out, surveys.drop_unknown)
    surveyed = table["year"][table["occupied"].notna()].to_numpy()
    if not len(surveyed):
        raise InputError(f"{table.name}: every count is empty. Write 0 where nothing was found.")
    later_years.refuse_stray_years(table, surveyed)
    years = np.arange(surveyed.min(), surveyed.max() + 1)
    former = FormerReading.of(data, table, years)
    data = _with_records(data, table, years)
    absences.notice_none(table, table["occupied"])
    notices += table.notices
    if "controls" in sources:
        variables, more = records.read_controls(sources["controls"])
        data, notices = data.assign(variables), notices + more
    if "year_covariates" in sources:
        variables, more = records.read_year_covariates(sources["year_covariates"], data)
        data, notices = data.assign(variables), notices + more
    data.attrs = {"reading_notices": "\n".join(notices), "other_patches": "\n".join(left_out)}
    if placed and (gap := Source.of(sources["patches"]).merge_distance):
        data.attrs["merge_distance"] = float(gap)
    data.encoding = data.encoding | former
    return select(data)


def _with_records(patches: xr.Dataset, table: Table, years: np.ndarray) -> xr.Dataset:
    """The patches, with those variables of a survey that this table needs."""
    landscape = Habitat.of(patches, years)
    landscape.take_limits(table)
    landscape.take_areas(table)
    landscape.settle_records(table)
    rows = records.placed(table, landscape)
    seen = records.arrange_visits(rows, records.arrange(table, rows, landscape))
    for name in usable_covariates(table, patches):
        column = Recorded(table[name][rows.index], rows)
        seen[name] = column.at(column.level, seen.sizes)
        column.tell(table, name)
        if column.level == CELLS:
            seen[name], changing = column.with_lasting_values(seen[name].variable)
            if changing:
                table.notices.append(
                    f"{name} changes over the years in only {changing:,} of the patches. Each of "
                    "the others keeps its one value in the years that give none."
                )
    unused = {name for name in ("count", "spring") if table[name].isna().all()}
    by_visit = records.needed_by_visit(seen)
    if seen["visits"].to_numpy().max() <= 1:
        unused |= {"detections", "visits"}
    elif "visit" in table:  # which a formula may name
        by_visit = by_visit or ["visit_occupied"]
        if VISIT_LABEL not in seen and records.has_own_labels(rows):
            seen[VISIT_LABEL] = Recorded(records.visit_labels(rows), rows).at(VISITS, seen.sizes)
            seen[VISIT_LABEL].attrs["stands_for"] = "visit"
    unused |= {"visit", *BY_VISIT}.difference(by_visit and ["visit", *by_visit])
    seen = seen.drop_vars(unused)
    data = landscape.patches.drop_vars(habitat.VARIABLES, errors="ignore")
    data = data.assign_coords({n: seen[n].variable for n in ("year", "visit") if n in seen.coords})
    return data.assign({name: seen[name].variable for name in seen} | landscape.variables())


def select(
    data: xr.Dataset, network: str | Sequence[str] | None = None, years: Years | None = None
) -> xr.Dataset:
    """Keep some networks (``"34"``, ``"34,66"`` or a list), or some years (``"2000:2010"``)."""
    if network is not None:
        data = select_networks(data, network)
    if years is not None:
        data = select_years(data, years)
    notices = data.attrs.get("reading_notices", "").splitlines() + content_notices(data)
    return data.assign_attrs(notices="\n".join(notices))


def select_networks(data: xr.Dataset, network: str | Sequence[str]) -> xr.Dataset:
    """Keep the patches of some networks."""
    labels = data["network"].to_numpy().astype(str)
    known = list(dict.fromkeys(labels.tolist()))
    wanted = [str(name).strip() for name in np.atleast_1d(network)]
    if len(wanted) == 1 and wanted[0] not in known:
        wanted = [name.strip() for name in wanted[0].split(",")]
    if unknown := [name for name in wanted if name not in known]:
        choices = some(sorted(known, key=lambda name: (len(name), name)), 20)
        raise InputError(f"There is no network {unknown[0]!r}. Choose from: {choices}.")
    data = data.isel(patch=np.isin(labels, wanted))
    if "other_patch" in data.dims:
        data = data.sel(other_patch=data["patch"].to_numpy())
    if "member" in data.dims:
        kept = pd.Index(data["member_patch"].to_numpy()).isin(data["patch"].to_numpy())
        others = [*_other_patches(data), *data["member"].to_numpy()[~kept]]
        data = data.isel(member=kept).assign_attrs(other_patches="\n".join(others))
    return data


def append_surveys(data: xr.Dataset, later: _Table) -> xr.Dataset:
    """Add the surveys of later years to a survey, by the rules of `later_years`.

    The table may also hold the patches of other networks, which are passed over with a notice. A
    column named like one of the survey's covariates supplies it. Counts, spring counts and repeat
    visits are kept even if the survey had none. The columns ``area`` and ``last_year`` change a
    patch, and ``first_year``, with ``x, y, area`` if the survey has them, brings a new one.
    """
    source = Source.of(later)
    table = records.read_records(source)
    years = later_years.years_through(table, data)
    # A stored run has text of a fixed width, to which longer text would be cut.
    data = data.assign(
        {n: text.astype(object) for n, text in data.items() if text.dtype.kind == "U"}
    )
    if "member" not in data.dims:
        members = unplaced_patches(data["patch"].to_series())[0]
        data = data.assign({name: members[name] for name in ("member_patch", "member_share")})
    others = _other_patches(data)
    data = appending.with_new_patches(data, table, others)
    known = dict.fromkeys([*data["member"].values, *data["patch"].values, *others])
    observed = table["occupied"].notna()
    later_years.refuse_unknown_places(
        table, data, table["patch"], list(known), observed, source.drop_unknown
    )
    records.settle_unknown_patches(table, data, others, drop=False)
    joined = appending.joined(data, table, years)
    return later_years.with_notices(select(joined), data, table)


def unused_observations(
    data: xr.Dataset, joined: xr.Dataset, responses: Sequence[str], model: str
) -> list[str]:
    """Notices of what `append_surveys` added to `data` that a model of `responses` cannot use."""
    later = joined.sel(year=slice(int(data["year"].max()) + 1, None))
    fitted_spring, spring = (
        int(d["spring"].count()) if "spring" in d else 0 for d in (data, joined)
    )
    notices = []
    if spring > fitted_spring and "spring" not in responses:
        notices.append(f"{model} cannot use spring counts, so the later ones have no effect.")
    if "count" in later and "count" not in data and "count" not in responses:
        notices.append(f"{model} takes the later counts only as presence or absence.")
    if "visits" in later and "detections" not in responses and (later["visits"] > 1).any():
        notices.append(
            f"{model} cannot use repeat visits, so each year's best visit was taken for its only "
            "one. That overstates what one visit finds: keep one visit a year."
        )
    if "count" in responses:
        counts = later["count"].where(~years_of_presence(later))
        uncounted = int((later["occupied"].notnull() & counts.isnull()).sum())
        if uncounted:
            notices.append(
                f"{uncounted:,} later records give presence or absence and no count. They inform "
                f"what {model} predicts after them, but have no count to score."
            )
    return notices


def _other_patches(data: xr.Dataset) -> list[str]:
    """The ids that the user's patch table had and the data have not."""
    return data.attrs.get("other_patches", "").splitlines()
