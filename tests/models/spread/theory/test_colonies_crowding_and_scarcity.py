import math

import numpy as np
import pytest
from scipy import optimize, stats

from statespace import InputError
from statespace.models import spread as sp

C, T = 0.5, 20.0


@pytest.mark.parametrize("kind", ["per_colony", "per_edge", "per_area"])
def test_stratified_area_has_the_closed_form_of_each_kind_of_founding(kind):
    rate = 0.05
    if kind == "per_colony":
        k = rate
        area = 2 * (math.exp(k * T) - 1 - k * T) / k**2
    elif kind == "per_edge":
        k = math.sqrt(2 * math.pi * C * rate)
        area = 2 * (math.cosh(k * T) - 1) / k**2
    else:
        k = (2 * math.pi * C**2 * rate) ** (1 / 3)
        wave = math.exp(-k * T / 2) * math.sin(3**0.5 * k * T / 2 + math.pi / 6)
        area = 2 * (math.exp(k * T) - 2 * wave) / (3 * k**2)
    found = sp.stratified_diffusion(C, T, **{kind: rate})
    assert found["area"][-1] == pytest.approx(math.pi * C**2 * area)
    assert found["doubling_time"] == pytest.approx(math.log(2) / k)
    then = sp.stratified_diffusion(C, float(found["takeover"]), **{kind: rate}).isel(year=-1)
    assert then["area"] == pytest.approx(2 * float(then["founder_area"]))


def test_stratified_means_are_those_of_simulated_colonies():
    rng, runs = np.random.default_rng(0), 2000

    def founding(radius):
        return 0.02 + 0.003 * 2 * np.pi * radius + 0.001 * np.pi * radius**2

    def radii(age):
        """Of a colony of this age and all its descendants, by thinning a Poisson process."""
        most = founding(C * age)
        times = rng.uniform(0, age, rng.poisson(most * age))
        times = times[rng.uniform(0, most, len(times)) < founding(C * times)]
        return [C * age, *(radius for time in times for radius in radii(age - time))]

    colonies = [np.array(radii(T)) for _ in range(runs)]
    seen = np.array([[len(r), np.pi * r @ r, (r < C * T / 2).sum()] for r in colonies])
    found = sp.stratified_diffusion(C, T, 0.02, 0.003, 0.001)
    expected = found["colonies"][-1], found["area"][-1], found["sizes"][:101].integrate("radius")
    assert (abs(seen.mean(axis=0) - expected) < 4 * seen.std(axis=0) / runs**0.5).all()


def test_one_colony_alone_and_absurd_rates():
    alone = sp.stratified_diffusion(C, T)
    np.testing.assert_allclose(alone["area"], alone["founder_area"])
    assert alone["takeover"] == math.inf
    with pytest.raises(InputError, match="Check the units"):
        sp.stratified_diffusion(500, 100, per_area=1)


def test_density_dependent_dispersal_is_equation_2_2_10_summed_cell_by_cell():
    found = sp.density_dependent_dispersal(2, 4, 0.1, 0.8, 0.4, 2, generations=12)
    x = 0.25 * np.arange(-300, 301)
    kernel = np.diff(stats.norm.cdf(np.subtract.outer(x, x)[..., None] + [-0.125, 0.125], 0, 2))[
        ..., 0
    ]
    density = np.where(abs(x) <= 2, 0.5, 0)
    for _ in range(12):
        born = 2 * density / (1 + density)
        leaving = born * (0.1 + 0.7 * born**2 / (born**2 + 0.4**2))
        density = kernel @ leaving + born - leaving
    np.testing.assert_allclose(found["density"][:200], density[300:500], atol=1e-12)


def test_the_sparse_edge_sets_the_speed_unless_crowding_pushes():
    for sparse, crowded in ((0.5, 0.5), (0.5, 0.1)):
        speed = sp.density_dependent_dispersal(2, 5, sparse, crowded)["speed"]
        assert speed == pytest.approx(sp.expected_speed(sp.Gaussian(5), 2, 175, 0.5), rel=0.002)
    pushed = sp.density_dependent_dispersal(1.5, 5, 0.01, 0.9, steepness=2)
    assert 1.5 * pushed["sparse_speed"] < pushed["speed"] < pushed["crowded_speed"]


@pytest.mark.parametrize(
    ("sparse", "crowded", "speed", "lag"),
    [(0, 3, 3**0.5, 0), (0.5, 4.5, 2.5, 0), (2, 0, 4, 0.016), (2, 2, 4, 0.016)],
)
def test_density_dependent_diffusion_has_its_closed_form_speed(sparse, crowded, speed, lag):
    # A pulled front is still 3/(4rt) slow after rt = 44, and a pushed one has settled.
    found = sp.density_dependent_diffusion(2, sparse, crowded)
    assert found["asymptotic_speed"] == pytest.approx(speed)
    assert found["speed"] == pytest.approx(speed * (1 - lag), rel=0.006)


def test_least_share_of_fine_habitat():
    kernel, good = sp.Gaussian(1), sp.Conditions(3)
    assert sp.least_share(good, sp.Conditions(0.5), kernel) == pytest.approx(0.5 / 2.5)
    assert sp.least_share(good, sp.Conditions(1.1), kernel) == 0
    assert sp.least_share(sp.Conditions(3, None, 0.5), sp.Conditions(0), kernel, 5) == 0
    assert math.isnan(sp.least_share(sp.Conditions(1), sp.Conditions(0), kernel))
    assert math.isnan(sp.least_share(sp.Conditions(3, None, 0), sp.Conditions(0), kernel))
    with pytest.raises(InputError, match="Swap"):
        sp.least_share(sp.Conditions(0.5), good, kernel)


@pytest.mark.parametrize("period", [0.1, 3, 20, 100])
def test_least_share_in_stripes_has_a_closed_form_for_the_laplace_kernel(period):
    # The kernel is the Green's function of 1 − ∂²/a², so density is a cosine joined to a cosh.
    a, up, down = 2**0.5, 2**0.5, 0.5**0.5

    def mismatch(good):
        return up * math.tan(a * up * good / 2) - down * math.tanh(a * down * (period - good) / 2)

    exact = optimize.brentq(mismatch, 0, min(period, 0.999 * math.pi / (a * up))) / period
    found = sp.least_share(sp.Conditions(3), sp.Conditions(0.5), sp.Laplace(1), period)
    assert found == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize("period", [1, 8])
def test_a_simulated_population_grows_just_above_the_least_share_and_not_below(period):
    good, poor, kernel = sp.Conditions(2, 1, 0.7), sp.Conditions(0.4, 3, 0.9), sp.Gaussian(1)
    least = sp.least_share(good, poor, kernel, period)
    if period == 1:
        assert least == pytest.approx(sp.least_share(good, poor, kernel), rel=0.002)
    growth = []
    for cells in (math.floor(80 * least), math.ceil(80 * least)):
        habitat = sp.Habitat.periodic(good, poor, cells / 80, period, 80, period / 80)
        options = {"initial": 1e-9, "radius": 40, "keep": [39, 40], "method": "fft"}
        before, after = sp.invade(habitat, kernel, 40, **options).density.sel(x=0).values.ravel()
        growth.append(after / before)
    assert growth[0] < 1 < growth[1]


def test_speed_begins_at_the_least_share():
    found = sp.least_habitat(2, 1, 0.3, 4, dispersal_probability=0.7)
    np.testing.assert_array_equal(found["speed"] > 0, found["share"] > found["least_share"])
