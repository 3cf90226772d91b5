"""Maps as users bring them. Distances are checked against geodesics on the ellipsoid."""

import sys

import numpy as np
import pyproj
import pytest
import rasterio

from statespace.errors import InputError
from statespace.io.rasters import read_raster, write_raster

NUMBERED = np.arange(1.0, 20 * 30 + 1).reshape(20, 30)
FINLAND = (100, 0, 500_000, 0, -100, 6_700_000)
HEADER = "ncols 3\nnrows 2\nxllcorner 1000\nyllcorner 2000\ncellsize 50\nNODATA_value -9999\n"

GRIDS = {
    "metres": (FINLAND, "EPSG:3067"),
    "feet": ((300, 0, 6_000_000, 0, -300, 2_100_000), "EPSG:2227"),
    "degrees": ((0.01, 0, 20, 0, -0.01, 60), "EPSG:4326"),
    "date line": ((0.01, 0, 179.9, 0, -0.01, -17), "EPSG:4326"),
    "web mercator": ((200, 0, 2_200_000, 0, -200, 8_400_000), "EPSG:3857"),
    "oblong": ((100, 0, 500_000, 0, -250, 6_700_000), "EPSG:3067"),
    "south up": ((100, 0, 500_000, 0, 100, 6_700_000), "EPSG:3067"),
    "rotated": ((80, 60, 500_000, 60, -80, 6_700_000), "EPSG:3067"),
}


def geotiff(folder, values=NUMBERED, transform=FINLAND, crs="EPSG:3067", **profile):
    bands = np.reshape(values, (-1, *np.shape(values)[-2:]))
    count, height, width = bands.shape
    path = folder / "map.tif"
    where = {"crs": crs, "transform": rasterio.Affine(*transform)}
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=bands.dtype, **where, **profile
    ) as dataset:
        dataset.write(bands)
    return path


def ascii_grid(folder, text):
    (folder / "map.asc").write_text(text)
    return folder / "map.asc"


@pytest.mark.parametrize("kind", GRIDS)
def test_any_grid_gives_true_places_and_distances_and_is_written_back(tmp_path, kind):
    transform, crs = GRIDS[kind]
    raster = read_raster(geotiff(tmp_path, NUMBERED, transform, crs))
    rows, columns = np.indices(NUMBERED.shape).reshape(2, -1)
    x, y = rasterio.transform.xy(rasterio.Affine(*transform), rows, columns)
    row, column = raster.cells(x, y)
    np.testing.assert_array_equal(raster.values[row, column], NUMBERED.ravel())
    assert bool(raster.notices) == (kind not in ("metres", "feet"))

    lon, lat = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)
    by_degrees = raster.cells((lon + 180) % 360 - 180, lat, "EPSG:4326")
    np.testing.assert_array_equal(raster.values[by_degrees], NUMBERED.ravel())
    ground = pyproj.Geod(ellps="WGS84").inv(lon * 0 + lon[0], lat * 0 + lat[0], lon, lat)[2]
    on_map = raster.cell * np.hypot(row - row[0], column - column[0])
    np.testing.assert_allclose(on_map, ground, rtol=0.002, atol=1.5 * raster.cell)
    assert row[lat.argmax()] < row[lat.argmin()]

    write_raster(tmp_path / "out.tif", raster.values, raster, "numbers")
    with rasterio.open(tmp_path / "out.tif") as written:
        np.testing.assert_array_equal(written.read(1), NUMBERED)
        assert (tuple(written.transform)[:6], written.crs.to_string()) == (transform, crs)


def test_ascii_grid(tmp_path):
    raster = read_raster(ascii_grid(tmp_path, HEADER + "1 0,1 -9999\n4 5 6\n"))
    np.testing.assert_array_equal(raster.values, [[1, 0.1, np.nan], [4, 5, 6]])
    assert (raster.cell, raster.origin, raster.crs) == (50, (1000, 2100), "")
    assert "taken to be in metres" in raster.notices[0]
    row, column = raster.cells([1010, 1150, 999, np.nan], [2010, 2100, 2010, 2010])
    assert (row.tolist(), column.tolist()) == ([1, 0, -1, -1], [0, 2, -1, -1])
    assert read_raster(tmp_path / "map.asc", crs="km").cell == 50_000
    with pytest.raises(InputError, match="no coordinate system"):
        raster.cells(20, 60, "EPSG:4326")
    (tmp_path / "map.prj").write_text(pyproj.CRS("EPSG:3067").to_wkt("WKT1_ESRI"))
    assert "TM35FIN" in read_raster(tmp_path / "map.asc").crs


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1 2 3\n4 NA 6\n", "line 8 has 'NA'"),
        (HEADER + "1 2 3 4\n4 5 6 7\n", "8 values"),
        (HEADER + "1 2 3\n", "3 values"),
        (HEADER.replace("size 50", "size 1,000") + "1 " * 6, "cellsize as '1,000'"),
        (HEADER.replace("size 50", "size -50") + "1 " * 6, "cellsize as '-50'"),
        (HEADER.replace("1000", "E1000") + "1 " * 6, "xllcorner as 'e1000'"),
        (HEADER.replace("yllcorner 2000\n", "") + "1 " * 6, "no yllcorner"),
        (HEADER + "-9999 " * 6, "no cell has data"),
        ("x,y,habitat\n1,2,3\n", "neither a GeoTIFF"),
    ],
)
def test_faulty_ascii_grids_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_raster(ascii_grid(tmp_path, text))


@pytest.mark.parametrize(
    ("transform", "crs", "message", "remedy"),
    [
        (GRIDS["degrees"][0], None, "could be degrees", {"crs": "EPSG:4326"}),
        (GRIDS["degrees"][0], "EPSG:3067", "like degrees", {"crs": "EPSG:4326"}),
        (FINLAND, "EPSG:4326", "is in degrees, but", {"crs": "EPSG:3067"}),
        ((12, 0, -180, 0, -9, 90), "EPSG:4326", "of the globe", {"crop": (0, 45, 24, 63)}),
    ],
)
def test_doubtful_coordinates_are_refused_with_a_remedy(tmp_path, transform, crs, message, remedy):
    path = geotiff(tmp_path, NUMBERED, transform, crs)
    with pytest.raises(InputError, match=message):
        read_raster(path)
    assert read_raster(path, **remedy).cell >= 100


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_plain_picture_and_a_cut_file_are_refused(tmp_path):
    with pytest.raises(InputError, match="where its cells lie"):
        read_raster(geotiff(tmp_path, transform=(1, 0, 0, 0, 1, 0), crs=None))
    path = geotiff(tmp_path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_raster(path)


def test_one_of_several_bands_must_be_chosen(tmp_path):
    path = geotiff(tmp_path, [NUMBERED, 2 * NUMBERED])
    with rasterio.open(path, "r+") as dataset:
        dataset.descriptions, dataset.scales = ("heath", "wood"), (1, 0.25)
    for band in (None, 3, "bog"):
        with pytest.raises(InputError, match=r"1 \(heath\), 2 \(wood\)"):
            read_raster(path, band=band)
    for band in (2, "2", "wood"):
        np.testing.assert_array_equal(read_raster(path, band=band).values, NUMBERED / 2)


@pytest.mark.parametrize("mark", [-9999, -3.4e38])
def test_no_data_must_be_declared(tmp_path, mark):
    values = np.where(NUMBERED == 5, mark, NUMBERED).astype("float32")
    with pytest.raises(InputError, match="usually marks no data"):
        read_raster(geotiff(tmp_path, values))
    stated = read_raster(tmp_path / "map.tif", no_data=mark)
    for raster in (stated, read_raster(geotiff(tmp_path, values, nodata=mark))):
        np.testing.assert_array_equal(np.isnan(raster.values), NUMBERED == 5)


def test_crop(tmp_path):
    raster = read_raster(geotiff(tmp_path), crop=(500_200, 6_699_500, 500_650, 6_800_000))
    np.testing.assert_array_equal(raster.values, NUMBERED[:5, 2:7])
    assert raster.origin == (500_200, 6_700_000)
    with pytest.raises(InputError, match="The whole is 500000 6698000 503000 6700000"):
        read_raster(tmp_path / "map.tif", crop=(20, 60, 21, 61))


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    path = geotiff(tmp_path)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match="'gis' extra"):
        read_raster(path)
