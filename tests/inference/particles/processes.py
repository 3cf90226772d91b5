"""Processes whose likelihood is known exactly, and the Kalman recursions that give it."""

import numpy as np
from numba import njit
from scipy import stats

from statespace.inference.particles import Process

# A Gaussian network: x[t] = inputs @ x[t-1] + noise, starting from N(0, 1), seen with error.
# The parameters are the standard deviations of the noise and of the error.


@njit(cache=True)
def initial(states, parameters, inputs, rng):
    for unit in range(len(states)):
        for i in range(states.shape[1]):
            states[unit, i] = rng.standard_normal()


@njit(cache=True)
def transition(states, previous, step, parameters, inputs, rng):
    for unit in range(len(states)):
        for i in range(states.shape[1]):
            states[unit, i] = parameters[0] * rng.standard_normal()
        for source in range(len(states)):
            if inputs[unit, source]:
                for i in range(states.shape[1]):
                    states[unit, i] += inputs[unit, source] * previous[source, i]


@njit(cache=True)
def observation(log_density, states, observed, step, parameters, inputs):
    constant, precision = -0.5 * np.log(2 * np.pi * parameters[1] ** 2), parameters[1] ** -2
    for unit in range(len(states)):
        for i in range(states.shape[1]):
            error = observed[unit] - states[unit, i]
            log_density[unit, i] = constant - 0.5 * precision * error**2


def transition_density(log_density, state, previous, step, parameters, inputs):
    log_density[:] = -0.5 * (((state[:, None] - inputs @ previous) / parameters[0]) ** 2).sum(0)


def optimal_proposal(states, log_ratio, previous, observed, step, parameters, inputs, rng):
    mean, sd = (inputs @ previous, parameters[0]) if step else (np.zeros_like(states), 1.0)
    gain = np.where(np.isnan(observed), 0, sd**2 / (sd**2 + parameters[1] ** 2))[:, None]
    centre = mean + gain * (np.nan_to_num(observed)[:, None] - mean)
    spread, noise = sd * np.sqrt(1 - gain), rng.standard_normal(states.shape)
    states[:] = centre + spread * noise
    log_ratio[:] = 0.5 * (noise**2 - ((states - mean) / sd) ** 2) + np.log(spread / sd)


def gaussian(units=1, **more):
    functions = {"initial": initial, "transition": transition, "observation": observation}
    return Process(**{**functions, **more}, variables=units)


def simulate(coupling, parameters, steps, rng):
    states = [rng.standard_normal(len(coupling))]
    for _ in range(steps - 1):
        states.append(coupling @ states[-1] + rng.normal(0, parameters[0], len(coupling)))
    return rng.normal(states, parameters[1])


def kalman(observations, coupling, parameters):
    """Conditional log likelihoods, and the filtered means and covariances."""
    identity = np.eye(len(coupling))
    mean, covariance, results = np.zeros(len(coupling)), identity, []
    for observed in observations:
        seen, conditional = ~np.isnan(observed), 0.0
        if seen.any():
            spread = (covariance + parameters[1] ** 2 * identity)[np.ix_(seen, seen)]
            conditional = stats.multivariate_normal.logpdf(observed[seen], mean[seen], spread)
            gain = covariance[:, seen] @ np.linalg.inv(spread)
            mean = mean + gain @ (observed - mean)[seen]
            covariance = covariance - gain @ covariance[seen]
        results.append((conditional, mean, covariance))
        mean = coupling @ mean
        covariance = coupling @ covariance @ coupling.T + parameters[0] ** 2 * identity
    return tuple(np.array(column) for column in zip(*results, strict=True))


def kalman_smoother(observations, coupling, parameters):
    """Smoothed means and covariances, and the covariance of each step with the next."""
    _, means, covariances = kalman(observations, coupling, parameters)
    lagged = np.empty_like(covariances[1:])
    for t in range(len(means) - 2, -1, -1):
        ahead = coupling @ covariances[t] @ coupling.T + parameters[0] ** 2 * np.eye(len(coupling))
        gain = covariances[t] @ coupling.T @ np.linalg.inv(ahead)
        means[t] += gain @ (means[t + 1] - coupling @ means[t])
        covariances[t] += gain @ (covariances[t + 1] - ahead) @ gain.T
        lagged[t] = gain @ covariances[t + 1]
    return means, covariances, lagged
