"""Plots and self-contained HTML reports. Every plot takes an optional ``ax`` and returns axes."""

from statespace._lazy import lazy_exports

_EXPORTS = {
    "write_report": "statespace.report.run_report",
    "write_comparison": "statespace.report.comparison_report",
    "write_viability": "statespace.report.viability_report",
    "plot_viability": "statespace.report.viability_plots",
    "plot_scenarios": "statespace.report.viability_plots",
    "plot_network_futures": "statespace.report.viability_plots",
    "plot_risk_map": "statespace.report.viability_plots",
    "plot_patch_ranking": "statespace.report.viability_plots",
    "plot_prior_posterior": "statespace.report.estimates",
    "plot_checks": "statespace.report.checks",
    "plot_traces": "statespace.report.convergence",
    "plot_scores": "statespace.report.comparison_plots",
    "plot_scores_by_year": "statespace.report.comparison_plots",
    "plot_calibration": "statespace.report.comparison_plots",
    "plot_ranks": "statespace.report.comparison_plots",
    "plot_networks": "statespace.report.comparison_plots",
}
__getattr__, __dir__, __all__ = lazy_exports(__name__, _EXPORTS, submodules=("families",))
