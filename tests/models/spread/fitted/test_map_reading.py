import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import statespace as ss
from statespace.models import spread as sp
from statespace.models.later_years import later_notices
from tests.models.spread.fitted.invasions import read, tables

STUDY = tables(np.random.default_rng(0))
RECORDS, HABITAT = STUDY["records"].drop_duplicates(["x", "y", "year"]), STUDY["habitat"]
CODES = HABITAT.assign(habitat=np.where(HABITAT["habitat"] == "farmland", 1, 2))


def data_of(records=RECORDS, habitat=None, **options):
    study = {"records": records} | ({} if habitat is None else {"habitat": habitat})
    return read(ss.models.SpreadMap(**options), study)[1]


@pytest.fixture
def ascii_grid(tmp_path):
    pytest.importorskip("rasterio")

    def written(metres=1):
        rows = CODES.pivot(index="y", columns="x", values="habitat").to_numpy()[::-1]
        header = (
            f"ncols 36\nnrows 36\nxllcorner {400_000 / metres}\nyllcorner {6_700_000 / metres}\n"
            f"cellsize {2000 / metres}\nNODATA_value -9999"
        )
        np.savetxt(tmp_path / "map.asc", rows, "%d", header=header, comments="")
        return tmp_path / "map.asc"

    return written


def test_a_raster_serves_records_in_its_own_coordinates_in_km_or_in_degrees(ascii_grid):
    named = {"habitat_classes": {"farmland": [1], "woodland": [2]}}
    expected = data_of(habitat=HABITAT)
    xr.testing.assert_allclose(data_of(habitat=ascii_grid(), **named), expected)
    lon, lat = pyproj.Transformer.from_crs(3067, 4326, always_xy=True).transform(
        RECORDS.x, RECORDS.y
    )
    in_degrees = RECORDS.drop(columns=["x", "y"]).assign(lon=lon, lat=lat)
    found = data_of(in_degrees, ascii_grid(), crs="EPSG:3067", **named)
    xr.testing.assert_allclose(
        found["share"].drop_vars(["east", "north"]),
        expected["share"].drop_vars(["east", "north"]),
        atol=1e-4,
    )
    with pytest.raises(ss.InputError, match="no coordinate system"):
        data_of(in_degrees, ascii_grid())

    in_km = RECORDS.assign(x=RECORDS.x / 1000, y=RECORDS.y / 1000)
    with pytest.raises(ss.InputError, match="off the habitat map"):
        data_of(in_km, ascii_grid())
    for records in (in_km, RECORDS.rename(columns={"x": "x (m)", "y": "y (m)"})):
        xr.testing.assert_allclose(data_of(records, ascii_grid(1000), crs="km", **named), expected)
    with pytest.raises(ss.InputError, match="no use for the setting units"):
        ss.models.SpreadMap().read(
            {"records": RECORDS, "habitat": ss.Source(ascii_grid(), units={"x": "km"})}
        )


def test_each_cell_gets_the_habitat_that_lies_in_it():
    data = data_of(habitat=HABITAT, cell=3.3)
    x, y = np.meshgrid(*[(np.arange(60) - 29.5) / 60 * 3.3] * 2)
    wooded = HABITAT.pivot(index="y", columns="x", values="habitat").to_numpy() == "woodland"
    for row, column in np.random.default_rng(0).integers(5, 15, (20, 2)):
        cell = data["share"].sel(habitat="woodland")[row, column]
        at = (
            ((cell["north"].item() + y - 6700) // 2).astype(int),
            ((cell["east"].item() + x - 400) // 2).astype(int),
        )
        assert cell.item() == pytest.approx(wooded[at].mean(), abs=0.02)


def test_classes_and_degrees_of_habitat():
    farmland = data_of(habitat=HABITAT)["share"].sel(habitat="farmland").values
    typed = HABITAT["habitat"].mask(HABITAT.index % 7 == 0, HABITAT["habitat"].str.title() + ".")
    assert data_of(habitat=HABITAT.assign(habitat=typed))["share"].values[0] == pytest.approx(
        farmland
    )
    only = data_of(habitat=CODES, habitat_classes={"good": [1], "unsuitable": [2]})
    assert only["share"].values == pytest.approx(farmland[None])
    graded = data_of(habitat=CODES.assign(habitat=1.3 - CODES.habitat / 2))
    assert graded["share"].sel(habitat="high").values == pytest.approx(farmland)
    with pytest.raises(ss.InputError, match="classes 2, which habitat_classes lacks"):
        data_of(habitat=CODES, habitat_classes={"good": [1]})
    percent = CODES.assign(habitat=np.arange(len(CODES)) % 101)
    with pytest.raises(ss.InputError, match=r"101 kinds.*habitat_classes.*habitat_range"):
        data_of(habitat=percent)
    assert data_of(habitat=percent, habitat_range=(0, 100)).sizes["habitat"] == 2


def test_a_table_of_qualities_is_read_as_numbers_or_refused():
    quality = pd.Series(np.random.default_rng(0).random(len(HABITAT))).round(2)
    commas = quality.astype(str).str.replace(".", ",")
    xr.testing.assert_allclose(
        *(data_of(habitat=HABITAT.assign(habitat=q)) for q in (quality, commas))
    )
    for stray, message in ((-9999, r"-9999 usually marks no data"), ("lake", "not a number")):
        with pytest.raises(ss.InputError, match=message):
            data_of(habitat=HABITAT.assign(habitat=quality.mask(quality < 0.1, stray)))


def test_a_fit_and_a_simulation_read_the_same_maps(ascii_grid):
    from_words = sp.read_habitat(HABITAT, classes={"Farmland": 1, "woodland.": 0.25})
    from_codes = sp.read_habitat(
        ascii_grid(), classes=pd.DataFrame({"class": [1.0, 2.0], "quality": [1, 0.25]})
    )
    assert from_words.grid == from_codes.grid
    np.testing.assert_array_equal(from_words.values, from_codes.values)
    with pytest.raises(ss.InputError, match="the map has words"):
        sp.read_habitat(HABITAT)
    with pytest.raises(ss.InputError, match="a table has no use for the setting crs"):
        data_of(habitat=HABITAT, crs="EPSG:3067")


@pytest.mark.parametrize("sightings", [RECORDS.query("count > 0"), RECORDS[["x", "y", "year"]]])
def test_sightings_alone_are_refused_with_a_remedy(sightings):
    with pytest.raises(ss.InputError, match=r"sightings alone.*similar species"):
        data_of(sightings)


def test_dated_visits_without_ids_add_up_within_a_year():
    again = RECORDS[:1].assign(count=7, effort=5, day="-08-15")
    visits = pd.concat([RECORDS.assign(day="-06-21"), again], ignore_index=True)
    dated = visits.assign(date=visits.year.astype(str) + visits.day).drop(
        columns=["place", "year", "day"]
    )
    data, first = data_of(dated), RECORDS.iloc[0]
    cell = data.sel(place=f"{first.x} {first.y}", year=first.year)
    assert (cell["count"], cell["effort"]) == (first["count"] + 7, first.effort + 5)
    assert data["count"].sum() == visits["count"].sum()
    assert "further searches" in data.attrs["notices"]
    assert "taken to be in m" in data.attrs["notices"]


def test_years_before_the_first_find_are_left_out_aloud():
    data = data_of(pd.concat([RECORDS[:1].assign(year=2005, count=0), RECORDS]))
    assert data["year"][0] == 2011
    assert "before the first find" in str(ss.account(ss.models.SpreadMap(), data))


@pytest.mark.parametrize(
    ("records", "options", "message"),
    [
        (RECORDS.assign(x=RECORDS.x / 1e4 - 20, y=RECORDS.y / 1e5), {}, "look like degrees"),
        (RECORDS.assign(effort=0), {}, "effort above 0"),
        (RECORDS.assign(occupied=1), {}, "count and occupied disagree"),
        (RECORDS.assign(x=RECORDS.x + RECORDS.year), {}, "lies elsewhere in an earlier row"),
        (RECORDS, {"cell": 500}, "cell and margin are in km"),
        (RECORDS, {"margin": 5000}, "cell and margin are in km"),
        (RECORDS, {"cell": 0.01}, "cell and margin are in km"),
    ],
)
def test_faults_are_named(records, options, message):
    with pytest.raises(ss.InputError, match=message):
        data_of(records, **options)


def test_later_records_are_placed_as_the_fitted_ones_were():
    in_degrees = RECORDS.assign(lon=RECORDS.x / 55e3 + 17, lat=RECORDS.y / 111e3).drop(
        columns=["x", "y"]
    )
    model, data = read(ss.models.SpreadMap(), {"records": in_degrees.query("year < 2018")})
    later = in_degrees.query("year == 2018").iloc[:3]
    joined = model.append(data, ss.Source(pd.concat([later, later[:1].assign(place="new")])))
    assert joined["x"].sel(place="new") == pytest.approx(
        data["x"].sel(place=later.place.iloc[0]).item()
    )
    assert (
        joined["effort"].sel(place=later.place.to_list(), year=2018).values.tolist()
        == later.effort.to_list()
    )
    assert "were added: new" in "".join(later_notices(joined))
    with pytest.raises(ss.InputError, match="beyond the fitted grid"):
        model.append(data, ss.Source(later.assign(lon=30)))
