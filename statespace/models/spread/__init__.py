"""Spatial spread and persistence: integrodifference models, and fits to records of invasions.

The fitted models are `statespace.models.Spread`, `SpreadCounts`, `SpreadMap` and
`DispersalDistances`. This namespace has the questions to put to their fits, and the theory.
"""

from typing import TYPE_CHECKING

from statespace._lazy import lazy_exports

if TYPE_CHECKING:
    from statespace.evaluation.families.dispersal import (
        fitted_kernel as fitted_kernel,
        kernel_prior as kernel_prior,
    )
    from statespace.evaluation.families.spread import (
        arrival_by_cell as arrival_by_cell,
        arrival_time as arrival_time,
        patch_persistence as patch_persistence,
    )
    from statespace.models.spread.habitat_maps import (
        read_cover as read_cover,
        read_habitat as read_habitat,
    )
    from statespace.models.spread.theory.crowding import (
        density_dependent_diffusion as density_dependent_diffusion,
        density_dependent_dispersal as density_dependent_dispersal,
    )
    from statespace.models.spread.theory.fronts import (
        BoundaryWarning as BoundaryWarning,
        Invasion as Invasion,
    )
    from statespace.models.spread.theory.habitat import Conditions as Conditions, Habitat as Habitat
    from statespace.models.spread.theory.habitat_speeds import (
        best_share as best_share,
        periodic_speed as periodic_speed,
        speed_bounds as speed_bounds,
    )
    from statespace.models.spread.theory.kernels import (
        DispersalKernel as DispersalKernel,
        Gaussian as Gaussian,
        Laplace as Laplace,
        Mixture as Mixture,
        StudentT as StudentT,
    )
    from statespace.models.spread.theory.least_habitat import (
        least_habitat as least_habitat,
        least_share as least_share,
    )
    from statespace.models.spread.theory.patch_size import (
        average_success as average_success,
        critical_radius as critical_radius,
        dispersal_success as dispersal_success,
        retention as retention,
        success_map as success_map,
    )
    from statespace.models.spread.theory.persistence import patch_outcome as patch_outcome
    from statespace.models.spread.theory.predation import (
        PredatorPrey as PredatorPrey,
        synchrony as synchrony,
    )
    from statespace.models.spread.theory.propagules import (
        Propagule as Propagule,
        expected_kernel as expected_kernel,
        mean_ability as mean_ability,
        median_speed as median_speed,
    )
    from statespace.models.spread.theory.solver import invade as invade
    from statespace.models.spread.theory.speeds import (
        allee_speed as allee_speed,
        asymptotic_speed as asymptotic_speed,
        competitor_speed as competitor_speed,
        expected_speed as expected_speed,
        fisher_speed as fisher_speed,
        patchy_diffusion_speed as patchy_diffusion_speed,
        predator_speed as predator_speed,
    )
    from statespace.models.spread.theory.stratified import (
        stratified_diffusion as stratified_diffusion,
    )
else:
    __getattr__, __dir__, __all__ = lazy_exports(__name__)
