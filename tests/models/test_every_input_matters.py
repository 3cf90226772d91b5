"""Change any one column or option of any model: a result changes, or the user is told it is unused.

Conversely, what is called unused changes nothing. Nothing is fitted: results are those at fixed
values of the parameters, with fixed seeds.
"""

import dataclasses
import sys
import zlib
from functools import cache, cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.replace import clone_replace

import statespace as ss
from statespace.io.tables import read_table
from statespace.models.abilities import Forecasts
from statespace.models.phenology import Seasons
from statespace.models.priors import JointPrior
from statespace.models.registry import BUILT_IN, create_model
from statespace.report.families import family_sections
from tests.models.varied_studies import STUDIES
from tests.release.densities import UNCOMPILED, likelihood_terms

QUICK = {("ricker", "one index"), ("occupancy", "whole survey"), ("spread", "front")}
#: Studies that a model refuses, as it needs the count of each visit.
REFUSED = {
    (name, study) for name in ("ibm", "abundance") for study in ("visits", "totals of visits")
}
#: Columns that tell rows apart. Any change but a new label makes a clash, which is refused.
KEYS = {"surveys.visit", "series.visit", "records.visit", "rearing.individual"}
KEYS |= {"temperature.year", "temperature.month", "temperature.day"}

#: Values other than the default, for each option but the priors.
OTHER_VALUES = {
    "observation": ["poisson", "negative-binomial", "lognormal"],
    "pooling": ["pooled", "separate"],
    "varying": [["observation_sd"]],
    "covariates": [["rain"]],
    "breaks": [[2004], [2001], [2050], [1900]],
    "detection_limit": [0.35],
    "default_priors": ["fixed"],
    "count_scales": [[[1.0, 1.0]]],
    "effort": ["hours"],
    "known_se": ["se"],
    "removals": ["harvest"],
    "surveys": [["ground"]],
    "lags": [2],
    "trend": [True],
    "trend_origin": [2001],
    "driven": ["capacity"],
    "driver_covariates": [["rain"]],
    "synchrony": ["shared", "spatial"],
    "noise": ["demographic", "both"],
    "merged_patches": ["circle"],
    "quality_covariates": [["hosts"]],
    "survival_covariates": [["rain"]],
    "laying_covariates": [["rain"]],
    "initial_covariates": [["hosts"]],
    "colonisation_covariates": [["rain"], ["area"]],
    "extinction_covariates": [["hosts"]],
    "detection_covariates": [["hours"]],
    "covariate_scales": [{"rain": (1.0, 9.0)}],
    "regional_variation": [True],
    "patch_year_variation": [True],
    "drifting_quality": [True],
    "arrival_covariates": [["hosts"]],
    "year_effects": [[], ["detection"]],
    "dispersal_kernel": ["gaussian", "fat-tailed"],
    "annual": [True],
    "growth_covariates": [["rain"]],
    "capacity_covariates": [["hosts"]],
    "immigration_covariates": [["hosts"]],
    "emigration_covariates": [["hosts"]],
    "competition_range": [300.0],
    "districts": ["network", "smooth"],
    "district_count": [2],
    "district_centres": [[[0.0, 0.0], [500.0, 100.0]]],
    "quality_levels": [32],
    "reach": [320.0],
    "typical_count": [40.0],
    "patch_spacing": [5000.0],
    "rescue_effect": [False],
    "false_zeros": [False],
    "ids_within_sex": [True],
    "habitats": [["forest"]],
    "barriers": [["lake", "road"], ["road"]],
    "mesh_fineness": [0.4],
    "targets": [[40.0]],
    "expansion": ["biphasic", "accelerating"],
    "growth": ["ricker", "hassell", "allee"],
    "dispersal": ["laplace", "fat-tailed"],
    "distance_scale": [7.0],
    "count_scale": [7.0],
    "dimensions": [1],
    "threshold": [3.0],
    "habitat_acts_on": [["distance"], ["growth", "leaving"]],
    "recorded": ["presence"],
    "cell": [1.1],
    "margin": [1.5],
    "habitat_classes": [{"good": [1], "unsuitable": [2]}],
    "habitat_range": [[0.0, 3.0]],
    "crs": ["km"],
    "band": [2],
    "no_data": [2.0],
    "crop": [[0.0, 0.0, 9000.0, 9000.0]],
    "stages": [["larva"]],
    "rates": ["optimum"],
    "substages": [3, "estimated"],
    "mortality": ["by_stage"],
    "death_dates": ["latest"],
    "sexes": [True],
    "overdispersion": [False],
    "hatching_day": [126],
    "season_end": [170],
    "daily_temperature": ["maximum", "daytime"],
    "longest_gap": [1, 9],
    "eggs": [50],
    "shifts": [[4.0]],
    "stage_curves": [["threshold"], ["exponent"], ["halving"]],
    "laggards": [True],
    "moult_deaths": [["larva"], ["pupa"]],
    "thermal_mortality": ["quadratic", "heat_limit"],
    "mortality_range": [[19.0, 22.0]],
    "hatching_dates": ["estimated"],
}
#: Options that act on the report alone.
REPORTED = {"targets", "eggs", "shifts"}


def suits(name, study):
    model = create_model(name)
    return (
        model.family == study.family
        and set(study.tables) <= {each.name for each in model.inputs}
        and set(study.options) <= set(model.options())
    )


PAIRS = [(n, s) for n in BUILT_IN for s in STUDIES if suits(n, STUDIES[s])]
EVERY_PAIR = [
    pytest.param(*pair, marks=() if pair in QUICK else pytest.mark.slow)
    for pair in PAIRS
    if pair not in REFUSED
]


class Trial:
    """A model with its tables read. Each result is worked out when it is first asked for."""

    RESULTS = ("prediction", "forecast", "likelihood")

    def __init__(self, name, options, tables):
        self.options, self.tables, self.asked = options, tables, create_model(name, options)
        self.data = self.asked.read({key: ss.Source(table) for key, table in tables.items()})
        self.model = self.asked.adapted_to(self.data)
        self.account = ss.account(self.asked, self.data)
        self.notices = self.data.attrs.get("notices", "").splitlines()

    def differs_from(self, other):
        if self.model == other.model and self.data.identical(other.data):
            return False
        return not all(same(getattr(self, each), getattr(other, each)) for each in self.RESULTS)

    @cached_property
    def values(self):
        """Near the defaults, but that no slope is zero and no two stages or sexes are alike."""
        values, priors = self.model.values(), self.model.resolved_priors()
        for name, value in values.items():
            if priors[name].fixed is None:
                values[name] = (value or 0.3) * (0.92 + zlib.crc32(name.encode()) % 997 / 15_000)
        return values

    @cached_property
    def draws(self):
        draws = xr.Dataset(coords={"draw": [0, 1]})
        for each in self.model.parameters:
            labels = {"draw": [0, 1]} | {dim: self.data[dim].values for dim in each.dims}
            draws[each.name] = xr.DataArray(self.values[each.name], labels, tuple(labels))
            if each.dims:  # or it would not matter which site, group or class is which
                draws[each.name] *= np.linspace(0.8, 1, draws[each.name].shape[-1])
        if "break_share" in draws:
            draws["break_year"] = 1990 + 9 * draws["break_share"]
        return draws

    @cached_property
    def prediction(self):
        return self.model.predict(self.data, self.draws, np.random.default_rng(0))

    @cached_property
    def forecast(self):
        if self.model.family == "phenology" and "temperature" in self.data:
            return Seasons(self.model, self.data["temperature"], self.draws).outcomes()
        if not isinstance(self.model, Forecasts):
            return xr.Dataset()
        return self.model.forecast(self.data, self.draws, 2, np.random.default_rng(0))

    @cached_property
    def report(self):
        """The tables and findings that the model's family adds to a report."""
        groups = {"observed_data": self.data, "posterior": self.draws.expand_dims(chain=[0])}
        groups["prior"] = groups["posterior"]
        replicates = self.model.replicate(self.data, self.draws, np.random.default_rng(0))
        groups["posterior_predictive"] = replicates.expand_dims(chain=[0])
        record = {"method": self.model.method().name, "seed": 0, "converged": True, "problems": []}
        sections = family_sections(ss.Fit(self.model, groups, pd.DataFrame(), record))
        tables = [table.frame.to_csv() for section in sections for table in section.tables]
        return tables + [finding.text for section in sections for finding in section.findings]

    @cached_property
    def likelihood(self):
        """The graph's, which has terms that no prediction does, such as the control visits."""
        if self.model.method().name == "pmmh":  # whose likelihood is that of its predictions
            return xr.Dataset()
        graph = self.model.build(self.data)
        point = {
            free: pt.full_like(free, np.float64(self.values.get(free.name, 0.3)))
            for free in graph.free_RVs
        }
        terms = clone_replace(likelihood_terms(graph), point)
        for index, variable in enumerate(graph.observed_RVs):
            terms[index] = pm.logp(terms[index], graph.rvs_to_values[variable])
        total = pytensor.function([], pt.sum([term.sum() for term in terms]), mode=UNCOMPILED)
        with np.errstate(all="ignore"):  # both branches of each switch are evaluated
            return xr.Dataset({"log_likelihood": float(total())})


def same(one, other):
    """Whether the numbers are the same. Labels are no result."""
    return set(one) == set(other) and all(
        one[name].shape == other[name].shape
        and np.allclose(one[name], other[name], rtol=1e-9, atol=0, equal_nan=True)
        for name in one
    )


@cache
def original(name, study):
    """The study, with an unrelated column in each table."""
    _, tables, options = STUDIES[study]
    tables = {
        key: table.assign(**{f"{key}_extra": np.arange(len(table)) % 3 + 0.5})
        for key, table in tables.items()
    }
    return Trial(name, options, tables)


def changed_columns(column):
    """Other contents for a column: in a few single cells, and then throughout."""
    known = column.dropna()
    rows = known.index[[len(known) // 4, -1, 0]]
    if column.dtype.kind in "ifM":
        step = pd.Timedelta(days=1) if column.dtype.kind == "M" else 1
        step = 0.001 if column.name in ("lon", "lat") else step
        for row in rows:
            yield column.mask(column.index == row, column + step)
            yield column.mask(column.index == row, column - step)
        yield column + step
    if column.dtype.kind == "f":
        yield column / 10
    for row in rows:
        for other in known[known != known[row]].unique()[:2]:
            yield column.mask(column.index == row, other)
    if column.dtype.kind not in "ifM":
        yield column.mask(column.index == rows[0], "other")
    yield pd.Series(np.roll(column, 1), column.index)
    yield pd.Series(column.to_numpy()[::-1], column.index)


def column_fault(name, first, key, header):
    """What is wrong with the account of one column, if anything is."""
    table, read, refused = first.tables[key], False, False
    unused = header in first.account.unused.get(key, ())
    for column in changed_columns(table[header]):
        tables = first.tables | {key: table.assign(**{header: column})}
        try:
            trial = Trial(name, first.options, tables)
            if unused and header not in trial.account.unused.get(key, ()):
                continue  # as when patches come to overlap
            if trial.differs_from(first):
                return "is called unused, but changes the results" if unused else None
        except ss.InputError:
            refused = True
            continue
        if unused and read:
            return None
        read = True
    if refused and f"{key}.{header}" in KEYS:
        return None
    return "changes nothing, and is not called unused" if read and not unused else None


@pytest.mark.parametrize(("name", "study"), EVERY_PAIR)
def test_every_column_matters_or_is_called_unused(name, study):
    first = original(name, study)
    assert np.isfinite(first.likelihood.get("log_likelihood", 0))
    faults = {
        f"{key}.{header}": fault
        for key, table in first.tables.items()
        for header in table
        if (fault := column_fault(name, first, key, header))
    }
    assert not faults, f"{faults}. Use the column, or correct the model's column_uses."


def changed_options(first):
    """The name under which each change would be called unused, and the change."""
    for option in first.asked.options().keys() & OTHER_VALUES.keys():
        for value in OTHER_VALUES[option]:
            yield option, {option: value}
    values = {name: 0.9 * value or 0.1 for name, value in first.asked.values().items()}
    for name, value in values.items():
        yield f"priors.{name}", {"priors": {name: value}}
    name, value = next(iter(values.items()))
    joint = JointPrior((name,), (False,), (value,), ((1e-4 * value**2,),))
    yield "joint_prior", {"joint_prior": joint}


def option_fault(name, first, label, change):
    """What is wrong with the account of one option, if anything is."""
    (option, value), *_ = change.items()
    try:
        trial = Trial(name, first.options | change, first.tables)
        differs = trial.report != first.report if option in REPORTED else trial.differs_from(first)
        if option == "default_priors":  # which acts on the priors, and need not on a likelihood
            differs = differs or trial.model.resolved_priors() != first.model.resolved_priors()
    except ss.InputError as error:
        words = [*label.replace(".", "_").split("_"), *map(str, np.ravel([value]))]
        named = any(word.removesuffix("s") in str(error) for word in words)
        return None if named else f"is refused without being named: {error}"
    if label in trial.account.unused_options:
        return "is called unused, but changes the results" if differs else None
    settled = first.model.options().get(option) == trial.asked.options()[option]
    noticed = str(value) in "".join(set(trial.notices) - set(first.notices))
    return None if differs or settled or noticed else "changes nothing, and is not called unused"


@pytest.mark.parametrize(("name", "study"), EVERY_PAIR)
def test_every_option_matters_or_is_called_unused(name, study):
    first = original(name, study)
    faults = [
        f"{change} {fault}"
        for label, change in changed_options(first)
        if (fault := option_fault(name, first, label, change))
    ]
    assert not faults, "\n".join([*faults, "Use the option, or correct the model's idle_options."])


@pytest.mark.parametrize("name", BUILT_IN)
def test_no_option_escapes(name):
    options = {field.name for field in dataclasses.fields(create_model(name))}
    untried = options - {*OTHER_VALUES, "priors", "joint_prior"}
    assert not untried, f"Add a value other than the default for {untried} to OTHER_VALUES."


@pytest.mark.parametrize("name", BUILT_IN)
def test_no_input_or_column_escapes(name, monkeypatch):
    wanted, given, inputs = set(), set(), set()

    def watched(source, columns, *arguments, **keywords):
        table = read_table(source, columns, *arguments, **keywords)
        for column in columns:
            wanted.add(f"{keywords.get('input_name')}.{column.name}")
            if column.name in table:
                given.add(f"{keywords.get('input_name')}.{column.name}")
        return table

    for path, module in list(sys.modules.items()):
        if path.startswith("statespace.") and vars(module).get("read_table") is read_table:
            monkeypatch.setattr(module, "read_table", watched)
    for _, tables, options in (STUDIES[study] for model, study in PAIRS if model == name):
        create_model(name, options).read({key: ss.Source(table) for key, table in tables.items()})
        inputs |= set(tables)
    untried = ({each.name for each in create_model(name).inputs} - inputs) | (wanted - given)
    assert not untried, f"Add a study with {untried} to tests/models/varied_studies.py."
