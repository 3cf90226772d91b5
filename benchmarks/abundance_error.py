"""How far the abundance model's filter is from the truth.

python -m benchmarks.abundance_error likelihood   # against enumeration and a particle filter
python -m benchmarks.abundance_error bias         # of its estimates, from many large surveys
"""

import argparse
import dataclasses
from functools import partial

import numpy as np

from statespace.models.metapopulation.abundance.filter.likelihood import quality_grid
from tests.models.metapopulation.abundance import oracles
from tests.models.metapopulation.abundance.surveys import (
    SPECIES,
    filter_log_likelihood,
    likelihood_of,
    plain_survey,
)

PAIR = np.array([[0.0, 0], [250, 0]])
FOUR = np.array([[0.0, 0], [250, 0], [100, 400], [700, 200]])
PATCHES = 600
CHANCES = ("detection", "survival", "quality_change", "initial_occupancy")
SHOWN = (
    *("detection", "survival", "growth", "capacity", "immigration", "dispersal_distance"),
    *("capacity_quality_slope", "quality_change", "growth_variation", "clumping"),
)


def likelihood(surveys: int, rng: np.random.Generator) -> None:
    """Ten-year surveys of close patches."""
    print("| Species | Reference | Mean log likelihood | Mean error | Mean absolute | Largest |")
    for species, (values, visits) in SPECIES.items():
        for title, points in (("2 patches, enumerated", PAIR), ("4 patches, particles", FOUR)):
            links, found = oracles.exponential_links(points, values["dispersal_distance"]), []
            exact = (
                oracles.Enumeration(values, links, *quality_grid(8), 45) if points is PAIR else None
            )
            for _ in range(surveys):
                counts = oracles.simulate(values, links, 10, visits, rng)[0]
                if exact:
                    truth = exact.log_likelihood(counts)
                else:
                    truth = oracles.particle_log_likelihood(values, links, counts, 40_000, rng)
                found.append((truth, filter_log_likelihood(values, points, counts) - truth))
            truth, error = np.array(found).T
            print(
                f"| {species} | {title} | {truth.mean():.1f} | {error.mean():+.2f} | "
                f"{abs(error).mean():.2f} | {abs(error).max():.2f} |",
                flush=True,
            )


def bias(surveys: int, rng: np.random.Generator) -> None:
    """The shift of each estimate, in posterior sds of a survey of 150 patches and 12 years.

    An exact likelihood has no slope at the truth, on average. The filter's mean slope over surveys
    of 600 patches, with continuous quality, is turned into a shift by one Newton step. Parameters
    are logarithms or logits, with priors of sd 1. Chance adds about ±0.5 / √surveys.
    """
    annual, lasting = SPECIES["annual"][0], SPECIES["long-lived"][0]
    larger = {"capacity_quality_slope": 0.7, "quality_change": 0.03, "immigration": 0.03}
    tens = larger | {"capacity": 30.0, "initial_abundance": 30.0}
    hundreds = larger | {"capacity": 200.0, "initial_abundance": 300.0, "growth": 2.0}
    cases = {
        "annual": (annual | {"immigration": 0.1}, 1, [8]),
        "long-lived": (lasting | {"immigration": 0.04}, 3, [8]),
        "long-lived, larger": (lasting | tens, 3, [8, 16]),
        "annual, larger": (annual | hundreds | {"growth_variation": 0.2}, 1, [8, 16, 32]),
    }
    print(f"| Species | Typical count | Levels | {' | '.join(SHOWN)} | Largest of all |")
    points = rng.uniform(0, 500 * np.sqrt(PATCHES), (PATCHES, 2))
    for title, (values, visits, grids) in cases.items():
        links = oracles.exponential_links(points, values["dispersal_distance"])
        free = [name for name in values if name != "detection" or visits > 1]
        slopes, curvatures = {levels: [] for levels in grids}, {}
        for _ in range(surveys):
            counts = oracles.simulate(values, links, 12, visits, rng)[0]
            model, data = plain_survey(values, points, counts)
            for levels in grids:
                evaluate = likelihood_of(dataclasses.replace(model, quality_levels=levels), data)[0]
                slope = partial(_slope, evaluate, values, free)
                slopes[levels].append(at_truth := slope(0.0))
                if levels not in curvatures:
                    rows = [at_truth - slope(step) for step in 1e-4 * np.eye(len(free))]
                    curvatures[levels] = np.array(rows) / 1e-4
        for levels in grids:
            sizes, axes = np.linalg.eigh(curvatures[levels] + curvatures[levels].T)
            covariance = axes / (1 + abs(sizes) / 2 * 150 / PATCHES) @ axes.T
            step = covariance @ np.mean(slopes[levels], axis=0) * 150 / PATCHES
            shift = dict(zip(free, step / np.sqrt(np.diag(covariance)), strict=True))
            cells = " | ".join(f"{shift[name]:+.1f}" if name in free else "" for name in SHOWN)
            worst = max(free, key=lambda name: abs(shift[name]))
            print(
                f"| {title} | {model.typical_count:g} | {levels} | {cells} | "
                f"{shift[worst]:+.1f} {worst} |",
                flush=True,
            )


def _slope(evaluate, values, free, step):
    """Of the log likelihood, a step away from the truth."""
    is_chance, truth = np.isin(free, CHANCES), np.array([values[name] for name in free])
    at = truth * np.exp(step) / np.where(is_chance, 1 + truth * np.expm1(step), 1)
    given = values | dict(zip(free, at, strict=True))
    by = evaluate({name: np.array(value) for name, value in given.items()})[1]
    return np.array([by[name] for name in free]) * at * np.where(is_chance, 1 - at, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["likelihood", "bias"])
    parser.add_argument("--surveys", type=int, default=15)
    arguments = parser.parse_args()
    if arguments.part == "likelihood":
        likelihood(arguments.surveys, np.random.default_rng(1))
    else:
        bias(arguments.surveys, np.random.default_rng(1))
