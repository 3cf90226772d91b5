"""Hanski's incidence function model, fitted to the years' transitions rather than to a snapshot.

Hanski, I. (1994). A practical model of metapopulation dynamics. Journal of Animal Ecology 63.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Annotated, ClassVar, Self

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.io.tables import Source
from statespace.models.arguments import check_positive
from statespace.models.contract import Method, Parameter, Use
from statespace.models.covariates import Filling, gap_caveats, is_text
from statespace.models.later_years import add_notices
from statespace.models.metapopulation.survey.detection import FALSE_ZERO, Controls
from statespace.models.metapopulation.survey.layout import has_distance_table
from statespace.models.metapopulation.turnover.links import links_of
from statespace.models.metapopulation.turnover.model import CompiledLikelihood, TurnoverModel
from statespace.models.metapopulation.turnover.rates import (
    Design,
    Links,
    Rates,
    no_links,
    with_odds_times,
)
from statespace.models.metapopulation.turnover.simulation import simulate_future
from statespace.models.metapopulation.turnover.specification import INITIAL
from statespace.models.natural_scales import NaturalScale, multiple
from statespace.models.option_types import one_of
from statespace.models.plan import Plan
from statespace.models.tensors import Quantity

FILTER = Method(
    "filter",
    "the No-U-Turn sampler, with true occupancy integrated out by a differentiable filter",
    approximation="The filter treats patches as independent given the past surveys. On "
    "simulated seven-patch surveys its posterior means were off by up to 0.5 sd, and on a real "
    "network of 72 patches by up to 0.3 sd.",
)

# Futures link patches of different networks while the kernel is above _FAINT, and no further than
# _FURTHEST dispersal distances. Linking all pairs would cost the square of the number of patches.
_FAINT, _FURTHEST = 1e-3, 20.0

# Each log kernel, from log(distance / dispersal_distance), the values, and NumPy or PyTensor.
_KERNELS: dict[str, Callable[[Quantity, Mapping[str, Quantity], ModuleType], Quantity]] = {
    "exponential": lambda z, values, xp: -xp.exp(z),
    "gaussian": lambda z, values, xp: -xp.exp(2 * z),
    "fat-tailed": lambda z, values, xp: -xp.log1p(xp.exp(values["kernel_tail"] * z)),
}

# fmt: off
_PARAMETERS = (
    Parameter("dispersal_distance", "1/α", "m", "Distance scale of the dispersal kernel",
              "LogNormal(6.5, 1)", 600.0, "positive"),
    Parameter("half_colonisation", "y", "",
              "Connectivity at which an empty patch has an even chance of being colonised",
              "LogNormal(0, 1.5)", 1.2, "positive"),
    Parameter("emigration_area_exponent", "b", "", "Rise of log emigration with log area",
              "Normal(0.5, 0.3)", 0.5),
    Parameter("immigration_area_exponent", "c", "", "Rise of log immigration with log area",
              "Normal(0.2, 0.3)", 0.2),
    Parameter("extinction_rate", "e", "1/year",
              "Extinction rate of a 1 ha patch in a typical year, before any rescue",
              "LogNormal(-1.2, 1.2)", 0.2, "positive"),
    Parameter("extinction_area_exponent", "x", "", "Fall of log extinction rate with log area",
              "Normal(0.4, 0.4)", 0.4),
    Parameter("background_colonisation", "γ₀", "probability",
              "Chance that a patch is colonised from outside its network, in a typical year",
              "LogitNormal(-4.5, 1.2)", 0.01, "unit"),
    INITIAL,
)
_TAIL = Parameter("kernel_tail", "τ", "", "Power of distance by which the kernel's tail falls",
                  "LogNormal(0.9, 0.4)", 2.5, "positive")
# fmt: on


@dataclass(frozen=True, kw_only=True)
class Incidence(TurnoverModel):
    """Colonisation rises with connectivity, and extinction falls with area.

    Parameters
    ----------
    dispersal_kernel : {"exponential", "gaussian", "fat-tailed"}
        exp(−r), exp(−r²) or 1 / (1 + r^τ), where r is distance over ``dispersal_distance``.
    rescue_effect : bool
        Whether colonists save a population in the year that it would die.
    false_zeros : bool
        Whether a visit can miss an occupied patch.

    See Also
    --------
    TurnoverRates : its other options.
    """

    dispersal_kernel: Annotated[str, one_of(_KERNELS)] = "exponential"
    rescue_effect: bool = True
    false_zeros: bool = True

    name = "incidence"
    title = "Incidence function model"
    _scales: ClassVar[Mapping[str, str]] = {"extinction": "log rate"}

    def __post_init__(self) -> None:
        super().__post_init__()
        self.values()  # refuses a prior that fixes a scale at 0

    def _check_combination(self) -> None:
        if not self.false_zeros and (self.detection_covariates or "detection" in self.year_effects):
            raise self.option_error("false_zeros", "true, as detection cannot vary without them")

    @property
    def _dynamics(self) -> str:
        return (
            "Presence and absence were analysed with Hanski's incidence function model, fitted to "
            "the changes between years, so that no equilibrium is assumed. An empty patch is "
            "colonised with probability S² / (S² + y²). Its connectivity S sums a kernel of "
            f"distance ({self.dispersal_kernel}), times powers of both patches' areas, over the "
            "occupied patches of its network. We added a small chance of colonisation from "
            "outside. The extinction rate is a power of area, "
            f"{'with' if self.rescue_effect else 'without'} a rescue effect. A visit "
            f"{'may miss' if self.false_zeros else 'always finds'} an occupied patch."
        )

    @property
    def _own_parameters(self) -> tuple[Parameter, ...]:
        parameters = list(_PARAMETERS)
        if self.dispersal_kernel == "fat-tailed":
            parameters.append(_TAIL)
        if self.false_zeros:
            parameters.append(FALSE_ZERO)
        return tuple(parameters)

    @property
    def methods(self) -> tuple[Method, ...]:
        return (FILTER,)

    def values(self, overrides: Mapping[str, float] | None = None) -> dict[str, float]:
        values = super().values(overrides)
        for name in ("dispersal_distance", "half_colonisation"):
            check_positive(name, values[name])
        return values

    def adapted_to(self, data: xr.Dataset) -> Self:
        if "area" not in data or not ("x" in data or has_distance_table(data)):
            raise InputError(
                f"{self.name} needs each patch's x, y and area. Add a patch table. A table of "
                "distances (--distances) may take the place of x and y."
            )
        if not self.false_zeros and (missed := _certain_misses(data)):
            raise InputError(
                f"Repeat or control visits show {missed} false zeros. Set false_zeros to true."
            )
        return super().adapted_to(data)

    def column_uses(self, data: xr.Dataset) -> dict[str, Use]:
        uses = super().column_uses(data)
        if not self.false_zeros:
            idle = Use(False, "with false_zeros off, detection is not estimated")
            uses |= dict.fromkeys(("true", "observed"), idle)
        return uses

    def append(self, data: xr.Dataset, later: Source) -> xr.Dataset:
        joined = super().append(data, later)
        if self.false_zeros or not (missed := _certain_misses(joined)):
            return joined
        notice = (
            f"Repeat visits show {missed} false zeros, which this fit rules out. Fit again with "
            "false_zeros set to true."
        )
        return add_notices(joined, Source.of(later).name, [notice])

    def caveats(self, data: xr.Dataset) -> list[str]:
        notes = [
            "The true state of a patch in a year is estimated from all of its own surveys, but "
            "only from the earlier ones of its neighbours."
        ]
        if self.false_zeros and "control_true" not in data and "visits" not in data:
            notes.append(
                "There are no control or repeat visits, so the chance of missing an occupied "
                "patch rests largely on its prior."
            )
        return notes + super().caveats(data)

    @property
    def _rescued(self) -> bool:
        return self.rescue_effect

    def _links(self, data: xr.Dataset) -> Links:
        return links_of(data)

    def _detection(self, values: Mapping[str, Quantity]) -> Quantity:
        return 1 - values["false_zero"] if self.false_zeros else 1.0

    def _rates(
        self,
        design: Design,
        values: Mapping[str, Quantity],
        factors: Mapping[str, Quantity],
        xp: ModuleType,
    ) -> Rates:
        log_area = design.log_area
        reach = xp.exp(values["immigration_area_exponent"] * log_area) / values["half_colonisation"]
        hazard = values["extinction_rate"] * xp.exp(-values["extinction_area_exponent"] * log_area)
        return Rates(
            initial=with_odds_times(values["initial_occupancy"], factors["initial"]),
            colonisation=with_odds_times(
                values["background_colonisation"], factors["colonisation"]
            ),
            # Hanski's min(1, e / A^x) has a kink, and forbids a small patch ever to persist.
            extinction=-xp.expm1(-hazard * factors["extinction"]),
            detection=with_odds_times(self._detection(values), factors["detection"]),
            reach=reach * factors["colonisation"] ** 0.5,  # the odds of colonisation are (S / y)²
            emigration=xp.exp(values["emigration_area_exponent"] * log_area),
            weights=self._kernel(values, xp, design.links.distance),
        )

    def _compiled(self, design: Design) -> tuple[CompiledLikelihood, tuple[str, ...]]:
        from statespace.models.metapopulation.turnover.compiled import incidence

        landscape = incidence.landscape_of(design, self.dispersal_kernel, self.rescue_effect)
        return partial(incidence.log_likelihood, landscape=landscape), incidence.PARAMETERS

    def _kernel(
        self, values: Mapping[str, Quantity], xp: ModuleType, distance: np.ndarray
    ) -> Quantity:
        scaled = np.log(distance) - xp.log(values["dispersal_distance"])
        return xp.exp(_KERNELS[self.dispersal_kernel](scaled, values, xp))

    def natural_scales(self, data: xr.Dataset) -> list[NaturalScale]:
        """See `statespace.models.abilities.ShowsEffects`."""

        def extinction(
            values: Mapping[str, np.ndarray], shift: np.ndarray, area: np.ndarray
        ) -> np.ndarray:
            hazard = values["extinction_rate"] * (area / 1e4) ** -values["extinction_area_exponent"]
            return -np.expm1(-hazard * np.exp(shift))

        initial, colonised, lost, detection = super().natural_scales(data)
        colonised = dataclasses.replace(
            colonised,
            label="Relative odds of colonisation",
            convert=multiple(),
            held="against a patch with the same connectivity and area, and the reference values",
        )
        held = " and ".join(filter(None, [lost.held, "before any rescue" if self._rescued else ""]))
        lost = dataclasses.replace(lost, convert=extinction, held=held, by_area=True)
        return [initial, colonised, lost, *([detection] if self.false_zeros else [])]

    # --- Management

    def futures(
        self, data: xr.Dataset, landscape: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> Iterator[Callable[[Plan], Mapping[str, np.ndarray]]]:
        """See `statespace.models.abilities.FollowsPlans`."""
        shape = landscape.sizes["patch"], landscape.sizes["year"]
        starts = self.last_states(data, draws, rng)
        starts = np.pad(starts, [(0, 0), (0, shape[0] - data.sizes["patch"])])
        model = self.adapted_to(data)
        design = model.design(landscape, no_links(shape[0]), future=True)
        lasting = {
            name: landscape[name].to_numpy()[:, None]
            for name in self.covariate_timings(data)
            if "year" not in landscape[name].dims
        }
        coming = self._coming(data, landscape)
        each = self._each_draw(design, draws, rng)
        for first, values in zip(starts, each, strict=True):
            linked = design._replace(links=links_of(landscape, self._reach(values)))
            luck = rng.random(shape), int(rng.integers(2**62))
            yield partial(model._follow, linked, lasting | coming(rng), values, first, *luck)

    def _reach(self, values: Mapping[str, Quantity]) -> float:
        """The metres within which patches of different networks are linked."""
        scaled = np.geomspace(1, _FURTHEST, 50)
        felt = _KERNELS[self.dispersal_kernel](np.log(scaled), values, np) > np.log(_FAINT)
        return values["dispersal_distance"] * scaled[min(felt.sum(), len(scaled) - 1)]

    def replicate_joined(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """See `statespace.models.abilities.JoinsNetworks`."""
        design = self.design(data, no_links(data.sizes["patch"]))
        reach = max(map(self._reach, self._each_draw(design, draws, rng)))
        closed = draws.assign(background_colonisation=0 * draws["background_colonisation"])
        return self._replicate(data, design._replace(links=links_of(data, reach)), closed, rng)

    def _follow(
        self,
        design: Design,
        columns: Mapping[str, np.ndarray],
        values: Mapping[str, Quantity],
        first: np.ndarray,
        uniforms: np.ndarray,
        key: int,
        plan: Plan,
    ) -> dict[str, np.ndarray]:
        if plan.quality_shift.any() or plan.survival_shift or plan.survival_sd_factor != 1:
            raise InputError(
                f"{self.name} has no patch quality or winter survival to change. Use a fit of "
                "ibm or spom for this scenario."
            )
        if not plan.background_immigration:
            values = {**values, "background_colonisation": 0.0}
        # A plan resizes a patch from its size in the starting year, and any later changes follow.
        area = np.pi * plan.radius[:, None] ** 2 * np.exp(design.log_area - design.log_area[:, :1])
        columns = {**columns, "area": area}
        for name, shift in plan.covariate_shifts.items():
            scale = self.covariate_scales.get(name)  # which a column in a function has not
            mean = scale[0] if isinstance(scale, tuple) else np.nanmean(columns[name])
            columns[name] = (np.nan_to_num(columns[name], nan=mean).T + shift).T
        design = self._under(design._replace(log_area=np.log(area / 1e4)), columns)
        present = plan.present[:, None] & design.exists
        # An infinite number forces a patch to be occupied, or to be empty.
        if plan.releases.size:
            released = plan.releases.T > 0
            first, uniforms = first | released[:, 0], np.where(released, np.inf, uniforms)
        uniforms = np.where(present, uniforms, -np.inf)
        rates, wiped_out = self.rates(design, values), None
        if plan.catastrophes:
            spared = plan.spared(design.shape[1], key).T
            wiped_out = np.random.default_rng(key).random(spared.shape) >= spared
        first = first & present[:, 0]
        return simulate_future(first, design.links, rates, self._rescued, uniforms, wiped_out)

    def plan_caveats(self, landscape: xr.Dataset, plans: list[Plan]) -> list[str]:
        notes = self.merging_caveats(landscape)
        if len(set(landscape["network"].to_numpy())) > 1:
            notes.append(
                "Colonists cross between networks, which the fit left out, until the kernel falls "
                f"to {_FAINT:g} or for {_FURTHEST:g} dispersal distances, whichever is nearer."
            )
        if any(plan.releases.any() for plan in plans):
            notes.append("A release of any size makes its patch occupied in that year.")
        if any(plan.catastrophes for plan in plans):
            notes.append(
                "This model has no numbers, so a catastrophe wipes out each local population with "
                "a chance equal to the share lost, and leaves the others whole. That is harsher "
                "than thinning them all."
            )
        for name in self.covariate_timings(landscape):
            if "year" not in (column := landscape[name]).dims:
                notes += gap_caveats(column, Filling.SHARES if is_text(column) else Filling.MEAN)
        return notes


def _certain_misses(data: xr.Dataset) -> int:
    """Visits to the whole of a patch that found nothing, when another showed it to be occupied."""
    missed = Controls(data).false_zeros
    if "visits" in data:
        known = (data["detections"] > 0) & (data["coverage"] == 1)
        missed += int((data["visits"] - data["detections"]).where(known).sum())
    return missed
