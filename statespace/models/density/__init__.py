"""Density dependence in yearly counts from one or many sites.

`growth` has the growth functions and `analysis` studies them. `base` is any state-space model of
counts, and `model` those made from a growth function, which `nuts` and `particles` sample.
`classical` chooses among models by maximum likelihood, across scales.
"""

from typing import TYPE_CHECKING

from statespace._lazy import lazy_exports

if TYPE_CHECKING:
    from statespace.evaluation.families.density import (
        quasi_extinction as quasi_extinction,
        regime_probabilities as regime_probabilities,
    )
    from statespace.models.density import (
        analysis as analysis,
        growth as growth,
        maculinea as maculinea,
    )
    from statespace.models.density.base import (
        StateSpaceModel as StateSpaceModel,
        declare_parameters as declare_parameters,
    )
    from statespace.models.density.classical.aic import (
        Selection as Selection,
        maximum_likelihood as maximum_likelihood,
        select_model as select_model,
    )
    from statespace.models.density.classical.grid_squares import (
        select_by_square as select_by_square,
        sufficient as sufficient,
        sum_by_square as sum_by_square,
    )
    from statespace.models.density.classical.lemesle_2017 import (
        select_thesis_model as select_thesis_model,
    )
    from statespace.models.density.growth import (
        Growth as Growth,
        growth_function as growth_function,
        in_sequence as in_sequence,
    )
    from statespace.models.density.model import DensityModel as DensityModel
    from statespace.models.growth.definition import size_prior as size_prior
else:
    __getattr__, __dir__, __all__ = lazy_exports(__name__)
