"""A fit of `SpreadMap` carried over a whole map: the invasion that it fitted, or a new release."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping

import numpy as np
import pyproj
import xarray as xr

from statespace.errors import InputError
from statespace.io.grids import Grid, convert
from statespace.io.rasters import Raster
from statespace.models.arguments import check_range
from statespace.models.effects import fitted_or_fresh
from statespace.models.spread.fitted.map_habitat import UNSUITABLE, habitat_shares, kinds_of
from statespace.models.spread.fitted.map_likelihood import STRAYS
from statespace.models.spread.fitted.map_model import SpreadMap
from statespace.models.spread.fitted.map_wave import MapWave, cell_of, dynamics_on, grid_faults
from statespace.models.spread.fitted.waves import year_effects
from statespace.models.spread.habitat_maps import HabitatMap, rated
from statespace.models.spread.theory.map_invasion import Arrivals, enlarged
from statespace.models.spread.theory.settings import as_number
from statespace.wording import listed, readable

_MOST_CELLS = 400  # along a side. A year's work grows as the cube of this.
_POINTS_IN_A_CELL = 3  # along a side, at which arrival is judged if the map's cells are finer
_OTHER_MAP = 0.05  # the share of the fitted ground that must differ for a map to be another


class MapFuture:
    """The fitted equation, on cells of the fitted size that cover a map.

    Parameters
    ----------
    cover : HabitatMap or None
        By default, the fit's own grid.
    sites : numpy.ndarray or None
        Rows of x, y in the map file's coordinates. By default, the fitted invasion goes on.

    Attributes
    ----------
    habitat : Raster
        Each cell's median growth factor, as a share of the best habitat's.
    areas : numpy.ndarray
        The km² of each of its cells in which the species can breed.
    traces_cross : bool
        Whether there are gaps in the habitat, and nothing to stop a mere trace from crossing them.
    """

    def __init__(
        self,
        model: SpreadMap,
        data: xr.Dataset,
        draws: xr.Dataset,
        cover: HabitatMap | None,
        sites: np.ndarray | None,
        settings: Mapping[str, object],
    ) -> None:
        self.model, self.least_density = _with_settings(model, data, cover, settings)
        self.draws = draws
        self.notices: list[str] = []
        self.warnings = [*model.doubts(data), *grid_faults(data, draws, model.dispersal)]
        self.first_year = int(data["year"][0]) if sites is None else None
        self.past_years = int(data["year"][-1] - data["year"][0]) if sites is None else 0
        if cover is None:
            raster, layers, self.design = _own_grid(data), list(data["share"].values[:, ::-1]), data
            self.notices.append(
                "The map is the run's own grid, which ends a little beyond the places. To go "
                "further, or for a raster on your map's cells, give the habitat map."
            )
        else:
            raster, layers, self.design = self._laid_over(cover, data, sites is None)

        rates = np.exp(draws["intrinsic_rate"].median("draw").values) * np.ones(len(layers))
        growth = np.asarray(sum(rate * layer for rate, layer in zip(rates, layers, strict=True)))
        quality = np.where(np.isnan(raster.values), np.nan, growth / rates.max())
        self.habitat = Raster(quality, raster.grid, raster.file_grid, raster.name, raster.notices)
        self.areas = np.asarray(sum(layers)) * (raster.cell / 1000) ** 2
        self.traces_cross = (
            (growth < 1).any() and not self.least_density and model.growth != "allee"
        )
        if sites is None:
            east, north = (
                float(self.design[f"first_{axis}"] + data["first_spread"] * draws[name].median())
                for axis, name in (("x", "origin_east"), ("y", "origin_north"))
            )
            own = np.array([east, north]) * 1000 / raster.grid.metres
            sites = np.column_stack(convert(own[0], own[1], raster.grid.crs, raster.crs))
        else:
            self.notices.append(
                "Each release is as large and as wide as the run's first year (initial_abundance "
                "and initial_radius)."
            )
        self.sites = sites

    def settings(self) -> dict[str, str]:
        """Each value in use, or its median."""
        model = self.model
        used = {"growth": str(model.growth), "dispersal": str(model.dispersal)}
        for p in model.parameters:
            if p.name != "dispersion" and not p.name.startswith("origin"):
                median = self.draws[p.name].median("draw")
                used[p.name] = ", ".join(
                    readable(float(value)) + "".join(f" in {value[dim].item()}" for dim in p.dims)
                    for value in (median if p.dims else [median])
                )
        used["threshold"] = readable(model.threshold)
        if self.least_density:
            used["least_density"] = readable(self.least_density)
        if model.habitat_classes:
            kinds = model.habitat_classes.items()
            used["habitat_classes"] = "; ".join(f"{k}: {', '.join(values)}" for k, values in kinds)
        return used

    def invasions(self, steps: int, rng: np.random.Generator) -> Iterator[Arrivals]:
        """For each draw, the years after the first in which each of the map's cells is reached."""
        model, design, raster, cell = self.model, self.design, self.habitat, cell_of(self.design)
        dynamics = dynamics_on(design, model.growth, model.dispersal)
        if self.first_year is None:
            fitted = np.full((steps + 1, self.draws.sizes["draw"]), np.nan)
            fitted[0] = 0
            x, y = convert(self.sites[:, 0], self.sites[:, 1], raster.crs, raster.grid.crs)
            rows, columns = self._in_cells(x, y)
            starts = [{"row": r, "column": c} for r, c in zip(rows, columns, strict=True)]
        else:
            fitted, starts = year_effects(self.draws, self.first_year + np.arange(steps + 1)), [{}]
        luck = np.exp(fitted_or_fresh(fitted, 0, self.draws["year_sd"].values, rng))

        merge = max(math.floor(1000 * cell / _POINTS_IN_A_CELL / raster.cell), 1)
        x, y = raster.grid.scaled(merge).centres()
        down, across = map(_interpolation, self._in_cells(x[0], y[:, 0]), dynamics.lattice.shape)
        parameters = self.draws[[p.name for p in model.parameters]]
        for draw in range(self.draws.sizes["draw"]):
            wave = MapWave(dynamics, design, parameters.isel(draw=[draw]), model.threshold)
            density = np.sum([dynamics.first(wave.values[0] | start) for start in starts], axis=0)
            first = np.full(x.shape, np.inf)
            for year in range(steps + 1):
                if year:
                    breeding = np.where(density < self.least_density, 0, density).reshape(1, -1)
                    density = luck[year, draw] * wave.after(breeding).reshape(density.shape)
                log_density = down @ np.log(density + STRAYS * model.threshold) @ across.T
                np.minimum(first, year, out=first, where=log_density >= math.log(model.threshold))
            first = enlarged(first, merge)[: len(self.areas), : self.areas.shape[1]]
            yield Arrivals(np.where(self.areas > 0, first, np.inf), cell, None)

    def _in_cells(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates of the map's square grid, as the equation's rows and columns."""
        km, cell = self.habitat.grid.metres / 1000, cell_of(self.design)
        south, west = self.design["north"].values[0], self.design["east"].values[0]
        return (y * km - south) / cell, (x * km - west) / cell

    def _laid_over(
        self, cover: HabitatMap, data: xr.Dataset, goes_on: bool
    ) -> tuple[Raster, list[np.ndarray], xr.Dataset]:
        """The map; each fitted habitat's share of its cells; and the data, on a grid over it."""
        kinds, cell = data["habitat"].values.tolist(), cell_of(data)
        first = np.array([float(data["first_x"]), float(data["first_y"])])
        shift = _placed(first, data, cover) - first if goes_on else np.zeros(2)
        grid = _grid_over(
            cover, data["east"].values[0] + shift[0], data["north"].values[0] + shift[1], cell
        )
        if data.attrs["has_map"]:
            classes, ends = self._legend(cover, data)
            try:
                layers = kinds_of(cover, cover.values, classes, ends, self.notices)
                if strange := [kind for kind in layers if kind not in kinds]:
                    raise InputError(
                        f"{cover.name} has {listed(strange)}, of which the run saw none. In "
                        f"habitat_classes, put that with a fitted habitat, or in {UNSUITABLE}."
                    )
            except InputError as error:
                if not classes:
                    raise
                legend = ", ".join(f'"{kind}" = {list(values)}' for kind, values in classes.items())
                mendable = "habitat_classes={" + legend.replace("'", '"') + "}"
                raise InputError(f"{error} Start from --set '{mendable}'.") from None
            share = habitat_shares(cover, grid, classes, ends, [])
            share = share.reindex(habitat=kinds, fill_value=0.0)
            own = [layers.get(kind, np.zeros(cover.values.shape, bool)) for kind in kinds]
        else:
            cover = cover if cover.is_rated else rated(cover)
            share = habitat_shares(cover, grid, {}, (0, 1), []).sel(habitat=["high"])
            share, own = share.assign_coords(habitat=kinds), [np.nan_to_num(cover.values)]
            self.notices.append(
                "The run knew nothing of habitat, so its growth was taken for the map's best. "
                "Areas are weighted by quality."
            )
        if goes_on:
            self.warnings += _unlike_the_fitted(share, data["share"], shift, cell)
        design = data.drop_dims(["north", "east"]).assign(share=share)
        return cover, own, design.assign(first_x=first[0] + shift[0], first_y=first[1] + shift[1])

    def _legend(
        self, cover: HabitatMap, data: xr.Dataset
    ) -> tuple[Mapping[str, tuple[str, ...]], tuple[float, ...]]:
        """The classes, or the ends of the range of quality, by which the run read its own map."""
        if cover.is_rated:
            raise InputError(
                "The run has estimated what each habitat does, so it takes the map's values as "
                "they are. Leave out `classes` and `best`; in Python, use read_cover."
            )
        if "ends" in data["share"].attrs:
            return {}, self.model.habitat_range or tuple(data["share"].attrs["ends"])
        kinds = data["habitat"].values.tolist()
        if UNSUITABLE in cover.words:
            kinds.append(UNSUITABLE)
        return self.model.habitat_classes or {kind: (kind,) for kind in kinds}, ()


def _with_settings(
    model: SpreadMap, data: xr.Dataset, cover: HabitatMap | None, settings: Mapping[str, object]
) -> tuple[SpreadMap, float]:
    """The model with the options among `settings`, and the least density that breeds."""
    allowed = ["threshold", "least_density"]
    if cover is not None and data.attrs["has_map"]:
        allowed.append("habitat_range" if "ends" in data["share"].attrs else "habitat_classes")
    if refused := [name for name in settings if name not in allowed]:
        raise InputError(
            f"A run of spread-map brings its own growth and dispersal, and here has no use for "
            f"{listed(refused)}. Its settings are {listed(allowed)}."
        )
    least = as_number("least_density", settings.get("least_density", 0))
    check_range("least_density", least)
    options: dict = {name: settings[name] for name in allowed[2:] if name in settings}
    options["threshold"] = as_number("threshold", settings.get("threshold", model.threshold))
    return dataclasses.replace(model, **options), least


def _own_grid(data: xr.Dataset) -> Raster:
    """The fit's grid, in the coordinates that it was fitted in."""
    cell, unit = cell_of(data), 1000 / data.attrs["metres"]
    west, north = data["east"].values[0] - cell / 2, data["north"].values[-1] + cell / 2
    transform = tuple(float(km * unit) for km in (cell, 0, west, 0, -cell, north))
    shape, crs = (data.sizes["north"], data.sizes["east"]), data.attrs["crs"]
    grid = Grid(shape, transform, crs and pyproj.CRS(crs).to_wkt(), data.attrs["metres"])
    return Raster(np.ones(shape), grid, grid, "the run's own grid")


def _placed(point: np.ndarray, data: xr.Dataset, cover: HabitatMap) -> np.ndarray:
    """A point of the fit's plane on the map's, both in km."""
    crs, (x, y) = data.attrs["crs"], point * 1000 / data.attrs["metres"]
    if not (crs and cover.crs):  # then the two can only be taken to share their coordinates
        crs, (x, y) = cover.crs, point * 1000 / cover.file_grid.metres
    if not np.isfinite(x) or cover.cells(x, y, crs)[0] < 0:
        raise InputError(
            f"{cover.name} does not hold the run's first finds, or is in other coordinates. Give "
            "the map that was fitted, or a wider one. For a new release, give a site (--from)."
        )
    return np.array(convert(x, y, crs, cover.grid.crs)) * cover.grid.metres / 1000


def _grid_over(cover: HabitatMap, east: float, north: float, cell: float) -> xr.Dataset:
    """Cells (km) that cover the map and a little more, in line with one at `east`, `north`."""
    bounds = np.multiply(cover.grid.bounds, cover.grid.metres / 1000)
    if (across := np.max(bounds[2:] - bounds[:2])) > _MOST_CELLS * cell:
        raise InputError(
            f"The map is {readable(across)} km across, and {_MOST_CELLS} of the run's cells cover "
            f"only {readable(_MOST_CELLS * cell)} km. Give `crop`: the west, south, east and north "
            "of the part that matters."
        )
    coords = {}
    for name, centre, (low, high) in (("north", north, bounds[1::2]), ("east", east, bounds[::2])):
        first, last = math.floor((low - centre) / cell), math.ceil((high - centre) / cell)
        coords[name] = centre + cell * np.arange(first, last + 1)
    return xr.Dataset(coords=coords)


def _unlike_the_fitted(
    share: xr.DataArray, fitted: xr.DataArray, shift: np.ndarray, cell: float
) -> list[str]:
    there = {"east": fitted["east"].values + shift[0], "north": fitted["north"].values + shift[1]}
    same_cells = share.reindex(there, method="nearest", tolerance=cell / 2, fill_value=0.0)
    change = same_cells.values - fitted.values
    differing = np.maximum(change.clip(0).sum(axis=0), -change.clip(max=0).sum(axis=0)).mean()
    if differing < _OTHER_MAP:
        return []
    return [
        f"This map differs from the fitted one on {differing:.0%} of the run's grid. The invasion "
        "is run on it from the first year, so even its past may not match the records."
    ]


def _interpolation(positions: np.ndarray, cells: int) -> np.ndarray:
    """A matrix that interpolates linearly from the centres of cells 0, 1, ... to `positions`."""
    return np.maximum(1 - abs(positions.clip(0, cells - 1)[:, None] - np.arange(cells)), 0)
