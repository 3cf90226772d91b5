"""The IBM's true nests, females and migrants, for a Gibbs sampler."""

import numpy as np
import xarray as xr
from scipy import special

from statespace.errors import InputError
from statespace.inference.kernel import State
from statespace.models.metapopulation.count_filter.counts import Counts
from statespace.models.metapopulation.ibm.exact import likelihoods as nest_likelihoods
from statespace.models.metapopulation.ibm.exact import terms as nest_terms
from statespace.models.metapopulation.ibm.exact import updates as nest_updates
from statespace.models.metapopulation.ibm.exact.arrays import SCALARS, Rates, States, Surveys
from statespace.models.metapopulation.ibm.exact.forebears import update_forebears
from statespace.models.metapopulation.life_cycle.drivers import (
    Drivers,
    Gradients,
    Movement,
    Setting,
    by_year,
    flow_gradients,
    summed_to,
)
from statespace.models.metapopulation.survey.detection import Controls

_LIKELIHOODS = {
    "females": nest_likelihoods.given_females,
    "migrants": nest_likelihoods.given_migrants,
}
_LOG_FACTORIAL = special.gammaln(np.arange(2 * nest_terms.MOST + 2) + 1)
_NO_ROOM = 1e-30  # the capacity of a patch that is no habitat
_LARGEST_COUNT = nest_terms.MOST // 20  # leaves room for the nests that were missed


class NestStates:
    """The hidden states of one survey. See `statespace.inference.gibbs.HiddenStates`."""

    # The first costs three times the second.
    views: tuple[str, ...] = ("females", "migrants", "migrants")
    sweeps = 2

    def __init__(self, setting: Setting, data: xr.Dataset) -> None:
        self._setting, self._networks = setting, setting.networks
        self._order = self._networks.members
        self._unorder = np.argsort(self._order)
        self._regions = np.eye(len(setting.regions))[setting.region[self._order]]
        counts = Counts(data)
        if counts.known.max() > _LARGEST_COUNT:
            raise InputError(
                f"A count of {int(counts.known.max()):,} is more than the {_LARGEST_COUNT:,} nests "
                "that ibm can follow in one patch. Check the record, or fit spom."
            )
        self._surveys = Surveys(
            self._laid_out(np.nan_to_num(counts.each), np.int64),
            self._laid_out(counts.coverage, float),
            self._laid_out(counts.known, np.int64),
            self._laid_out(counts.known * np.isfinite(counts.spring), np.int64),
            self._laid_out(np.nan_to_num(counts.spring), np.int64),
            setting.exists[self._order, 0].astype(float),
            _LOG_FACTORIAL,
        )
        self._controls, self._work = Controls(data), nest_terms.work_space()

    def start(self, inputs: Drivers, guess: np.ndarray) -> State:
        """States near the nests (patch, year) in `guess`, and possible if any are."""
        surveys, nests = self._surveys, np.minimum(self._laid_out(guess, np.int64), nest_terms.MOST)
        if not inputs["background_immigration"] > 0:
            lasting = self._laid_out(self._setting.with_forebears(guess > 0), bool)
            nests = np.where(lasting, np.maximum(nests, surveys.followed + 1), 0)
        females = (nests - surveys.followed + surveys.spring > 0).astype(np.int64)
        females *= self._laid_out(self._setting.habitat, bool)
        females[-1] = 0
        effect, residual = np.zeros((2, *nests.shape))
        left, came = np.zeros((2, *nests.shape), np.int64)
        routes = np.zeros(self._networks.pairs[-1], np.int64)
        return States(nests, effect, residual, females, left, came, routes)._asdict()

    def update(
        self,
        inputs: Drivers,
        states: State,
        rng: np.random.Generator,
        after: str | None,
        sweeps: int,
    ) -> None:
        """Sweep through all the states, beginning with those that the view `after` summed out."""
        rates, now = self._rates(inputs, self._setting.flow(inputs)), _named(states)
        shared = self._networks, self._surveys, rates, now, self._work, rng
        if after == "females":
            nest_updates.draw_nests(*shared)
        for sweep in range(sweeps):
            if sweep or after == "migrants":
                nest_updates.update_females(*shared)
            nest_updates.update_nests(*shared)
            update_forebears(*shared)
            nest_updates.update_migrants(self._networks, rates, now, self._work, rng)

    def log_likelihood(self, inputs: Drivers, states: State, view: str) -> tuple[float, Gradients]:
        """The log probability of the surveys and of the states in `view`, and its gradient."""
        flow = self._setting.flow(inputs)
        rates = self._rates(inputs, flow)
        by, total = Rates(*(np.zeros(rate.shape) for rate in rates)), -np.inf
        if rates.fecundity.min() > 0:
            total = _LIKELIHOODS[view](
                self._networks, self._surveys, rates, _named(states), self._work, by
            )
        gradients = dict(zip(SCALARS, by.scalars, strict=True))
        controls, by_mean, by_sd = self._controls.log_likelihood(
            inputs["detection_mean"], inputs["detection_sd"]
        )
        by_log_fecundity = by.fecundity * rates.fecundity
        by_residence = self._by_patch(by_log_fecundity) / self._setting.residence(flow)
        return total + controls, {
            **gradients,
            **flow_gradients(flow, by_residence, by.visits),
            "log_capacity": summed_to(self._by_patch(by.capacity), inputs["log_capacity"]),
            "winter_survival": by.survival,
            "nests_per_day": (by_log_fecundity @ self._regions).T / inputs["nests_per_day"],
            "detection": summed_to(self._by_patch(by.detection), inputs["detection"]),
            "detection_mean": by_mean,
            "detection_sd": gradients["detection_sd"] + by_sd,
        }

    def record(self, states: State) -> dict[str, np.ndarray]:
        """The true nests (patch, year)."""
        return {"true_nests": self._by_patch(states["nests"]).astype(np.int32)}

    def _laid_out(self, by_patch: np.ndarray, dtype: type) -> np.ndarray:
        return np.ascontiguousarray(by_patch[self._order].swapaxes(0, 1), dtype)

    def _by_patch(self, laid_out: np.ndarray) -> np.ndarray:
        return laid_out.swapaxes(0, 1)[self._unorder]

    def _rates(self, inputs: Drivers, flow: Movement) -> Rates:
        fecundity = self._setting.residence(flow) * inputs["nests_per_day"][self._setting.region]
        capacity = np.where(
            self._setting.habitat, np.exp(by_year(inputs["log_capacity"])), _NO_ROOM
        )
        visits = np.zeros((*fecundity.shape, self._surveys.counts.shape[2]))
        return Rates(
            self._laid_out(capacity, float),
            self._laid_out(fecundity, float),
            flow.visits,
            np.clip(inputs["winter_survival"], 1e-15, 1 - 1e-15),
            self._laid_out(np.atleast_3d(inputs["detection"]) + visits, float),
            np.array([inputs[name] for name in SCALARS], dtype=float),
        )


def _named(states: State) -> States:
    return States(*(states[name] for name in States._fields))
