"""A normal mean with known noise: the smallest model, with a posterior in closed form."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import stats

from statespace.models import Method, Model, Parameter, Statistic


@dataclass(frozen=True, kw_only=True)
class Means(Model):
    name = "toy-means"
    title = "A normal mean"
    conditionally_independent = True

    @property
    def parameters(self):
        return (Parameter("level", "μ", "", "The mean", "Normal(0, 2)", 0.0),)

    @property
    def methods(self):
        return (Method("nuts", "NUTS", warmup=150, draws=200, backend="python"),)

    def responses(self, data):
        return ("y",)

    def read(self, sources):
        raise NotImplementedError

    def describe(self, data):
        return {"Years": str(data.sizes["year"])}

    def build(self, data):
        import pymc as pm

        with pm.Model() as graph:
            pm.Normal("y", self.declare()["level"], 1, observed=data["y"].dropna("year").values)
        return graph

    def replicate(self, data, draws, rng, redraw=False):
        mean = draws["level"] + 0 * data["y"]
        return xr.Dataset({"y": mean + rng.standard_normal(mean.shape)})

    def predict(self, data, draws, rng):
        log_density = xr.apply_ufunc(stats.norm.logpdf, draws["level"] - data["y"])
        sample = self.replicate(data.fillna(0), draws, rng)["y"]
        return xr.Dataset({"log_density": log_density, "sample": sample})

    def statistics(self, data):
        return [Statistic("mean", "mean", data["y"].mean("year"))]


def toy_data(values=(1.0, 2.0, np.nan, 3.0, 2.0)):
    return xr.Dataset({"y": ("year", np.array(values))}, {"year": 2000 + np.arange(len(values))})
