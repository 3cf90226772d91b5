"""Settings from a command line or a file, as the keyword arguments of a function."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from statespace.errors import InputError, did_you_mean
from statespace.wording import listed


def as_keywords(
    function: Callable[..., object], settings: Mapping[str, object], complete: bool = True
) -> dict[str, Any]:
    """Check the names of `settings` against `function`, and make each a single word or number."""
    arguments = inspect.signature(function).parameters
    keywords: dict[str, Any] = {}
    for name, value in settings.items():
        if name not in arguments:
            raise InputError(
                f"There is no setting {name!r}. {did_you_mean(name, arguments)}"
                f"The settings are {', '.join(arguments)}."
            )
        is_word = arguments[name].annotation in (str, "str")
        keywords[name] = str(value).lower() if is_word else as_number(name, value)
    needed = [
        name for name, a in arguments.items() if a.default is a.empty and name not in settings
    ]
    if needed and complete:
        raise InputError(f"Give a value for {listed(needed)}, as in --set {needed[0]}=2.")
    return keywords


def as_number(name: str, value: object) -> float:
    """The setting of this `name`, which may have been given as text."""
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    try:
        return float(str(value))  # TOML leaves ".5" as text
    except ValueError:
        raise InputError(f"{name} must be one number, with no unit, but is {value!r}.") from None
