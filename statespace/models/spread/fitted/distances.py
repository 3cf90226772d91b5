"""A dispersal kernel from measured distances, which a search area may have cut short."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io.limits import require_at_most
from statespace.io.tables import Column, Source, Table, read_table
from statespace.models.contract import NUTS, Input, Method, Parameter, Shortcut, Statistic
from statespace.models.spread.fitted import kernel_shapes
from statespace.models.spread.fitted.base import SpreadModel
from statespace.models.spread.fitted.kernel_shapes import Shape, kernel_parameters, kernel_values
from statespace.wording import readable

if TYPE_CHECKING:
    import pymc as pm

_LENGTHS = ("distance", "up_to", "limit")
_COLUMNS = (
    Column("distance", aliases=("dispersal distance", "distance moved"), unit="km", minimum=0),
    Column("up_to", required=False, missing=True, unit="km", minimum=0, maximum=np.inf),
    Column("limit", "number", False, True, ("search radius",), "km", 0, np.inf),
    Column("count", "count", required=False, aliases=("individuals", "frequency")),
)
_FEWEST, _MOST = 5, 100_000
_BANDS = (0.25, 0.5, 0.75, 0.9, 0.97)  # shares of the moves at which the checks cut them
_NUDGE = 1e-5


@dataclass(frozen=True, kw_only=True)
class DispersalDistances(SpreadModel):
    """The kernel behind distances from birth to settling, each measured or known within bounds.

    Parameters
    ----------
    dispersal : {"gaussian", "laplace", "fat-tailed"}
        The shape of the kernel.
    dimensions : {1, 2}
        Whether individuals move along a line (a coast, a river) or over a plane.
    """

    dispersal: Shape = "gaussian"
    dimensions: Literal[1, 2] = 2

    name = "dispersal-distances"
    title = "A dispersal kernel from measured distances"
    description = (
        "Individuals dispersed independently, by one kernel and equally in all directions. A "
        "distance known only within bounds counted by the chance of that interval, and each was "
        "conditioned on lying within the limit of the search, where one was given."
    )
    inputs = (Input("moves", "distance, with its unit [up_to, limit, count]"),)
    conditionally_independent: ClassVar[bool] = True
    default_shortcut: ClassVar[Shortcut] = "full"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return kernel_parameters(self.dispersal, self.distance_scale)

    @property
    def methods(self) -> tuple[Method, ...]:
        return (Method(NUTS.name, NUTS.description, backend="python", light=True),)

    def responses(self, data: xr.Dataset) -> tuple[str, ...]:
        return ("distance",)

    def named_observations(self, data: xr.Dataset) -> dict[str, xr.Dataset]:
        """A distance means something else within other bounds."""
        return {"dispersal distances": data[list(_LENGTHS)]}

    def read(self, sources: Mapping[str, Source]) -> xr.Dataset:
        """By ``move``, in km: ``distance``; ``up_to``, the same if that is exact; and ``limit``."""
        table = read_table(sources["moves"], _COLUMNS, input_name="moves")
        _require_units(table)
        frame = table.frame.reindex(columns=[*_LENGTHS, "count"])
        frame = frame.fillna({"up_to": frame["distance"], "limit": np.inf, "count": 1})
        table.refuse(frame["up_to"] < frame["distance"], "up_to is less than distance. Mend one.")
        table.refuse(
            (frame["distance"] > frame["limit"])
            | ((frame["distance"] == frame["limit"]) & (frame["up_to"] > frame["distance"])),
            "the move goes beyond its limit, which is the furthest that could have been recorded. "
            "If those who left the area were counted, give them up_to = inf, and no row a limit.",
        )
        table.refuse(
            frame["up_to"] == 0,
            "no kernel gives a distance of exactly 0. In a column up_to, give these rows the "
            "shortest move that would have been noticed, and leave the other rows empty.",
        )
        require_at_most(int(frame["count"].sum()), _MOST, "moves", "Fit a random sample of them.")
        if np.isinf(frame["limit"]).all() and np.isfinite(frame["up_to"]).all():
            table.notices.append(
                "There is no limit, so a move of any length is taken to be as easily found as a "
                "short one. If the search had an edge, give each row the distance to it as limit, "
                "or dispersal will seem shorter than it is."
            )
        elif "limit" in table and (unlimited := int(table["limit"].isna().sum())):
            table.notices.append(f"Rows with no limit ({unlimited:,}) are taken to have had none.")
        frame = frame.loc[frame.index.repeat(frame["count"].astype(int))]
        data = _moves(*(frame[name].to_numpy(float) for name in _LENGTHS))
        return data.assign_attrs(notices="\n".join(table.notices))

    def rough_scales(self, data: xr.Dataset) -> dict[str, float]:
        """A middling distance."""
        rough = ((data["distance"] + data["up_to"]) / 2).where(np.isfinite, data["distance"])
        return {"distance_scale": float(rough.where(rough > 0).median())}

    def adapted_to(self, data: xr.Dataset) -> Self:
        if (moves := int(data["distance"].count())) < _FEWEST:
            raise InputError(f"A kernel needs {_FEWEST} or more distances, not {moves}.")
        if not (data["distance"] > 0).any() or np.isinf(data["up_to"]).all():
            raise InputError(
                "These moves are all bounded on one side only, so they have no scale. Add some "
                "that were measured."
            )
        return self._scaled_to(data)

    def describe(self, data: xr.Dataset) -> dict[str, str]:
        distance = data["distance"].values
        return {
            "Moves": f"{data.sizes['move']:,}",
            "Distances": f"{distance.min():g} to {distance.max():g} km",
            "Known only within bounds": f"{int((~_exact(data)).sum()):,}",
            "With a limit to the search": f"{int(np.isfinite(data['limit']).sum()):,}",
        }

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        return super().worded_options(data) | {
            "dispersal": f"The dispersal kernel was {self.dispersal}.",
            "dimensions": "Dispersal was "
            + ("along a line." if self.dimensions == 1 else "over a plane."),
        }

    def caveats(self, data: xr.Dataset) -> list[str]:
        return [
            f"Beyond {readable(float(data['distance'].max()))} km the kernel rests on its assumed "
            "shape alone, and that part sets the speed of a spread. Compare the shapes.",
            "Within any limit, all distances are taken to have been searched equally well. A "
            "model of spread takes these for the moves of one year.",
        ]

    def build(self, data: xr.Dataset) -> pm.Model:
        import pymc as pm

        from statespace.inference.external import external_density

        rows = np.column_stack([data[name].values for name in _LENGTHS])
        distinct, times = np.unique(rows[np.isfinite(rows[:, 0])], axis=0, return_counts=True)
        names = [p.name for p in self.parameters]
        each = np.eye(len(names))
        nudges = 1 + _NUDGE * np.vstack([np.zeros(len(names)), each, -each])

        @np.errstate(all="ignore")
        def density(arrays: dict[str, np.ndarray]) -> tuple[float, dict[str, np.ndarray]]:
            vector = arrays["vector"]
            nudged = dict(zip(names, (nudges * vector).T, strict=True))
            totals = self._log_chance(nudged, *distinct.T) @ times
            if not np.isfinite(totals).all():
                return -np.inf, {"vector": np.zeros_like(vector)}
            above, below = totals[1:].reshape(2, -1)
            return totals[0], {"vector": (above - below) / (2 * _NUDGE * vector)}

        with pm.Model() as graph:
            values = self.declare()
            vector = pm.math.stack([values[name] for name in names])
            pm.Potential("moves", external_density(density, {"vector": (vector, (len(names),))}))
        return graph

    def initial_values(self, data: xr.Dataset) -> dict[str, float]:
        return {self.parameters[0].name: self.rough_scales(data)["distance_scale"] ** 2}

    def replicate(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> xr.Dataset:
        """Exact distances, each within its limit."""
        variance, degrees = (v[:, None] for v in kernel_values(self.dispersal, draws))
        width, kernel = np.sqrt(variance), (self.dispersal, self.dimensions)
        lost = np.exp(kernel_shapes.log_beyond(*kernel, data["limit"].values / width, degrees))
        share = 1 - rng.random(lost.shape) * (1 - lost)
        distance = width * kernel_shapes.exceeded_by(*kernel, share, degrees)
        moves = xr.Dataset({"distance": (("draw", "move"), distance)}, {"move": data["move"]})
        return moves.where(data["distance"].notnull())

    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """The density (1/km) of a measured distance, or the chance of an interval."""
        sample = self.replicate(data, draws, rng)["distance"]
        log_density = self._log_chance(draws, *(data[name].values for name in _LENGTHS))
        return xr.Dataset(
            {"log_density": sample.copy(data=log_density), "sample": sample.where(_exact(data))}
        )

    def statistics(self, data: xr.Dataset) -> list[Statistic]:
        distance, cuts, found = data["distance"], known_cuts(data), []
        if len(cuts):
            chosen = np.searchsorted(cuts, np.quantile(data["at_least"], _BANDS))
            cuts = np.unique(cuts[chosen.clip(max=len(cuts) - 1)])
            beyond = (distance >= xr.DataArray(cuts, {"km": cuts})).sum("move")
            found.append(Statistic("beyond", "number of moves beyond each distance", beyond))
        if _exact(data).all():
            found.append(Statistic("longest", "longest move", distance.max("move")))
        return found

    def simulate(
        self,
        values: Mapping[str, float],
        steps: int,
        rng: np.random.Generator,
        data: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Simulate `steps` measured moves, with the limits of `data` in turn."""
        require_at_most(steps, _MOST, "moves", "Simulate fewer.")
        draws = xr.Dataset({name: ("draw", [value]) for name, value in self.values(values).items()})
        limit = np.resize(np.inf if data is None else data["limit"].values, steps)
        design = _moves(np.zeros(steps), np.zeros(steps), limit)
        distance = self.replicate(design, draws, rng)["distance"].values[0]
        return _moves(distance, distance, limit).assign_attrs(simulated=1)

    def to_tables(self, data: xr.Dataset) -> dict[str, pd.DataFrame]:
        """Lay the moves out as `read` takes them."""
        wanted = {
            "distance": True,
            "up_to": not _exact(data).all(),
            "limit": np.isfinite(data["limit"]).any(),
        }
        return {"moves": pd.DataFrame({f"{n} (km)": data[n].values for n in wanted if wanted[n]})}

    @np.errstate(divide="ignore", invalid="ignore")
    def _log_chance(
        self, values: Mapping, distance: np.ndarray, up_to: np.ndarray, limit: np.ndarray
    ) -> np.ndarray:
        """By draw and move."""
        variance, degrees = (v[:, None] for v in kernel_values(self.dispersal, values))
        width, kernel = np.sqrt(variance), (self.dispersal, self.dimensions)

        def log_between(near: np.ndarray, far: np.ndarray) -> np.ndarray:
            inner, outer = (
                kernel_shapes.log_beyond(*kernel, d / width, degrees) for d in (near, far)
            )
            return inner + np.log(-np.expm1(outer - inner))

        chance = kernel_shapes.log_density(*kernel, distance / width, degrees) - np.log(width)
        bounded, limited = up_to > distance, np.isfinite(limit)
        chance[:, bounded] = log_between(distance[bounded], np.minimum(up_to, limit)[bounded])
        chance[:, limited] -= log_between(np.zeros(1), limit[limited])
        return chance


def known_cuts(data: xr.Dataset) -> np.ndarray:
    """Distances (km), in order, of which every move is known to be on one side or the other."""
    exact, low, high = _exact(data).values, data["at_least"].values, data["up_to"].values
    measured = np.unique(low[exact])
    # Halfway between measured values, since those may have been rounded.
    cuts = np.unique([*(measured[1:] + measured[:-1]) / 2, *low[~exact], *high[~exact]])
    begun = np.searchsorted(np.sort(low[~exact]), cuts, "left")
    ended = np.searchsorted(np.sort(high[~exact]), cuts, "right")
    return cuts[(begun == ended) & (cuts > 0) & (cuts < data["limit"].values.max())]


def _exact(data: xr.Dataset) -> xr.DataArray:
    return data["at_least"] == data["up_to"]


def _moves(distance: np.ndarray, up_to: np.ndarray, limit: np.ndarray) -> xr.Dataset:
    # at_least keeps what was recorded while replicates stand in for distance.
    columns = {"distance": distance, "at_least": distance.copy(), "up_to": up_to, "limit": limit}
    variables = {name: ("move", values) for name, values in columns.items()}
    return xr.Dataset(variables, {"move": 1 + np.arange(len(distance))})


def _require_units(table: Table) -> None:
    """Moves are as often in m as in km, and the kernel goes on to other models: assume neither."""
    if bare := [name for name in _LENGTHS if name in table and name not in table.units]:
        settings = table.setting(*(f'units.{name} = "m"' for name in bare))
        raise table.error(
            f"no unit is stated for {' or '.join(bare)}. Write it in the header, as "
            f"'{bare[0]} (m)' or '{bare[0]} (km)'. Or, for metres, {settings}."
        )
