"""The abundance model's parameters. Priors of numbers and distances follow the data's scale."""

import math
from typing import Literal

from statespace.models.contract import Parameter

YearlyTarget = Literal["growth", "immigration", "survival", "detection"]
#: The rates that quality multiplies, in the filter's order.
BY_QUALITY = ("growth", "capacity", "immigration")

#: What stands for a survey's scale until a model has met one.
USUAL_COUNT, USUAL_SPACING = 5.0, 300.0


def _about(median: float, log_sd: float) -> str:
    return f"LogNormal({math.log(median):.2f}, {log_sd})"


# fmt: off
SURVIVAL = Parameter("survival", "s", "probability",
                     "Chance that an animal is still in its patch a year later",
                     "Beta(2, 2)", 0.4, "unit")
TAIL = Parameter("kernel_tail", "τ", "", "Power of distance by which the kernel's tail falls",
                 "LogNormal(0.9, 0.4)", 2.5, "positive")
COMPETITION = Parameter("competition", "γ", "",
                        "How far close patches share migrants: from 0, not at all, to about 1",
                        "Normal(0.5, 0.5)", 0.5)
DISTRICT_SD = Parameter("district_sd", "σ_d", "log", "Variation of a year's growth among districts",
                        "LogNormal(-1.2, 0.6)", 0.3, "positive")

VARIATION = (
    Parameter("clumping", "c", "",
              "By how much the variance of recruits and immigrants exceeds a Poisson's, as a ratio",
              "LogNormal(-0.7, 1)", 0.5, "positive"),
    Parameter("growth_variation", "σ_g", "CV", "Extra variation of recruitment by patch and year",
              "LogNormal(-1.2, 0.8)", 0.3, "positive"),
    Parameter("immigration_variation", "σ_h", "CV",
              "Extra variation of immigration by patch and year",
              "LogNormal(-0.7, 0.8)", 0.5, "positive"),
)
QUALITY = (
    Parameter("growth_quality_slope", "q_α", "log per sd", "Change of growth with quality",
              "Gamma(2, 10)", 0.15, "positive"),
    Parameter("capacity_quality_slope", "q_K", "log per sd", "Change of capacity with quality",
              "Gamma(2, 4)", 0.5, "positive"),
    Parameter("immigration_quality_slope", "q_a", "log per sd",
              "Change of immigration with quality", "Gamma(2, 5)", 0.3, "positive"),
    Parameter("quality_change", "1 − ρ", "probability",
              "Yearly chance that a patch's quality is drawn afresh",
              "LogitNormal(-3.2, 1.2)", 0.05, "unit"),
)
DETECTION = Parameter("detection", "p", "probability", "Chance that a visit finds an animal",
                      "Beta(3, 3)", 0.5, "unit")


def local(count: float, annual: bool) -> tuple[Parameter, ...]:
    """Those of a patch's own population. `count` is typical of a patch in which any were seen."""
    return (
        Parameter("growth", "α", "animals",
                  "Recruits that each animal leaves in its patch a year later, when uncrowded",
                  _about(1.5 if annual else 0.8, 0.8), 1.5 if annual else 0.9, "positive"),
        Parameter("capacity", "K", "animals", "The most animals that can breed in a typical patch",
                  _about(2 * count, 1.2), 2 * count, "positive"),
        Parameter("background_immigration", "b", "animals/year",
                  "Immigrants to a typical patch from unknown sources",
                  _about(0.05 * math.sqrt(count), 1.5), 0.05, "positive"),
    )


def dispersal(spacing: float) -> tuple[Parameter, ...]:
    """Those of movement between patches, which typically lie `spacing` metres apart."""
    return (
        Parameter("immigration", "a", "animals",
                  "Immigrants to a typical patch for each breeder in one that adjoins it",
                  _about(0.04, 1.5), 0.04, "positive"),
        Parameter("dispersal_distance", "δ", "m", "Distance scale of the dispersal kernel",
                  _about(1.5 * spacing, 1), 1.5 * spacing, "positive"),
    )


def first_year(count: float) -> tuple[Parameter, ...]:
    """Those of the first year, which no earlier one predicts."""
    return (
        Parameter("initial_occupancy", "ψ", "probability",
                  "Chance that a typical patch is occupied in the first year",
                  "Beta(1.5, 1.5)", 0.6, "unit"),
        Parameter("initial_occupancy_slope", "β_ψ", "logit per log",
                  "Change of that chance with a patch's growth × capacity × immigration",
                  "Normal(0.5, 0.7)", 0.7),
        Parameter("initial_abundance", "n₀", "animals",
                  "Animals beyond one in a typical occupied patch in the first year",
                  _about(2 * count, 1.2), 2 * count, "positive"),
        Parameter("initial_abundance_slope", "β_n", "log per log",
                  "Change of that number with a patch's growth × capacity",
                  "Normal(0.7, 0.5)", 0.8),
        Parameter("initial_variation", "σ_n", "CV", "Extra variation of that number among patches",
                  "LogNormal(-0.5, 0.7)", 0.6, "positive"),
    )


def yearly(target: YearlyTarget) -> Parameter:
    """The sd of a year effect."""
    link = "logit" if target in ("survival", "detection") else "log"
    what = "recruitment and immigration together" if target == "growth" else target
    return Parameter(f"{target}_sd", "σ", link, f"Variation of {what} among years",
                     "LogNormal(-1, 0.7)", 0.3, "positive")
# fmt: on
