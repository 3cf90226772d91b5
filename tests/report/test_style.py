import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from statespace.errors import InputError
from statespace.report.section import Chart
from statespace.report.style import band, panels, quantiles, single, styled

NOT_A_FORMULA = r"$\nonsense{$ plot"


@styled
def plot_with_users_labels(ax=None):
    ax = single(ax)
    ax.bar(["a", "b", NOT_A_FORMULA], [1, 100, 1000], label=NOT_A_FORMULA)
    ax.set(yscale="log", ylabel=NOT_A_FORMULA, title=NOT_A_FORMULA)
    ax.legend()
    return ax


def test_dollar_signs_stay_text_while_logarithmic_ticks_stay_formulae():
    ax = plot_with_users_labels()
    assert Chart(ax, "").png.startswith(b"\x89PNG")
    assert ax.get_xticklabels()[2].get_text() == NOT_A_FORMULA
    assert all(label.get_parse_math() for label in ax.get_yticklabels())
    assert not plt.fignum_exists(ax.figure.number)


def test_a_formula_that_the_user_put_on_their_own_axes_is_left_alone():
    ax = plt.subplots()[1]
    ax.set_xlabel(r"$\alpha$")
    Chart(plot_with_users_labels(ax=ax), "")
    assert ax.xaxis.label.get_parse_math()
    assert not ax.title.get_parse_math() or not ax.title.get_text()


def test_a_band_follows_the_median_and_skips_empty_years():
    draws = np.arange(101.0)[:, None] * [1, np.nan, 2]
    ax = single()
    band(ax, [2000, 2001, 2002], xr.DataArray(draws.T, dims=("year", "draw")))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [50, np.nan, 100])
    assert all(tick == int(tick) for tick in ax.get_xticks())
    np.testing.assert_allclose(quantiles(draws, [0.025])[0], [2.5, np.nan, 5])
    plt.close(ax.figure)


def test_too_few_axes_are_refused():
    with pytest.raises(InputError, match="3 panels"):
        panels(3, ax=[None])
