"""How a variable becomes columns of a design matrix.

What that takes from the data (a scale, levels, knots) is measured once, on the fitted data, and is
kept among the model's options. So a slope means the same for later years and other patches.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statespace.errors import InputError
from statespace.io.cells import is_error
from statespace.io.wording import some
from statespace.models.covariates import Scale, is_text, measure
from statespace.models.formulas.expressions import evaluate
from statespace.models.formulas.levels import in_order, labelled, likeness, spellings
from statespace.models.formulas.terms import Variable
from statespace.wording import readable

#: A coding as JSON and TOML hold it: a mean and an sd, or the fields of one of the classes here.
Stored = Scale | Mapping[str, tuple[float, ...] | tuple[str, ...]]

_MOST_LEVELS = 100
_FEW_LEVELS = 5  # up to which a column of text is a factor, however few rows it has
_LIKE_A_NUMBER = re.compile(r"[<>~≤≥=\s]*[-+−]?[.,]?\d")
_DATE = re.compile(r"\d{1,4}([-/.])(\d\d?|[A-Za-z]{3})\1\d{1,4}\b")
_TIME = re.compile(r"\d\d?:\d\d\b")


class Coded(NamedTuple):
    """A variable's columns (column, ...), which hold their means where it is `missing`."""

    columns: np.ndarray
    missing: np.ndarray


@dataclass(frozen=True)
class Scaling:
    """A number, in standard deviations from its mean."""

    mean: float
    sd: float

    def columns(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.mean) / self.sd)[None]


@dataclass(frozen=True)
class Offset:
    """A number that is added as it stands. Its `mean`, a list of one, fills its gaps."""

    mean: tuple[float, ...]


@dataclass(frozen=True)
class Levels:
    """A factor: its levels in order, and the share of the data that each has."""

    levels: tuple[str, ...]
    shares: tuple[float, ...]

    def reference(self, variable: Variable) -> int:
        """The position of the level against which the others are measured."""
        if variable.reference is None:
            return 0
        alike = [likeness(level) for level in self.levels]
        if likeness(variable.reference) not in alike:
            raise InputError(
                f"{variable.label} has no level {variable.reference!r} to be its reference. "
                f"Choose among: {some(self.levels, 20)}."
            )
        return alike.index(likeness(variable.reference))


@dataclass(frozen=True)
class Polynomial:
    """R's orthogonal polynomials, as the constants of their recurrence. Each has an sd of 1."""

    limits: tuple[float, ...]
    alpha: tuple[float, ...]
    norms: tuple[float, ...]

    @classmethod
    def of(cls, values: np.ndarray, degree: int) -> Polynomial:
        from formulaic.transforms import poly

        state: dict[str, dict[int, float]] = {}
        poly(values, degree, _state=state)
        alpha = tuple(float(state["alpha"][k]) for k in range(degree))
        norms = tuple(float(state["norms2"][k]) / len(values) for k in range(degree + 1))
        return cls((float(values.min()), float(values.max())), alpha, norms)

    def columns(self, values: np.ndarray) -> np.ndarray:
        from formulaic.transforms import poly

        state = {"alpha": dict(enumerate(self.alpha)), "norms2": dict(enumerate(self.norms))}
        return np.asarray(poly(values, len(self.alpha), _state=state)).T


@dataclass(frozen=True)
class Spline:
    """A natural cubic spline, straight beyond its outer knots: the curves of R's ``ns``.

    Its columns are centred, and rotated so that they are uncorrelated with an sd of 1. Equal
    normal priors on their slopes then favour no part of the range, whatever the basis was.
    """

    knots: tuple[float, ...]
    centres: tuple[float, ...]
    rotation: tuple[float, ...]

    @classmethod
    def of(cls, values: np.ndarray, size: int) -> Spline:
        shares = np.linspace(0, 1, size + 1)
        knots = np.quantile(values, shares)
        if not (np.diff(knots) > 0).all():  # many equal values, such as days without rain
            knots = np.quantile(np.unique(values), shares)
        basis = _spline_basis(values, tuple(knots))
        rotation = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(basis, bias=True))))
        return cls(*(tuple(each.ravel().tolist()) for each in (knots, basis.mean(1), rotation)))

    @property
    def limits(self) -> tuple[float, ...]:
        return self.knots[0], self.knots[-1]

    def columns(self, values: np.ndarray) -> np.ndarray:
        centred = _spline_basis(values, self.knots) - np.array(self.centres)[:, None]
        return np.reshape(self.rotation, (len(centred), -1)) @ centred


def _spline_basis(values: np.ndarray, knots: tuple[float, ...]) -> np.ndarray:
    """The splines (knot, value) that are 1 at one knot and 0 at the others, but for the first."""
    from formulaic.transforms import natural_cubic_spline

    if len(knots) == 2:
        return ((values - knots[0]) / (knots[1] - knots[0]))[None]
    basis = natural_cubic_spline(
        values, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1], _state={}
    )
    return np.array(list(basis.values()))[1:]


Coding = Scaling | Offset | Levels | Polynomial | Spline


# --- Keeping


def stored(coding: Coding) -> Stored:
    """A coding as plain values."""
    return (coding.mean, coding.sd) if isinstance(coding, Scaling) else dataclasses.asdict(coding)


def is_stored(kept: Stored) -> bool:
    """Whether this is a scale, or has only fields that a coding has."""
    kinds = (Offset, Levels, Polynomial, Spline)
    known = {field.name for kind in kinds for field in dataclasses.fields(kind)}
    return not isinstance(kept, Mapping) or kept.keys() <= known


def restored(kept: Stored, variable: Variable, key: str) -> Coding:
    """The reverse of `stored`. A model file may have been edited, so nothing is taken on trust."""
    if not isinstance(kept, Mapping) and variable.kind in ("column", "number"):
        if np.isfinite(kept).all() and kept[1] > 0:
            return Scaling(*kept)
        raise InputError(
            f"The scale of the covariate {key!r} must be a finite mean and an sd above 0, not "
            f"{kept}. Leave it out of covariate_scales to have it measured."
        )
    size = variable.size
    if isinstance(kept, Mapping):
        count = max(len(kept.get("levels", ())), 2)
        kind, lengths = {
            "offset": (Offset, {"mean": 1}),
            "poly": (Polynomial, {"limits": 2, "alpha": size, "norms": size + 1}),
            "spline": (Spline, {"knots": size + 1, "centres": size, "rotation": size**2}),
        }.get(variable.kind, (Levels, {"levels": count, "shares": count}))
        if {name: len(items) for name, items in kept.items()} == lengths and all(
            isinstance(item, str) if name == "levels" else _is_finite(item)
            for name, items in kept.items()
            for item in items
        ):
            return kind(**{name: tuple(items) for name, items in kept.items()})
    raise InputError(
        f"What covariate_scales holds for {key!r} is not as a fit stores it. Leave it out to have "
        "it measured."
    )


def _is_finite(item: object) -> bool:
    return isinstance(item, int | float) and bool(np.isfinite(item))


# --- Measuring and applying. `raw` holds columns that broadcast with each other and with `used`.


def measured(variable: Variable, raw: Mapping[str, np.ndarray], used: np.ndarray) -> Coding:
    """Take a variable's coding from the cells that are `used`."""
    first = raw[variable.columns[0]]
    if variable.kind == "factor" or (variable.kind == "column" and is_text(first)):
        return _levels_of(variable, first, cells_of(first, used))
    values = numbers_of(variable, raw, used)
    known = values[cells_of(values, used) & ~np.isnan(values)]
    mean, sd = measure(known)
    if variable.kind == "offset" and known.size:
        return Offset((mean,))
    if not sd > 0:
        raise _constant(variable.quantity)
    if variable.kind not in ("poly", "spline"):
        return Scaling(mean, sd)
    if (distinct := len(np.unique(known))) <= variable.size:
        raise InputError(
            f"{variable.label} needs more than {variable.size} different values, and "
            f"{variable.quantity} has {distinct}. Lower the number to {distinct - 1} or less."
        )
    return (Polynomial if variable.kind == "poly" else Spline).of(known, variable.size)


def coded(
    variable: Variable, coding: Coding, raw: Mapping[str, np.ndarray], used: np.ndarray
) -> Coded:
    """A variable's columns, with one for every level of a factor.

    A value that cannot be coded is refused where it is `used`, and is missing elsewhere.
    """
    if isinstance(coding, Levels):
        return _indicators(variable, coding, raw[variable.columns[0]], used)
    values = numbers_of(variable, raw, used)
    missing = np.isnan(values)
    if isinstance(coding, Offset):
        return Coded(np.where(missing, coding.mean[0], values)[None], missing)
    columns = np.zeros((variable.size, *values.shape))
    if not missing.all():
        columns[:, ~missing] = coding.columns(values[~missing])
    return Coded(columns, missing)


def cells_of(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Which of these values are used: a patch's own is, if any of its years is."""
    shared = tuple(axis for axis, size in enumerate(values.shape) if size == 1)
    return np.broadcast_to(used.any(axis=shared, keepdims=True), values.shape)


def numbers_of(variable: Variable, raw: Mapping[str, np.ndarray], used: np.ndarray) -> np.ndarray:
    """The values of a variable's expression, with NaN in its gaps."""
    numbers = {name: _as_numbers(variable, name, raw[name]) for name in variable.columns}
    values = evaluate(variable.expression, numbers)
    missing = np.any(np.broadcast_arrays(*map(np.isnan, numbers.values())), axis=0)
    undefined = ~np.isfinite(values) & ~missing
    if (faulty := undefined & cells_of(values, used)).any():
        example = ", ".join(
            f"{name} is {readable(np.broadcast_to(column, values.shape)[faulty][0])}"
            for name, column in numbers.items()
        )
        raise InputError(
            f"{variable.quantity} cannot be computed for {faulty.sum():,} of the values, as where "
            f"{example}. A logarithm needs values above 0, and a square root 0 or more. Correct "
            'them, or empty them if they mean "not recorded". For true zeros, use sqrt(x) or '
            "log(x + 1)."
        )
    return np.where(undefined | missing, np.nan, values)


def _as_numbers(variable: Variable, name: str, values: np.ndarray) -> np.ndarray:
    if not is_text(values):
        return values.astype(float)
    codes, labels = labelled(values)
    if words := [label for label in labels if not _is_number(label)]:
        _refuse_dates_and_times(name, words)
        words.sort(key=lambda word: _is_number(word.replace(",", ".")))
        raise InputError(
            f"{variable.label} needs numbers, but {name} holds the text {words[0][:40]!r}. Correct "
            'it, or add it to the `missing` setting if it means "not recorded".'
        )
    return np.array([*map(float, labels), np.nan])[codes]


def _is_number(label: str) -> bool:
    try:
        float(label)
    except ValueError:
        return False
    return True


def _constant(name: str) -> InputError:
    return InputError(
        f"The covariate {name!r} does not vary in these data, so its effect cannot be estimated. "
        "Leave it out."
    )


def _levels_of(variable: Variable, values: np.ndarray, used: np.ndarray) -> Levels:
    name, counts = variable.label, labelled(values).counts(used)
    totals = {alike[0]: sum(counts[label] for label in alike) for alike in spellings(counts)}
    rows = counts.total()
    if errors := [label for label in counts if is_error(label)]:
        raise InputError(
            f"{name} holds {errors[0]}, which a spreadsheet writes where it has no value. Correct "
            "or empty those cells."
        )
    if variable.kind == "column":
        _refuse_dates_and_times(name, list(counts))
        _refuse_spoilt_numbers(name, counts)
    if len(totals) < 2:
        raise _constant(name)
    too_many = variable.kind == "column" and len(totals) > max(_FEW_LEVELS, rows / 2)
    if too_many or len(totals) > _MOST_LEVELS:
        insist = f", or C({name}) to have a slope for each" if len(totals) <= _MOST_LEVELS else ""
        raise InputError(
            f"{name} has {len(totals):,} different values in {rows:,} rows ({some(totals)}), which "
            f"is too many for a factor. Merge them into fewer. In a formula, write (1 | {name}) "
            f"for a random effect{insist}."
        )
    levels = in_order(totals)
    return Levels(tuple(levels), tuple(totals[level] / rows for level in levels))


def _refuse_dates_and_times(name: str, labels: list[str]) -> None:
    kinds = (_DATE, "dates", "the day of the year"), (_TIME, "times", "minutes since midnight")
    for pattern, kind, number in kinds:
        if labels and all(map(pattern.match, labels)):
            raise InputError(
                f"{name} holds {kind}, such as {labels[0]!r}. For a trend or a curve, add a column "
                f"of numbers, such as {number}, and use that. For an effect of each, write "
                f"(1 | {name}) or C({name}) in a formula."
            )


def _refuse_spoilt_numbers(name: str, counts: Mapping[str, int]) -> None:
    """One slip of the keyboard must not give a measurement a slope for each of its values."""
    numeric = sum(count for label, count in counts.items() if _LIKE_A_NUMBER.match(label))
    words = [label for label in counts if not _is_number(label.replace(",", "."))]
    if words and 2 * numeric >= sum(counts.values()):
        raise InputError(
            f"{name} looks like a column of numbers, but holds the text {some(map(repr, words))}. "
            'Correct that, or add it to the `missing` setting if it means "not recorded". If the '
            f"values are classes, write C({name}) in a formula."
        )


def _indicators(variable: Variable, coding: Levels, values: np.ndarray, used: np.ndarray) -> Coded:
    column = labelled(values)
    level = column.among(coding.levels)
    missing = level < 0
    if new := column.counts(missing & cells_of(values, used)):
        if variable.label == "year":
            raise InputError(
                f"C(year) has an effect for each fitted year, and none for {some(new)}. To go "
                "beyond those years, fit again without it, and let years vary at random instead."
            )
        raise InputError(
            f"{variable.label} has the level {some(map(repr, new))}, which the fit did not see, so "
            f"its effect is unknown. The fitted levels are {some(coding.levels, 20)}. Use one of "
            f"those, or fit again with the random effect (1 | {variable.label}), which allows "
            "new ones."
        )
    rows = np.column_stack([np.eye(len(coding.levels)), coding.shares])
    return Coded(rows[:, level], missing)
