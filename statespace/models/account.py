"""The account of a model's inputs: the reader's receipts, and what the model makes of them."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from statespace.io.account import Account, ColumnAccount, TableAccount
from statespace.io.receipts import ReadColumn, Receipt
from statespace.io.recording import receipts_of
from statespace.io.sequels import Sequel
from statespace.io.source import Source
from statespace.io.wording import runs
from statespace.models.contract import Model, Use
from statespace.models.covariates import covariate_names

# Where the data keep the ids that a table gave, if the dimension's own labels are made from them.
_OWN_IDS = {"patch": "member", "site": "place"}
_OTHER_YEARS = "outside the years of the data"


def account(model: Model, data: xr.Dataset) -> Account:
    """Say which sheets, rows and columns of its inputs a model uses, for what, and which not.

    It also names the options that were set but do nothing with these data.

    Parameters
    ----------
    model : Model
    data : xarray.Dataset
        From any reader, or a selection of such data. For a fit, see ``fit.account``.

    Returns
    -------
    Account

    Examples
    --------
    >>> import pandas as pd
    >>> import statespace as ss
    >>> table = pd.DataFrame({"year": [2001, 2002], "count": [12, 30], "effort": [1, 3]})
    >>> ss.account(ss.models.Ricker(), ss.read_series(table)).unused
    {'series': ['effort']}
    """
    receipts = receipts_of(data)
    uses = model.column_uses(data) if receipts else {}
    read_sheets = {(receipt.path, receipt.sheet) for receipt in receipts.values()}
    tables, notices = [], []
    for name, receipt in receipts.items():
        columns = tuple(_column(column, name, uses, data) for column in receipt.columns)
        notices += [
            read.pooling
            for read, column in zip(receipt.columns, columns, strict=True)
            if read.pooling and not column.used
        ]
        rows, used, unused_rows = _rows(receipt, data)
        sheets = tuple(
            title
            for title in receipt.other_sheets
            if (receipt.path, title.removesuffix(" (hidden)")) not in read_sheets
        )
        read_sheets |= {(receipt.path, title.removesuffix(" (hidden)")) for title in sheets}
        tables.append(
            TableAccount(
                input=name,
                file=receipt.file,
                rows=rows,
                rows_used=used if any(column.used for column in columns) else 0,
                columns=columns,
                unused_rows=unused_rows,
                sheet=receipt.sheet,
                unused_sheets=sheets,
                merged=tuple(receipt.merged),
            )
        )
    return Account(tuple(tables), tuple(notices), unused_options(model, data))


def following(
    table: Source | pd.DataFrame | str | PathLike[str],
    fitted: Account,
    data: xr.Dataset,
    input_name: str = "",
) -> Source:
    """Let a table that is given to a run have the headers of the run's account and data."""
    return Sequel.after(Source.of(table), fitted, covariate_names(data), input_name)


def unused_options(model: Model, data: xr.Dataset) -> dict[str, str]:
    """The `Model.idle_options` that the user set, with the reasons."""
    return {name: why for name, why in model.idle_options(data).items() if is_set(model, name)}


def is_set(model: Model, option: str) -> bool:
    if option.startswith("priors."):
        return option.removeprefix("priors.") in model.priors
    field = model.__dataclass_fields__[option]
    default = field.default_factory() if callable(field.default_factory) else field.default
    return getattr(model, option) != default


def _column(
    column: ReadColumn, input_name: str, uses: Mapping[str, Use], data: xr.Dataset
) -> ColumnAccount:
    first_table = input_name.partition(".")[0]
    stated = uses.get(f"{first_table}.{column.name}", uses.get(column.name))
    if column.role == "unread":
        use = Use(False, column.why)
    elif column.year is not None and "year" in data.coords and column.year not in data["year"]:
        use = Use(False, _OTHER_YEARS)
    elif stated is not None:
        use = stated
    elif column.role == "covariate":
        use = Use(False, f"named by no option of this model{column.why}")
    else:
        use = Use(True)
    if column.chooses_rows and not use.used:
        use = Use(True, "to choose rows")
    name = "" if column.role == "unread" else column.name
    return ColumnAccount(column.header, name, *use)


def _rows(receipt: Receipt, data: xr.Dataset) -> tuple[int, int, tuple[str, ...]]:
    """The number of rows of data, how many were used, and phrases for the others."""
    unused = dict(receipt.left_out)
    kept = ~np.isin(receipt.rows, np.concatenate([[0], *unused.values()]))
    for name, labels in receipt.labels.items():
        coordinates = [n for n in (name, _OWN_IDS.get(name)) if n in data.coords]
        if name not in coordinates:
            continue
        codes, distinct = pd.factorize(labels, use_na_sentinel=False)
        known = np.concatenate([data[n].values for n in coordinates])
        held = pd.Index(distinct).isin(known)[codes]
        # If none is held, the data have labels of their own.
        if (kept & ~held).any() and (kept & held).any():
            # A row of a wide table is used if any of its years is.
            lost = pd.unique(receipt.rows[kept & ~held])
            lost = lost[~np.isin(lost, receipt.rows[kept & held])]
            unused[_OTHER_YEARS if name == "year" else f"their {name} was left out"] = lost
            kept &= held
    used = len(pd.unique(receipt.rows[kept]))
    total = used + sum(map(len, unused.values()))
    phrases = [_phrase(rows, why) for why, rows in unused.items() if len(rows)]
    if receipt.not_data:
        phrases.append(_phrase(np.array(receipt.not_data), "titles, remarks or repeated headers"))
    return total, used, tuple(phrases)


def _phrase(rows: np.ndarray, why: str) -> str:
    return (
        f"{runs(rows)} ({len(rows):,} in all; {why})" if len(rows) > 2 else f"{runs(rows)} ({why})"
    )
