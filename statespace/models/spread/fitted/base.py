"""What the fitted models of spread share: priors in the records' own scale, and a front."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr

from statespace.models.contract import Model, Parameter
from statespace.models.option_types import Parsed, Positive, Tidied


def _read_distance(value: object) -> object:
    """Released programs may give a distance as text, such as "100"."""
    return float(value) if isinstance(value, str) else value


def centred(parameter: Parameter, median: float | None, log_sd: float) -> Parameter:
    """The parameter with a lognormal prior about `median`, or as it is if that is not known."""
    if median is None:
        return parameter
    return dataclasses.replace(parameter, prior=f"LogNormal({math.log(median):.3f}, {log_sd:g})")


@dataclass(frozen=True, kw_only=True)
class SpreadModel(Model):
    """A model whose default priors are scaled by the records, so that no unit is favoured.

    Parameters
    ----------
    distance_scale : float, optional
        A rough yearly advance or dispersal distance (km). Each fit takes it from its records.
    """

    distance_scale: Positive | None = None

    family = "spread"
    references = (
        "Ramanantoanina, A. (2014). Spreading waves of invasive species. PhD dissertation, "
        "Stellenbosch University.",
    )

    @abstractmethod
    def rough_scales(self, data: xr.Dataset) -> dict[str, float]:
        """The options that scale the default priors, as these data suggest them."""

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        # The scales come from the records, and the targets only choose what is reported.
        return dict.fromkeys(("distance_scale", "count_scale", "targets"), "")

    def idle_options(self, data: xr.Dataset) -> dict[str, str]:
        idle = super().idle_options(data)
        for name, scale in self._settled_scales(data).items():
            if getattr(self, name) != scale:
                idle[name] = "each fit takes it from its own records; set priors instead"
        return idle

    def _scaled_to(self, data: xr.Dataset) -> Self:
        return dataclasses.replace(self, **self._settled_scales(data))

    def _settled_scales(self, data: xr.Dataset) -> dict[str, Any]:
        # Rounded, so that the priors read well and a fit resumes on another machine.
        return {name: float(f"{scale:.3g}") for name, scale in self.rough_scales(data).items()}


@dataclass(frozen=True, kw_only=True)
class FrontModel(SpreadModel):
    """A model whose forecasts have a ``front`` (km) for each year.

    Parameters
    ----------
    targets : tuple of float
        Distances (km) whose years of arrival the report gives. By default it chooses some.
    default_priors : {"scaled", "fixed"}
        Whether the default priors follow the scale of the records, or are those of version 0.1.0.
    """

    targets: tuple[Annotated[Positive, Parsed(_read_distance), Tidied(float)], ...] = ()
    default_priors: Literal["scaled", "fixed"] = "scaled"

    former_options: ClassVar[Mapping[str, object]] = {"default_priors": "fixed"}

    def _settled_scales(self, data: xr.Dataset) -> dict[str, Any]:
        scales = super()._settled_scales(data)
        return scales if self.default_priors == "scaled" else dict.fromkeys(scales)

    @abstractmethod
    def forecast(
        self, data: xr.Dataset, draws: xr.Dataset, steps: int, rng: np.random.Generator
    ) -> xr.Dataset:
        """Simulate one future for each draw, over the `steps` years after the data's last."""

    def analyse(self, settings: Mapping[str, float | str]) -> dict[str, Any]:
        """The asymptotic ``speed`` and the ``critical_radius`` of a patch.

        The settings are ``kernel``, ``growth_rate`` (R), ``variance``, ``dispersal_probability``,
        ``dimensions`` and a patch's ``radius``.
        """
        from statespace.models.spread.theory.analysis import analyse_spread

        return analyse_spread(settings)
