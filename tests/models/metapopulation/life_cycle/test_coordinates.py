"""The samplers' coordinates change their speed, and leave the posterior as it is."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import statespace as ss
from statespace.inference import compat
from statespace.inference.coordinates import InCoordinates, Knee
from statespace.inference.nuts.sampler import NutsKernel
from statespace.models.metapopulation.life_cycle.coordinates import in_own_coordinates
from statespace.models.priors import parse_prior
from tests.models.metapopulation import tiny

COUNTS = [[0, 3, 9, 0, 1], [2, 0, 0, 5, 20], [0, 0, 1, 0, 0]]
CASES = [(model, method) for model in ("IBM", "SPOM") for method in ("filter", "exact")]


class Priors:
    """The normal and lognormal priors alone, as normals on the unconstrained scale."""

    dims = coords = property(lambda self: {})

    def __init__(self, priors):
        free = {n: p for n, p in priors.items() if p.family in ("Normal", "LogNormal")}
        self.parts = {name: slice(i, i + 1) for i, name in enumerate(free)}
        self.start, self.sd = np.array([prior.arguments for prior in free.values()]).T

    def log_density(self, x):
        z = (x - self.start) / self.sd
        return -z @ z / 2, -z / self.sd

    def values(self, x):
        return {"z": (x - self.start) / self.sd}


def targets(name, method, **priors):
    model = getattr(ss.models, name)(priors=priors)
    data = tiny.with_counts(tiny.design(3, 5), np.array(COUNTS))
    plain = Priors(model.resolved_priors())
    return plain, in_own_coordinates(plain, model.resolved_priors(), data, model.method(method))


def slopes(function, point, step=1e-5):
    nudges = step * np.eye(len(point))
    return np.array([(function(point + d) - function(point - d)) / (2 * step) for d in nudges])


@pytest.mark.parametrize(("name", "method"), CASES)
@pytest.mark.parametrize(
    "priors", [{}, {"capacity_radius_slope": 0.5, "capacity_quality_slope": 0}]
)
def test_the_density_is_the_old_one_times_the_jacobian(name, method, priors):
    plain, changed = targets(name, method, **priors)
    assert isinstance(changed, InCoordinates)
    for z in np.random.default_rng(0).normal(0, 1.5, (8, len(plain.start))):
        point = plain.start + plain.sd * z
        position = changed.from_target(point)
        assert np.abs(position - point).max() > 0.1
        np.testing.assert_allclose(changed.values(position)["z"], z, atol=1e-9)
        value, gradient = changed.log_density(position)
        log_jacobian = np.linalg.slogdet(slopes(changed.to_target, position))[1]
        assert value == pytest.approx(plain.log_density(point)[0] + log_jacobian, abs=1e-6)
        expected = slopes(lambda x: changed.log_density(x)[0], position)
        np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), CASES)
def test_with_no_likelihood_the_priors_come_back(name, method):
    _, changed = targets(name, method)
    kernel, rng, draws = NutsKernel(changed, 0.95), np.random.default_rng(0), []
    state = kernel.init(rng, 500)
    for _ in range(6500):
        state, _ = kernel.step(state, rng)
        draws.append(kernel.record(state)["z"])
    for z in np.array(draws[500:]).T:
        for share in (0.05, 0.5, 0.95):
            below = (z < stats.norm.ppf(share))[None].astype(float)
            error = np.sqrt(share * (1 - share) / compat.ess_bulk(below))
            assert abs(below.mean() - share) < 4.5 * error


def test_a_parameter_on_another_scale_keeps_its_coordinates():
    plain, changed = targets("IBM", "filter", females_per_group="Uniform(1, 3)")
    moved = np.flatnonzero(changed.start != plain.start)
    assert [list(plain.parts)[i] for i in moved] == [
        "winter_survival_sd",
        "capacity_quality_slope",
        "background_immigration",
        "detection_sd",
    ]


@pytest.mark.parametrize("name", ["winter_survival_sd", "capacity_quality_slope", "detection_sd"])
@pytest.mark.parametrize("prior", ["LogNormal(0, 1.5)", "StudentT(1, 0, 1)"])
def test_a_long_tail_that_the_data_may_not_cut_stays_on_the_log_scale(name, prior):
    model, data = ss.models.IBM(priors={name: prior}), tiny.design(3, 5)
    plain = Priors(ss.models.IBM().resolved_priors())
    changed = in_own_coordinates(plain, model.resolved_priors(), data, model.method())
    assert changed.start[plain.parts[name]] == plain.start[plain.parts[name]]


@pytest.mark.parametrize("log_value", [-300.0, -50.0, -38.0, -37.0, -35.0, 12.0])
def test_a_knee_holds_as_far_out_as_a_vague_prior_reaches(log_value):
    plain = Priors({"x": parse_prior("LogNormal(0, 20)")})
    changed = InCoordinates(plain, [Knee("x", 1.0, 2)])
    position = changed.from_target(np.array([2 * log_value]))
    value, gradient = changed.log_density(position)
    # Far below the knee the coordinate is log x, and far above it is 2 √x.
    stretch, bend = (1.0, 0.0) if log_value < 0 else (2 / position[0], -1 / position[0])
    assert value == pytest.approx(-((log_value / 10) ** 2) / 2 + np.log(stretch))
    assert gradient[0] == pytest.approx(-log_value / 200 * stretch + bend)


def test_the_first_revision_has_the_coordinates_of_the_graph():
    model = ss.models.IBM()
    plain, first = Priors(model.resolved_priors()), dataclasses.replace(model.method(), revision=1)
    assert in_own_coordinates(plain, model.resolved_priors(), tiny.design(3, 5), first) is plain
