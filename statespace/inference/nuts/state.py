"""All that a NUTS chain remembers from one draw to the next."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from statespace.inference.kernel import State
from statespace.inference.nuts.coupling import Coupling
from statespace.inference.nuts.metric import Metric


@dataclass
class Window:
    """What warm-up has gathered since it last refined the metric.

    Attributes
    ----------
    draws, gradients : array (draw, coordinate)
    steps : int
        Updates of the step size.
    mean_log_step : float
        Their weighted mean, which becomes the step size when warm-up ends.
    """

    draws: np.ndarray
    gradients: np.ndarray
    steps: int = 0
    mean_log_step: float = 0.0

    @classmethod
    def empty(cls, size: int) -> Self:
        """A new window for so many coordinates."""
        return cls(np.empty((0, size)), np.empty((0, size)))


@dataclass
class NutsState:
    """A NUTS chain.

    Attributes
    ----------
    position, log_density, gradient
        The present draw, in the coordinates that `coupling` maps to the target's.
    iteration, warmup : int
        The steps made so far, and how many of them adapt.
    step_size : float
        Of the leapfrog integrator (ε).
    metric : Metric
    coupling : Coupling
    window : Window
    """

    position: np.ndarray
    log_density: float
    gradient: np.ndarray
    iteration: int
    warmup: int
    step_size: float
    metric: Metric
    coupling: Coupling
    window: Window

    @classmethod
    def first(
        cls,
        position: np.ndarray,
        log_density: float,
        gradient: np.ndarray,
        warmup: int,
        step_size: float,
        metric: Metric,
    ) -> Self:
        """A chain that has made no step."""
        coupling, window = Coupling.none(len(position)), Window.empty(len(position))
        return cls(position, log_density, gradient, 0, warmup, step_size, metric, coupling, window)

    def stored(self) -> State:
        """The state under the names that checkpoints hold."""
        return {
            "position": self.position,
            "log_density": self.log_density,
            "gradient": self.gradient,
            "iteration": self.iteration,
            "warmup": self.warmup,
            "step_size": self.step_size,
            **self.metric._asdict(),
            **self.coupling._asdict(),
            "window_draws": self.window.draws,
            "window_gradients": self.window.gradients,
            "window_steps": self.window.steps,
            "mean_log_step": self.window.mean_log_step,
        }

    @classmethod
    def from_stored(cls, stored: State) -> Self:
        """The inverse of `stored`."""
        return cls(
            position=stored["position"],
            log_density=stored["log_density"],
            gradient=stored["gradient"],
            iteration=stored["iteration"],
            warmup=stored["warmup"],
            step_size=stored["step_size"],
            metric=Metric(*(stored[name] for name in Metric._fields)),
            coupling=Coupling(*(stored[name] for name in Coupling._fields)),
            window=Window(
                draws=stored["window_draws"],
                gradients=stored["window_gradients"],
                steps=stored["window_steps"],
                mean_log_step=stored["mean_log_step"],
            ),
        )
