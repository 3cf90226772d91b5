"""A fit on a map, carried over the whole of it, against the examples' own finer simulator."""

import dataclasses

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import statespace as ss
from statespace.models import spread as sp
from tests.cli.running import DONE, REFUSED, quick, run  # noqa: F401
from tests.io.test_rasters import geotiff
from tests.models.spread.fitted.invasions import MAKE, draws_of, read, tables, true_values
from tests.tiny_runs import tiny_fit

pytestmark = pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
STEADY = {"year_sd": 0.0, "variance_ratio": 2.0}
STUDY = tables(np.random.default_rng(0), **STEADY)
#: The class of each of the simulator's cells, from the south.
CLASSES = MAKE["landscape"](np.random.default_rng(0))
FINE = np.kron(CLASSES, np.ones((4, 4)))
NAMED = {"habitat_classes": {"farmland": [0], "woodland": [1]}}


def written(folder, values=FINE):
    return geotiff(folder, values[::-1], (500, 0, 400_000, 0, -500, 6_772_000), "EPSG:3067")


def true_fit(habitat, values=None, **options):
    """At the true values, from records near the origin in the first four years."""
    near = STUDY["records"].query(
        "year < 2015 and abs(x - 434e3) < 12e3 and abs(y - 6737e3) < 12e3"
    )
    model = ss.models.SpreadMap(cell=2, habitat_acts_on=("growth", "distance"), **options)
    model, data = read(model, {"records": near} | ({} if habitat is None else {"habitat": habitat}))
    draws = draws_of(model, data, true_values(data, STEADY) | (values or {}), 2)
    groups = {"posterior": draws.assign_coords(draw=[0, 1]).expand_dims(chain=[0])}
    stub = tiny_fit("spread-map")
    record = stub.record | {"options": model.options()}
    return ss.Fit(model, groups | {"observed_data": data}, stub.summary, record)


def true_arrival(years):
    """From the north."""
    density = MAKE["invasion"](CLASSES, MAKE["TRUTH"] | STEADY, years, np.random.default_rng(0))
    found = density[:, ::-1] >= 0.1
    return np.where(found.any(axis=0), found.argmax(axis=0), np.inf)


def assert_near(found, exact):
    """Whole years, so a small error in density shifts the cells beside a contour by one."""
    assert (found == exact).mean() > 0.93
    both = np.isfinite(found) & np.isfinite(exact)
    assert both.mean() > 0.5
    assert abs(found[both] - exact[both]).max() <= 1


@pytest.mark.usefixtures("quick")
def test_the_fitted_invasion_goes_on_beyond_its_grid_onto_the_map_s_own_cells(tmp_path, capsys):
    path, out = written(tmp_path), tmp_path / "out"
    true_fit(path, **NAMED).save(tmp_path / "run")
    command = ["invade", tmp_path / "run", "--steps", 7, "--out", out, "--overwrite"]
    assert run(*command, "--habitat", path) in DONE
    told = capsys.readouterr()
    assert "By 2021" in told.out
    assert "differs from the fitted" not in told.err
    with rasterio.open(out / "arrival.tif") as arrival, rasterio.open(path) as original:
        assert (arrival.transform, arrival.crs) == (original.transform, original.crs)
        assert_near(np.nan_to_num(arrival.read(1), nan=np.inf), 2011 + true_arrival(11))
    assert run(*command, "--habitat", path, "--best", 1) == REFUSED
    assert run(*command, "--set", "variance=2") == REFUSED
    assert run(*command, "--crs", "km") == REFUSED
    assert run(*command, "--from", 434_000, 6_737_000) == REFUSED


def test_without_a_map_it_is_the_report_s_arrival_with_the_fitted_years():
    fit = true_fit(STUDY["habitat"])
    effects = xr.DataArray(
        [[[1.0, -2.0, 0.5]] * 2], {"year": [2012, 2013, 2014]}, ("chain", "draw", "year")
    )
    lucky = dataclasses.replace(
        fit, groups=fit.groups | {"posterior": fit.posterior.assign(year_effect=effects)}
    )
    found, own = ss.arrival_map(fit=lucky, steps=2), sp.arrival_by_cell(lucky, 2, 2)["median"]
    x, y = np.meshgrid(1000 * own["east"], 1000 * own["north"])
    np.testing.assert_array_equal(found.median[found.habitat.cells(x, y)], own)
    assert (found.median != ss.arrival_map(fit=fit, steps=2).median).any()


def test_a_forecast_says_when_its_grid_is_too_small_or_too_coarse():
    slow = {"intrinsic_rate": [0.05, 0], "initial_radius": 2.0, "initial_abundance": 1.0}
    assert not ss.forecast(true_fit(STUDY["habitat"], slow), 1, draws=2).attrs["warnings"]
    with pytest.warns(ss.ModelWarning, match="meets the edge of the grid in about 201"):
        ss.forecast(true_fit(STUDY["habitat"]), 8, draws=2)
    narrow = true_fit(STUDY["habitat"], slow | {"variance": 0.5})
    with pytest.warns(ss.ModelWarning, match="too coarse"):
        ss.forecast(narrow, 1, draws=2)
    assert "too coarse" in ss.arrival_map(fit=narrow, steps=1).warnings[0]


def test_a_new_release_has_the_fitted_habitats_on_a_map_in_degrees(tmp_path):
    fit, transform = true_fit(written(tmp_path), **NAMED), (0.01, 0, 25.1, 0, -0.005, 61.15)
    lon, lat = np.meshgrid(25.105 + 0.01 * np.arange(150), 61.1475 - 0.005 * np.arange(150))
    to_map = pyproj.Transformer.from_crs(4326, 3067, always_xy=True)
    x, y = to_map.transform(lon, lat)
    row, column = ((km / 500).astype(int) for km in (6_772_000 - y, x - 400_000))
    inside = (row >= 0) & (row < 144) & (column >= 0) & (column < 144)
    at = row.clip(0, 143), column.clip(0, 143)
    (folder := tmp_path / "degrees").mkdir()
    path = geotiff(folder, np.where(inside, FINE[::-1][at], np.nan), transform, "EPSG:4326")
    site = to_map.transform(434_000, 6_737_000, direction="INVERSE")
    exact = true_arrival(11)[at][inside]
    released, continued = ss.arrival_map(path, site, 10, fit), ss.arrival_map(path, None, 7, fit)
    for found, first_year in ((released, 0), (continued, 2011)):
        years = found.median[found.habitat.cells(lon, lat)][inside] - first_year
        assert (years == exact).mean() > 0.88  # twice resampled
        assert found.sites[0] == pytest.approx(site, abs=0.002)  # about 100 m


def test_a_wider_map_is_read_by_the_fitted_scale_of_quality(tmp_path):
    quality = np.where(FINE, 0.25, 0.75)
    quality[:4, :4] = 7.5  # far beyond the fitted grid
    values = {"intrinsic_rate": [0.1, 1.1], "variance": 8.0, "variance_ratio": 0.5}
    true_fit(path := written(tmp_path, quality), values).save(tmp_path / "run")
    assert_near(ss.arrival_map(path, None, 7, tmp_path / "run").median, 2011 + true_arrival(11))


def test_a_map_unlike_the_fitted_one_is_refused_or_warned_of(tmp_path):
    fit = true_fit(written(tmp_path), **NAMED)
    assert "differs from the fitted" in "".join(
        ss.arrival_map(written(tmp_path, FINE[::-1]), None, 1, fit).warnings
    )
    path = written(tmp_path, np.where(np.arange(144) < 4, 5, FINE))
    with pytest.raises(ss.InputError, match=r"classes 5, .* --set 'habitat_classes="):
        ss.arrival_map(path, None, 1, fit)
    classes = NAMED["habitat_classes"]
    with pytest.raises(ss.InputError, match="town, of which the run saw none"):
        ss.arrival_map(path, None, 1, fit, settings={"habitat_classes": classes | {"town": [5]}})
    barren = {"habitat_classes": classes | {"unsuitable": [5]}}
    assert "5040 km² in which" in ss.arrival_map(path, None, 1, fit, settings=barren).finding
    elsewhere = pd.DataFrame({"x": [0, 1000], "y": 0, "habitat": 0})
    with pytest.raises(ss.InputError, match="does not hold the run's first finds"):
        ss.arrival_map(elsewhere, None, 1, fit)


def test_a_fit_on_even_ground_takes_a_map_of_quality_and_a_least_density(tmp_path):
    fit = true_fit(None, {"intrinsic_rate": 1.1})
    path = written(tmp_path, np.where(abs(np.arange(144) - 104) < 8, 0, np.ones_like(FINE)))
    free, held = (
        ss.arrival_map(path, None, 12, fit, settings=settings)
        for settings in ({}, {"least_density": 0.05})
    )
    assert (free.chance[70, 118], held.chance[70, 118], held.chance[70, 85]) == (1, 0, 1)
    assert "least_density" in free.warnings[-1]
