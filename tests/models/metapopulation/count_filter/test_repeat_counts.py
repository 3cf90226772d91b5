import numpy as np
import pytest
from scipy import special, stats

from statespace.errors import InputError
from statespace.models.metapopulation.count_filter import repeat_counts as repeats
from statespace.models.metapopulation.count_filter.repeat_counts import UNCOUNTED
from statespace.models.metapopulation.survey.detection import NODES, WEIGHTS

THINNING = np.array([0.0, 0.002, 0.3, 1.0])

# The counts of one patch-year, its coverage, typical logit detection, shape and scale.
CASES = {
    "nothing seen": ([0, 0, 0], 1.0, 0.2, 0.7, 3.0),
    "one visit saw any": ([0, 2], 1.0, 0.2, 0.7, 3.0),
    "a few": ([3, 1, 0, 3], 0.6, 0.2, 2.5, 2.0),
    "hundreds": ([310, 280, 335], 1.0, 0.2, 3.0, 200.0),
    "hundreds, unexpected": ([310, 280, 335], 1.0, 2.0, 0.5, 1.0),
    "poor detection": ([4, 9, 6], 1.0, -5.0, 2.0, 400.0),
    "presence alone": ([UNCOUNTED], 1.0, -1.0, 0.7, 3.0),
    "presence and counts": ([UNCOUNTED, 2, 0, UNCOUNTED, 4], 0.8, -2.0, 1.5, 9.0),
}


def summed(counts, coverage, logit, sd, shape, scale, thinning=THINNING):
    visits = repeats.repeat_counts(np.array([[[*counts, np.nan]]]), np.full((1, 1), coverage))
    sums, by_logit = np.empty((5, 4)), np.empty((len(counts), 4))
    shift = repeats.sum_over_numbers(visits, 0, logit, sd, shape, scale, thinning, sums, by_logit)
    return np.log(sums[0]) + shift, sums[1:] / sums[0], by_logit / sums[0]


def enumerated(counts, coverage, logit, sd, shape, scale):
    known = np.abs(counts).max()
    n = np.arange(max(known, 1), 12_000)[:, None]
    terms = stats.nbinom.logpmf(n - 1, shape, 1 / (1 + scale)) + np.log(WEIGHTS)
    for count, mean in zip(counts, logit, strict=True):
        p = coverage * special.expit(mean + sd * NODES)
        terms += np.log1p(-((1 - p) ** n)) if count < 0 else stats.binom.logpmf(count, n, p)
    return np.array([special.logsumexp(terms + special.xlog1py(n - known, -v)) for v in THINNING])


@pytest.mark.parametrize("case", CASES)
def test_the_sum_is_that_over_every_number_and_its_derivatives_are_right(case):
    counts, coverage, typical, shape, scale = CASES[case]
    logit, sd = typical + np.linspace(-0.3, 0.2, len(counts)), 0.4
    value, by, by_logit = summed(counts, coverage, logit, sd, shape, scale)
    expected = enumerated(counts, coverage, logit, sd, shape, scale)
    finite = np.isfinite(expected)
    assert value[finite] == pytest.approx(expected[finite], abs=1e-8)

    def at(x):
        thinning = THINNING + x[2] * np.array([0, 1, 1, 0])
        return summed(
            counts, coverage, logit + x[4:], sd + x[3], shape + x[0], scale + x[1], thinning
        )[0]

    steps = 1e-6 * np.eye(4 + len(counts))
    numeric = np.array([(at(step) - at(-step)) / 2e-6 for step in steps])
    by[2, [0, 3]] = 0
    assert np.vstack([by, by_logit]) == pytest.approx(numeric, rel=1e-4, abs=1e-5)


def test_only_cells_that_are_more_than_one_count_are_kept():
    nan = np.nan
    counts = np.array([[[3, nan], [nan, nan], [2, 5]], [[nan, UNCOUNTED], [0, 0], [nan, 0]]])
    visits = repeats.repeat_counts(counts, np.ones((2, 3)))
    assert visits.cell.tolist() == [[-1, -1, 0], [1, 2, -1]]
    assert visits.known.tolist() == [5, 1, 0]
    assert counts.ravel()[visits.place].tolist() == visits.counts.tolist() == [2, 5, -1, 0, 0]


def test_too_many_visits_without_a_count_are_refused():
    with pytest.raises(InputError, match="11 visits in one year"):
        repeats.repeat_counts(np.full((1, 1, 11), UNCOUNTED), np.ones((1, 1)))
