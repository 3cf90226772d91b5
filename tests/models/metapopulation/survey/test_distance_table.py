"""Distances in place of coordinates."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import statespace as ss
from statespace.models.metapopulation.example import invented_patches
from statespace.models.metapopulation.survey import select, survey_tables
from statespace.models.metapopulation.survey.baselines import predictors
from statespace.models.metapopulation.survey.layout import distances
from statespace.models.metapopulation.survey.statistics import occupancy_statistics
from tests.models.metapopulation.survey.studies import (
    CASES,
    PATCHES,
    assert_same_values,
    crossed,
    read_case,
)

STREAM = np.array([[0, 950, 620], [950, 0, 1400], [620, 1400, 0]])
INF = np.inf


@pytest.fixture
def read(tmp_path):
    def read(text, ids="ABC", **settings):
        (file := tmp_path / "distances.csv").write_text(text.replace("|", "\n"))
        patches = PATCHES[["area"]].assign(patch=list(ids))
        surveys = patches[["patch"]].assign(year=2001, count=[2, 0, 1])
        return ss.read_survey(patches, surveys, distances=ss.Source(file, **settings))

    return read


def test_the_reported_stream():
    data = read_case("distances-only")
    np.testing.assert_array_equal(distances(data), STREAM)
    assert "one direction only have that distance both ways (3 of 3" in data.attrs["notices"]


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("To,From,Distance (km)|B,A,0.95|A,C,0.62|C,B,1.4", "ABC"),
        ("from;to;distance_km|A;B;0,95|A;C;0,62|B;C;1,4|C;B;1,4|A;A;0", "ABC"),
        ("from,to,distance|1,2,950|1,3,620|2,3,1400", "123"),
        (",A,B,C|A,0,950,620|B,950,0,1400|C,620,1400,0", "ABC"),
        ("Along the stream|km,C,A,B|B,1.4,0.95,|A,0.62,,|C,,,", "ABC"),
        ("distance (km);A;B;C|A;0;0;0|B;0,95;0;0|C;0,62;1,4;0", "ABC"),
        ("site,1,2,3|1,0,950,620|2,950,0,1400|3,620,1400,0", "123"),
        ('"X1" "X2" "X3"|"1" 0 950 620|"2" 950 0 1400|"3" 620 1400 0', "123"),
        ("A,B,C|0,950,620|950,0,1400|620,1400,0", "ABC"),
        ("from\\to,A,B,C|A,NA,950,620|B,NA,NA,1400|C,NA,NA,NA", "ABC"),
    ],
)
def test_every_form_gives_the_same_distances(read, text, ids):
    np.testing.assert_allclose(distances(read(text, ids)), STREAM)


@pytest.mark.parametrize("ids", [list("ABC"), [1, 2, 3]])
def test_a_data_frame_may_be_a_matrix(ids):
    patches = PATCHES[["area"]].assign(patch=ids)
    surveys = patches[["patch"]].assign(year=2001, count=[2, 0, 1])
    data = ss.read_survey(patches, surveys, distances=pd.DataFrame(STREAM, ids, ids))
    np.testing.assert_array_equal(distances(data), STREAM)


def test_unequal_one_way_and_missing_pairs_are_kept_and_said(read):
    data = read("from,to,distance|A,B,100|B,A,300|B,C,200|C,B,inf")
    assert distances(data).tolist() == [[0, 100, INF], [300, 0, 200], [INF, INF, 0]]
    for words in ("differs by direction", "one way only", "no distance have no route"):
        assert words in data.attrs["notices"]
    assert_same_values(ss.read_survey(**survey_tables(data)), data)


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        ("from,to,distance|A,B,90|a,C,50|B,C,70", "row 3.*is it 'A'", {"drop_unknown": True}),
        (",A,B,D|A,0,90,5|B,90,0,5|D,5,5,0", "'D' is unknown", {"drop_unknown": True}),
        ("from,to,distance|A,B,90|A,C,0", "from A to C is 0", {"missing": [0]}),
        ("from,to,distance|A,B,90|A,B,95", "duplicate", {"duplicates": "first"}),
        ("from,to,distance|A,B,-90", "-90", None),
        (",A,B,C|A,0,90,far|B,90,0,5|C,5,5,0", "row 2.*'far'", None),
        (",A,B,C|A,0,90,5|B,90,0,5", "same ids", None),
        ("patch,A,B|A,0,90|B,90,0|C,5,5", "same ids", None),
        ("from,to,distance|A,B,", "no two patches", None),
        (
            "one,two,far|A,B,90|A,C,50",
            "no column",
            {"columns": {"from": "one", "to": "two", "distance": "far"}},
        ),
    ],
)
def test_faults_are_refused_with_a_remedy_that_works(read, text, message, remedy):
    with pytest.raises(ss.InputError, match=message) as refusal:
        read(text)
    if remedy:
        assert next(iter(remedy)) in str(refusal.value)
        assert distances(read(text, **remedy))[0, 1] == 90


def test_kilometres_without_a_unit_are_doubted(read):
    assert "Check the units" in read("from,to,distance|A,B,0.9|A,C,1.5").attrs["notices"]


def test_straight_distances_give_what_the_coordinates_do():
    rng = np.random.default_rng(0)
    patches = invented_patches(16, rng).drop(columns="network")
    patches.loc[::2, "x"] += 30_000
    surveys = crossed(patch=patches["patch"], year=range(2001, 2005))
    surveys["count"] = rng.poisson(1, len(surveys))
    points, ids = patches[["x", "y"]], list(patches["patch"])
    matrix = pd.DataFrame(cdist(points, points), ids, ids)
    mapped = ss.read_survey(patches, surveys)
    tabled = ss.read_survey(patches[["patch", "area"]], surveys, distances=matrix)
    assert tabled["network"].values.tolist() == mapped["network"].values.tolist() == ["1", "2"] * 8
    for one, other in zip(occupancy_statistics(mapped), occupancy_statistics(tabled), strict=True):
        np.testing.assert_allclose(one.value, other.value)
    np.testing.assert_allclose(*(predictors(d)["connectivity"] for d in (mapped, tabled)))
    pd.testing.assert_frame_equal(*map(ss.metapopulation_capacity, (mapped, tabled)))
    for part in (select(tabled, network="2"), tabled.isel(patch=slice(1, None, 2))):
        np.testing.assert_allclose(distances(part), matrix.values[1::2, 1::2])


def test_a_model_file_takes_distances_and_a_model_of_the_plane_says_why_not(tmp_path):
    inputs = "".join(
        f"[inputs.{name}]\npath = '{CASES}/distances-only/{name}.csv'\n"
        for name in ("patches", "surveys", "distances")
    )
    (file := tmp_path / "stream.toml").write_text(f'model = "incidence"\n{inputs}')
    data = ss.read_model_file(file).read()
    np.testing.assert_array_equal(distances(data), STREAM)
    file.write_text(f'model = "ibm"\n{inputs}')
    for attempt in (ss.read_model_file(file).read, lambda: ss.models.SPOM().adapted_to(data)):
        with pytest.raises(ss.InputError, match="cannot use a table of distances, because"):
            attempt()
