"""The abundance model written again, plainly: its exact likelihood, a particle filter, a simulator.

Nothing here comes from the package. Values are a mapping of the parameters, and `links[i, j]` is
the kernel from patch j to patch i. There are no covariates or year effects.
"""

import itertools

import numpy as np
from scipy import special, stats


def exponential_links(points, distance):
    apart = np.hypot(*(points[:, None] - points[None]).transpose(2, 0, 1))
    return np.exp(-apart / distance) * (1 - np.eye(len(points)))


def by_quality(v, name, quality):
    return v[name] * np.exp(v[f"{name}_quality_slope"] * quality)


def breeders(v, animals, quality):
    capacity = by_quality(v, "capacity", quality)
    return capacity * (1 - np.exp(-animals / capacity))


def first_year(v, quality):
    """The chance of being occupied, and the mean and shape of the number beyond one."""
    size = (v["growth_quality_slope"] + v["capacity_quality_slope"]) * quality
    worth = size + v["immigration_quality_slope"] * quality
    logit = special.logit(v["initial_occupancy"]) + v["initial_occupancy_slope"] * worth
    mean = v["initial_abundance"] * np.exp(v["initial_abundance_slope"] * size)
    return special.expit(logit), mean, v["initial_variation"] ** -2


def chance_of_visits(counts, animals, detection):
    """`counts` has NaN for a visit not made, and −1 for one that recorded presence alone."""
    chance = np.ones(np.shape(animals))
    for count in counts[~np.isnan(counts)]:
        missed = (1 - detection) ** animals
        chance = chance * (1 - missed if count < 0 else stats.binom.pmf(count, animals, detection))
    return chance


def start(v, shape, rng):
    quality = rng.standard_normal(shape)
    occupied, mean, size = first_year(v, quality)
    animals = 1 + rng.poisson(rng.gamma(size, mean / size))
    return animals * (rng.random(shape) < occupied), quality


def step(v, links, animals, quality, rng):
    """One year on. The last axis is the patch."""

    def varied(mean, variation):
        mean = mean * rng.gamma(variation**-2, variation**2, mean.shape)
        return rng.poisson(rng.gamma(mean / v["clumping"], v["clumping"]))

    breeding = breeders(v, animals, quality)
    sources = breeding @ links.T + v["background_immigration"] / v["immigration"]
    animals = (
        rng.binomial(animals, v.get("survival", 0))
        + varied(by_quality(v, "growth", quality) * breeding, v["growth_variation"])
        + varied(by_quality(v, "immigration", quality) * sources, v["immigration_variation"])
    )
    changes = rng.random(quality.shape) < v["quality_change"]
    return animals, np.where(changes, rng.standard_normal(quality.shape), quality)


def simulate(v, links, years, visits, rng):
    """Counts (patch, year, visit), and the true animals and quality (patch, year)."""
    states = [start(v, len(links), rng)]
    while len(states) < years:
        states.append(step(v, links, *states[-1], rng))
    animals, quality = (np.array(each).T for each in zip(*states, strict=True))
    return (
        1.0 * rng.binomial(animals[..., None].repeat(visits, 2), v["detection"]),
        animals,
        quality,
    )


def particle_log_likelihood(v, links, counts, particles, rng):
    """By a bootstrap filter on the whole network, with continuous quality."""
    animals, quality = start(v, (particles, len(links)), rng)
    total = 0.0
    for year in range(counts.shape[1]):
        if year:
            animals, quality = step(v, links, animals, quality, rng)
        numbers, weight = np.arange(animals.max() + 1), np.ones(particles)
        for patch, seen in enumerate(counts[:, year]):
            weight *= chance_of_visits(seen, numbers, v["detection"])[animals[:, patch]]
        total += np.log(weight.mean())
        kept = rng.choice(particles, particles, p=weight / weight.sum())
        animals, quality = animals[kept], quality[kept]
    return total


class Enumeration:
    """The forward algorithm over every joint state (quality, animals) of one patch or two."""

    def __init__(self, v, links, levels, chances, most):
        self.v, self.numbers, self.patches = v, np.arange(most + 1), len(links)
        quality, animals = (a.ravel() for a in np.meshgrid(levels, self.numbers, indexing="ij"))
        self.quality, self.animals, self.level = quality, animals, np.searchsorted(levels, quality)
        occupied, mean, size = first_year(v, quality)
        beyond = stats.nbinom.pmf(animals - 1, size, size / (size + mean))
        self.first = chances[self.level] * np.where(animals == 0, 1 - occupied, occupied * beyond)
        change = v["quality_change"]
        self.drift = (1 - change) * np.eye(len(levels)) + change * chances
        breeding = breeders(v, animals, quality)
        recruits = self._varied(by_quality(v, "growth", quality) * breeding, v["growth_variation"])
        survivors = stats.binom.pmf(self.numbers, animals[:, None], v.get("survival", 0))
        self.local = _add(survivors, recruits)  # (own state, next number)
        sent = links[0, -1] * breeding + v["background_immigration"] / v["immigration"]
        rate = np.outer(by_quality(v, "immigration", levels), sent if self.patches > 1 else sent[0])
        arrivals = self._varied(rate, v["immigration_variation"])
        self.next = _add(self.local[:, None], arrivals[self.level])  # (own, other's, next number)

    def _varied(self, mean, variation):
        shape, clumping = variation**-2, self.v["clumping"]
        nodes, weights = special.roots_genlaguerre(24, shape - 1)
        sizes = (mean[..., None] + 1e-200) * nodes / shape / clumping
        chances = stats.nbinom.pmf(self.numbers[:, None], sizes[..., None, :], 1 / (1 + clumping))
        return chances @ weights / weights.sum()

    def _evidence(self, counts):
        each = [chance_of_visits(seen, self.animals, self.v["detection"]) for seen in counts]
        return each[0][:, None] if self.patches == 1 else np.outer(*each)

    def _ahead(self, belief):
        levels, numbers = len(self.drift), len(self.numbers)
        if self.patches == 1:
            joint = (belief * self.next[:, 0]).reshape(levels, numbers, numbers).sum(axis=1)
            return (self.drift.T @ joint).reshape(-1, 1)
        joint = np.empty((levels, numbers, levels, numbers))
        for k, m in itertools.product(range(levels), repeat=2):
            one, other = (slice(j * numbers, (j + 1) * numbers) for j in (k, m))
            first = (belief[one, other, None] * self.next[one, other]).reshape(-1, numbers)
            joint[k, :, m] = first.T @ self.next[other, one].swapaxes(0, 1).reshape(-1, numbers)
        joint = np.einsum("kamb,kK,mM->KaMb", joint, self.drift, self.drift, optimize=True)
        return joint.reshape(belief.shape)

    def filtered(self, counts):
        """The log likelihood, and the last year's belief."""
        belief = self.first[:, None] if self.patches == 1 else np.outer(self.first, self.first)
        total = 0.0
        for year in range(counts.shape[1]):
            belief = (self._ahead(belief) if year else belief) * self._evidence(counts[:, year])
            total, belief = total + np.log(belief.sum()), belief / belief.sum()
        return total, belief

    def log_likelihood(self, counts):
        return self.filtered(counts)[0]


def _add(one, other):
    """The distribution of a sum of two counts, cut off where theirs are."""
    total = np.zeros(np.broadcast_shapes(one.shape, other.shape))
    size = total.shape[-1]
    for number in range(size):
        total[..., number:] += one[..., number, None] * other[..., : size - number]
    return total
