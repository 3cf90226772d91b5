"""Models by name, and as the plain records that run folders keep."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from statespace.errors import InputError, did_you_mean

if TYPE_CHECKING:
    from statespace.models.contract import Model


class Entry(NamedTuple):
    """Where a built-in model's class is, so that it is imported only when asked for."""

    module: str
    class_name: str


BUILT_IN: dict[str, Entry] = {
    "ibm": Entry("statespace.models.metapopulation.ibm.model", "IBM"),
    "spom": Entry("statespace.models.metapopulation.spom.model", "SPOM"),
    "abundance": Entry("statespace.models.metapopulation.abundance.model", "Abundance"),
    "incidence": Entry("statespace.models.metapopulation.turnover.incidence", "Incidence"),
    "occupancy": Entry("statespace.models.metapopulation.turnover.occupancy", "Occupancy"),
    "movement": Entry("statespace.models.movement.model", "Movement"),
    "spread": Entry("statespace.models.spread.fitted.range", "Spread"),
    "spread-counts": Entry("statespace.models.spread.fitted.counts", "SpreadCounts"),
    "spread-map": Entry("statespace.models.spread.fitted.map_model", "SpreadMap"),
    "dispersal-distances": Entry("statespace.models.spread.fitted.distances", "DispersalDistances"),
    "density-independent": Entry("statespace.models.density.model", "DensityIndependent"),
    "ricker": Entry("statespace.models.density.model", "Ricker"),
    "gompertz": Entry("statespace.models.density.model", "Gompertz"),
    "beverton-holt": Entry("statespace.models.density.model", "BevertonHolt"),
    "skellam": Entry("statespace.models.density.model", "Skellam"),
    "hassell": Entry("statespace.models.density.model", "Hassell"),
    "bellows": Entry("statespace.models.density.model", "Bellows"),
    "allee": Entry("statespace.models.density.model", "Allee"),
    "maculinea": Entry("statespace.models.density.maculinea", "Maculinea"),
    "phenology": Entry("statespace.models.phenology.model", "Phenology"),
}


def model_class(name: str) -> type[Model]:
    """Find a built-in model's class, or a user's that this program has defined."""
    if name in BUILT_IN:
        return getattr(import_module(BUILT_IN[name].module), BUILT_IN[name].class_name)
    from statespace.models.contract import DEFINED  # --help need not wait for the contract

    if name in DEFINED:
        return DEFINED[name]
    raise InputError(
        f"There is no model named {name!r}. {did_you_mean(name, BUILT_IN)}"
        f"The models are: {', '.join(BUILT_IN)}. "
        "A model of your own must be defined or imported before it is used."
    )


def create_model(name: str, options: Mapping[str, object] | None = None) -> Model:
    """Make a model from its name and options.

    Parameters
    ----------
    name : str
        As listed by ``statespace models``.
    options : mapping, optional
        The model's fields, ``priors`` among them, as JSON or TOML would hold them.

    Examples
    --------
    >>> create_model("ricker", {"covariates": ["rain"]}).covariates
    ('rain',)
    """
    return model_class(name).from_options(options or {})
