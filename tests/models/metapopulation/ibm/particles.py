"""The IBM with drifting quality by brute force: movement is solved anew for every set of levels."""

import itertools

import numpy as np
from scipy import special, stats

from statespace.landscape.circles import Circles
from statespace.models.metapopulation.count_filter.quality_grid import quality_grid

QUALITY, CHANCES = quality_grid(8)


class Particles:
    """Many copies of two or three patches, which form one landscape whatever their networks."""

    def __init__(self, data, drivers, size, rng):
        self.drivers, self.rng, patches = drivers, rng, data.sizes["patch"]
        circles = Circles(data["x"].values, data["y"].values, data["radius"].values)
        rates = [drivers[name] for name in ("diffusion_matrix", "diffusion_patch", "mortality")]
        slope = drivers["edge_quality_slope"] * drivers["quality_sd"]
        flows = [
            circles.solve(*rates, drivers["log_edge_preference"] + slope * np.array(quality))
            for quality in itertools.product(QUALITY, repeat=patches)
        ]
        self.residence = np.array([flow.residence for flow in flows])
        self.visits = np.array([flow.visits.reshape(patches, patches) for flow in flows])
        shape = size, patches
        self.levels = rng.choice(8, shape, p=CHANCES)
        shift = drivers["initial_quality_slope"] * drivers["quality_sd"] * QUALITY[self.levels]
        mean, logit = drivers["initial_nests"], special.logit(drivers["initial_occupancy"])
        self.nests = 1 + rng.negative_binomial(0.5, 0.5 / (0.5 + mean * np.exp(shift)))
        self.nests *= rng.random(shape) < special.expit(logit + shift)

    def found(self):
        noise = self.drivers["detection_sd"] * self.rng.standard_normal(self.nests.shape)
        return special.expit(self.drivers["detection_mean"] + noise)

    def step(self, t):
        d, rng, shape = self.drivers, self.rng, self.nests.shape
        quality = d["quality_sd"] * QUALITY[self.levels]

        def varied(variance):
            return rng.gamma(1 / variance, variance, shape) if variance else 1.0

        capacity = np.exp(d["log_capacity"] + d["capacity_quality_slope"] * quality)
        survivors = rng.binomial(self.nests, d["winter_survival"][t])
        rate = capacity * (1 - np.exp(-survivors * d["females_per_group"] / capacity))
        females = rng.poisson(rate * varied(d["patch_year_variance"]))
        fresh = rng.choice(8, shape, p=CHANCES)
        self.levels = np.where(rng.random(shape) < d["quality_change"], fresh, self.levels)
        quality = d["quality_sd"] * QUALITY[self.levels]
        case = np.ravel_multi_index(self.levels.T, (8,) * shape[1])
        rate = np.einsum("pj,pji->pi", females, self.visits[case]) + d["background_immigration"]
        rate *= np.exp(d["log_arrival"] + d["arrival_quality_slope"] * quality)
        visitors = females + rng.poisson(rate * varied(d["arrival_variance"]))
        days = rng.gamma(visitors, self.residence[case])
        self.nests = rng.poisson(days * d["nests_per_day"][0, t])

    def log_likelihood(self, count):
        """Of counts (patch, year), by a bootstrap filter."""
        total = 0.0
        for t, seen in enumerate(count.T):
            if t:
                self.step(t - 1)
            each = stats.binom.pmf(np.nan_to_num(seen), self.nests, self.found())
            weights = np.where(np.isnan(seen), 1.0, each).prod(axis=1)
            total += np.log(weights.mean())
            kept = self.rng.choice(len(weights), len(weights), p=weights / weights.sum())
            self.nests, self.levels = self.nests[kept], self.levels[kept]
        return total

    def counts(self, years):
        """A survey (copy, patch, year) of each copy."""
        counts = []
        for t in range(years):
            counts.append(self.rng.binomial(self.nests, self.found()))
            self.step(t)
        return np.stack(counts, axis=-1)
