"""The filter and what is drawn from it, against enumeration and a particle filter."""

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

from statespace.models.metapopulation.count_filter.quality_grid import quality_grid
from tests.models.metapopulation.abundance import oracles
from tests.models.metapopulation.abundance.surveys import (
    SPECIES,
    filter_log_likelihood,
    plain_survey,
)

PLACES = np.array([[0.0, 0], [250, 0], [100, 400], [700, 200]])
NAN = np.nan


def enumeration(values, patches, most):
    links = oracles.exponential_links(PLACES[:patches], values["dispersal_distance"])
    return oracles.Enumeration(values, links, *quality_grid(8), most), links


def repeated(values, draws):
    return xr.Dataset(values).expand_dims(draw=draws)


@pytest.mark.parametrize(
    "visits", [[0, 0, 0], [3, NAN, NAN], [2, 0, 4], [-1, 0, -1], [-1, 3, 1], [900, 1010, 950]]
)
def test_a_first_survey_is_exact(visits):
    values = SPECIES["long-lived"][0] | {"initial_abundance": 2.0 + np.nanmax(visits)}
    counts, animals = np.array([[visits], [[0, NAN, NAN]]], float), np.arange(30_000)
    quality, chances = quality_grid(8)
    occupied, mean, size = oracles.first_year(values, quality[:, None])
    beyond = stats.nbinom.pmf(animals - 1, size, size / (size + mean))
    prior = chances @ np.where(animals == 0, 1 - occupied, occupied * beyond)
    exact = sum(np.log(prior @ oracles.chance_of_visits(c[0], animals, 0.6)) for c in counts)
    found = filter_log_likelihood(values, PLACES[:2], counts, quality_levels=8)
    assert found == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("species", SPECIES)
@pytest.mark.parametrize("patches", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_likelihood_is_near_that_of_enumeration(species, patches):
    (values, visits), rng, errors = SPECIES[species], np.random.default_rng(3), []
    values = values | {"background_immigration": 0.4}
    exact, links = enumeration(values, patches, 40)
    for _ in range(12):
        counts = oracles.simulate(values, links, 8, visits, rng)[0]
        counts[:, 2], counts[:, 4:6] = -counts[:, 2].clip(max=1), NAN
        found = filter_log_likelihood(values, PLACES[:patches], counts, quality_levels=8)
        errors.append(found - exact.log_likelihood(counts))
    assert np.abs(errors).mean() < 0.08 * patches


@pytest.mark.slow
@pytest.mark.parametrize("species", SPECIES)
def test_the_likelihood_is_near_that_of_a_particle_filter(species):
    (values, visits), rng, errors = SPECIES[species], np.random.default_rng(4), []
    links = oracles.exponential_links(PLACES, values["dispersal_distance"])
    for _ in range(8):
        counts = oracles.simulate(values, links, 8, visits, rng)[0]
        exact = oracles.particle_log_likelihood(values, links, counts, 100_000, rng)
        errors.append(filter_log_likelihood(values, PLACES, counts) - exact)
    assert np.abs(errors).mean() < 0.4


def test_steady_numbers_are_predicted_more_sharply_than_a_poisson_could():
    values = SPECIES["long-lived"][0] | {"survival": 0.9, "growth": 0.15, "capacity": 30.0}
    values |= {"detection": 0.9, "initial_abundance": 20.0}
    counts = np.array([[[18, 19, 18], [18, 18, 19], [19, 17, 18], [18, 19, 19]]], float)
    exact, _ = enumeration(values, 1, 70)
    found = filter_log_likelihood(values, PLACES[:1], counts, quality_levels=8)
    # At best a Poisson gives 20 animals a chance of 0.089, where this gives about 0.2, in 3 years.
    assert found == pytest.approx(exact.log_likelihood(counts), abs=0.25)


def test_the_chances_of_a_largest_count_add_up_and_match_its_samples():
    values, largest = SPECIES["long-lived"][0], np.arange(30)
    counts = np.full((30, 2, 3), 0.0)
    counts[:, 0], counts[:, 1, 1] = [5, 3, 4], largest
    points = np.column_stack([1e5 * largest, 0 * largest])
    model, data = plain_survey(values, points, counts)
    predicted = model.predict(data, repeated(values, 100), np.random.default_rng(0)).isel(year=1)
    chances = np.exp(predicted["log_density"][0].to_numpy())
    assert chances.sum() == pytest.approx(1, abs=2e-3)
    assert 1 - chances[0] == pytest.approx(float(predicted["p_detected"][0, 0]), abs=1e-6)
    samples = predicted["sample"].to_numpy()
    assert samples.mean() == pytest.approx(chances @ largest, abs=4 * stats.sem(samples, None))


@pytest.mark.slow
def test_hidden_numbers_heed_later_surveys():
    values = SPECIES["long-lived"][0]
    counts = np.array([[[1, 1, 0], [NAN] * 3, [6, 7, 5]]], float)
    exact, _ = enumeration(values, 1, 40)
    # An exact count of n in the gap has the chance of n and of the other surveys together.
    before = exact._ahead(exact.filtered(counts[:, :1])[1])
    after = exact._evidence(counts[:, 2])
    joint = [
        np.sum(exact._ahead(before * (exact.animals == n)[:, None]) * after) for n in range(41)
    ]
    expected = special.softmax(np.log(joint)) @ np.arange(41)
    assert expected > 2 * (before[:, 0] @ exact.animals)
    model, data = plain_survey(values, PLACES[:1], counts, quality_levels=8)
    states = model.hidden_states(data, repeated(values, 1000), np.random.default_rng(0))
    assert float(states["true_abundance"][:, 0, 1].mean()) == pytest.approx(expected, rel=0.1)
    assert (states["true_abundance"][:, 0, 2] >= 7).all()


@pytest.mark.slow
def test_a_year_with_nothing_seen_is_occupied_as_often_as_by_enumeration():
    values, draws = SPECIES["annual"][0], 600
    counts = np.array([[[2], [0], [0]]], float)
    exact, _ = enumeration(values, 1, 40)
    belief = exact.filtered(counts[:, :2])[1]
    after = exact._evidence(counts[:, 2])
    held, empty = (
        np.sum(exact._ahead(belief * state[:, None]) * after)
        for state in (exact.animals > 0, exact.animals == 0)
    )
    expected = held / (held + empty)
    model, data = plain_survey(values, PLACES[:1], counts, quality_levels=8)
    states = model.hidden_states(data, repeated(values, draws), np.random.default_rng(0))
    error = np.sqrt(expected * (1 - expected) / draws)
    assert float(states["true_occupancy"][:, 0, 1].mean()) == pytest.approx(expected, abs=4 * error)
    assert 4 * error < expected


@pytest.mark.parametrize("species", SPECIES)
def test_the_simulator_agrees_with_one_written_apart(species):
    values, rng, copies = SPECIES[species][0], np.random.default_rng(5), 300
    points = np.concatenate([PLACES + 1e5 * copy for copy in range(copies)])
    model, data = plain_survey(values, points, np.zeros((len(points), 1, 1)), reach=5000)
    ours = model.simulate(values, 6, rng, data)["true_abundance"][:, -1].to_numpy()
    links = oracles.exponential_links(PLACES, values["dispersal_distance"])
    animals, quality = oracles.start(values, (20 * copies, 4), rng)
    for _ in range(5):
        animals, quality = oracles.step(values, links, animals, quality, rng)
    for measure in (np.sign, np.positive, np.sqrt):
        own, other = measure(ours).reshape(-1, 4).mean(axis=1), measure(animals).mean(axis=1)
        assert own.mean() == pytest.approx(other.mean(), abs=4 * stats.sem(own))
