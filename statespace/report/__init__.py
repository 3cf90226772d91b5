"""Plots and self-contained HTML reports. Every plot takes an optional ``ax`` and returns axes."""

from statespace._lazy import lazy_exports

_EXPORTS = {
    "write_report": "statespace.report.run_report",
    "write_comparison": "statespace.report.comparison_report",
    "plot_prior_posterior": "statespace.report.estimates",
    "plot_checks": "statespace.report.checks",
    "plot_traces": "statespace.report.convergence",
    "plot_scores": "statespace.report.comparison_plots",
    "plot_scores_by_year": "statespace.report.comparison_plots",
    "plot_calibration": "statespace.report.comparison_plots",
    "plot_ranks": "statespace.report.comparison_plots",
    "plot_networks": "statespace.report.comparison_plots",
    "Section": "statespace.report.section",
    "Chart": "statespace.report.section",
    "Table": "statespace.report.section",
    "Finding": "statespace.report.section",
}
__getattr__, __dir__, __all__ = lazy_exports(__name__, _EXPORTS, submodules=("families", "style"))
