"""Speed and accuracy of the spread solvers. Run: python -m benchmarks.spread"""

import math
import time

import numpy as np
import pandas as pd
from scipy import signal

from statespace.models import spread as sp

R = math.exp(0.75)


def seconds(work, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def lattice_in_numpy(model, size, generations):
    """The same equations on shifted arrays, for as long as the edges stay empty."""
    prey, predators = np.zeros((2, size, size))
    prey[size // 2, size // 2] = predators[size // 2, size // 2] = 1

    def flow(cue, other_cue, here, there):
        contrast = (other_cue - cue) / (other_cue + cue + 1e-300)
        return contrast * np.where(contrast > 0, there, here)

    for _ in range(generations):
        padded, gains = np.pad([prey, predators], [(0, 0), (1, 1), (1, 1)], "edge"), [0, 0]
        for y, x in set(np.ndindex(3, 3)) - {(1, 1)}:
            n, p = padded[:, y : y + size, x : x + size]
            gains[0] += flow(prey, n, prey, n) + model.evasion * flow(predators, p, prey, n)
            gains[1] += flow(predators, p, predators, p) + model.pursuit * flow(
                n, prey, predators, p
            )
        prey = prey + model.prey_mobility / (1 + model.evasion) * gains[0] / 8
        predators = predators + model.predator_mobility / (1 + model.pursuit) * gains[1] / 8
        escape = np.exp(-model.attack_rate * predators)
        growth = np.exp(model.prey_rate * (1 - prey / model.capacity))
        prey, predators = prey * growth * escape, model.conversion * prey * (1 - escape)


def plane_in_scipy(reach, generations):
    """Ricker growth and `fftconvolve`, with no care for round-off and no tracking of the front."""
    density, weights = np.full((1024, 1024), 0.1), np.ones((2 * reach + 1,) * 2)
    weights /= weights.size
    for _ in range(generations):
        density = signal.fftconvolve(R * density * np.exp(-density), weights, "same")


def timings():
    model = sp.PredatorPrey(evasion=10, pursuit=10)
    model.invade(9, 1)  # compiles
    ours = seconds(lambda: model.invade(250, 120), 3)
    yield "lattice, 250², 120 generations", ours, seconds(lambda: lattice_in_numpy(model, 250, 120))
    habitat = sp.Habitat.uniform(sp.Conditions(R), 1024, 1, dimensions=2)
    for kernel, reach in ((sp.Gaussian(9), 26), (sp.Laplace(9), 82), (sp.StudentT(3), 1023)):
        ours = seconds(lambda kernel=kernel: sp.invade(habitat, kernel, 100, island=True))
        peer = 20 * seconds(lambda reach=reach: plane_in_scipy(reach, 5))
        yield f"{type(kernel).__name__}, 1024², 100 generations", ours, peer


def speed_errors():
    habitat = sp.Habitat.uniform(sp.Conditions(R), 1500, 0.25)
    for kernel in (sp.Gaussian(5), sp.Laplace(5)):
        limit, expected = sp.asymptotic_speed(kernel, R), sp.expected_speed(kernel, R, 190)
        for method in ("direct", "fft"):
            speed = sp.invade(habitat, kernel, 200, method=method).speed(180)
            yield (
                kernel,
                method,
                limit,
                speed,
                100 * (speed / limit - 1),
                100 * (speed / expected - 1),
            )


def habitat_errors():
    kinds = sp.Conditions(math.e, 1, 0.75), sp.Conditions(1, 1, 0.75)
    for period in (1, 5, 10, 20):
        habitat = sp.Habitat.periodic(*kinds, 0.5, period, period, 0.1)
        exact = sp.periodic_speed(habitat, sp.Gaussian(1), period)
        yield period, exact, *sp.speed_bounds(habitat, sp.Gaussian(1))[:5]


def patch_errors():
    for rate in (1.1, 1.5, 2, 5):
        exact, rough = (sp.critical_radius(sp.Gaussian(1), rate, 2, flag) for flag in (False, True))
        yield rate, exact, rough


def show(rows, *columns):
    print(pd.DataFrame(rows, columns=columns).round(3).to_string(index=False), end="\n\n")


if __name__ == "__main__":
    timed = [(*row, row[2] / row[1]) for row in timings()]
    show(timed, "task", "time (s)", "NumPy/SciPy (s)", "times faster")
    show(speed_errors(), "kernel", "method", "limit", "simulated", "% off limit", "% off expected")
    show(habitat_errors(), "period", "exact", "fine", "lower", "upper", "~lower", "~upper")
    show(patch_errors(), "R", "critical radius", "from average success")
