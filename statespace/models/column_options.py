"""Options that name columns of the data. They match as headers do, in any case and spacing.

An option whose name ends in ``covariates`` is such an option, in any model. One that holds a
formula names nothing here: `statespace.models.formulas` reads it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeVar

from statespace.io.names import as_known
from statespace.io.recording import receipts_of
from statespace.models.options import HasOptions

if TYPE_CHECKING:
    import xarray as xr

_Model = TypeVar("_Model", bound=HasOptions)


def covariate_options(model: HasOptions) -> dict[str, tuple[str, ...]]:
    """The names in each of a model's options for covariates."""
    options = (field.name for field in dataclasses.fields(model))
    return {name: _names(getattr(model, name)) for name in options if name.endswith("covariates")}


def name_in(data: xr.Dataset, written: str) -> str:
    """The variable that a name or a file's header stands for; or else the name as written."""
    variables = [str(name) for name in data.variables]
    if (name := as_known(written, variables)) in variables:
        # A dimension may only number what its column holds, which is then in another variable.
        holders = (n for n, each in data.variables.items() if each.attrs.get("stands_for") == name)
        return str(next(holders, name))
    columns = (column for receipt in receipts_of(data).values() for column in receipt.columns)
    by_header = {column.header: column.name for column in columns if column.name in variables}
    return by_header.get(as_known(written, by_header), written)


def with_data_names(model: _Model, data: xr.Dataset) -> _Model:
    """The model with its covariates spelt as in the data, so that its slopes have one name."""
    changes: dict[str, object] = {}
    respelt: dict[str, str] = {}
    for option, names in covariate_options(model).items():
        own = {name: name_in(data, name) for name in names}
        if list(own) != list(own.values()):
            changes[option] = tuple(dict.fromkeys(own.values()))
            respelt |= own
    if not changes:
        return model
    if isinstance(scales := getattr(model, "covariate_scales", None), Mapping):
        changes["covariate_scales"] = {respelt.get(name, name): s for name, s in scales.items()}
    return dataclasses.replace(model, **changes)


def spare_scales(model: HasOptions, data: xr.Dataset) -> list[str]:
    """The names in a model's ``covariate_scales`` that are none of its covariates."""
    model = with_data_names(model, data)
    used = options_naming(model, data)
    return [name for name in getattr(model, "covariate_scales", None) or () if name not in used]


def options_naming(model: HasOptions, data: xr.Dataset) -> dict[str, list[str]]:
    """For each name that the options give, those options.

    Any option that a user's own model adds may name a column, whatever the option is called.
    """
    built_in = {
        name
        for cls in type(model).__mro__
        if cls.__module__.startswith("statespace.")
        for name in getattr(cls, "__dataclass_fields__", ())
    }
    added = (field.name for field in dataclasses.fields(model) if field.name not in built_in)
    options = {name: _names(getattr(model, name)) for name in added} | covariate_options(model)
    naming: dict[str, list[str]] = {}
    for option, names in options.items():
        for name in names:
            naming.setdefault(name_in(data, name), []).append(option)
    return naming


def _names(value: object) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else [value]
    return tuple(item for item in items if isinstance(item, str) and "~" not in item)
