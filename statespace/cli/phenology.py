"""The commands that put questions to a phenology run."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import statespace as ss
from statespace.cli.commands import _inputs, _qualify
from statespace.cli.request import given_tables
from statespace.io import destinations
from statespace.io.locks import locked
from statespace.io.ownership import REPORT


def flight(flags: Namespace) -> int:
    from statespace.report.phenology_reports import FLIGHT_FILES

    with _tables(flags, ("temperature", "snowmelt"), FLIGHT_FILES) as tables:
        settings: dict[str, Any] = {n: getattr(flags, n) for n in ("until", "draws", "seed")}
        settings |= tables
        forecast = ss.forecast_flight(flags.run, **settings)
        print(forecast)
        print(f"Report: {ss.report.write_flight(forecast, flags.out)}")
    return _qualify(forecast.fit)


def captures(flags: Namespace) -> int:
    from statespace.report.phenology_reports import CAPTURE_FILES

    with _tables(flags, ("captures", "temperature", "snowmelt"), CAPTURE_FILES) as tables:
        analysis = ss.analyse_captures(flags.run, **tables, draws=flags.draws, seed=flags.seed)
        print(analysis)
        print(f"Report: {ss.report.write_captures(analysis, flags.out)}")
    return _qualify(analysis.fit)


@contextmanager
def _tables(
    flags: Namespace, inputs: Sequence[str], results: Sequence[str]
) -> Iterator[dict[str, ss.Source]]:
    """Give a command its input tables, while the folder is kept for its results."""
    tables = given_tables({name: getattr(flags, name) for name in inputs}, flags.read)
    destinations.check_folder(flags.out)
    with locked(flags.out):
        files = [*results, REPORT]
        destinations.check_report_folder(flags.out, files, flags.overwrite, _inputs(flags, tables))
        yield tables
