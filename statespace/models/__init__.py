"""The model contract, and one subpackage for each family of models."""

from statespace._lazy import lazy_exports
from statespace.models.registry import BUILT_IN

_EXPORTS = {
    **dict.fromkeys(
        ("Model", "Parameter", "Input", "Method", "Statistic"), "statespace.models.contract"
    ),
    "JointPrior": "statespace.models.priors",
    "create_model": "statespace.models.registry",
    **{entry.class_name: entry.module for entry in BUILT_IN.values()},
}
__getattr__, __dir__, __all__ = lazy_exports(__name__, _EXPORTS, submodules=("density", "spread"))
