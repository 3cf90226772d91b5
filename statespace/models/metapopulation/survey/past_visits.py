"""The visits that were made, and what stands for their covariates on visits that were not."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import xarray as xr

from statespace.models.metapopulation.survey.layout import VISITS, each_visit


def visited(data: xr.Dataset) -> xr.DataArray:
    """Where a visit was made: by patch and year, and by visit if visits are told apart."""
    if "visit" in data.dims:
        return xr.DataArray(each_visit(data).made, dims=VISITS)
    return data["occupied"].notnull()


class PastVisits:
    """The visits that were made, from which others take their wind, observer and so on.

    A visit of average conditions would find a patch more or less often than visits do on average.

    Parameters
    ----------
    data : xarray.Dataset
    names : iterable of str
        Columns of it. Those that are not by visit are passed over.
    visit : int, optional
        Take only the visits at this position in their year.
    """

    def __init__(self, data: xr.Dataset, names: Iterable[str], visit: int | None = None) -> None:
        made = each_visit(data).made
        if visit is not None and made[:, :, visit].any():
            made = made & (np.arange(made.shape[2]) == visit)
        self._columns = {
            name: np.broadcast_to(data[name].variable.set_dims(VISITS).values, made.shape)[made]
            for name in names
            if "visit" in data[name].dims and made.any()
        }
        # The visits of a patch lie together. One that had none takes from them all.
        own = made.sum(axis=(1, 2))
        self._first = np.where(own > 0, own.cumsum() - own, 0)
        self._count, self._total = np.where(own > 0, own, own.sum()), own.sum()

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> dict[str, np.ndarray]:
        """One whole visit for each (patch, year). Further patches than the data's are new ones."""
        if not self._columns:
            return {}
        added = 0, shape[0] - len(self._first)
        first = np.pad(self._first, added)[:, None]
        count = np.pad(self._count, added, constant_values=self._total)[:, None]
        chosen = first + rng.integers(count, size=shape)
        return {name: column[chosen] for name, column in self._columns.items()}


def with_every_visit(design: xr.Dataset, data: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """A `design` to simulate on, with covariates for the visits that `data` did not make."""
    names = [str(n) for n, c in design.items() if c.attrs.get("covariate") and c.ndim == 3]
    if not names:
        return design
    made = visited(data).assign_coords(year=data["year"])
    unmade = ~made.reindex(year=design["year"], fill_value=False).to_numpy()
    drawn = [PastVisits(data, names, v).draw(unmade.shape[:2], rng) for v in range(unmade.shape[2])]
    for name in drawn[0]:
        column, others = design[name].transpose(*VISITS), np.stack([d[name] for d in drawn], 2)
        design = design.assign({name: column.copy(data=np.where(unmade, others, column))})
    return design
