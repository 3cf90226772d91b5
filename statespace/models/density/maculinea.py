"""The large blue butterfly's two episodes of competition (Mouquet et al. 2005).

Caterpillars contest the flower buds of thyme, and the survivors scramble for the brood of red
ants. Equation numbers are the paper's. Populations are adults on a hectare.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.contract import Parameter
from statespace.models.density.model import DensityModel
from statespace.models.growth import analysis
from statespace.models.growth.definition import Numbers, Size, growth_function

__all__ = ["SCENARIOS", "maculinea", "thresholds"]

#: Table 2, as changes from the defaults: the means measured in the field, and the extremes.
SCENARIOS: dict[int, dict[str, float]] = {
    1: {},
    2: {"fecundity": 75.0, "larval_survival": 1.0, "aggregation": 6.0},
}

# Priors match Table 2's mean and standard error where it has them, and otherwise span its two
# sites or scenarios. Buds and nest capacity act only as factors of plants and of nests.
_PARAMETERS = (
    ("fecundity", "F", "eggs/adult", "eggs laid, for each adult of either sex",
     "LogNormal(3.195, 0.295)", 25.5, "positive"),
    ("egg_survival", "φ₁", "probability", "survival of eggs and first instars",
     "Beta(31.2, 3.05)", 0.91, "unit"),
    ("larval_survival", "φ₂", "probability", "survival of older caterpillars on the plant",
     "Beta(11.8, 6.7)", 0.638, "unit"),
    ("adoption_survival", "φ₃", "probability", "survival of the first weeks in a nest",
     "Beta(9, 3)", 0.8, "unit"),
    ("plants", "P", "1/ha", "food plants",
     "LogNormal(7.55, 1.1)", 3500.0, "positive"),
    ("buds_per_plant", "ε_P", "1/plant", "flower buds on a plant",
     "30.9", 30.9, "positive"),
    ("ant_nests", "A", "1/ha", "nests of the host ant",
     "LogNormal(9.57, 0.6)", 10_000.0, "positive"),
    ("search_area", "η", "ha", "area that a nest's workers search",
     "0.00041", 0.00041, "positive"),
    ("nest_capacity", "ε_A", "1/nest", "caterpillars that a nest can rear",
     "0.428", 0.428, "positive"),
    ("aggregation", "b", "none", "spread among nests: clumped near 1, random when large",
     "Uniform(1.2, 8)", 2.0, "positive"),
    ("immigration", "I", "adults/ha", "adults that arrive each year",
     "0", 0.0, "positive"),
)  # fmt: skip
# At the defaults, the equilibrium is 933 adults a hectare.
_AREA = Size(
    "area", "s", "ha", "count for one adult a hectare: the area, if all adults are counted",
    "LogNormal(0, 1.5)", 1.0, "positive", share=1 / 933, spread=1.5,
)  # fmt: skip
_LEAST = 1e-300  # makes the limit of no plants, or of no nests, come out as no survivors


@growth_function(**{row[0]: Parameter(*row) for row in _PARAMETERS}, area=_AREA)  # type: ignore[arg-type]
def maculinea(
    n: Numbers,
    fecundity: Numbers,
    egg_survival: Numbers,
    larval_survival: Numbers,
    adoption_survival: Numbers,
    plants: Numbers,
    buds_per_plant: Numbers,
    ant_nests: Numbers,
    search_area: Numbers,
    nest_capacity: Numbers,
    aggregation: Numbers,
    immigration: Numbers,
    area: Numbers,
) -> Numbers:
    """N′ = N F φ₁ (1 + x_P)⁻¹ φ₂ ρ φ₃ (1 + a x_A)^−b + I"""
    hatched, buds = n / area * fecundity * egg_survival, plants * buds_per_plant
    leaving = hatched * buds / (buds + hatched + _LEAST) * larval_survival  # Eqs. 2, 3
    adopted = -leaving * np.expm1(-search_area * ant_nests) * adoption_survival  # Eqs. 6, 8
    # Eq. 7. The square root, squared, leaves no number for the meaningless b < 1.
    room = ant_nests * nest_capacity * np.sqrt(aggregation - 1) ** 2
    crowding = -np.expm1(-adopted) / (room + _LEAST)
    return area * (adopted * (1 + crowding * adopted) ** -aggregation + immigration)  # Eqs. 9, 21


def thresholds(values: Mapping[str, float] | None = None) -> dict[str, Any]:
    """The paper's closed forms, for Scenario 1 as changed by `values`.

    Returns
    -------
    dict
        ``r0`` (Eq. 10); ``minimum_fecundity`` and ``minimum_ant_nests`` for persistence (Eqs. 11
        and 12; None if no number is enough); ``monotonic``, whether Inequality 16 guarantees a
        monotonic approach to equilibrium, and ``nests_per_plant_for_monotonic`` (μ_max, Eq. 17);
        and ``caterpillar_growth`` (λ, Eq. 19).
    """
    v = maculinea.values(values)
    b, eggs = v["aggregation"], v["fecundity"]
    if not b > 1:
        raise InputError(f"aggregation (b = k + 1) must be above 1, not {b:g}.")
    survival = v["egg_survival"] * v["larval_survival"] * v["adoption_survival"]
    found = -math.expm1(-v["search_area"] * v["ant_nests"])
    r0, buds = eggs * survival * found, v["plants"] * v["buds_per_plant"]
    peak = v["nest_capacity"] * (b / (b - 1)) ** -b  # the most adults that a nest can yield
    can_persist = eggs * survival > 1 and v["search_area"] > 0
    return {
        "r0": r0,
        "minimum_fecundity": 1 / (survival * found) if survival * found else None,
        "minimum_ant_nests": (
            -math.log1p(-1 / (eggs * survival)) / v["search_area"] if can_persist else None
        ),
        "monotonic": bool(buds * v["larval_survival"] < v["ant_nests"] * peak),
        "nests_per_plant_for_monotonic": (
            v["buds_per_plant"] * v["larval_survival"] / peak if peak else None
        ),
        "caterpillar_growth": r0 * buds / (buds + eggs * v["egg_survival"] + _LEAST),
    }


class Maculinea(DensityModel):
    """The nested model of *Maculinea arion*, with priors from the paper's field measurements."""

    name, title, growth = "maculinea", "Nested competition in the large blue butterfly", maculinea
    least_values: ClassVar[Mapping[str, float]] = {"aggregation": 1.0}
    references = (
        "Mouquet, N., Thomas, J. A., Elmes, G. W., Clarke, R. T. & Hochberg, M. E. (2005). "
        "Population dynamics and conservation of a specialized predator: a case study of "
        "Maculinea arion. Ecological Monographs.",
    )

    def _usually_varying(self) -> tuple[str, ...]:
        return ("area",)

    def _size_parameter(self) -> tuple[str, float]:
        return "area", float(analysis.attractor(maculinea).equilibrium)

    def analyse(self, settings: Mapping[str, float | str]) -> dict[str, Any]:
        """The general analysis and the paper's thresholds. `settings` may choose a ``scenario``."""
        values = self.analysed_values(settings)
        closed_forms = thresholds({name: values[name] for name in maculinea.values()})
        if self.in_force.lags > 1:  # these two conditions are for the paper's own recursion
            del closed_forms["monotonic"], closed_forms["nests_per_plant_for_monotonic"]
        return super().analyse(settings) | closed_forms

    def analysed_values(self, settings: Mapping[str, float | str]) -> dict[str, float]:
        settings = dict(settings)
        if (scenario := settings.pop("scenario", 1)) not in list(SCENARIOS):
            raise InputError(f"There is no scenario {scenario!r}. Choose 1 or 2.")
        return super().analysed_values(SCENARIOS[int(scenario)] | settings)

    def caveats(self, data: xr.Dataset) -> list[str]:
        return [
            "Counts tell only the shape of the whole year's growth curve, not the separate life "
            "stages. Those estimates mostly repeat their priors, which come from two sites.",
            *super().caveats(data),
        ]
