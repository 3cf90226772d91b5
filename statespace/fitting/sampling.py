"""Sampling a model until it has converged, or has reached its cap.

After each batch of draws the chains are diagnosed. Divergences shorten the steps. If there are more
than later draws could outweigh, or the sampler stalls, the draws so far are discarded too. Any
other problem lengthens the chains, by as much as the shortfall suggests. A fit that takes a
shortcut (see `route`) is first held to that shortcut's own checks.
"""

import math
import timeit
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from statespace.fitting.diagnosis import Diagnosis
from statespace.fitting.route import Route, make_kernel, make_target
from statespace.inference.chains import Chain, Sampler, forget, kept, new_chains
from statespace.inference.checkpoints import Checkpoint
from statespace.inference.diagnostics import MAX_DIVERGENT_SHARE
from statespace.inference.executor import Executor
from statespace.inference.mode.search import find_modes
from statespace.inference.normal import evaluate
from statespace.models.abilities import CompilesAhead
from statespace.models.contract import Method, Model, Shortcut
from statespace.progress import Progress

#: How often a fit may shorten its steps. Each time makes a draw two thirds dearer.
MAX_SHORTENINGS = 4
# Above this share, it is cheaper to draw afresh than to outweigh the divergences with more draws.
_DISCARDING_SHARE = 2.5 * MAX_DIVERGENT_SHARE
# A worker takes some five seconds to import PyMC and to load the compiled graph.
_WORTH_WORKERS = 10.0  # seconds of work
_FEWEST_GRADIENTS = 4000  # that any fit takes


class Seeds(NamedTuple):
    """A fit's independent streams of random numbers. Their order must never change."""

    chains: np.random.SeedSequence
    predictive: np.random.SeedSequence
    search: np.random.SeedSequence


def seeds(seed: int) -> Seeds:
    """The streams that follow from a fit's seed."""
    return Seeds(*np.random.SeedSequence(seed).spawn(len(Seeds._fields)))


@dataclass(frozen=True)
class Request:
    """How a fit was asked to sample.

    `method` holds the settings of plain NUTS. `warmup` and `draws` are the user's, if any were
    given, and then hold for every stage of the route.
    """

    method: Method
    shortcut: Shortcut
    chains: int
    seed: int
    warmup: int | None = None
    draws: int | None = None


class Sampling:
    """One fit's chains on their way to convergence, going on from the checkpoint if it has any.

    Attributes
    ----------
    request : Request
    route : Route or None
        None until the modes have been looked for.
    chains : list of Chain
    max_shortenings : int
    """

    def __init__(
        self, model: Model, data: xr.Dataset, request: Request, checkpoint: Checkpoint | None
    ) -> None:
        self.model, self.data, self.request, self.checkpoint = model, data, request, checkpoint
        self.max_shortenings = MAX_SHORTENINGS
        self.route = Route() if request.shortcut == "none" else None
        self.chains = self._new_chains()
        if checkpoint:
            self.route = self.route or checkpoint.route(Route.from_stored)
            for chain in self.chains:
                checkpoint.restore(chain)
        self._get_target = kept("target", partial(make_target, model, data, request.method))
        self._target = 0

    @property
    def method(self) -> Method:
        """The settings in force."""
        request = self.request
        return (self.route or Route()).settings(request.method, request.warmup, request.draws)

    def extend(self, capped: bool) -> None:
        """Let a fit that ended unconverged shorten its steps again; unless `capped`, go longer."""
        first, method = self.chains[0], self.request.method
        self.max_shortenings = max(MAX_SHORTENINGS, first.shortenings + 1)
        if not capped:
            longer = replace(method, max_draws=max(method.max_draws, 2 * first.draws))
            self.request = replace(self.request, method=longer)

    def run(self, executor: Executor, progress: Progress, frugal: bool) -> tuple[Diagnosis, Route]:
        """Sample by each stage of the route in turn, until one passes its checks.

        If `frugal`, a shortcut or a light method stays in this process until workers would repay
        their start.
        """
        self.progress, self._executor = progress, executor
        progress.update(0, status="starting, and compiling whatever is not cached")
        executor.widest = len(self.chains)
        executor.at_home = frugal and self.request.method.light
        if frugal and self.request.shortcut != "none":
            executor.at_home, target = True, self._get_target()
            seconds = timeit.repeat(partial(evaluate, target, target.start), repeat=3, number=1)
            self._expect(min(seconds) * _FEWEST_GRADIENTS)
        if isinstance(self.model, CompilesAhead):
            executor.meanwhile(self.model.compile_ahead)
        route = self.route or self._begin(self._search(executor))
        while isinstance(found := self._sample(route, executor), str):
            route = self._begin(route.taught_by(self.chains).fallen_back(found))
        return found, route

    def _expect(self, seconds: float) -> None:
        """Call in the workers, if so much work remains. The draws are the same either way."""
        if self._executor.at_home and self._executor.workers > 1 and seconds > _WORTH_WORKERS:
            self._executor.at_home = False
            forget("target")
            forget("kernel")

    def _new_chains(self) -> list[Chain]:
        return new_chains(seeds(self.request.seed).chains, self.request.chains)

    def _search(self, executor: Executor) -> Route:
        def tell(gradients: int) -> None:
            self.progress.update(0, status=f"looking for the mode: {gradients} gradients")

        rng = np.random.default_rng(seeds(self.request.seed).search)
        found = find_modes(self._get_target, executor, rng, tell)
        return Route.from_search(self.request.shortcut, found)

    def _begin(self, route: Route) -> Route:
        if route.setbacks:
            self.progress.say(route.setbacks[-1])
        self.route, self.chains = route, self._new_chains()
        if self.checkpoint:
            self.checkpoint.begin_stage(*route.stored())
        return route

    def _sample(self, route: Route, executor: Executor) -> Diagnosis | str:
        """Draw a first batch, then ever longer ones while the diagnostics ask for more.

        Returns the diagnosis, or else the reason to fall back.
        """
        method = self.method
        kernel = partial(make_kernel, self.model, self.data, method)
        if self.request.shortcut != "none":
            kernel = partial(route.kernel, self.model, self.data, method, self._get_target)
        sampler = Sampler(kernel, method.warmup, executor, self._after_slice)
        # A resumed fit takes up the batch that it was drawing, and so makes the same draws.
        self._target = max(method.draws, *(chain.target for chain in self.chains))
        if route.stage == "full":
            sampler.run(self.chains, 1)
            if reason := route.objection_after_warmup(self.chains):
                return reason
        while True:
            sampler.run(self.chains, self._target)
            found = Diagnosis(self.model, self.chains, route.problems(len(self.chains)))
            if reason := route.objection(found):
                return reason
            if self._target >= method.max_draws or not self._prepare_more(sampler, found):
                return found

    def _prepare_more(self, sampler: Sampler, found: Diagnosis) -> bool:
        """Set the chains up for another batch, unless none is needed or none would help."""
        may_shorten = self.chains[0].shortenings < self.max_shortenings
        if found.stalls or found.diverging.mean() > _DISCARDING_SHARE:
            if may_shorten:
                self.progress.say(" ".join(found.first_problems))
                self.progress.say("discarding these draws, and sampling again with shorter steps")
                sampler.restart(self.chains)
            return may_shorten

        shorten = may_shorten and self._steps_are_too_long(found.diverging)
        if not shorten and not found.first_problems:
            return False
        self.progress.say(" ".join(found.first_problems) or "A path diverged.")
        growth = np.clip(1.2 * found.shortfall, 1.3, 2.0)
        self._target = min(math.ceil(self._target * growth), self.method.max_draws)
        onward = f"sampling on to {self._target} draws a chain, of {self.method.max_draws}"
        self.progress.say(f"{onward}, with shorter steps" if shorten else onward)
        if shorten:
            for chain in self.chains:  # saved with the steps, lest a resumed fit shorten them twice
                chain.target = self._target
            sampler.shorten_steps(self.chains)
        return True

    def _steps_are_too_long(self, diverging: np.ndarray) -> bool:
        """One divergence tells against the tuned steps. Shortened ones are held to the limit."""
        first = self.chains[0]
        if not first.shortenings:
            return bool(diverging.any())
        return bool(diverging[:, first.shortened_at :].mean() >= MAX_DIVERGENT_SHARE)

    def _after_slice(self, chain: Chain) -> None:
        if self.checkpoint:
            self.checkpoint.save(chain)
        warmup, count = self.method.warmup, len(self.chains)
        warmed = sum(min(chain.steps, warmup) for chain in self.chains)
        drawn = sum(chain.draws for chain in self.chains)
        left = count * (warmup + self._target) - warmed - drawn
        self._expect(left * chain.seconds / max(chain.steps, 1))
        self.progress.update(
            warmed + drawn,
            total=count * (warmup + self._target) + 1,  # the last unit is what follows sampling
            status=f"warm-up {warmed}/{warmup * count}, draws {drawn}/{self._target * count}",
        )
