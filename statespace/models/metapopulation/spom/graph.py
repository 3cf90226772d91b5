"""The SPOM's PyMC graph: its effects, its sightings and its control visits."""

from collections.abc import Callable, Mapping

import pymc as pm
import xarray as xr

from statespace.inference.external import ValueAndGradient, external_density
from statespace.models.metapopulation.life_cycle.drivers import SHARED_DRIVERS, Setting
from statespace.models.metapopulation.life_cycle.graph import declare_effects
from statespace.models.metapopulation.survey.detection import Controls
from statespace.models.tensors import Quantity


def build_graph(
    setting: Setting,
    data: xr.Dataset,
    declare: Callable[[], Mapping[str, Quantity]],
    likelihood: ValueAndGradient,
) -> pm.Model:
    """The graph around a likelihood of the drivers, with the parameters that `declare` adds."""
    controls = Controls(data)
    presence = data.drop_vars("spring", errors="ignore")
    with pm.Model() as graph:
        drivers = declare_effects(setting, presence, declare(), information=0.15)
        names = (
            *SHARED_DRIVERS,
            "false_zero",
            "size_scale",
            *(["detection"] if "detection" in drivers else []),
        )
        inputs = {name: (drivers[name], setting.shape_of(name)) for name in names}
        pm.Potential("sightings", external_density(likelihood, inputs))
        if controls.occupied:
            pm.Binomial(
                "control_false_zeros",
                controls.occupied,
                drivers["false_zero"],
                observed=controls.false_zeros,
            )
    return graph
