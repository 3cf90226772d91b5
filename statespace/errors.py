"""The errors and warnings that users are meant to see."""

from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """The user's files or arguments are at fault. The message names the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """A fit ended before it converged, so its estimates cannot be trusted."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module!r}, which belongs to the '{extra}' extra. "
            f"In the statespace checkout, run: pip install '.[{extra}]'"
        ) from error
