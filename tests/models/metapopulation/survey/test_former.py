"""Runs that the first release began resume from the same files, unless it misread them."""

from pathlib import Path

import numpy as np
import pytest

import statespace as ss
from statespace.fitting.provenance import as_read_in, data_hash
from tests.models.metapopulation.survey.studies import OVERLAPPING, PATCHES, visited


def tables(study):
    rows = visited(0, missed=0.6)[0]
    rows = rows.assign(observer=np.where(rows["wind"] > 5, "Ann", "Bo"), weight=rows["wind"])
    made = rows.dropna(subset="count")
    return {
        "every row": (PATCHES.assign(habitat=["fen", "wood", "fen"]), rows),
        "gaps": (PATCHES, made),
        "filled": (PATCHES, rows.assign(elev=rows["elev"].where(rows["count"].notna(), -999))),
        "merged": (OVERLAPPING, visited(0, missed=0)[0]),
        "areas": (PATCHES, made.assign(area=made["year"] - 1000.0)),
        "limits": (PATCHES.assign(last_year=[None, 2009, None]), made),
    }[study]


#: The digests that the release gave for the years 2001 to 2003 of each study.
RELEASED = {
    "every row": "683f68aaccd990f27efcbd7dc5822fdcf64a17ce61ef5e24ae6304fe310ec476",
    "gaps": "96bf30200fc5cd0ec48a539877b6e1680d61bd1ff2354cb36aafaf10cfff54b4",
    "filled": "17290244167bda11cdb8c28239c9eb287faa57f5de36222be7df4429eabffb77",
    "merged": "89ffcc0bbaf5afaa9995c8341d7541920612325bd4cf1c2b5f553612aae26c74",
    "areas": "96bf30200fc5cd0ec48a539877b6e1680d61bd1ff2354cb36aafaf10cfff54b4",
    "limits": "3d29eb72181a9e14089c13eae9f00887b7b31f3c5b22df23acc9f3c906abd529",
}


def resumed(study, **options):
    data = ss.read_survey(*tables(study), years=":2003")
    record = {"model": "occupancy", "data": RELEASED[study]}
    return as_read_in(record, ss.models.Occupancy(**options), data, Path("run"))


@pytest.mark.parametrize(
    ("study", "options"),
    [
        ("every row", {"extinction_covariates": ["elev", "rain", "grazing"]}),
        ("gaps", {"detection_covariates": ["elev"], "extinction_covariates": ["grazing"]}),
        ("filled", {}),
        ("merged", {"extinction_covariates": ["elev"]}),
        ("areas", {}),
    ],
)
def test_a_sound_run_gets_the_data_that_it_began_with(study, options):
    assert data_hash(resumed(study, **options)) == RELEASED[study]


@pytest.mark.parametrize(
    ("study", "options", "fault"),
    [
        ("every row", {"detection_covariates": ["wind"]}, "wind was averaged"),
        ("gaps", {"extinction_covariates": ["elev"]}, "overall mean stood in for elev"),
        ("filled", {"extinction_covariates": ["elev"]}, "rows without a result"),
        ("areas", {"extinction_covariates": ["area"]}, "each year's own area"),
        ("limits", {}, "outside their first_year and last_year"),
    ],
)
def test_a_run_of_misread_data_is_not_resumed(study, options, fault):
    with pytest.raises(ss.InputError, match=f"read these files wrongly.*{fault}.*Do not rely"):
        resumed(study, **options)


def test_other_data_are_left_for_the_usual_refusal():
    data = ss.read_survey(*tables("gaps"))
    record = {"model": "occupancy", "data": RELEASED["gaps"]}
    assert as_read_in(record, ss.models.Occupancy(), data, Path("run")) is data
