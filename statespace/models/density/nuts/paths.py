"""The populations of all sites together, given the parameters, by Hamiltonian Monte Carlo.

Under synchrony a site's counts bear on every other site, and no particle filter can follow many
sites at once. In the coordinates of `joint_density` the populations are nearly white noise whatever
the parameters, so one chain goes on from each posterior draw to the next, with few steps in each.
"""

from __future__ import annotations

import math

import numpy as np

from statespace.models.density.compiled_growth import address_of
from statespace.models.density.nuts.joint_density import Cells, joint_density
from statespace.models.density.spec import GrowthModel
from statespace.models.density.stretches import Stretches

_BURN_IN, _MOVES = 40, 3  # trajectories before the first draw, and for each draw
_LENGTH = math.pi / 2  # of a trajectory, which in white noise forgets its start
_MOST_LEAPS = 40
_WANTED_ACCEPTANCE = 0.8
_NO_COLUMNS = np.zeros(0, dtype=np.int64)


def draw_paths(
    model: GrowthModel, stretches: Stretches, tables: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Abundance (draw, cell of the stretches), for a table of values for each draw."""
    cells, address = Cells.of(model, stretches), address_of(model.growth)
    arrays = tuple(cells)

    def evaluated(table: np.ndarray, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        density, _, by_z, x = joint_density(address, _NO_COLUMNS, table, z, arrays)
        return density.sum(), by_z, x

    paths, z, step = np.empty((len(tables), len(cells.site))), np.zeros(cells.size), 0.3
    moves = 0
    for draw, table in enumerate(map(np.array, tables)):
        current = evaluated(table, z)
        for _ in range(_MOVES if draw else _BURN_IN):
            leap, momentum = step * rng.uniform(0.7, 1.3), rng.standard_normal(len(z))
            energy, moved, reached = momentum @ momentum / 2 - current[0], z, current
            with np.errstate(all="ignore"):
                for _ in range(min(math.ceil(_LENGTH / step), _MOST_LEAPS)):
                    momentum = momentum + leap / 2 * reached[1]
                    moved = moved + leap * momentum
                    reached = evaluated(table, moved)
                    momentum = momentum + leap / 2 * reached[1]
                gain = float(energy - (momentum @ momentum / 2 - reached[0]))
            chance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
            if rng.random() < chance:
                z, current = moved, reached
            moves += 1
            step *= math.exp((chance - _WANTED_ACCEPTANCE) / math.sqrt(moves))  # which dies away
        paths[draw] = np.exp(current[2])
    return paths
