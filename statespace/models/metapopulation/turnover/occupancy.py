"""Dynamic occupancy: colonisation and extinction without space, seen through repeat visits.

MacKenzie et al. (2003). Estimating site occupancy, colonization, and local extinction when a
species is detected imperfectly. Ecology 84.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from statespace.models.contract import Method, Parameter, Use
from statespace.models.metapopulation.survey import reading as survey
from statespace.models.metapopulation.turnover.model import CompiledLikelihood, TurnoverModel
from statespace.models.metapopulation.turnover.rates import Design, Rates, with_odds_times
from statespace.models.metapopulation.turnover.specification import INITIAL
from statespace.models.tensors import Quantity

if TYPE_CHECKING:
    from statespace.io.tables import Source

FORWARD = Method(
    "forward",
    "the No-U-Turn sampler, with true occupancy summed out exactly by the forward algorithm",
)

# fmt: off
_PARAMETERS = (
    INITIAL,
    Parameter("colonisation", "γ", "probability",
              "Chance that an empty patch is occupied next year, in a typical year",
              "Beta(1, 1)", 0.2, "unit"),
    Parameter("extinction", "ε", "probability",
              "Chance that an occupied patch is empty next year, in a typical year",
              "Beta(1, 1)", 0.3, "unit"),
    Parameter("detection", "p", "probability", "Chance that a visit finds an occupied patch",
              "Beta(2, 1)", 0.7, "unit"),
)
# fmt: on


@dataclass(frozen=True, kw_only=True)
class Occupancy(TurnoverModel):
    """Patches are colonised and go extinct independently, and a visit may miss the species.

    See Also
    --------
    TurnoverRates : its options.
    """

    name = "occupancy"
    title = "Dynamic occupancy model"
    inputs = survey.NONSPATIAL_INPUTS
    _visits = 3
    _dynamics = (
        "Detections were analysed with a dynamic occupancy model. Each year an empty patch may be "
        "colonised and an occupied one may go extinct, whatever the state of other patches. A "
        "patch keeps its state through a year's visits. Each visit may miss an occupied patch, "
        "independently of the others, and none records an empty patch as occupied."
    )

    @property
    def _own_parameters(self) -> tuple[Parameter, ...]:
        return _PARAMETERS

    @property
    def methods(self) -> tuple[Method, ...]:
        return (FORWARD,)

    def read(self, sources: Mapping[str, Source]) -> xr.Dataset:
        return survey.read_sources(sources, spatial=False)

    def column_uses(self, data: xr.Dataset) -> dict[str, Use]:
        placed = ("x", "y", "lon", "lat", "area", "radius")
        unused = Use(False, f"{self.name} is not spatial")
        uses = dict.fromkeys(
            (*placed, "network", "distances.from", "distances.to", "distances.distance"), unused
        )
        if data.sizes.get("member", 0) > data.sizes["patch"]:
            uses |= dict.fromkeys(placed, Use(True, "only to merge patches that overlap"))
        if "network" in data and data.attrs.get("other_patches"):
            uses["network"] = Use(True, "only to choose patches")
        uses |= super().column_uses(data)
        return uses | {"radius": uses["area"]}  # from which the area is derived

    def caveats(self, data: xr.Dataset) -> list[str]:
        notes = [
            "Colonisation does not depend on other patches here, so the model cannot lose the "
            "whole population for good, and says nothing about its viability."
        ]
        estimated = self.resolved_priors()["detection"].fixed is None
        if estimated and "visits" not in data and "control_true" not in data:
            notes.append(
                "There are no repeat or control visits. Detection is then inferred from gaps in "
                "patches' histories alone, and is easily confused with real turnover. Give it an "
                "informed prior."
            )
        return notes + super().caveats(data)

    def _compiled(self, design: Design) -> tuple[CompiledLikelihood, tuple[str, ...]]:
        from statespace.models.metapopulation.turnover.compiled import occupancy

        return occupancy.log_likelihood, occupancy.PARAMETERS

    def _detection(self, values: Mapping[str, Quantity]) -> Quantity:
        return values["detection"]

    def _rates(
        self,
        design: Design,
        values: Mapping[str, Quantity],
        factors: Mapping[str, Quantity],
        xp: ModuleType,
    ) -> Rates:
        typical = {"initial": values["initial_occupancy"], **values}
        chances = {name: with_odds_times(typical[name], factor) for name, factor in factors.items()}
        return Rates(**chances, reach=0.0, emigration=0.0, weights=np.zeros(0))
