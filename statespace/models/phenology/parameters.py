"""The parameters. Defaults are those of Table 1 of Wheeler et al. (2012)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from statespace.models.contract import Parameter

#: The paper's rates of development of Parnassius smintheus, 1/(°C day).
APOLLO_DEVELOPMENT = {
    "instar1": 0.0123,
    "instar2": 0.0123,
    "instar3": 0.0123,
    "instar4": 0.0073,
    "instar5": 0.0028,
    "instar6": 0.0022,
}

# fmt: off
THRESHOLD = Parameter(
    "lower_threshold", "T₀", "°C", "Temperature below which development stops", "5", 5.0)
# Data fix the optimum itself only along a curved ridge with `heat_decline`, so it is derived.
OPTIMUM = (
    Parameter("halving_temperature", "T_½", "°C", "Temperature at which heat halves development",
              "Normal(36, 5)", 36.0),
    Parameter("heat_decline", "h", "exponent", "How steeply development slows above the optimum",
              "LogNormal(2, 0.7)", 8.0, "positive"),
)
LARVAL_MORTALITY = Parameter(
    "larval_mortality", "d", "probability", "Daily chance of dying before adulthood",
    "LogitNormal(-4, 1.5)", 0.019, "unit")
MALE_SPEED = Parameter(
    "male_speed", "s_M", "ratio", "Males' rate of development over females'; above 1 is protandry",
    "LogNormal(0, 0.2)", 1.0, "positive")
CAPTURE_PRECISION = Parameter(
    "capture_precision", "κ", "captures",
    "How closely first captures follow emergence; large values mean multinomial",
    "LogNormal(4, 1.5)", 100.0, "positive")
LAGGARDS = (
    Parameter("laggard_share", "λ", "probability", "Chance that a larva lags in any one stage",
              "LogitNormal(-3, 0.7)", 0.05, "unit"),
    Parameter("laggard_speed", "s_L", "ratio", "A laggard's rate of development over the others'",
              "LogNormal(-0.4, 0.3)", 0.67, "positive"),
)
HATCHING = (
    Parameter("hatching_delay", "δ", "days",
              "Mean time to hatching from snowmelt, or without its dates from hatching_day",
              "Gamma(2, 0.2)", 10.0, "positive"),
    Parameter("hatching_sd", "σ_h", "days", "How much that time differs between years (sd)",
              "HalfNormal(7)", 4.0, "positive"),
)
_EXPONENT = Parameter(
    "warmth_exponent", "p", "exponent", "Power of the degrees above T₀; 1 is a straight line",
    "LogNormal(0, 0.4)", 1.0, "positive")
_MOULT_MORTALITY = Parameter(
    "moult_mortality", "m", "probability", "Chance of dying in the moult (or hatching) into",
    "LogitNormal(-1.5, 1.5)", 0.1, "unit")
#: What each choice of the option ``stage_curves`` gives to every stage.
STAGE_CURVES = {
    "threshold": replace(THRESHOLD, prior="Normal(7, 4)"),
    "exponent": _EXPONENT,
    "halving": OPTIMUM[0],
}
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
#: Those of `ADULTS` whose defaults were measured on Parnassius smintheus.
SPECIES_SPECIFIC = ("male_mortality", "female_mortality", "mating_rate", "fecundity")


def development_rates(stages: Sequence[str]) -> list[Parameter]:
    """The slope of each stage's development against temperature."""
    return [
        Parameter(
            f"development_{stage}",
            f"a_{number}",
            "1/(°C day)",
            f"Rate of development through {stage}, for each degree above T₀",
            "LogNormal(-4.8, 1.2)",
            APOLLO_DEVELOPMENT.get(stage, 0.01),
            "positive",
        )
        for number, stage in enumerate(stages, 1)
    ]


def substages(stages: Sequence[str], count: int | Literal["estimated"]) -> list[Parameter]:
    """Each stage's number of sub-stages, fixed at `count` or estimated."""
    prior, default = ("LogNormal(2.7, 1)", 15) if count == "estimated" else (str(count), count)
    return [
        Parameter(
            f"substages_{stage}",
            f"k_{number}",
            "number",
            f"Sub-stages of {stage}; its duration has a CV of 1/√k",
            prior,
            float(default),
            "positive",
        )
        for number, stage in enumerate(stages, 1)
    ]


def stage_mortalities(stages: Sequence[str]) -> list[Parameter]:
    """`LARVAL_MORTALITY` for each stage apart."""
    return [
        replace(
            LARVAL_MORTALITY,
            name=f"mortality_{stage}",
            symbol=f"d_{number}",
            meaning=f"Daily chance of dying in {stage}",
        )
        for number, stage in enumerate(stages, 1)
    ]


def for_each_stage(parameter: Parameter, stages: Sequence[str]) -> list[Parameter]:
    """A part of the thermal curve, for each stage apart."""
    return [
        replace(
            parameter,
            name=f"{parameter.name}_{stage}",
            symbol=f"{parameter.symbol},{number}",
            meaning=f"{parameter.meaning} ({stage})",
        )
        for number, stage in enumerate(stages, 1)
    ]


def moult_mortalities(stages: Sequence[str], risky: Sequence[str]) -> list[Parameter]:
    """The chance of dying on entering each of the `risky` stages."""
    return [
        replace(
            _MOULT_MORTALITY,
            name=f"moult_mortality_{stage}",
            symbol=f"m_{number}",
            meaning=f"{_MOULT_MORTALITY.meaning} {stage}",
        )
        for number, stage in enumerate(stages, 1)
        if stage in risky
    ]


def with_thermal_response(risk: Parameter, form: str) -> list[Parameter]:
    """A chance of dying at 20 °C, the slope of its logit, and its curvature or its heat limit."""
    name, symbol = risk.name, risk.symbol
    # fmt: off
    slope = Parameter(
        f"{name}_slope", f"b({symbol})", "logit/(10 °C)", f"Rise of {name} with temperature",
        "Normal(0, 2)", 0.0)
    curvature = Parameter(
        f"{name}_curvature", f"c({symbol})", "logit/(10 °C)²",
        f"Positive if {name} rises in both cold and heat", "Normal(0, 2)", 0.0)
    limit = Parameter(
        f"{name}_heat_limit", f"L({symbol})", "°C", f"Where heat doubles the odds of {name}",
        "Normal(35, 3)", 35.0)
    # fmt: on
    level = replace(risk, meaning=f"{risk.meaning}, at 20 °C")
    return [level, slope, curvature if form == "quadratic" else limit]
