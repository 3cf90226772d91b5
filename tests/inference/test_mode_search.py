"""Which peaks the search for modes takes to be one."""

import numpy as np
import pytest
from scipy import special

from statespace.inference.mode.search import find_modes
from tests.shapes import IN_THIS_PROCESS, target_of


def modes_of_two_normals(apart):
    """Of an even mixture of two standard normals, whose centres lie so far apart."""
    centres = np.array([-apart, apart]) / 2

    def log_density(position):
        terms = -((position[0] - centres) ** 2) / 2
        slope = special.softmax(terms) @ (centres - position[0])
        return special.logsumexp(terms) - position[1] ** 2 / 2, np.array([slope, -position[1]])

    target = target_of(log_density, [0.1, 0.0])
    found = find_modes(lambda: target, IN_THIS_PROCESS, np.random.default_rng(0))
    return sorted(normal.centre[0] for normal in found.normals)


def test_two_near_peaks_with_no_valley_to_speak_of_are_one_mode():
    # The peaks are at ±1.19, two of their own sds apart, and the log density dips by 0.19 between.
    (peak,) = modes_of_two_normals(2.6)
    assert abs(peak) == pytest.approx(1.2, abs=0.15)


def test_peaks_with_a_valley_between_them_are_two():
    assert modes_of_two_normals(6.0) == pytest.approx([-3, 3], abs=0.2)


def test_near_peaks_are_two_if_a_narrow_valley_parts_them():
    def log_density(position):
        dip = 6 * np.exp(-((position / 0.7) ** 2))
        return -np.sum(position**2 / 50 + dip), position * (2 * dip / 0.7**2 - 1 / 25)

    target = target_of(log_density, [0.1])
    one, other = find_modes(lambda: target, IN_THIS_PROCESS, np.random.default_rng(0)).normals
    assert one.distance(other.centre) < 3


def test_of_peaks_that_no_valley_parts_the_highest_is_kept():
    # A broad shoulder at 0 has the greater mass by Laplace's formula, and a far worse normal.
    def log_density(position):
        peak = 2 * np.exp(-((position - 5) ** 2) / 2)
        return np.sum(peak - position**2 / 200), -position / 100 - peak * (position - 5)

    target = target_of(log_density, [2.0])
    (normal,) = find_modes(lambda: target, IN_THIS_PROCESS, np.random.default_rng(0)).normals
    assert normal.centre[0] == pytest.approx(5, abs=0.2)


def test_a_narrow_peak_does_not_stand_for_the_wide_one_on_whose_flank_it_lies():
    # No valley parts them, and the wide one holds 60% of the posterior, but it is 16 lower.
    size, sds = 12, np.array([0.25, 1.0])
    centres = np.outer([2.8, 0.0], np.eye(size)[0])

    def log_density(position):
        z = (position - centres) / sds[:, None]
        terms = np.log([0.4, 0.6]) - size * np.log(sds) - (z**2).sum(axis=1) / 2
        return special.logsumexp(terms), -special.softmax(terms) / sds @ z

    target = target_of(log_density, centres.mean(axis=0))
    found = find_modes(lambda: target, IN_THIS_PROCESS, np.random.default_rng(0))
    assert [normal.centre[0] for normal in found.normals] == pytest.approx([0, 2.8], abs=0.1)


def test_a_slight_peak_that_stands_for_a_wide_one_keeps_its_share_of_the_posterior():
    # The first is a little higher than the second, but alone it would be too slight to matter.
    shares, centres, sds = np.array([[0.0008, 0.4992, 0.5], [0, 0.5, -2.5], [0.001, 0.5, 0.3]])

    def log_density(position):
        z = (position - centres) / sds
        terms = np.log(shares / sds) - z**2 / 2
        return special.logsumexp(terms), np.array([-special.softmax(terms) / sds @ z])

    target = target_of(log_density, [0.0])
    searches = [
        find_modes(lambda: target, IN_THIS_PROCESS, np.random.default_rng(seed))
        for seed in range(8)  # not every search comes upon the third
    ]
    found = {frozenset(round(each.centre[0], 1) for each in one.normals) for one in searches}
    assert {0, -2.5} in found
    assert {-2.5} not in found
