"""Simulated results, written with no more digits than anyone could use."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

_DIGITS = 6
_EXACT_POWERS = 22  # of ten, in a float
_NEAREST_TO_ONE = 12  # decimals


def rounded(table: pd.DataFrame, exact: Collection[Hashable] = ()) -> pd.DataFrame:
    """Keep six significant digits of each fractional number, and all of its whole part.

    A number just below 1 keeps two digits of its distance from 1 as well, since a chance that was
    rounded to 1 would call the other outcome impossible. The `exact` columns are left alone: those
    that hold the user's own numbers, or that tell the rows apart.
    """
    floats = table.select_dtypes("floating").drop(columns=list(exact), errors="ignore")
    return table.assign(**{str(name): _rounded(floats[name].to_numpy(float)) for name in floats})


def _rounded(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        decimals = _DIGITS - 1 - np.floor(np.log10(abs(values)))
        near_one = np.minimum(1 - np.floor(np.log10(1 - values)), _NEAREST_TO_ONE)
    decimals = np.where((values > 0) & (values < 1), np.maximum(decimals, near_one), decimals)
    decimals = np.where(np.isfinite(decimals), decimals, 0).clip(0)
    scale = 10.0 ** np.minimum(decimals, _EXACT_POWERS)
    result, tiny = np.round(values * scale) / scale, decimals > _EXACT_POWERS
    result[tiny] = [float(f"{value:.{_DIGITS}g}") for value in values[tiny]]
    return result
