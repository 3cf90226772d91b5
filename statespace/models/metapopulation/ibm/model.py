"""The individual-based model, fitted to counts of winter nests."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.contract import Method, Parameter, Statistic
from statespace.models.formulas import Covariates, Rate
from statespace.models.metapopulation.life_cycle import parameters as declared
from statespace.models.metapopulation.life_cycle.model import EXACT, LifeCycleModel
from statespace.models.metapopulation.survey.detection import Detection
from statespace.models.metapopulation.survey.model import grid
from statespace.models.metapopulation.survey.statistics import (
    nest_statistics,
    repeat_count_statistics,
)
from statespace.models.tensors import Quantity

if TYPE_CHECKING:
    import pymc as pm

    from statespace.inference.external import ValueAndGradient
    from statespace.models.metapopulation.life_cycle.process import Process

FILTER = Method(
    "filter",
    "the No-U-Turn sampler, with the true nests integrated out by a differentiable filter",
    approximation="The filter links neighbouring patches only roughly and within a year, and "
    "matches each patch's distribution of nests only in its zero, mean and variance. On two real "
    "networks, of 72 and 37 patches, its posterior means were within 0.25 sd of the exact ones and "
    "its sds within 10%. Confirm what you will publish with --method exact.",
    warmup=400,
    target_accept=0.9,
    backend="tape",
    coupled=True,
    revision=2,
    set_lengths=True,
)

DRIFTING_FILTER = Method(
    "filter",
    "the No-U-Turn sampler, with the true nests and patch quality integrated out by a "
    "differentiable filter",
    approximation="The filter carries quality on 8 levels, matches each patch's distribution of "
    "nests only in its zero, mean and variance, and does not link neighbours within a year. "
    "Movement is solved for once, with every patch as good as its covariates predict. In six "
    "simulated surveys of Åland with autumn counts alone, detection_mean came out 0.9 too high on "
    "average, and females_per_group by half. With 200 control visits those errors were 0.1 and "
    "a tenth. Where quality was on no grid, capacity_quality_slope came out a third too high.",
    warmup=400,
    backend="tape",
    coupled=True,
    revision=2,
)

_DRIFT_IN_WORDS = (
    " We also let each patch's quality be drawn afresh with a yearly chance, let better patches "
    "hold more nests in the first year, and let migrants pass between networks."
)
_ARRIVAL_IN_WORDS = " Quality and covariates multiplied the immigrants that a patch received."
_SIMULATED_CONTROLS = 60


@dataclass(frozen=True, kw_only=True)
class IBM(LifeCycleModel):
    """The individual-based metapopulation model of Harrison, Hanski & Ovaskainen (2011).

    Parameters
    ----------
    patch_year_variation : bool
        Multiply the rate of eclosion by a gamma factor for each patch and year. With
        `arrival_covariates`, another multiplies the rate of immigration.
    drifting_quality : bool
        Let each patch's quality be drawn afresh now and then, and carry it inside the filter, so
        that only a few dozen parameters are sampled. Migrants then pass between networks too. This
        suits surveys of hundreds of patches or more. It has no exact method.
    arrival_covariates : str or tuple of str
        A formula, or names, of patch covariates that shift the log of a patch's immigrants, apart
        from how long they stay. It needs `drifting_quality`.

    See Also
    --------
    LifeCycleModel : the options shared with the SPOM.
    """

    patch_year_variation: bool = False
    drifting_quality: bool = False
    arrival_covariates: Covariates = ()

    _crowding = True

    name = "ibm"
    title = "Individual-based metapopulation model"
    description = (
        "Nest counts were analysed with the individual-based state-space model of Harrison, Hanski "
        "& Ovaskainen (2011). Each year nests survive the winter, females eclose with density "
        "dependence, diffuse among circular patches with a preference at patch edges, and lay egg "
        "groups, some of which become the next autumn's nests. Winter survival and laying time "
        "vary among years, and a random patch quality acts on both carrying capacity and edge "
        "preference. Each nest is found with a probability that varies by patch and year. We "
        "added a small rate of immigration from outside each network."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.arrival_covariates and not self.drifting_quality:
            raise InputError(
                "arrival_covariates needs drifting_quality. Set that option to true, or move these "
                "covariates to quality_covariates."
            )
        if self.drifting_quality:
            arrival = _ARRIVAL_IN_WORDS if self.arrival_covariates else ""
            object.__setattr__(self, "description", IBM.description + _DRIFT_IN_WORDS + arrival)
            # With an effect for each patch the mode is no guide to the posterior, but now it is.
            object.__setattr__(self, "default_shortcut", "full")

    @property
    def _drifting(self) -> bool:
        return self.drifting_quality

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        extra = [declared.PATCH_YEAR] if self.patch_year_variation else []
        if self.drifting_quality:
            extra += [declared.QUALITY_CHANGE, declared.INITIAL_QUALITY]
        if self.arrival_covariates:
            extra += declared.ARRIVAL
            if self.patch_year_variation:
                extra.append(declared.ARRIVAL_VARIANCE)
        return (*super().parameters, *declared.NEST_COUNTS, *extra)

    @property
    def covariate_rates(self) -> tuple[Rate, ...]:
        return (*declared.RATES, declared.ARRIVAL_RATE)

    @property
    def methods(self) -> tuple[Method, ...]:
        return (DRIFTING_FILTER,) if self.drifting_quality else (FILTER, EXACT)

    def method(self, name: str | None = None) -> Method:
        if name == EXACT.name and self.drifting_quality:
            raise InputError(
                "drifting_quality has no exact method. Leave out the method, or the option."
            )
        return super().method(name)

    def responses(self, data: xr.Dataset) -> tuple[str, ...]:
        return tuple(name for name in ("count", "occupied", "detections", "spring") if name in data)

    def adapted_to(self, data: xr.Dataset) -> Self:
        if "count" not in data:
            raise InputError(
                "ibm needs counts of nests, and these surveys give only presence. Fit spom."
            )
        if "visits" in data and "visit_count" not in data and (data["detections"] > 1).any():
            raise InputError(
                "ibm needs each visit's own count, and these surveys keep only a year's totals. "
                "Read them with a row for each visit, or fit spom."
            )
        return super().adapted_to(data)

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        said = super().worded_options(data) | {"drifting_quality": ""}
        if self.patch_year_variation:
            rates = (
                "Eclosion and immigration each vary"
                if self.arrival_covariates
                else "Eclosion varies"
            )
            said["patch_year_variation"] = f"{rates} by a gamma factor for each patch and year."
        return said

    def caveats(self, data: xr.Dataset) -> list[str]:
        notes = []
        if "visit_count" in data:
            notes.append(
                "Repeat counts are taken to be independent samples of the same nests. Observers "
                "who remember where nests were make detection seem higher than it is; nests that "
                "come or go between visits make it seem lower, and the nests more."
            )
            if "spring" in data:
                notes.append(
                    "A spring count is taken to follow the nests of that autumn's largest count."
                )
        elif "control_true" not in data:
            notes.append(
                "There are no control visits, so the chance of finding a nest rests largely on "
                "its prior, and so do the true numbers of nests. In a fit by the filter, a shift "
                "from that prior may come from its approximation."
            )
        if self.drifting_quality:
            notes.append(
                "A patch's true nests and quality are drawn given its own surveys, and those of "
                "its neighbours in earlier years only. Replicates draw its quality given the first "
                "year's nests alone."
            )
        if "spring" not in data:
            notes.append(
                "There are no spring counts, so a bad winter can hardly be told from a bad summer."
            )
        return notes + super().caveats(data)

    def initial_values(self, data: xr.Dataset) -> dict[str, float]:
        first = grid(data, "count")[:, 0]
        nests = (2 * first[first > 0].sum() + 3) / ((first > 0).sum() + 1)
        return super().initial_values(data) | {"initial_nests": nests - 1}

    @property
    def _process(self) -> Process:
        from statespace.models.metapopulation.ibm.process import NestProcess

        if self.drifting_quality:
            from statespace.models.metapopulation.ibm.drifting_process import DriftingProcess

            return DriftingProcess(self.setting, self.responses)
        return NestProcess(self.setting, self.responses)

    def _graph(self, data: xr.Dataset, likelihood: ValueAndGradient) -> pm.Model:
        from statespace.models.metapopulation.ibm.graph import build_graph

        return build_graph(self.adapted_to(data).setting(data), data, self.declare, likelihood)

    def statistics(self, data: xr.Dataset) -> list[Statistic]:
        repeats = repeat_count_statistics(data) if "visit_count" in data else []
        return super().statistics(data) + nest_statistics(data) + repeats

    def simulate(
        self,
        values: Mapping[str, Quantity],
        steps: int,
        rng: np.random.Generator,
        data: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Simulate a survey with spring counts, and with control visits to other patches."""
        simulated = super().simulate(values, steps, rng, data)
        given = {**self.values(), **values}
        detection = Detection(float(given["detection_mean"]), float(given["detection_sd"]))
        true = rng.geometric(1 / 6, _SIMULATED_CONTROLS)
        found = rng.binomial(true, detection.draw(true.shape, rng))
        return simulated.assign(control_true=("control", true), control_observed=("control", found))
