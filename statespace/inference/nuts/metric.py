"""The mass matrix: the linear change of variables that makes a posterior look standard normal.

It is estimated from draws and their gradients together, by minimising the Fisher divergence from
a standard normal, as nutpie does (Seyboldt et al. 2026). For a normal target the draws' covariance
is the wanted matrix and the gradients' covariance is its inverse, so their geometric mean is exact
as soon as the draws span the space, however badly they have mixed.

Where nutpie's low-rank mass matrix corrects a diagonal in a few directions, this one is dense
among the shared parameters and diagonal for the many local effects.

References
----------
Seyboldt, A., Carlson, E. L. and Carpenter, B. (2026). Preconditioning Hamiltonian Monte Carlo by
minimizing Fisher divergence.
"""

from typing import NamedTuple

import numpy as np

# The previous estimate counts as this many draws, which fills directions not yet explored.
_PRIOR_DRAWS = 3.0


class Metric(NamedTuple):
    """Dense among the coordinates in `dense`, and diagonal for the rest.

    `scale` is 1 at the dense coordinates, and `factor` is a square root of their covariance.
    """

    scale: np.ndarray
    dense: np.ndarray
    factor: np.ndarray

    @classmethod
    def diagonal(cls, scale: np.ndarray, dense: np.ndarray) -> "Metric":
        """Start from independent coordinates with these standard deviations."""
        others = scale.copy()
        others[dense] = 1.0
        return cls(others, dense, np.diag(scale[dense]))

    def step(self, whitened: np.ndarray) -> np.ndarray:
        """Turn a displacement of the standard normal into one of the target."""
        if len(self.dense) == len(whitened):
            return self.factor.dot(whitened)
        result = self.scale * whitened
        result[self.dense] = self.factor.dot(whitened[self.dense])
        return result

    def force(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient of the target into one for the standard normal."""
        if len(self.dense) == len(gradient):
            return gradient.dot(self.factor)
        result = self.scale * gradient
        result[self.dense] = gradient[self.dense].dot(self.factor)
        return result

    def refined(self, draws: np.ndarray, gradients: np.ndarray) -> "Metric":
        """Improve the estimate with draws and their gradients, one a row."""
        draws = (draws - draws.mean(axis=0)) / self.scale
        gradients = (gradients - gradients.mean(axis=0)) * self.scale
        draws[:, self.dense] = np.linalg.solve(self.factor, draws[:, self.dense].T).T
        gradients[:, self.dense] = gradients[:, self.dense] @ self.factor

        stretch = (((draws**2).sum(axis=0) + 1e-3) / ((gradients**2).sum(axis=0) + 1e-3)) ** 0.25
        own = stretch[self.dense]
        root = root_of_geometric_mean(draws[:, self.dense] / own, gradients[:, self.dense] * own)
        stretch[self.dense] = 1.0
        return Metric(self.scale * stretch, self.dense, (self.factor * own) @ root)


def root_of_geometric_mean(
    draws: np.ndarray, gradients: np.ndarray, prior_draws: float = _PRIOR_DRAWS
) -> np.ndarray:
    """The symmetric square root of the S that solves S cov(gradients) S = cov(draws)."""
    ridge = prior_draws * np.eye(draws.shape[1])
    precision = gradients.T @ gradients + ridge
    root, inverse_root = _power(precision, 0.5), _power(precision, -0.5)
    mean = inverse_root @ _power(root @ (draws.T @ draws + ridge) @ root, 0.5) @ inverse_root
    return _power(mean, 0.5)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values.max(initial=0)) ** exponent) @ vectors.T
