"""From the data and parameters of `SpreadMap` to its equation on the grid, draw by draw."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from statespace.models.spread.fitted.kernel_shapes import Shape, kernel_values
from statespace.models.spread.fitted.map_likelihood import STRAYS, Dynamics, Lattice
from statespace.models.tensors import Quantity

#: Below this σ, in cells, the grid makes a front more than 2% too fast.
_NARROWEST = 0.6
_KEPT_BYTES = 100e6  # of spectra, beyond which they are worked out again each year


def cell_of(data: xr.Dataset) -> float:
    """The side of a cell, in km."""
    return float(f"{np.diff(data['east'].values).mean():.9g}")


def dynamics_on(data: xr.Dataset, growth: str, dispersal: Shape) -> Dynamics:
    """The equation on the data's grid."""
    share, cell = data["share"].transpose("habitat", "north", "east"), cell_of(data)
    row = (data["y"].values - data["north"].values[0]) / cell
    column = (data["x"].values - data["east"].values[0]) / cell
    lattice = Lattice((share.sizes["north"], share.sizes["east"]), row, column)
    return Dynamics(lattice, share.values, growth, dispersal)


def kernel_widths(data: xr.Dataset, draws: xr.Dataset, dispersal: Shape) -> xr.DataArray:
    """σ (draw, habitat), in km."""
    variance, _ = kernel_values(dispersal, draws)
    ratios = np.ones((len(variance), data.sizes["habitat"]))
    if "variance_ratio" in draws:
        ratios[:, 1:] = draws["variance_ratio"].transpose("draw", ...)
    width = np.sqrt(variance[:, None] * ratios)
    return xr.DataArray(width, {"habitat": data["habitat"]}, ("draw", "habitat"))


def grid_faults(data: xr.Dataset, draws: xr.Dataset, dispersal: Shape) -> list[str]:
    """How the grid misfits the kernel that was fitted on it."""
    widths, faults = kernel_widths(data, draws, dispersal).median("draw").values, []
    if widths.min() < _NARROWEST * (cell := cell_of(data)):
        faults.append(
            f"The grid is too coarse: σ is {widths.min():.2g} km, and a cell {cell:g} km. "
            f"Dispersal is then underestimated. Fit again with --option cell={widths.min():.2g}."
        )
    margin = float(data["x"].min() - data["east"][0])
    if widths.max() > margin / 2:
        faults.append(
            f"The grid's margin ({margin:.2g} km) is narrow beside σ ({widths.max():.2g} km), so "
            "too many are lost over its edge. Fit again with --option "
            f"margin={4 * widths.max():.2g}."
        )
    return faults


def to_the_grid(data: xr.Dataset, join: Callable[[list], Quantity]) -> Callable[[Mapping], dict]:
    """A function from parameters to the values that `Dynamics` takes, each with its shape.

    It takes numbers or a graph's variables, whichever `join` concatenates. Parameters that the
    model lacks are given values that do nothing.
    """
    cell, kinds = cell_of(data), data.sizes["habitat"]
    spread = float(data["first_spread"]) / cell
    row = (float(data["first_y"]) - data["north"].values[0]) / cell
    column = (float(data["first_x"]) - data["east"].values[0]) / cell

    def converted(values: Mapping[str, Any]) -> dict[str, tuple[Quantity, tuple[int, ...]]]:
        kernels = kinds if {"variance_ratio", "dispersal_probability"} & set(values) else 1
        ratios = np.ones(kernels)
        if "variance_ratio" in values:
            ratios = join([np.ones(1), values["variance_ratio"]])
        variance = values["variance"] if "variance" in values else values["core_variance"]
        scalars = {
            "crowding": values["crowding"],
            "half_mating": values.get("half_mating", 1.0),
            "degrees": values.get("degrees", 1.0),
            "dispersion": values.get("dispersion", 1.0),
            "height": values["initial_abundance"],
            "width": values["initial_radius"] / cell,
            "row": row + spread * values["origin_north"],
            "column": column + spread * values["origin_east"],
        }
        return {name: (value, ()) for name, value in scalars.items()} | {
            "rate": (values["intrinsic_rate"] * np.ones(kinds), (kinds,)),
            "variance": (variance / cell**2 * ratios, (kernels,)),
            "leaving": (values.get("dispersal_probability", np.ones(kernels)), (kernels,)),
        }

    return converted


class MapWave:
    """A `Wave` whose cells are those of the grid, row after row."""

    def __init__(
        self, dynamics: Dynamics, data: xr.Dataset, draws: xr.Dataset, threshold: float
    ) -> None:
        self.dynamics, self.threshold = dynamics, threshold
        self.areas = dynamics.shares.sum(axis=0).ravel() * cell_of(data) ** 2
        convert = to_the_grid(data, np.concatenate)
        columns = {
            str(name): values.transpose("draw", ...).values for name, values in draws.items()
        }
        self.values = []
        for draw in range(draws.sizes["draw"]):
            own = convert({name: column[draw] for name, column in columns.items()})
            self.values.append({name: value for name, (value, _) in own.items()})
        self._spectra: dict[bytes, np.ndarray] = {}

    def first(self) -> np.ndarray:
        return np.array([self.dynamics.first(values).ravel() for values in self.values])

    def after(self, density: np.ndarray) -> np.ndarray:
        dynamics, lattice, later = self.dynamics, self.dynamics.lattice, np.empty_like(density)
        for draw, values in enumerate(self.values):
            breeders = dynamics.breeders(density[draw].reshape(lattice.shape), values)
            born = lattice.transform(dynamics.factors(values) * breeders)
            later[draw] = dynamics.settled(born, self._spectra_of(values)).ravel()
        return later

    def log_at_places(self, density: np.ndarray) -> np.ndarray:
        return (self.dynamics.lattice.at_places @ np.log(density.T + STRAYS)).T

    def extent(self, density: np.ndarray) -> dict[str, np.ndarray]:
        """The ``area`` (km²) of the grid's habitat in which the species has arrived."""
        return {"area": (density >= self.threshold) @ self.areas}

    def _spectra_of(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        key = np.hstack([values[name] for name in ("variance", "degrees", "leaving")]).tobytes()
        if (spectra := self._spectra.get(key)) is None:
            spectra = self.dynamics.spectra(values)
            if len(self._spectra) * spectra.nbytes < _KEPT_BYTES:
                self._spectra[key] = spectra
        return spectra
