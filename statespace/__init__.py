"""Bayesian state-space inference for population ecology.

Names load on first use, so that commands which need no sampler start quickly.
"""

from typing import TYPE_CHECKING

from statespace._caches import provide_caches as _provide_caches
from statespace._lazy import lazy_exports
from statespace._version import __version__ as __version__

_provide_caches()

if TYPE_CHECKING:
    from statespace import models as models, report as report
    from statespace.errors import (
        ConvergenceWarning as ConvergenceWarning,
        InputError as InputError,
        ModelWarning as ModelWarning,
        PriorWarning as PriorWarning,
    )
    from statespace.evaluation.arrival_maps import (
        ArrivalMap as ArrivalMap,
        arrival_map as arrival_map,
    )
    from statespace.evaluation.checks import Checks as Checks, check as check
    from statespace.evaluation.clipping import (
        ClippedVisits as ClippedVisits,
        clipped_visits as clipped_visits,
    )
    from statespace.evaluation.comparison import Comparison as Comparison, compare as compare
    from statespace.evaluation.dynamics import (
        Dynamics as Dynamics,
        analyse_dynamics as analyse_dynamics,
    )
    from statespace.evaluation.effects.curves import Effects as Effects, effects as effects
    from statespace.evaluation.effects.prediction import predict_rates as predict_rates
    from statespace.evaluation.estimates import correlations as correlations
    from statespace.evaluation.families.metapopulation import regress_effects as regress_effects
    from statespace.evaluation.families.movement import (
        group_differences as group_differences,
        prior_from as prior_from,
    )
    from statespace.evaluation.families.phenology.captures import (
        CaptureAnalysis as CaptureAnalysis,
        analyse_captures as analyse_captures,
    )
    from statespace.evaluation.families.phenology.flight import (
        FlightForecast as FlightForecast,
        forecast_flight as forecast_flight,
    )
    from statespace.evaluation.families.phenology.uncertainty import (
        egg_uncertainty as egg_uncertainty,
    )
    from statespace.evaluation.forecasting import (
        Outlook as Outlook,
        forecast as forecast,
        forecast_table as forecast_table,
        outlook as outlook,
    )
    from statespace.evaluation.squares.chain import (
        SquareAnalysis as SquareAnalysis,
        analyse_squares as analyse_squares,
    )
    from statespace.evaluation.stacking import stacked_forecast as stacked_forecast
    from statespace.evaluation.trends import Trends as Trends, trends as trends
    from statespace.evaluation.validation import Validation as Validation, validate as validate
    from statespace.fitting.fit import fit as fit
    from statespace.fitting.result import Fit as Fit, load as load
    from statespace.io.account import Account as Account
    from statespace.io.bundled import bundled_path as bundled_path
    from statespace.io.examples import copy_examples as copy_examples
    from statespace.io.source import Source as Source
    from statespace.management.ranking import rank_patches as rank_patches
    from statespace.management.scenarios import simulate_scenario as simulate_scenario
    from statespace.management.series_viability import (
        SeriesViability as SeriesViability,
        series_viability as series_viability,
    )
    from statespace.management.viability import Viability as Viability, viability as viability
    from statespace.models.account import account as account
    from statespace.models.density.series import read_series as read_series
    from statespace.models.metapopulation.capacity import (
        metapopulation_capacity as metapopulation_capacity,
    )
    from statespace.models.metapopulation.survey.reading import read_survey as read_survey
    from statespace.models.model_file import read_model_file as read_model_file
    from statespace.models.spread.fitted.reading import (
        read_range as read_range,
        read_spread_counts as read_spread_counts,
    )
else:
    __getattr__, __dir__, __all__ = lazy_exports(__name__)
