"""Temperature-driven development, adult emergence and mate finding (Wheeler et al. 2012).

`model` is the entry, and `spec` has its options. `temperature`, `rearing`, `captures` and
`hatching` read the inputs. `development` turns temperatures into daily progress and risks, from
which `rearing_likelihood` follows each larva, and `cohort` a whole hatch to its emergence.
`capture_likelihood` holds that against the captures, and `mating` and `seasons` carry it on to next
year's eggs.
"""

from typing import TYPE_CHECKING

from statespace._lazy import lazy_exports

if TYPE_CHECKING:
    from statespace.models.phenology.classical import (
        maximum_likelihood as maximum_likelihood,
        validation_tests as validation_tests,
    )
    from statespace.models.phenology.model import Phenology as Phenology
    from statespace.models.phenology.seasons import Seasons as Seasons
else:
    __getattr__, __dir__, __all__ = lazy_exports(__name__)
