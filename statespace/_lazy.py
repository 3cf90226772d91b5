"""Package namespaces whose members are imported on first use."""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def lazy_exports(
    package: str, exports: Mapping[str, str], submodules: Sequence[str] = ()
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """Return ``__getattr__``, ``__dir__`` and ``__all__`` for a package.

    `exports` maps each public name to the module that defines it. A name must differ from
    those of the package's own submodules, which would shadow it once imported.
    """
    names = sorted([*exports, *submodules])

    def attribute(name: str) -> Any:
        if name in exports:
            return getattr(import_module(exports[name]), name)
        if name in submodules:
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return attribute, lambda: names, names
