"""The PyMC graph: the priors, the rates, and the two hand-differentiated likelihoods."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from statespace.inference.external import external_density
from statespace.models.phenology.capture_likelihood import Flights
from statespace.models.phenology.development import (
    THERMAL,
    Development,
    Tensor,
    development,
    number_of_sexes,
    optimum_temperature,
    stage_optima,
)
from statespace.models.phenology.hatching import snowmelt_days
from statespace.models.phenology.rearing_likelihood import Histories
from statespace.models.phenology.spec import PhenologySpec

#: About how well, in days, a year's captures date its hatch. It bears on speed alone.
_DATING_ERROR = 2.0


class _Likelihood:
    """Both sources as one function, so that the graph holds the rates only once."""

    def __init__(self, model: PhenologySpec, data: xr.Dataset) -> None:
        self.sources: list[Histories | Flights] = []
        if "entered" in data and data["last_day"].notnull().any():
            self.sources.append(Histories(model, data.dropna("individual", subset=["last_day"])))
        if "first_captures" in data and data["first_captures"].notnull().any():
            self.sources.append(Flights(model, data))

    def __call__(self, inputs: dict[str, np.ndarray]) -> tuple[float, dict[str, np.ndarray]]:
        total, start = 0.0, 0
        gradient = {name: np.zeros_like(value) for name, value in inputs.items()}
        whole = Development(*(inputs[name] for name in Development._fields))
        with np.errstate(all="ignore"):  # the sampler also visits absurd values
            for source in self.sources:
                # The sources' temperatures stand end to end along the last axis.
                own = np.s_[..., start : start + len(source.temperatures)]
                start += len(source.temperatures)
                rates = whole._replace(**{name: inputs[name][own] for name in THERMAL})
                if isinstance(source, Flights):
                    precision, hatching = float(inputs["precision"]), inputs["hatching"]
                    value, by, by_precision, by_hatching = source.with_gradient(
                        rates, precision, hatching[source.years]
                    )
                    gradient["precision"][...] = by_precision
                    gradient["hatching"][source.years] = by_hatching
                else:
                    value, by = source.with_gradient(rates)
                total += value
                for name, part in by._asdict().items():
                    gradient[name][own if name in THERMAL else ...] += part
        return (total if np.isfinite(total) else -np.inf), gradient


def build(model: PhenologySpec, data: xr.Dataset) -> pm.Model:
    """The graph; the priors alone if the data are only temperatures."""
    likelihood = _Likelihood(model, data)
    with pm.Model() as graph:
        values = model.declare()
        if model.rates == "optimum" and model.stage_curves:
            graph.add_coord("larval_stage", model.stages)
            optima = stage_optima(model, values, pt)
            pm.Deterministic("optimum_temperature", optima, dims="larval_stage")
        elif model.rates == "optimum":
            pm.Deterministic("optimum_temperature", optimum_temperature(values, pt))
        if likelihood.sources:
            temperatures = np.concatenate([source.temperatures for source in likelihood.sources])
            sexes, stages = number_of_sexes(model), len(model.stages)
            risks = (stages, len(temperatures))
            shapes = (sexes, *risks), (stages,), risks, risks, (2,), (sexes,)
            rates = zip(development(model, values, temperatures, pt), shapes, strict=True)
            inputs = dict(zip(Development._fields, rates, strict=True))
            inputs["precision"] = (values.get("capture_precision", 1.0), ())
            if "first_captures" in data:
                inputs["hatching"] = (_hatching_days(model, data, values), (data.sizes["year"],))
            pm.Potential("likelihood", external_density(likelihood, inputs))
    return graph


def _hatching_days(model: PhenologySpec, data: xr.Dataset, values: Mapping[str, Tensor]) -> Tensor:
    """(year), from the first day of the season."""
    snowmelt = snowmelt_days(data["temperature"])
    if model.hatching_dates == "given":
        return snowmelt
    pm.modelcontext(None).add_coord("year", data["year"].values)
    # Each effect is sampled in units of its posterior sd given `hatching_sd`, roughly. That is
    # centred where captures decide it and non-centred where they do not, so neither has a funnel.
    sd, caught = values["hatching_sd"], data["first_captures"].sum(["series", "sampling_day"]) > 0
    narrowing = pt.sqrt(1 + caught.values * (sd / _DATING_ERROR) ** 2)
    scaled = pm.Normal("hatching_effect_raw", 0, narrowing, dims="year")
    effect = pm.Deterministic("hatching_effect", sd * scaled / narrowing, dims="year")
    return snowmelt + values["hatching_delay"] + effect
