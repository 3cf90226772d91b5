"""A header or a unit means the same to every model that takes places."""

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.models.density.classical.grid_squares import sum_by_square
from statespace.models.registry import BUILT_IN, create_model

PATCHES = pd.DataFrame(
    {
        "patch": list("ABCD"),
        "x": [250.0, 1500.0, 250.0, 2750.0],
        "y": [500.0, 500.0, 1750.0, 2250.0],
        "area": [2500.0, 5000.0, 1250.0, 7500.0],
    }
)
IN_KM = PATCHES.assign(x=PATCHES.x / 1000, y=PATCHES.y / 1000)
IN_HECTARES = PATCHES.assign(area=PATCHES.area / 1e4)
IN_DEGREES = PATCHES.assign(x=[20.0, 20.02, 20.0, 20.05], y=[60.0, 60.0, 60.01, 60.02])
COUNTS = pd.DataFrame({"patch": list("ABCD") * 2, "year": np.repeat([2001, 2002], 4), "count": 2})
OBSERVATIONS = {
    "surveys": COUNTS,
    "captures": pd.DataFrame({"individual": "1", "day": [1, 2], "patch": ["A", "B"]}),
    "effort": pd.DataFrame({"patch": ["A", "B"], "day": [1, 2]}),
}


def inputs(name):
    return {each.name for each in create_model(name).inputs}


WITH_PATCHES = [name for name in BUILT_IN if "patches" in inputs(name)]
WITH_SERIES = [name for name in BUILT_IN if "series" in inputs(name)]


def read(name, places, **settings):
    if name in WITH_SERIES:
        rows = pd.concat([places.iloc[:, 1:3]] * 2, ignore_index=True)
        series = pd.concat([COUNTS.rename(columns={"patch": "site"}), rows], axis=1)
        return create_model(name).read({"series": ss.Source(series, **settings)})
    sources = {key: ss.Source(OBSERVATIONS[key]) for key in inputs(name) & OBSERVATIONS.keys()}
    return create_model(name).read(sources | {"patches": ss.Source(places, **settings)})


def refusal(name, places):
    """A series is read whatever its positions, and refused when they are used."""
    with pytest.raises(ss.InputError) as caught:
        sum_by_square(read(name, places)) if name in WITH_SERIES else read(name, places)
    return str(caught.value)


def test_every_family_with_places_is_covered():
    assert {"ibm", "spom", "incidence", "occupancy", "movement"} <= set(WITH_PATCHES)
    assert {"ricker", "gompertz"} <= set(WITH_SERIES)


@pytest.mark.parametrize("name", WITH_PATCHES + WITH_SERIES)
def test_positions_mean_the_same_to_every_model(name):
    for places, settings in [
        (PATCHES.rename(columns={"x": "Easting", "y": "Northing"}), {}),
        (IN_KM.rename(columns={"x": "Easting (km)", "y": "northing_km"}), {}),
        (IN_KM, {"units": {"x": "km", "y": "km"}}),
    ]:
        data = read(name, places, **settings)
        np.testing.assert_allclose([data["x"], data["y"]], [PATCHES.x, PATCHES.y])
        assert "Check" not in data.attrs["notices"]
    assert "look like degrees or kilometres" in refusal(name, IN_KM)
    assert "look like degrees or kilometres" in refusal(name, IN_DEGREES)
    assert "y has no unit" in refusal(name, IN_KM.rename(columns={"x": "x (km)"}))
    assert "is above 90" in refusal(name, IN_DEGREES.assign(y=95).rename(columns={"y": "lat"}))
    far = PATCHES.assign(y=[6.7e6, 6.7e6, 6.7e6, 0])
    assert "the places span 6,700 km" in read(name, far).attrs["notices"]


@pytest.mark.parametrize("name", WITH_PATCHES)
@pytest.mark.parametrize("longitude", ["Longitude", "long"])
def test_degrees_are_projected_to_true_distances(name, longitude):
    data = read(name, IN_DEGREES.rename(columns={"x": longitude, "y": "Latitude"}))
    x, y = data["x"].values, data["y"].values
    # At 60° north a degree is 55.80 km of longitude, and 111.41 km of latitude.
    assert np.hypot(x[1:3] - x[0], y[1:3] - y[0]) == pytest.approx([1116.0, 1114.1], abs=0.2)
    assert "were projected" in data.attrs["notices"]


@pytest.mark.parametrize("longitude", ["Longitude", "long"])
def test_a_series_is_placed_by_its_degrees(longitude):
    oxford = pd.DataFrame({"year": [2001, 2002], "count": 1, longitude: -1.26, "lat": 51.75})
    assert sum_by_square(ss.read_series(oxford))["site"] == "SP"


@pytest.mark.parametrize("name", WITH_PATCHES)
def test_sizes_and_ids_mean_the_same_to_every_model(name):
    radius = np.sqrt(PATCHES.area / np.pi)
    for places in [
        IN_HECTARES.rename(columns={"area": "Area (ha)", "patch": "Patch ID"}),
        IN_HECTARES.rename(columns={"area": "patch_area_ha", "patch": "Name"}),
        PATCHES.drop(columns="area").assign(radius=radius),
    ]:
        np.testing.assert_allclose(read(name, places)["radius"], radius)
    assert "Are the areas in hectares" in read(name, IN_HECTARES).attrs["notices"]
    assert "Area and radius disagree" in read(name, PATCHES.assign(radius=9)).attrs["notices"]
    assert "disagree" not in read(name, PATCHES.assign(radius=radius.round())).attrs["notices"]
    assert "patch A has area 0" in refusal(name, PATCHES.assign(area=[0, 1, 1, 1]))
    assert "all overlap, and would be merged" in refusal(name, PATCHES.assign(area=1e7))


def test_a_table_that_says_a_thing_twice_is_read_as_stored_runs_read_it():
    twice = PATCHES.rename(columns={"x": "easting", "y": "northing"})
    twice = twice.assign(lon=IN_DEGREES.x, lat=IN_DEGREES.y, radius=30)
    survey, study = read("ibm", twice), read("movement", twice)
    np.testing.assert_array_equal([survey["x"], survey["area"]], [PATCHES.x, PATCHES.area])
    assert "lon and lat were not used" in survey.attrs["notices"]
    assert (study["radius"] == 30).all()
    assert study["x"][0] < 0  # projected from the centre
    assert "easting and northing were not used" in study.attrs["notices"]


@pytest.mark.parametrize("name", sorted(set(WITH_PATCHES) - {"occupancy", "abundance"}))  # no area
@pytest.mark.parametrize(("header", "m2"), [("Hectares", 1e4), ("ha", 1e4), ("acres", 4046.8564)])
def test_a_header_that_is_just_a_unit_is_offered_and_converted(name, header, m2):
    places = PATCHES.assign(area=PATCHES.area / m2).rename(columns={"area": header})
    assert f'columns.area = "{header}"' in refusal(name, places)
    found, expected = read(name, places, columns={"area": header}), read(name, PATCHES)
    np.testing.assert_allclose(found["radius"], expected["radius"])
