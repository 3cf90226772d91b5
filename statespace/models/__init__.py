"""The model contract, and one subpackage for each family of models."""

from typing import TYPE_CHECKING

from statespace._lazy import lazy_exports

if TYPE_CHECKING:
    from statespace.models import density as density, phenology as phenology, spread as spread
    from statespace.models.contract import (
        Input as Input,
        Method as Method,
        Model as Model,
        Parameter as Parameter,
        Statistic as Statistic,
        Use as Use,
    )
    from statespace.models.density.maculinea import Maculinea as Maculinea
    from statespace.models.density.model import (
        Allee as Allee,
        Bellows as Bellows,
        BevertonHolt as BevertonHolt,
        DensityIndependent as DensityIndependent,
        Gompertz as Gompertz,
        Hassell as Hassell,
        Ricker as Ricker,
        Skellam as Skellam,
    )
    from statespace.models.metapopulation.abundance.model import Abundance as Abundance
    from statespace.models.metapopulation.ibm.model import IBM as IBM
    from statespace.models.metapopulation.spom.model import SPOM as SPOM
    from statespace.models.metapopulation.turnover.incidence import Incidence as Incidence
    from statespace.models.metapopulation.turnover.occupancy import Occupancy as Occupancy
    from statespace.models.movement.model import Movement as Movement
    from statespace.models.phenology.model import Phenology as Phenology
    from statespace.models.priors import JointPrior as JointPrior
    from statespace.models.registry import create_model as create_model
    from statespace.models.spread.fitted.counts import SpreadCounts as SpreadCounts
    from statespace.models.spread.fitted.distances import DispersalDistances as DispersalDistances
    from statespace.models.spread.fitted.map_model import SpreadMap as SpreadMap
    from statespace.models.spread.fitted.range import Spread as Spread
else:
    __getattr__, __dir__, __all__ = lazy_exports(__name__)
