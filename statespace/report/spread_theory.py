"""The plots and report sections of ``statespace spread-theory``."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from statespace.io.destinations import noted_files
from statespace.io.ownership import REPORT
from statespace.io.tables import write_table
from statespace.models.spread.theory import crowding, least_habitat, stratified
from statespace.models.spread.theory.settings import as_keywords
from statespace.report.page import write_page
from statespace.report.section import Chart, Finding, Section, Table
from statespace.report.style import PRIOR, RED, Panels, panels, plain_log_ticks, styled
from statespace.wording import readable

_LAND_ON_EARTH = 1.5e8  # km²


@styled
def plot_stratified(results: xr.Dataset, ax: Panels = None) -> np.ndarray:
    """From `stratified_diffusion`: the range's radius by year, and the colonies' last sizes."""
    growth, sizes = axes = panels(2, ax, height=3.2)
    growth.plot(results["year"], np.sqrt(results["area"] / np.pi), label="all colonies")
    first = np.sqrt(results["founder_area"] / np.pi)
    growth.plot(results["year"], first, "--", color=PRIOR, label="the first alone")
    growth.set(xlabel="Year", ylabel="Radius of a disc of that area (km)")
    growth.legend()
    sizes.plot(results["radius"], results["sizes"])
    sizes.set(xlabel="Radius at the end (km)", ylabel="Later colonies for each km of radius")
    return axes


@styled
def plot_crowded_front(results: xr.Dataset, ax: Panels = None) -> np.ndarray:
    """From `density_dependent_dispersal` or ``…_diffusion``: the front's course and its shape."""
    axes = panels(3 if "emigration" in results else 2, ax, height=3.2)
    front = results["front"]
    time = front[front.dims[0]]
    axes[0].plot(time, front, label="simulated")
    for name, style in (("sparse", "--"), ("crowded", ":")):
        line = front[0] + time * results[f"{name}_speed"]
        axes[0].plot(time, line, style, color=PRIOR, label=f"always as if {name}")
    axes[0].set(xlabel=str(time.name).capitalize(), ylabel="Front (km)")
    axes[0].legend()
    _draw_profile(axes[1], results["density"], float(front[-1]))
    if "emigration" in results:
        axes[2].plot(results["crowding"], results["emigration"])
        axes[2].set(xlabel="Density after growth / capacity", ylabel="Share that disperses")
        axes[2].set_ylim(0, 1.02)
    return axes


def _draw_profile(ax: Axes, density: xr.DataArray, front: float) -> None:
    x = density["x"].values
    dense = x[density.values >= 0.9 * float(density.max())][-1]
    width = max(front - dense, 5 * (x[1] - x[0]))
    near = density.sel(x=slice(dense - width / 2, front + width / 2))
    ax.plot(near["x"], near)
    ax.set(xlabel="Distance at the end (km)", ylabel="Density / capacity")


@styled
def plot_least_habitat(results: xr.Dataset, ax: Panels = None) -> np.ndarray:
    """From `least_habitat`: speed against the share of habitat, and the least share in stripes."""
    speeds, stripes = axes = panels(2, ax, height=3.2)
    speeds.plot(results["share"], results["speed"])
    if np.isinf(results["speed"]).any():
        speeds.set_title("Above the least share, spread accelerates")
    speeds.axvline(float(results["least_share"]), color=RED, linestyle="--")
    speeds.set(xlabel="Share of good habitat, finely mixed", ylabel="km a generation", xlim=(0, 1))
    period = results["period"].values
    stripes.plot(period, results["in_stripes"], label="in stripes")
    stripes.plot(period, 0 * period + results["least_share"].item(), "--", label="finely mixed")
    stripes.set(xscale="log", xlim=period[[0, -1]], ylim=(0, None), ylabel="Least share")
    stripes.set_xlabel("A good and a poor stripe together (km)")
    plain_log_ticks(stripes.xaxis)
    stripes.legend()
    return axes


def _stratified(results: xr.Dataset) -> Section:
    end = results.isel(year=-1)
    year, colonies, area, first, takeover, doubling = (
        readable(float(end[name]))
        for name in ("year", "colonies", "area", "founder_area", "takeover", "doubling_time")
    )
    text = f"No new colonies are founded. After {year} years the one colony covers {area} km²."
    if np.isfinite(results["takeover"]):
        text = (
            f"After {year} years, {colonies} colonies are expected to cover {area} km², of which "
            f"the first has {first} km². The later ones outweigh it from year {takeover}. In the "
            f"long run the area doubles every {doubling} years."
        )
    findings = [Finding(text)]
    if end["area"] > _LAND_ON_EARTH:
        findings.append(Finding("That is more than all the land on Earth.", "warning"))
    return Section(
        "Stratified diffusion",
        "Each colony is a disc that grows at a steady speed, and founds others by long jumps "
        "(Eqs. 2.2.11 and 2.2.12). The results are exact means. One real invasion can be far from "
        "them, since much turns on when its first jumps happen.\n\nColonies are taken never to "
        "overlap or run out of room. Once they do, the true area is smaller.",
        [Chart(plot_stratified(results), "A straight line on the left is a steady front.")],
        findings=findings,
    )


def _dispersal(results: xr.Dataset) -> Section:
    speed, sparse, crowded = (results[f"{n}speed"].item() for n in ("", "sparse_", "crowded_"))
    text = (
        f"The front advances {readable(speed)} km a generation. If the share that disperses were "
        f"always the sparse one it would approach {readable(sparse)}, and if always the crowded "
        f"one, {readable(crowded)}."
    )
    if min(speed, crowded) > 1.02 * sparse:
        text += " So it is pushed from behind, and dispersal at the edge understates its speed."
    findings, front = [Finding(text)], results["front"].values
    half, late = (len(front) - 1) // 2, 3 * (len(front) - 1) // 4
    if not math.isclose((front[late] - front[half]) / (late - half), speed, rel_tol=0.02):
        findings.append(Finding("The speed has not settled. Raise generations.", "warning"))
    return Section(
        "Density-dependent dispersal",
        "After growth, a share that depends on density leaves each place (Eq. 2.2.10). No formula "
        "gives the speed, so it is simulated on a line and measured over the last quarter of the "
        "run. The front is where the density is 1% of the capacity.",
        [Chart(plot_crowded_front(results), "Grey lines have the asymptotic speeds.")],
        findings=findings,
    )


def _diffusion(results: xr.Dataset) -> Section:
    exact, sparse = results["asymptotic_speed"].item(), results["sparse_speed"].item()
    cause = "It is pulled by its sparse edge, so Fisher's formula holds."
    if exact > sparse:
        cause = f"It is pushed from behind: Fisher's formula gives only {readable(sparse)}."
    return Section(
        "Density-dependent diffusion",
        "Growth is logistic, and the diffusion coefficient runs in a straight line from its sparse "
        "value to that at the capacity (Eq. 2.2.4). The asymptotic speed is exact. The curves are "
        f"by finite differences, and end at {readable(results['speed'].item())} km a year.",
        [Chart(plot_crowded_front(results), "Grey lines have Fisher's speeds.")],
        findings=[Finding(f"The front approaches {readable(exact)} km a year. {cause}")],
    )


def _least_habitat(results: xr.Dataset) -> Section:
    least = results["least_share"].item()
    text = f"If the habitat is finely mixed, an invasion needs over {100 * least:.3g}% to be good."
    if math.isnan(least):
        text = "No share of habitat allows an invasion: none both grows and sends out dispersers."
    elif least == 0:
        text = "Any share of good habitat allows an invasion."
    elif "at_period" in results:
        text += f" In stripes of the given period, it needs {100 * results['at_period']:.3g}%."
    return Section(
        "The least share of habitat",
        "A sparse population spreads if each settler gives rise to more than one disperser, on "
        "average over where it settles (Section 2.3). Wide patches keep their own young, so less "
        "habitat will do. Dispersers cannot sense habitat, and there is no Allee effect or "
        "smallest population. A real one needs more, above all to cross wide gaps.",
        [Chart(plot_least_habitat(results), "The dashed line is the share for fine habitat.")],
        findings=[Finding(text)],
    )


class _Question(NamedTuple):
    solve: Callable[..., xr.Dataset]
    section: Callable[[xr.Dataset], Section]
    columns: list[str]


QUESTIONS = {
    "stratified-diffusion": _Question(
        stratified.stratified_diffusion, _stratified, ["colonies", "area", "founder_area"]
    ),
    "density-dependent-dispersal": _Question(
        crowding.density_dependent_dispersal, _dispersal, ["front"]
    ),
    "density-dependent-diffusion": _Question(
        crowding.density_dependent_diffusion, _diffusion, ["front"]
    ),
    "least-habitat": _Question(least_habitat.least_habitat, _least_habitat, ["speed"]),
}
FILES = (*(f"{name}.csv" for name in QUESTIONS), REPORT)


def write_answer(
    name: str, settings: Mapping[str, object], folder: str | os.PathLike[str]
) -> Section:
    """Answer one of `QUESTIONS`, write its table and report, and return the report's section."""
    question = QUESTIONS[name]
    call = inspect.signature(question.solve).bind(**as_keywords(question.solve, settings))
    results = question.solve(**call.arguments)
    call.apply_defaults()
    used = pd.DataFrame(
        [(key, str(value)) for key, value in call.arguments.items() if value is not None],
        columns=["setting", "value"],
    )
    section = replace(question.section(results), tables=[Table(used, "Distances are km.")])
    banner = Finding("These results follow from the given values alone, and from no data.")
    with noted_files(Path(folder), FILES) as scratch:
        write_table(results[question.columns].to_dataframe().reset_index(), scratch / f"{name}.csv")
        source = "After Ramanantoanina (2014), Spreading waves of invasive species"
        write_page(scratch / REPORT, section.title, source, [banner], [section], section)
    return section
