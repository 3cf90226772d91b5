r"""The SPOM's likelihood, with true occupancy integrated out approximately.

Equation 1 of Harrison et al. gives the chance that an occupied patch j founds no nest in i:

.. math:: f_{ji} = [1 - e\,(1 - \exp(-n_h^0 (1 - \exp(-\alpha_i R_{ji}))))]^{\rho K_j}

with R = 1 on the diagonal. The filter keeps each patch's chance π of being occupied, and no
correlations, so patch i is empty next year with probability ∏ⱼ (1 − πⱼ (1 − fⱼᵢ)). Within a year,
`filter_year` allows for patches that share an uncertain source. A name ``by_x`` is a derivative of
the log likelihood.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from statespace.landscape.changing_circles import YearlyNetworks
from statespace.models.metapopulation.life_cycle.drivers import (
    Drivers,
    Gradients,
    Movement,
    Setting,
    by_year,
    flow_gradients,
    summed_to,
)
from statespace.models.metapopulation.spom.filter_year import Year, colonised, reverse_weigh, weigh
from statespace.models.metapopulation.survey.detection import Sightings
from statespace.numerics.vector_math import chance, kernel, log1p, summing_kernel

# Keeps every factor above zero, so that the reverse pass can divide by it.
_ALMOST_ONE = 1 - 1e-12
_FLOOR = 1e-100
_LAYERS = 5  # of a year's tape: the four of `founding`, then the beliefs


class Rates(NamedTuple):
    """What the filter depends on; and, in a second instance, the derivatives for the same."""

    size: np.ndarray  # ρK, the nests in an occupied patch; this and the next (patch, year or 1)
    residence: np.ndarray
    visits: np.ndarray
    survival: np.ndarray
    nests_per_day: np.ndarray
    if_occupied: np.ndarray  # the chance of what was seen, if the patch was occupied
    initial: np.ndarray  # (patch): the chance of being occupied in the first year
    scalars: np.ndarray


_SCALARS = ("females_per_group", "background_immigration")


def false_zeros(drivers: Drivers) -> np.ndarray | float:
    """The chance that a visit misses an occupied patch, after any shift of logit detection."""
    typical = drivers["false_zero"]
    if "detection" not in drivers:
        return typical
    return typical / (typical + (1 - typical) * np.exp(drivers["detection"].clip(-300, 300)))


class OccupancyFilter:
    """The filter for one survey."""

    def __init__(self, setting: Setting, data: xr.Dataset) -> None:
        self._setting = setting
        self.sightings = Sightings(data)
        largest = np.diff(setting.circles.networks.starts).max()
        self._tape_size = _LAYERS * data.sizes["year"] * largest**2

    def forecast(self, drivers: Drivers, flow: Movement | None = None) -> np.ndarray:
        """The chance that each patch is occupied in each year, given the years before."""
        rates = self.rates(drivers, flow or self._setting.flow(drivers))
        return self._run(rates, self.sightings.if_empty, rates, False)[1]

    def evidence(self, forecast: np.ndarray, drivers: Drivers) -> np.ndarray:
        """The log probability of each year's visits."""
        return self.sightings.evidence(forecast, false_zeros(drivers))

    def log_likelihood(
        self, drivers: Drivers, occupied: np.ndarray | None = None
    ) -> tuple[float, Gradients]:
        """The log likelihood of the surveys, and its gradient.

        Given the true states (patch, year), it is that of the surveys and the states, and exact.
        """
        flow = self._setting.flow(drivers)
        rates, if_empty = self.rates(drivers, flow), self.sightings.if_empty
        if occupied is not None:
            rates.if_occupied[:] *= occupied
            if_empty = if_empty * (1 - occupied)
        by = Rates(*(np.zeros(rate.shape) for rate in rates))
        total = self._run(rates, if_empty, by, True)[0]
        by_if_occupied = by.if_occupied if occupied is None else by.if_occupied * occupied
        by_log_size = by.size * rates.size
        return total, {
            **dict(zip(_SCALARS, by.scalars, strict=True)),
            **flow_gradients(flow, by.residence, by.visits),
            "log_capacity": summed_to(by_log_size, drivers["log_capacity"]),
            "initial_occupancy": by.initial @ self._setting.exists[:, 0],
            "size_scale": by_log_size.sum() / drivers["size_scale"],
            "winter_survival": by.survival,
            "nests_per_day": by.nests_per_day,
            **self._detection_gradients(drivers, by_if_occupied),
        }

    def _detection_gradients(self, drivers: Drivers, by_if_occupied: np.ndarray) -> Gradients:
        typical, each = drivers["false_zero"], false_zeros(drivers)
        if "detection" not in drivers:
            return {"false_zero": self.sightings.pullback(typical, by_if_occupied)}
        by_log = by_if_occupied * self.sightings.if_occupied(each)
        score = self.sightings.score(each) * each * (1 - each)
        by_shift = -score * (by_log[..., None] if score.ndim == 3 else by_log)
        return {
            "detection": summed_to(by_shift, drivers["detection"]),
            "false_zero": -by_shift.sum() / max(typical * (1 - typical), 1e-300),
        }

    def rates(self, drivers: Drivers, flow: Movement) -> Rates:
        """Gather what the compiled loops need."""
        return Rates(
            drivers["size_scale"] * np.exp(by_year(drivers["log_capacity"])),
            self._setting.residence(flow),
            flow.visits,
            np.array(drivers["winter_survival"]),
            np.array(drivers["nests_per_day"]),
            self.sightings.if_occupied(false_zeros(drivers)),
            drivers["initial_occupancy"] * self._setting.exists[:, 0],
            np.array([drivers[name] for name in _SCALARS], dtype=float),
        )

    def _run(
        self, rates: Rates, if_empty: np.ndarray, by: Rates, reverse: bool
    ) -> tuple[float, np.ndarray]:
        predicted = np.full(rates.if_occupied.shape, np.nan)
        if not rates.residence.min() > 0:
            return -np.inf, predicted
        place = self._setting.networks, self._setting.turns, self._setting.region
        tape = np.empty(self._tape_size)
        return _run(*place, if_empty, rates, by, reverse, predicted, tape), predicted


@kernel
def _run(
    networks: YearlyNetworks,
    turns: np.ndarray,
    region: np.ndarray,
    if_empty: np.ndarray,
    rates: Rates,
    by: Rates,
    reverse: bool,
    predicted: np.ndarray,
    space: np.ndarray,
) -> float:
    years, total = if_empty.shape[1], 0.0
    females, background = rates.scalars
    sizes, solutions = rates.size.shape[1], rates.residence.shape[1]
    for g in range(len(networks.starts) - 1):
        patches = networks.members[networks.starts[g] : networks.starts[g + 1]]
        n, initial = len(patches), rates.initial[patches]
        visits = yearly_visits(rates.visits, networks, g)
        order = turns[networks.starts[g] : networks.starts[g + 1]]
        tape = space[: years * _LAYERS * n * n].reshape(years, _LAYERS, n, n)
        size, fecundity, filtered = np.empty((3, years, n))
        outside, if_occupied, if_absent, occupied = np.empty((4, years, n))
        for i, patch in enumerate(patches):
            for t in range(years):
                size[t, i] = rates.size[patch, t % sizes]
                fecundity[t, i] = (
                    rates.residence[patch, t % solutions] * rates.nests_per_day[region[patch], t]
                )
                outside[t, i] = chance(background * chance(fecundity[t, i])) + _FLOOR
                if_occupied[t, i], if_absent[t, i] = rates.if_occupied[patch, t], if_empty[patch, t]
        steps = [
            Year(
                order,
                tape[t, -2],
                outside[t],
                if_occupied[t + 1],
                if_absent[t + 1],
                tape[t, -1],
                occupied[t],
            )
            for t in range(years - 1)
        ]

        first_evidence = initial * if_occupied[0] + (1 - initial) * if_absent[0]
        filtered[0] = initial * if_occupied[0] / first_evidence
        total += np.log(first_evidence).sum()
        predicted[patches, 0] = initial
        for t, step in enumerate(steps):
            founding(tape[t, :-1], visits[t], fecundity[t], size[t], rates.survival[t], females)
            total += weigh(step, filtered[t], filtered[t + 1])
            for i in range(0 if reverse else n):
                predicted[patches[i], t + 1] = colonised(
                    filtered[t], step.founds[:, i], outside[t, i]
                )
        if not reverse:
            continue

        by_founds, by_filtered, by_if_occupied = np.empty((n, n)), np.zeros(n), np.empty(n)
        for t in range(years - 2, -1, -1):
            by_filtered, by_log_empty = reverse_weigh(
                steps[t], by_filtered, by_founds, by_if_occupied
            )
            by_fecundity, by_size, first = np.zeros(n), np.zeros(n), networks.blocks[g, t]
            by_visits = by.visits[first : first + n * n].reshape(n, n)
            by_survival, by_females = _reverse_founding(
                tape[t],
                (visits[t], fecundity[t], size[t], rates.survival[t], females),
                by_founds,
                (by_visits, by_fecundity, by_size),
            )
            by.survival[t] += by_survival
            by.scalars[0] += by_females
            for i, patch in enumerate(patches):
                reached = chance(fecundity[t, i])
                by.scalars[1] -= by_log_empty[i] * reached
                by_fecundity[i] -= by_log_empty[i] * background * (1 - reached)
                by.size[patch, t % sizes] += by_size[i]
                by.residence[patch, t % solutions] += (
                    by_fecundity[i] * rates.nests_per_day[region[patch], t]
                )
                by.nests_per_day[region[patch], t] += (
                    by_fecundity[i] * rates.residence[patch, t % solutions]
                )
                by.if_occupied[patch, t + 1] = by_if_occupied[i]
        for i, patch in enumerate(patches):
            by_absent = (1 - by_filtered[i] * filtered[0, i]) / first_evidence[i]
            by_present = by_absent + by_filtered[i] / first_evidence[i]
            by.if_occupied[patch, 0] = by_present * initial[i]
            by.initial[patch] = by_present * if_occupied[0, i] - by_absent * if_absent[0, i]
    return total


@kernel
def yearly_visits(visits: np.ndarray, networks: YearlyNetworks, g: int) -> list[np.ndarray]:
    """Network g's R [from, to] in each year, with ones on the diagonal."""
    n, first = networks.starts[g + 1] - networks.starts[g], networks.pairs[g]
    landscapes = visits[first : networks.pairs[g + 1]].copy().reshape(-1, n, n)
    for landscape in landscapes:
        for i in range(n):
            landscape[i, i] = 1.0
    return [landscapes[(start - first) // (n * n)] for start in networks.blocks[g]]


@kernel
def founding(
    tape: np.ndarray,
    visits: np.ndarray,
    fecundity: np.ndarray,
    size: np.ndarray,
    survival: float,
    females: float,
) -> None:
    """The chances, at [j, i], that a female, a surviving group and the patch j found a nest in i.

    Separate flat passes vectorise better than one long formula.
    """
    n = len(size)
    for j in range(n):
        for i in range(n):
            tape[0, j, i] = fecundity[i] * visits[j, i]
            tape[3, j, i] = size[j]
    flat = tape.reshape(4, n * n)
    female, group, log_barren, patch = flat[0], flat[1], flat[2], flat[3]
    for k in range(n * n):
        female[k] = chance(female[k])
    for k in range(n * n):
        group[k] = _ALMOST_ONE * chance(females * female[k])
    for k in range(n * n):
        log_barren[k] = log1p(-survival * group[k])
    for k in range(n * n):
        patch[k] = _ALMOST_ONE * chance(-patch[k] * log_barren[k])


@summing_kernel
def _reverse_founding(
    tape: np.ndarray, inputs: tuple, by_founds: np.ndarray, outputs: tuple
) -> tuple[float, float]:
    """Reverse `founding`. Returns the derivatives for survival and females."""
    visits, fecundity, size, survival, females = inputs
    by_visits, by_fecundity, by_size = outputs
    n = len(size)
    by_survival = by_females = 0.0
    by_exposure = np.empty(n)
    for j in range(n):
        female, group, log_barren, patch = tape[0, j], tape[1, j], tape[2, j], tape[3, j]
        nests, by_nests = size[j], 0.0
        for i in range(n):
            barren = 1 - survival * group[i]
            by_barren = -by_founds[j, i] * (_ALMOST_ONE - patch[i]) / barren
            by_nests += by_barren * barren * log_barren[i]
            by_survival -= by_barren * nests * group[i]
            by_hazard = -by_barren * nests * survival * (_ALMOST_ONE - group[i])
            by_females += by_hazard * female[i]
            by_exposure[i] = by_hazard * females * (1 - female[i])
        for i in range(n):
            by_fecundity[i] += by_exposure[i] * visits[j, i]
            by_visits[j, i] += by_exposure[i] * fecundity[i]
        by_size[j] += by_nests
    return by_survival, by_females
