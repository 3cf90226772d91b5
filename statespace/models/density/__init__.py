"""Density dependence in yearly counts from one or many sites.

`growth` has the growth functions and `analysis` studies them. `base` is any state-space model of
counts, and `model` those made from a growth function, which `transport` and `posterior` sample.
`selection`, `thesis` and `squares` choose among models by maximum likelihood, across scales.
"""

from statespace._lazy import lazy_exports

_MODULES = {
    "growth": ("Growth", "growth_function", "in_sequence"),
    "base": ("StateSpaceModel", "declare_parameters"),
    "model": ("DensityModel",),
    "outlook": ("regime_probabilities", "quasi_extinction"),
    "selection": ("maximum_likelihood", "select_model", "Selection"),
    "thesis": ("select_thesis_model",),
    "squares": ("sum_by_square", "sufficient", "select_by_square"),
}
__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {name: f"{__name__}.{module}" for module, names in _MODULES.items() for name in names},
    submodules=("growth", "analysis", "maculinea"),
)
