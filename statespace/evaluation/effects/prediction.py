"""The rates of a fit, for a table of new patches or of other values of the covariates."""

from __future__ import annotations

from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.evaluation.effects.fitted_rate import FittedRate, fitted_rates, shown, summarised
from statespace.evaluation.fits import FitSource
from statespace.fitting.result import open_fit, warn_of_priors
from statespace.io.names import as_known
from statespace.io.tables import Column, Source, Table, read_table, some
from statespace.models.account import following
from statespace.models.covariates import is_text
from statespace.models.future_table import tell
from statespace.models.patches import SIZE_COLUMNS, id_column
from statespace.wording import listed, readable


def predict_rates(
    fit: FitSource,
    table: Source | pd.DataFrame | str | PathLike[str],
    *,
    draws: int | None = None,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Predict each rate of a fit for each row of a table, in batches of bounded memory.

    The intervals are those of the rate in a typical year: they leave out chance, and the model's
    own variation among years and patches. A random effect of a formula is that of the row's group
    if the fit saw it, fresh if it is new, and 0 if the row names none.

    Parameters
    ----------
    fit : Fit or path
    table : path, DataFrame or Source
        The fit's covariates, in the units in which they were fitted; ``area`` may name another in
        its header. A column or a cell that is missing is held as in `effects`.
    draws : int, optional
        Posterior draws to use; by default all.
    seed : int, optional
        For the effects of new groups.

    Returns
    -------
    pandas.DataFrame
        The columns that were read; for each rate ``NAME`` (its mean), ``NAME_median``,
        ``NAME_lower`` and ``NAME_upper``; and the row's columns that were ``extrapolated`` beyond
        the fitted range, or ``assumed`` for want of a value. What you should know is logged, and
        kept in ``attrs["notices"]``. ``attrs["given"]`` names the columns that were read.

    Examples
    --------
    >>> rates = ss.predict_rates("runs/occupancy", pd.DataFrame({"area": [500, 5000]}))
    >>> rates["extinction_median"].between(0, 1).tolist()
    [True, True]
    """
    fit = open_fit(fit)
    rates = fitted_rates(fit, draws, seed)
    wanted = list(dict.fromkeys(name for rate in rates for name in _inputs(rate)))
    if not wanted:
        raise InputError(
            f"This fit of {fit.model.name} has no covariates, so its rates are the same for every "
            "row. See its summary, or fit again with an option that ends in `covariates`."
        )
    warn_of_priors(fit)
    read, given = _read(following(table, fit.account, fit.data), wanted, fit.data)
    result, notices = given.copy(), list(read.notices)
    marks = {kind: pd.DataFrame(index=given.index) for kind in ("extrapolated", "assumed")}
    for rate in rates:
        rows = given.copy()
        for name, column in rate.columns.items():
            values = given.get(name, pd.Series(np.nan, given.index))
            marks["assumed"][name] = lacking = values.isna()
            if column.levels:
                rows[name] = values.astype(object).mask(lacking, column.usual)
            else:
                rows[name] = _numbers(read, name, values).mask(lacking, column.usual)
                outside = column.outside(rows[name].to_numpy())
                marks["extrapolated"][name] = outside | marks["extrapolated"].get(name, False)
                if outside.any():
                    notices.append(
                        f"{name} is beyond the fitted range ({readable(column.values.min())} to "
                        f"{readable(column.values.max())}) in {outside.sum():,} of "
                        f"{len(rows):,} rows, where {rate.scale.name} is extrapolated."
                    )
            if lacking.any():
                notices.append(
                    f"{name} has no value in {lacking.sum():,} of {len(rows):,} rows, and is held "
                    f"there at {shown(column.usual)} ({column.usual_in_words})."
                )
        result = result.join(_predicted(rate, rows, taken=wanted))
        notices += _about(rate, given)
    for kind, marked in marks.items():
        named = np.full(len(result), "", dtype=object)
        for name in marked:
            named += np.where(marked[name], f", {name}", "").astype(object)
        result[kind] = [text.removeprefix(", ") for text in named]
    notices = list(dict.fromkeys(notices))
    tell(notices)
    result.attrs = {
        "notices": "\n".join(notices),
        "converged": fit.converged,
        "given": "\n".join(map(str, given)),
    }
    return result


def _inputs(rate: FittedRate) -> list[str]:
    return [*rate.columns, *rate.names.values(), *filter(None, [rate.strata])]


def _read(source: Source, wanted: list[str], data: xr.Dataset) -> tuple[Table, pd.DataFrame]:
    """The table; and its ids and `wanted` columns, under the data's names."""
    place = "patch" if "patch" in data.dims else "site"
    ids = id_column(place)
    aliases = tuple(alias for alias in ids.aliases if alias not in wanted)
    columns = [Column(place, "text", required=False, missing=True, aliases=aliases)]
    for name in wanted:
        if name == "area" and place == "patch":
            columns += SIZE_COLUMNS
        elif name != place and name in data.variables:
            header = data[name].attrs.get("stands_for")
            also = (header,) if header else ()
            if is_text(data[name]):
                columns.append(Column(name, "level", required=False, missing=True, aliases=also))
            elif also:
                columns.append(Column(name, required=False, missing=True, aliases=also))
    table = read_table(source, columns, covariates=True, text=True, input_name="table")
    frame = table.frame
    if "radius" in table and "radius" not in wanted and "area" not in table:
        frame["area"] = np.pi * frame.pop("radius") ** 2
    if "area" in table and place == "patch":
        table.refuse(frame["area"] == 0, "the area is 0. Give it, or leave it empty.")
    headers = {as_known(str(header), [place, *wanted]): header for header in frame}
    for column in table.receipt.columns:
        name = as_known(column.name, wanted)
        if (
            name in wanted
            and name not in headers
            and column.why != "empty"
            and source.covariates is None
        ):
            raise table.error(
                " ".join([f"the column {column.header!r} cannot be read.", *table.notices])
                + " Correct it, or remove it."
            )
    if headers.keys().isdisjoint(wanted):
        raise table.error(
            f"there is no column for any covariate of this fit ({some(wanted, 20)}). "
            + " ".join([table.found, *table.notices])
            + " Add or rename one."
        )
    kept = {name: headers[name] for name in (place, *wanted) if name in headers}
    used = {*kept.values(), *(() if "radius" in frame else ["radius"])}
    unused = [c.header for c in table.receipt.columns if not (c.name in used or c.chooses_rows)]
    if unused:
        table.notices.append(f"Unused columns: {some(unused, 20)}.")
    return table, pd.DataFrame({name: frame[header] for name, header in kept.items()})


def _numbers(table: Table, name: str, values: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(values, errors="coerce")
    table.refuse(
        numbers.isna() & values.notna(),
        f"{name} is not a number here, as it was in the fit. Correct it.",
    )
    return numbers.astype(float)


def _predicted(rate: FittedRate, rows: pd.DataFrame, taken: list[str]) -> pd.DataFrame:
    """The summaries of one rate, which is worked out once for each distinct row."""
    names = [name for name in dict.fromkeys(_inputs(rate)) if name in rows]
    kind = np.zeros(len(rows), dtype=int)
    if names:
        kind = rows.groupby(names, dropna=False, sort=False).ngroup().to_numpy()
    distinct, step = rows.iloc[np.unique(kind, return_index=True)[1]], rate.rows_per_batch
    summaries = pd.concat(
        pd.DataFrame(summarised(rate.at(distinct[start : start + step], groups=True)))
        for start in range(0, len(distinct), step)
    )
    stem = f"predicted_{rate.scale.name}" if rate.scale.name in taken else rate.scale.name
    summaries.columns = [stem if name == "mean" else f"{stem}_{name}" for name in summaries]
    return summaries.iloc[kind].set_axis(rows.index)


def _about(rate: FittedRate, given: pd.DataFrame) -> list[str]:
    """What a rate's numbers are, and what became of its random effects."""
    scale, new = rate.scale, rate.new_groups(given)
    words = f"{scale.name}: {scale.label}{', ' if scale.held else ''}{scale.held}."
    if unnamed := [each.term.label for each in rate.formula.groups if each.term.label not in new]:
        words += f" The effect of {listed(unnamed)} is held at 0."
    for group, labels in new.items():
        if labels:
            words += f" The fit did not see {group} {some(labels)}, whose effects are drawn afresh."
    return [words]
