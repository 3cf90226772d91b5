"""Invasions of maps, against sums over cells and the speed that theory gives."""

import dataclasses
import math

import numpy as np
import pyproj
import pytest
import rasterio
from scipy import stats

import statespace as ss
from statespace.models import spread as sp
from tests.cli.running import quick  # noqa: F401
from tests.io.test_rasters import geotiff
from tests.tiny_runs import tiny_fit

pytestmark = pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
WEST, NORTH = 500_000, 6_700_000
INVADER = {"growth_rate": 3, "variance": 1}


def habitat(folder, values, cell=1000, **reading):
    path = geotiff(folder, np.array(values, float), (cell, 0, WEST, 0, -cell, NORTH))
    return sp.read_habitat(path, **reading)


def test_arrival_is_that_of_equation_4_2_6_summed_cell_by_cell(tmp_path):
    quality = np.random.default_rng(0).choice([0, 0.5, 1, 1, np.nan], (14, 22))
    quality[3, 4] = 1
    settings = INVADER | {"poor_growth_rate": 0.5, "poor_variance": 2, "radius": 0}
    settings |= {"dispersal_probability": 0.6, "poor_dispersal_probability": 1, "capacity": 50}
    land = habitat(tmp_path, quality, 300)
    found = ss.arrival_map(land, (WEST + 1350, NORTH - 1050), 12, settings=settings)

    q = np.nan_to_num(quality).ravel()
    rate, moving = np.where(np.isnan(quality).ravel(), 0, 0.5 + 2.5 * q), 1 - 0.4 * q
    chance = 1
    for index in np.indices(quality.shape).reshape(2, -1):
        km, sd = 0.3 * np.subtract.outer(index, index), np.sqrt(2 - q)
        chance = chance * (stats.norm.cdf(km + 0.15, 0, sd) - stats.norm.cdf(km - 0.15, 0, sd))
    density, first = 25.0 * (np.arange(q.size) == 3 * 22 + 4), np.full(q.size, np.inf)
    for year in range(13):
        first[(density >= 0.5) & np.isinf(first)] = year
        born = rate * density / (1 + 2 * density / 50)
        density = chance @ (moving * born) + (1 - moving) * born
    expected = np.where(np.isnan(quality), np.nan, first.reshape(quality.shape))
    assert len(np.unique(expected)) > 8
    np.testing.assert_array_equal(found.median, expected)
    assert found.table["area_reached"][12] == pytest.approx(0.09 * np.isfinite(expected).sum())


@pytest.mark.parametrize(
    ("transform", "crs", "shape"),
    [
        ((160, 0, WEST, 0, -160, NORTH), "EPSG:3067", (501, 501)),  # merged to solve
        ((3000, 0, 6e6, 0, -3000, 2.1e6), "EPSG:2227", (91, 91)),  # feet, split to solve
        ((0.012, 0, 20, 0, -0.012, 61), "EPSG:4326", (61, 125)),
        ((1500, 0, 2.2e6, 0, -1500, 8.4e6), "EPSG:3857", (111, 111)),
    ],
)
@pytest.mark.usefixtures("quick")
def test_the_written_map_has_the_speed_of_theory_on_the_ground(tmp_path, transform, crs, shape):
    path = geotiff(tmp_path, np.ones(shape), transform, crs)
    x, y = rasterio.transform.xy(rasterio.Affine(*transform), *np.indices(shape).reshape(2, -1))
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    site = lon[len(lon) // 2], lat[len(lat) // 2]
    found = ss.arrival_map(path, site, 24, settings=INVADER, lon_lat=True)
    ss.report.write_arrival_map(found, tmp_path / "out")
    with rasterio.open(tmp_path / "out/arrival.tif") as written:
        year = written.read(1).ravel()
        assert (tuple(written.transform)[:6], written.crs.to_string()) == (transform, crs)
    km = pyproj.Geod(ellps="WGS84").inv(0 * lon + site[0], 0 * lat + site[1], lon, lat)[2] / 1000
    # In the plane, a front is 2 ln(t) / λ behind a steady one; and here λ equals the speed.
    speed = math.sqrt(2 * math.log(3))
    advance = km[year == 24].mean() - km[year == 12].mean()
    assert advance == pytest.approx(12 * speed - 2 * math.log(2) / speed, rel=0.025)
    assert np.ptp(km[year == 24]) < speed + 1.5
    assert np.isnan(year[km > 24 * speed + 3]).all()


def test_small_cells_are_not_averaged_where_some_stay_in_them(tmp_path):
    quality = np.zeros((40, 40))
    quality[::2, ::2] = 1  # a mean growth factor of 0.75, but those who stay multiply by 1.5
    land, site = habitat(tmp_path, quality, 100), (WEST + 50, NORTH - 50)
    for moving, reached in ((1, False), (0.5, True)):
        settings = INVADER | {"dispersal_probability": moving}
        assert ss.arrival_map(land, site, 30, settings=settings).chance[-2, -2] == reached


def test_a_gap_is_crossed_by_a_trace_unless_there_is_a_least_density(tmp_path):
    quality = np.ones((12, 24))
    quality[:, 10:15] = 0
    land, site = habitat(tmp_path, quality), (WEST + 5000, NORTH - 6000)
    free = ss.arrival_map(land, site, 40, settings=INVADER)
    held = ss.arrival_map(land, site, 40, settings=INVADER | {"least_density": 1e-4})
    both = ss.arrival_map(land, [site, (WEST + 20_000, NORTH - 6000)], 1, settings=INVADER)
    assert (free.chance[6, 20], held.chance[6, 20], both.median[6, 20]) == (1, 0, 0)
    assert "least_density" in free.warnings[0]
    assert [warning[:11] for warning in held.warnings] == ["No new cell"]


def with_values(fit, **values):
    posterior = fit.posterior.assign(
        {name: 0 * fit.posterior["capacity"] + v for name, v in values.items()}
    )
    return dataclasses.replace(fit, groups=fit.groups | {"posterior": posterior})


def test_a_fit_gives_its_own_draws(tmp_path):
    land, site = habitat(tmp_path, np.ones((9, 30))), (WEST + 2000, NORTH - 4500)
    fit = tiny_fit("spread-counts")
    rates = 0.5 + np.arange(fit.posterior.sizes["draw"]) % 2
    fit = with_values(fit, intrinsic_rate=rates, variance=2, capacity=80, year_sd=0)
    found = ss.arrival_map(land, site, 10, fit, draws=1000)
    for rate, years in ((1.5, found.lower), (0.5, found.upper)):
        settings = {"growth_rate": math.exp(rate), "variance": 2, "capacity": 80, "threshold": 1}
        np.testing.assert_array_equal(
            years, ss.arrival_map(land, site, 10, settings=settings).median
        )
    assert ((found.chance > 0) & (found.chance < 1)).any()
    changed = ss.arrival_map(land, site, 10, fit, draws=1, settings={"variance": 1})
    assert changed.settings["from"][["variance", "capacity"]].tolist() == ["given", "the run"]


def test_a_fitted_allee_effect_and_fat_tail_are_carried_over(tmp_path):
    land, site = habitat(tmp_path, np.ones((9, 30))), (WEST + 4000, NORTH - 4500)
    values = {"variance": 2, "capacity": 80, "half_mating": 2, "year_sd": 0}
    fit = with_values(tiny_fit("spread-counts"), intrinsic_rate=1, **values)
    model = ss.models.SpreadCounts(growth="allee", dispersal="fat-tailed", threshold=3)
    found = ss.arrival_map(land, site, 10, dataclasses.replace(fit, model=model), draws=1)
    values |= {"growth_rate": math.e, "growth": "allee", "kernel": "fat-tailed", "threshold": 3}
    given = ss.arrival_map(land, site, 10, settings=values)
    np.testing.assert_array_equal(found.median, given.median)
    easier = ss.arrival_map(land, site, 10, settings=values | {"half_mating": 0.1})
    assert 0 < found.chance.sum() < easier.chance.sum()


def test_a_fitted_range_gives_its_speed(tmp_path):
    land, site = habitat(tmp_path, np.ones((9, 30))), (WEST + 2000, NORTH - 4500)
    fit = dataclasses.replace(
        with_values(tiny_fit("spread-counts"), speed=2), model=ss.models.Spread()
    )
    found = ss.arrival_map(land, site, 5, fit, settings={"growth_rate": math.e}, draws=1)
    assert found.settings["value"]["variance"] == "2"
    with pytest.raises(ss.InputError, match="Set growth_rate"):
        ss.arrival_map(land, site, 5, fit)
    with pytest.raises(ss.InputError, match="a run of spread, "):
        ss.arrival_map(land, site, 5, tiny_fit("ricker"))


def test_good_and_bad_years_multiply_the_density():
    line = sp.Habitat.uniform(sp.Conditions(1.0), 60, 0.25)
    plain, varied = (
        sp.invade(line, sp.Gaussian(1), 3, growth="density-independent", year_factors=factors)
        for factors in (1, [2, 0.5, 3])
    )
    np.testing.assert_allclose(varied.density, 3 * plain.density)


def test_percentages_and_classes_must_be_declared(tmp_path):
    with pytest.raises(ss.InputError, match=r"`classes`.*`best`"):
        habitat(tmp_path, [[10, 80]])
    assert habitat(tmp_path, [[10, 80]], best=100).values.tolist() == [[0.1, 0.8]]
    assert "highest value is 0.8" in habitat(tmp_path, [[0.1, 0.8]], best=100).notices[0]
    (table := tmp_path / "classes.csv").write_text("Code;Quality;Cost\n80;0,5;1\n10;1;2\n7;0;3\n")
    land = habitat(tmp_path, [[10, 80, np.nan]], classes=table)
    np.testing.assert_array_equal(land.values, [[1, 0.5, np.nan]])
    assert "Cost" in " ".join(land.notices)
    with pytest.raises(ss.InputError, match="the classes 3,"):
        habitat(tmp_path, [[10, 3]], classes=table)


@pytest.mark.parametrize(
    ("site", "settings", "message"),
    [
        ((NORTH, WEST), {}, "off the map"),
        ((WEST + 9500, NORTH - 500), {}, "Nothing can breed"),
        ((WEST, NORTH), {"growth_rate": 0.7}, "not its logarithm"),
        ((WEST, NORTH), {"varience": 1}, "Did you mean 'variance'"),
        ((WEST, NORTH), {"variance": "2 km"}, "one number"),
        ((WEST, NORTH), {"variance": 1e-6}, "in km²"),
        ((WEST, NORTH), {"variance": 1e6}, "in km²"),
        ((WEST, NORTH), {"poor_growth_rate": 5}, "is above growth_rate"),
        ((WEST, NORTH), {"half_mating": 2}, "no use for half_mating"),
    ],
)
def test_bad_releases_and_settings_are_refused(tmp_path, site, settings, message):
    land = habitat(tmp_path, [[1] * 5 + [0] * 5] * 3)
    with pytest.raises(ss.InputError, match=message):
        ss.arrival_map(land, site, 3, settings=INVADER | settings)
