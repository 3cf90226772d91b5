"""How far the abundance model's filter is from the truth.

python -m benchmarks.abundance_error likelihood   # against enumeration and a particle filter
python -m benchmarks.abundance_error bias         # of its estimates, from many simulated surveys
"""

import argparse
import dataclasses

import numpy as np

from statespace.models.metapopulation.count_filter.quality_grid import quality_grid
from tests.models.metapopulation.abundance import oracles
from tests.models.metapopulation.abundance.surveys import (
    SPECIES,
    filter_log_likelihood,
    likelihood_of,
    plain_survey,
)

PAIR = np.array([[0.0, 0], [250, 0]])
FOUR = np.array([[0.0, 0], [250, 0], [100, 400], [700, 200]])
PATCHES = 150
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

    An exact likelihood has no slope at the truth, on average. The filter's mean slope over many
    surveys with continuous quality is turned into a shift by one Newton step, with their covariance
    for the information. Parameters are logarithms or logits, with priors of sd 1. Chance adds about
    ±1 / √surveys.
    """
    annual, lasting = SPECIES["annual"][0], SPECIES["long-lived"][0]
    larger = {"capacity_quality_slope": 0.7, "quality_change": 0.03, "immigration": 0.03}
    tens = larger | {"capacity": 30.0, "initial_abundance": 30.0}
    hundreds = larger | {"capacity": 200.0, "initial_abundance": 300.0, "growth": 2.0}
    cases = {
        "long-lived, larger": (lasting | tens, 3, [8, 16]),
        "annual": (annual | {"immigration": 0.1}, 1, [8]),
        "long-lived": (lasting | {"immigration": 0.04}, 3, [8]),
        "annual, larger": (annual | hundreds | {"growth_variation": 0.2}, 1, [8, 16, 32]),
    }
    print(f"| Species | Typical count | Levels | {' | '.join(SHOWN)} | Largest of all |")
    points = rng.uniform(0, 500 * np.sqrt(PATCHES), (PATCHES, 2))
    for title, (values, visits, grids) in cases.items():
        links = oracles.exponential_links(points, values["dispersal_distance"])
        free = [name for name in values if name != "detection" or visits > 1]
        model, data = plain_survey(
            values, points, oracles.simulate(values, links, 12, visits, rng)[0]
        )
        slopes = {levels: [] for levels in grids}
        for _ in range(surveys):
            survey = _with_counts(data, oracles.simulate(values, links, 12, visits, rng)[0])
            for levels in grids:
                evaluate, _ = likelihood_of(
                    dataclasses.replace(model, quality_levels=levels), survey
                )
                slopes[levels].append(_slope(evaluate, values, free))
        for levels in grids:
            covariance = np.linalg.inv(np.eye(len(free)) + np.cov(np.transpose(slopes[levels])))
            step = covariance @ np.mean(slopes[levels], axis=0)
            shift = dict(zip(free, step / np.sqrt(np.diag(covariance)), strict=True))
            cells = " | ".join(f"{shift[name]:+.1f}" if name in free else "" for name in SHOWN)
            worst = max(free, key=lambda name: abs(shift[name]))
            print(
                f"| {title} | {model.typical_count:g} | {levels} | {cells} | "
                f"{shift[worst]:+.1f} {worst} |",
                flush=True,
            )


def _with_counts(data, counts):
    arrays = {"count": counts.max(axis=2), "occupied": counts.max(axis=2).clip(max=1)}
    arrays |= {"visit_count": counts, "visit_occupied": counts.clip(max=1)}
    return data.assign({n: data[n].copy(data=array) for n, array in arrays.items() if n in data})


def _slope(evaluate, values, free):
    """Of the log likelihood at the truth, for each logarithm or logit."""
    by = evaluate({name: np.array(value) for name, value in values.items()})[1]
    return [by[n] * values[n] * (1 - values[n] if n in CHANCES else 1) for n in free]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["likelihood", "bias"])
    parser.add_argument("--surveys", type=int, help="15 for the likelihood, and 100 for the bias")
    arguments = parser.parse_args()
    if arguments.part == "likelihood":
        likelihood(arguments.surveys or 15, np.random.default_rng(1))
    else:
        bias(arguments.surveys or 100, np.random.default_rng(1))
