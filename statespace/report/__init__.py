"""Plots and self-contained HTML reports. Every plot takes an optional ``ax`` and returns axes."""

from typing import TYPE_CHECKING

from statespace._lazy import lazy_exports

if TYPE_CHECKING:
    from statespace.report import families as families
    from statespace.report.arrival_report import (
        plot_area_reached as plot_area_reached,
        plot_arrival as plot_arrival,
        write_arrival_map as write_arrival_map,
    )
    from statespace.report.checks import plot_checks as plot_checks
    from statespace.report.comparison_plots import (
        plot_calibration as plot_calibration,
        plot_ranks as plot_ranks,
        plot_scores as plot_scores,
        plot_scores_by_year as plot_scores_by_year,
    )
    from statespace.report.comparison_report import write_comparison as write_comparison
    from statespace.report.convergence import plot_traces as plot_traces
    from statespace.report.correlations import plot_correlations as plot_correlations
    from statespace.report.dynamics_report import (
        plot_approach as plot_approach,
        plot_diagrams as plot_diagrams,
        write_dynamics as write_dynamics,
    )
    from statespace.report.effects import plot_effects as plot_effects
    from statespace.report.estimates import plot_prior_posterior as plot_prior_posterior
    from statespace.report.forecast_report import (
        plot_forecast_networks as plot_forecast_networks,
        plot_forecast_places as plot_forecast_places,
        plot_forecast_totals as plot_forecast_totals,
        write_forecast as write_forecast,
    )
    from statespace.report.networks import (
        plot_network_errors as plot_network_errors,
        plot_networks as plot_networks,
        plot_networks_by_capacity as plot_networks_by_capacity,
        plot_networks_by_year as plot_networks_by_year,
    )
    from statespace.report.phenology_reports import (
        plot_abundance as plot_abundance,
        plot_capture_test as plot_capture_test,
        plot_flight as plot_flight,
        write_captures as write_captures,
        write_flight as write_flight,
    )
    from statespace.report.run_report import write_report as write_report
    from statespace.report.spread_theory import (
        plot_crowded_front as plot_crowded_front,
        plot_least_habitat as plot_least_habitat,
        plot_stratified as plot_stratified,
    )
    from statespace.report.shared_estimates import (
        plot_shared_estimates as plot_shared_estimates,
        plot_shared_quality as plot_shared_quality,
    )
    from statespace.report.series_viability_report import (
        plot_series_viability as plot_series_viability,
        write_series_viability as write_series_viability,
    )
    from statespace.report.squares_report import (
        plot_dispersal_success as plot_dispersal_success,
        plot_outcomes as plot_outcomes,
        plot_patch_sites as plot_patch_sites,
        plot_patch_trajectories as plot_patch_trajectories,
        write_squares as write_squares,
    )
    from statespace.report.viability_plots import (
        plot_network_futures as plot_network_futures,
        plot_patch_ranking as plot_patch_ranking,
        plot_risk_map as plot_risk_map,
        plot_scenarios as plot_scenarios,
        plot_viability as plot_viability,
    )
    from statespace.report.viability_report import write_viability as write_viability
else:
    __getattr__, __dir__, __all__ = lazy_exports(__name__)
