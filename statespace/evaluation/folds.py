"""Ways of dividing data into a part to fit and a part to predict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.models.metapopulation.survey.layout import HABITAT

_YEAR_FOLDS, _GROUP_FOLDS = 4, 5
_EFFORT = ("coverage", "visits", "visit_coverage")  # which are 0, not NaN, without a survey


@dataclass(frozen=True)
class Fold:
    """Along one dimension: the positions that are fitted, and those that are scored.

    The rest are dropped before fitting, unless they are `hidden`. Patches that share a network with
    fitted ones send them migrants. So they stay in the landscape, as if never surveyed.
    """

    title: str
    dim: str
    fitted: np.ndarray
    held_out: np.ndarray
    hidden: bool = False

    def training(self, data: xr.Dataset) -> xr.Dataset:
        """The data that the model and its baselines are fitted to."""
        if not self.hidden:
            return data.isel({self.dim: self.fitted})
        # Not only this model's responses: a baseline uses counts even beside a model of presence.
        fitted = xr.DataArray(self.fitted, dims=self.dim)
        blanked = {
            name: values.where(fitted, 0 if name in _EFFORT else np.nan).assign_attrs(values.attrs)
            for name, values in data.items()
            if {self.dim, "year"} <= set(values.dims)
            and not values.attrs.get("covariate")
            and name not in HABITAT
        }
        return data.assign(blanked)


def divides_a_network(data: xr.Dataset, by: str) -> bool:
    """Whether `by` is a label of patches that differs within some network."""
    if data[by].dims != ("patch",):
        return False
    network = data["network"].values if "network" in data else np.zeros(data.sizes["patch"])
    return bool((pd.Series(data[by].values.astype(str)).groupby(network).nunique() > 1).any())


def by_year(observed: xr.DataArray, folds: int | None, start: int | None) -> list[Fold]:
    """Leave the future out: blocks of years from `start` on, each fitted to all earlier years."""
    years = observed["year"].values
    surveyed = years[observed.notnull().any([d for d in observed.dims if d != "year"]).values]
    if len(surveyed) < 3:
        raise InputError(
            f"Validating by year needs at least 3 surveyed years, and there are {len(surveyed)}."
        )
    start = surveyed[max(len(surveyed) // 2, 2)] if start is None else start
    if not surveyed[1] < start <= surveyed[-1]:
        raise InputError(
            f"The first held-out year must be from {surveyed[1] + 1} to {surveyed[-1]}, not "
            f"{start}, so that there are two surveyed years to fit and one to predict."
        )
    later = surveyed[surveyed >= start]
    return [
        Fold(
            str(block[0]) if len(block) == 1 else f"{block[0]}–{block[-1]}",
            "year",
            years < block[0],
            np.isin(years, block),
        )
        for block in np.array_split(later, _how_many(folds, _YEAR_FOLDS, len(later), 1, "years"))
    ]


def by_group(
    data: xr.Dataset, name: str, folds: int | None, train: Sequence[str | int] | None
) -> list[Fold]:
    """Hold out whole groups of places, by their label `name`; or fit only those in `train`."""
    dim, hidden = str(data[name].dims[0]), divides_a_network(data, name)
    labels = data[name].values.astype(str)
    # Largest first and dealt out in turn, so that the folds are of similar size.
    known = list(pd.Series(labels).value_counts(sort=False).sort_values(kind="stable").index[::-1])
    if len(known) < 2:
        raise InputError(
            f"Validating by {name} needs at least two, and these data have one. "
            "Validate by year, or use more of the data."
        )
    if train is not None:
        chosen = [str(label) for label in np.atleast_1d(np.asarray(train))]
        if unknown := [label for label in chosen if label not in known]:
            some = ", ".join(known[:8]) + (", ..." if len(known) > 8 else "")
            raise InputError(f"There is no {name} {unknown[0]!r} to train on. There are: {some}.")
        fitted = np.isin(labels, chosen)
        if fitted.all() or not fitted.any():
            raise InputError(f"Train on at least one {name}, and leave at least one to predict.")
        return [Fold(f"all but {name} {', '.join(chosen)}", dim, fitted, ~fitted, hidden)]
    count = _how_many(folds, _GROUP_FOLDS, len(known), 2, f"{name}s")
    parts = [np.isin(labels, known[i::count]) for i in range(count)]
    return [
        Fold(f"part {i} of {count}", dim, ~part, part, hidden) for i, part in enumerate(parts, 1)
    ]


def _how_many(folds: int | None, default: int, most: int, least: int, what: str) -> int:
    if folds is None:
        return min(default, most)
    if not least <= folds <= most:
        raise InputError(
            f"The number of folds must be from {least} to {most}, the {what} that can be held out, "
            f"not {folds}."
        )
    return folds
