"""The commands that analyse dynamics, and those that put questions to yearly counts."""

import dataclasses
import json
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import statespace as ss
from statespace.cli.commands import _convergence, _inputs, _names_run, _print_warnings
from statespace.cli.request import assignments, given_tables, named
from statespace.errors import InputError
from statespace.io import destinations
from statespace.io.locks import locked
from statespace.io.ownership import REPORT
from statespace.models.abilities import Analyses

_SQUARES_SETTINGS = (
    "recipe", "models", "km", "radii", "least_sites", "dispersal", "immigration", "initial",
    "threshold", "steps", "seed",
)  # fmt: skip


def analyse(flags: Namespace) -> int:
    if not flags.out and (flags.vary or flags.overwrite):
        raise InputError("--vary and --overwrite are for diagrams. Give --out, a folder for them.")
    settings = assignments(flags.set, "--set")
    subject = flags.model if _names_run(flags.model) else named(flags.model).model
    if not (isinstance(subject, str) or flags.out or flags.site):
        if not isinstance(subject, Analyses):
            raise InputError(f"{subject.name} has no deterministic analysis. Try `simulate`.")
        _print_results(subject.analyse(settings), flags.json)
        return 0

    if flags.out:
        from statespace.report.dynamics_report import DYNAMICS_FILES

        with _report_folder(flags, DYNAMICS_FILES):
            found = ss.analyse_dynamics(subject, settings, vary=_ranges(flags), site=flags.site)
            report = ss.report.write_dynamics(found, flags.out)
    else:
        found = ss.analyse_dynamics(subject, settings, vary=(), site=flags.site)
    if found.fit and not flags.json:
        print(found.finding, "At the posterior medians:", sep="\n")
    _print_results(found.results | _of_the_posterior(found), flags.json)
    for note in found.notes:
        print(f"Note: {note}", file=sys.stderr)
    _print_warnings(found.warnings)
    if flags.out:
        print(f"Report: {report}", file=sys.stderr if flags.json else sys.stdout)
    return _convergence(found.fit) if found.fit else 0


def squares(flags: Namespace) -> None:
    from statespace.report.squares_report import SQUARES_FILES

    tables = given_tables({"series": flags.series}, flags.read)
    given = {name: getattr(flags, name) for name in _SQUARES_SETTINGS}
    with _report_folder(flags, list(SQUARES_FILES.values()), tables):
        settings = {name: value for name, value in given.items() if value is not None}
        found = ss.analyse_squares(tables["series"], progress=True, **settings)
        print(
            found.account, *(f"Notice: {note}" for note in found.notes), sep="\n", file=sys.stderr
        )
        print(dataclasses.replace(found, notes=[], warnings=[]))
        print(f"Report: {ss.report.write_squares(found, flags.out)}")
    _print_warnings(found.warnings)


def _ranges(flags: Namespace) -> dict[str, tuple[float, float] | None] | None:
    ranges: dict[str, tuple[float, float] | None] = {}
    for written in flags.vary:
        name, has_range, ends = (part.strip() for part in written.partition("="))
        if name in ranges:
            raise InputError(f"--vary names {name} twice. Keep one.")
        low, _, high = ends.partition(":")
        try:
            ranges[name] = (float(low), float(high)) if has_range else None
        except ValueError:
            raise InputError(f"Write --vary as NAME or NAME=LOW:HIGH, not {written!r}.") from None
    return ranges or None


def _of_the_posterior(found: ss.Dynamics) -> dict[str, Any]:
    if found.probabilities is None or found.intervals is None:
        return {}
    ends = found.intervals.loc[["equilibrium", "attractor_min", "attractor_max"]]
    return {
        "posterior_medians": found.values,
        "probabilities": found.probabilities.to_dict(),
        "intervals_95": json.loads(ends[["lower", "upper"]].to_json(orient="index")),
    }


def _print_results(results: Mapping[str, Any], as_json: bool) -> None:
    lines = (f"{name}: {value}" for name, value in results.items())
    print(json.dumps(results, indent=1) if as_json else "\n".join(lines))


@contextmanager
def _report_folder(
    flags: Namespace, results: Sequence[str], tables: Mapping[str, ss.Source] | None = None
) -> Iterator[None]:
    """Keep the folder for a command's report and tables."""
    destinations.check_folder(flags.out)
    with locked(flags.out):
        files = [*results, REPORT]
        destinations.check_report_folder(flags.out, files, flags.overwrite, _inputs(flags, tables))
        yield
