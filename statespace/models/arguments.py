"""Refusal of arguments that make no sense."""

import math
from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np

from statespace.errors import InputError
from statespace.io import limits


def check_range(name: str, value: Any, lower: float = 0.0, upper: float = math.inf) -> None:
    """Require finite numbers from `lower` to `upper`, both included."""
    numbers = _finite(name, value)
    if (bad := numbers[(numbers < lower) | (numbers > upper)]).size:
        wanted = f"{lower:g} or more" if upper == math.inf else f"between {lower:g} and {upper:g}"
        raise InputError(f"{name} must be {wanted}, but is {bad[0]:g}.")


def check_positive(name: str, value: Any) -> None:
    """Require finite numbers above zero."""
    numbers = _finite(name, value)
    if (bad := numbers[numbers <= 0]).size:
        raise InputError(f"{name} must be above 0, but is {bad[0]:g}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Require a whole number."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, but is {value!r}.")


def check_steps(steps: Any, places: int = 1) -> None:
    """Require a number of years to simulate that is whole and fits in memory."""
    check_count("steps", steps)
    limits.require_at_most(steps * places, limits.PATCH_YEARS, "place-years", "Use fewer steps.")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Require one of `choices`."""
    if value not in tuple(choices):
        raise InputError(
            f"{name} cannot be {value!r}. Choose from: {', '.join(map(str, choices))}."
        )


def _finite(name: str, value: Any) -> np.ndarray:
    try:
        numbers = np.asarray(value, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, but is {value!r}.") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite, but is {numbers[~np.isfinite(numbers)][0]}.")
    return numbers
