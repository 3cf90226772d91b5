"""Plots and self-contained HTML reports. Every plot takes an optional ``ax`` and returns axes."""

from statespace._lazy import lazy_exports

_EXPORTS = {
    "Section": "statespace.report.section",
    "Chart": "statespace.report.section",
    "Table": "statespace.report.section",
    "Finding": "statespace.report.section",
}
__getattr__, __dir__, __all__ = lazy_exports(__name__, _EXPORTS, submodules=("families", "style"))
