"""Columns of text are kept as covariates, and the account stays true."""

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.errors import InputError
from statespace.io.tables import Column, read_table
from statespace.models.covariates import find
from statespace.models.future_covariates import Timing, years_ahead
from statespace.models.future_table import _read_future

TABLE = pd.DataFrame(
    {
        "patch": list("abcdef"),
        "Grazing": ["None", "sheep", "NA", "sheep", "None", "sheep"],
        "age": ["1", "2", "3+", "1", "2", "4"],
        "wind": ["1.5", "2.o", "3.1", "0.2", "7.7", "1"],
        "fenced": ["yes", "no"] * 3,
        "Field notes": ["wet feet", "", "", "a bull", "", ""],
    }
)


def read(table=TABLE, text=True, **settings):
    source, ids = ss.Source(table, **settings), [Column("patch", "text")]
    return read_table(source, ids, key=["patch"], covariates=True, text=text)


def test_which_columns_are_kept():
    table = read()
    assert table.covariates == ["grazing", "age", "fenced"]
    assert table["grazing"].fillna("").tolist() == ["None", "sheep", "", "sheep", "None", "sheep"]
    assert table["fenced"].tolist() == [1, 0] * 3
    assert ["'3+'" in table.notices[0], "'2.o'" in table.notices[1]] == [True, True]
    assert read(covariates=["Field notes"]).covariates == ["field_notes"]
    assert read(text=False).covariates == ["fenced"]


def test_combined_rows_keep_their_text():
    table = read(pd.concat([TABLE, TABLE]), duplicates="mean")
    assert table["age"].tolist() == TABLE["age"].tolist()


def surveys():
    years = [TABLE.assign(year=2001 + i, Grazing=np.roll(TABLE["Grazing"], i)) for i in range(3)]
    return ss.models.Occupancy().read({"surveys": pd.concat(years).assign(occupied=[0, 1] * 9)})


def test_unused_text_is_still_reported():
    said = str(ss.account(ss.models.Occupancy(), surveys()))
    assert "Grazing (named by no option of this model; it holds None, sheep" in said


def test_a_measurement_with_a_slip_is_no_covariate():
    with pytest.raises(InputError, match=r"'2\.o' in it is not a number. Correct that"):
        find(surveys(), "Wind", text=True)


def test_a_table_of_the_future_gives_levels():
    data = surveys()
    future = ss.Source(pd.DataFrame({"year": 2004, "patch": ["b", "a"], "grazing": ["x", "y"]}))
    ahead, _ = _read_future(future, data, years_ahead(data, 2), {"grazing": Timing.NEXT_YEAR})
    assert ahead["grazing"].sel(year=2004).fillna("").values.tolist() == ["y", "x", "", "", "", ""]
    assert ahead["grazing"].sel(year=2003).equals(data["grazing"].sel(year=2003))
