"""Mating and egg laying (Eq. 6), and the number of eggs that just replaces itself.

For each egg hatched, males m and all females f obey linear equations that do not involve the
number of eggs E, and mated females obey r′ = cEm (f − r) − γ_F r. That is stiff in a large
population, so all three are solved by the implicit Radau IIA rule of order 5 (Hairer & Wanner,
"Solving Ordinary Differential Equations II"). Emergence is interpolated linearly between days.
`adults` holds θ_M, γ_M, γ_F, c, β and winter survival.
"""

import numpy as np
from numba import njit

#: A population that cannot replace itself even at this many eggs has no persistence point.
MOST_EGGS = 1e12

_STEPS_A_DAY = 2
# The rule's Butcher tableau: its nodes, the inverse of its matrix, and its weights.
_S = 6**0.5
_TIMES = ((4 - _S) / 10, (4 + _S) / 10, 1.0)
_INVERSE = tuple(
    _STEPS_A_DAY
    * np.linalg.inv(
        [
            [(88 - 7 * _S) / 360, (296 - 169 * _S) / 1800, (-2 + 3 * _S) / 225],
            [(296 + 169 * _S) / 1800, (88 + 7 * _S) / 360, (-2 - 3 * _S) / 225],
            [(16 - _S) / 36, (16 + _S) / 36, 1 / 9],
        ]
    ).ravel()
)
_WEIGHTS = tuple(weight / _STEPS_A_DAY for weight in ((16 - _S) / 36, (16 + _S) / 36, 1 / 9))
_Triple = tuple[float, float, float]


@njit(cache=True, fastmath=True, error_model="numpy", forceinline=True)
def _step(start: float, loss: _Triple, gain: _Triple) -> _Triple:
    """The solution of y′ = gain − loss × y at the three times within a step."""
    a, b, c, d, e, f, g, h, i = _INVERSE
    p, q = gain[0] + start * (a + b + c), gain[1] + start * (d + e + f)
    r = gain[2] + start * (g + h + i)
    a, e, i = a + loss[0], e + loss[1], i + loss[2]
    scale = 1 / (a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))
    return (
        float(scale * (p * (e * i - f * h) + q * (c * h - b * i) + r * (b * f - c * e))),
        float(scale * (p * (f * g - d * i) + q * (a * i - c * g) + r * (c * d - a * f))),
        float(scale * (p * (d * h - e * g) + q * (b * g - a * h) + r * (a * e - b * d))),
    )


@njit(cache=True, fastmath=True)
def _flying(emergence: np.ndarray, share: float, mortality: float) -> np.ndarray:
    """Adults of one sex for each egg, (step, time within it)."""
    flying, now = np.empty(((emergence.size - 1) * _STEPS_A_DAY, 3)), 0.0
    for step in range(len(flying)):
        day, part = divmod(step, _STEPS_A_DAY)
        rise = share * (emergence[day + 1] - emergence[day]) / _STEPS_A_DAY
        base = share * emergence[day] + part * rise
        gain = base + _TIMES[0] * rise, base + _TIMES[1] * rise, base + rise
        flying[step, 0], flying[step, 1], now = _step(now, (mortality, mortality, mortality), gain)
        flying[step, 2] = now
    return flying


@njit(cache=True, fastmath=True, forceinline=True)
def _mate(
    mated: float, meeting: float, death: float, females: np.ndarray, males: np.ndarray, n: int
) -> tuple[float, float]:
    """Mated females at the end of step `n`, and the days that they spent in it."""
    x, y = meeting * max(males[n, 0], 0.0), meeting * max(males[n, 1], 0.0)
    z = meeting * max(males[n, 2], 0.0)
    gain = x * females[n, 0], y * females[n, 1], z * females[n, 2]
    early, late, mated = _step(mated, (death + x, death + y, death + z), gain)
    return mated, _WEIGHTS[0] * early + _WEIGHTS[1] * late + _WEIGHTS[2] * mated


@njit(cache=True, fastmath=True)
def _growth(eggs: float, females: np.ndarray, males: np.ndarray, adults: np.ndarray) -> float:
    """Next spring's eggs for each of this spring's."""
    death, mating_rate, fecundity, winter_survival = adults[2], adults[3], adults[4], adults[5]
    meeting = mating_rate * min(eggs, 1e40)
    mated = mated_days = 0.0
    for n in range(len(males)):
        mated, spent = _mate(mated, meeting, death, females, males, n)
        mated_days += spent
    return max(fecundity * winter_survival * mated_days, 0.0)


@njit(cache=True, error_model="numpy")
def _persistence_point(females: np.ndarray, males: np.ndarray, adults: np.ndarray) -> float:
    """Growth rises with the number of eggs, so it crosses 1 once.

    The secant method on the log of the eggs finds where, safeguarded by bisection.
    """
    most = _growth(MOST_EGGS, females, males, adults)
    if most <= 1:
        return np.inf
    low, high, x, last_x, last_miss = -60.0, np.log(MOST_EGGS), 8.0, 0.0, 0.0
    for attempt in range(100):
        growth = _growth(np.exp(x), females, males, adults)
        low, high = (x, high) if growth < 1 else (low, x)
        # The odds that a female mates are nearly proportional to the number of eggs.
        miss = np.log(growth * (most - 1) / (most - growth))
        move = -miss * ((x - last_x) / (miss - last_miss) if attempt else 1.0)
        if abs(move) < 1e-7 or high - low < 1e-7:
            break
        last_x, last_miss = x, miss
        x = x + move if low < x + move < high else (low + high) / 2
    return float(np.exp(x))


@njit(cache=True)
def adult_numbers(emergence: np.ndarray, adults: np.ndarray, eggs: float) -> np.ndarray:
    """(draw, quantity, day): males, unmated and mated females, and matings and eggs so far.

    All are for each of the `eggs` that hatched.
    """
    numbers = np.zeros((len(adults), 5, emergence.shape[2]))
    for draw in range(len(adults)):
        own = adults[draw]
        male_share, male_mortality, death, meeting = own[0], own[1], own[2], own[3] * eggs
        females = _flying(emergence[draw, 0], 1 - male_share, death)
        males = _flying(emergence[draw, -1], male_share, male_mortality)
        mated = mated_days = 0.0
        for n in range(len(males)):
            mated, spent = _mate(mated, meeting, death, females, males, n)
            mated_days += spent
            day = n // _STEPS_A_DAY + 1  # the day's last step is the one that stays
            numbers[draw, 0, day] = males[n, 2]
            numbers[draw, 1, day] = females[n, 2] - mated
            numbers[draw, 2, day] = mated
            numbers[draw, 3, day] = mated + death * mated_days
            numbers[draw, 4, day] = own[4] * mated_days
    return numbers


@njit(cache=True)
def reproduce(
    emergence: np.ndarray, adults: np.ndarray, eggs: np.ndarray, threshold: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Next spring's eggs (draw, case), and if `threshold` the persistence point (inf if none).

    `emergence` is (draw, sex, day), females first, or one curve for both; `eggs` is (draw, case).
    """
    laid, points = np.empty(eggs.shape), np.full(len(eggs), np.nan)
    for draw in range(len(eggs)):
        own = adults[draw]
        male_share, male_mortality, female_mortality = own[0], own[1], own[2]
        females = _flying(emergence[draw, 0], 1 - male_share, female_mortality)
        males = _flying(emergence[draw, -1], male_share, male_mortality)
        for case in range(eggs.shape[1]):
            laid[draw, case] = eggs[draw, case] * _growth(eggs[draw, case], females, males, own)
        if threshold:
            points[draw] = _persistence_point(females, males, own)
    return laid, points
