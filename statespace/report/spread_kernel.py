"""A kernel fitted to measured distances, beside those distances."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator
from numpy.typing import ArrayLike

from statespace.evaluation.fits import FitSource, open_fit_of
from statespace.fitting.result import Fit
from statespace.models.spread.fitted import kernel_shapes
from statespace.models.spread.fitted.distances import DispersalDistances, known_cuts
from statespace.report.estimates import result_finding
from statespace.report.section import Chart, Section, Table
from statespace.report.style import (
    ORANGE,
    band,
    observations,
    plain_log_ticks,
    quantiles,
    single,
    styled,
)
from statespace.wording import readable

_DRAWS = 400
_MOST_POINTS = 60
_SHARES = (0.5, 0.9, 0.99)


@styled
def plot_kernel(fit: FitSource, ax: Axes | None = None) -> Axes:
    """Plot the share that moves beyond each distance: of all, and of those that a search finds."""
    fit = open_fit_of(fit, "dispersal distances", "move")
    ax, data, model = single(ax), fit.data, cast(DispersalDistances, fit.model)
    variance, degrees = kernel_shapes.kernel_values(model.dispersal, fit.draws(_DRAWS))

    def beyond(km: np.ndarray) -> np.ndarray:
        z = km / np.sqrt(variance[:, None])
        return np.exp(
            kernel_shapes.log_beyond(model.dispersal, model.dimensions, z, degrees[:, None])
        )

    km = np.linspace(0, 1.3 * float(data["at_least"].max()), 100)
    share = beyond(km)
    band(ax, km, share, label="all that disperse")
    if np.isfinite(data["limit"]).any():
        limits, moves = np.unique(data["limit"], return_counts=True)
        found = sum(
            n * (share - lost[:, None]).clip(0) / (1 - lost[:, None])
            for n, lost in zip(moves, beyond(limits).T, strict=True)
        )
        band(ax, km, found / moves.sum(), ORANGE, "those within the search")
    cuts = known_cuts(data)
    cuts = cuts[:: -(len(cuts) // _MOST_POINTS + 1)]
    observations(ax, cuts, (data["at_least"].values >= cuts[:, None]).mean(axis=1))
    ax.set(xlabel="Distance (km)", ylabel="Share that moves further", yscale="log")
    ax.set_ylim(0.3 / data.sizes["move"], 1.2)
    ax.xaxis.set_major_locator(AutoLocator())
    plain_log_ticks(ax.yaxis)
    ax.legend()
    return ax


def kernel_section(fit: Fit) -> Section:
    """The kernel against the moves, and how far given shares of the young go."""
    model = cast(DispersalDistances, fit.model)
    variance, degrees = kernel_shapes.kernel_values(model.dispersal, fit.draws())
    within = [
        with_interval(
            np.sqrt(variance)
            * kernel_shapes.exceeded_by(model.dispersal, model.dimensions, 1 - share, degrees)
        )
        for share in _SHARES
    ]
    table = pd.DataFrame({"Share": [f"{s:.0%}" for s in _SHARES], "Settles within (km)": within})
    prose = (
        "The kernel describes all that disperse, with any that went beyond the search. To carry it "
        "into a fit of spread-map or spread-counts, give this run as --prior-from."
    )
    caption = "The kernel's tail, with 50% and 95% intervals."
    finding = result_finding(fit, f"Half of those that disperse settle within {within[0]} km.")
    tables = [Table(table, "Medians, with 95% intervals.")]
    return Section("Dispersal", prose, [Chart(plot_kernel(fit), caption)], tables, [finding])


def with_interval(draws: ArrayLike) -> str:
    """The median of draws, and their 95% interval."""
    median, low, high = map(readable, quantiles(draws, [0.5, 0.025, 0.975]))
    return f"{median} ({low} to {high})"
