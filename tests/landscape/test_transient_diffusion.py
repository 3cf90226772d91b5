"""Circles and finite elements, against closed forms and each other."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ive

from statespace.landscape.circle_landscape import CircleLandscape
from statespace.landscape.circles import Circles
from statespace.landscape.diffusion import Diffusion
from statespace.landscape.laplace import inversion_rule, invert
from statespace.landscape.mesh import BARRIER, triangulate
from statespace.landscape.polygon_landscape import PolygonLandscape

CENTRES, RADII = np.array([[0, 0], [250, 0], [100, 300.0]]), np.array([50, 15, 30.0])
DIFFUSION, LAGS = Diffusion((8e4, 1e3), (1, 150), 0.12), np.array([1.0, 2, 5, 20])
DISCS = shapely.buffer(shapely.points(CENTRES), RADII, quad_segs=64)


def meshed(fineness):
    return PolygonLandscape(triangulate(DISCS, [1, 1, 1], DISCS, fineness))


@pytest.fixture(scope="module")
def polygons():
    return meshed(1.0)


@pytest.mark.parametrize("last", [1, 14, 120])
def test_inversion_recovers_a_known_transform(last):
    times = np.arange(1.0, last + 1)
    nodes, weights = inversion_rule(tuple(times))
    np.testing.assert_allclose(invert(weights, nodes**-0.5), (np.pi * times) ** -0.5, atol=1e-5)


@given(st.floats(1e2, 1e6), st.floats(10, 200))
def test_a_circle_that_is_just_matrix_empties_as_in_the_plane(coefficient, radius):
    landscape = CircleLandscape(np.zeros((1, 2)), np.array([radius]))
    stays = landscape.transitions(Diffusion((coefficient,) * 2, (1, 1), 0.1), LAGS)[:, 0, 0]
    x = radius**2 / (2 * coefficient * LAGS)
    np.testing.assert_allclose(stays, 1 - ive(0, x) - ive(1, x), atol=1e-6)


def test_displacement_in_a_uniform_plane():
    life = CircleLandscape(CENTRES, RADII).lifetime(Diffusion((8e4, 8e4), (1, 1), 0.12))
    np.testing.assert_allclose(life.displacement**2, 4 * 8e4 / 0.12 + RADII**2 / 2, rtol=1e-5)


def test_lifetimes_match_the_metapopulations_t_and_r(polygons):
    flow = Circles(*CENTRES.T, RADII).solve(8e4, 1e3, 0.12, np.log(150))
    for landscape, tolerance in ((CircleLandscape(CENTRES, RADII), 1e-8), (polygons, 0.03)):
        days = landscape.lifetime(DIFFUSION).days_from_edge
        np.testing.assert_allclose(days.diagonal(), flow.residence, rtol=tolerance)
        visits = flow.visit_matrix().toarray() + np.eye(3)
        np.testing.assert_allclose(days / days.diagonal(), visits, rtol=tolerance)


def test_circles_and_elements_agree_within_three_percent(polygons):
    points = np.array([[100.0, 0], [500, 500]])
    for result in (
        lambda landscape: landscape.transitions(DIFFUSION, LAGS)[:, :3, :3],
        lambda landscape: np.array(landscape.lifetime(DIFFUSION)[1:]),
        lambda landscape: landscape.time_spent(DIFFUSION, 0, points),
    ):
        circles = CircleLandscape(CENTRES, RADII)
        np.testing.assert_allclose(result(polygons), result(circles), rtol=0.03)


def test_the_reduced_basis_reproduces_the_mesh(polygons):
    for diffusion in (DIFFUSION, Diffusion((5e3, 50), (1, 10), 0.1)):
        reduced, full = (
            polygons.transitions(diffusion, LAGS),
            polygons.full_transitions(diffusion, LAGS),
        )
        np.testing.assert_allclose(reduced[:, :3, :3], full[:, :3, :3], rtol=1e-3, atol=1e-6)


def test_elements_converge_with_mesh_size(polygons):
    coarse, usual, fine, finest = (
        landscape.lifetime(DIFFUSION).days_from_edge
        for landscape in (meshed(0.25), polygons, meshed(2.0), meshed(4.0))
    )
    errors = [np.abs(days / finest - 1).max() for days in (coarse, usual, fine)]
    assert errors[0] > 2 * errors[1] > 2 * errors[2]
    assert errors[1] < 0.01


def test_an_island_keeps_its_animals_in_proportion_to_preference():
    sea = shapely.box(-50, -50, 250, 150).difference(shapely.box(0, 0, 200, 100))
    sites = [
        shapely.box(0, 0, 50, 100),
        shapely.box(150, 20, 190, 60),
        shapely.box(400, 0, 450, 50),
    ]
    landscape = PolygonLandscape(triangulate([*sites, sea], [1, 1, 1, BARRIER], sites))
    settled = landscape.transitions(Diffusion((1e4, 1e3), (1, 5), 0.1), np.array([60.0]))[0, 0, :3]
    weighted = 5 * (5000 + 1600) + (20_000 - 6600)
    np.testing.assert_allclose(settled, np.array([25_000, 8000, 0]) / weighted, atol=1e-4)
    assert np.isnan(landscape.time_spent(DIFFUSION, 0, np.array([[-20.0, 0]]))).all()
