"""Covariates, for every family: finding them, standardising them, and filling their gaps.

A covariate is a variable of the data that a reader marked with ``attrs["covariate"]``: numbers,
or text with "" in its gaps. It keeps the dimensions by which it was recorded (patch, year, visit).
`statespace.models.formulas` takes a model through these steps, and adds factors and curves:

1. `find` the column, or refuse with a list of those that would do.
2. Take its `scale_of` once, on the fitted data. Later years, held-out patches and futures reuse
   that mean and sd, so that a slope means the same wherever it is applied.
3. Standardise it. A gap becomes 0, the mean, and is flagged, so no observation is dropped. Where
   the covariate shifts a normal random effect, `widened_sd` integrates the gap out exactly.
4. Say what was filled in, with `gap_caveats`.

For the years beyond the data, see `statespace.models.future_covariates`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.io.names import plain_name
from statespace.models.column_options import name_in
from statespace.models.tensors import Quantity

#: The mean and standard deviation by which a covariate is standardised, in its own units.
Scale = tuple[float, float]


class Filling(Enum):
    """What a model does where a covariate has no value. Each completes a sentence to the user."""

    MEAN = "its mean stands in"
    INTEGRATED = "it is integrated out, as normal with the mean and sd of its known values"
    MEAN_EFFECT = "the mean of its effect stands in"
    SHARES = "the mean of its levels' effects stands in, weighted by how common each is"
    NO_EFFECT = "its random effect is taken to be 0"


class Standardised(NamedTuple):
    """A covariate in standard deviations from its mean. `values` are 0 where `missing`."""

    values: np.ndarray
    missing: np.ndarray


#: The covariates that act on one rate, each under the name of its slope.
Terms = Mapping[str, Standardised]


# --- Finding and naming


def covariate_names(data: xr.Dataset) -> list[str]:
    """The variables that were read as covariates, in the order of the data."""
    return [str(name) for name, column in data.variables.items() if column.attrs.get("covariate")]


def is_text(column: xr.DataArray | np.ndarray) -> bool:
    """Whether a column holds labels rather than numbers."""
    return column.dtype.kind in "OUST"


def gaps_in(column: xr.DataArray) -> xr.DataArray:
    """Where a column of numbers or text has no value."""
    return column.isnull() | (column == "") if is_text(column) else column.isnull()


def find(
    data: xr.Dataset,
    name: str,
    *,
    also: Collection[str] = (),
    given_by: Sequence[Collection[str]] | None = None,
    acts_on: str = "this rate",
    text: bool = False,
) -> xr.DataArray:
    """Look a covariate up, as floats, or refuse it and name those that would do.

    Parameters
    ----------
    data : xarray.Dataset
    name : str
    also : collection of str
        Variables or coordinates that may serve though no reader marked them, such as ``"area"``.
    given_by : sequence of collections of str, optional
        The sets of dimensions that suit, such as ``[{"patch"}, {"patch", "year"}]``. By default,
        any.
    acts_on : str
        What the covariate is to shift, for the message.
    text : bool
        Whether text will do. It is returned as it is.
    """
    written, name = name, name_in(data, name)
    also = [name_in(data, other) for other in also]
    offered = [*covariate_names(data), *(other for other in also if other in data.variables)]
    usable = [
        other
        for other in dict.fromkeys(offered)
        if data[other].dtype.kind in "biuf" or (text and is_text(data[other]))
    ]
    if name in offered and name not in usable and is_text(data[name]):
        raise InputError(
            f"The covariate {written!r} holds text, and {acts_on} takes a column of numbers. "
            "Correct any cell that is not one, or make a column of 0 and 1 for each class but one."
        )
    if name not in usable:
        spoilt = f"The column {plain_name(written)} was not read as a covariate"
        for notice in str(data.attrs.get("notices", "")).splitlines():
            if spoilt in notice:
                raise InputError(
                    f"There is no covariate {written!r}. {notice} Correct that, or add it to the "
                    '`missing` setting if it means "not recorded".'
                )
        is_term = text and any(sign in written for sign in "(+*:")
        raise InputError(
            f"There is no covariate {written!r}. These data have: {_listed(usable)}. Choose among "
            "those, or add it to the table as a column."
            + (f" A formula begins with a tilde: '~ {written}'." if is_term else "")
        )
    if given_by is not None:
        levels = [set(dims) for dims in given_by]
        suitable = [other for other in usable if set(data[other].dims) in levels]
        if name not in suitable:
            along = " or ".join(" and ".join(sorted(dims)) for dims in levels)
            raise InputError(
                f"{name!r} cannot act on {acts_on}, which takes a {'' if text else 'numeric '}"
                f"column given by {along}. These data have: {_listed(suitable)}."
            )
    if is_text(data[name]):
        return data[name].rename(written)
    column = data[name].astype(float)
    if np.isinf(column.to_numpy()).any():
        raise InputError(f"The covariate {name!r} has infinite values. Correct or empty them.")
    return column.rename(written)


def slope_name(target: str | None, covariate: str) -> str:
    """The name of a covariate's parameter, which stored runs rely on.

    It is ``quality_on_host_plants`` for the target "quality", and ``rain_effect`` in a model whose
    covariates have only one thing to act on (`target` is None).
    """
    return f"{covariate}_effect" if target is None else f"{target}_on_{covariate}"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names) or "none"


# --- Standardising


def measure(values: np.ndarray) -> Scale:
    """The mean and sd of the known values. The sd is exactly 0 unless they differ."""
    known = values[~np.isnan(values)]
    if not known.size:
        return float("nan"), 0.0
    # Rounding gives a constant such as 0.1 an sd of 1e-17, which would pass for variation.
    return float(known.mean()), float(known.std()) if np.ptp(known) > 0 else 0.0


def scale_of(column: xr.DataArray) -> Scale:
    """The scale that a reader kept in ``attrs`` (``centre``, ``scale``), or else its own."""
    mean, sd = measure(column.to_numpy())
    mean, sd = float(column.attrs.get("centre", mean)), float(column.attrs.get("scale", sd))
    if not sd > 0:
        raise InputError(
            f"The covariate {column.name!r} does not vary in these data, so its effect cannot be "
            "estimated. Leave it out."
        )
    return mean, sd


def keeping_scales(other: xr.Dataset, data: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """Let more or fewer years of `data` standardise these covariates as `data` does."""
    other = other.copy()
    for name in names:
        if is_text(data[name]):
            continue
        centre, scale = measure(data[name].to_numpy().astype(float))
        kept = {"centre": centre, "scale": scale} | data[name].attrs
        other[name].attrs = kept | other[name].attrs | {k: kept[k] for k in ("centre", "scale")}
    return other


# --- Effects of covariates. These are plain arithmetic, and so serve NumPy and PyTensor alike.


def widened_sd(sd: Quantity, terms: Terms, slopes: Mapping[str, Quantity]) -> Quantity:
    """The sd of a normal effect about Σ βx, with missing covariates integrated out.

    A missing value is taken to be standard normal, so it adds β² to the effect's variance.
    """
    unknown = [
        slopes[name] ** 2 * term.missing.astype(float)
        for name, term in terms.items()
        if term.missing.any()
    ]
    # With an sd that is fixed at 0, the root would have no finite slope where nothing is missing.
    return (sd**2 + sum(unknown) + 1e-300) ** 0.5 if unknown else sd


# --- Telling the user


def gap_caveats(
    column: xr.DataArray, filling: Filling, used: xr.DataArray | None = None
) -> list[str]:
    """Say how many values were filled in, and how; nothing if none were.

    `used` is true where the model needs a value. By default it needs them all.
    """
    missing = gaps_in(column)
    needed = xr.ones_like(missing) if used is None else used
    missing, needed = xr.broadcast(missing, needed)
    gaps = int((missing & needed).sum())
    if not gaps:
        return []
    unit = "-".join(sorted(map(str, missing.dims), key=lambda dim: dim == "year"))
    unit = "visit" if "visit" in missing.dims else unit
    units = f"{unit}es" if unit.endswith("ch") else f"{unit}s"
    return [
        f"The covariate {column.name} is missing in {gaps:,} of {int(needed.sum()):,} {units}, "
        f"where {filling.value}. Nothing was dropped."
    ]
