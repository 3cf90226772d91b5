"""Counts by place and year: an integrodifference model whose growth and kernel are estimated."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io.tables import Source
from statespace.models.arguments import check_positive, check_steps
from statespace.models.contract import NUTS, Input, Method, Parameter, Shortcut, Statistic
from statespace.models.growth.definition import Growth, Rate, Size
from statespace.models.growth.functions import CROWDED_GROWTH, GROWTH_FUNCTIONS
from statespace.models.option_types import Positive, one_of
from statespace.models.spread.fitted import counts_likelihood
from statespace.models.spread.fitted.base import FrontModel, centred
from statespace.models.spread.fitted.reading import (
    append_spread_counts,
    observed_years,
    read_spread_counts,
)
from statespace.models.spread.fitted.waves import (
    DISPERSION,
    YEAR_SD,
    Wave,
    WaveModel,
    declare_year_effects,
    effect_error,
)
from statespace.models.spread.theory.fronts import BoundaryWarning, furthest_reach
from statespace.models.spread.theory.kernels import SHAPES

if TYPE_CHECKING:
    import pymc as pm

# In the order that CountLikelihood takes them, after the growth function's.
_OWN = (
    Parameter(
        "variance", "σ²", "km²", "variance of a year's dispersal along one axis",
        "LogNormal(0, 4)", 4.0, "positive",
    ),
    Parameter(
        "initial_abundance", "N₀", "as counted", "expected count at the origin in the first year",
        "LogNormal(2.5, 2.5)", 20.0, "positive",
    ),
    Parameter(
        "initial_width", "w", "σ", "spread of the founders, before the first year's dispersal",
        "LogNormal(0, 1)", 1.0, "positive",
    ),
    DISPERSION,
)  # fmt: skip
_SIMULATED_PLACES = 20


@dataclass(frozen=True, kw_only=True)
class SpreadCounts(WaveModel, FrontModel):
    """Growth and dispersal from counts at known distances from a point of introduction.

    Parameters
    ----------
    growth : {"ricker", "beverton-holt", "skellam", "hassell", "bellows", "allee"}
    dispersal : {"gaussian", "laplace", "fat-tailed"}
        The shape of the kernel. The fat tail is that of a t with 3 degrees of freedom.
    dimensions : {1, 2}
        Whether the population spreads along a line (a coast, a river) or over a plane.
    threshold : float
        The front is the greatest distance at which this count is expected.
    """

    growth: Annotated[str, one_of((*CROWDED_GROWTH, "allee"))] = "beverton-holt"
    dispersal: Literal["gaussian", "laplace", "fat-tailed"] = "gaussian"
    dimensions: Literal[1, 2] = 2
    threshold: Positive = 1.0

    name = "spread-counts"
    title = "Spread by growth and dispersal"
    description = (
        "Density followed an integrodifference equation, spreading evenly from the origin: each "
        "year, density-dependent growth, then dispersal, then a log-normal year effect shared by "
        "all places. Counts were negative binomial about that density."
    )
    inputs = (Input("counts", "place, distance, year, count"),)
    default_shortcut: ClassVar[Shortcut] = "full"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        declared = (*self._growth.parameters, *_OWN, YEAR_SD)
        return declared if self.default_priors == "fixed" else tuple(map(self._in_scale, declared))

    def _in_scale(self, parameter: Parameter) -> Parameter:
        if isinstance(parameter, Rate):
            return dataclasses.replace(parameter, prior=parameter.wide_prior)
        if isinstance(parameter, Size):
            return self._share_of_counts(parameter, parameter.share, 2)
        if parameter.name == "initial_abundance":
            return self._share_of_counts(parameter, 0.2, 2.5)
        if parameter.name == "variance" and self.distance_scale:
            return centred(parameter, self.distance_scale**2, 3)
        return parameter

    def rough_scales(self, data: xr.Dataset) -> dict[str, float]:
        """A high count, and the yearly advance that would bring the front to where it got."""
        count = data["count"]
        reach = max(
            float(data["distance"].where(count > 0).max()), data["distance"].values.max() / 10
        )
        return {
            "count_scale": float(count.where(count > 0).quantile(0.8)),
            "distance_scale": reach / (data.sizes["year"] + 2),
        }

    @property
    def has_speed(self) -> bool:
        """Whether growth and dispersal when rare set a speed that the front approaches."""
        return self.growth != "allee" and self.dispersal != "fat-tailed"

    @property
    def methods(self) -> tuple[Method, ...]:
        return (Method(NUTS.name, NUTS.description, target_accept=0.9),)

    @property
    def _growth(self) -> Growth:
        return GROWTH_FUNCTIONS[self.growth]

    def responses(self, data: xr.Dataset) -> tuple[str, ...]:
        return ("count",)

    def read(self, sources: Mapping[str, Source]) -> xr.Dataset:
        return read_spread_counts(sources["counts"])

    def adapted_to(self, data: xr.Dataset) -> SpreadCounts:
        if "count" not in data:
            raise InputError("spread-counts needs counts. For range by year, use the model spread.")
        if len(observed_years(data["count"])) < 2 or len(np.unique(data["distance"])) < 2:
            raise InputError("Spread needs counts in two or more years, at two or more distances.")
        if not (data["count"] > 0).any():
            raise InputError("Every count is zero, so there is no population to follow.")
        return self._scaled_to(data)

    def describe(self, data: xr.Dataset) -> dict[str, str]:
        count, distance, years = data["count"], data["distance"].values, data["year"].values
        return {
            "Places": str(len(distance)),
            "Distances": f"{distance.min():g} to {distance.max():g} km",
            "Years": f"{years[0]} to {years[-1]}",
            "Total count": f"{float(count.sum()):,.0f}",
            "Not surveyed": f"{float(count.isnull().mean()):.0%}",
        }

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        return super().worded_options(data) | {
            "growth": f"The growth function was {self.growth}.",
            "dispersal": f"The dispersal kernel was {self.dispersal}.",
            "dimensions": "Dispersal was "
            + ("along a line." if self.dimensions == 1 else "over a plane."),
            "threshold": f"The front is where the expected count falls to {self.threshold:g}.",
        }

    def caveats(self, data: xr.Dataset) -> list[str]:
        caveats = [
            "The habitat is taken to be uniform, and the first year's population to be bell-shaped "
            "about the origin. The speed depends on the kernel's far tail, which counts barely "
            "see, so compare the kernels."
        ]
        if (data.sortby("distance")["count"].isel(place=-1) > self.threshold).any():
            caveats.append("The front passed the furthest place, and is extrapolated beyond it.")
        return caveats

    def build(self, data: xr.Dataset) -> pm.Model:
        import pymc as pm

        from statespace.inference.external import external_density

        counts = self._every_year(data)
        likelihood = counts_likelihood.CountLikelihood(
            counts.values, data["distance"].values, self._growth, self.dispersal, self.dimensions
        )

        def density(arrays: dict[str, np.ndarray]) -> tuple[float, dict[str, np.ndarray]]:
            value, gradient = likelihood(arrays["vector"])
            return value, {"vector": gradient}

        with pm.Model(coords={"year": counts["year"].values[1:]}) as graph:
            values = self.declare()
            # A run of version 0.1.0 must resume in the coordinates that it began with.
            error = math.inf if self.default_priors == "fixed" else effect_error(counts)
            effects = declare_year_effects(values["year_sd"], error)
            if self.has_speed:
                unit = SHAPES[self.dispersal]
                decay = np.geomspace(1e-3, min(unit.decay_limit * 0.999, 10), 4000)
                speeds = (values["intrinsic_rate"] + unit.log_generating(decay)) / decay
                pm.Deterministic("speed", speeds.min() * values["variance"] ** 0.5)
            scalars = pm.math.stack([values[p.name] for p in self.parameters[:-1]])
            vector = pm.math.concatenate([scalars, effects])
            size = len(self.parameters) + len(counts) - 2
            pm.Potential("counts", external_density(density, {"vector": (vector, (size,))}))
        return graph

    def initial_values(self, data: xr.Dataset) -> dict[str, float]:
        count = data["count"].dropna("year", how="all")
        scales = self.rough_scales(data)
        return {
            "capacity": scales["count_scale"],
            "variance": scales["distance_scale"] ** 2,
            "initial_abundance": max(float(count.isel(year=0).max()), 0.5),
            "year_sd": 0.1,
        }

    def forecast(
        self, data: xr.Dataset, draws: xr.Dataset, steps: int, rng: np.random.Generator
    ) -> xr.Dataset:
        """Each place's ``count`` and its expectation ``abundance``, and the ``front`` (km)."""
        future = super().forecast(data, draws, steps, rng)
        if np.isinf(future["front"]).any():
            message = "In some draws the front outran the solver's grid. Forecast fewer years."
            warnings.warn(message, BoundaryWarning, stacklevel=2)
        return future

    def append(self, data: xr.Dataset, later: Source) -> xr.Dataset:
        """Add a file of later counts."""
        return append_spread_counts(data, later)

    def statistics(self, data: xr.Dataset) -> list[Statistic]:
        count = data["count"].sel(year=observed_years(data["count"]))
        furthest = data["distance"].where(count > 0, 0).max("place")
        everywhere = ["place", "year"]
        return [
            Statistic("total", "total count", count.sum("place")),
            Statistic("furthest", "distance of the furthest occupied place", furthest),
            Statistic("by_place", "mean count in each place", count.mean("year")),
            Statistic("zeros", "number of zero counts", (count == 0).sum(everywhere)),
            Statistic("largest", "largest count", count.max(everywhere)),
        ]

    def simulate(
        self,
        values: Mapping[str, float],
        steps: int,
        rng: np.random.Generator,
        data: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Simulate `steps` years, at the places of `data` or at 20 that span the invasion."""
        check_steps(steps, counts_likelihood.MOST_CELLS)
        numbers = self.values(
            {k: v for k, v in values.items() if k not in ("speed", "year_effect")}
        )
        for name in ("intrinsic_rate", "capacity", "variance", "dispersion"):
            check_positive(name, numbers[name])
        draws = xr.Dataset({name: ("draw", [value]) for name, value in numbers.items()})
        if data is None:
            furthest = self._furthest(draws, steps) * math.sqrt(numbers["variance"])
            places = [f"P{i + 1:02}" for i in range(_SIMULATED_PLACES)]
            distance = np.linspace(0, 0.75 * furthest, _SIMULATED_PLACES)
            data = xr.Dataset({"distance": ("place", distance)}, {"place": places, "year": [2000]})
        truth = self._history(data, draws, int(data["year"][0]) + np.arange(steps), rng)
        counts = self._draw(np.log(truth["abundance"].values), draws, rng)
        simulated = truth.assign(count=truth["abundance"].copy(data=counts)).isel(draw=0)
        return simulated.assign(distance=data["distance"]).assign_attrs(simulated=1)

    def to_tables(self, data: xr.Dataset) -> dict[str, pd.DataFrame]:
        """Lay the counts out as `read` takes them."""
        rows = data[["distance", "count"]].to_dataframe(["place", "year"]).dropna().reset_index()
        return {"counts": rows.astype({"count": int})[["place", "distance", "year", "count"]]}

    def _furthest(self, draws: xr.Dataset, years: int) -> float:
        """Roughly how far, in kernel widths, the fastest draw's front gets."""
        rate = draws["intrinsic_rate"].values
        speed = np.sqrt(2 * rate) * (1 + rate / 4 if self.dispersal == "laplace" else 1)
        reach = speed * years + 4 * np.hypot(1, draws["initial_width"].values)
        if self.dispersal == "fat-tailed":  # the first year's tail, as it grows to the threshold
            log_height = np.log(draws["capacity"].values / self.threshold) + rate * years
            reach = np.maximum(reach, np.exp(np.minimum(log_height / (3 + self.dimensions), 10)))
        return float(reach.max())

    def _wave(self, data: xr.Dataset, draws: xr.Dataset, years: int, whole: bool) -> Wave:
        return _RadialWave(self, data, draws, years, self._furthest(draws, years) if whole else 0)


class _RadialWave:
    """Profiles (draw, cell) outwards from the origin, to the places or `reach` widths."""

    def __init__(
        self, model: SpreadCounts, data: xr.Dataset, draws: xr.Dataset, years: int, reach: float
    ) -> None:
        self.model = model
        self.column = {p.name: draws[p.name].values[:, None] for p in model.parameters}
        self.width = np.sqrt(self.column["variance"])
        self.position = data["distance"].values / self.width
        furthest = max(self.position.max(), 1.3 * reach)
        self.radius = counts_likelihood.radii(furthest, years, model.dispersal)
        self.matrix, _ = counts_likelihood.dispersal_matrix(
            model.dispersal, model.dimensions, len(self.radius)
        )

    def first(self) -> np.ndarray:
        return counts_likelihood.founders(
            self.radius, self.column["initial_abundance"], self.column["initial_width"]
        )

    def after(self, density: np.ndarray) -> np.ndarray:
        growth = GROWTH_FUNCTIONS[self.model.growth]
        born = growth.function(density, *(self.column[p.name] for p in growth.parameters))
        return (self.matrix @ born.T).T

    def log_at_places(self, density: np.ndarray) -> np.ndarray:
        near, weights, _ = counts_likelihood.stencil(self.position, density.shape[1])
        around = density[np.arange(len(density))[:, None, None], near]
        return (np.log(around + counts_likelihood.STRAYS) * weights).sum(axis=-1)

    def extent(self, density: np.ndarray) -> dict[str, np.ndarray]:
        reach = furthest_reach(density, self.radius, self.model.threshold)
        return {"front": np.where(reach < self.radius[-1] - 3, reach * self.width[:, 0], np.inf)}
