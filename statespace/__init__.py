"""Bayesian state-space inference for population ecology.

Names load on first use, so that commands which need no sampler start quickly.
"""

from statespace._lazy import lazy_exports

__version__ = "0.1.0"

_EXPORTS = {
    "InputError": "statespace.errors",
    "ConvergenceWarning": "statespace.errors",
    "fit": "statespace.fitting.fit",
    "Fit": "statespace.fitting.result",
    "load": "statespace.fitting.result",
}
__getattr__, __dir__, __all__ = lazy_exports(
    __name__, _EXPORTS, submodules=("models", "report", "inference", "landscape", "io")
)
