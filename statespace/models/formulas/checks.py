"""What users must hear about their covariates: gaps, collinearity, spellings, extrapolation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from difflib import get_close_matches

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io.wording import some
from statespace.models.column_options import name_in
from statespace.models.covariates import Filling, gap_caveats, is_text
from statespace.models.formulas.codings import (
    Levels,
    Polynomial,
    Scaling,
    Spline,
    cells_of,
    numbers_of,
)
from statespace.models.formulas.levels import labelled, spellings
from statespace.models.formulas.predictor import Predictor
from statespace.models.formulas.rate_formula import RateFormula
from statespace.models.formulas.slopes import Slope
from statespace.wording import counted, listed, readable

_EXACT = 1e-10  # the share of a column's variance that others leave, below which it has none
_NEARLY = 0.05  # the same, for a warning: a variance inflation factor of 20
_FEW_GROUPS = 5
_ALIKE = 0.75  # the share of their letters that two spellings have in common
_RARE = 0.1  # as a share of the rows


def refuse_collinear(predictor: Predictor) -> None:
    """Refuse slopes that no amount of such data could estimate.

    A list of numbers is let through, with a caveat, as priors may be meant to tell them apart.
    """
    formula = predictor.formula
    if not formula.is_formula and all(isinstance(c, Scaling) for c in formula.codings.values()):
        return
    slopes = [
        slope
        for slope in formula.slopes
        if slope.parts[0].variable.kind != "offset" and not formula.is_unseen(slope)
    ]
    for slope, others, _ in _dependent(predictor, slopes, _EXACT):
        where = f"In {formula.rate.option}, {slope.label}"
        if not others:
            raise InputError(
                f"{where} does not vary where it acts, so its effect cannot be estimated. Leave "
                f"out the term {slope.term.label}, or merge levels that never occur together."
            )
        raise InputError(
            f"{where} is collinear with {listed(other.label for other in others)}: it can be "
            "computed from them, so their effects cannot be told apart. Leave out one of these "
            "terms, or merge levels that have too few rows."
        )


def _dependent(
    predictor: Predictor, slopes: Sequence[Slope], limit: float
) -> Iterator[tuple[Slope, list[Slope], float]]:
    """Each slope whose column those before it explain, with them and the share that is left."""
    if not slopes:
        return
    columns = np.broadcast_arrays(*(predictor.terms[slope.name].values for slope in slopes))
    used = cells_of(columns[0], predictor.used)
    if not used.any():
        return
    matrix = np.array([column[used] for column in columns])
    varies = np.ptp(matrix, axis=1) > 0
    matrix = (matrix - matrix.mean(axis=1)[:, None]) / np.where(varies, matrix.std(1), 1)[:, None]
    correlation = matrix @ matrix.T / matrix.shape[1]
    sound: list[int] = []
    for i, slope in enumerate(slopes):
        weights = np.linalg.solve(correlation[np.ix_(sound, sound)], correlation[sound, i])
        left = float(1 - correlation[i, sound] @ weights)
        if not varies[i]:
            yield slope, [], 0.0
        elif left < limit:
            weighty = abs(weights) > np.sqrt(max(left, _EXACT)) / len(sound)
            yield slope, [slopes[j] for j in np.array(sound)[weighty]], left
        else:
            sound.append(i)


def caveats(predictor: Predictor, data: xr.Dataset, filling: Filling) -> list[str]:
    """All that should be said of one rate's covariates in these data."""
    return [*_gaps(predictor, data, filling), *notices(predictor, data)]


def notices(predictor: Predictor, data: xr.Dataset) -> list[str]:
    """The `caveats` that do not depend on what a model does with gaps."""
    return [
        *_averages(predictor, data),
        *_spellings(predictor),
        *_slips(predictor),
        *_blended_classes(predictor),
        *_near_collinearity(predictor),
        *_lone_interactions(predictor),
        *_few_groups(predictor),
        *novelties(predictor),
    ]


def _gaps(predictor: Predictor, data: xr.Dataset, filling: Filling) -> Iterator[str]:
    formula, rate = predictor.formula, predictor.formula.rate
    for name, column in formula.found(data).items():
        terms = [term for term in formula.terms if name in term.columns]
        codings = [formula.codings[each] for term in terms for each in term.variables]
        if not terms:
            how = Filling.NO_EFFECT
        elif is_text(column) or all(isinstance(coding, Levels) for coding in codings):
            how = Filling.SHARES
        elif len(codings) == len(terms) and all(isinstance(c, Scaling) for c in codings):
            how = filling
        else:
            how = Filling.MEAN if len(codings) > len(terms) else Filling.MEAN_EFFECT
        cells = xr.DataArray(cells_of(predictor.raw[name], predictor.used), dims=rate.dims)
        used = cells.squeeze([dim for dim in rate.dims if dim not in column.dims])
        yield from gap_caveats(column, how, used)


def unlike_the_mean(formula: RateFormula, data: xr.Dataset) -> Iterator[str]:
    """Gaps in a column that mostly tells patches apart, for which the mean is a poor stand-in."""
    rate = formula.rate
    for name in formula.columns if rate.dims == ("patch", "year") else ():
        column = data.get(name_in(data, name))
        if column is None or is_text(column) or set(column.dims) != set(rate.dims):
            continue
        values = rate.laid_out(column).astype(float)
        gaps = np.isnan(values)[cells_of(values, rate.used_cells(data))]
        if not gaps.size or gaps.all() or gaps.mean() <= _RARE:
            continue
        if pd.DataFrame(values).var(axis=1).mean() < np.nanvar(values) / 2:
            yield (
                f"{name} differs more among patches than among years, but is missing in "
                f"{gaps.mean():.0%} of the patch-years in which it acts on {rate.words}. The mean "
                "of all patches stands in there, which can bias its slope and the rates badly. "
                "Give it a value in every year, in rows with an empty result, or one for each "
                "patch."
            )


def _averages(predictor: Predictor, data: xr.Dataset) -> Iterator[str]:
    rate = predictor.formula.rate
    for name in predictor.formula.columns:
        if rate.averages(data, name):
            yield f"{name} differs between visits, so each year's mean of it acts on {rate.words}."


def _slips(predictor: Predictor) -> Iterator[str]:
    """A level that occurs once, and is nearly spelt like a common one."""
    for variable, coding in predictor.formula.codings.items():
        if isinstance(coding, Levels) and is_text(values := predictor.raw[variable.label]):
            counts = labelled(values).counts(cells_of(values, predictor.used))
            common = [level for level in coding.levels if counts[level] > 1]
            for rare in (level for level in coding.levels if counts[level] == 1):
                if close := get_close_matches(rare, common, n=1, cutoff=_ALIKE):
                    yield (
                        f"{variable.label} is {rare!r} only once, and has a slope for it. If that "
                        f"is a slip for {close[0]!r}, correct it."
                    )


def _blended_classes(predictor: Predictor) -> Iterator[str]:
    for variable, coding in predictor.formula.codings.items():
        if isinstance(coding, Levels) and not is_text(predictor.raw[variable.label]):
            shares = zip(coding.levels, coding.shares, strict=True)
            fractions = {level: share for level, share in shares if float(level) % 1}
            if fractions and max(fractions.values()) < _RARE:
                yield (
                    f"{variable.label} has rare levels that are not whole numbers "
                    f"({some(fractions)}). If they are means of merged patches or of combined "
                    "rows, write the classes as text, which is not averaged."
                )


def _spellings(predictor: Predictor) -> Iterator[str]:
    formula = predictor.formula
    names = [each.label for each, coding in formula.codings.items() if isinstance(coding, Levels)]
    names += [name for group in formula.groups if not group.of_ids for name in group.term.columns]
    for name in names:
        values = predictor.raw[name]
        counts = labelled(values).counts(cells_of(values, predictor.used))
        if alike := [" and ".join(map(repr, each)) for each in spellings(counts) if each[1:]]:
            yield (
                f"Values of {name} that differ only in case or spacing were taken for one level "
                f"({some(alike)}). If they are not, give them different names."
            )


def _near_collinearity(predictor: Predictor) -> Iterator[str]:
    formula = predictor.formula
    numbers = [
        slope
        for slope in formula.slopes
        if len(slope.parts) == 1 and isinstance(formula.codings[slope.parts[0].variable], Scaling)
    ]
    for slope, others, left in _dependent(predictor, numbers, _NEARLY):
        if others:
            is_curve = any(other.term.columns == slope.term.columns for other in others)
            yield (
                f"In {formula.rate.option}, {slope.label} is "
                f"{'collinear' if left < _EXACT else 'nearly collinear'} with "
                f"{listed(other.label for other in others)} (R² = {1 - left:.3f}), so their "
                "separate slopes rest much on their priors. "
                + ("For a curve, use poly()." if is_curve else "Consider leaving one out.")
            )


def _lone_interactions(predictor: Predictor) -> Iterator[str]:
    """Without its lower terms, an interaction depends on where each number has its zero."""
    formula = predictor.formula
    present = {frozenset(term.variables) for term in formula.terms}
    for term in formula.terms:
        centred = [
            each.label
            for each in term.variables
            if not isinstance(formula.codings[each], Levels)
            and frozenset(term.variables) - {each} not in {frozenset(), *present}
        ]
        if centred:
            yield (
                f"In {formula.rate.option}, {term.label} lacks some of its lower terms, so it "
                f"assumes no effect at the mean of {listed(centred)} (not at 0, as numbers are "
                f"standardised first). {term.label.replace(':', '*')} does not assume that."
            )


def _few_groups(predictor: Predictor) -> Iterator[str]:
    for group in predictor.formula.groups:
        if (count := len(predictor.formula.fitted_labels(group))) < _FEW_GROUPS:
            yield (
                f"{group.term.label} has only {count} levels, so {group.sd} rests largely on its "
                "prior."
            )


def novelties(predictor: Predictor) -> Iterator[str]:
    """Say where these values go beyond what was fitted: the range of a curve, or the groups."""
    formula = predictor.formula
    for variable, coding in formula.codings.items():
        if not isinstance(coding, Polynomial | Spline):
            continue
        values, (low, high) = numbers_of(variable, predictor.raw, predictor.used), coding.limits
        values = values[cells_of(values, predictor.used) & ~np.isnan(values)]
        slack = 1e-9 * (high - low)
        if ((values < low - slack) | (values > high + slack)).any():
            how = "as a straight line" if isinstance(coding, Spline) else "and may bend sharply"
            yield (
                f"{variable.quantity} ({readable(values.min())} to {readable(values.max())}) goes "
                f"beyond what was fitted ({readable(low)} to {readable(high)}), so "
                f"{variable.label} is extrapolated, {how}."
            )
    for group in formula.groups:
        if new := predictor.labels[group.name][len(formula.fitted_labels(group)) :]:
            yield (
                f"{group.term.label} has {counted(len(new), 'level')} that the fit did not see "
                f"({some(new)}). Each has a fresh random effect on {formula.rate.words}."
            )
