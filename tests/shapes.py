"""Posteriors of known shape, as models that take the shortcut.

Each is a list of independent coordinates, or a funnel, seen through a fixed linear map that makes
them correlated and unequal in scale. `unmixed` undoes the map.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy import special, stats

from statespace.inference.external import external_density
from statespace.models.contract import Method, Parameter
from tests.toy_model import Means

IN_THIS_PROCESS = SimpleNamespace(map=map)  # stands for an executor


def target_of(log_density, start):
    """A bare target, whose one variable is its position."""
    return SimpleNamespace(
        start=np.array(start, float),
        log_density=log_density,
        values=lambda position: {"x": position},
        parts={"x": slice(0, len(start))},
        dims={},
        coords={},
    )


def normal(z):
    return -z @ z / 2, -z


def log_gammas(shape):
    """Skewed, and the more so the smaller the shape. Scaled to a curvature of 1 at the mode."""
    root = np.sqrt(shape)
    return lambda z: (np.sum(root * z - shape * np.exp(z / root)), root * (1 - np.exp(z / root)))


def funnel(sd):
    """The first coordinate is normal, and `sd` times it is the log sd of the others."""

    def density(z):
        rest, precision = z[1:], np.exp(-2 * sd * z[0])
        value = -(z[0] ** 2) / 2 - len(rest) * sd * z[0] - precision * rest @ rest / 2
        return value, np.r_[-z[0] + sd * (precision * rest @ rest - len(rest)), -precision * rest]

    return density


def in_the_first(density):
    def whole(z):
        value, slope = density(z[0])
        return value - z[1:] @ z[1:] / 2, np.r_[slope, -z[1:]]

    return whole


def two_modes(z):
    terms = np.log([0.7, 0.3]) - ((z - np.array([-7.0, 7.0])) ** 2) / 2
    return special.logsumexp(terms), special.softmax(terms) @ (np.array([-7.0, 7.0]) - z)


def log_gamma_law(shape):
    return stats.loggamma(shape, loc=-np.sqrt(shape) * np.log(shape), scale=np.sqrt(shape))


#: Each log density with its gradient, and the distribution of its first coordinate.
SHAPES = {
    "normal": (normal, stats.norm()),
    "mild skew": (log_gammas(20.0), log_gamma_law(20.0)),
    "strong skew": (log_gammas(0.2), log_gamma_law(0.2)),
    "mild funnel": (funnel(0.15), stats.norm()),
    "middling funnel": (funnel(0.5), stats.norm()),
    "funnel": (funnel(1.5), stats.norm()),
    "heavy tail": (
        in_the_first(lambda z: (-1.5 * np.log1p(z**2 / 2), -3 * z / (2 + z**2))),
        stats.t(2),
    ),
    "wall": (
        in_the_first(lambda z: (-(z**2) / 2 if z > -1 else -np.inf, -z)),
        stats.truncnorm(-1, np.inf),
    ),
    "mode at a wall": (
        in_the_first(lambda z: (-((z - 3) ** 2) / 2 if z < 2 else -np.inf, 3 - z)),
        stats.truncnorm(-np.inf, -1, loc=3),
    ),
    "two modes": (in_the_first(two_modes), None),
}


def unmixing(size):
    rotation, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))
    return np.geomspace(8, 0.5, size)[:, None] * rotation


@dataclass(frozen=True, kw_only=True)
class Shaped(Means):
    shape: str = "normal"
    size: int = 5

    name = "toy-shaped"
    default_shortcut = "full"

    @property
    def parameters(self):
        # So wide a prior leaves the shape as it is.
        return (Parameter("x", "x", "", "A point", "Normal(0, 100000)", 0.0, dims=("axis",)),)

    @property
    def methods(self):
        return (Method("nuts", "NUTS", warmup=300, max_draws=1500, backend="python"),)

    def build(self, data):
        import pymc as pm

        matrix, density = unmixing(self.size), SHAPES[self.shape][0]

        def mixed(inputs):
            value, gradient = density(matrix @ inputs["x"])
            return value, {"x": gradient @ matrix}

        with pm.Model(coords={"axis": range(self.size)}) as graph:
            x = self.declare()["x"]
            pm.Potential("shape", external_density(mixed, {"x": (x, (self.size,))}))
        return graph

    def unmixed(self, fit):
        """The draws (chain, draw, coordinate) of the shape's own coordinates."""
        return fit.posterior["x"].to_numpy() @ unmixing(self.size).T
