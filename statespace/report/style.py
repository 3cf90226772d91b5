"""How every plot looks, and the helpers that plots share.

A plot is written as::

    @styled
    def plot_counts(fit, ax=None):
        ax = single(ax)
        band(ax, years, replicates, label="model")
        observations(ax, years, counts)
        return ax
"""

from __future__ import annotations

import functools
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import FigureBase
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter, LogLocator, MaxNLocator, NullLocator, ScalarFormatter
from numpy.typing import ArrayLike

from statespace.errors import InputError
from statespace.wording import readable

# The Okabe-Ito colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
OBSERVED, POSTERIOR, PRIOR = "#1A1A1A", BLUE, "#999999"
SEQUENTIAL, DIVERGING = "viridis", "PuOr_r"

WIDTH = 9.0  # inches: the report's column

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": plt.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.use": True,
    "font.size": 9.5,
    "image.cmap": SEQUENTIAL,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "text.usetex": False,
}

#: The axes that a caller gives to a plot of several panels, or None for a new figure.
Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None

_P = ParamSpec("_P")
_R = TypeVar("_R")


def styled(plot: Callable[_P, _R]) -> Callable[_P, _R]:
    """Give a function that returns axes the project's style, and keep its text literal.

    A user's label such as ``$5 plot$`` would otherwise be read as a formula. So write symbols in
    Unicode, not in mathtext.
    """

    @functools.wraps(plot)
    def styled_plot(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        given = [ax for value in (*args, *kwargs.values()) for ax in _axes_in(value)]
        users_own = {(text, text.get_text()) for ax in given for text in ax.figure.findobj(Text)}
        with plt.rc_context(STYLE):
            result = plot(*args, **kwargs)
            for figure in {ax.figure for ax in _axes_in(result)}:
                _keep_literal(figure, users_own)
        return result

    return styled_plot


def _axes_in(value: object) -> list[Axes]:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    items = value if isinstance(value, list | tuple) else [value]
    return [item for item in items if isinstance(item, Axes)]


def _keep_literal(figure: FigureBase, untouched: set[tuple[Text, str]]) -> None:
    numbers: set[Text] = set()  # Matplotlib writes these itself, some as formulae
    for ax in figure.findobj(Axes):
        for axis in (ax.xaxis, ax.yaxis):
            numbers.update(axis.get_minorticklabels())
            if isinstance(axis.get_major_formatter(), LogFormatter | ScalarFormatter):
                numbers.update(axis.findobj(Text))
                numbers.discard(axis.label)
            else:
                axis.get_majorticklabels()  # creates them now, so that they are found below
    for text in figure.findobj(Text):
        if "$" in text.get_text() and text not in numbers:
            text.set_parse_math((text, text.get_text()) in untouched and text.get_parse_math())


def single(ax: Axes | None = None, size: tuple[float, float] = (7.0, 3.6)) -> Axes:
    """Return `ax`, or new axes of `size` inches if it is None."""
    return ax if ax is not None else plt.subplots(figsize=size)[1]


def panels(count: int, ax: Panels = None, columns: int = 3, height: float = 2.6) -> np.ndarray:
    """Return a flat array of `count` axes: those in `ax`, or a new grid of rows `height` inches."""
    if ax is not None:
        given = np.array(ax, dtype=object).ravel()
        if len(given) < count:
            raise InputError(f"This plot has {count} panels: pass as many axes, or none.")
        return given[:count]
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (min(WIDTH, 6.0 * columns), height * rows + 0.3)
    grid = plt.subplots(rows, columns, figsize=size, squeeze=False)[1].ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def quantiles(draws: ArrayLike, levels: ArrayLike) -> np.ndarray:
    """Quantiles over the draws, ignoring NaN; `levels` becomes the first axis.

    The draws lie along the first axis of an array, or ``chain`` and ``draw`` of a DataArray.
    """
    if isinstance(draws, xr.DataArray):
        dims = [str(dim) for dim in draws.dims]
        sampled = [dim for dim in dims if dim in ("chain", "draw")] or dims[:1]
        draws = draws.transpose(*sampled, ...).values
        draws = draws.reshape(-1, *draws.shape[len(sampled) :])
    values = np.asarray(draws, dtype=float)
    values = np.where(np.isfinite(values), values, np.nan)
    empty = np.isnan(values).all(axis=0)
    result = np.nanquantile(np.where(empty, 0.0, values), np.asarray(levels, dtype=float), axis=0)
    return np.where(empty, np.nan, result)


def band(
    ax: Axes, x: ArrayLike, draws: ArrayLike, colour: str = POSTERIOR, label: str | None = None
) -> None:
    """Draw the median of `draws` (draw, x) as a line, within its 50% and 95% intervals."""
    low, lower, median, upper, high = quantiles(draws, [0.025, 0.25, 0.5, 0.75, 0.975])
    x = np.asarray(x)
    ax.fill_between(x, low, high, color=colour, alpha=0.16, linewidth=0)
    ax.fill_between(x, lower, upper, color=colour, alpha=0.24, linewidth=0)
    ax.plot(x, median, color=colour, linewidth=1.6, label=label)
    whole_ticks(ax, x)


def intervals(
    ax: Axes, x: ArrayLike, draws: ArrayLike, colour: str = POSTERIOR, label: str | None = None
) -> None:
    """Draw the median of `draws` (draw, x) as dots, on bars for its 50% and 95% intervals."""
    low, lower, median, upper, high = quantiles(draws, [0.025, 0.25, 0.5, 0.75, 0.975])
    x = np.asarray(x)
    ax.vlines(x, low, high, color=colour, linewidth=1.1)
    ax.vlines(x, lower, upper, color=colour, linewidth=3.2)
    ax.plot(x, median, "o", color=colour, markerfacecolor="white", markersize=4.5, label=label)
    whole_ticks(ax, x)


def observations(ax: Axes, x: ArrayLike, values: ArrayLike, label: str | None = "observed") -> None:
    """Draw what was seen, as black dots above everything else."""
    x, values = np.asarray(x), np.asarray(values)
    ax.plot(x, values, "o", color=OBSERVED, markersize=4, label=label, zorder=5)


def patch_dots(
    ax: Axes,
    patches: pd.DataFrame | xr.Dataset,
    values: np.ndarray,
    colours: str,
    limits: tuple[float, float] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Map patches as dots that grow with their area. Returns their places on the axes, in km."""
    x, y = (np.asarray(patches[name], float) for name in ("x", "y"))
    x, y = (x - x.min()) / 1000, (y - y.min()) / 1000
    area = np.asarray(patches["area"], float) if "area" in patches else np.ones(len(x))
    size = np.clip(3000 / len(x), 2.5, 45) * np.sqrt(area / np.median(area)).clip(0.3, 8)
    order = np.argsort(-size)  # small patches on top
    low, high = limits or (None, None)
    dots = ax.scatter(
        x[order],
        y[order],
        size[order],
        values[order],
        cmap=colours,
        vmin=low,
        vmax=high,
        edgecolors="#444444",
        linewidths=0.4 if len(x) < 500 else 0.08,
        plotnonfinite=True,
    )
    ax.figure.colorbar(dots, ax=ax, location="bottom", shrink=0.7, aspect=30)
    ax.set(xlabel="km east", ylabel="km north")
    return x, y


def whole_ticks(ax: Axes, x: ArrayLike) -> None:
    """Keep the x ticks on whole numbers if `x` are integers, so that no year reads 2002.5."""
    if np.issubdtype(np.asarray(x).dtype, np.integer) and ax.get_xscale() == "linear":
        locator = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        ax.xaxis.set_major_locator(locator)


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis, once its limits are set, with a few ordinary numbers."""
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    if decades < 0.7:
        axis.set_major_locator(MaxNLocator(3))
    else:
        long = high > 2e4 or low < 2e-4  # labels that need more room
        halves = decades < (1.2 if long else 2.2)
        axis.set_major_locator(
            LogLocator(subs=(1, 3) if halves else (1,), numticks=4 if long else 5)
        )
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda x, _: f"{x / 1e6:g}M" if 1e6 <= x < 1e9 else readable(x))


def heading(text: str, width: int = 36) -> str:
    """Begin a panel's title with a capital, and wrap it to `width` characters."""
    return textwrap.fill(text[:1].upper() + text[1:], width)


def shared_legend(axes: np.ndarray) -> None:
    """Put one legend, of every label in the panels, beneath them."""
    entries = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure = axes[0].figure
    place = "outside lower center" if figure.get_constrained_layout() else "lower center"
    figure.legend(entries.values(), entries, loc=place, ncols=min(len(entries), 4))
