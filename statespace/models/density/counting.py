"""The options for how a series was counted and harvested: their parameters and caveats."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.contract import Parameter
from statespace.models.covariates import covariate_names, is_text
from statespace.models.density import records
from statespace.models.density.conditions import LEAST_CV
from statespace.wording import listed, readable

OBSERVATION_SD = Parameter(
    "observation_sd", "τ", "log", "counting error, beyond Poisson error for whole counts",
    "Gamma(2, 6)", 0.2, "positive",
)  # fmt: skip
#: Known errors are taken to be the whole error, unless the user gives this a prior.
BEYOND_KNOWN_SD = dataclasses.replace(
    OBSERVATION_SD, meaning="counting error beyond the known one", prior="0", default=0.0
)
_MOST_BEYOND = 0.25  # the share of removals that counting error might put above their count
_GREATEST_USUAL_CV = 2.0
SURVEY_PARAMETER = re.compile(r"(survey_scale|observation_sd)\[.+\](_site_sd)?")

# For each option that names a column: what the column is, and words that its header may have.
_LOOKS = {
    "known_se": ("a standard error", "se|s_e|sem|stderr|std_?err(or)?|error|sd|stdev"),
    "effort": (
        "effort",
        "effort|hours|minutes|duration|nights|trap_?(nights|days)|traps|nets|hauls|tows|visits"
        "|transects|transect_length|km|km_walked|observers|area_(searched|surveyed)",
    ),
    "removals": (
        "removals",
        "harvest(ed|s)?|removals?|removed|cull(ed|s)?|catch|landings|bag|offtake|shot|hunted|killed",
    ),
}


def scale_name(survey: str) -> str:
    """The name of a survey's scale."""
    return f"survey_scale[{_storable(survey)}]"


def error_name(survey: str) -> str:
    """The name of a survey's counting error."""
    return f"observation_sd[{_storable(survey)}]"


def _storable(survey: str) -> str:
    return re.sub("[/:]", "_", survey)  # which NetCDF and PyMC keep for themselves


def survey_parameters(surveys: Sequence[str], errors: Sequence[Parameter]) -> tuple[Parameter, ...]:
    """A scale for each survey but the reference, and its own copy of any `errors`."""
    declared = []
    for survey in surveys[1:]:
        meaning = f"expected count of {survey}, for one of {surveys[0]}"
        # So wide, as two surveys may be in units that have nothing to do with each other.
        declared.append(
            Parameter(scale_name(survey), "q", "ratio", meaning, "LogNormal(0, 5)", 1.0, "positive")
        )
        for error in errors:
            meaning = f"{error.meaning}, of {survey}"
            declared.append(dataclasses.replace(error, name=error_name(survey), meaning=meaning))
    return tuple(declared)


def settled_surveys(asked: Sequence[str], data: xr.Dataset) -> tuple[str, ...]:
    """All the surveys of the data, with those that were `asked` for first."""
    found = records.surveys_of(data)
    if unknown := [name for name in asked if name not in found]:
        raise InputError(
            f"The option surveys names {unknown[0]!r}, which is no survey of these data. They "
            f"have: {', '.join(found) or 'only one, with no name'}. Correct it, or leave it out."
        )
    return tuple(dict.fromkeys([*asked, *found]))


def survey_numbers(surveys: Sequence[str], data: xr.Dataset) -> np.ndarray:
    """For each record of the data, the position of its survey among a model's `surveys`."""
    found = records.surveys_of(data)
    if not found and not surveys:
        return np.zeros(data.sizes.get("record", 1), dtype=np.int64)
    surveys = surveys or found
    if not found or not set(found) <= set(surveys):
        raise InputError(
            f"The model's surveys are {listed(surveys)}, and the data's are "
            f"{listed(found) or 'not named'}. Give a column survey with the same names."
        )
    return np.array([surveys.index(name) for name in data["record_survey"].values])


def overlooked(data: xr.Dataset, named: Mapping[str, str | None]) -> dict[str, str]:
    """For columns that look as if an option that is not set should name them: what to do."""
    advice: dict[str, str] = {}
    for name in covariate_names(data):
        for option, (what, words) in _LOOKS.items():
            if name not in named.values() and re.search(rf"(^|_)({words})(_|$)", name.lower()):
                if not named[option]:
                    advice[name] = (
                        f'it looks like {what}; if so, set the option {option} = "{name}"'
                    )
                break
        if name == "cv" and not named["known_se"]:
            advice[name] = "it looks like a relative error; known_se takes it times the count"
        if name == "survey" and not is_text(data[name]):
            advice[name] = 'to give each survey a scale of its own, set columns.survey = "survey"'
    return advice


def doubts(data: xr.Dataset, named: Mapping[str, str | None], counted: np.ndarray) -> list[str]:
    """Signs that a column is not in the unit that its option needs.

    `counted` (site, year) is the counts on the scale of abundance.
    """
    said = []
    if name := named["removals"]:
        removed = records.by_year(data, name)
        seen_later = (counted > 0)[:, ::-1].cumsum(axis=1)[:, ::-1] > (counted > 0)
        survived = (removed > 0) & ~np.isnan(counted) & seen_later
        if (beyond := survived & (removed > counted)).sum() > _MOST_BEYOND * survived.sum():
            unit = f" for one unit of {named['effort']}" if named["effort"] else ""
            said.append(
                f"{name} exceeds the count{unit} in {beyond.sum():,} of {survived.sum():,} years "
                "with removals, yet the population went on. Removals are subtracted from that "
                "count, so it seems not to be the whole population, and the fit is then wrong. "
                "Give the share of the population that each count finds as effort, or leave "
                f"removals out and use {name} as a covariate."
            )
    if name := named["known_se"]:
        count, error = records.by_record(data, "count"), records.by_record(data, name)
        stated = (count > 0) & (error > 0)
        usual = float(np.median(error[stated] / count[stated])) if stated.any() else LEAST_CV
        if not LEAST_CV <= usual <= _GREATEST_USUAL_CV:
            said.append(
                f"{name} is typically {readable(usual)} times its count. known_se must be in the "
                "count's own unit. If this is a relative error, or that of a logarithm, multiply "
                "it by the count; if a variance, take its root."
            )
    return said


def caveats(
    data: xr.Dataset, named: Mapping[str, str | None], surveys: Sequence[str], counts: np.ndarray
) -> list[str]:
    """What the options that `named` gives assume, with the `counts` (site, year, record) in use."""
    said = []
    effort, known_se, removals = named["effort"], named["known_se"], named["removals"]
    if effort:
        said.append(
            f"The expected count is proportional to {effort}, so abundance and capacity are for "
            "one unit of it."
        )
        if idle := int((np.isnan(counts) & ~np.isnan(records.by_record(data, "count"))).sum()):
            said.append(f"Counts made with no effort ({idle:,}) are taken as not surveyed.")
    if known_se:
        said.append(
            f"Each count is lognormal, with the coefficient of variation that {known_se} gives it. "
            "That is its whole error, unless observation_sd is given a prior. If the stated errors "
            "are too small, the rest is taken for process noise."
        )
        if lacking := int(((counts > 0) & np.isnan(records.by_record(data, known_se))).sum()):
            said.append(
                f"{known_se} is missing for {lacking:,} of the counts, which have the median "
                "relative error of the others."
            )
    if removals:
        unit = f"the expected count of {surveys[0]}" if surveys else "the expected count"
        unit += f" for one unit of {effort}" if effort else ""
        said.append(
            f"{removals} is subtracted from {unit}, which must therefore be the whole population. "
            "If the counts find only a part of it, the effect of removals is overstated."
        )
        if blank := int(np.isnan(records.by_year(data, removals)).sum()):
            said.append(f"{removals} is empty in {blank:,} site-years, where none were removed.")
    if surveys:
        said.append(
            f"Abundance is on the scale of the survey {surveys[0]}. Each other survey is taken to "
            "find a constant multiple of that, with errors of its own."
        )
        made = {s: ~np.isnan(counts[..., data["record_survey"].values == s]) for s in surveys}
        visits = {name: each.any(axis=-1) for name, each in made.items()}
        shared = np.sum(list(visits.values()), axis=0) > 1
        if alone := [name for name in surveys if not (visits[name] & shared).any()]:
            said.append(
                f"No other survey was made at the same site and in the same year as "
                f"{listed(alone)}. Only the model tells a change of survey from one of the "
                "population, so any trend across it is less sure than it looks."
            )
    if data.sizes.get("record", 1) > max(len(surveys), 1):
        said.append(
            "A year's visits are taken to be alike, with independent errors, so abundance is the "
            "expected count of one. If numbers rise and fall through the season and the dates "
            "changed, read the week as the survey, which gives each week its own scale."
        )
    return said
