"""The level at which a covariate of the survey table was recorded: visit, patch, year or both.

A spreadsheet has one shape for them all, so the level is told from the values. It matters: wind
averaged over a year's visits loses its effect, and an elevation that is taken to be yearly is
unknown between surveys.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from statespace.io.tables import Table, some
from statespace.models.metapopulation.survey.layout import CELLS, VISITS

Level = tuple[str, ...]

_SENTINELS = (-999.0, -9999.0, "-999", "-9999")
_FEW = 0.1  # the share of patches in which a lasting property may have changed
_INDEX = {"patch": "position", "year": "step", "visit": "occasion"}


class Recorded:
    """One further column of a survey table.

    Parameters
    ----------
    values : pandas.Series
        Numbers or text, for each of the `rows`.
    rows : pandas.DataFrame
        From `records.placed`.

    Attributes
    ----------
    fillers : list
        The values that were passed over, in rows without a result.
    """

    def __init__(self, values: pd.Series, rows: pd.DataFrame) -> None:
        self.is_text = not pd.api.types.is_numeric_dtype(values)
        known = rows[["patch", "position", "step", "occasion", "weight", "made"]]
        known = known.assign(value=values)[values.notna() & (values != "")]
        made, idle = known[known.made], known[~known.made]
        self.by_visit = not _constant(made, ["patch", "step"])
        self.fillers = list(idle.value.unique()) if self.by_visit else _fillers(made, idle)
        self.known = known[known.made | ~known.value.isin(self.fillers)]

    @property
    def level(self) -> Level:
        """The fewest dimensions that hold every value."""
        if self.by_visit:
            return VISITS
        yearly = self.known.drop_duplicates(["patch", "step", "value"])
        by_patch, by_year = _constant(yearly, ["patch"]), _constant(yearly, ["step"])
        shared_by_patches = (
            by_year and yearly.step.duplicated().any() and yearly.value.nunique() > 1
        )
        if by_patch and (yearly.patch.duplicated().any() or not shared_by_patches):
            return ("patch",)
        return ("year",) if shared_by_patches else CELLS

    def at(self, level: Level, sizes: Mapping[Hashable, int]) -> xr.Variable:
        """The values along these dimensions. A merged patch has the mean of its parts, by area."""
        known = self.known[self.known.made] if "visit" in level else self.known
        if not self.by_visit:  # so that a part weighs no more for having more rows
            known = known.drop_duplicates(["patch", *(_INDEX[dim] for dim in level), "value"])
        shape = tuple(sizes[dim] for dim in level)
        place = np.ravel_multi_index(tuple(known[_INDEX[dim]].to_numpy() for dim in level), shape)
        values = combined(place, known.value, known.weight.to_numpy(), int(np.prod(shape)))
        return xr.Variable(level, values.reshape(shape), {"covariate": 1})

    def with_lasting_values(self, yearly: xr.Variable) -> tuple[xr.Variable, int]:
        """Fill the gaps (patch, year) of the patches that never change, if nearly all are such.

        Else one slip, or one felled wood, would leave every patch without its own value between
        surveys. Returns the number of patches that do change; or 0, if nothing was filled.
        """
        cells = pd.DataFrame(yearly.values)
        cells = cells.where(cells != "")
        distinct, repeated = cells.nunique(axis=1), cells.count(axis=1) > 1
        changing, own = int((distinct > 1).sum()), cells.ffill(axis=1).iloc[:, -1]
        gaps = cells.isna().to_numpy() & (distinct == 1).to_numpy()[:, None]
        is_lasting = 0 < changing <= _FEW * repeated.sum() and own[distinct == 1].nunique() > 1
        if not (is_lasting and gaps.any()):
            return yearly, 0
        return yearly.copy(data=np.where(gaps, own.to_numpy()[:, None], yearly.values)), changing

    def as_text(self) -> None:
        """Take numbers for labels, as where only the observers 1 and 2 of "1, 2, Ann" are left."""
        labels = self.known.value.map("{:.15g}".format).astype(object)
        self.known, self.is_text = self.known.assign(value=labels), True

    def tell(self, table: Table, name: str) -> None:
        """Add to the table's notices what was passed over."""
        if not self.known.value.isin(_SENTINELS).any():  # so none "was read as a number"
            table.notices[:] = [n for n in table.notices if not n.startswith(f"{name} holds -999")]
        if self.fillers and not self.by_visit:
            table.notices.append(
                f"In rows without a result, {name} = {some(self.fillers)} was taken to mean “not "
                "recorded”."
            )


def combined(group: np.ndarray, values: pd.Series, weights: np.ndarray, groups: int) -> np.ndarray:
    """Each group's weighted mean of known numbers, or its weightiest text; NaN or "" if none."""
    if not pd.api.types.is_numeric_dtype(values):
        texts, order = np.full(groups, "", dtype=object), np.argsort(-weights, kind="stable")
        present, first = np.unique(group[order], return_index=True)
        texts[present] = values.to_numpy(dtype=object)[order][first]
        return texts
    numbers = values.to_numpy(dtype=float)
    # As offsets from one of them, so that equal values come back exactly: they may be codes.
    base = np.full(groups, np.nan)
    base[group] = numbers
    total = np.bincount(group, weights, groups)
    offset = np.bincount(group, weights * (numbers - base[group]), groups)
    return base + offset / np.where(total > 0, total, 1)


def _constant(rows: pd.DataFrame, within: list[str]) -> bool:
    return not rows.drop_duplicates([*within, "value"]).duplicated(within).any()


def _fillers(made: pd.DataFrame, idle: pd.DataFrame) -> list[object]:
    """The values that only stand in for a visit that was not made.

    A year without a survey still has its rain and its grazing, so those rows count unless a value
    gives itself away.
    """
    if idle.empty or made.empty:
        return []
    fillers = {*idle.value[idle.value.isin(_SENTINELS)], *_at_odds(made, idle, ["patch", "step"])}
    breaking = {
        value
        for dim in ("patch", "step")
        if made.drop_duplicates(["patch", "step"]).duplicated(dim).any() and _constant(made, [dim])
        for value in _at_odds(made, idle, [dim])
    }
    if idle.value.nunique() == 1:
        # One value throughout, which breaks a pattern or belongs to no one patch or year.
        widespread = idle.patch.nunique() > 1 and idle.step.nunique() > 1
        if breaking or (widespread and not made.value.isin(idle.value).any()):
            fillers.add(idle.value.iloc[0])
    elif made.value.nunique() > 2:  # with fewer, it may be an event that prevented the survey
        fillers |= breaking.difference(made.value)
    return sorted(fillers)


def _at_odds(made: pd.DataFrame, idle: pd.DataFrame, within: list[str]) -> np.ndarray:
    """The values of `idle` rows that differ from those of the visits made in the same group."""
    pairs = idle.merge(made.drop_duplicates(within), on=within, suffixes=("", "_made"))
    return pairs.value[pairs.value != pairs.value_made].unique()
