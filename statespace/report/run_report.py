"""The report of one fit."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import pandas as pd

from statespace.evaluation.fits import FitSource, warned_already
from statespace.fitting.result import Fit, open_fit
from statespace.io.account import Account
from statespace.io.destinations import claimed_report
from statespace.io.ownership import REPORT
from statespace.io.wording import some
from statespace.models.covariates import covariate_names
from statespace.report.checks import checks_section
from statespace.report.convergence import convergence_section
from statespace.report.correlations import correlations_sections
from statespace.report.effects import effects_sections
from statespace.report.estimates import estimates_section
from statespace.report.families import family_sections
from statespace.report.methods import methods_section
from statespace.report.page import banners_for, write_page
from statespace.report.section import Finding, Section, Table


def write_report(fit: FitSource, path: str | PathLike[str]) -> Path:
    """Write a fit's report: one HTML page that opens with its findings in plain words.

    Parameters
    ----------
    fit : Fit or path
    path : path
        The file, or an existing folder in which to write ``report.html``. An earlier report is
        replaced, but no other file, and not the report of another run.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> ss.report.write_report("runs/ricker", "ricker.html").name
    'ricker.html'
    """
    fit = open_fit(fit)
    file = Path(path) / REPORT if Path(path).is_dir() else Path(path)
    check_and_report(fit, file)
    return file


def check_and_report(fit: Fit, file: Path) -> Sequence[Finding]:
    """Write the report, and return what its predictive checks found, which is slow to repeat."""
    with claimed_report(file, fit.record):
        return _write(fit, file)


def _write(fit: Fit, file: Path) -> Sequence[Finding]:
    banners = banners_for(fit.data, "" if fit.converged else "NOT CONVERGED")
    with warned_already():
        convergence, checks = convergence_section(fit), checks_section(fit)
        sections = [
            *family_sections(fit),
            *effects_sections(fit),
            checks,
            estimates_section(fit),
            *correlations_sections(fit),
            *_limits(fit),
            _data(fit),
            convergence,
            methods_section(fit),
        ]
    files = ", ".join(dict.fromkeys(each["file"] for each in fit.record.get("inputs", {}).values()))
    subtitle = f"Model {fit.model.name}, method {fit.method.name}"
    if fit.method.approximation:
        subtitle += " (approximate)"
    if files:
        subtitle += f", fitted to {files}"
    write_page(file, fit.model.title, subtitle, banners, sections, lead=convergence)
    return checks.findings


def _limits(fit: Fit) -> list[Section]:
    points, findings = fit.model.caveats(fit.data), []
    if points:
        findings.append(Finding(f"Limits of these data. {' '.join(points)}"))
    doubts = fit.model.doubts(fit.data)
    points, findings = [*doubts, *points], [*(Finding(d, "warning") for d in doubts), *findings]
    if fit.method.approximation:
        text = f"The method is approximate. {fit.method.approximation}"
        points, findings = [*points, text], [*findings, Finding(text)]
    return [Section("Limits", points=points, findings=findings)] if points else []


def _data(fit: Fit) -> Section:
    described = fit.model.describe(fit.data)
    table = pd.DataFrame({"What was read": list(described), "": list(described.values())})
    account = fit.account
    on_reading = str(fit.data.attrs.get("notices", "")).splitlines()
    notices = [*account.notices, *account.relevant(on_reading)]
    findings = []
    if notices:
        more = f" There are {len(notices)} such notices." if len(notices) > 1 else ""
        findings.append(Finding(f"Noticed on reading the data. {notices[0]}{more}"))
    unused = [f"{some(headers, 10)} ({name})" for name, headers in account.unused.items()]
    if not account.tables:  # as for a run that was stored without one
        uses = fit.model.column_uses(fit.data)
        unused = [name for name in covariate_names(fit.data) if name not in uses]
    if unused:
        findings.append(Finding(f"Unused columns: {'; '.join(unused)}."))
    if options := account.options_in_words():
        findings.append(Finding(" ".join(options)))
    tables = [Table(table), *([_account_table(account)] if account.tables else [])]
    return Section("Data", tables=tables, findings=findings, points=notices)


def _account_table(account: Account) -> Table:
    rows = [
        {
            "Input": f"{table.input} ({table.file})" if table.file else table.input,
            "Used": table.used_in_words(),
            "Unused": "; ".join(table.unused_in_words()) or "nothing",
        }
        for table in account.tables
    ]
    return Table(pd.DataFrame(rows), "What became of each input. Rows are numbered as in its file.")
