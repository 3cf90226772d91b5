"""PMMH as a step method of ``pm.sample``."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from statespace.errors import InputError
from statespace.inference.kernel import State
from statespace.inference.particles.pmmh import PMMH, Estimator


class PMMHStep(BlockedStep):
    """Update all free variables of the open `pm.Model` by `PMMH`.

    Parameters
    ----------
    log_likelihood : callable
        As for `PMMH`, which also takes the other keywords, ``start`` among them.
    tune : int
        The same number as is given to ``pm.sample``, which does not tell its step methods.
    """

    name = "pmmh"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        name: (np.float64, [])
        for name in ("acceptance_rate", "particles", "log_likelihood_estimate", "log_likelihood_sd")
    }

    def __new__(cls, *args: Any, **kwargs: Any) -> "PMMHStep":
        # The base class would take the first argument for a list of variables.
        return object.__new__(cls)

    def __getnewargs_ex__(self) -> tuple[tuple, dict]:
        return (), {}

    def __init__(self, log_likelihood: Estimator, *, tune: int = 1000, **options: Any) -> None:
        graph = pm.modelcontext(None)
        self.vars = graph.value_vars
        self.stats_dtypes = [dict.fromkeys(self.stats_dtypes_shapes, np.float64)]
        self.rng = np.random.default_rng()  # pm.sample replaces it with each chain's own
        self._kernel, self._warmup = PMMH(graph, log_likelihood, **options), tune
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget the last chain; ``pm.sample`` calls this before the next."""
        self._chain: State | None = None
        self._steps = 0
        self.tune = True

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict]]:
        """Advance the chain by one draw."""
        if not self.tune and self._steps < self._warmup:
            raise InputError(
                f"PMMHStep adapts for {self._warmup} steps, but pm.sample tuned for "
                f"{self._steps}. Give both the same tune."
            )
        chain = self._chain or self._kernel.init(self.rng, self._warmup)
        self._chain, diagnostics = self._kernel.step(chain, self.rng)
        self._steps += 1
        moved, start = {}, 0
        for variable in self.vars:
            old = point[variable.name]
            moved[variable.name] = chain["position"][start : start + old.size].reshape(old.shape)
            start += old.size
        return moved, [diagnostics]
