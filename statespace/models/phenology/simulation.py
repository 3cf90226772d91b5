"""A whole simulated study: the larvae, weather and sampling days of a design, with new fates."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from statespace.models.phenology.capture_likelihood import Flights
from statespace.models.phenology.development import as_arrays
from statespace.models.phenology.hatching import hatching_effects
from statespace.models.phenology.rearing_simulation import rear
from statespace.models.phenology.spec import PhenologySpec


def simulate(
    model: PhenologySpec, values: Mapping[str, float], design: xr.Dataset, rng: np.random.Generator
) -> tuple[xr.Dataset, dict[str, xr.DataArray]]:
    """A copy of `design` with simulated observations, and the true states behind them."""
    data, arrays, truth = design.copy(deep=True), as_arrays(model, values), {}
    if "entered" in data:
        larvae = rear(model, data, arrays, rng).isel(draw=0)
        truth["true_entered"] = larvae["true_entered"]
        # Only adults can be sexed.
        sex = larvae["true_sex"].where(larvae["entered"][:, -1].notnull().values, "unknown")
        data = data.assign(larvae.data_vars).assign(sex=sex)
    if "first_captures" in data:
        flights = Flights(model, data)
        draws = xr.Dataset({name: ("draw", value) for name, value in arrays.items()})
        if model.hatching_dates == "estimated":
            effects = hatching_effects(arrays, draws, data["year"].values, rng)
            draws["hatching_effect"] = xr.DataArray(
                effects, {"year": data["year"].values}, ("draw", "year")
            )
            truth["true_hatching_effect"] = draws["hatching_effect"].isel(draw=0)
        counts, _ = flights.draw_counts(draws, rng, follow_data=False)
        data["first_captures"].values[flights.cells] = counts[0]
    return data, truth
