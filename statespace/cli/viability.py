"""The command ``viability``, for runs of patches and of yearly counts."""

import dataclasses
import sys
from argparse import Namespace
from typing import Any

import statespace as ss
from statespace.cli.commands import _convergence, _futures, _inputs, _print_notices
from statespace.cli.parser import OTHER_SURVEY, RANKED
from statespace.cli.request import assignments, given_tables
from statespace.errors import InputError
from statespace.io import destinations
from statespace.io.locks import locked
from statespace.models.account import following
from statespace.models.model_file import ModelFile
from statespace.models.subsets import select

_FOR_PATCHES = ("background_immigration", "rank", "no_rank", *OTHER_SURVEY)


def viability(flags: Namespace) -> int:
    from statespace.report.viability_report import FILES

    if flags.rank and flags.no_rank:
        raise InputError("Give --rank or --no-rank, but not both.")
    destinations.check_folder(flags.out)
    with locked(flags.out):
        destinations.check_report_folder(flags.out, FILES.values(), flags.overwrite, _inputs(flags))
        return _viability(flags)


def _viability(flags: Namespace) -> int:
    from statespace.report.viability_report import FILES, background_finding

    run = ss.load(flags.run)
    paths = {name: getattr(flags, name) for name in (*OTHER_SURVEY, "future")}
    sources = given_tables(paths, flags.read)
    destinations.refuse_inputs([flags.out / n for n in FILES.values()], _inputs(flags, sources))
    future = sources.pop("future", None)
    if run.model.family == "density":
        return _of_series(run, future, flags)
    if flags.threshold:
        raise InputError(
            "--threshold is for runs of yearly counts, and this is none. Leave it out."
        )
    sources = {n: following(table, run.account, run.data, n) for n, table in sources.items()}
    data = ModelFile(run.model, sources).read() if sources else run.data
    if sources:
        _print_notices(run.model, data, sys.stderr)
    select(run.model, data, flags.rank)  # refuses an unknown network before the long work
    settings: dict[str, Any] = _futures(flags) | {"future": future}
    settings["data"] = data if sources else None
    settings["background_immigration"] = flags.background_immigration
    result = ss.viability(run, flags.steps, scenarios=flags.scenario, **settings)
    ranking = None
    if flags.rank or (not flags.no_rank and 1 < data.sizes["patch"] <= RANKED):
        ranking = ss.rank_patches(run, flags.steps, network=flags.rank, **settings)
    print(dataclasses.replace(result, caveats=result.coming_years))  # the rest go below
    print(background_finding(result).text)
    print(f"Report: {ss.report.write_viability(result, flags.out, ranking)}")
    for caveat in result.caveats:
        if caveat not in result.coming_years:
            print(f"Caveat: {caveat}", file=sys.stderr)
    return _convergence(run)


def _of_series(run: ss.Fit, future: ss.Source | None, flags: Namespace) -> int:
    for name in (name for name in _FOR_PATCHES if getattr(flags, name)):
        raise InputError(
            f"--{name.replace('_', '-')} is for runs of patches, and this is one of yearly counts. "
            "Leave it out."
        )
    settings: dict[str, Any] = _futures(flags) | {"future": future, "scenarios": flags.scenario}
    if len(flags.threshold) == 1 and "=" not in flags.threshold[0]:
        settings["threshold"] = flags.threshold[0]
    elif flags.threshold:
        settings["threshold"] = assignments(flags.threshold, "each of several --threshold")
        if len(settings["threshold"]) < len(flags.threshold):
            raise InputError("--threshold names a site twice. Keep one.")
    result = ss.series_viability(run, flags.steps, **settings)
    print(dataclasses.replace(result, caveats=[]))  # which go below
    print(f"Report: {ss.report.write_series_viability(result, flags.out)}")
    for caveat in result.caveats:
        print(f"Caveat: {caveat}", file=sys.stderr)
    return _convergence(run)
