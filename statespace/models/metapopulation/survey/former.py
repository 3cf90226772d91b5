"""A survey as the first release read the same files, so that the runs it began can be resumed.

It averaged each further column of the surveys by patch and year, took ``first_year`` and
``last_year`` for covariates, and read no text, yearly areas or single visits.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from statespace.io.tables import Table
from statespace.models.covariates import covariate_names, is_text
from statespace.models.metapopulation.survey import habitat, layout, records
from statespace.models.metapopulation.survey.habitat import Habitat
from statespace.models.metapopulation.survey.patches import ALWAYS_RESERVED, weighted_mean

_KEY = "former_reading"
_OVERWRITTEN = ("position", "weight", "share", "cell")  # by the reader's own columns of that name


@dataclass(frozen=True, eq=False)
class FormerReading:
    """The patches, and a survey table before anything was taken out of it."""

    patches: xr.Dataset
    frame: pd.DataFrame
    covariates: list[str]
    years: np.ndarray
    unread: list[str]  # the covariates that words in rows without a result kept from being read

    @classmethod
    def of(cls, patches: xr.Dataset, table: Table, years: np.ndarray) -> dict[str, Self]:
        """What a survey keeps in its ``encoding``; nothing if both readings are the same."""
        if not (table.covariates or "visit" in table or set(habitat.VARIABLES) & set(patches)):
            return {}
        return {
            _KEY: cls(patches, table.frame.copy(), list(table.covariates), years, table.had_fillers)
        }

    def __deepcopy__(self, memo: object) -> Self:
        return self  # xarray would copy it with every copy of the data

    def survey(self) -> xr.Dataset:
        """The variables that came from the survey table, or from the limits of the patches."""
        patches = self.patches.drop_vars(habitat.VARIABLES, errors="ignore")
        table = Table("", self.frame, np.zeros(self.frame.index.max() + 1, int))
        unchanging = Habitat.of(patches, self.years)
        rows = records.placed(table, unchanging)
        seen = records.arrange(table, rows, unchanging)
        shape = seen["occupied"].shape
        for name in self.covariates:
            taken = name in ALWAYS_RESERVED or (name in patches and not is_text(patches[name]))
            if not taken and name not in self.unread and pd.api.types.is_numeric_dtype(table[name]):
                values = (rows if name in _OVERWRITTEN else table)[name][rows.index]
                cell, weight = rows.cell.to_numpy(), rows.weight.to_numpy()
                mean = weighted_mean(cell, values.to_numpy(float), weight, shape[0] * shape[1])
                seen[name] = (layout.CELLS, mean.reshape(shape), {"covariate": 1})
        for name in habitat.LIMITS:
            if (limit := self.patches.get(f"member_{name}")) is not None and limit.count():
                whole = patches["patch"].to_index().get_indexer(patches["member_patch"].values)
                mean = weighted_mean(whole, limit.values, patches["member_share"].values, shape[0])
                seen[name] = ("patch", mean, {"covariate": 1})
        return seen


def as_formerly_read(data: xr.Dataset) -> xr.Dataset:
    """The same patches and years, as the release read them."""
    if not isinstance(reading := data.encoding.get(_KEY), FormerReading):
        return data
    seen = reading.survey().sel(patch=data["patch"].values, year=data["year"].values)
    added = [*habitat.VARIABLES, *(n for n in reading.covariates if n not in ALWAYS_RESERVED)]
    added += [name for name in ("area", "radius") if name not in reading.patches]
    kept = data.drop_dims("visit", errors="ignore")
    kept = kept.drop_vars([name for name in added if name not in reading.patches], errors="ignore")
    kept = kept.drop_vars(habitat.VARIABLES, errors="ignore")
    wanted = [name for name in seen if name in data or seen[name].attrs.get("covariate")]
    return kept.assign({name: seen[name].variable for name in wanted})


def former_faults(
    data: xr.Dataset, former: xr.Dataset, used: Collection[str], on_detection: Collection[str]
) -> list[str]:
    """What the `former` reading got wrong, of the columns that a model `used`.

    Those that act `on_detection` alone matter only where there was a survey.
    """
    faults = []
    for name in covariate_names(data):
        if name not in used or name not in former:
            continue
        if "visit" in data[name].dims:
            faults.append(f"{name} was averaged over the visits of each year")
            continue
        then, now = xr.broadcast(former[name], data[name])
        differs = then.copy(data=~np.isclose(then, now, rtol=1e-9, atol=0, equal_nan=True))
        if name in on_detection:
            differs = differs & data["occupied"].notnull()
        if (differs & then.isnull()).any():
            faults.append(f"the overall mean stood in for {name} wherever a patch had no row")
        elif differs.any():
            faults.append(f"{name} took values from rows without a result, or from another column")
    if "visit_coverage" in data:
        faults.append("each visit was taken to have searched as much as all of that year's did")
    if layout.landscape_changes(data):
        if "exists" in data:
            faults.append("patches were habitat outside their first_year and last_year")
        if "yearly_area" in data and "area" in used:
            faults.append("each year's own area was not used")
    return faults
