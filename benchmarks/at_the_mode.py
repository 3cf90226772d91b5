"""A model of patches at its posterior mode, which takes seconds where sampling takes minutes.

It serves to compare structures. The uncertainty of the parameters is left out, but not that of the
year to be forecast.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, stats

import statespace as ss
from statespace.inference.graph import FlatGraph
from statespace.models.metapopulation.abundance.design import DISTRICT_EFFECTS, year_dim
from statespace.models.metapopulation.abundance.filter.draws import predictions
from statespace.models.metapopulation.abundance.graph import log_likelihood

NUDGE, SETTLED, ROUNDS, CLIMB = 1e-4, 0.3, 8, 40
YEARS_DRAWN = 32


@dataclass(frozen=True)
class Mode:
    """A model that has met its data, and the peak of its posterior."""

    model: ss.models.Abundance | ss.models.IBM
    values: xr.Dataset  # as one draw
    log_density: float
    position: pd.Series  # on the sampler's scale, by name
    curvature: pd.DataFrame  # roughly


def find_mode(
    model: ss.models.Abundance | ss.models.IBM, data: xr.Dataset, near: Mode | None = None
) -> Mode:
    """Climb from the mode of a similar model, whose curvature is borrowed where it applies."""
    model = model.adapted_to(data)
    target = FlatGraph(model.build(data), model.initial_values(data), "python")
    names = [f"{n} {i}" for n, part in target.parts.items() for i in range(part.stop - part.start)]
    position = pd.Series(target.start, names)
    curvature = pd.DataFrame(np.nan, names, names)
    if near is None:
        position[:] = _climb(target, position.to_numpy(), np.eye(len(names)))[0]
    else:
        position.update(near.position)
        curvature.update(near.curvature)
    point, matrix = position.to_numpy(), curvature.to_numpy(copy=True)
    for _ in range(ROUNDS):
        gradient = target.log_density(point)[1]
        for i in np.flatnonzero(np.isnan(matrix.diagonal())):
            nudged = point + NUDGE * (np.arange(len(point)) == i)
            matrix[i] = matrix[:, i] = (gradient - target.log_density(nudged)[1]) / NUDGE
        sizes, axes = np.linalg.eigh(matrix)
        point, height, slope = _climb(target, point, axes / np.sqrt(np.abs(sizes).clip(1)))
        if slope < SETTLED:
            break
        matrix[:] = np.nan
    else:
        raise RuntimeError("The search did not settle on a mode.")
    values = {name: (target.dims.get(name, ()), v) for name, v in target.values(point).items()}
    draw = xr.Dataset(values, target.coords).expand_dims("draw")
    return Mode(model, draw, height, pd.Series(point, names), pd.DataFrame(matrix, names, names))


def _climb(
    target: FlatGraph, start: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Where L-BFGS ends, the log density there, and the length of its gradient on this scale."""

    def descent(moved: np.ndarray) -> tuple[float, np.ndarray]:
        height, gradient = target.log_density(start + scale @ moved)
        return min(-height, 1e9), -np.nan_to_num(gradient) @ scale

    options = {"maxfun": CLIMB, "maxcor": CLIMB, "gtol": SETTLED / len(start) ** 0.5, "ftol": 0}
    end = optimize.minimize(descent, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return start + scale @ end.x, -end.fun, float(np.linalg.norm(end.jac))


def forecast_year(mode: Mode, data: xr.Dataset) -> xr.Dataset:
    """Predict the last year of `data`, by draws of its effects. The same draws serve any model.

    The effects of years since the fit are at their own mode, given the surveys before that year.
    """
    rng, process = np.random.default_rng(0), mode.model._process(data)
    design, last = process.design_of(data, False), data.sizes["year"] - 1
    values = next(design.each_draw(mode.values, rng))
    # For each kind of effect: its sd, and by how many years it comes before the survey it acts on.
    kinds = {
        f"{name}_by_year": (values[f"{name}_sd"], int(year_dim(name) == "transition"))
        for name in design.year_effects
    }
    if design.districts:
        kinds[DISTRICT_EFFECTS] = values["district_sd"], 1
    sizes = [values[name][..., 0].size for name in kinds]

    def set_effects(standard: np.ndarray, years: np.ndarray) -> None:
        for (name, (sd, lead)), own in zip(
            kinds.items(), np.split(standard, np.cumsum(sizes)[:-1]), strict=True
        ):
            values[name][..., years - lead] = sd * own

    if len(since := np.arange(mode.values.sizes["year"], last)):
        earlier = data["year"] < data["year"][last]
        blind = data.assign({name: data[name].where(earlier) for name in ("count", "occupied")})
        past = process.survey_filter(blind)

        def descent(flat: np.ndarray) -> tuple[float, np.ndarray]:
            set_effects(flat.reshape(-1, len(since)), since)
            height, by = log_likelihood(design, past, values)
            slopes = [sd * by[name][..., since - lead] for name, (sd, lead) in kinds.items()]
            return flat @ flat / 2 - height, flat - np.vstack(slopes).ravel()

        start, options = np.zeros(sum(sizes) * len(since)), {"ftol": 1e-5}
        best = optimize.minimize(descent, start, jac=True, method="L-BFGS-B", options=options).x
        set_effects(best.reshape(-1, len(since)), since)

    survey_filter, rows = process.survey_filter(data), []
    quantiles = stats.norm.ppf((np.arange(YEARS_DRAWN) + 0.5) / YEARS_DRAWN)
    shuffled = np.random.default_rng(0).permuted(np.tile(quantiles, (sum(sizes), 1)), axis=1)
    for number, standard in enumerate(shuffled.T):
        set_effects(standard[:, None], np.array([last]))
        inputs = design.inputs(values)
        tape = survey_filter.run(inputs, since=last - 1 if number else 0)
        rows.append(predictions(tape, slice(last, None), inputs.detection, rng))
    return xr.Dataset(
        {name: (("draw", "patch", "year"), np.array([r[name] for r in rows])) for name in rows[0]},
        {"patch": data["patch"].to_numpy(), "year": data["year"].to_numpy()[last:]},
    )
