"""Ordnance Survey references, and counts summed by square."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import statespace as ss
from statespace.models import density
from statespace.models.density.classical.grid_squares import grid_position
from tests.models.density.oracles import series


def test_grid_references():
    assert grid_position("TL 623 317") == (562_300, 231_700, 100)
    assert grid_position("SV") == (0, 0, 100_000)
    assert grid_position("HU4741") == (447_000, 1_141_000, 1000)


def test_counts_are_summed_by_square():
    frame = pd.DataFrame(
        {"site": list("abc"), "grid_ref": ["SD470760", "SD550780", "NH1234"],
         "2000": [1, 2, 4], "2001": [8, None, None]}
    )  # fmt: skip
    data = ss.read_series(frame)
    squares = density.sum_by_square(data)
    np.testing.assert_array_equal(squares["count"].sel(site=["SD", "NH"]), [[3, 8], [4, np.nan]])
    assert "effort" in squares.notices
    assert set(density.sum_by_square(data, 10).site.values) == {"SD47", "SD57", "NH13"}
    assert density.sum_by_square(data, None)["count"].values.tolist() == [[7, 8]]
    assert density.sum_by_square(series([1, 2], lon=-1.26, lat=51.75)).site == "SP"  # Oxford


@pytest.mark.parametrize(("counts", "gap", "enough"), [(6, 5, True), (6, 6, False), (5, 0, False)])
def test_sufficiency_rule(counts, gap, enough):
    assert density.sufficient(series([3] + [np.nan] * gap + [3] * (counts - 1))).item() == enough


def one_square(counts):
    table = pd.DataFrame(counts, columns=[str(2000 + t) for t in range(np.shape(counts)[1])])
    return ss.read_series(table.rename_axis("site").reset_index())


def test_sites_counted_in_turn_are_noticed_and_their_gaps_filled():
    true = np.outer([400, 20, 0, 7], [1, 2, 0, 5, 3, 4]).astype(float)
    data = one_square(np.where(np.arange(4)[:, None] == np.arange(6) % 4, np.nan, true))
    assert "changes in effort" in density.sum_by_square(data, None).notices
    filled = density.sum_by_square(data, None, fill_gaps=True)
    assert filled["count"].values[0].tolist() == true.sum(axis=0).tolist()
    assert "were estimated" in filled.notices
    assert "changes in effort" not in filled.notices


def test_filled_gaps_are_those_of_a_poisson_regression(rng):
    counts = rng.gamma(3, 2, (5, 8)) * rng.lognormal(0, 1, (5, 1))
    counts[np.arange(8) % 5, np.arange(8)] = counts[0, :4] = np.nan
    seen = ~np.isnan(counts)

    def loss(logs):
        each = logs[:5, None] + logs[5:]
        return (np.exp(each) - counts * each)[seen].sum()

    logs = minimize(loss, np.zeros(13)).x
    expected = np.where(seen, counts, np.exp(logs[:5, None] + logs[5:])).sum(axis=0)
    found = density.sum_by_square(one_square(counts), None, fill_gaps=True)["count"].values[0]
    assert found == pytest.approx(expected, rel=1e-4)


def test_gaps_that_nothing_bridges_are_not_filled():
    apart = density.sum_by_square(
        one_square([[5, 6, np.nan, np.nan], [np.nan, np.nan, 50, 70]]), None, fill_gaps=True
    )
    assert apart["count"].values.tolist() == [[5, 6, 50, 70]]
    assert "too few years are shared" in apart.notices
    empty = density.sum_by_square(one_square([[5, np.nan, 7], [0, 0, 0]]), None, fill_gaps=True)
    np.testing.assert_array_equal(empty["count"], [[5, np.nan, 7]])


def test_a_grid_that_follows_the_sites_is_noticed():
    abroad, at_home = (series([1, 2], lon=lon, lat=52.0) for lon in (20.0, -1.0))
    assert "no national grid" in density.sum_by_square(abroad).notices
    assert not density.sum_by_square(at_home).attrs.get("notices")
