"""A normal approximation to the posterior of rearing records, which compiles no graph.

It takes well under a second, where sampling takes minutes. It is an approximation: the
benchmark holds its scores against those of a sampled fit.
"""

import numpy as np
import xarray as xr
from scipy import optimize, special

from statespace.models.phenology.development import Development, development
from statespace.models.phenology.parameters import ADULTS
from statespace.models.phenology.rearing_likelihood import Histories

_INVERSES = {"Normal": lambda x: x, "LogNormal": np.exp, "LogitNormal": special.expit}
_STEP = 1e-7


def draws_near_mode(model, data, count, rng):
    """Draws of every parameter. Each that larvae inform must have a prior in `_INVERSES`."""
    model, histories = model.adapted_to(data), Histories(model, data)
    unseen, defaults = {parameter.name for parameter in ADULTS}, model.values()
    free = {n: p for n, p in model.resolved_priors().items() if p.fixed is None and n not in unseen}
    centre, sd = np.transpose([prior.arguments for prior in free.values()])
    axes = np.eye(len(free))

    def values(points):
        own = zip(free.items(), points.T, strict=True)
        fixed = {name: np.full(len(points), value) for name, value in defaults.items()}
        return fixed | {name: _INVERSES[prior.family](x) for (name, prior), x in own}

    @np.errstate(all="ignore")
    def cost(point):
        around = np.vstack([point, point + _STEP * axes])
        rates = development(model, values(around), histories.temperatures)
        value, by_rates = histories.with_gradient(Development(*(rate[0] for rate in rates)))
        if not np.isfinite(value):
            return 1e9, np.zeros_like(point)
        changes = np.hstack([(rate[1:] - rate[0]).reshape(len(point), -1) for rate in rates])
        slope, z = (
            changes @ np.hstack([by.ravel() for by in by_rates]) / _STEP,
            (point - centre) / sd,
        )
        return z @ z / 2 - value, z / sd - slope

    rough = model.initial_values(data)
    start = [
        np.log(rough[name]) if name in rough and prior.family == "LogNormal" else prior.arguments[0]
        for name, prior in free.items()
    ]
    mode = optimize.minimize(cost, start, jac=True, method="BFGS", options={"gtol": 0.02}).x
    curvature = np.array([cost(mode + 1e-3 * e)[1] - cost(mode - 1e-3 * e)[1] for e in axes]) / 2e-3
    covariance = np.linalg.inv((curvature + curvature.T) / 2)
    points = rng.multivariate_normal(mode, covariance, count, check_valid="raise", tol=1e-6)
    return xr.Dataset({name: ("draw", column) for name, column in values(points).items()})
