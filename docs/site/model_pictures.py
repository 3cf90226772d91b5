"""Draw the picture on each model's page: python docs/site/model_pictures.py [NAME ...]

The report's own plots are given the simulated examples, and in place of a posterior the values from
which those were simulated. So a band shows chance alone, and none of the uncertainty in parameters
that a report adds. Only `squares` and `series-viability`, which take seconds, are really fitted.
"""

import dataclasses
import io
import json
import sys
from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from PIL import Image

import statespace as ss
from statespace.io.settings import read_toml
from statespace.models import Model
from statespace.models.spread import read_habitat
from statespace.report import squares_report, style
from statespace.report.families import density, metapopulation, movement, phenology, spread

PICTURES = Path(__file__).resolve().parents[1] / "pictures"
DRAWS = 250
WIDTH = 6.4  # inches: narrow enough for the labels to be read on a phone


def truth_of(example: str) -> dict:
    return json.loads(ss.bundled_path(f"data/{example}/truth.json").read_text(encoding="utf-8"))


def as_fit(model: Model, data: xr.Dataset, values: Mapping[str, float | xr.DataArray]) -> ss.Fit:
    """What the plots take for a fit: every draw holds the true values."""
    model = model.adapted_to(data)
    draws = xr.Dataset(values).expand_dims(chain=[0], draw=range(DRAWS))
    record = {"converged": True, "problems": [], "method": model.methods[0].name}
    return ss.Fit(model, {"observed_data": data, "posterior": draws}, pd.DataFrame(), record)


def example(name: str, values: Mapping[str, float | xr.DataArray]) -> ss.Fit:
    file = ss.read_model_file(name)
    return as_fit(file.model, file.read(), values)


def butterflies() -> ss.Fit:
    truth = truth_of("metapopulation")
    quality = pd.Series(truth["patch_quality"]).rename_axis("patch").to_xarray()
    return example("demo-ibm", truth["parameters"] | {"patch_quality": quality})


def new_axes(columns: int = 1, height: float = 3.2) -> style.Panels:
    return plt.subplots(1, columns, figsize=(WIDTH, height))[1]


def draw_metapopulation() -> None:
    metapopulation.plot_patch_map(butterflies(), ax=new_axes(2, 4.0))


def draw_occupancy() -> None:
    seen = butterflies().data.sortby("area")["occupied"].transpose("year", "patch")
    colours = {"seen": style.BLUE, "not seen": "#DDDDDD", "not surveyed": "white"}
    ax, two = new_axes(), ListedColormap([colours["not seen"], colours["seen"]])
    ranks = np.arange(seen.sizes["patch"]) + 1
    ax.pcolormesh(ranks, seen["year"], seen, cmap=two, edgecolors="white", linewidth=0.6)
    ax.set(xlabel="Patches, from the smallest to the largest", ylabel="Year")
    keys = [Patch(facecolor=c, edgecolor=style.PRIOR, label=label) for label, c in colours.items()]
    ax.figure.legend(handles=keys, loc="outside upper center", ncols=3)


def draw_abundance() -> None:
    fit = example("demo-abundance", truth_of("abundance")["parameters"])
    counts = fit.data["visit_count"].transpose("patch", "year", "visit")
    ranked = counts.sortby(-counts.mean(["year", "visit"]))
    chosen = ranked.isel(patch=[0, ranked.sizes["patch"] // 4, ranked.sizes["patch"] // 2])
    for ax, patch in zip(new_axes(3, 2.6), chosen, strict=True):
        hectares = float(fit.data["area"].sel(patch=patch["patch"])) / 1e4
        ax.plot(patch["year"], patch.max("visit"), color=style.BLUE, label="the year's largest")
        years = patch["year"].to_numpy().repeat(patch.sizes["visit"])
        style.observations(ax, years, patch.to_numpy().ravel(), "one visit's count")
        ax.set(title=f"Patch {patch['patch'].item()}, {hectares:.2g} ha")
        ax.locator_params(integer=True, nbins=4)
        ax.set_ylim(bottom=-0.04 * ax.get_ylim()[1])
    style.shared_legend(np.array(plt.gcf().axes))


def draw_movement() -> None:
    movement.plot_movements(example("demo-movement", {}), ax=new_axes(height=4.6))


def draw_density() -> None:
    fit = example("demo-ricker", ss.read_model_file("demo-ricker").model.values())
    through_time, growth = new_axes(2, 2.9)
    counts = fit.data["count"].squeeze("site")
    through_time.plot(counts["year"], counts, color=style.PRIOR, linewidth=0.8)
    style.observations(through_time, counts["year"], counts)
    through_time.set(xlabel="Year", ylabel="Count", ylim=(0, None))
    density.plot_growth_curve(fit, ax=growth)


def draw_field_series() -> None:
    model = ss.models.Ricker(effort="hours", removals="shot")
    data = model.simulate({}, 30, np.random.default_rng(1)).squeeze("site")
    years, (counted, for_effort) = data["year"], new_axes(2, 2.9)
    counted.plot(years, data["count"], color=style.PRIOR, linewidth=0.8)
    style.observations(counted, years, data["count"], None)
    counted.set(xlabel="Year", ylabel="Count", ylim=(0, None))
    for_effort.plot(years, data["abundance"], color=style.BLUE, label="true population")
    style.observations(for_effort, years, data["count"] / data["hours"], "count ÷ hours")
    for_effort.bar(years, data["shot"], color=style.ORANGE, label="shot")
    for_effort.set(xlabel="Year", ylabel="Animals")
    for_effort.figure.legend(loc="outside upper center", ncols=3)


def draw_squares() -> None:
    sites = ss.bundled_path("data/density/simulated-sites.csv")
    found = ss.analyse_squares(sites, seed=1, progress=False)
    alone = dataclasses.replace(found, outcomes=found.outcomes.query("immigration == 0"))
    squares_report.plot_outcomes(alone, ax=new_axes(2, 3.4))


def draw_series_viability() -> None:
    file = ss.read_model_file("demo-large-blue")
    fit = ss.fit(file.model, file.read(), seed=1, workers=1, progress=False)
    plans = ("lost-ant-nests", "mown-and-restocked")
    scenarios = [ss.bundled_path(f"models/scenarios/{name}.toml") for name in plans]
    result = ss.series_viability(fit, threshold=50, scenarios=scenarios, seed=1, progress=False)
    axes = ss.report.plot_series_viability(result, ax=new_axes(2, 3.0))
    axes[1].get_legend().remove()
    axes[1].figure.legend(loc="outside upper center", ncols=3)


def draw_spread() -> None:
    model = ss.models.Spread(expansion="biphasic")
    data = model.simulate({}, 40, np.random.default_rng(1))[["distance"]]
    values, years = model.values(), data["year"].to_numpy()
    values["break_year"] = years[0] + values["break_share"] * np.ptp(years)
    spread.plot_front(as_fit(model, data, values), ax=new_axes())


def draw_phenology() -> None:
    model, truth = ss.read_model_file("demo-phenology").model, truth_of("phenology")
    values = {name: truth.get(name, default) for name, default in model.values().items()}
    phenology.plot_emergence(example("demo-phenology", values), ax=new_axes())


def draw_viability() -> None:
    plans = ("restoration", "harsher-winters")
    scenarios = [ss.bundled_path(f"models/scenarios/{name}.toml") for name in plans]
    result = ss.viability(butterflies(), scenarios=scenarios, draws=DRAWS, seed=1, progress=False)
    ss.report.plot_viability(result, ax=new_axes(2, 3.0))


def draw_arrival() -> None:
    maps = ss.bundled_path("data/invasion")
    land = read_habitat(maps / "simulated-land-cover.asc", classes=maps / "classes.csv")
    settings = read_toml(ss.bundled_path("models/invasion/invader.toml"))
    invasion = ss.arrival_map(land, (410_000, 6_715_000), 50, settings=settings)
    ss.report.plot_arrival(invasion, ax=new_axes(1, 4.0))


DRAWINGS = {
    "arrival": draw_arrival,
    "metapopulation": draw_metapopulation,
    "occupancy": draw_occupancy,
    "movement": draw_movement,
    "density": draw_density,
    "field-series": draw_field_series,
    "squares": draw_squares,
    "series-viability": draw_series_viability,
    "spread": draw_spread,
    "phenology": draw_phenology,
    "viability": draw_viability,
    "abundance": draw_abundance,
}


def main(names: list[str]) -> None:
    PICTURES.mkdir(exist_ok=True)
    for name in names or DRAWINGS:
        with plt.rc_context(style.STYLE):
            DRAWINGS[name]()
            plt.savefig(whole := io.BytesIO(), dpi=130, bbox_inches="tight")
        plt.close()
        # A palette makes the file a third of the size.
        small = Image.open(whole).convert("RGB").quantize(256)
        small.save(PICTURES / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
