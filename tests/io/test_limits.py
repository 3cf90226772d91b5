"""Past each limit comes a refusal, before the memory is asked for."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.io import limits


@pytest.mark.parametrize(
    ("read", "limit"),
    [(ss.read_series, limits.TABLE_BYTES), (ss.read_model_file, limits.MODEL_FILE_BYTES)],
)
def test_an_oversized_file(read, limit, tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(limit + 1)
    with pytest.raises(ss.InputError, match="larger than the limit"):
        read(tmp_path / "large")


def test_a_workbook_that_swells_when_unzipped(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNZIPPED_WORKBOOK_BYTES", 100_000)
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 100_001)
    with pytest.raises(ss.InputError, match="once unzipped"):
        ss.read_series(tmp_path / "book.xlsx")


def test_too_many_columns_or_cells(tmp_path, monkeypatch):
    file = tmp_path / "counts.csv"
    file.write_text("year,count\n" + "2001,3" + "," * limits.TABLE_COLUMNS)
    with pytest.raises(ss.InputError, match=r"row 2.*beyond the limit"):
        ss.read_series(file)
    monkeypatch.setattr(limits, "TABLE_CELLS", 100)
    file.write_text("year,count\n" + "2001,3\n" * 50)
    with pytest.raises(ss.InputError, match=r"row 51.*beyond the limit"):
        ss.read_series(file)


def test_a_small_table_that_spans_a_huge_grid():
    rows = pd.DataFrame({"patch": np.arange(12_000), "count": 1})
    rows["year"] = 100 + rows.patch % 1900
    with pytest.raises(ss.InputError, match="number of patch-years"):
        ss.read_survey(None, rows, spatial=False)
    with pytest.raises(ss.InputError, match="number of site-years"):
        ss.read_series(rows.rename(columns={"patch": "site"}))


def test_too_large_a_network():
    number = np.arange(limits.NETWORK_PATCHES + 1)
    patches = pd.DataFrame({"patch": number, "x": 100 * number, "y": 0, "area": 50, "network": 1})
    with pytest.raises(ss.InputError, match="patches in one network"):
        ss.read_survey(patches, pd.DataFrame({"patch": [0], "year": 2001, "count": 1}))


@pytest.mark.parametrize("name", ss.models.registry.BUILT_IN)
def test_a_simulation_with_a_slipped_digit(name):
    with pytest.raises(ss.InputError):
        ss.models.create_model(name).simulate({}, 10**12, np.random.default_rng(1))
