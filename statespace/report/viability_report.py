"""The viability report: will the population last, what would help, and which patches matter."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from statespace.io.destinations import check_report_folder, report_files
from statespace.io.ownership import REPORT
from statespace.io.tables import write_table
from statespace.management.viability import Viability
from statespace.report import viability_plots as plots
from statespace.report.page import banners_for, write_page
from statespace.report.section import Chart, Finding, Section, Table
from statespace.wording import counted, listed, readable

#: What `write_viability` may write. The patches' table is not named like the user's own.
FILES = {
    "region": "region-risk.csv",
    "networks": "network-risk.csv",
    "patches": "patch-risk.csv",
    "ranking": "patch-ranking.csv",
    "sites": "site-risk.csv",  # of yearly counts
    "report": REPORT,
}
_MILESTONES = (0, 1, 5, 10, 20, 50, 100, 200, 500)
_CLEAR = 2.0  # standard errors
_FAR_ABOVE = 1.4  # more than missed populations usually explain
_BANDS = "The line is the median, and the bands hold 50% and 95% of futures."


def write_viability(
    result: Viability, folder: str | os.PathLike[str], ranking: pd.DataFrame | None = None
) -> Path:
    """Write the tables as CSV and ``report.html``, and return the path of the report.

    Parameters
    ----------
    result : Viability
        From `statespace.viability`.
    folder : path
        Any but a run's, whose report would be lost. Earlier results there are replaced, all
        together. No other file is.
    ranking : pandas.DataFrame, optional
        From `statespace.rank_patches`.

    Examples
    --------
    >>> result = ss.viability("runs/spom", steps=10, draws=20, seed=1)
    >>> ss.report.write_viability(result, "viability").name
    'report.html'
    """
    folder = Path(folder)
    check_report_folder(folder, [REPORT], overwrite=True)
    with report_files(folder, stale=FILES.values()) as scratch:
        _write(result, scratch, ranking)
    return folder / REPORT


def _write(result: Viability, folder: Path, ranking: pd.DataFrame | None) -> None:
    for name, table in result.tables().items():
        write_table(table, folder / FILES[name])
    if ranking is not None:
        write_table(ranking.reset_index(), folder / FILES["ranking"])

    risk = _risk(result)
    sections = [risk, *_scenarios(result), _places(result), _ranking(result, ranking)]
    banners = banners_for(result.data, "" if result.fit.converged else "The fit has NOT CONVERGED")
    years, networks = result.region["year"].values, result.networks.sizes["network"]
    subtitle = (
        f"{result.fit.model.title}; {result.data.sizes['patch']:,} patches in "
        f"{counted(networks, 'network')}; {result.trajectories.sizes['draw']:,} futures, "
        f"{'with' if result.background_immigration else 'without'} background immigration"
    )
    title = f"Viability, {years[0]} to {years[-1]}"
    write_page(folder / REPORT, title, subtitle, banners, [*sections, _assumptions(result)], risk)


def background_finding(result: Viability) -> Finding:
    """Say whether immigration from unknown sources was kept, and what follows."""
    if result.background_immigration:
        return Finding(
            "Background immigration is ON: migrants arrive from unknown sources for ever, so no "
            "extinction is final and the risks can be far too low. Where those sources are other "
            "networks of this survey, they are counted twice.",
            "warning",
        )
    return Finding(
        "Background immigration is OFF: nothing arrives from beyond these patches, so extinction "
        "of them all is final. If there are populations outside the survey, the risks are too "
        "high. This choice can matter more than any other; a scenario can show by how much."
    )


def _percent(share: float) -> str:
    return f"{share:.1%}" if 0.0005 < share < 0.1 or 0.99 < share < 0.9995 else f"{share:.0%}"


def _chance(risk: float, result: Viability) -> str:
    lower, upper = plots.risk_interval(risk, result.trajectories.sizes["draw"])
    return f"{_percent(risk)} ({_percent(float(lower))} to {_percent(float(upper))})"


def _spread(row: xr.Dataset, name: str) -> str:
    mean, lower, upper = (float(row[name + end]) for end in ("", "_lower", "_upper"))
    return f"{readable(mean)} ({lower:.0f} to {upper:.0f})"


def _signed(row: xr.Dataset, name: str, scale: float = 1.0) -> str:
    change, error = (scale * float(row[f"{name}_change{end}"]) for end in ("", "_se"))
    return f"{change:+.1f} ± {error:.1f}"


def _risk(result: Viability) -> Section:
    baseline = result.region.isel(scenario=0)
    steps = baseline.sizes["year"] - 1
    rows = [baseline.isel(year=i) for i in (*(m for m in _MILESTONES if m < steps), steps)]
    table = pd.DataFrame(
        {
            "year": [int(row["year"]) for row in rows],
            "none left": [_chance(float(row["p_extinct"]), result) for row in rows],
            "occupied patches": [_spread(row, "occupied_patches") for row in rows],
        }
    )
    if result.networks.sizes["network"] > 1:
        table["occupied networks"] = [_spread(row, "occupied_networks") for row in rows]
    if "abundance" in baseline:
        table["mean abundance"] = [float(row["abundance"]) for row in rows]
    first, last = rows[0], rows[-1]
    risk, draws = float(last["p_extinct"]), result.trajectories.sizes["draw"]
    text = (
        f"As things are, none are left in {int(last['year'])} in {round(risk * draws)} of {draws} "
        f"futures: a risk of {_chance(risk, result)}. Then {_spread(last, 'occupied_patches')} "
        f"patches are occupied, against {_spread(first, 'occupied_patches')} now."
    )
    return Section(
        "Extinction risk",
        "Each future has its own parameters from the posterior, its own true state at the last "
        "survey, and its own good and bad years. Brackets after a risk give its 95% Monte Carlo "
        "interval: the doubt from simulating only so many futures, which more would narrow. "
        "Brackets after a count hold 95% of futures. Counts are of true occupancy, which is more "
        "than a survey sees.",
        [
            Chart(
                plots.plot_viability(result),
                "The whole region. Lines are means. The bands are the baseline's: the Monte Carlo "
                "interval of its risk, and 95% of its futures.",
            )
        ],
        [Table(table, "The baseline.")],
        [
            Finding(text),
            *map(Finding, result.coming_years),
            background_finding(result),
            *_beyond_the_surveys(result),
        ],
    )


def _beyond_the_surveys(result: Viability) -> list[Finding]:
    """Warn of a baseline that ends far above both its own start and every survey."""
    share = result.region["occupied_patches"].values[0] / result.data.sizes["patch"]
    seen = float(result.data["occupied"].mean("patch").max())
    if not share[-1] > _FAR_ABOVE * max(seen, share[0]):
        return []
    text = (
        f"The futures rise to {share[-1]:.0%} of patches occupied, yet no survey found more than "
        f"{seen:.0%}. Unless the species is still spreading, the model is too hopeful here, and "
        "the risks too low."
    )
    return [Finding(text, "warning")]


def _scenarios(result: Viability) -> list[Section]:
    if not result.scenarios:
        return []
    last = result.region.isel(year=-1)
    rows, findings = [], []
    for name in result.scenarios:
        row = last.sel(scenario=name)
        lower, upper = (float(row[f"occupied_patches_change_{end}"]) for end in ("lower", "upper"))
        rows.append(
            {
                "scenario": name,
                "none left": _chance(float(row["p_extinct"]), result),
                "change, in points": _signed(row, "p_extinct", 100),
                "occupied patches": float(row["occupied_patches"]),
                "change": _signed(row, "occupied_patches"),
                "95% of changes": f"{lower:.0f} to {upper:.0f}",
            }
        )
        risk = _effect(row, "p_extinct", "the risk", 100, " percentage points")
        occupied = _effect(row, "occupied_patches", "the number of occupied patches", 1, "")
        findings.append(Finding(f"By {int(last['year'])}, “{name}” {risk}, and {occupied}."))
    return [
        Section(
            "Scenarios",
            "Each scenario is run on the baseline's own futures, with the same parameters, start, "
            "years and luck, so that a difference is the scenario's. After ± is the Monte Carlo "
            "standard error of the mean difference. How the difference itself varies among futures "
            "is the uncertainty that a manager faces.",
            [Chart(plots.plot_scenarios(result), f"Each future less its baseline. {_BANDS}")],
            [Table(pd.DataFrame(rows), f"The region in {int(last['year'])}.")],
            findings,
            [f"{name}: {'; '.join(changes)}." for name, changes in result.scenarios.items()],
        )
    ]


def _effect(row: xr.Dataset, name: str, what: str, scale: float, unit: str) -> str:
    change, error = (scale * float(row[f"{name}_change{end}"]) for end in ("", "_se"))
    if abs(change) <= _CLEAR * error:
        return f"has no effect on {what} that these futures can show"
    verb = "raises" if change > 0 else "lowers"
    return f"{verb} {what} by {abs(change):.1f} ± {error:.1f}{unit}"


def _places(result: Viability) -> Section:
    baseline = result.networks.isel(scenario=0)
    baseline = baseline.isel(network=baseline["patches"].values > 0)
    last, year = baseline.isel(year=-1), int(baseline["year"][-1])
    table = pd.DataFrame(
        {
            "network": last["network"].values,
            "patches": last["patches"].values,
            "occupied now": baseline["occupied_patches"].values[:, 0],
            f"occupied in {year}": last["occupied_patches"].values,
            f"empty in {year}": [_chance(p, result) for p in last["p_extinct"].values],
            "empty at least once": [_chance(p, result) for p in last["p_ever_extinct"].values],
        }
    ).iloc[np.lexsort((-last["occupied_patches"].values, last["p_ever_extinct"].values))]
    larger = table["network"][table["patches"] >= table["patches"].quantile(0.25)]
    shown = larger.iloc[[0, len(larger) // 2, -1]].unique().tolist()
    which = "The safest network, a middling one and an unsafe one. " if len(shown) == 3 else ""
    figures = [
        Chart(
            plots.plot_network_futures(result, shown),
            f"{which}{_BANDS} Thin lines are single futures.",
        ),
    ]
    if plots.has_map(result.patches):
        caption = "The baseline. Larger dots are larger patches."
        figures.insert(0, Chart(plots.plot_risk_map(result), caption))
    prose = f"{FILES['patches']} and {FILES['networks']} give the risks over time, by scenario."
    if len(table) == 1:
        return Section("Patches", prose, figures)
    safe, lost = (last["p_ever_extinct"] < 0.05).sum(), (last["p_extinct"] > 0.5).sum()
    text = (
        f"Of {len(table)} networks, {int(safe)} stay occupied throughout in over 95% of futures, "
        f"and {int(lost)} are empty in {year} in most futures."
    )
    return Section(
        "Networks and patches",
        "An empty network can be recolonised from others, so being empty in a given year is less "
        f"likely than having been empty at some time. {prose}",
        figures,
        [Table(table, "Each network in the baseline, the safest first.", len(table) > 15)],
        [Finding(text)],
    )


def _ranking(result: Viability, ranking: pd.DataFrame | None) -> Section:
    title = "Which patches matter"
    if ranking is None:
        return Section(title, "Patches were not ranked. Ask for that with --rank NETWORK.")
    prose = (
        "Each patch was removed in turn, and movement solved again without it. Its importance is "
        "the fall in the number of occupied patches, itself included, averaged over the years. A "
        "patch that takes more migrants than it gives leaves the others better off when it goes. "
        "The effects of losing several patches do not add up; try that as a scenario."
    )
    where = ""
    if len(ranking) < result.data.sizes["patch"]:
        where = f" of network {listed(ranking['network'].unique())}"
        prose += f"\n\nOnly the patches{where} were ranked, and simulated without the others."

    def with_error(name: str, scale: float = 1.0) -> list[str]:
        pairs = scale * ranking[[name, f"{name}_se"]].to_numpy()
        return [f"{value:.2f} ± {error:.2f}" for value, error in pairs]

    table = pd.DataFrame(
        {
            "rank": ranking["rank"].to_numpy(),
            "patch": ranking.index,
            "area (m²)": ranking["area"].to_numpy(),
            "occupied patches lost": with_error("occupied_lost"),
            "of them elsewhere": with_error("occupied_lost_elsewhere"),
            "risk added, in points": with_error("risk_added", 100),
        }
    )
    top = ranking.head(3)
    text = (
        f"The patches{where} whose loss would cost most are {listed(top.index)}: on average "
        f"{listed(f'{lost:.1f}' for lost in top['occupied_lost'])} fewer occupied patches."
    )
    lost, error = ranking["occupied_lost"].to_numpy(), ranking["occupied_lost_se"].to_numpy()
    if close := int((lost[2:3] - lost[3:] <= _CLEAR * np.hypot(error[2:3], error[3:])).sum()):
        text += f" The order is not sure: {close} more are within Monte Carlo error of these."
    caption = (
        "Thick bars are the 95% Monte Carlo intervals of the means: where they overlap, the order "
        "may be chance. Thin bars hold 95% of futures."
    )
    if plots.has_map(ranking):
        caption += " Numbers on the map are ranks."
    return Section(
        title,
        prose,
        [Chart(plots.plot_patch_ranking(ranking), caption)],
        [Table(table, "Every ranked patch, with Monte Carlo standard errors.", folded=True)],
        [Finding(text)],
    )


def _assumptions(result: Viability) -> Section:
    fitted, steps = result.fit.data.sizes["year"], result.region.sizes["year"] - 1
    text = (
        f"Unless said otherwise here, the baseline assumes that habitat and climate stay as in the "
        f"{fitted} years of surveys, for {steps} more. It has no trend, no run of bad years beyond "
        "chance, and no catastrophe of a kind not yet seen. Trust comparisons before absolute "
        "risks."
    )
    others = [caveat for caveat in result.caveats if caveat not in result.coming_years]
    findings = [Finding(text), *(Finding(caveat, "warning") for caveat in others)]
    prose = "Read the fit's own report first: a model that fails its checks forecasts badly."
    return Section("Assumptions", prose, findings=findings, points=[text, *result.caveats])
