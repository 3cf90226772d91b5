"""A few hundred functions that can stand in for a mesh's tens of thousands of unknowns.

Up to a factor, every solve that the likelihood needs is set by how far an animal gets in each
habitat and by how well each habitat conducts. The basis is trained over the whole range of those
that the map's geometry makes distinct, so it depends on neither the data nor the priors.
"""

import numpy as np
from scipy.linalg import eigh, qr, solve
from scipy.stats import qmc

from statespace.landscape.elements import Elements, combine, factorise

_TRAINING_POINTS = 32
_CONDUCTANCE_RANGE = 30.0


def tolerance(sites: int) -> float:
    """The relative error in a site's transform that is left at each training point.

    A likelihood costs the cube of the basis's size, so small maps can afford more for each site.
    """
    return float(np.clip(4e-5 * (sites / 50) ** 2, 1e-7, 2e-4))


def reduce(elements: Elements) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the basis (unknown, function), and the mass and stiffness (habitat, ...) in it."""
    terms = [*elements.mass, *elements.stiffness]
    releases = elements.shapes[:, : len(elements.site_area)].toarray()
    # Orthogonality by area keeps the reduced mass matrix well conditioned.
    scale = np.sqrt(sum(mass.diagonal() for mass in elements.mass))[:, None]
    # With the constant in the basis, no animal is lost.
    basis = np.ones_like(scale) / np.linalg.norm(scale)
    reduced = np.array([basis.T @ (term @ basis) for term in terms])
    for weights in _training_weights(elements):
        operator = combine(weights, terms)
        exact = factorise(operator).solve(releases)
        fitted = basis @ solve(combine(weights, reduced), basis.T @ releases, assume_a="pos")
        error = (exact - fitted) / np.sqrt((exact * releases).sum(axis=0))
        energy, directions = eigh(error.T @ (operator @ error))
        new = error @ directions[:, energy > tolerance(releases.shape[1])]
        if not new.size:
            continue
        for _ in range(2):  # once leaves too much rounding error
            new -= basis @ (basis.T @ (scale**2 * new))
            new = qr(scale * new, mode="economic")[0] / scale
        old, basis = basis.shape[1], np.hstack([basis, new])
        reduced = np.pad(reduced, ((0, 0), (0, new.shape[1]), (0, new.shape[1])))
        reduced[:, :, old:] = [basis.T @ (term @ new) for term in terms]
        reduced[:, old:] = reduced[:, :, old:].swapaxes(1, 2).copy()
    mass, stiffness = np.split(reduced, 2)
    return basis, mass, stiffness


def _training_weights(elements: Elements) -> np.ndarray:
    """Weights (point, term) of the mass and then the stiffness matrices."""
    habitats = len(elements.mass)
    radius = np.sqrt(np.median(elements.site_area) / np.pi)
    shortest, longest = (
        np.full(habitats, radius),
        np.full(habitats, np.ptp(elements.mesh.points) / 4),
    )
    searched = np.union1d(elements.site_habitat, [1])
    shortest[searched], longest[1] = radius / 5, 10 * radius
    # Small maps can afford to be trained on slower animals too, and at more points.
    depth = np.clip(20 / len(elements.site_area), 1, 4)
    shortest /= depth
    design = qmc.Halton(2 * habitats - 1, scramble=False).random(round(depth * _TRAINING_POINTS))[
        1:
    ]
    # Short distances in the matrix come last, so that what sites share is found first.
    design = design[np.argsort(-design[:, 0])]
    reach = shortest * (longest / shortest) ** design[:, :habitats]
    conductance = np.ones_like(reach)
    conductance[:, 1:] = _CONDUCTANCE_RANGE ** (2 * design[:, habitats:] - 1)
    return np.hstack([conductance / reach**2, conductance])
