"""The abundance model run forward, animal counts and all, with continuous quality."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statespace.models.metapopulation.abundance import neighbours
from statespace.models.metapopulation.abundance.filter.cells import (
    BACKGROUND,
    CAPACITY,
    CHANGE,
    CLUMPING,
    EMIGRATION,
    GROWTH,
    GROWTH_VARIANCE,
    IMMIGRATION,
    IMMIGRATION_VARIANCE,
    SURVIVAL,
)
from statespace.models.metapopulation.abundance.filter.likelihood import Inputs
from statespace.models.metapopulation.abundance.neighbours import Links
from statespace.numerics import paired_random
from statespace.numerics.vector_math import chance, exp, kernel

_MOST_ANIMALS = 10**9  # in a patch; a wild draw from a prior must not overflow


class Luck(NamedTuple):
    """What chance brings, but for births and deaths. Plans that are compared share it."""

    quality: np.ndarray  # (year, patch)
    factors: np.ndarray  # (2, year, patch): on recruitment and on immigration
    key: int  # of the paired random numbers for births and deaths; 0 for none

    @classmethod
    def draw(
        cls, quality: np.ndarray, inputs: Inputs, rng: np.random.Generator, paired: bool = False
    ) -> Luck:
        """From the patches' first `quality`, over the years of `inputs`."""
        shape = inputs.rates.shape[1:]
        fresh, changes = rng.standard_normal(shape), rng.random(shape) < inputs.constants[CHANGE]
        fresh[0] = quality
        last_change = np.maximum.accumulate(changes * np.arange(shape[0])[:, None], axis=0)
        variances = inputs.constants[[GROWTH_VARIANCE, IMMIGRATION_VARIANCE]].clip(1e-12)
        factors = np.array([rng.gamma(1 / variance, variance, shape) for variance in variances])
        key = int(rng.integers(1, 2**62)) if paired else 0
        return cls(np.take_along_axis(fresh, last_change, axis=0), factors, key)


class World(NamedTuple):
    """Where the animals live, and what is done to them. Arrays are (year, patch)."""

    links: Links
    weights: np.ndarray
    habitat: np.ndarray
    releases: np.ndarray = np.zeros((0, 0), np.int64)  # as in `Plan`
    spared: np.ndarray = np.zeros((0, 0))  # as from `Plan.spared`

    @classmethod
    def of(cls, links: Links, kernel: str, inputs: Inputs, habitat: np.ndarray) -> World:
        """With the kernel's weights for these inputs. `habitat` is (patch, year)."""
        weights, form = np.empty(len(links.distance)), neighbours.KERNELS.index(kernel)
        neighbours.weigh_links(links.distance, form, *inputs.kernel, weights)
        return cls(links, weights, habitat.T.copy(order="C"))


def simulate_animals(
    first: np.ndarray, inputs: Inputs, world: World, luck: Luck, rng: np.random.Generator
) -> np.ndarray:
    """The animals (patch, year) at each survey, from those of the `first`."""
    animals = np.zeros(inputs.rates.shape[1:], np.int64)
    animals[0] = first
    _simulate(animals, inputs.rates, inputs.loadings, inputs.constants, world, luck, rng)
    return animals.T


@kernel
def _simulate(
    animals: np.ndarray,
    rates: np.ndarray,
    loadings: np.ndarray,
    constants: np.ndarray,
    world: World,
    luck: Luck,
    rng: np.random.Generator,
) -> None:
    years, patches = animals.shape
    sent, arriving, room = np.zeros((patches, 2)), np.zeros((patches, 2)), np.empty((2, patches))
    left, recruits, clumping = np.zeros(patches, np.int64), np.zeros(patches), constants[CLUMPING]
    for t in range(years):
        for patch in range(patches):
            if world.releases.size:
                animals[t, patch] += world.releases[t, patch]
            animals[t, patch] = (
                min(animals[t, patch], _MOST_ANIMALS) if world.habitat[t, patch] else 0
            )
            left[patch], quality = animals[t, patch], luck.quality[t, patch]
            if left[patch] and world.spared.size and world.spared[t, patch] < 1:
                stream = paired_random.stream_of(luck.key, t, patch)
                left[patch] = paired_random.binomial(
                    left[patch], world.spared[t, patch], stream, 0, rng
                )
            capacity = rates[CAPACITY, t, patch] * exp(loadings[CAPACITY] * quality)
            breeders = capacity * chance(left[patch] / capacity)
            sent[patch, 0] = rates[EMIGRATION, t, patch] * breeders
            recruits[patch] = rates[GROWTH, t, patch] * exp(loadings[GROWTH] * quality) * breeders
        if t == years - 1:
            return
        for tile in range(len(world.links.starts) - 1):
            neighbours.carry(world.links, world.weights, tile, sent, room, arriving)
        for patch in range(patches):
            stream = paired_random.stream_of(luck.key, t, patch)
            rate = rates[IMMIGRATION, t, patch] * exp(
                loadings[IMMIGRATION] * luck.quality[t, patch]
            )
            immigrants = rate * (arriving[patch, 0] + constants[BACKGROUND])
            mean = (
                recruits[patch] * luck.factors[0, t, patch] + immigrants * luck.factors[1, t, patch]
            )
            # Negative binomial numbers of one scale add up to another.
            if mean > 0:
                animals[t + 1, patch] = paired_random.negative_binomial(
                    mean / clumping, clumping, stream, 1, rng
                )
            if left[patch] and rates[SURVIVAL, t, patch] > 0:
                animals[t + 1, patch] += paired_random.binomial(
                    left[patch], rates[SURVIVAL, t, patch], stream, 2, rng
                )
