"""The code in docs/your-data.md that makes Åland's tables from the published files."""

import dataclasses
import shutil

import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from tests.manual import ROOT, blocks

LATER_VISITS = """\
"1","2015","1_2015",0,0,0,0,0,7,0,NA,"x"
"999999","2015","999999_2015",1,1,3,3,6,2,0,NA,"x"
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "aland").mkdir()
    return tmp_path / "aland"


def make_tables():
    (code,) = (b.code for b in blocks(ROOT / "docs/your-data.md") if '"host_plants"' in b.code)
    exec(code, {})


@pytest.mark.parametrize("name", ["aland", "aland-paper", "aland-abundance"])
def test_the_model_files_read_what_is_made_from_invented_files(folder, name):
    (folder / "patch_data.csv").write_text(
        "Patch,AREA,Road,X,Y\n1,900,1,100.5,6700\n2,400,0,101,6701\n"
        "3,0,0,102,6702\n4,500,0,NA,NA\n5,500,0,103,6703\n"
    )
    (folder / "network_id.tsv").write_text("patch\tnetwork\n1\t7\n2\t7\n3\t7\n4\t7\n6\t7\n")
    (folder / "TotalPatchDat.csv").write_text(
        "Patch,Year,PL,VS,MelC\n1,2000,1,3,2\n1,2010,2,NA,0\n1,2011,0,0,1\n"
        "2,2000,NA,NA,0\n2,2015,3,3,4\n3,2000,1,1,1\n9,2015,1,1,1\n"
    )
    make_tables()
    survey = ss.read_model_file(name, "aland").read()
    assert survey["host_plants"].fillna(-1).to_series().to_dict() == {"1": 2.5, "2": -1}
    assert survey["count"].sum("year").values.tolist() == [3, 4]
    assert survey["x"].values.tolist() == [100_500, 101_000]


def test_published_files_with_invented_later_years_give_the_tidied_tables(field_data, folder):
    for file in (field_data / "aland/original").iterdir():
        shutil.copyfile(file, folder / file.name)
    with (folder / "TotalPatchDat.csv").open("a") as visits:
        visits.write(LATER_VISITS)
    make_tables()
    patches, surveys = (pd.read_csv(folder / f"{name}.csv") for name in ("patches", "surveys"))
    pd.testing.assert_frame_equal(
        patches, pd.read_csv(field_data / "aland/patches.csv"), check_exact=True
    )
    assert surveys.query("year > 2014").values.tolist() == [[1, 2015, 7]]
    made, tidied = (
        dataclasses.replace(ss.read_model_file("aland", place), years="2000:2014").read()
        for place in (folder, field_data)
    )
    xr.testing.assert_equal(made, tidied)
