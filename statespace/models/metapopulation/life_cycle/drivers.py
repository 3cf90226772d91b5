"""From parameters and random effects to the quantities that drive a life cycle.

The formulae here are plain arithmetic, so the PyMC graph and the simulators share them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from types import ModuleType

import numpy as np
import xarray as xr
from scipy import special

from statespace.landscape.changing_circles import ChangingCircles, ChangingFlow, YearlyNetworks
from statespace.landscape.circles import Circles, Flow
from statespace.models.effects import fitted_effects, fitted_or_fresh, scalar_parameters
from statespace.models.formulas import Predictor, Predictors
from statespace.models.metapopulation.life_cycle.parameters import EFFECT_DIMS
from statespace.models.metapopulation.survey import layout
from statespace.models.tensors import Quantity

#: The scalar parameters and the random effects of formulas by name, and beside them:
#:
#: - ``log_capacity``, ``log_edge_preference`` (patch): log K and log k. Where areas change they
#:   are (patch, year), for the summer after that autumn
#: - ``winter_survival`` (year): e, for the winter after that autumn
#: - ``nests_per_day`` (region, year): φ / t*, for the summer after that autumn
#: - ``detection`` (patch, year) or (patch, year, visit): the IBM's mean logit, which is (1, 1)
#:   without covariates; or the shift of the SPOM's, which is then absent
#: - where quality drifts, the first two are those of a patch whose quality is as its covariates
#:   predict. So is ``log_arrival``, of their shape: the log of a factor on its immigrants.
#:   ``quality_sd`` (patch) is the sd of quality about that prediction
#: - ``predictors``, in the years to come: the formulas under that future's own covariates
Drivers = Mapping[str, Quantity]

#: Derivatives of a log likelihood, under the names of the `Drivers`.
Gradients = Mapping[str, np.ndarray | float]


#: A solution for movement.
Movement = Flow | ChangingFlow

_NO_ARRIVAL_EFFECTS = dict.fromkeys(
    ("arrival_mean", "arrival_quality_slope", "arrival_variance"), 0.0
)
_FLEETING = 1e-30  # days spent where there is no habitat, for likelihoods that divide by them


class Setting:
    """The places, years and covariates to which a model is applied.

    The summer after autumn t is lived in the landscape of year t + 1. So a patch's last nests give
    no females, and it can be colonised in the summer of its first year.

    Parameters
    ----------
    data : xarray.Dataset
        A survey. Only its design is used.
    predictors : Predictors
        The formulas of "quality", "survival", "laying" and "detection", applied to it.
    regional : bool
        Whether each network has its own laying times.
    parts : numpy.ndarray
        The shares (patch, part) of each patch's area, padded with zeros.
    crowding : bool
        Whether capacity acts by crowding the nests, as in the IBM, and does not set their number.
    future : bool
        Whether its years are to come, so that gaps in yearly covariates are to be drawn.
    drifting : bool
        Whether quality is a hidden state that drifts, and no effect. "arrival" then has a formula.
    """

    def __init__(
        self,
        data: xr.Dataset,
        predictors: Predictors,
        regional: bool,
        parts: np.ndarray,
        crowding: bool,
        future: bool = False,
        drifting: bool = False,
    ) -> None:
        self.patches, self.years = data["patch"].to_numpy(), data["year"].to_numpy()
        network = self.network = data["network"].to_numpy().astype(str)
        self.circles = Circles(data["x"].values, data["y"].values, data["radius"].values, network)
        self.exists, self.first_radius = layout.exists(data), layout.yearly_radius(data)[:, 0]
        summers = np.minimum(np.arange(len(self.years)) + 1, len(self.years) - 1)
        #: Each summer's habitat (patch, year), and area over that of `circles` (patch, year or 1).
        self.habitat, self.growth = self.exists[:, summers], np.ones((len(network), 1))
        self.areas_change = "yearly_area" in data
        if self.areas_change:
            self.growth = layout.yearly_area(data)[:, summers] / data["area"].to_numpy()[:, None]
        self._landscapes: Circles | ChangingCircles = self.circles
        self.networks = YearlyNetworks.unchanging(self.circles.networks, len(self.years))
        if self.areas_change or not self.exists.all():
            radius = self.circles.radius[:, None] * np.sqrt(self.growth) * np.ones(len(summers))
            self._landscapes = ChangingCircles(self.circles, radius, self.habitat)
            self.networks = self._landscapes.networks
        self.regional, self._merged = regional, parts.shape[1] > 1
        # Parts have qualities of their own, and a good one makes up for a poor one. The whole's is
        # the normal whose exponential has the mean and variance of Σ share × exp(quality).
        self._quality_variance = np.log1p((parts**2).sum(axis=1) * np.expm1(1))
        # Few patches are merged, so capacity is summed once for each distinct row of shares.
        self._parts, self._parts_of = np.unique(parts, axis=0, return_inverse=True)
        self.regions, self.region = np.unique(
            network if regional else np.full(len(network), ""), return_inverse=True
        )
        self.predictors, self._crowding, self._future = predictors, crowding, future
        self._area, self.drifting = data["area"].to_numpy(), drifting

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """The labels along each dimension that an effect can have."""
        labels = {"patch": self.patches, "transition": self.years, "region": self.regions}
        groups = (group for each in self.predictors.values() for group in each.groups.values())
        return labels | {each.group.dim: np.array(each.labels) for each in groups}

    @property
    def effect_dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each random effect, those of the formulas included."""
        groups = (group for each in self.predictors.values() for group in each.formula.groups)
        return EFFECT_DIMS | {group.name: (group.dim,) for group in groups}

    @cached_property
    def turns(self) -> np.ndarray:
        """The order in which the filters take each network's patches, as places within it.

        It goes by size, so that neighbours seldom come together and a table's order has no effect.
        """
        c = self.circles
        orders = [np.lexsort((c.y[g], c.x[g], c.radius[g])) for g in c.networks.groups()]
        return np.concatenate(orders)

    @cached_property
    def landscapes(self) -> tuple[np.ndarray, np.ndarray]:
        """A year with each distinct summer landscape; and the number of each year's among them."""
        sizes = self.habitat * self.growth
        if (sizes == sizes[:, :1]).all():  # the usual case, and `unique` is slow on long columns
            sizes = sizes[:1]
        _, years, which = np.unique(sizes, axis=1, return_index=True, return_inverse=True)
        return years, which.ravel()

    def explained(self, target: str, values: Mapping[str, Quantity]) -> Quantity:
        """The contribution of covariates, and of merging, to the mean of `target`."""
        shift = self.predictors[target].shift(values)
        if target == "quality" and self._merged:
            return shift + (1 - self._quality_variance) / 2
        return shift

    def expected_quality(self, values: Mapping[str, Quantity]) -> Quantity:
        """Each patch's quality, as its covariates predict it."""
        return self.explained("quality", values) + np.zeros(len(self.patches))

    def effect_sd(self, target: str, values: Mapping[str, Quantity], sd: Quantity) -> Quantity:
        """The sd of the effect on `target`, widened where a covariate is missing."""
        if target == "quality" and self._merged:
            sd = sd * np.sqrt(self._quality_variance)
        if self._future and target != "quality":
            return sd
        return self.predictors[target].widened_sd(sd, values)

    def drivers(
        self,
        values: Mapping[str, Quantity],
        quality: Quantity,
        survival: Quantity,
        laying_time: Quantity,
        xp: ModuleType = np,
    ) -> dict[str, Quantity]:
        """Combine parameters with effects. `laying_time` is (region, year), in days.

        `xp` is NumPy or PyTensor.
        """
        log_radius = np.log(self.circles.radius)
        drivers = {
            **values,
            "log_capacity": values["capacity_intercept"]
            + values["capacity_radius_slope"] * log_radius
            + values["capacity_quality_slope"] * quality,
            "log_edge_preference": values["edge_preference_mean"]
            + values["edge_quality_slope"] * quality,
            "winter_survival": survival,
            "nests_per_day": values["nest_survival"] / laying_time,
        }
        if self.drifting:
            drivers = _NO_ARRIVAL_EFFECTS | drivers
            shift = self.explained("arrival", values) + np.zeros(len(log_radius))
            drivers["log_arrival"] = drivers["arrival_mean"] + shift
            drivers["quality_sd"] = self.effect_sd("quality", values, 1.0) + np.zeros(
                len(log_radius)
            )
        if self._merged:
            drivers["log_capacity"] += self._log_gain_of_parts(values["capacity_radius_slope"], xp)
        if self.areas_change:
            drivers |= self.resized(drivers, np.ones((len(self.patches), 1)), self.growth)
        if self.predictors["detection"]:
            shift = self.as_detection(self.explained("detection", values))
            drivers["detection"] = values.get("detection_mean", 0.0) + shift
        elif "detection_mean" in values:
            drivers["detection"] = values["detection_mean"] + np.zeros((1, 1))
        if "detection_mean" in values:
            drivers.setdefault("patch_year_variance", 0.0)
        return drivers

    def _log_gain_of_parts(self, radius_slope: Quantity, xp: ModuleType) -> Quantity:
        """The log capacity of each patch's parts, over that of one circle of their area.

        Without crowding it is the sum of theirs. But nests are laid in proportion to the parts'
        shares s of the area, so a small part's room goes largely unused. The K that crowds them
        as much, to leading order, is 1 / Σ s² / Kₚ: the same sum only if the parts are equal.
        """
        real = self._parts > 0
        log_share = np.log(np.where(real, self._parts, 1.0))
        sign, power = (-1, 2 - radius_slope / 2) if self._crowding else (1, radius_slope / 2)
        total = xp.where(real, xp.exp(power * log_share), 0.0).sum(axis=1)
        return sign * xp.log(total)[self._parts_of.ravel()]

    def as_detection(self, shift: Quantity) -> Quantity:
        """What the formula of detection gives, in the shape of that driver."""
        shape = self.shape_of("detection")
        return (shift if len(shape) == 3 else shift[:, :, 0]) + np.zeros(shape)

    def resized(
        self, drivers: Drivers, before: np.ndarray, after: np.ndarray
    ) -> dict[str, Quantity]:
        """log K and log k (patch, year or 1), were areas to change from `before` to `after`.

        Both are multiples of the areas of `circles`. Area acts through any formula of quality too.
        """
        shift = self._shift_by_area("quality", drivers, before, after)
        log_capacity, log_k = (
            drivers[name].reshape((len(self.patches), -1))
            for name in ("log_capacity", "log_edge_preference")
        )
        resized = {
            "log_capacity": log_capacity
            + drivers["capacity_radius_slope"] * 0.5 * np.log(after / before)
            + drivers["capacity_quality_slope"] * shift,
            "log_edge_preference": log_k + drivers["edge_quality_slope"] * shift,
        }
        if self.drifting:
            resized["log_arrival"] = drivers["log_arrival"].reshape(
                (len(self.patches), -1)
            ) + self._shift_by_area("arrival", drivers, before, after)
        return resized

    def _shift_by_area(
        self, target: str, drivers: Drivers, before: np.ndarray, after: np.ndarray
    ) -> Quantity:
        predictor = self.predictors_in(drivers)[target]
        if "area" not in predictor.names.values():
            return np.zeros(after.shape)
        new, old = (self._shift_at(each, predictor, drivers) for each in (after, before))
        return new - old

    def _shift_at(self, growth: np.ndarray, predictor: Predictor, values: Drivers) -> Quantity:
        patch = np.arange(len(growth)).repeat(growth.shape[1])
        area = self._area[patch] * growth.ravel()
        return (
            predictor.take("patch", patch).under({"area": area}).shift(values).reshape(growth.shape)
        )

    def predictors_in(self, drivers: Drivers) -> Predictors:
        """The formulas, under the covariates for which these drivers stand."""
        return drivers.get("predictors", self.predictors)

    def shape_of(self, driver: str) -> tuple[int, ...]:
        """The shape of one of the `Drivers`."""
        patches, years = len(self.patches), len(self.years)
        by_area = (patches, years) if self.areas_change else (patches,)
        visits = self.predictors["detection"].shape[2]
        by_visit = (patches, years, visits) if visits > 1 else (patches, years)
        return {
            "log_capacity": by_area,
            "log_edge_preference": by_area,
            "log_arrival": by_area,
            "quality_sd": (patches,),
            "winter_survival": (years,),
            "nests_per_day": (len(self.regions), years),
            "detection": by_visit if self.predictors["detection"] else (1, 1),
        }.get(driver, ())

    def flow(self, drivers: Drivers) -> Movement:
        """Solve for movement among the patches, in each of their landscapes."""
        return self._landscapes.solve(*(drivers[name] for name in _MOVEMENT))

    def residence(self, flow: Movement) -> np.ndarray:
        """T (patch, year or 1) for the likelihoods: above 0 wherever the solution is valid."""
        if isinstance(flow, Flow):
            return flow.residence[:, None]
        return np.where(self.habitat, flow.residence, _FLEETING)

    def with_forebears(self, occupied: np.ndarray) -> np.ndarray:
        """Add to `occupied` (patch, year) enough for all to descend from the first year's."""
        lasting = occupied & self.exists
        for t in range(len(self.years) - 1, 0, -1):
            lasting[:, t - 1] |= lasting[:, t] & self.exists[:, t - 1]
            founded = lasting[:, t] & ~self.exists[:, t - 1]
            for members in self.circles.networks.groups() if founded.any() else ():
                if founded[members].any():
                    lasting[members, t - 1] |= self.exists[members, t - 1]
        return lasting

    def each_draw(
        self, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> Iterator[dict[str, Quantity]]:
        """The drivers for each draw, with the effects themselves among them.

        Effects are matched to this setting by their labels. Those that the draws lack, or all if
        `redraw`, are drawn from their distributions.
        """
        scalars, labels = scalar_parameters(draws), self.labels
        fitted = {
            name: fitted_effects(draws, name, {dim: labels[dim] for dim in dims}, redraw)
            for name, dims in EFFECT_DIMS.items()
        }
        of_groups = self.predictors.effects(draws, rng, redraw)
        for i in range(draws.sizes["draw"]):
            values = {name: float(column[i]) for name, column in scalars.items()}
            values |= {name: each[i] for name, each in of_groups.items()}
            yield self._completed(values, {name: each[i] for name, each in fitted.items()}, rng)

    def _completed(
        self,
        values: Mapping[str, Quantity],
        fitted: Mapping[str, np.ndarray],
        rng: np.random.Generator,
    ) -> dict[str, Quantity]:
        """One draw's drivers. Each effect is drawn on the scale on which it is normal."""

        def effect(known: np.ndarray, target: str, mean: float, sd: float) -> np.ndarray:
            shifted = mean + self.explained(target, values)
            return fitted_or_fresh(known, shifted, self.effect_sd(target, values, sd), rng)

        if self.drifting:
            quality = self.expected_quality(values)
        else:
            quality = effect(fitted["patch_quality"], "quality", 0.0, 1.0)
        logit_survival = effect(
            special.logit(fitted["winter_survival"]),
            "survival",
            values["winter_survival_mean"],
            values["winter_survival_sd"],
        )
        log_time = effect(
            np.log(fitted["laying_time"]),
            "laying",
            values["laying_time_mean"],
            values["laying_time_sd"],
        )
        regional_sd = values.get("regional_laying_sd", 0.0)
        regional = fitted_or_fresh(fitted["regional_laying"], 0.0, regional_sd, rng)
        time = np.exp(log_time + regional)
        effects = {
            "patch_quality": quality,
            "log_laying_time": log_time,
            "regional_laying": regional,
        }
        return self.drivers(values, quality, special.expit(logit_survival), time) | effects


def one_draw(values: Mapping[str, Quantity], setting: Setting) -> xr.Dataset:
    """Parameter values, and any effects among them, as draws of which there is one."""
    labels, effect_dims, arrays = setting.labels, setting.effect_dims, {}
    for name, value in values.items():
        dims = effect_dims.get(name, ())
        labelled = isinstance(value, xr.DataArray)
        arrays[name] = (
            value if labelled else xr.DataArray(value, {d: labels[d] for d in dims}, dims)
        )
    return xr.Dataset(
        {name: array.reset_coords(drop=True) for name, array in arrays.items()}
    ).expand_dims("draw")


def years_of(drivers: Drivers, years: slice) -> Drivers:
    """The drivers of some of the years."""
    by_place = [name for name in _BY_PLACE_AND_YEAR if np.ndim(drivers.get(name, 0)) > 1]
    cut = {name: drivers[name][:, years] for name in by_place}
    return {**drivers, **cut, "winter_survival": drivers["winter_survival"][years]}


def by_year(by_patch: np.ndarray) -> np.ndarray:
    """What is (patch) or (patch, year), as (patch, 1) or (patch, year)."""
    return by_patch.reshape(len(by_patch), -1)


def summed_to(gradient: np.ndarray, driver: np.ndarray) -> np.ndarray:
    """A gradient, summed along the dimensions in which a driver is constant or ends early."""
    shape = driver.shape + (1,) * (gradient.ndim - driver.ndim)
    constant = tuple(axis for axis, size in enumerate(shape) if size < gradient.shape[axis])
    return gradient.sum(axis=constant).reshape(driver.shape)


_BY_PLACE_AND_YEAR = (
    "log_capacity",
    "log_edge_preference",
    "log_arrival",
    "nests_per_day",
    "detection",
)
_MOVEMENT = ("diffusion_matrix", "diffusion_patch", "mortality", "log_edge_preference")

#: The drivers on which both the IBM's and the SPOM's likelihoods depend.
SHARED_DRIVERS = (
    *_MOVEMENT,
    "log_capacity",
    "winter_survival",
    "nests_per_day",
    "females_per_group",
    "background_immigration",
    "initial_occupancy",
)


def flow_gradients(
    flow: Movement,
    by_residence: np.ndarray,
    by_visits: np.ndarray,
    by_openness: np.ndarray | None = None,
) -> Gradients:
    """The reverse of `Setting.flow`."""
    by_residence = summed_to(by_residence, flow.residence)
    return dict(zip(_MOVEMENT, flow.pullback(by_residence, by_visits, by_openness), strict=True))
