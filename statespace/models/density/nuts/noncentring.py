"""A normal variable in coordinates that suit both its prior and what the data say of it.

If x ~ Normal(m, sd²) and the data's likelihood is roughly exp(h x − J x²/2), then

    x = m + sd e,    e = sd (h − J m)/D + z/√D,    D = 1 + sd² J

makes z roughly standard normal. This is partial non-centring (Papaspiliopoulos, Roberts & Sköld
2007): a change of variables with its Jacobian, so nothing is approximated.
"""

from __future__ import annotations

import math

from numba import njit

from statespace.models.density.observation_density import HALF_LOG_TAU


@njit(cache=True, error_model="numpy")
def noncentre(m: float, sd: float, J: float, h: float, z: float) -> tuple[float, float, float]:
    """Return x, the log density of z, and the shock e."""
    D = 1 + sd * sd * J
    e = sd * (h - J * m) / D + z / math.sqrt(D)
    return m + sd * e, -0.5 * (e * e + math.log(D)) - HALF_LOG_TAU, e


@njit(cache=True, error_model="numpy")
def noncentre_gradient(
    m: float, sd: float, J: float, h: float, z: float, by_x: float, by_shock: float
) -> tuple[float, float, float, float, float]:
    """Differentiate, by each argument of `noncentre`, its density plus the terms in x and e."""
    D = 1 + sd * sd * J
    root, pull = math.sqrt(D), (h - J * m) / D
    e = sd * pull + z / root
    by_e = sd * by_x - e + by_shock
    by_D = -(0.5 + by_e * (sd * pull + 0.5 * z / root)) / D
    by_h = by_e * sd / D
    by_sd = by_x * e + by_e * pull + 2 * by_D * sd * J
    return by_x - by_h * J, by_sd, by_D * sd * sd - by_h * m, by_h, by_e / root
