"""The models of particle_filter.py, written for the package `particles`, which needs NumPy 1.

They are Feynman-Kac classes in plain NumPy, the quickest way that the package offers: its more
usual `StateSpaceModel` builds a SciPy distribution at every step. That is timed too.
Reads a job as JSON on standard input, and writes the timings as JSON.
"""

import json
import math
import sys
import time

import numpy as np
import particles
from particles import distributions, state_space_models

rng = np.random.default_rng(0)


class Gaussian(particles.FeynmanKac):
    def __init__(self, data, parameters):
        super().__init__(len(data))
        self.data, (self.slope, self.noise, self.error) = data, parameters

    def M0(self, N):
        return rng.standard_normal(N)

    def M(self, t, xp):
        return self.slope * xp + self.noise * rng.standard_normal(len(xp))

    def logG(self, t, xp, x):
        constant = -0.5 * math.log(2 * math.pi * self.error**2)
        return constant - 0.5 / self.error**2 * (x - self.data[t]) ** 2


class Counts(Gaussian):
    def logG(self, t, xp, x):
        count, mean = self.data[t], self.error
        return count * x - mean * np.exp(x) + (count * math.log(mean) - math.lgamma(count + 1))


class UsualGaussian(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal()

    def PX(self, t, xp):
        return distributions.Normal(self.parameters[0] * xp, self.parameters[1])

    def PY(self, t, xp, x):
        return distributions.Normal(x, self.parameters[2])


class UsualCounts(UsualGaussian):
    def PY(self, t, xp, x):
        return distributions.Poisson(self.parameters[2] * np.exp(x))


def time_filter(model, count, runs):
    seconds, estimates = [], []
    for _ in range(runs + 1):  # the first compiles the package's resampler
        started = time.perf_counter()
        run = particles.SMC(model, N=count, resampling="systematic", ESSrmin=0.5, collect="off")
        run.run()
        seconds.append(time.perf_counter() - started)
        estimates.append(run.logLt)
    return float(np.median(seconds[1:])), estimates[1:]


def main():
    results = []
    for case in json.load(sys.stdin):
        quick, usual = (Counts, UsualCounts) if case["counts"] else (Gaussian, UsualGaussian)
        data, parameters = case["data"], case["parameters"]
        bootstrap = state_space_models.Bootstrap(usual(parameters=parameters), data)
        models = quick(data, parameters), bootstrap
        results.append([time_filter(model, case["particles"], case["runs"]) for model in models])
    json.dump(results, sys.stdout)


if __name__ == "__main__":
    main()
