import numpy as np

from statespace.inference.particles import ParticleFilter, Process
from tests.models.metapopulation.oracles import spom_log_likelihood


def test_likelihood_is_unbiased_against_the_spom_forward_algorithm():
    rng = np.random.default_rng(0)
    seen = np.array([[1, 1, 0, 1, np.nan, 0], [0, 0, 1, 1, 0, 0], [1, np.nan, 0, 0, 1, 1]])
    residence, nests = np.array([2.0, 1.0, 3.0]), np.array([2.0, 1.0, 3.0])
    visits, winter = 0.15 * (1 - np.eye(3)), np.linspace(0.5, 0.8, 6)
    drivers = {"size_scale": 1, "log_capacity": np.log(nests), "winter_survival": winter}
    drivers |= {"false_zero": 0.2, "initial_occupancy": 0.5, "background_immigration": 0}
    drivers |= {"nests_per_day": np.full((1, 6), 0.4), "females_per_group": 1.3}

    def initial(states, parameters, inputs, rng):
        states[:] = rng.random(states.shape) < 0.5

    def transition(states, previous, step, parameters, inputs, rng):
        group = np.exp(1.3 * np.expm1(-0.4 * residence * (visits + np.eye(3))))
        barren = (1 + winter[step - 1] * (group - 1)) ** nests[:, None]
        states[:] = rng.random(states.shape) > np.exp(np.log(barren).T @ previous)

    def observation(log_density, states, observed, step, parameters, inputs):
        with np.errstate(divide="ignore"):
            log_density[:] = np.log(np.where(observed[:, None], 0.8 * states, 1 - 0.8 * states))

    process = Process(initial=initial, transition=transition, observation=observation, variables=3)
    particle_filter = ParticleFilter(process, seen.T)
    estimates = np.array([particle_filter.log_likelihood([], 200, rng) for _ in range(2000)])
    ratios = np.exp(estimates - spom_log_likelihood(drivers, residence, visits, seen))
    error = ratios.std() / np.sqrt(ratios.size)
    assert abs(ratios.mean() - 1) < 4 * error < 0.1
