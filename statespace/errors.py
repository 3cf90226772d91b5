"""The errors and warnings that users are meant to see."""

import re
from collections.abc import Collection
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """The user's files or arguments are at fault. The message names the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """A fit ended before it converged, so its estimates cannot be trusted."""


class PriorWarning(UserWarning):
    """A result rests on estimates that their priors decide, as much as the data do or more."""


class ModelWarning(UserWarning):
    """The model does not suit the data, in a way that bears on this result."""


def did_you_mean(given: object, known: Collection[str]) -> str:
    """A sentence, and a space, that offers the closest of `known`; nothing if none is close."""
    close = get_close_matches(str(given).lower(), known, n=1)
    return f"Did you mean {close[0]!r}? " if close else ""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module!r}, which belongs to the '{extra}' extra. "
            f"Install it with: {_install_command(extra)}"
        ) from error


def _install_command(extra: str) -> str:
    """Name the extra's own packages, so that the command works however statespace was installed."""
    from importlib.metadata import PackageNotFoundError, requires

    try:
        declared = [line.partition(";") for line in requires("statespace-ecology") or ()]
    except PackageNotFoundError:  # run from a checkout that was never installed
        declared = []
    wanted = [name.strip() for name, _, marker in declared if extra in re.findall(r"\w+", marker)]
    return "pip install " + " ".join(f'"{name}"' for name in wanted or [f".[{extra}]"])
