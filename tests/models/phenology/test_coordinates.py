"""The coordinates in which chains move must leave the posterior as it is."""

import numpy as np
import pytest
from scipy import stats

import statespace as ss
from statespace.models.phenology import Phenology
from statespace.models.phenology.coordinates import Straightened
from tests.models.phenology.larva_by_larva import Species
from tests.models.phenology.test_structure import STAGES, case
from tests.release.densities import UNCOMPILED


class Bowl:
    """Stands for a model's graph, which would take seconds to compile."""

    dims = coords = None

    def __init__(self, model):
        names = [name for name, prior in model.resolved_priors().items() if prior.fixed is None]
        self.parts = {name: slice(place, place + 1) for place, name in enumerate(names)}
        self.start = np.array([33.0 if "heat_limit" in name else 0.0 for name in names])

    def log_density(self, position):
        return -0.5 * np.sum((position - self.start) ** 2), self.start - position

    def values(self, position):
        return position


def test_the_straightened_density_has_the_jacobian_and_its_own_gradient():
    rng, (model, truth) = np.random.default_rng(0), case("heat_limit")
    data = model.read({"rearing": Species(STAGES, truth).rearing([15, 28, 33], 20, rng)})
    bowl = Bowl(model)
    target = Straightened(bowl, model.adapted_to(data), data)
    point, steps = bowl.start + rng.normal(size=bowl.start.size), 1e-6 * np.eye(bowl.start.size)

    def slopes(function):
        return np.array([function(point + step) - function(point - step) for step in steps]) / 2e-6

    assert np.sum(target.values(point) != point) == 10  # four limits, their slopes, and two rates
    value, gradient = target.log_density(point)
    jacobian = np.linalg.slogdet(slopes(target.values))[1]
    assert value == pytest.approx(bowl.log_density(target.values(point))[0] + jacobian)
    np.testing.assert_allclose(gradient, slopes(lambda x: target.log_density(x)[0]), atol=1e-6)


@pytest.mark.parametrize("sd", [0.1, 9.0])
def test_every_years_hatching_effect_has_the_same_prior(sd):
    model = Phenology(hatching_dates="estimated", priors={"hatching_sd": sd})
    data = model.simulate({}, 2, np.random.default_rng(0)).drop_dims("individual")
    data["first_captures"][0] = np.nan
    graph = model.build(data)
    raw = graph["hatching_effect_raw"]
    scale = graph["hatching_effect"].eval({raw: np.ones(2)}, mode=UNCOMPILED)
    log_prior = graph.logp([raw], sum=False)[0]
    found = log_prior.eval({graph.rvs_to_values[raw]: np.ones(2)}, mode=UNCOMPILED)
    np.testing.assert_allclose(found - np.log(scale), stats.norm.logpdf(scale, 0, sd), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("study", ["pieris-california", "pieris-north-carolina"])
def test_real_larvae_converge_soon_and_show_no_misfit(study, field_data):
    file = ss.read_model_file(study)
    fit = ss.fit(file.model, file.read(), seed=2, workers=1, max_draws=1200, **file.sampler)
    assert fit.converged
    assert not len(ss.check(fit).misfits)
