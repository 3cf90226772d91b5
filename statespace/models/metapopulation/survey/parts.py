"""The parts of patches that were merged because they overlap, or lie within the merging distance.

A merged patch has one record a year, but it holds what its parts would hold apart. Capacity rises
more slowly than area, so one circle of the summed area would hold less, and two patches would
become far less safe by touching.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
import xarray as xr

from statespace.models.metapopulation.survey.model import SurveyModel


@dataclass(frozen=True, kw_only=True)
class ModelOfParts(SurveyModel):
    """A model of a survey, in which a merged patch may be modelled from its parts.

    Parameters
    ----------
    merged_patches : {"parts", "circle"}
        Whether a merged patch lasts as its parts would side by side, or is one circle of their
        summed area. Runs that were stored without this option were fitted as "circle".
    """

    merged_patches: Literal["parts", "circle"] = "parts"

    former_options: ClassVar[Mapping[str, object]] = {"merged_patches": "circle"}

    def former_options_matter(self, data: xr.Dataset) -> bool:
        return part_shares(data).shape[1] > 1

    def idle_options(self, data: xr.Dataset) -> dict[str, str]:
        idle = super().idle_options(data)
        if part_shares(data).shape[1] == 1:
            idle["merged_patches"] = "no patches were merged"
        return idle

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        said = ""
        if self.former_options_matter(data):
            how = "one circle" if self.merged_patches == "circle" else "its parts side by side"
            said = f"A patch that was merged from several was modelled as {how}."
        return super().worded_options(data) | {"merged_patches": said}

    def modelled_parts(self, data: xr.Dataset) -> np.ndarray:
        """As `part_shares`; but one part for each patch, if merged patches are circles."""
        by_parts = self.merged_patches == "parts"
        return part_shares(data) if by_parts else np.ones((data.sizes["patch"], 1))

    def merging_caveats(self, data: xr.Dataset) -> list[str]:
        """Say how merged patches are modelled, if there are any."""
        merged = int((part_shares(data)[:, 0] < 1).sum())
        if not merged:
            return []
        gap = data.attrs.get("merge_distance")
        parts = f"parts within {gap:g} m of each other" if gap else "parts that overlap"
        which = f"Patches merged from {parts} ({merged:,} of {data.sizes['patch']:,})"
        if self.merged_patches == "circle":
            return [
                f"{which} are each one circle in this fit, which makes them less safe than their "
                'parts would be apart. Fit afresh, with merged_patches = "parts", to mend that.'
            ]
        if gap:
            return [
                f"{which} are modelled as if those parts touched, which overstates the movement "
                "between them. In a test on two simulated patches, not on these data, merging "
                "changed the risk of extinction within 20 years by up to 4 percentage points at "
                "50 m apart, and by up to 17 at 200 m."
            ]
        return [
            f"{which} only approximate those parts side by side. In a test on two simulated "
            "patches, not on these data, merging changed the risk of extinction within 20 years "
            "by up to 3 percentage points."
        ]


def part_shares(data: xr.Dataset) -> np.ndarray:
    """The shares (patch, part) of each patch's area, the largest first, and then zeros."""
    patches = data["patch"].to_index()
    if "member_patch" not in data or "member" not in data.dims:
        return np.ones((len(patches), 1))
    patch, share = patches.get_indexer(data["member_patch"].to_numpy()), data["member_share"].values
    order = np.argsort(-share, kind="stable")
    order = order[patch[order] >= 0]
    rank = pd.Series(order).groupby(patch[order]).cumcount().to_numpy()
    shares = np.zeros((len(patches), rank.max(initial=0) + 1))
    shares[patch[order], rank] = share[order]
    shares[~shares[:, 1:].any(axis=1), 0] = 1.0
    return shares
