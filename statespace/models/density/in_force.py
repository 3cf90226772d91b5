"""The options for field series, as the framework reads them.

Their names are ordinary words, which a user's model may have taken first: a harvest model with a
field ``removals = 30``, say. Such a name stays the user's, and the built-in option is then off.
"""

import inspect
from functools import cache
from typing import NamedTuple


class InForce(NamedTuple):
    """Each default is the value at which the option does nothing."""

    effort: str | None = None
    known_se: str | None = None
    removals: str | None = None
    surveys: tuple[str, ...] = ()
    lags: int = 1
    trend: bool = False
    synchrony: str | None = None
    driven: str | None = None
    driver_covariates: tuple[str, ...] | str = ()


@cache
def built_in(model: type) -> tuple[str, ...]:
    """The options that this class has from the package, and has not redefined."""
    homes = {name: _homes(model, name) for name in InForce._fields}
    return tuple(name for name, found in homes.items() if found and _is_ours(found[0]))


@cache
def own_attributes(model: type) -> tuple[str, ...]:
    """The options that a user's class covers with a constant or a method, and not with a field."""
    homes = {name: _homes(model, name) for name in InForce._fields}
    return tuple(
        name
        for name, found in homes.items()
        if any(map(_is_ours, found)) and not _is_ours(found[0]) and not _is_field(found[0], name)
    )


def _homes(model: type, name: str) -> list[type]:
    """The classes that define a name, nearest first."""
    return [c for c in model.__mro__ if name in vars(c) or name in inspect.get_annotations(c)]


def _is_ours(model: type) -> bool:
    return model.__module__.startswith("statespace.")


def _is_field(model: type, name: str) -> bool:
    return "__dataclass_fields__" in vars(model) and name in inspect.get_annotations(model)
