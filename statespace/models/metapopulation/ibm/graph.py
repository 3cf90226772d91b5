"""The IBM's PyMC graph: its effects, its autumn counts and its spring counts."""

from collections.abc import Callable, Mapping

import pymc as pm
import xarray as xr

from statespace.inference.external import ValueAndGradient, external_density
from statespace.models.metapopulation.life_cycle.drivers import SHARED_DRIVERS, Setting
from statespace.models.metapopulation.life_cycle.graph import declare_effects
from statespace.models.tensors import Quantity

_OWN_DRIVERS = (
    "detection",
    "detection_mean",
    "detection_sd",
    "initial_nests",
    "patch_year_variance",
)
_DRIFT_DRIVERS = (
    "quality_sd",
    "quality_change",
    "capacity_quality_slope",
    "edge_quality_slope",
    "arrival_quality_slope",
    "initial_quality_slope",
    "log_arrival",
    "arrival_variance",
)


def build_graph(
    setting: Setting,
    data: xr.Dataset,
    declare: Callable[[], Mapping[str, Quantity]],
    likelihood: ValueAndGradient,
) -> pm.Model:
    """The graph around a likelihood of the drivers, with the parameters that `declare` adds."""
    with pm.Model() as graph:
        drivers = declare_effects(setting, data, declare(), information=0.5)
        names = SHARED_DRIVERS + _OWN_DRIVERS + (_DRIFT_DRIVERS if setting.drifting else ())
        inputs = {name: (drivers[name], setting.shape_of(name)) for name in names}
        pm.Potential("counts", external_density(likelihood, inputs))
        if "spring" in data:
            revisited = data["count"].where(data["spring"].notnull())
            survived = data["spring"].where(revisited >= 0)
            pm.Binomial(
                "spring_total",
                revisited.sum("patch").to_numpy().astype(int),
                drivers["winter_survival"],
                observed=survived.sum("patch").to_numpy().astype(int),
                dims="transition",
            )
    return graph
