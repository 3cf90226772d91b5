"""How far the abundance model's filter is from the truth.

python -m benchmarks.abundance_error likelihood   # against enumeration and a particle filter
python -m benchmarks.abundance_error bias         # of its estimates, from very large surveys
"""

import argparse

import numpy as np
from scipy import optimize, special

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


def bias(patches: int, rng: np.random.Generator) -> None:
    """Maximum likelihood from many patches over 12 years, where quality is continuous.

    Each cell is the estimate over the truth; and then that error, on the scale of the logarithm or
    logit, in standard errors of a survey of 150 patches. Chance adds ±√(150 / patches) to those.
    """
    annual, lasting = SPECIES["annual"][0], SPECIES["long-lived"][0]
    larger = {"capacity_quality_slope": 0.7, "quality_change": 0.03, "immigration": 0.03}
    hundreds = larger | {"capacity": 200.0, "initial_abundance": 300.0, "growth": 2.0}
    cases = {
        "annual, a few": (annual | {"immigration": 0.1}, 1, [8]),
        "long-lived, a few": (lasting | {"immigration": 0.04}, 3, [8]),
        "long-lived, tens": (
            lasting | larger | {"capacity": 30.0, "initial_abundance": 30.0},
            3,
            [8, 16],
        ),
        "annual, hundreds": (annual | hundreds | {"growth_variation": 0.2}, 1, [8, 16, 32]),
    }
    print(f"| Species | Levels | {' | '.join(SHOWN)} |")
    points = rng.uniform(0, 500 * np.sqrt(patches), (patches, 2))
    for title, (values, visits, grids) in cases.items():
        links = oracles.exponential_links(points, values["dispersal_distance"])
        counts = oracles.simulate(values, links, 12, visits, rng)[0]
        free = [name for name in values if name != "detection" or visits > 1]
        for levels in grids:
            model, data = plain_survey(values, points, counts, quality_levels=levels)
            ratio, errors = _maximum(likelihood_of(model, data)[0], values, free)
            cells = (
                f"{ratio[name]:.2f} ({errors[name] * np.sqrt(150 / patches):+.1f})"
                if name in free
                else ""
                for name in SHOWN
            )
            print(f"| {title} | {levels} | {' | '.join(cells)} |", flush=True)


def _maximum(evaluate, values, free):
    """Estimates over the truth, and their errors in standard errors."""
    is_chance, truth = np.isin(free, CHANCES), np.array([values[name] for name in free])
    start = np.where(is_chance, special.logit(truth.clip(max=0.999)), np.log(truth))

    def natural(x):
        return np.where(is_chance, special.expit(x), np.exp(x))

    def cost(x):
        at = natural(x)
        given = values | dict(zip(free, at, strict=True))
        total, by = evaluate({name: np.array(value) for name, value in given.items()})
        # A faint pull, for a parameter that even so large a survey leaves free.
        slope = np.array([by[name] for name in free]) * at * np.where(is_chance, 1 - at, 1)
        return 0.05 * (x - start) @ (x - start) - total, 0.1 * (x - start) - slope

    def curvature(x):
        rows = np.array([cost(x + step)[1] - cost(x)[1] for step in 1e-4 * np.eye(len(x))]) / 1e-4
        sizes, axes = np.linalg.eigh(rows + rows.T)
        return axes / np.sqrt(abs(sizes) / 2 + 0.1)

    factor = curvature(start)

    def whitened(u):
        total, slope = cost(start + factor @ u)
        return total, slope @ factor

    steps = optimize.minimize(whitened, 0 * start, jac=True, options={"gtol": 0.02}).x
    best = start + factor @ steps
    errors = (best - start) / np.linalg.norm(curvature(best), axis=1)
    return (dict(zip(free, each, strict=True)) for each in (natural(best) / truth, errors))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["likelihood", "bias"])
    parser.add_argument("--surveys", type=int, default=15)
    parser.add_argument("--patches", type=int, default=900)
    arguments = parser.parse_args()
    if arguments.part == "likelihood":
        likelihood(arguments.surveys, np.random.default_rng(1))
    else:
        bias(arguments.patches, np.random.default_rng(1))
