"""The chance of a year's largest count, by which models of repeat counts are scored."""

import math

import numpy as np

from statespace.models.metapopulation.abundance.filter import observation
from statespace.models.metapopulation.abundance.filter.cells import (
    CELLS,
    DISPERSION,
    EXCESS,
    OCCUPIED,
    WEIGHT,
)
from statespace.models.metapopulation.abundance.filter.passes import Tape
from statespace.numerics.lanes import LANES
from statespace.numerics.vector_math import exp, kernel, log, log1p


def log_chance_of_largest(tape: Tape, years: slice) -> np.ndarray:
    """For each (year, patch), given the years before; NaN where nothing was counted."""
    counts = tape.counts[years]
    largest = np.nan_to_num(counts).max(axis=2)
    scored = (largest > 0) | (np.isfinite(counts).any(axis=2) & (tape.known[years] == 0))
    density = np.where(scored, tape.evidence[years], np.nan)
    repeated = (largest > 0) & (np.isfinite(counts).sum(axis=2) > 1)
    if repeated.any():
        found = np.where(counts >= 0, tape.found[years], 0.0)[repeated]
        beliefs, cells = tape.beliefs[years][repeated], np.zeros(1, CELLS)
        largest = largest[repeated].astype(np.int64)
        density[repeated] = _sum(beliefs, largest, found, tape.log_factorials, cells)
    return density


@kernel
def _sum(
    beliefs: np.ndarray,
    largest: np.ndarray,
    found: np.ndarray,
    log_factorials: np.ndarray,
    cells: np.ndarray,
) -> np.ndarray:
    density, table, c = np.empty(len(largest)), np.empty(len(log_factorials)), cells[0]
    for cell in range(len(largest)):
        end, total = _tabulate(largest[cell], found[cell], log_factorials, table), 1e-300
        for first in range(0, beliefs.shape[2], LANES):
            for i in range(LANES):
                c.excess[i] = beliefs[cell, EXCESS, first + i]
                c.dispersion[i] = beliefs[cell, DISPERSION, first + i]
            observation.sum_over_numbers(c, table, largest[cell] - 1, end)
            observation.observe_sums(c, largest[cell] - 1, largest[cell])
            for i in range(LANES):
                held = beliefs[cell, WEIGHT, first + i] * beliefs[cell, OCCUPIED, first + i]
                total += held * math.exp(c.log_mass[i])
        density[cell] = math.log(total)
    return density


@kernel
def _tabulate(
    largest: int, found: np.ndarray, log_factorials: np.ndarray, table: np.ndarray
) -> int:
    """Fill the table with the chance of this largest count from n + 1 animals. Returns its end."""
    at_most = np.ones(len(found))  # each visit's chance of no more than that
    for animals in range(largest, len(table)):
        log_ways = log_factorials[animals] - log_factorials[animals - largest]
        log_ways -= log_factorials[largest]
        reached, below = 0.0, 1.0  # by the visits so far, none of which went beyond
        for v in range(len(found)):
            if found[v] > 0:
                exactly = exp(
                    log_ways + largest * log(found[v]) + (animals - largest) * log1p(-found[v])
                )
                reached = reached * at_most[v] + below * exactly
                below *= max(at_most[v] - exactly, 0.0)
                at_most[v] = max(at_most[v] - found[v] * exactly, 0.0)
        table[animals - 1] = reached
        if reached + below < 1e-12:
            return animals
    return len(table) - 1
