"""Numerical inversion of the Laplace transform of a diffusion, at many times from few solves."""

from functools import lru_cache

import numpy as np

#: The largest error in exp(−λt), over all decay rates λ ≥ 0 and all the times asked for.
TOLERANCE = 1e-7


@lru_cache(maxsize=16)
def inversion_rule(times: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Find nodes s and weights w (time, node) such that f(t) = Re Σ w F(s).

    Diffusion is a sum of decaying exponentials, so the rule need only turn 1 / (s + λ) into
    exp(−λt) for real λ ≥ 0. The nodes lie on a hyperbola round the negative axis. Weights fitted
    by least squares need far fewer of them than the trapezium rule does.
    """
    first, last = min(times), max(times)
    rates = np.append(0.0, np.geomspace(1e-3 / last, 1e6 / first, 1200))
    decay = np.exp(-np.outer(rates, times))
    for count in range(6, 60):
        reach = np.arccosh(1.5 + 1.5 * last / first)
        along = reach * (np.arange(count) + 0.5) / count
        nodes = 0.5 * count / last * (1 + np.sin(1j * along - 0.8))
        transform = np.abs(nodes) / (nodes + rates[:, None])
        design = np.hstack([transform.real, -transform.imag])
        solution = np.linalg.lstsq(design, decay, rcond=1e-12)[0]
        if np.abs(design @ solution - decay).max() < TOLERANCE:
            return nodes, (solution[:count] + 1j * solution[count:]).T * np.abs(nodes)
    raise ArithmeticError(f"No inversion rule covers the times from {first} to {last}.")


def invert(weights: np.ndarray, transforms: np.ndarray) -> np.ndarray:
    """Apply a rule's weights (time, node) to the transforms at its nodes (node, ...)."""
    parts = np.concatenate([transforms.real, transforms.imag])
    return np.tensordot(np.hstack([weights.real, -weights.imag]), parts, axes=1)
