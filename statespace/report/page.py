"""Sections as one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from statespace._version import __version__
from statespace.io.atomic import write_text
from statespace.io.destinations import check_report_folder, report_files
from statespace.io.ownership import REPORT
from statespace.io.tables import write_table
from statespace.report.section import Finding, Section
from statespace.wording import readable

_NUMBERS = re.compile(r"(?:[-−+\d.,e%±∞()\s]|to|under|over|after)*")


def write_page(
    path: Path,
    title: str,
    subtitle: str,
    banners: Sequence[Finding],
    sections: Sequence[Section],
    lead: Section,
) -> None:
    """Write the `page_text`."""
    write_text(path, page_text(title, subtitle, banners, sections, lead))


def page_text(
    title: str,
    subtitle: str,
    banners: Sequence[Finding],
    sections: Sequence[Section],
    lead: Section,
) -> str:
    """The page. It opens with the findings of `lead`, then the others', warnings first."""
    findings = sorted(
        ((found, i) for i, section in enumerate(sections, 1) for found in section.findings),
        key=lambda item: (sections[item[1] - 1] is not lead, item[0].level != "warning"),
    )
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters |= {"base64": lambda png: base64.b64encode(png).decode(), "cells": _cells}
    template = files("statespace.report").joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        title=title,
        subtitle=subtitle,
        banners=banners,
        findings=findings,
        sections=sections,
        version=__version__,
    )


def write_folder(
    destination: str | os.PathLike[str],
    title: str,
    subtitle: str,
    banners: Sequence[Finding],
    sections: Sequence[Section],
    tables: Mapping[str, pd.DataFrame],
    stale: Iterable[str] = (),
) -> Path:
    """Write a page and its tables in place of earlier ones, and return the path of the page."""
    folder = Path(destination)
    check_report_folder(folder, [REPORT], overwrite=True)
    with report_files(folder, stale) as scratch:
        for name, table in tables.items():
            write_table(table, scratch / name)
        write_page(scratch / REPORT, title, subtitle, banners, sections, sections[0])
    return folder / REPORT


def banners_for(data: xr.Dataset, unconverged: str) -> list[Finding]:
    """What stands above all else: `unconverged`, unless empty, and whether data are simulated."""
    banners = []
    if unconverged:
        banners.append(Finding(f"{unconverged}. Do not use or quote these results.", "warning"))
    if data.attrs.get("simulated"):
        text = "These data are simulated. Nothing here describes a real population."
        banners.append(Finding(text))
    return banners


def _cells(frame: pd.DataFrame) -> tuple[list[tuple[str, bool]], list[tuple[str, ...]]]:
    """Each column's name and whether it holds numbers, and the rows as text."""
    frame = frame.reset_index(drop=not any(frame.index.names))
    columns = [[_text(value) for value in column] for _, column in frame.items()]
    numeric = [all(map(_NUMBERS.fullmatch, column)) for column in columns]
    header = list(zip(map(str, frame.columns), numeric, strict=True))
    return header, list(zip(*columns, strict=True))


def _text(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else readable(float(value))
    return "" if value is None or value is pd.NA else str(value)
