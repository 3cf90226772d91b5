"""On its own simulated data, every model holds its own against baselines and beats a wrong self.

The folds, predictions and scores are those of `validate`, by every label that it offers. Most fits
would take minutes, so the truth stands for the posterior: the parameters, and the effects of just
those places and years that the fold observed. A few cheap models are also really refitted.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import statespace as ss
from statespace.evaluation import validation
from statespace.evaluation.scores import detection_log_score
from statespace.models.metapopulation.example import invented_patches
from statespace.models.registry import BUILT_IN, create_model
from tests.known_fits import RATES, STAGES, known_fit

STANDARD_ERRORS = 2


@dataclass
class Study:
    """Simulated data, the values and effects behind them, and values that are clearly wrong."""

    model: ss.models.Model
    data: xr.Dataset
    values: dict
    wrong: dict
    effects: xr.Dataset = field(default_factory=xr.Dataset)


def patch_study(name, rng):
    """Twelve networks of 20 patches in 12 years."""
    model, years = create_model(name), 2000 + np.arange(12)
    networks = [invented_patches(20, rng).assign(network=str(i)) for i in range(12)]
    patches = pd.concat(each.assign(x=each.x + 2e4 * i) for i, each in enumerate(networks))
    patches["patch"] = patches.network + patches.patch
    design = ss.read_survey(patches, patches[["patch"]].assign(year=years[0], count=0))
    # Years are mild, so that a run of bad ones does not leave the later surveys empty.
    # Quality matters much, so that a model must learn it from a held-out patch's history.
    mild = {"laying_time_mean": -0.5, "laying_time_sd": 0.4, "edge_quality_slope": 2.5}
    values = mild if name in ("ibm", "spom") else {}
    v = model.values(values)

    def yearly(name):
        drawn = rng.normal(v.get(f"{name}_mean", 0), v[f"{name}_sd"], len(years))
        return xr.DataArray(drawn, {"transition": years})

    if name in ("ibm", "spom"):
        effects = {
            "patch_quality": xr.DataArray(rng.normal(size=len(patches)), {"patch": design.patch}),
            "winter_survival": expit(yearly("winter_survival")),
            "laying_time": np.exp(yearly("laying_time")),
        }
        wrong = {"background_immigration": 10.0}
    else:
        effects = {f"{target}_by_year": yearly(target) for target in model.year_effects}
        wrong = {
            "incidence": {"extinction_rate": 5.0},
            "abundance": {"background_immigration": 10.0},
        }.get(name, {"extinction": 0.9})
    data = model.simulate(values, len(years), rng, design)
    truth = xr.Dataset(v | effects).expand_dims("draw")
    data = data.assign(model.replicate(data, truth, rng).isel(draw=0).astype(float))
    return Study(model, data, values, wrong, xr.Dataset(effects))


def density_study(name, rng):
    """Eight very unequal sites in 14 years. The wrong model's are alike, and far too large."""
    model = create_model(name)
    v = model.values()
    size = next((name for name in ("capacity", "area") if name in v), None)
    values, wrong = {"intrinsic_rate_site_sd": 0.05}, {"intrinsic_rate": 1.5}
    if size:
        values = {size: 10 * v[size], f"{size}_site_sd": 2.0}
        wrong = {size: 1000 * v[size], f"{size}_site_sd": 0.01}
    if name == "allee":  # or nearly all the wrong model's loss is at one site, which proves little
        wrong["process_sd"] = 3.0
    # Left to itself a simulation starts at equilibrium, which the model does not assume.
    starts = model.simulate(values, 14, rng, sites=8)
    data = model.simulate(values, 14, rng, starts)
    effects = data[[f"{parameter.name}_site" for parameter in model.scattered]]
    return Study(model, data, values, wrong, effects)


def spread_counts_study(name, rng):
    model = create_model(name)
    data = model.simulate({}, 10, rng)
    model = model.adapted_to(data)
    effects = rng.normal(0, model.values()["year_sd"], 9)
    effects = xr.Dataset({"year_effect": ("year", effects)}, {"year": data.year.values[1:]})
    truth = effects.assign(model.values()).expand_dims("draw")
    data = data.assign(model.replicate(data, truth, rng).isel(draw=0))
    return Study(model, data, {}, {"variance": model.values()["variance"] / 4}, effects)


def plain_study(steps, wrong, values=None, **options):
    def study(name, rng):
        model = create_model(name, options)
        return Study(model, model.simulate(values or {}, steps, rng), values or {}, wrong)

    return study


FAMILIES = {"metapopulation": patch_study, "density": density_study}
OTHERS = {
    "spread": plain_study(40, {"speed": 12.0}),
    "spread-counts": spread_counts_study,
    "spread-map": spread_counts_study,
    "dispersal-distances": plain_study(200, {"variance": 1.0}),
    "movement": plain_study(8, {"mortality": 1.0}),
    "phenology": plain_study(6, {"development_larva": 0.003}, RATES, stages=STAGES),
}


def study_of(name):
    """A new model of no known family fails here, until it is given a study."""
    make = OTHERS.get(name) or FAMILIES[create_model(name).family]
    return make(name, np.random.default_rng(0))


def ways_of_validating(study):
    """The labels that `validate` offers: one for each different way of dividing the data."""
    with pytest.raises(ss.InputError, match="Choose from") as refusal:
        ss.validate(study.model, study.data, by="nothing")
    offered = str(refusal.value).rstrip(".").split("Choose from: ")[1].split(", ")
    divisions = {}
    for by in offered:
        groups = pd.factorize(study.data[by].values.astype(str))[0]
        if groups.any():
            divisions.setdefault((study.data[by].dims, *groups), by)
    return list(divisions.values())


def known_to(effects, model, training):
    """The effects of the places and years that were observed in `training`."""
    if not effects:
        return effects
    observed = training[model.responses(training)[0]].notnull()
    cells = observed.to_series()
    known = {dim: cells[cells].index.unique(dim).sort_values() for dim in observed.dims}
    known["transition"] = known["year"][:-1]
    return effects.isel({dim: np.isin(effects[dim], known[dim]) for dim in effects.dims})


def validated_at(study, by, values, effects, draws, monkeypatch):
    def told_the_answer(model, training, **_):
        fit = known_fit(model, training, draws if study.effects else 2, **values)
        sizes = {dim: fit.posterior.sizes[dim] for dim in ("chain", "draw")}
        known = known_to(effects, model, training).expand_dims(sizes)
        fit.groups["posterior"] = fit.posterior.assign(known.data_vars)
        return fit

    monkeypatch.setattr(validation, "fit", told_the_answer)
    return ss.validate(
        study.model, study.data, by, folds=1 if by == "year" else 2, seed=1, workers=1
    )


def leads(true, wrong):
    """The true model's lead over each rival in mean log score, with its standard error."""
    board = ss.compare({"true": true, "wrong": wrong}).scoreboard
    for rival in ("wrong", *board.ranked(models=False)):
        yield rival, *board.difference("true", rival)[:2]
    if board.target != "detection" and "p_detected" in true.predictions:
        # This is how a model of counts is scored when it meets one of presence.
        seen = board.observations.observed.to_numpy() > 0
        by_name = {n: detection_log_score(e.p_detected, seen) for n, e in board.pointwise.items()}
        for rival in board.ranked(models=False):
            yield (
                f"{rival}, on detection",
                *board.mean(pd.Series(by_name["true"] - by_name[rival]))[:2],
            )


def assert_true_model_wins(true, wrong):
    for rival, lead, error in leads(true, wrong):
        print(f"{true.model.name} by {true.record['by']}: {lead:+.3f} ± {error:.3f} over {rival}")
        least = STANDARD_ERRORS * error if rival == "wrong" else -STANDARD_ERRORS * error
        assert lead == np.inf or lead > least


QUICK = ("spread", "spread-counts")


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in BUILT_IN],
)
def test_the_true_model_wins_by_every_way_of_validating(name, monkeypatch):
    study = study_of(name)
    ways = ways_of_validating(study)
    assert ways
    without_sites = study.effects.drop_dims("site", errors="ignore")
    for by in ways:
        assert_true_model_wins(
            validated_at(study, by, study.values, study.effects, 100, monkeypatch),
            validated_at(study, by, study.values | study.wrong, without_sites, 5, monkeypatch),
        )


def test_every_model_has_a_study():
    assert [n for n in BUILT_IN if n not in OTHERS and create_model(n).family not in FAMILIES] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statespace.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    "wrong",
    [
        ss.models.Gompertz(pooling="pooled", priors={"regulation": 1}),
        ss.models.Spread(priors={"speed": 12}),
    ],
    ids=lambda model: model.name,
)
def test_the_true_model_wins_when_really_refitted(wrong):
    study = study_of(wrong.name)
    brief = {"folds": 2, "seed": 1, "workers": 1, "chains": 1, "warmup": 200, "draws": 300}
    for by in ways_of_validating(study):
        both = (ss.validate(model, study.data, by, **brief) for model in (study.model, wrong))
        assert_true_model_wins(*both)
