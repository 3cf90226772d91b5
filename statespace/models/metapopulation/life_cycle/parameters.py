"""The parameters of the IBM and the SPOM.

The defaults reproduce Table 2 of Harrison et al. (2011), to which most were calibrated. They are
not that paper's estimates, so the priors around them are wide.
"""

from functools import partial

from statespace.models.contract import Parameter
from statespace.models.formulas import Rate
from statespace.models.future_covariates import Timing
from statespace.models.metapopulation.survey.detection import FALSE_ZERO
from statespace.models.metapopulation.survey.layout import VISITS
from statespace.models.metapopulation.survey.past_visits import visited

#: Shape of the negative binomial number of nests, beyond one, in an occupied patch in year one.
INITIAL_SHAPE = 0.5

# fmt: off
LIFE_CYCLE = (
    Parameter("winter_survival_mean", "e_μ", "logit", "Winter survival of a nest in a typical year",
              "Normal(1.2, 0.7)", 1.2),
    Parameter("winter_survival_sd", "e_σ", "logit", "Variation of winter survival among years",
              "LogNormal(-0.5, 0.5)", 0.6, "positive"),
    Parameter("females_per_group", "n_h⁰", "females",
              "Females that eclose from a larval group when there is no crowding",
              "LogNormal(0.25, 0.8)", 1.28, "positive"),
    Parameter("capacity_intercept", "q_μ", "log females",
              "Carrying capacity of an average patch of radius 1 m", "Normal(-1.18, 1.5)", -1.18),
    Parameter("capacity_radius_slope", "q_r", "", "Rise of log capacity with log radius",
              "Normal(0.77, 0.5)", 0.77),
    Parameter("capacity_quality_slope", "q_e", "", "Rise of log capacity with patch quality",
              "LogNormal(-0.33, 0.5)", 0.72, "positive"),
    Parameter("diffusion_matrix", "D₁", "m²/day", "Diffusion of females between patches",
              "LogNormal(12.23, 1)", 204_843.0, "positive"),
    Parameter("diffusion_patch", "D₂", "m²/day", "Diffusion of females within a patch",
              "LogNormal(6.59, 1)", 727.8, "positive"),
    Parameter("mortality", "m", "1/day", "Death rate of adult females",
              "LogNormal(-2.16, 0.4)", 0.1153, "positive"),
    Parameter("edge_preference_mean", "k_μ", "log",
              "How strongly females stay inside the edge of an average patch",
              "Normal(4.8, 1)", 4.8),
    Parameter("edge_quality_slope", "q_k", "", "Rise of log edge preference with patch quality",
              "LogNormal(0.3, 0.5)", 1.35, "positive"),
    Parameter("laying_time_mean", "t*_μ", "log days",
              "Time that a female needs to lay an egg group, in a typical year",
              "Normal(-0.146, 1)", -0.146),
    Parameter("laying_time_sd", "t*_σ", "log days", "Variation of laying time among years",
              "LogNormal(-0.21, 0.5)", 0.81, "positive"),
    Parameter("nest_survival", "φ", "probability", "Chance that an egg group becomes a winter nest",
              "LogitNormal(-1.18, 0.5)", 0.235, "unit"),
    Parameter("background_immigration", "b", "females/year",
              "Females that visit each patch from outside its network",
              "LogNormal(-5, 1.2)", 0.0067, "positive"),
    Parameter("initial_occupancy", "ψ", "probability",
              "Chance that a patch is occupied in the first year", "Beta(1.5, 2)", 0.4, "unit"),
)

NEST_COUNTS = (
    Parameter("initial_nests", "ν", "nests", "Mean nests, beyond one, in year one if occupied",
              "LogNormal(1, 1)", 2.7, "positive"),
    Parameter("detection_mean", "p_μ", "logit", "Chance of finding a nest on a typical visit",
              "Normal(0.19, 0.4)", 0.19),
    Parameter("detection_sd", "p_σ", "logit", "Variation of detection among patches and years",
              "LogNormal(-0.7, 0.4)", 0.5, "positive"),
)

OCCUPANCY = (
    FALSE_ZERO,
    Parameter("size_scale", "ρ", "nests/female",
              "Nests in an occupied patch, for each unit of its capacity",
              "LogNormal(-0.5, 1)", 0.6, "positive"),
)

REGIONAL = Parameter("regional_laying_sd", "r_σ", "log days",
                     "Variation of laying time among networks within a year",
                     "LogNormal(-0.9, 0.5)", 0.4, "positive")
PATCH_YEAR = Parameter("patch_year_variance", "c", "",
                       "Squared CV of the extra variation in eclosion by patch and year",
                       "LogNormal(-0.7, 0.8)", 0.5, "positive")
QUALITY_CHANGE = Parameter("quality_change", "1 − ρ", "probability",
                           "Yearly chance that a patch's quality is drawn afresh",
                           "LogitNormal(-2.5, 1)", 0.08, "unit")
INITIAL_QUALITY = Parameter("initial_quality_slope", "q₀", "",
                            "Rise of year one's log odds of occupancy, and log nests, with the "
                            "part of quality that covariates leave",
                            "LogNormal(0, 0.5)", 1.0, "positive")
ARRIVAL = (
    Parameter("arrival_mean", "a_μ", "log",
              "Immigrants that lay in an average patch, over those that diffusion brings",
              "Normal(0, 1)", 0.0),
    Parameter("arrival_quality_slope", "q_a", "",
              "Rise of log arrival with the part of quality that covariates leave",
              "Normal(0, 0.7)", 0.0),
)
ARRIVAL_VARIANCE = Parameter("arrival_variance", "c_a", "",
                             "Squared CV of the extra variation in arrival by patch and year",
                             "LogNormal(-0.7, 0.8)", 0.5, "positive")
# fmt: on

#: The random effects, with their dimensions. Transition t leads from autumn t to autumn t + 1.
EFFECT_DIMS = {
    "patch_quality": ("patch",),
    "winter_survival": ("transition",),
    "laying_time": ("transition",),
    "regional_laying": ("region", "transition"),
}


_rate = partial(Rate, timing=Timing.NEXT_YEAR, prior="Normal(0, 0.7)")

#: What covariates can act on.
RATES = (
    _rate("quality", ("patch",), "sd", "patch quality", logged=("area",), varies_by=("patch",)),
    _rate("survival", ("year",), "logit", "winter survival", varies_by=("year",)),
    _rate("laying", ("year",), "log days", "laying time", varies_by=("year",)),
    _rate("detection", VISITS, timing=Timing.SAME_YEAR, used=visited),
)
ARRIVAL_RATE = _rate(
    "arrival", ("patch",), "log", "arrival of immigrants", logged=("area",), varies_by=("patch",)
)
