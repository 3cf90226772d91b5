"""What every model of a patch survey shares: its inputs, checks and baselines."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.io.tables import Source
from statespace.models.contract import Model, Statistic, Use
from statespace.models.later_years import add_notices
from statespace.models.metapopulation.survey import reading as survey
from statespace.models.metapopulation.survey.baselines import baselines
from statespace.models.metapopulation.survey.former import as_formerly_read, former_faults
from statespace.models.metapopulation.survey.layout import (
    VISITS,
    has_distance_table,
    years_of_presence,
)
from statespace.models.metapopulation.survey.layout import grid as grid
from statespace.models.metapopulation.survey.statistics import (
    occupancy_statistics,
    visit_statistics,
)
from statespace.models.metapopulation.survey.summary import describe_survey
from statespace.models.metapopulation.survey.tables import survey_tables

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class SurveyModel(Model):
    """A model of yearly surveys of habitat patches."""

    family = "metapopulation"
    inputs = survey.SURVEY_INPUTS

    #: For a model that a table of distances cannot serve, why: "its animals cross a plane".
    needs_coordinates: ClassVar[str] = ""
    _counted: ClassVar[str] = "individuals"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.needs_coordinates:
            cls.inputs = tuple(each for each in cls.inputs if each.name != "distances")

    def why_not_read(self, input_name: str) -> str:
        if input_name != "distances" or not self.needs_coordinates:
            return ""
        return (
            f"{self.name} needs coordinates and cannot use a table of distances, because "
            f"{self.needs_coordinates}. Give each patch x and y (or lon and lat) in its place, or "
            "fit the model incidence, which needs no more than distances."
        )

    def refuse_distances(self, given: bool) -> None:
        """Refuse a table of distances, if one is `given` and this model `needs_coordinates`."""
        if given and self.needs_coordinates:
            raise InputError(self.why_not_read("distances"))

    def read(self, sources: Mapping[str, Source]) -> xr.Dataset:
        self.refuse_distances("distances" in sources)
        return survey.read_sources(sources)

    def as_formerly_read(self, data: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
        """See `statespace.fitting.provenance.ReadsAnew`."""

        def used_by(model: Model) -> set[str]:
            uses = model.column_uses(data)
            return {n for n in {"area", *uses} if n not in uses or uses[n].used}

        used = elsewhere = used_by(self)
        if getattr(self, "detection_covariates", ()):
            elsewhere = used_by(dataclasses.replace(self, detection_covariates=(), priors={}))  # type: ignore[call-arg]
        former = as_formerly_read(data)
        return former, former_faults(data, former, used, used - elsewhere)

    def describe(self, data: xr.Dataset) -> dict[str, str]:
        used = [name for name, use in self.column_uses(data).items() if use.used]
        return describe_survey(data, used, "nests" if "spring" in data else self._counted)

    def column_uses(self, data: xr.Dataset) -> dict[str, Use]:
        named, uses = super().column_uses(data), {}
        if "count" not in self.responses(data):
            uses["count"] = Use(True, "only as presence or absence")
            uses["spring"] = Use(False, f"{self.name} cannot use spring counts")
            uses |= dict.fromkeys(("true", "observed"), Use(True, "only as none or some"))
        if not any(name in data and data[name].dims == ("year",) for name in named):
            uses["year_covariates.year"] = Use(False, "named by no option of this model")
        if has_distance_table(data):
            uses |= dict.fromkeys(
                ("x", "y", "lon", "lat"), Use(False, "the distances serve instead")
            )
        return uses | named

    def select(self, data: xr.Dataset, network: Any = None, years: Any = None) -> xr.Dataset:
        """Keep some networks, or a span of years."""
        return survey.select(data, network=network, years=years)

    def append(self, data: xr.Dataset, later: Source) -> xr.Dataset:
        joined = survey.append_surveys(data, later)
        unused = survey.unused_observations(data, joined, self.responses(joined), self.name)
        return add_notices(joined, Source.of(later).name, unused)

    def to_tables(self, data: xr.Dataset) -> dict[str, pd.DataFrame]:
        return survey_tables(data)

    def responses(self, data: xr.Dataset) -> tuple[str, ...]:
        return tuple(name for name in ("occupied", "detections") if name in data)

    def scorable(self, data: xr.Dataset) -> xr.DataArray:
        """Scoring the zeros of a year with no other counts would reward predictions of absence."""
        response = super().scorable(data)
        return response.where(~years_of_presence(data)) if response.name == "count" else response

    def named_observations(self, data: xr.Dataset) -> dict[str, xr.Dataset]:
        """The surveys, and any repeat visits, spring counts and control visits that are used."""
        responses = self.responses(data)
        if "count" in responses:
            found = {"counts": data[["count", "occupied"]]}
        else:
            found = {"presences": data[["occupied"]]}
        if "detections" in responses:
            found["repeat visits"] = data[["detections", "visits"]]
        if "spring" in responses:
            found["spring counts"] = data[["spring"]]
        if "control_true" in data:
            # They have no labels, and their order means nothing.
            controls = ["control_true", "control_observed"]
            found["control visits"] = (
                data[controls].drop_vars("control", errors="ignore").sortby(controls)
            )
        return found

    def statistics(self, data: xr.Dataset) -> list[Statistic]:
        revisited = "detections" in self.responses(data)
        return occupancy_statistics(data) + (visit_statistics(data) if revisited else [])

    def baselines(
        self, training: xr.Dataset, data: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, xr.Dataset]:
        return baselines(training, data, rng, counts=self.responses(data)[0] == "count")


def by_draw(rows: list[dict[str, np.ndarray]], data: xr.Dataset) -> xr.Dataset:
    """Stack arrays (patch, year[, visit]), one set for each draw, under the labels of `data`."""
    return xr.Dataset(
        {
            name: (("draw", *VISITS[: first.ndim]), np.stack([r[name] for r in rows]))
            for name, first in rows[0].items()
        },
        {"patch": data["patch"].to_numpy(), "year": data["year"].to_numpy()},
    )


def first_impossible(impossible: np.ndarray, data: xr.Dataset) -> str | None:
    """Name the earliest survey that is marked in an array (patch, year), if any is."""
    if not impossible.any():
        return None
    year, patch = np.argwhere(impossible.T)[0]
    return (
        f"The survey of patch {data['patch'].values[patch]} in {data['year'].values[year]} is "
        "impossible under the model. Check that record, and any parameter that you fixed."
    )
