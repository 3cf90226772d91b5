"""One function for each command. Each returns its exit status, or None for 0."""

from __future__ import annotations

import json
import os
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import xarray as xr

import statespace as ss
from statespace.cli.request import assignments, given_tables, later_tables, named, requested
from statespace.errors import InputError
from statespace.io import destinations, ownership
from statespace.io.digits import rounded
from statespace.io.locks import locked
from statespace.io.ownership import COMPARISON, REPORT
from statespace.io.result_folders import RUN, VALIDATION, Claim, Kind, claim
from statespace.models.abilities import Simulates
from statespace.models.contract import Model
from statespace.models.formulas import WithFormulas
from statespace.models.model_file import ModelFile, shipped_model_files
from statespace.models.options import option_takes
from statespace.models.registry import BUILT_IN, model_class

_NOT_CONVERGED = 3


def demo(flags: Namespace) -> int:
    fits = {name.upper(): flags.out / name for name in ("ibm", "spom")}
    _check_comparison(flags.out, flags.overwrite or flags.resume)
    with locked(flags.out):
        with ExitStack() as stack:  # neither run is replaced until both are done
            claims = [stack.enter_context(_claim(RUN, out, flags)) for out in fits.values()]
            for held in claims:
                _fit(named(f"demo-{held.folder.name}"), held, flags)
        for out in fits.values():
            print(f"Report: {out / REPORT}")
        return _compare(fits, flags.out)


def examples(flags: Namespace) -> None:
    print(f"Copied {len(ss.copy_examples(flags.out))} new files.")
    print(f"Tables, all simulated: {flags.out / 'data'}")
    print(f"Model files and scenarios: {flags.out / 'models'}")


def models(flags: Namespace) -> None:
    if flags.model is None:
        for name in BUILT_IN:
            print(f"{name:20} {model_class(name).title}")
        print(f"\nModel files: {', '.join(shipped_model_files())}")
        return
    model = named(flags.model).model
    print(f"{model.name}: {model.title}\n\nInputs")
    for item in model.inputs:
        print(f"  --{item.name.replace('_', '-')}{'' if item.required else ' (optional)'}")
        print(f"      {item.columns}")
    print("\nParameters")
    priors = model.resolved_priors()
    for p in model.parameters:
        print(f"  {p.name} ({', '.join(filter(None, (p.symbol, p.unit)))}) ~ {priors[p.name]}")
        print(f"      {p.meaning}")
    print("\nMethods")
    for method in model.methods:
        name = f"{method.name} (approximate)" if method.approximation else method.name
        print(f"  {name}: {method.description}")
    print("\nOptions")
    for name, value in model.options().items():
        if name not in ("priors", "joint_prior"):
            print(f"  {name} = {json.dumps(value)}")
            print(f"      {option_takes(type(model), name)}")


def inspect(flags: Namespace) -> None:
    request = requested(flags)
    data = request.read()
    model = request.model.adapted_to(data)
    for label, text in model.describe(data).items():
        print(f"{label}: {text}")
    if isinstance(model, WithFormulas) and model.formula_parameters:
        print(f"Effects: {', '.join(p.name for p in model.formula_parameters)}")
    _print_notices(request.model, data, sys.stdout)


def fit(flags: Namespace) -> int:
    request = requested(flags)
    with _claim(RUN, flags.out, flags, request) as held:
        run = _fit(request, held, flags)
    print(f"Report: {flags.out / REPORT}")
    return 0 if run.converged else _NOT_CONVERGED


def validate(flags: Namespace) -> int:
    request = requested(flags)
    data = request.read()
    _print_notices(request.model, data, sys.stderr)
    names = ("folds", "start", "train", "joined", "out", "resume", "overwrite")
    settings = {name: getattr(flags, name) for name in names} | dict(request.sampler)
    with _claim(VALIDATION, flags.out, flags, request) as held:
        validation = ss.validate(request.model, data, flags.by, progress=True, **settings)
        comparison = ss.compare([validation])
        print(comparison)
        ss.report.write_comparison(comparison, held.working)
    return _announce(comparison, flags.out)


def compare(flags: Namespace) -> int:
    destinations.check_folder(flags.out)
    with locked(flags.out):
        alone = [run.resolve() for run in flags.runs] == [flags.out.resolve()]
        if alone and ownership.holds_validation(flags.out):  # whose own report this is
            for name in (COMPARISON, REPORT):
                destinations.check_replaceable(flags.out / name, flags.overwrite)
        else:
            _check_comparison(flags.out, flags.overwrite)
        return _compare(flags.runs, flags.out)


def forecast(flags: Namespace) -> int:
    with destinations.claimed_file(flags.out, flags.overwrite, _inputs(flags)):
        return _forecast(flags)


def _forecast(flags: Namespace) -> int:
    from statespace.report.forecast_report import forecast_page

    run = ss.load(flags.run)
    tables = later_tables(flags.surveys, flags.future, flags.read, run.model)
    destinations.refuse_inputs([flags.out], _inputs(flags, tables))  # now with any joined tables
    beside = [flags.out.with_name(f"{flags.out.stem}-{end}") for end in ("totals.csv", REPORT)]
    for file in beside:
        leave = flags.overwrite or ownership.is_noted(file)
        destinations.check_file(file, leave, _inputs(flags, tables))
    settings: dict[str, Any] = {**tables, **_futures(flags)}
    ahead = ss.outlook(run, flags.steps, **settings)
    result, (totals, report) = ahead.forecast, beside
    files = {
        flags.out: _forecast_table(result),
        totals: rounded(ahead.totals_table),
        report: forecast_page(ahead),
    }
    destinations.write_tables(files, flags.overwrite, following=beside)
    print(f"Forecast: {flags.out}\nTotals: {totals}\nReport: {report}")
    if result.attrs["approximation"]:
        print(f"Approximate: {result.attrs['approximation']}", file=sys.stderr)
    for caveat in run.prior_caveats:
        print(f"Caveat on the run: {caveat}", file=sys.stderr)
    _print_warnings(result.attrs["warnings"].splitlines())
    return _convergence(run)


def _forecast_table(result: xr.Dataset) -> pd.DataFrame:
    return rounded(ss.forecast_table(result), exact=result.dims)


def stack(flags: Namespace) -> int:
    with destinations.claimed_file(flags.out, flags.overwrite, _inputs(flags)):
        tables = given_tables({"future": flags.future}, flags.read)
        destinations.refuse_inputs([flags.out], _inputs(flags, tables))
        settings: dict[str, Any] = {**tables, **_futures(flags), "validations": flags.validations}
        result = ss.stacked_forecast(flags.runs, flags.steps, **settings)
        destinations.write_tables({flags.out: _forecast_table(result)}, flags.overwrite)
    print(f"Weights: {result.attrs['model']}\nForecast: {flags.out}")
    if result.attrs["approximation"]:
        print(f"Approximate: {result.attrs['approximation']}", file=sys.stderr)
    for caveat in result.attrs["prior_caveats"].splitlines():
        print(f"Caveat on {caveat}", file=sys.stderr)
    _print_warnings(result.attrs["warnings"].splitlines())
    if not result.attrs["converged"]:
        print("NOT CONVERGED: a run or a fold did not. Do not rely on this.", file=sys.stderr)
    return 0 if result.attrs["converged"] else _NOT_CONVERGED


def trends(flags: Namespace) -> int:
    with ExitStack() as held:
        if flags.out:
            held.enter_context(
                destinations.claimed_file(flags.out, flags.overwrite, _inputs(flags))
            )
        result = ss.trends(flags.run, flags.start, flags.end, draws=flags.draws, seed=flags.seed)
        print(result)
        if flags.out:
            table = result.table.reset_index()
            if result.warnings:
                table["warning"] = " ".join(result.warnings)
            destinations.write_tables({flags.out: rounded(table)}, flags.overwrite)
            print(f"Trends: {flags.out}")
    return _qualify(result.fit)


def effects(flags: Namespace) -> int:
    with ExitStack() as held:
        if flags.out:
            held.enter_context(
                destinations.claimed_file(flags.out, flags.overwrite, _inputs(flags))
            )
        result = ss.effects(flags.run, at=assignments(flags.at, "--at"), points=flags.points)
        print(*result.held.values(), sep="\n")
        if len(changes := result.contrasts_in_words()):
            print(changes.to_string(index=False))
        for name, words in result.slopes_in_words().items():
            print(f"{name}: {words}")
        if flags.out:
            contrasts = flags.out.with_stem(f"{flags.out.stem}-contrasts")
            tables = {
                flags.out: rounded(result.table, exact=["value"]),
                contrasts: rounded(result.contrasts, exact=["from", "to"]),
            }
            destinations.write_tables(tables, flags.overwrite, _inputs(flags))
            print(f"Curves and levels: {flags.out}\nContrasts: {contrasts}")
    return _qualify(result.fit)


def predict(flags: Namespace) -> int:
    with destinations.claimed_file(flags.out, flags.overwrite, _inputs(flags)):
        run, tables = ss.load(flags.run), given_tables({"table": flags.table}, flags.read)
        destinations.refuse_inputs([flags.out], _inputs(flags, tables))
        rates = ss.predict_rates(run, tables["table"], draws=flags.draws, seed=flags.seed)
        table = rounded(rates, exact=rates.attrs["given"].splitlines())
        destinations.write_tables({flags.out: table}, flags.overwrite)
    print(f"Rates: {flags.out}")
    return _qualify(run)


def simulate(flags: Namespace) -> int:
    if flags.steps < 1 or (flags.seed or 0) < 0:
        raise InputError("--steps must be 1 or more, and --seed 0 or more.")
    rng, values = np.random.default_rng(flags.seed), assignments(flags.set, "--set")
    run = ss.load(flags.model) if _names_run(flags.model) else None
    design: xr.Dataset | None
    inputs = _inputs(flags)
    if run:
        model, design, draws = run.model, run.data, run.draws()
        draw = draws.isel(draw=rng.integers(draws.sizes["draw"]), drop=True)
        # A patch stays as good as it was found to be, but the years are new ones.
        declared = [n for n in (*(p.name for p in model.parameters), "patch_quality") if n in draw]
        values = {n: draw[n] if draw[n].ndim else float(draw[n]) for n in declared} | values
    else:
        request = requested(flags)
        inputs = _inputs(flags, request.sources)
        model, design = request.model, request.read() if request.sources else None
    if not isinstance(model, Simulates):
        raise InputError(f"{model.name} cannot simulate data.")
    if flags.scenario:
        simulated = ss.simulate_scenario(model, flags.scenario, flags.steps, rng, values, design)
    else:
        simulated = model.simulate(values, flags.steps, rng, design)
    tables = model.to_tables(simulated)
    files = destinations.write_simulated(tables, flags.out, flags.overwrite, inputs)
    for name, file in zip(tables, files, strict=True):
        print(f"Simulated {name}: {file}")
    return _qualify(run) if run else 0


def _fit(request: ModelFile, held: Claim, flags: Namespace) -> ss.Fit:
    from statespace.evaluation.clipping import clipping_caveats
    from statespace.evaluation.misfit import model_warnings
    from statespace.report.run_report import check_and_report

    data = request.read()
    _print_notices(request.model, data, sys.stderr)
    settings = {"resume": flags.resume, "overwrite": flags.overwrite, **request.sampler}
    run = ss.fit(
        request.model, data, out=held.folder, progress=True, sources=request.sources, **settings
    )
    print(run)
    for finding in check_and_report(run, held.working / REPORT):
        if finding.level == "warning":
            print(finding.text, file=sys.stderr)
    _print_warnings([*model_warnings(run), *clipping_caveats(run)])
    return run


def _print_warnings(warnings: Sequence[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def _compare(runs: Mapping[str, Path] | Sequence[Path], out: Path) -> int:
    comparison = ss.compare(runs)
    print(comparison)
    ss.report.write_comparison(comparison, out)
    return _announce(comparison, out)


def _announce(comparison: ss.Comparison, out: Path) -> int:
    print(f"Report: {out.resolve() / REPORT}")
    if not comparison.converged:
        print("NOT CONVERGED: do not rely on this comparison.", file=sys.stderr)
    return 0 if comparison.converged else _NOT_CONVERGED


def _futures(flags: Namespace) -> dict[str, Any]:
    names = ("draws", "seed", "workers", "scheduler")
    return {name: getattr(flags, name) for name in names} | {"progress": True}


def _qualify(run: ss.Fit) -> int:
    """Say how far results that rest on this run can be trusted."""
    if run.method.approximation:
        print(f"Approximate: {run.method.approximation}", file=sys.stderr)
    for caveat in run.prior_caveats:
        print(f"Caveat on the run: {caveat}", file=sys.stderr)
    return _convergence(run)


def _convergence(run: ss.Fit) -> int:
    if not run.converged:
        print(f"The run has NOT CONVERGED. {' '.join(run.problems)}", file=sys.stderr)
    return 0 if run.converged else _NOT_CONVERGED


def _print_notices(model: Model, data: xr.Dataset, stream: TextIO) -> None:
    """Give the account of the inputs, and then what was noticed on reading them."""
    if (account := ss.account(model, data)).tables:
        print(account, file=stream)
    notices = account.relevant(data.attrs.get("notices", "").splitlines())
    if isinstance(model, WithFormulas):
        notices += model.adapted_to(data).formula_notices(data)
    for notice in notices:
        print(f"Notice: {notice}", file=stream)
    for doubt in model.doubts(data):
        print(f"Warning: {doubt}", file=stream)


def _claim(
    kind: Kind, out: Path, flags: Namespace, request: ModelFile | None = None
) -> AbstractContextManager[Claim]:
    """Hold the folder until the report is written too."""
    return claim(
        kind,
        out,
        resume=flags.resume,
        overwrite=flags.overwrite,
        inputs=_inputs(flags, request.sources if request else {}),
        reports=[REPORT] if kind is RUN else [COMPARISON, REPORT],
    )


def _check_comparison(out: Path, overwrite: bool) -> None:
    of_runs = [f"reports/{f.name}" for f in out.glob("reports/*") if ownership.is_result(f)]
    destinations.check_report_folder(out, [COMPARISON, REPORT, *of_runs], overwrite)


def _inputs(flags: Namespace, sources: Mapping[str, ss.Source] | None = None) -> list[Path]:
    """All that a command reads: whatever its flags name, and the tables of its model file."""
    paths = [
        path
        for name, value in vars(flags).items()
        for path in (value if isinstance(value, list) else [value])
        if isinstance(path, Path) and name not in ("out", "data")
    ]
    model_file = [flags.model] if os.path.isfile(getattr(flags, "model", "")) else []
    return destinations.input_paths([*paths, *model_file, *(sources or {}).values()])


def _names_run(model: str) -> bool:
    """Even a damaged run, so that it is refused as one."""
    return os.path.isfile(Path(model, ownership.RECORD)) or ownership.holds_run(Path(model))
