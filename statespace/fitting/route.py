"""The route by which a fit reaches its draws: a shortcut if one is safe, and else plain NUTS.

There are three stages, each slower and more general than the last, and each named by the
`Shortcut` that begins with it. A stage that fails its checks is discarded, with all its draws.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.fitting.diagnosis import Diagnosis
from statespace.inference.chains import Chain
from statespace.inference.kernel import Kernel, Target
from statespace.inference.mode import paths
from statespace.inference.mode.bends import Bends, Straightened
from statespace.inference.mode.search import Modes
from statespace.inference.normal import Normal
from statespace.inference.nuts.sampler import NutsKernel
from statespace.models.abilities import HasOwnSampler, HasOwnTarget
from statespace.models.contract import Method, Model, Shortcut

_GUIDED_WARMUP, _SHORT_WARMUP = 60, 150
_FIRST_DRAWS = 300  # near a normal, draws are nearly independent
# The least effective draws, for each draw, at which a stage is worth going on with.
_LEAST_EFFICIENCY = 0.04
# The same for each gradient of a guided path. NUTS seldom does better where those do so badly.
_LEAST_FOR_A_GRADIENT = 0.02
_FEWEST_TO_JUDGE = 400


def make_kernel(model: Model, data: xr.Dataset, method: Method) -> Kernel:
    """The model's own sampler for this method, or else plain NUTS on its graph."""
    own = _own_kernel(model, data, method)
    return own or Route().kernel(model, data, method, partial(_posterior, model, data, method))


def make_target(model: Model, data: xr.Dataset, method: Method) -> Target:
    """The posterior that a shortcut samples."""
    if _own_kernel(model, data, method):
        raise InputError(
            f"The method {method.name} of {model.name} has a sampler of its own, and no shortcut. "
            "Leave --shortcut out."
        )
    return _posterior(model, data, method)


def _own_kernel(model: Model, data: xr.Dataset, method: Method) -> Kernel | None:
    return model.kernel(data, method) if isinstance(model, HasOwnSampler) else None


def _posterior(model: Model, data: xr.Dataset, method: Method) -> Target:
    if isinstance(model, HasOwnTarget) and (own := model.target(data, method)) is not None:
        return own
    from statespace.inference.graph import FlatGraph

    return FlatGraph(model.build(data), model.initial_values(data), method.backend)


@dataclass(frozen=True)
class Route:
    """The stage that a fit has reached, and how.

    Attributes
    ----------
    stage : {"full", "start", "none"}
        Guided paths, NUTS from the mode, or plain NUTS.
    modes : tuple of Normal
        Where chains start. Plain NUTS has none, unless several were found.
    setbacks : tuple of str
        Why each earlier stage was given up, in sentences.
    search_gradients : int
        What the search for modes took.
    taught : bool
        Whether the mode's normal has been fitted to the draws of guided paths that were given up.
    bends : Bends or None
        The coordinates in which this stage samples, if they are not the model's own.
    """

    stage: Shortcut = "none"
    modes: tuple[Normal, ...] = ()
    setbacks: tuple[str, ...] = ()
    search_gradients: int = 0
    taught: bool = False
    bends: Bends | None = None

    @classmethod
    def from_search(cls, asked: Shortcut, found: Modes) -> Route:
        """The first stage, given the modes."""
        if len(found.normals) == 1:
            return cls(asked, found.normals, (), found.gradients, bends=found.bends)
        setback = (
            f"The posterior has {len(found.normals)} separate modes or more, so no shortcut was "
            "taken, and the chains were started at each in turn."
            if found.normals
            else f"No shortcut was taken, because {found.failure}."
        )
        return cls("none", found.normals, (setback,), found.gradients)

    def settings(self, method: Method, warmup: int | None, draws: int | None) -> Method:
        """The method with this stage's lengths, but for those that the user gave."""
        if self.stage == "none":
            return method
        own = _GUIDED_WARMUP if self.stage == "full" or self.taught else _SHORT_WARMUP
        return dataclasses.replace(
            method,
            warmup=min(own, method.warmup) if warmup is None else warmup,
            draws=draws or min(_FIRST_DRAWS, method.draws),
        )

    def kernel(
        self, model: Model, data: xr.Dataset, method: Method, get_target: Callable[[], Target]
    ) -> Kernel:
        """This stage's sampler."""
        target = Straightened(get_target(), self.bends) if self.bends else get_target()
        if self.stage == "full":
            return paths.GuidedKernel(target, self.modes[0])
        explain = partial(model.explain_failure, data)
        return NutsKernel(
            target,
            method.target_accept,
            explain,
            method.coupled,
            modes=self.modes,
            keep_metric=self.taught,
            set_lengths=method.set_lengths,
        )

    def problems(self, chains: int) -> list[str]:
        """What the diagnostics of so many chains could not see, in sentences."""
        if len(self.modes) <= chains:
            return []
        return [
            f"The posterior has {len(self.modes)} separate modes, and no chain started at some. "
            f"Fit afresh with --chains {2 * len(self.modes)}."
        ]

    def objection_after_warmup(self, chains: Sequence[Chain]) -> str:
        """Why this stage is not worth drawing from, in a clause; else empty."""
        if self.stage == "full" and any(paths.needs_many_steps(c.state or {}) for c in chains):
            return "the posterior is too far from normal"
        return ""

    def objection(self, found: Diagnosis) -> str:
        """Why this stage's draws should be given up, in a clause; else empty."""
        if self.stage == "none":
            return ""
        if self.stage == "full" and (reason := paths.objection(_energy_errors(found))):
            return reason
        if found.diverging.size < _FEWEST_TO_JUDGE:  # and so too few to pass for converged
            return ""
        if self.stage == "full" and found.stalls:
            return "its paths stalled in a tail of the posterior"
        least = _LEAST_EFFICIENCY * found.diverging.size
        if self.stage == "full":
            least = max(least, _LEAST_FOR_A_GRADIENT * float(found.sample_stats["n_steps"].sum()))
        return "its chains mixed slowly" if found.least_ess < least else ""

    def taught_by(self, chains: Sequence[Chain]) -> Self:
        """With what the chains of this stage have learnt of the posterior's shape."""
        if self.stage == "full" and (
            normal := paths.pooled_normal([c.state or {} for c in chains])
        ):
            return dataclasses.replace(self, modes=(normal,), taught=True)
        return self

    def fallen_back(self, reason: str) -> Self:
        """The next stage."""
        if self.stage == "full":
            setback = f"The shortcut was given up for NUTS, because {reason}."
            # Bends along which paths could not even draw are wrong, as in a funnel, and would cost
            # NUTS many times its steps. A normal that was taught in them needs them.
            bends = self.bends if self.taught else None
            setbacks = (*self.setbacks, setback)
            return dataclasses.replace(self, stage="start", setbacks=setbacks, bends=bends)
        setback = f"NUTS from the mode was given up for a full warm-up, because {reason}."
        return type(self)("none", (), (*self.setbacks, setback), self.search_gradients)

    def record(self, found: Diagnosis) -> dict[str, Any]:
        """For ``run.json``."""
        return {
            "taken": self.stage,
            "pareto_k": paths.pareto_k(_energy_errors(found)) if self.stage == "full" else None,
            "setbacks": list(self.setbacks),
            "search_gradients": self.search_gradients,
            "taught": self.taught,
            "ridges": len(self.bends.readers) if self.bends else 0,
        }

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """As a checkpoint holds it: plain values, and arrays."""
        plain = {name: each for name, each in vars(self).items() if name not in ("modes", "bends")}
        return plain, {
            "centres": np.array([mode.centre for mode in self.modes]),
            "factors": np.array([mode.factor for mode in self.modes]),
            **(self.bends._asdict() if self.bends else {}),
        }

    @classmethod
    def from_stored(cls, plain: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Route:
        """The inverse of `stored`."""
        modes = tuple(map(Normal, arrays["centres"], arrays["factors"]))
        setbacks, taught = tuple(plain["setbacks"]), plain.get("taught", False)
        bends = Bends(*(arrays[name] for name in Bends._fields)) if "readers" in arrays else None
        return cls(plain["stage"], modes, setbacks, plain["search_gradients"], taught, bends)


def route_in_words(record: Mapping[str, Any]) -> list[str]:
    """What a run's record says of its shortcut, in sentences. Empty if it tried none."""
    route = record.get("route")
    if not route:
        return []
    sentences = list(route["setbacks"])
    if route.get("taught"):
        sentences.append("NUTS started from a normal fitted to the draws that were given up.")
    elif route["taken"] == "start":
        sentences.append("NUTS started from the mode and its Hessian.")
    elif route["taken"] == "full":
        sentences.append(
            "A shortcut took the place of NUTS: Hamiltonian paths guided by the mode and its "
            f"Hessian, each with a Metropolis test. {_check_in_words(route)} "
            "--shortcut none gives plain NUTS."
        )
    return sentences


def route_in_brief(record: Mapping[str, Any]) -> list[str]:
    """As `route_in_words`, but without the reasons and the sampler's terms, for the console."""
    route = record.get("route", {})
    sentences = [
        each.partition(", because")[0].rstrip(".") + "." for each in route.get("setbacks", ())
    ]
    if route.get("taken") == "full":
        checked = (
            "was too short to be checked" if route["pareto_k"] is None else "passed its checks"
        )
        sentences.append(f"Sampling took a shortcut, which {checked}. The report has the details.")
    return sentences


def sampler_in_words(record: Mapping[str, Any], method: Method) -> tuple[str, str]:
    """What gave the draws, as `Method.description` has it; and a sentence on its start or check."""
    route = record.get("route", {})
    if route.get("taken") == "full":
        guided = (
            "Hamiltonian Monte Carlo (paths guided by the mode and its Hessian, each with a "
            "Metropolis test)"
        )
        _, joint, likelihood = method.description.partition(", with ")
        return guided + joint + likelihood, _check_in_words(route)
    if route.get("taught"):
        return method.description, "The chains started from a normal fitted to a pilot run."
    if route.get("taken") == "start":
        return method.description, "The chains started from the mode and its Hessian."
    return method.description, ""


def _check_in_words(route: Mapping[str, Any]) -> str:
    if route["pareto_k"] is None:
        return "There were too few paths to check their importance weights."
    return (
        f"The paths' importance weights have a Pareto k of {route['pareto_k']:.2f} "
        f"(limit {paths.MAX_PARETO_K})."
    )


def _energy_errors(found: Diagnosis) -> np.ndarray:
    return found.sample_stats["energy_error"].to_numpy()
