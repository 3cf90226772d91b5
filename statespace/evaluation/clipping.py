"""Where patches lie too near for the solution of movement, and a merging distance that mends it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.evaluation.fits import FitSource
from statespace.fitting.result import Fit, open_fit
from statespace.landscape.geometry import merge_overlaps
from statespace.models.metapopulation.life_cycle.model import LifeCycleModel
from statespace.wording import counted

_DRAWS = 20
_NEGLIGIBLE = 0.001  # far patches behind others often get chances just below 0
_DISTANCES = (5.0, 10.0, 20.0, 50.0, 100.0, 200.0)  # m
_RATES = ("diffusion_matrix", "diffusion_patch", "mortality")


@dataclass(frozen=True, eq=False)
class ClippedVisits:
    """The visits between patches whose chance had to be held within 0 and 1.

    Attributes
    ----------
    pairs : pandas.DataFrame
        ``from`` and ``to``; the most extreme ``chance`` that the formula gave; and the
        ``share_of_draws`` in which it was out by more than 0.001. The worst come first.
    merge_distance : float or None
        Metres: the shortest that was tried and leaves no such pair. None if there is no pair, or
        if none up to 200 m will do.
    draws : int
        The posterior draws that were tried.
    """

    pairs: pd.DataFrame
    merge_distance: float | None
    draws: int

    @property
    def advice(self) -> str:
        """What happened and what to do, in words. Empty if nothing was clipped."""
        if self.pairs.empty:
            return ""
        source, target, chance, _ = self.pairs.iloc[0]
        remedy = (
            f"No merging distance up to {_DISTANCES[-1]:g} m ends that, so treat the flows there "
            "as rough. A shorter one (--read patches.merge_distance=METRES) may lessen it."
        )
        if self.merge_distance is not None:
            remedy = (
                f"Merging patches within {self.merge_distance:g} m ends that at these estimates: "
                f"fit again with --read patches.merge_distance={self.merge_distance:g}."
            )
        return (
            "Some patches lie too near for the solution of movement. The chance of a visit had to "
            f"be clipped on {counted(len(self.pairs), 'route')} between patches, at worst from "
            f"{chance:.2g} ({source} to {target}). {remedy}"
        )


def clipped_visits(fit: FitSource) -> ClippedVisits:
    """Find where a fit had to clip the chance of a visit, and a distance within which to merge.

    Parameters
    ----------
    fit : Fit or path
        Of the IBM or the SPOM.

    Examples
    --------
    >>> clipped = ss.clipped_visits("runs/spom")
    >>> list(clipped.pairs)
    ['from', 'to', 'chance', 'share_of_draws']
    """
    fit = open_fit(fit)
    if (found := clipping_in(fit)) is None:
        raise InputError(f"{fit.model.name} clips no chance of a visit. Give a fit of ibm or spom.")
    return found


def clipping_caveats(fit: Fit, data: xr.Dataset | None = None) -> list[str]:
    """The `ClippedVisits.advice` for a fit of any model, if there is any."""
    found = clipping_in(fit, data)
    return [found.advice] if found and found.advice else []


def clipping_in(fit: Fit, data: xr.Dataset | None = None) -> ClippedVisits | None:
    """As `clipped_visits`, among the patches of `data`; None for a model that clips nothing."""
    if not isinstance(fit.model, LifeCycleModel):
        return None
    data, draws = fit.data if data is None else data, fit.draws(_DRAWS)
    landscapes = list(_landscapes(fit.model, data, draws))
    found = pd.DataFrame(
        [(each.draw, *route) for each in landscapes for route in each.clipped()],
        columns=["draw", "from", "to", "chance"],
    )
    ids, routes = data["patch"].to_numpy(), ["from", "to"]
    found["share_of_draws"] = found.groupby(routes).draw.transform("nunique") / draws.sizes["draw"]
    worst = found.iloc[np.argsort(-abs(found.chance.to_numpy(float) - 0.5), kind="stable")]
    pairs = worst.drop_duplicates(routes).drop(columns="draw").reset_index(drop=True)
    pairs = pairs.assign(**{end: ids[pairs[end].to_numpy(int)] for end in routes})
    # Merging is judged once, from the areas in the patch table.
    x, y, area = (data[name].to_numpy() for name in ("x", "y", "area"))
    for gap in _DISTANCES if len(pairs) else ():
        group = merge_overlaps(x, y, area, gap)
        if not any(any(each.merged(group).clipped()) for each in landscapes):
            return ClippedVisits(pairs, gap, draws.sizes["draw"])
    return ClippedVisits(pairs, None, draws.sizes["draw"])


class _Landscape(NamedTuple):
    """One summer's patches, under one draw."""

    draw: int
    rates: tuple[float, ...]
    patches: pd.DataFrame  # x, y, area, network and log_k, by position in the data

    def clipped(self) -> Iterator[tuple[int, int, float]]:
        """Each route whose chance is out of bounds, with that chance."""
        from statespace.landscape.circles import Circles

        own = {str(name): column.to_numpy() for name, column in self.patches.items()}
        circles = Circles(own["x"], own["y"], np.sqrt(own["area"] / np.pi), own["network"])
        matrix, patch, mortality = self.rates
        flow, networks = circles.solve(matrix, patch, mortality, own["log_k"]), circles.networks
        inverses = np.split(flow.inverse, networks.pairs[1:-1])
        for members, inverse in zip(networks.groups(), inverses, strict=True):
            chance = -inverse.reshape(len(members), -1) / flow.v[members, None] / flow.stay[members]
            np.fill_diagonal(chance, 0.0)
            positions = self.patches.index.to_numpy()[members]
            for j, i in np.argwhere(abs(chance - 0.5) > 0.5 + _NEGLIGIBLE):
                yield positions[j], positions[i], chance[j, i]

    def merged(self, group: np.ndarray) -> _Landscape:
        """With each group as one circle, in the network of its largest part."""
        patches = self.patches.sort_values("area", ascending=False, kind="stable")
        of_part, means = group[patches.index], ["x", "y", "log_k"]
        whole = patches.groupby(of_part).agg({"area": "sum", "network": "first"})
        sums = patches[means].mul(patches["area"], axis=0).groupby(of_part).sum()
        return self._replace(patches=whole.join(sums.div(whole["area"], axis=0)))


def _landscapes(model: LifeCycleModel, data: xr.Dataset, draws: xr.Dataset) -> Iterator[_Landscape]:
    setting = model.setting(data)
    shape, network = setting.habitat.shape, pd.factorize(data["network"].to_numpy())[0]
    area = np.broadcast_to(data["area"].to_numpy()[:, None] * setting.growth, shape)
    places = {"x": data["x"].to_numpy(), "y": data["y"].to_numpy(), "network": network}
    for number, drivers in enumerate(setting.each_draw(draws, np.random.default_rng(0))):
        log_k = np.broadcast_to(np.reshape(drivers["log_edge_preference"], (shape[0], -1)), shape)
        for year in setting.landscapes[0]:
            if (habitat := setting.habitat[:, year]).any():
                patches = pd.DataFrame(places | {"area": area[:, year], "log_k": log_k[:, year]})
                yield _Landscape(number, tuple(drivers[name] for name in _RATES), patches[habitat])
