import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special
from scipy.sparse.linalg import splu

from statespace.landscape.circles import Circles

X, Y, RADIUS, K = np.array([[0.0, 250, 100], [0, 0, 300], [50, 15, 30], [150, 60, 300]])
D1, D2, M = 8e4, 1e3, 0.12


def finite_volumes(cell):
    """Lifetime days [from, in] on a grid that is fine among the patches and stretched beyond.

    With density = k × w, w is continuous and div(D k grad w) − m k w = −source.
    """
    far = np.cumsum(cell * 1.2 ** np.arange(1, 36))
    edges = [np.arange(-60.0, top, cell) for top in (280, 345)]
    edges = [np.concatenate([e[0] - far[::-1], e, e[-1] + far]) for e in edges]
    x, y = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
    dx, dy = np.meshgrid(*map(np.diff, edges), indexing="ij")
    beyond = np.hypot(x[..., None] - X, y[..., None] - Y) - RADIUS
    inside = beyond < 0
    k = np.where(inside.any(-1), inside @ K, 1.0)
    conductivity = k * np.where(inside.any(-1), D2, D1)
    index = np.arange(x.size).reshape(x.shape)
    system = sparse.diags_array((M * k * dx * dy).ravel())
    for a, b, along, across in (
        (np.s_[:-1], np.s_[1:], dx, dy),
        (np.s_[:, :-1], np.s_[:, 1:], dy, dx),
    ):
        resistance = along / conductivity / 2
        flux = (across[a] / (resistance[a] + resistance[b])).ravel()
        identity = sparse.eye_array(x.size, format="csr")
        difference = identity[index[a].ravel()] - identity[index[b].ravel()]
        system = system + difference.T @ sparse.diags_array(flux) @ difference
    days = splu(system.tocsc()).solve((inside * (k * dx * dy)[..., None]).reshape(-1, 3))
    return np.array([days[np.abs(beyond[..., j]).ravel() < cell].mean(axis=0) for j in range(3)])


def test_residence_and_visits_agree_with_finite_volumes():
    flow, days = Circles(X, Y, RADIUS).solve(D1, D2, M, np.log(K)), finite_volumes(1.25)
    np.testing.assert_allclose(flow.residence, np.diag(days), rtol=0.03)
    visits = flow.visit_matrix().toarray() + np.eye(3)
    np.testing.assert_allclose(visits, days / np.diag(days), rtol=0.03)


@given(st.integers(0, 10_000), st.integers(1, 45))
def test_fast_solver_agrees_with_the_plain_linear_system(seed, n):
    rng = np.random.default_rng(seed)
    x, y = 300.0 * np.array(np.divmod(rng.permutation(100)[:n], 10)) + rng.uniform(0, 50, (2, n))
    r, k = rng.uniform(3, 40, n), np.exp(rng.normal(3, 2.5, n))
    outer, inner = np.sqrt(M / D1), np.sqrt(M / D2)
    z, a = outer * r, k * D2 * inner * special.i1(inner * r) / special.i0(inner * r)
    u = a * special.k0(z) + D1 * outer * special.k1(z)
    v = a * special.i0(z) - D1 * outer * special.i1(z)
    c = special.k0(outer * np.hypot(x - x[:, None], y - y[:, None]) + 1e4 * np.eye(n))
    q = np.linalg.solve(np.diag(u) + v[:, None] * c, np.diag(a / M))
    days = special.k0(z)[:, None] * q + special.i0(z)[:, None] * (c @ q)
    flow = Circles(x, y, r).solve(D1, D2, M, np.log(k))
    np.testing.assert_allclose(flow.residence, np.diag(days), rtol=1e-6)
    expected = (days / np.diag(days)).clip(0, 1) - np.eye(n)
    np.testing.assert_allclose(flow.visit_matrix().toarray(), expected, atol=1e-7)


def test_networks_are_solved_apart_whatever_the_order_of_patches():
    both = Circles(X, Y, RADIUS, np.array(["b", "a", "b"])).solve(D1, D2, M, np.log(K))
    pair = Circles(X[::2], Y[::2], RADIUS[::2]).solve(D1, D2, M, np.log(K[::2]))
    visits = both.visit_matrix().toarray()
    assert visits[::2, ::2] == pytest.approx(pair.visit_matrix().toarray())
    assert not visits[1].any()
