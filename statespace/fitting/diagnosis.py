"""The draws that a fit's chains hold, and the verdict on them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statespace.inference import diagnostics
from statespace.inference.chains import Chain, gather
from statespace.inference.kernel import labelled
from statespace.models.contract import Model


class Diagnosis:
    """Gathers the chains' draws, and judges them by `diagnostics.RULE`.

    The parameters and the derived scalars are summarised, and held to the full limits. All else
    that is stored counts as effects. These can be thousands, and are diagnosed only when needed.
    `known` are problems that were found without the draws, and that more of them would not cure.

    Attributes
    ----------
    posterior, sample_stats : xarray.Dataset
    summary : pandas.DataFrame
    diverging : numpy.ndarray
        Whether each draw (chain, draw) diverged.
    stalls : list of str
        Where the sampler stalls, in sentences.
    """

    def __init__(self, model: Model, chains: Sequence[Chain], known: Sequence[str] = ()) -> None:
        self._known = list(known)
        values, statistics = gather(chains)
        leading, first = ("chain", "draw"), chains[0]
        self.posterior = labelled(values, leading, first.dims, first.coords)
        self.sample_stats = labelled(statistics, leading, {}, {})
        none = np.zeros((len(chains), first.draws))
        self.diverging = statistics.get("diverging", none).astype(bool)

        priors = model.resolved_priors()
        declared = [name for name in priors if name in values]
        derived = [
            name
            for name, array in values.items()
            if name not in priors and array.ndim == 2 and _varies(array)
        ]
        fixed = frozenset(name for name, prior in priors.items() if prior.fixed is not None)
        self.summary = diagnostics.summarise(self.posterior[declared + derived], fixed)
        self.stalls = []
        # Only for samplers that follow paths. Others are refused most steps, more so in places.
        if {"diverging", "acceptance_rate"} <= statistics.keys():
            self.stalls = diagnostics.stalling_problems(
                self.posterior[declared + derived], statistics["acceptance_rate"], first.shortenings
            )
        self._effect_draws = self.posterior.drop_vars(declared + derived)
        self._chains = chains

    @property
    def problems(self) -> list[str]:
        """Why the draws have not converged, in sentences. They have if there are none."""
        return self._known + self._parameter_problems + self._effect_problems

    @property
    def first_problems(self) -> list[str]:
        """As `problems`, but the effects are looked at only once all else is well."""
        return self._parameter_problems or self._effect_problems

    @property
    def shortfall(self) -> float:
        """How many times as many draws the `first_problems` seem to need."""
        if self._parameter_problems:
            scarcity = diagnostics.MIN_ESS / max(self.least_ess, 1.0)
        else:
            scarcity = self._effect_limits.ess / max(diagnostics.least_ess(self._effects), 1.0)
        return max(scarcity, float(self.diverging.mean()) / diagnostics.MAX_DIVERGENT_SHARE)

    @property
    def least_ess(self) -> float:
        """The fewest effective draws of any parameter, in its bulk or its tails."""
        return diagnostics.least_ess(self.summary)

    def record(self) -> dict[str, Any]:
        """The verdict and how it was reached, for ``run.json``."""
        effects: dict[str, float | None] = {"count": len(self._effects)}
        if len(self._effects):
            r_hat = float(self._effects["r_hat"].max(skipna=False))
            effects |= {
                "greatest_r_hat": r_hat if np.isfinite(r_hat) else None,
                "r_hat_limit": self._effect_limits.r_hat,
                "least_ess": diagnostics.least_ess(self._effects),
                "ess_limit": self._effect_limits.ess,
            }
        return {
            "converged": not self.problems,
            "problems": self.problems,
            "convergence_rule": diagnostics.RULE,
            "effects": effects,
            "divergences": int(self.diverging.sum()),
            "divergent_share": float(self.diverging.mean()),
            "step_shortenings": max(chain.shortenings for chain in self._chains),
            "restarts": max(chain.restarts for chain in self._chains),
            "discarded_draws": sum(chain.discarded for chain in self._chains),
        }

    @cached_property
    def _parameter_problems(self) -> list[str]:
        mixing = diagnostics.mixing_problems(self.summary, diagnostics.Limits())
        return mixing + diagnostics.divergence_problems(self.diverging) + self.stalls

    @cached_property
    def _effect_problems(self) -> list[str]:
        return diagnostics.mixing_problems(self._effects, self._effect_limits)

    @cached_property
    def _effects(self) -> pd.DataFrame:
        return diagnostics.diagnose_effects(self._effect_draws)

    @property
    def _effect_limits(self) -> diagnostics.Limits:
        return diagnostics.limits_for_effects(len(self._effects), len(self._chains))


def _varies(draws: np.ndarray) -> bool:
    return bool(np.isfinite(draws).all() and draws.min() < draws.max())
