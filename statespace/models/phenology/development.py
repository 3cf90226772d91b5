"""From parameter values to daily development, for arrays of draws and for PyTensor alike.

A stage ends when the progress made in it passes a threshold that is Gamma(k, k) distributed, as
it is for k sub-stages in a row (the Erlang, or linear chain, model of a delay). The paper's daily
chance μ is the case k = 1 with a daily progress of −log(1 − μ), so one set of equations serves
both.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from statespace.models.phenology.spec import PhenologySpec

#: A NumPy array or a PyTensor variable, which have no type in common.
Tensor: TypeAlias = Any
#: Parameter values by name: a vector of draws for each, or single numbers.
Draws: TypeAlias = xr.Dataset | Mapping[str, float | np.ndarray]

SEXES = ("female", "male")
_CERTAIN = 1 - 1e-14  # the cap on a daily chance; 1 itself would be infinite progress
#: Laggards are erratic as well as slow: their durations have a CV of a half.
LAGGARD_SUBSTAGES = 4.0
#: A stage's slope keeps its meaning at this many degrees above T₀, whatever its exponent.
REFERENCE_WARMTH = 15.0
_REFERENCE_TEMPERATURE, TEMPERATURE_STEP = 20.0, 10.0  # °C, of the curves of mortality


class Development(NamedTuple):
    """What the stage equations need. Each array may have a leading dimension of draws.

    Attributes
    ----------
    progress : array (sex, stage, temperature)
        Made in a day. Without sexes there is one.
    substages : array (stage)
    mortality, moult_mortality : array (stage, temperature)
        The chances of dying in a day, and on entering the stage.
    laggards : array (2)
        Their share and their speed.
    shares : array (sex)
        Of the eggs.
    """

    progress: Tensor
    substages: Tensor
    mortality: Tensor
    moult_mortality: Tensor
    laggards: Tensor
    shares: Tensor


#: The fields of `Development` whose last axis is temperature.
THERMAL = ("progress", "mortality", "moult_mortality")


def number_of_sexes(model: PhenologySpec) -> int:
    """The length of `Development`'s dimension of sex."""
    return len(SEXES) if model.sexes else 1


def head_start(model: PhenologySpec) -> float:
    """Days of progress with which a stage starts: a moult is half a day old when it is seen."""
    return 0.0 if model.substages == 1 else 0.5


def development(
    model: PhenologySpec,
    values: Mapping[str, Tensor],
    temperatures: np.ndarray,
    xp: ModuleType = np,
) -> Development:
    """Evaluate at a vector of temperatures (°C). `xp` is NumPy or ``pytensor.tensor``."""
    slopes, males = _by_stage(model, values, "development", xp), values["male_share"]
    one = xp.ones_like(males)
    speeds = xp.stack([one, values["male_speed"]] if model.sexes else [one], axis=-1)
    warmth = _effective_warmth(model, values, temperatures, xp)
    rate = speeds[..., :, None, None] * slopes[..., None, :, None] * warmth[..., None, :, :]
    if model.substages == 1:  # the rate is the daily chance of moulting
        progress, substages = -xp.log1p(-xp.minimum(rate, _CERTAIN)), xp.ones_like(slopes)
    else:
        progress, substages = rate, _by_stage(model, values, "substages", xp)

    def risks(names: list[str]) -> Tensor:
        return _risks(model, values, names, temperatures, xp)

    if model.mortality == "shared":
        mortality = risks(["larval_mortality"]) * np.ones((len(model.stages), 1))
    else:
        mortality = risks([f"mortality_{stage}" for stage in model.stages])
    if model.moult_deaths:
        places = [[stage == risky for risky in model.moult_deaths] for stage in model.stages]
        at_moults = risks([f"moult_mortality_{stage}" for stage in model.moult_deaths])
        moult_mortality = (np.array(places)[..., None] * at_moults[..., None, :, :]).sum(axis=-2)
    else:
        moult_mortality = xp.zeros_like(mortality)
    lag = [values["laggard_share"], values["laggard_speed"]] if model.laggards else [0 * one, one]
    shares = xp.stack([1 - males, males] if model.sexes else [one], axis=-1)
    return Development(
        progress, substages, mortality, moult_mortality, xp.stack(lag, axis=-1), shares
    )


def optimum_temperature(values: Mapping[str, Tensor], xp: ModuleType = np) -> Tensor:
    """The temperature (°C) of the fastest development, under ``rates="optimum"``."""
    decline, threshold = values["heat_decline"], values["lower_threshold"]
    halving = _halving_warmth(values["halving_temperature"], threshold, xp)
    return threshold + halving * decline ** (-1 / (decline + 1))


def stage_optima(model: PhenologySpec, values: Mapping[str, Tensor], xp: ModuleType = np) -> Tensor:
    """`optimum_temperature` of each stage, under ``stage_curves``."""
    threshold = _by_stage(model, values, "lower_threshold", xp)
    halving = _halving_warmth(_by_stage(model, values, "halving_temperature", xp), threshold, xp)
    decline, power = values["heat_decline"][..., None], _exponents(model, values, xp)
    return threshold + halving * (power / decline) ** (1 / (decline + power))


def _by_stage(
    model: PhenologySpec, values: Mapping[str, Tensor], name: str, xp: ModuleType
) -> Tensor:
    """(stage), or (1) for a parameter that the stages share."""
    if name in values:
        return values[name][..., None]
    return xp.stack([values[f"{name}_{stage}"] for stage in model.stages], axis=-1)


def _exponents(model: PhenologySpec, values: Mapping[str, Tensor], xp: ModuleType) -> Tensor:
    if "exponent" in model.stage_curves:
        return _by_stage(model, values, "warmth_exponent", xp)
    return 1.0


def _effective_warmth(
    model: PhenologySpec, values: Mapping[str, Tensor], temperatures: np.ndarray, xp: ModuleType
) -> Tensor:
    """(stage or 1, temperature): the degrees above the threshold, bent by the thermal curve."""
    threshold = _by_stage(model, values, "lower_threshold", xp)
    warmth = xp.maximum(temperatures - threshold[..., None], 0.0)
    positive, power = xp.maximum(warmth, 1e-9), _exponents(model, values, xp)
    if "exponent" in model.stage_curves:
        warmth = warmth * xp.exp((power[..., None] - 1) * xp.log(positive / REFERENCE_WARMTH))
    if model.rates == "optimum":
        halving = _by_stage(model, values, "halving_temperature", xp)
        relative = positive / _halving_warmth(halving, threshold, xp)[..., None]
        overheating = (values["heat_decline"][..., None] + power)[..., None] * xp.log(relative)
        warmth = warmth / (1 + xp.exp(xp.minimum(overheating, 200.0)))
    return warmth


def _halving_warmth(halving: Tensor, threshold: Tensor, xp: ModuleType) -> Tensor:
    return xp.maximum(halving - threshold, 0.1)


def _risks(
    model: PhenologySpec,
    values: Mapping[str, Tensor],
    names: list[str],
    temperatures: np.ndarray,
    xp: ModuleType,
) -> Tensor:
    """(name, temperature): these chances of dying."""

    def stacked(suffix: str) -> Tensor:
        return xp.stack([values[name + suffix] for name in names], axis=-1)[..., None]

    level = xp.minimum(stacked(""), _CERTAIN)
    if model.thermal_mortality == "none":
        return level * np.ones(len(temperatures))
    if model.mortality_range:  # the curves are not to be trusted beyond their data
        coldest, warmest = model.mortality_range
        temperatures = np.clip(temperatures, coldest, warmest)
    z = (temperatures - _REFERENCE_TEMPERATURE) / TEMPERATURE_STEP
    if model.thermal_mortality == "quadratic":
        bend = stacked("_curvature") * z**2
    else:  # above the limit, each degree multiplies the odds by e
        bend = xp.log1p(xp.exp(xp.minimum(temperatures - stacked("_heat_limit"), 200.0)))
    odds = level / (1 - level) * xp.exp(xp.minimum(stacked("_slope") * z + bend, 200.0))
    return _CERTAIN * odds / (1 + odds)


def as_arrays(model: PhenologySpec, draws: Draws) -> dict[str, np.ndarray]:
    """One vector of draws for each parameter, from a Dataset or from a mapping of numbers."""
    names = [parameter.name for parameter in model.parameters]
    vectors = np.broadcast_arrays(*(np.atleast_1d(draws[name]) for name in names))
    return {name: np.array(vector, float) for name, vector in zip(names, vectors, strict=True)}


def sex_weights(sex: np.ndarray, sexes: int) -> np.ndarray:
    """(sex, record): 1 for each sex that a record, labelled as in `SEXES` or not, may be of."""
    if sexes == 1:
        return np.ones((1, len(sex)))
    return np.array([sex != other for other in reversed(SEXES)], float)
