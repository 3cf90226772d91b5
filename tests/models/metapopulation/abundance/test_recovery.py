"""Parameters are recovered from simulators that share no code with the model.

Neither follows it in every detail: quality is continuous, variation is lognormal, and the first
survey comes after some years of the dynamics.
"""

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from tests.models.metapopulation.abundance.oracles import exponential_links
from tests.models.metapopulation.abundance.surveys import long_table, read

pytestmark = pytest.mark.slow
UNSEEN_YEARS = 8


def landscape(patches, side, rng):
    """A table of patches that cannot overlap, and their standardised log areas."""
    across = int(np.ceil(np.sqrt(3 * patches)))
    cells = rng.choice(across**2, patches, replace=False)
    points = (
        np.column_stack(np.divmod(cells, across)) + rng.uniform(0, 0.4, (patches, 2))
    ) / across
    size = rng.normal(size=patches)
    size = (size - size.mean()) / size.std()
    table = pd.DataFrame(side * points, columns=["x", "y"]).assign(area=300 * np.exp(0.6 * size))
    return table.assign(patch=[f"P{i}" for i in range(patches)]), size


def moths(v, rng, patches=150, years=12):
    """Each founder leaves a brood of geometric size. One count a year, in some years presence."""
    table, size = landscape(patches, 6000, rng)
    links = exponential_links(table[["x", "y"]].to_numpy(), v["dispersal_distance"])
    quality, animals, counts = rng.normal(size=patches), np.full(patches, 4), []
    brood = 0.3
    for _ in range(UNSEEN_YEARS + years):
        counts.append(rng.binomial(animals, v["detection"]))
        room = v["capacity"] * np.exp(
            v["capacity_on_area"] * size + v["capacity_quality_slope"] * quality
        )
        breeders = room * (1 - np.exp(-animals / room))
        own = v["growth"] * np.exp(0.15 * quality) * breeders
        arriving = (v["immigration"] * links @ breeders + 0.05) * np.exp(
            v["immigration_on_area"] * size + 0.4 * quality
        )
        own, arriving = (mean * rng.lognormal(-0.045, 0.3, patches) for mean in (own, arriving))
        founders = rng.poisson((own + arriving) * rng.lognormal(0, v["growth_sd"]) / brood)
        animals = rng.poisson(rng.gamma(founders, brood))
        quality = np.where(rng.random(patches) < 0.05, rng.normal(size=patches), quality)
    counts = 1.0 * np.array(counts[UNSEEN_YEARS:]).T[..., None]
    counts[:, 3] = -counts[:, 3].clip(max=1)
    counts[:, 7] = counts[rng.random(counts.shape) < 0.1] = np.nan
    return table, long_table(counts)


def pikas(v, rng, patches=240, years=12):
    """Animals that live for years, counted three times a year, less well in wind."""
    table, size = landscape(patches, 7600, rng)
    links = exponential_links(table[["x", "y"]].to_numpy(), v["dispersal_distance"])
    quality, animals, counts = rng.normal(size=patches), np.full(patches, 8), []
    wind = rng.normal(size=(UNSEEN_YEARS + years, patches, 3))
    for blowing in wind:
        odds = v["detection"] / (1 - v["detection"]) * np.exp(v["detection_on_wind"] * blowing)
        counts.append(rng.binomial(animals[:, None], odds / (1 + odds)))
        room = v["capacity"] * np.exp(
            v["capacity_on_area"] * size + v["capacity_quality_slope"] * quality
        )
        breeders = room * (1 - np.exp(-animals / room))
        young = v["growth"] * np.exp(0.1 * quality) * breeders * rng.lognormal(-0.02, 0.2, patches)
        arriving = (v["immigration"] * links @ breeders + 0.05) * np.exp(0.2 * quality)
        mean = (young + arriving) * rng.lognormal(0, v["growth_sd"])
        animals = rng.binomial(animals, v["survival"]) + rng.poisson(mean)
        quality = 0.99 * quality + np.sqrt(1 - 0.99**2) * rng.normal(size=patches)
    rows = long_table(1.0 * np.array(counts[UNSEEN_YEARS:]).swapaxes(0, 1))
    return table, rows.assign(wind=wind[UNSEEN_YEARS:].swapaxes(0, 1).ravel())


SHARED = {"dispersal_distance": 400, "capacity_on_area": 0.6, "capacity_quality_slope": 0.5}
STUDIES = {
    "annual": (
        moths,
        ss.models.Abundance(annual=True, priors={"detection": "Beta(120, 80)"}),
        SHARED
        | {"detection": 0.6, "growth": 1.2, "capacity": 5, "growth_sd": 0.35}
        | {"immigration": 0.08, "immigration_on_area": 0.4},
    ),
    "long-lived": (
        pikas,
        ss.models.Abundance(detection_covariates=["wind"]),
        SHARED
        | {"detection": 0.6, "growth": 0.45, "capacity": 8, "growth_sd": 0.25}
        | {"immigration": 0.03, "survival": 0.7, "detection_on_wind": -0.5},
    ),
}


@pytest.mark.parametrize("study", STUDIES)
def test_the_truth_is_recovered(study):
    simulator, model, truth = STUDIES[study]
    data = read(model, *simulator(truth, np.random.default_rng(1)))
    fit = ss.fit(model, data, seed=1, workers=1, chains=2, replicates=0)
    assert fit.converged
    draws = fit.draws(2000)
    errors = {}
    for name, value in truth.items():
        scale = np.positive if "_on_" in name else np.log
        errors[name] = float((scale(draws[name]).mean() - scale(value)) / scale(draws[name]).std())
    assert max(map(abs, errors.values())) < 3.3, errors
    assert np.mean(np.square(list(errors.values()))) < 3, errors
    # Or wide intervals would pass.
    assert draws["capacity_on_area"].std() < 0.15
    assert np.log(draws["dispersal_distance"]).std() < 0.5
