"""The hand-written reverse pass, against finite differences."""

import numpy as np
import pandas as pd
import pytest

from statespace.models import Abundance
from statespace.models.metapopulation.abundance.filter import likelihood
from statespace.numerics import threads
from tests.models.metapopulation.abundance.surveys import likelihood_of, long_table, one_draw, read

STEADY = {"survival": 0.85, "growth": 0.25, "clumping": 0.05, "growth_variation": 0.05}
CASES = {
    "annual": ({"annual": True, "districts": "smooth", "district_count": 3}, {}, 1),
    "long-lived": (
        {
            "dispersal_kernel": "fat-tailed",
            "year_effects": ("growth", "immigration", "survival", "detection"),
            "survival_covariates": ("shade",),
            "emigration_covariates": ("area",),
            "growth_covariates": "~ shade * rain",
            "detection_covariates": "~ wind + (1 | observer)",
            "districts": "network",
            "competition_range": 400,
        },
        STEADY | {"detection": 0.75},
        3,
    ),
    "thousands": (
        {"dispersal_kernel": "gaussian"},
        {"capacity": 2000, "initial_abundance": 900},
        2,
    ),
    "steady hundreds": (
        {},
        STEADY
        | {"capacity": 400, "initial_abundance": 300, "detection": 0.9, "quality_change": 1e-4},
        3,
    ),
}


def varied_survey(options, values, visits, rng, patches=11, years=5):
    """With gaps, presence alone, a patch that appears and covariates at every level."""
    table = pd.DataFrame({"patch": [f"P{i}" for i in range(patches)]}).assign(
        x=300.0 * np.arange(patches),
        y=rng.uniform(0, 500, patches),
        area=rng.uniform(200, 3000, patches),
        shade=rng.normal(size=patches),
        network=np.arange(patches) % 2,
        first_year=[2002] + [np.nan] * (patches - 1),
    )
    blank = np.zeros((patches, years, 1))
    blank[0, :2] = np.nan
    design = read(Abundance(), table, long_table(blank))
    simple = Abundance(annual=options.get("annual", False))
    animals = simple.simulate(values, years, rng, design)["true_abundance"].to_numpy()
    counts = 1.0 * rng.binomial(animals[..., None].repeat(visits, 2), values.get("detection", 0.5))
    counts[(rng.random(counts.shape) < 0.15) & (counts > 0)] = -1
    counts[rng.random(counts.shape) < 0.15] = counts[0, :2] = np.nan
    rows = long_table(counts)
    rows = rows.assign(wind=rng.normal(size=len(rows)), observer=rng.integers(3, size=len(rows)))
    weather = pd.DataFrame({"year": 2000 + np.arange(years), "rain": rng.normal(size=years)})
    return read(Abundance(**options), table, rows, year_covariates=weather)


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_matches_finite_differences(case):
    options, given, visits = CASES[case]
    rng = np.random.default_rng(1)
    data, model = varied_survey(options, given, visits, rng), Abundance(**options)
    slopes = {p.name: rng.normal(0, 0.2) for p in model.adapted_to(data).formula_parameters}
    slopes = {name: value for name, value in slopes.items() if "_on_" in name}
    values = one_draw(model, data, rng, **given, **slopes)
    evaluate, _ = likelihood_of(model, data)
    gradient = evaluate(values)[1]
    for name, value in values.items():
        step = 1e-5 * (rng.normal(size=value.shape) if value.ndim else value)
        up, down = (evaluate(values | {name: value + sign * step})[0] for sign in (1, -1))
        expected = pytest.approx((up - down) / 2, rel=2e-4, abs=2e-9)
        assert np.sum(gradient[name] * step) == expected, name


def test_threads_change_nothing(monkeypatch):
    options, given, visits = CASES["long-lived"]
    rng = np.random.default_rng(2)
    data, model = varied_survey(options, given, visits, rng, patches=30), Abundance(**options)
    values = one_draw(model, data, rng, **given)
    total, gradient = likelihood_of(model, data)[0](values)
    monkeypatch.setattr(likelihood, "_CELLS_FOR_A_THREAD", 1)
    with threads.granted(3):
        again, other = likelihood_of(model, data)[0](values)
    assert again == total
    np.testing.assert_equal(other, gradient)
