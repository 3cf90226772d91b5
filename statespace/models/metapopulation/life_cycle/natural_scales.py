"""What covariates act on in the IBM and the SPOM, as females, days and chances."""

from collections.abc import Mapping

import numpy as np

from statespace.models.formulas import RateFormula
from statespace.models.natural_scales import NaturalScale, from_logit, shifted_chance

_Values = Mapping[str, np.ndarray]


def life_cycle_scales(
    formulas: Mapping[str | None, RateFormula], counts: bool
) -> list[NaturalScale]:
    """Each rate. With `counts` detection is of a nest, and otherwise of an occupied patch."""
    typical = "in a typical year"
    as_predicted = "of a patch whose quality is just what its covariates predict"
    found = "a nest" if counts else "an occupied patch"
    scales = [
        NaturalScale(
            "capacity",
            formulas["quality"],
            "Carrying capacity (females)",
            _capacity,
            as_predicted,
            by_area=True,
        ),
        NaturalScale(
            "survival",
            formulas["survival"],
            "Chance that a nest survives the winter",
            from_logit("winter_survival_mean"),
            typical,
        ),
        NaturalScale("laying", formulas["laying"], "Days to lay an egg group", _laying, typical),
        NaturalScale(
            "detection",
            formulas["detection"],
            f"Chance that a visit finds {found}",
            from_logit("detection_mean") if counts else _finding,
            "in a typical patch and year" if counts else "",
        ),
    ]
    if "arrival" in formulas and formulas["arrival"].columns:
        label = "Immigrants that lay, over those that diffusion brings"
        scales.append(NaturalScale("arrival", formulas["arrival"], label, _arrival, as_predicted))
    return scales


def _capacity(values: _Values, quality: np.ndarray, area: np.ndarray) -> np.ndarray:
    by_size = values["capacity_radius_slope"] * 0.5 * np.log(area / np.pi)
    return np.exp(
        values["capacity_intercept"] + by_size + values["capacity_quality_slope"] * quality
    )


def _arrival(values: _Values, shift: np.ndarray, _: np.ndarray) -> np.ndarray:
    return np.exp(values["arrival_mean"] + shift)


def _laying(values: _Values, shift: np.ndarray, _: np.ndarray) -> np.ndarray:
    return np.exp(values["laying_time_mean"] + shift)


def _finding(values: _Values, shift: np.ndarray, _: np.ndarray) -> np.ndarray:
    return shifted_chance(1 - values["false_zero"], shift)
