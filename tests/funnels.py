"""Centred hierarchical models, written as a user would, whose necks NUTS struggles to enter."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import integrate, stats

from statespace.models.contract import NUTS, Parameter
from tests.toy_model import Means


@dataclass(frozen=True, kw_only=True)
class Schools(Means):
    """Group means about a common level, each measured with a known error."""

    name = "toy-schools"
    set_lengths: bool = False

    @property
    def parameters(self):
        return (
            Parameter("level", "μ", "", "The common mean", "Normal(0, 5)", 0.0),
            Parameter("spread", "τ", "", "The sd of groups", "StudentT(1, 0, 5)", 1.0, "positive"),
        )

    @property
    def methods(self):
        return (replace(NUTS, set_lengths=True, target_accept=0.9) if self.set_lengths else NUTS,)

    def build(self, data):
        import pymc as pm

        with pm.Model(coords={"year": data["year"].values}) as graph:
            values = self.declare()
            means = pm.Normal("group_mean", values["level"], values["spread"], dims="year")
            pm.Normal("y", means, data["error"].values, observed=data["y"].values)
        return graph


def groups(y, error):
    columns = {"y": ("year", np.array(y, float)), "error": ("year", np.array(error, float))}
    return xr.Dataset(columns, {"year": np.arange(len(y))})


EIGHT_SCHOOLS = groups([28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18])


def chance_of_spread_below(limit, data):
    """By quadrature. Given τ, the measurements are jointly normal."""

    def density(spread):
        covariance = np.diag(data["error"].values ** 2 + spread**2) + 5.0**2
        likelihood = stats.multivariate_normal.pdf(data["y"].values, cov=covariance)
        return stats.halfcauchy.pdf(spread, scale=5) * likelihood

    below, above = (
        integrate.quad(density, *ends, epsabs=0)[0] for ends in ((0, limit), (limit, 500))
    )
    return below / (below + above)
