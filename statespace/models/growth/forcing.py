"""A parameter that swings with a fixed period, as in Eq. 20 of Mouquet et al. (2005)."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from statespace.errors import InputError
from statespace.models.growth import analysis
from statespace.models.growth.definition import Growth

_YEARS = 2000


class Forcing(NamedTuple):
    """The parameter `forced` goes to `floor` times its value and back in `period` years."""

    forced: str
    period: float = 20.0
    floor: float = 0.01

    def path(self, growth: Growth, values: Mapping[str, float]) -> pd.DataFrame:
        """By year, from the unforced equilibrium: the ``population``, and the ``forced`` value."""
        peak, own = values[self.forced], {name: values[name] for name in growth.values()}
        swing = analysis.periodic(peak, self.period, _YEARS, self.floor * peak)
        start = float(analysis.attractor(growth, own).equilibrium)
        with np.errstate(all="ignore"):
            path = analysis.trajectory(
                growth,
                own,
                start=start if 0 < start < np.inf else 1.0,
                steps=_YEARS,
                forcing={self.forced: swing},
            )
        if np.isnan(path).any():
            raise InputError(f"The forcing takes {self.forced} out of its range. Raise the floor.")
        return pd.DataFrame({"population": path, "forced": np.append(swing, np.nan)})


def split_forcing(
    growth: Growth, settings: Mapping[str, float | str]
) -> tuple[Forcing | None, dict[str, float | str]]:
    """Any forcing that the settings ask for, and the other settings."""
    keys = [key for key in Forcing._fields if key in settings and key not in growth.values()]
    if "forced" not in keys:
        return None, dict(settings)
    if not settings["forced"]:
        return None, {key: value for key, value in settings.items() if key != "forced"}
    forcing = Forcing(**{key: settings[key] for key in keys})  # type: ignore[arg-type]
    numbers = all(isinstance(value, Real) for value in forcing[1:])
    if not (numbers and forcing.forced in list(growth.values()) and forcing.floor >= 0):
        raise InputError(
            f"forced must name a parameter ({', '.join(growth.values())}); period and floor must "
            "be numbers, the floor 0 or more."
        )
    return forcing, {key: value for key, value in settings.items() if key not in keys}
