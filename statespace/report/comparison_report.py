"""The report of a comparison: the verdict, its evidence, and a summary of each run."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from statespace.evaluation.checks import GROUPS, check
from statespace.evaluation.comparison import IN_SAMPLE, LEAVE_ONE_OUT, Comparison, approximations
from statespace.evaluation.fits import warned_already
from statespace.evaluation.scoreboard import DETECTION
from statespace.evaluation.validation import Validation
from statespace.fitting.result import Fit
from statespace.io.destinations import check_report_folder, report_files
from statespace.io.ownership import COMPARISON, REPORT, VALIDATION, is_result
from statespace.io.records import is_record_of
from statespace.io.tables import write_table
from statespace.report import comparison_plots as plots
from statespace.report.checks import check_findings, plot_checks
from statespace.report.convergence import convergence_finding
from statespace.report.networks import networks_sections
from statespace.report.page import banners_for, write_page
from statespace.report.run_report import write_report
from statespace.report.section import Chart, Finding, Section, Table
from statespace.report.shared_estimates import shared_sections
from statespace.wording import listed

_EVIDENCE = {
    IN_SAMPLE: "The parameters were fitted to all the data, these observations included.",
    LEAVE_ONE_OUT: "Each observation was left out in turn, by Pareto-smoothed importance sampling "
    "(PSIS-LOO) and without refitting. Any baselines are scored in-sample, which favours them.",
}


def write_comparison(comparison: Comparison, folder: str | os.PathLike[str]) -> Path:
    """Write ``comparison.csv`` and ``report.html``, and return the path of the report.

    The report links to each fit's own. A fit that has none gets one here, in ``reports/``.
    An earlier comparison is replaced, all together.

    Raises
    ------
    InputError
        If the folder is a run's or another validation's, whose report would be lost, or if a file
        of one of these names there is not one that statespace wrote.

    Examples
    --------
    >>> ss.report.write_comparison(ss.compare(["runs/ricker"]), "comparison").name
    'report.html'
    """
    folder = Path(folder).resolve()
    first, *others = comparison.runs.values()
    if others or not is_record_of(folder / VALIDATION, first.record):  # else it is its own report
        check_report_folder(folder, [COMPARISON, REPORT], overwrite=True)
    with report_files(folder) as scratch:
        _write(comparison, folder, scratch)
    return folder / REPORT


def _write(comparison: Comparison, folder: Path, scratch: Path) -> None:
    """Write to `scratch` what is bound for `folder`."""
    write_table(comparison.table.reset_index(), scratch / COMPARISON)
    scores = _scores(comparison)
    sections = [scores, *_calibration(comparison), *networks_sections(comparison)]
    sections += shared_sections(comparison)
    for number, (name, run) in enumerate(comparison.runs.items(), 1):
        if isinstance(run, Validation):
            sections.append(_validation(name, run))
            continue
        with warned_already():  # by `compare`
            report = comparison.folders.get(name, folder) / REPORT
            if name not in comparison.folders or not is_result(report):
                # A user's model may have a name that Windows forbids in a file's.
                model = re.sub(r"[^\w.-]", "_", run.model.name)
                file = f"{number}-{model}.html"
                write_report(run, scratch / "reports" / file)
                report = folder / "reports" / file
            sections.append(_fit(name, run, _link(report, folder)))
    unconverged = listed(name for name, run in comparison.runs.items() if not run.converged)
    data = next(iter(comparison.runs.values())).data
    banners = banners_for(data, f"NOT CONVERGED: {unconverged}" if unconverged else "")
    names = listed(comparison.runs)
    title = f"Comparison of {names}" if len(comparison.runs) > 1 else f"How well {names} predicts"
    scored = len(comparison.scoreboard.observations)
    subtitle = f"Scores: {comparison.evidence}, on {scored:,} observations"
    write_page(scratch / REPORT, title, subtitle, banners, sections, lead=scores)


def _link(report: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(report, folder)).as_posix()
    except ValueError:  # on another drive
        return f"/{report.as_posix()}"


def _with_error(table: pd.DataFrame, column: str) -> list[str]:
    return [
        "" if np.isnan(value) else f"{value:.3f}" + (f" ± {error:.3f}" if error > 0 else "")
        for value, error in zip(table[column], table[f"{column}_se"], strict=True)
    ]


def _titles(table: pd.DataFrame) -> list[str]:
    return [n if role == "model" else f"Baseline: {n}" for n, role in table.role.items()]


def _scores(comparison: Comparison) -> Section:
    board, table = comparison.scoreboard, comparison.table
    target = (
        "whether anything was seen"
        if board.target == DETECTION
        else f"each observation ({board.target})"
    )
    held_out = "The parameters were fitted without any of the scored observations."
    prose = (
        f"Every model and baseline predicts {target}, knowing the observations before it. "
        "A baseline is a simple rule that a useful model should beat. "
        f"{_EVIDENCE.get(comparison.evidence, held_out)} The log score is the mean log probability "
        "given to what happened, so higher is better. Values after ± are standard errors."
    )
    if shared := [
        name for name in board.groupings if board.observations[name].dropna().duplicated().any()
    ]:
        prose += f" They allow for observations that share a {' or a '.join(shared)}."
    if comparison.evidence == LEAVE_ONE_OUT:
        for part in board.by_part:
            if part.sequence:
                prose += f" The {part.target} of one series were left out together."
    if board.left_out:
        prose += (
            f" {board.left_out:,} observations that not all could predict, such as those of the "
            "first year, are left out."
        )
    shown = pd.DataFrame(
        {
            "Predictor": _titles(table),
            "Log score": _with_error(table, "log_score"),
            f"Against {table.index[0]}": ["", *_with_error(table, "difference")[1:]],
        }
    )
    caption = "Scores."
    if len(board.models) > 1:
        shown["Weight"] = table.stacking_weight.map("{:.2f}".format, "ignore").to_numpy()
        caption += (
            " The stacking weights give the mixture of models that scores best; they are not the "
            "chances that each is true."
        )
    if "brier" in table:
        shown["Brier"] = _with_error(table, "brier")
        shown["AUC"] = table.auc.map("{:.3f}".format, "ignore").to_numpy()
        caption += (
            " The Brier score is the squared error of the predicted chance (lower is better). AUC "
            "is how often a detection was rated above a non-detection (0.5 is guessing)."
        )
    if "pareto_k_max" in table:
        shown["Largest Pareto k"] = table.pareto_k_max.round(2).to_numpy()
        caption += " A Pareto k above 0.7 marks an observation whose score is unreliable."
    figures = [
        Chart(
            plots.plot_scores(comparison),
            "Each predictor against the highest-scoring model, with 95% intervals that allow for "
            "the number of models. An interval that crosses the line shows no clear difference.",
        )
    ]
    if "year" in board.observations and board.observations.year.nunique() > 1:
        caption_by_year = "Scores by year. A lead that rests on one year is weak evidence."
        if board.parts:
            yearly = listed(part.target for part in board.parts if "year" in part.observations)
            caption_by_year += f" Only the {yearly} have a year."
        figures.append(Chart(plots.plot_scores_by_year(comparison), caption_by_year))
    verdict = Finding(comparison.verdict, "note" if comparison.converged else "warning")
    beaten = (table.difference_lower[table.role == "baseline"] > 0).any()
    if comparison.best and comparison.evidence != IN_SAMPLE and not beaten:
        verdict = Finding(comparison.verdict, "good")
    findings = [verdict, Finding(comparison.against_baselines, "warning" if beaten else "note")]
    findings += [Finding(text) for text in (comparison.scored, *comparison.cautions)]
    points = [
        f"{name} is approximate. {error}"
        for name, run in comparison.runs.items()
        for error in approximations(run)
    ]
    tables = [Table(shown, caption), *_parts(comparison)]
    return Section("Scores", prose, figures, tables, findings, points)


def _parts(comparison: Comparison) -> list[Table]:
    """Where a lead comes from, if several sorts of observation were scored."""
    board, leader = comparison.scoreboard, str(comparison.table.index[0])
    if not board.parts or len(board.models) == 1:
        return []
    names = board.ranked(models=True)[1:]
    shown = pd.DataFrame({"Predictor": names})
    for part in board.parts:
        gaps = pd.DataFrame(
            [part.difference(n, leader)[:2] for n in names], columns=["gap", "gap_se"]
        )
        shown[part.target.capitalize()] = _with_error(gaps * len(part.observations), "gap")
    return [Table(shown, f"Total log score against {leader}, for each sort of observation.")]


def _calibration(comparison: Comparison) -> list[Section]:
    figures, tables = [], []
    if comparison.scoreboard.predicts_detection:
        figures.append(
            Chart(
                plots.plot_calibration(comparison),
                "Do the chances mean what they say? Each point is a tenth of the observations. "
                "Points below the dotted line are predictions that were too high.",
            )
        )
    if plots.with_samples(comparison):
        figures.append(
            Chart(
                plots.plot_ranks(comparison),
                "Where the observed values fell within their predictions. Flat is right; a U means "
                "intervals that are too narrow, a hump too wide, and a slope a bias.",
            )
        )
        table = comparison.table.dropna(subset="crps")
        shown = pd.DataFrame(
            {
                "Predictor": _titles(table),
                "CRPS": _with_error(table, "crps"),
                "Inside the 90% interval": table.coverage_90.map("{:.1%}".format),
                "With ties shared out": table.coverage_90_ties_shared.map("{:.1%}".format),
            }
        )
        if "count_log_score" in table:
            shown.insert(1, "Log score", table.count_log_score.map("{:.3f}".format))
        caption = (
            "Predictions of size. CRPS is a mean error in the data's own unit (lower is better). "
            "Intervals of whole numbers hold more than 90%; with ties shared out, 90% is right."
        )
        if parts := comparison.scoreboard.parts:
            caption += f" This table is for the first sort of observation: {parts[0].target}."
        tables.append(Table(shown.reset_index(drop=True), caption))
    return [Section("Calibration", figures=figures, tables=tables)] if figures else []


def _fit(name: str, fit: Fit, link: str) -> Section:
    convergence = convergence_finding(fit)
    points, figures = [convergence.text], []
    summary = f"{name} {'converged' if fit.converged else 'did NOT converge'}"
    passed = False
    if GROUPS["kept"] in fit.groups:
        checks = check(fit)
        points += [finding.text for finding in check_findings(checks)]
        failed = checks.verdicts.statistic[checks.verdicts.verdict == "misfit"].unique()
        passed = bool(checks.statistics) and not len(failed)
        titles = listed(f"the {checks.statistics[each].title}" for each in failed)
        if titles:
            summary += f". It fails to reproduce {titles}"
        elif passed:
            summary += ", and shows no clear misfit"
        if scalars := [n for n, each in checks.statistics.items() if not each.observed.dims]:
            caption = f"The data (black line) against 50% and 95% intervals from {name}."
            figures.append(Chart(plot_checks(checks, scalars), caption))
    else:
        summary += ". It was not checked"
    return Section(
        name,
        f"{fit.model.title}.",
        figures,
        findings=[Finding(f"{summary}.", "good" if fit.converged and passed else "warning")],
        points=points + fit.prior_caveats + fit.model.caveats(fit.data),
        links={f"Open the full report of {name}, with its estimates and figures": link},
    )


def _validation(name: str, validation: Validation) -> Section:
    folds = validation.record["folds"]
    text = f"Every refit of {name} converged."
    if not validation.converged:
        text = f"{len(validation.problems)} of the {len(folds)} refits of {name} did NOT converge."
    return Section(
        name,
        f"{validation.model.title}. Held out by {validation.record['by']}: {listed(folds)}.",
        findings=[Finding(text, "good" if validation.converged else "warning")],
        points=validation.problems,
    )
