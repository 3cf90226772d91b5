"""From parameter values to daily development, for arrays of draws and for PyTensor alike.

A stage ends when the progress made in it passes a threshold that is Gamma(k, k) distributed, as
it is for k sub-stages in a row. The paper's daily chance μ is the case k = 1 with a daily
progress of −log(1 − μ), so one set of equations serves both.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from statespace.models.phenology.model import Phenology

SEXES = ("female", "male")
_CERTAIN = 1 - 1e-14  # the cap on a daily chance; 1 itself would be infinite progress


class Development(NamedTuple):
    """What the stage equations need. Each array may have a leading dimension of draws.

    Attributes
    ----------
    progress : array (sex, stage, temperature)
        Made in a day. Without sexes there is one.
    substages, mortality : array (stage)
    shares : array (sex)
        Of the eggs.
    """

    progress: Any
    substages: Any
    mortality: Any
    shares: Any


def head_start(model: Phenology) -> float:
    """Days of progress with which a stage starts: a moult is half a day old when it is seen."""
    return 0.0 if model.substages == 1 else 0.5


def development(
    model: Phenology, values: Mapping[str, Any], temperatures: np.ndarray, xp: Any = np
) -> Development:
    """Evaluate at a vector of temperatures (°C). `xp` is NumPy or ``pytensor.tensor``."""

    def by_stage(prefix: str) -> Any:
        return xp.stack([values[f"{prefix}_{stage}"] for stage in model.stages], axis=-1)

    threshold = values["lower_threshold"][..., None]
    warmth = xp.maximum(temperatures - threshold, 0.0)
    if model.rates == "optimum":
        relative = xp.maximum(warmth, 1e-9) / _halving_warmth(values, xp)[..., None]
        overheating = (values["heat_decline"][..., None] + 1) * xp.log(relative)
        warmth = warmth / (1 + xp.exp(xp.minimum(overheating, 200.0)))
    slopes, males = by_stage("development"), values["male_share"]
    one = xp.ones_like(males)
    speeds = xp.stack([one, values["male_speed"]] if model.sexes else [one], axis=-1)
    rate = speeds[..., :, None, None] * slopes[..., None, :, None] * warmth[..., None, None, :]
    daily = model.substages == 1
    shared = model.mortality == "shared"
    return Development(
        -xp.log1p(-xp.minimum(rate, _CERTAIN)) if daily else rate,
        xp.ones_like(slopes) if daily else by_stage("substages"),
        values["larval_mortality"][..., None] * xp.ones_like(slopes)
        if shared
        else by_stage("mortality"),
        xp.stack([1 - males, males] if model.sexes else [one], axis=-1),
    )


def optimum_temperature(values: Mapping[str, Any], xp: Any = np) -> Any:
    """The temperature (°C) of the fastest development, under ``rates="optimum"``."""
    decline = values["heat_decline"]
    return values["lower_threshold"] + _halving_warmth(values, xp) * decline ** (-1 / (decline + 1))


def _halving_warmth(values: Mapping[str, Any], xp: Any) -> Any:
    return xp.maximum(values["halving_temperature"] - values["lower_threshold"], 0.1)


def as_arrays(model: Phenology, draws: Any) -> dict[str, np.ndarray]:
    """One vector of draws for each parameter, from a Dataset or from a mapping of numbers."""
    names = [parameter.name for parameter in model.parameters]
    vectors = np.broadcast_arrays(*(np.atleast_1d(draws[name]) for name in names))
    return {name: np.array(vector, float) for name, vector in zip(names, vectors, strict=True)}


def sex_weights(sex: np.ndarray, sexes: int) -> np.ndarray:
    """(sex, record): 1 for each sex that a record, labelled as in `SEXES` or not, may be of."""
    if sexes == 1:
        return np.ones((1, len(sex)))
    return np.array([sex != other for other in reversed(SEXES)], float)
