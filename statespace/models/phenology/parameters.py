"""The parameters. Defaults are those of Table 1 of Wheeler et al. (2012)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from statespace.models.contract import Parameter

if TYPE_CHECKING:
    from statespace.models.phenology.model import Phenology

APOLLO_DEVELOPMENT = {
    "instar1": 0.0123,
    "instar2": 0.0123,
    "instar3": 0.0123,
    "instar4": 0.0073,
    "instar5": 0.0028,
    "instar6": 0.0022,
}

# fmt: off
_THRESHOLD = Parameter(
    "lower_threshold", "T₀", "°C", "Temperature below which development stops", "5", 5.0)
# Data fix the optimum itself only along a curved ridge with `heat_decline`, so it is derived.
_OPTIMUM = (
    Parameter("halving_temperature", "T_½", "°C", "Temperature at which heat halves development",
              "Normal(36, 5)", 36.0),
    Parameter("heat_decline", "h", "exponent", "How steeply development slows above the optimum",
              "LogNormal(2, 0.7)", 8.0, "positive"),
)
_MALE_SPEED = Parameter(
    "male_speed", "s_M", "ratio", "Males' rate of development over females'; above 1 is protandry",
    "LogNormal(0, 0.2)", 1.0, "positive")
_CAPTURES = Parameter(
    "capture_precision", "κ", "captures",
    "How closely first captures follow emergence; large values mean multinomial",
    "LogNormal(4, 1.5)", 100.0, "positive")
#: No input informs these (but for the sex ratio, with sexes), so they keep their priors.
ADULTS = (
    Parameter("male_share", "θ_M", "proportion", "Share of eggs that are male", "0.5", 0.5, "unit"),
    Parameter("male_mortality", "γ_M", "1/day", "Death rate of adult males",
              "0.0714", 0.0714, "positive"),
    Parameter("female_mortality", "γ_F", "1/day", "Death rate of adult females",
              "0.1", 0.1, "positive"),
    Parameter("mating_rate", "c", "1/(male day)", "Rate at which a female meets any one male",
              "0.061", 0.061, "positive"),
    # The mean and standard deviation of the paper's estimate and 95% interval.
    Parameter("fecundity", "β", "eggs/day", "Eggs laid by a mated female",
              "Gamma(52.5, 16.53)", 3.176, "positive"),
    Parameter("winter_survival", "w", "probability", "Share of eggs that survive the winter",
              "1", 1.0, "unit"),
)
# fmt: on


def declarations(model: Phenology) -> tuple[Parameter, ...]:
    """The parameters that these options call for."""

    def positive(name: str, symbol: str, unit: str, meaning: str, *prior: str | float) -> Parameter:
        return Parameter(name, symbol, unit, meaning, str(prior[0]), float(prior[1]), "positive")

    def mortality(name: str, symbol: str, when: str) -> Parameter:
        meaning = f"Daily chance of dying {when}"
        return Parameter(
            name, symbol, "probability", meaning, "LogitNormal(-4, 1.5)", 0.019, "unit"
        )

    numbered = list(enumerate(model.stages, 1))
    declared = [
        positive(
            *(f"development_{stage}", f"a_{i}", "1/(°C day)"),
            f"Rate of development through {stage}, for each degree above T₀",
            *("LogNormal(-4.8, 1.2)", APOLLO_DEVELOPMENT.get(stage, 0.01)),
        )
        for i, stage in numbered
    ]
    declared += [_THRESHOLD, *(_OPTIMUM if model.rates == "optimum" else ())]
    if model.substages != 1:
        estimated = model.substages == "estimated"
        declared += [
            positive(
                *(f"substages_{stage}", f"k_{i}", "number"),
                f"Sub-stages of {stage}; its duration has a CV of 1/√k",
                *(("LogNormal(2.7, 1)", 15) if estimated else (model.substages,) * 2),
            )
            for i, stage in numbered
        ]
    if model.mortality == "shared":
        declared.append(mortality("larval_mortality", "d", "before adulthood"))
    else:
        declared += [mortality(f"mortality_{s}", f"d_{i}", f"in {s}") for i, s in numbered]
    declared += [_MALE_SPEED] if model.sexes else []
    declared += [_CAPTURES] if model.overdispersion else []
    return (*declared, *ADULTS)
