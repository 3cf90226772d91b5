"""Dated records with coordinates: growth and dispersal that depend on a map of habitat."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io.tables import Source
from statespace.models.arguments import check_positive, check_steps
from statespace.models.contract import Input, Parameter, Shortcut, Statistic
from statespace.models.effects import fitted_or
from statespace.models.option_types import DISTINCT, Parsed, Positive, Satisfies
from statespace.models.spread.fitted import map_reading
from statespace.models.spread.fitted.base import centred
from statespace.models.spread.fitted.kernel_shapes import Shape, kernel_parameters
from statespace.models.spread.fitted.map_likelihood import MapLikelihood, log_presence
from statespace.models.spread.fitted.map_wave import (
    MapWave,
    cell_of,
    dynamics_on,
    grid_faults,
    to_the_grid,
)
from statespace.models.spread.fitted.waves import (
    DISPERSION,
    YEAR_SD,
    WaveModel,
    declare_year_effects,
    densities,
    effect_error,
    log_efforts,
    year_effects,
)

if TYPE_CHECKING:
    import pymc as pm

    from statespace.models.spread.habitat_maps import HabitatMap

# fmt: off
_RATE = Parameter("intrinsic_rate", "r", "1/year", "log of the yearly growth factor R when rare",
                  "Normal(0.5, 1)", 0.75)
_CROWDING = Parameter("crowding", "C", "as counted", "count that cuts growth to 1/2 (Ricker: 1/e)",
                      "LogNormal(3, 2)", 30.0, "positive")
_HALF_MATING = Parameter("half_mating", "θ", "as counted", "count at which half find a mate",
                         "LogNormal(0, 1.5)", 0.5, "positive")
_RATIO = Parameter("variance_ratio", "σ₂²/σ₁²", "none", "σ² of those born here, over the first "
                   "habitat's", "LogNormal(0, 1)", 1.0, "positive", ("other_habitat",))
_LEAVING = Parameter("dispersal_probability", "d", "probability", "share of young that disperse",
                     "Beta(3, 2)", 0.7, "unit", ("habitat",))
_HEIGHT = Parameter("initial_abundance", "N₀", "as counted", "expected count at the origin in the "
                    "first year", "LogNormal(2, 2)", 15.0, "positive")
_WIDTH = Parameter("initial_radius", "w", "km", "sd of the first year's bell along one axis",
                   "LogNormal(1, 1)", 3.0, "positive")
_ORIGIN = tuple(
    Parameter(f"origin_{way}", symbol, "rough sd", f"the origin, {way} of the first finds",
              "Normal(0, 1)", 0.0)
    for way, symbol in (("east", "x₀"), ("north", "y₀"))
)
# fmt: on
# Kept off zero, where the year effects would make a funnel.
_YEAR_SD = dataclasses.replace(YEAR_SD, prior="LogNormal(-2, 0.7)")
_RASTER_OPTIONS = ("crs", "band", "no_data", "crop")
_MOST_YEARS = 200
_SIMULATED_PLACES = 60
_EDGE_CELLS, _EDGE_DRAWS = 2, 25


def _as_written(value: object) -> object:
    """A class may be given as a number."""
    return f"{value:.10g}" if type(value) in (int, float) else value


_Classes = Annotated[
    Mapping[str, tuple[Annotated[str, Parsed(_as_written)], ...]],
    Satisfies(
        lambda kinds: sum(map(len, kinds.values())) == len(set().union(*kinds.values())),
        "a table of lists, with each value in one list only",
    ),
]
_Ends = Annotated[
    tuple[float, ...],
    Satisfies(lambda ends: not ends or (len(ends) == 2 and ends[0] < ends[1]), "[low, high]"),
]


@dataclass(frozen=True, kw_only=True)
class SpreadMap(WaveModel):
    """Growth and dispersal by habitat, from counts or presence at known coordinates.

    Parameters
    ----------
    growth : {"beverton-holt", "ricker", "allee"}
        The last is Ricker growth of those that find a mate.
    dispersal : {"gaussian", "laplace", "fat-tailed"}
        The shape of the kernel.
    habitat_acts_on : tuple of {"growth", "distance", "leaving"}
        What differs among habitats: the growth rate, the kernel's σ², the share that disperses.
    recorded : {"counts", "presence"}, optional
        By default counts, if the records have them.
    threshold : float
        The species has arrived where a typical survey expects this count.
    cell, margin : float, optional
        In km: the side of the grid's cells, and how far it reaches beyond the places.
    habitat_classes : mapping, optional
        The map's values in each kind of habitat. Nothing breeds in one named ``unsuitable``.
    habitat_range : (float, float), optional
        For a map of quality, its values in the two kinds, ``low`` and ``high``.
    crs, band, no_data, crop : optional
        For a raster: its coordinate system or unit, the layer to read, a value that marks no data,
        and the west, south, east and north of the part to read.
    """

    growth: Literal["beverton-holt", "ricker", "allee"] = "beverton-holt"
    dispersal: Shape = "gaussian"
    habitat_acts_on: Annotated[tuple[Literal["growth", "distance", "leaving"], ...], DISTINCT] = (
        "growth",
    )
    recorded: Literal["counts", "presence"] | None = None
    threshold: Positive = 0.1
    cell: Positive | None = None
    margin: Positive | None = None
    habitat_classes: _Classes = field(default_factory=dict)
    habitat_range: _Ends = ()
    crs: str | None = None
    band: Annotated[str, Parsed(_as_written)] | None = None
    no_data: float | None = None
    crop: tuple[float, ...] = ()

    name = "spread-map"
    title = "Spread over a map of habitat"
    description = (
        "Density followed an integrodifference equation on a grid, from one bell-shaped "
        "population: each year, density-dependent growth, then dispersal, both as in the habitat "
        "of birth, then a log-normal year effect shared by all places. Counts were negative "
        "binomial about density times effort. For presence, the chance of finding none was that "
        "of a Poisson count."
    )
    inputs = (
        Input("records", "x, y (or lon, lat), year or date, count or occupied [place, effort]"),
        Input("habitat", "a GeoTIFF or ASCII grid, or a table of cells: x, y, habitat", False),
    )
    default_shortcut: ClassVar[Shortcut] = "full"

    def _check_combination(self) -> None:
        if self.habitat_classes and self.habitat_range:
            raise self.option_error("habitat_range", "left out if there are habitat_classes")

    # --- Declarations

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        by_habitat = ("habitat",) if "growth" in self.habitat_acts_on else ()
        declared = [dataclasses.replace(_RATE, dims=by_habitat)]
        declared.append(self._share_of_counts(_CROWDING, 1, 1.5))
        if self.growth == "allee":
            declared.append(self._share_of_counts(_HALF_MATING, 0.02, 1.5))
        declared += kernel_parameters(self.dispersal, self.distance_scale)
        if "distance" in self.habitat_acts_on:
            declared.append(_RATIO)
        if "leaving" in self.habitat_acts_on:
            declared.append(_LEAVING)
        declared += [self._share_of_counts(_HEIGHT, 0.5, 1.5)]
        declared += [centred(_WIDTH, self.distance_scale, 1), *_ORIGIN]
        if self.recorded != "presence":
            declared.append(DISPERSION)
        return (*declared, _YEAR_SD)

    def responses(self, data: xr.Dataset) -> tuple[str, ...]:
        return (map_reading.response_of(data),)

    # --- Data

    def read(self, sources: Mapping[str, Source]) -> xr.Dataset:
        """The records, and the ``share`` (habitat, north, east) of each cell of the grid."""
        # Late, as it loads PROJ.
        from statespace.models.spread.fitted.map_habitat import habitat_shares

        habitat = self._read_cover(sources["habitat"]) if "habitat" in sources else None
        data, notices = map_reading.read_records(sources["records"], habitat, self.recorded)
        if len(np.unique(np.c_[data["x"], data["y"]], axis=0)) < 2:
            raise InputError("Spread needs records at two or more places.")
        grid = map_reading.grid_for(data, self.cell, self.margin)
        if habitat is None:
            return _on_even_ground(data, grid).assign_attrs(notices="\n".join(notices), has_map=0)
        notices += habitat.notices
        share = habitat_shares(habitat, grid, self.habitat_classes, self.habitat_range, notices)
        if (lost := 1 - float(share.sum("habitat").mean())) > 0.005:
            notices.append(
                f"Nothing breeds in {lost:.0%} of the model's grid, which is unsuitable, has no "
                "data or lies beyond the map. If the map ends where habitat goes on, give a wider "
                "one."
            )
        return _with_shares(data, share).assign_attrs(notices="\n".join(notices), has_map=1)

    def _read_cover(self, source: Source) -> HabitatMap:
        from statespace.models.spread.habitat_maps import read_cover

        try:
            return read_cover(
                source, band=self.band, crs=self.crs, no_data=self.no_data, crop=self.crop or None
            )
        except InputError as error:
            named = [name for name in _RASTER_OPTIONS if f"`{name}`" in str(error)]
            how = f" It is an option of the model: --option {named[0]}=VALUE." if named else ""
            raise InputError(f"{error}{how}") from None

    def append(self, data: xr.Dataset, later: Source) -> xr.Dataset:
        """Add a file of later records."""
        return map_reading.append_records(data, later)

    def rough_scales(self, data: xr.Dataset) -> dict[str, float]:
        """A high count in a typical survey, and the yearly advance."""
        high = 2.0  # for presence
        if "count" in data:
            count = data["count"] * data["typical_effort"] / data["effort"]
            high = float(count.where(count > 0).quantile(0.8))
        return {"count_scale": high, "distance_scale": map_reading.rough_speed(data)}

    def adapted_to(self, data: xr.Dataset) -> Self:
        if "share" not in data:
            raise InputError("spread-map needs records with coordinates. Give them as --records.")
        records = data[map_reading.response_of(data)]
        if (records > 0).any("place").sum() < 2:
            raise InputError("Spread needs finds in two or more years.")
        if self.recorded == "presence" and "count" in data:
            raise InputError('These data hold counts. Read them with recorded = "presence".')
        model = self._suited_to(data)._scaled_to(data)
        zeros = [name for name, prior in model.resolved_priors().items() if prior.fixed == 0]
        model._refuse_zeros(dict.fromkeys(zeros, 0.0))
        return model

    def _suited_to(self, data: xr.Dataset) -> Self:
        """With no parameter that these data have no use for."""
        acts_on = self.habitat_acts_on if data.sizes["habitat"] > 1 else ()
        return dataclasses.replace(
            self, recorded="counts" if "count" in data else "presence", habitat_acts_on=acts_on
        )

    def idle_options(self, data: xr.Dataset) -> dict[str, str]:
        idle = super().idle_options(data)
        if data.sizes["habitat"] == 1:
            idle["habitat_acts_on"] = "there is only one kind of habitat"
        if not data.attrs["has_map"]:
            of_map = (*_RASTER_OPTIONS, "habitat_classes", "habitat_range")
            idle |= dict.fromkeys(of_map, "there is no habitat map")
        return idle

    def describe(self, data: xr.Dataset) -> dict[str, str]:
        records, years = data[map_reading.response_of(data)], data["year"].values
        cover = data["share"].mean(["north", "east"]).to_series()
        return {
            "Places": f"{data.sizes['place']:,}",
            "Extent": "{:.3g} by {:.3g} km".format(*(np.ptp(data[axis].values) for axis in "xy")),
            "Years": f"{years[0]} to {years[-1]}",
            "Counts" if "count" in data else "Records of presence": (
                f"{int(records.count()):,}, of which {int((records == 0).sum()):,} found none"
            ),
            "Grid": f"{data.sizes['east']} by {data.sizes['north']} cells of {cell_of(data):g} km",
            "Habitat": ", ".join(f"{name} ({share:.0%})" for name, share in cover.items()),
        }

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        return super().worded_options(data) | {
            "growth": f"The growth function was {self.growth}.",
            "dispersal": f"The dispersal kernel was {self.dispersal}.",
        }

    def caveats(self, data: xr.Dataset) -> list[str]:
        caveats = [
            "The population is taken to spread from one introduction, with no chance colonies "
            "ahead of its front. The speed depends on the kernel's far tail, which records barely "
            "see, so compare the kernels.",
            "For the same effort, an individual is taken to be as easily found in every place, "
            "habitat and year.",
        ]
        if "count" not in data:
            caveats.append(
                "Presence shows where the front is, and little of the density behind it. It tells "
                "the speed better than growth and dispersal apart, and crowding hardly at all."
            )
        return caveats

    def doubts(self, data: xr.Dataset) -> list[str]:
        if (cell := cell_of(data)) <= 2.5 * (speed := map_reading.rough_speed(data)):
            return []
        return [
            f"The grid's cells ({cell:g} km) are much wider than a year's advance (about "
            f"{speed:.2g} km), so dispersal will be underestimated. Give a smaller cell, or leave "
            "out places far beyond the spread."
        ]

    def statistics(self, data: xr.Dataset) -> list[Statistic]:
        records = data[map_reading.response_of(data)]
        records = records.dropna("year", how="all")
        found, everywhere = records > 0, ["place", "year"]
        furthest = map_reading.from_first_finds(data).where(found, 0).max("place")
        statistics = [
            Statistic("finds", "number of places with a find", found.sum("place")),
            Statistic("furthest", "distance of the furthest find", furthest),
            # These two see places that differ, and patchiness, which a smooth wave does not have.
            Statistic("ever", "number of places ever found", found.any("year").sum("place")),
            Statistic("losses", "number of empty surveys after a find", _losses(records)),
        ]
        if data.sizes["habitat"] > 1:
            around = data["share"].sel(east=data["x"], north=data["y"], method="nearest")
            finds = (found.sum("year") * around.reset_coords(drop=True)).sum("place")
            statistics.append(Statistic("by_habitat", "number of finds in each habitat", finds))
        if "count" in data:
            statistics += [
                Statistic("total", "total count", records.sum("place")),
                Statistic("largest", "largest count", records.max(everywhere)),
            ]
        return statistics

    # --- Mathematics

    def build(self, data: xr.Dataset) -> pm.Model:
        import pymc as pm

        from statespace.inference.external import external_density

        records = self._every_year(data)
        years, presence = records["year"].values, "count" not in data
        dynamics = dynamics_on(data, self.growth, self.dispersal)
        likelihood = MapLikelihood(dynamics, records.values, log_efforts(data, years), presence)
        coords = {dim: data[dim].values for p in self.parameters for dim in p.dims}
        with pm.Model(coords=coords | {"year": years[1:]}) as graph:
            values = self.declare()
            effects = declare_year_effects(values["year_sd"], effect_error(records, presence))
            arrays = to_the_grid(data, pm.math.concatenate)(values)
            arrays["effects"] = (effects, (len(years) - 1,))
            for axis, way in (("x", "east"), ("y", "north")):
                offset = values[f"origin_{way}"] * float(data["first_spread"])
                pm.Deterministic(f"origin_{axis}", float(data[f"first_{axis}"]) + offset)
            pm.Potential("records", external_density(likelihood, arrays))
        return graph

    def initial_values(self, data: xr.Dataset) -> dict[str, Any]:
        """A wave that reaches every find, since one that it misses gives no gradient."""
        scales = self.rough_scales(data)
        width, *_ = kernel_parameters(self.dispersal)
        return {
            width.name: (1.2 * scales["distance_scale"]) ** 2,
            "crowding": scales["count_scale"],
            "initial_abundance": scales["count_scale"] / 2,
            "initial_radius": float(data["first_spread"]) / 1.5,
        }

    def _wave(self, data: xr.Dataset, draws: xr.Dataset, years: int, whole: bool) -> MapWave:
        dynamics = dynamics_on(data, self.growth, self.dispersal)
        own = draws[[parameter.name for parameter in self.parameters]]
        return MapWave(dynamics, data, own, self.threshold)

    def _log_chance(self, seen: np.ndarray, log_mean: np.ndarray, draws: xr.Dataset) -> np.ndarray:
        if self.recorded == "presence":
            return log_presence(seen, log_mean)
        return super()._log_chance(seen, log_mean, draws)

    def _draw(
        self, log_mean: np.ndarray, draws: xr.Dataset, rng: np.random.Generator
    ) -> np.ndarray:
        if self.recorded == "presence":
            return (rng.exponential(size=log_mean.shape) < np.exp(log_mean)).astype(float)
        return super()._draw(log_mean, draws, rng)

    def _beside_sample(self, log_mean: np.ndarray, draws: xr.Dataset) -> dict[str, np.ndarray]:
        return {"p_detected": -np.expm1(self._log_chance(np.zeros(1), log_mean, draws))}

    def forecast(
        self, data: xr.Dataset, draws: xr.Dataset, steps: int, rng: np.random.Generator
    ) -> xr.Dataset:
        """For a typical survey of each place, what it expects and finds; and the ``area`` (km²)."""
        future = super().forecast(data, draws, steps, rng).drop_vars("occupied", errors="ignore")
        abundance = future["abundance"]
        chances = self._beside_sample(np.log(abundance.values), draws)
        chances["p_arrived"] = (abundance.values >= self.threshold).astype(float)
        return future.assign({name: abundance.copy(data=p) for name, p in chances.items()})

    def forecast_doubts(self, data: xr.Dataset, draws: xr.Dataset, steps: int) -> list[str]:
        """Where the grid is too coarse for the kernel, or too small for the years ahead."""
        doubts = grid_faults(data, draws, self.dispersal)
        if steps and (edge := self.meets_edge(data, draws, steps)):
            doubts.append(edge)
        return doubts

    def meets_edge(self, data: xr.Dataset, draws: xr.Dataset, steps: int) -> str:
        """When most fronts reach habitat at the grid's edge, if they do in `steps` more years."""
        draws = draws.isel(draw=slice(None, None, max(draws.sizes["draw"] // _EDGE_DRAWS, 1)))
        rim = data["share"].sum("habitat").transpose("north", "east").values > 0
        rim[_EDGE_CELLS:-_EDGE_CELLS, _EDGE_CELLS:-_EDGE_CELLS] = False
        years = np.arange(int(data["year"][0]), int(data["year"][-1]) + steps + 1)
        effects = fitted_or(year_effects(draws, years), np.zeros(1))
        every_year = densities(self.wave_on(data, draws), len(years), lambda t, _: effects[t])
        for year, density in zip(years, every_year, strict=True):
            if (density[:, rim.ravel()] >= self.threshold).any(axis=1).mean() >= 0.5:
                return (
                    f"The front meets the edge of the grid in about {year}. From then on, areas "
                    "leave out what lies beyond, and level off when the spread does not. For the "
                    "whole map use `statespace invade RUN --habitat MAP`, or fit with a wider "
                    "margin (km)."
                )
        return ""

    def wave_on(self, data: xr.Dataset, draws: xr.Dataset) -> MapWave:
        """The population on the whole grid, for `waves.densities`."""
        return self._wave(data, draws, 0, True)

    # --- Simulation

    def simulate(
        self,
        values: Mapping[str, Any],
        steps: int,
        rng: np.random.Generator,
        data: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Survey every place in `steps` years: those of `data`, or 60 on even ground.

        A value may be a number, or a list by habitat.
        """
        check_steps(steps, _MOST_YEARS)
        self._check_names(values, "value")
        given = {
            name: np.asarray(value, float) for name, value in (self.values() | dict(values)).items()
        }
        for name, array in given.items():
            for value in array.flat:
                self._refuse_zeros(self.values({name: value}))
        if data is None:
            data = self._example_design(given, steps, rng)
        years = int(data["year"][0]) + np.arange(steps)
        model, response = self._suited_to(data), map_reading.response_of(data)
        draws = xr.Dataset()
        for p in model.parameters:
            shape = tuple(data.sizes[dim] for dim in p.dims)
            if given[p.name].shape not in ((), shape):
                raise InputError(f"{p.name} takes {math.prod(shape)} value(s) with these data.")
            draws[p.name] = (("draw", *p.dims), np.broadcast_to(given[p.name], (1, *shape)))
        truth = model._history(data, draws, years, rng)
        seen = truth["abundance"].copy(
            data=model._draw(np.log(truth["abundance"].values), draws, rng)
        )
        truth = truth.assign({response: seen, "effort": xr.ones_like(seen)}).isel(draw=0)
        simulated = data.drop_dims("year").assign(truth.data_vars).assign(typical_effort=1.0)
        return simulated.assign_attrs(simulated=1, has_effort=0)

    def to_tables(self, data: xr.Dataset) -> dict[str, pd.DataFrame]:
        """Lay the records out as `read` takes them. Any habitat map stays as it was."""
        return {"records": map_reading.records_table(data)}

    def _example_design(
        self, values: Mapping[str, np.ndarray], steps: int, rng: np.random.Generator
    ) -> xr.Dataset:
        """Places in a square that the front nearly crosses, closer together near its middle."""
        width = math.sqrt(values[kernel_parameters(self.dispersal)[0].name])
        speed = width * math.sqrt(2 * max(values["intrinsic_rate"].max(), 0.1))
        reach = 0.7 * speed * steps + 3 * float(values["initial_radius"])
        x, y = (reach * rng.triangular(-1, 0, 1, (2, _SIMULATED_PLACES))).round(6)
        x[0] = y[0] = 0
        response = "occupied" if self.recorded == "presence" else "count"
        places = [f"P{i + 1:02}" for i in range(_SIMULATED_PLACES)]
        variables = {"x": ("place", x), "y": ("place", y), "first_x": 0.0, "first_y": 0.0}
        design = xr.Dataset(variables, {"place": places, "year": [2000]})
        design[response] = xr.DataArray(np.nan, design.coords)
        design["first_spread"] = 2 * width
        cell = self.cell or max(width, reach / 40)
        design = _on_even_ground(design, map_reading.grid_for(design, cell, self.margin))
        return design.assign_attrs(map_reading.Plane()._asdict(), has_map=0)

    def _refuse_zeros(self, values: Mapping[str, float]) -> None:
        for p in self.parameters:
            if p.support != "real" and p.name != "year_sd" and p.name in values:
                check_positive(p.name, values[p.name])


def _on_even_ground(data: xr.Dataset, grid: xr.Dataset) -> xr.Dataset:
    coords = {"habitat": ["all"], "north": grid["north"], "east": grid["east"]}
    return _with_shares(data, xr.DataArray(1.0, coords, tuple(coords)))


def _with_shares(data: xr.Dataset, share: xr.DataArray) -> xr.Dataset:
    data = data.assign(share=share)
    others = share["habitat"].values[1:]
    return data.assign_coords(other_habitat=others) if len(others) else data


def _losses(records: xr.DataArray) -> xr.DataArray:
    return ((records == 0) & ((records > 0).cumsum("year") > 0)).sum(["place", "year"])
