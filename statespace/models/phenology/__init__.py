"""Temperature-driven development, adult emergence and mate finding (Wheeler et al. 2012)."""

from statespace._lazy import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "Phenology": f"{__name__}.model",
        "Seasons": f"{__name__}.seasons",
        "maximum_likelihood": f"{__name__}.classical",
        "validation_tests": f"{__name__}.classical",
    },
)
