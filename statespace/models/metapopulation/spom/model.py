"""The stochastic patch occupancy model derived from the IBM, fitted to presence and absence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import xarray as xr

from statespace.models.contract import Method, Parameter
from statespace.models.metapopulation.life_cycle import parameters as declared
from statespace.models.metapopulation.life_cycle.model import EXACT, LifeCycleModel

if TYPE_CHECKING:
    import pymc as pm

    from statespace.inference.external import ValueAndGradient
    from statespace.models.metapopulation.life_cycle.process import Process

FILTER = Method(
    "filter",
    "the No-U-Turn sampler, with true occupancy integrated out by a differentiable filter",
    approximation="The filter links neighbouring patches only within a year. On two real "
    "networks, of 72 and 37 patches, its posterior means were within 0.2 sd of the exact ones and "
    "its sds within 9%. Confirm what you will publish with --method exact.",
    warmup=400,
    target_accept=0.93,
    backend="tape",
    coupled=True,
    revision=2,
    set_lengths=True,
)


@dataclass(frozen=True, kw_only=True)
class SPOM(LifeCycleModel):
    """The patch occupancy model of Harrison, Hanski & Ovaskainen (2011), their Eq. 1.

    See Also
    --------
    LifeCycleModel : its options.
    """

    name = "spom"
    title = "Stochastic patch occupancy model"
    description = (
        "Presence and absence were analysed with the stochastic patch occupancy model that "
        "Harrison, Hanski & Ovaskainen (2011, Eq. 1) derive from their individual-based model. An "
        "occupied patch holds nests in proportion to its carrying capacity, and the chance that "
        "their females found a nest in each patch follows from winter survival, diffusion among "
        "circular patches, and egg laying. Winter survival and laying time vary among years, and "
        "a random patch quality acts on both capacity and edge preference. A visit may miss an "
        "occupied patch. We added a small rate of immigration from outside each network."
    )

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*super().parameters, *declared.OCCUPANCY)

    @property
    def methods(self) -> tuple[Method, ...]:
        return (FILTER, EXACT)

    def caveats(self, data: xr.Dataset) -> list[str]:
        notes = [
            "Presence and absence inform combinations of this model's parameters, far more than "
            "any one of them. Trust its predictions before its single estimates."
        ]
        if "control_true" not in data and "visits" not in data:
            notes.append(
                "There are no control or repeat visits, so the chance of missing an occupied "
                "patch rests largely on its prior."
            )
        return notes + super().caveats(data)

    @property
    def _process(self) -> Process:
        from statespace.models.metapopulation.spom.process import OccupancyProcess

        return OccupancyProcess(self.setting, self.responses)

    def _graph(self, data: xr.Dataset, likelihood: ValueAndGradient) -> pm.Model:
        from statespace.models.metapopulation.spom.graph import build_graph

        return build_graph(self.setting(data), data, self.declare, likelihood)
