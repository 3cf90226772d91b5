"""The commands that simulate spread: on a habitat map, and in theory."""

import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import statespace as ss
from statespace.cli.commands import _inputs, _print_warnings, _qualify
from statespace.cli.request import assignments, given_tables
from statespace.io import destinations
from statespace.io.locks import locked
from statespace.io.ownership import REPORT
from statespace.io.settings import read_toml

if TYPE_CHECKING:
    from statespace.io.rasters import Raster


def invade(flags: Namespace) -> int:
    from statespace.report.arrival_report import FILES

    with _folder(flags, FILES):
        invasion = ss.arrival_map(
            _habitat(flags),
            flags.sites,
            flags.steps,
            flags.run,
            settings=_settings(flags),
            lon_lat=flags.lon_lat,
            draws=flags.draws,
            seed=flags.seed,
            progress=True,
        )
        print(invasion.finding)
        for notice in invasion.notices:
            print(f"Notice: {notice}", file=sys.stderr)
        _print_warnings(invasion.warnings)
        print(f"Report: {ss.report.write_arrival_map(invasion, flags.out)}")
    return _qualify(invasion.fit) if invasion.fit else 0


def spread_theory(flags: Namespace) -> None:
    from statespace.report.spread_theory import FILES, write_answer

    with _folder(flags, FILES):
        for finding in write_answer(flags.question, _settings(flags), flags.out).findings:
            print(finding.text)
        print(f"Report: {flags.out / REPORT}")


def _habitat(flags: Namespace) -> "Raster | None":
    tables = given_tables({"habitat": flags.habitat, "classes": flags.classes}, flags.read)
    reading = {name: getattr(flags, name) for name in ("band", "crs", "no_data", "crop")}
    rating = {"classes": tables.get("classes"), "best": flags.best}
    given = [name for name, value in (rating | reading).items() if value is not None]
    if flags.habitat is None:
        if given:
            raise ss.InputError(f"--{given[0].replace('_', '-')} is for a map. Give --habitat.")
        return None
    if rating.keys() & given:
        return ss.models.spread.read_habitat(tables["habitat"], **rating, **reading)
    return ss.models.spread.read_cover(tables["habitat"], **reading)


def _settings(flags: Namespace) -> dict[str, Any]:
    return (read_toml(flags.settings) if flags.settings else {}) | assignments(flags.set, "--set")


@contextmanager
def _folder(flags: Namespace, files: Sequence[str]) -> Iterator[None]:
    """Refuse a folder in which something would be lost, and keep it until the results are there."""
    destinations.check_folder(flags.out)
    with locked(flags.out):
        destinations.check_report_folder(flags.out, files, flags.overwrite, _inputs(flags))
        yield
