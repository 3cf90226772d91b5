"""Cross-validation: fit part of the data, and score predictions of the rest."""

from __future__ import annotations

import secrets
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pydantic
import xarray as xr

from statespace.display import Displayed, Overview
from statespace.errors import ConvergenceWarning, InputError
from statespace.evaluation import among_networks
from statespace.evaluation.fits import warned_already
from statespace.evaluation.folds import Fold, by_group, by_year
from statespace.evaluation.like_with_like import what_was_not_scored, what_was_scored
from statespace.evaluation.migrations import check_resumable, how_outdated, migrated_predictions
from statespace.evaluation.scoreboard import SHOWN_SCORES, Scoreboard, line_up
from statespace.evaluation.scores import predict_and_score
from statespace.evaluation.unseen import thin_predictions
from statespace.fitting import provenance
from statespace.fitting.fit import check_sampling, choose_shortcut, fit
from statespace.fitting.result import warn_of_model
from statespace.inference.executor import Executor
from statespace.io import ownership, records, result_folders
from statespace.io.atomic import atomic_path, replace_together, scratch_folder
from statespace.io.tables import write_table
from statespace.models.contract import Method, Model
from statespace.models.formulas import WithFormulas, with_held_out_levels
from statespace.models.observations import Part, parts_of
from statespace.models.registry import create_model
from statespace.progress import Progress, labelled
from statespace.wording import listed

FORMAT_VERSION = 3
RECORD, _RESULTS = ownership.VALIDATION, ownership.PREDICTIONS
_SCORES, _FOLDS = ownership.SCORES, ownership.FOLDS
_REQUIRED = {
    "seed": pydantic.NonNegativeInt, "model": str, "method": str, "options": dict, "data": str,
    "by": str, "folds": list[str],
}  # fmt: skip
_OPTIONAL = {"problems": dict[str, list[str]], "unseen_levels": list[str], "joined": bool}

_DRAWS = 250
_LENGTHS = ("chains", "draws", "warmup", "max_draws")


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Displayed):
    """A model's predictions of held-out data, with those of its baselines.

    Attributes
    ----------
    model : Model
    data : xarray.Dataset
    predictions : xarray.Dataset
        Scores of each held-out observation (``log_score``, ``p_detected``, ``crps``) by
        ``predictor``.
    networks : pandas.DataFrame or None
        After validation by network, observed and predicted occupancy in each.
    record : dict
        The design, the seed, and each fold's title and problems, as in ``validation.json``.
    simulations : xarray.Dataset or None
        What lies behind `networks`: by draw, whether each network was found ``occupied`` in each
        year, and its ``share`` of patches occupied; and whether it was really ``seen`` occupied.
    """

    model: Model
    data: xr.Dataset
    predictions: xr.Dataset
    networks: pd.DataFrame | None
    record: dict[str, Any]
    simulations: xr.Dataset | None = None

    @property
    def joined(self) -> bool:
        """Whether `networks` were simulated with migrants between them, and none from outside."""
        return self.record.get("joined", False)

    @property
    def method(self) -> Method:
        """How the folds were sampled, and whether that is approximate."""
        return self.model.method(self.record["method"])

    @property
    def problems(self) -> list[str]:
        """Why folds have not converged, in sentences."""
        folds = self.record["problems"].items()
        return [f"Holding out {title}: {' '.join(found)}" for title, found in folds if found]

    @property
    def converged(self) -> bool:
        """Whether the fit of every fold converged."""
        return not self.problems

    @property
    def approximation(self) -> str:
        """How effects learnt from held-out observations, and with what error; "" if none did."""
        return str(self.predictions.attrs.get("approximation", ""))

    @property
    def outdated(self) -> str:
        """What an earlier statespace did worse in making these scores; "" if nothing."""
        return how_outdated(self.model, self.data, self.record)

    @property
    def cautions(self) -> list[str]:
        """What limits these scores, beyond convergence and the approximations."""
        said = self.outdated, thin_predictions(self.predictions), _about_groups(self.model)
        return [*filter(None, said), *self.record.get("unseen_levels", ())]

    @property
    def held_out(self) -> Part:
        """The part of the data that the folds divide, and so the one that is scored."""
        return _part_divided_by(self.model, self.data, self.record["by"])

    def _scoreboard(self) -> Scoreboard:
        name, part = self.model.name, self.held_out
        return line_up({name: self.predictions}, {name: part.observed}, part.data, part.sequence)

    @property
    def scores(self) -> pd.DataFrame:
        """The model and its baselines, with the columns of `Comparison.table`."""
        name, table = self.model.name, self._scoreboard().table()
        if self.networks is not None:
            among_networks.add_regressions(table, name, self.networks)
        return table.drop(columns="stacking_weight")

    def _overview(self) -> Overview:
        board = self._scoreboard()
        return Overview(
            f"Validation of {self.model.name} by {self.record['by']}",
            self.scores.filter(SHOWN_SCORES),
            ".scores",
            unconverged=" ".join(self.problems),
            approximations=[self.method.approximation or "", self.approximation],
            simulated=bool(self.data.attrs.get("simulated")),
            findings=[f"Held out: {listed(self.record['folds'])}.", what_was_scored(board, self)],
            notes=[*self.cautions, *what_was_not_scored(board, {self.model.name: self})],
        )


def validate(
    model: Model,
    data: xr.Dataset,
    by: str = "year",
    *,
    folds: int | None = None,
    start: int | None = None,
    train: Sequence[str | int] | None = None,
    joined: bool = False,
    method: str | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
    **sampling: Any,
) -> Validation:
    """Refit a model without some of the data, and score its predictions of them.

    Each held-out observation is predicted one step ahead, from the observations before it, with
    parameters fitted to none of the held-out data. The effects of places and years learn from
    those earlier observations too, and held-out places share the fitted years' effects. Held-out
    patches stay in their network, unsurveyed. The baselines are trained on the same data.

    Parameters
    ----------
    model : Model
    data : xarray.Dataset
    by : str
        ``"year"`` leaves the future out. ``"network"``, or another label of places such as
        ``"site"``, leaves whole groups out.
    folds : int, optional
        The number of refits: at most 4 by year and 5 by group, unless given.
    start : int, optional
        By year, the first year held out. By default the later half is.
    train : sequence, optional
        By group, fit only these groups, once, and predict all the others.
    joined : bool
        By network, simulate the networks as Harrison et al. (2011) did: with migrants between
        them, and none from unknown sources. It changes only the test among networks, so `resume`
        can change it without fitting again.
    out : path, optional
        A folder for the results, and for each fold's run. Dask workers must be able to write to it.
    method, seed, resume, overwrite, workers, scheduler, progress
        As for `fit`. The folds run in parallel; a lone fold's chains do.
    **sampling
        ``chains``, ``draws``, ``warmup``, ``max_draws`` and ``shortcut``, as for `fit`.

    Warns
    -----
    ConvergenceWarning
        If a fold did not converge.

    Examples
    --------
    Hold out the last five years. The chain is far too short here, to keep the example quick.

    >>> counts = ss.read_model_file("demo-ricker").read()  # simulated, 2001 to 2040
    >>> brief = {"chains": 1, "warmup": 50, "draws": 50}
    >>> validation = ss.validate(ss.models.Ricker(), counts, start=2036, folds=1, seed=1, **brief)
    >>> int(validation.scores.loc["ricker", "observations"]), validation.converged
    (5, False)
    """
    parts = _divide(_part_divided_by(model, data, by), by, folds, start, train)
    if joined:
        among_networks.require_joinable(model, data, by)
    begun: dict[str, Any] = {}
    if resume and out is not None:
        with suppress(InputError):  # reported below, once the folder is claimed
            begun = _read_record(Path(out))
        data = provenance.as_read_in(begun, model, data, Path(out))
    model = provenance.as_stored_in(begun, model, data)
    sampling["shortcut"] = choose_shortcut(model, method, sampling.get("shortcut"), begun)
    identity = {
        "model": model.name,
        "method": model.method(method).name,
        "options": model.options(),
        "data": provenance.data_hash(data),
        "shortcut": sampling["shortcut"],
        "by": by,
        "folds": [fold.title for fold in parts],
    } | ({} if seed is None else {"seed": int(seed)})
    if seed is not None and not 0 <= seed < 2**63:
        raise InputError(f"The seed must be a whole number from 0, not {seed}.")
    check_sampling(model.method(method), workers, **{name: sampling.get(name) for name in _LENGTHS})
    if resume and out is None:
        raise InputError("Resuming needs the validation's folder (--out).")
    warn_of_model(model.doubts(data))

    with ExitStack() as stack:
        folder = None
        if out is not None:
            kind = result_folders.VALIDATION
            claim = result_folders.claim(kind, Path(out), resume=resume, overwrite=overwrite)
            folder = stack.enter_context(claim).begin(partial(_stored_seed, identity)).resolve()
        record = _begin(folder, identity, parts[0].hidden) | ({"joined": True} if joined else {})
        validation = _validate(
            model, data, by, parts, record, folder, method, workers, scheduler, progress, sampling
        )
    if not validation.converged:
        message = f"Folds of {model.name} have NOT converged. {' '.join(validation.problems)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return validation


def _validate(
    model: Model,
    data: xr.Dataset,
    by: str,
    parts: Sequence[Fold],
    record: dict[str, Any],
    folder: Path | None,
    method: str | None,
    workers: int | None,
    scheduler: str | None,
    progress: bool | None,
    sampling: dict[str, Any],
) -> Validation:
    """Fit and score the folds, and store the results."""
    alone = len(parts) == 1
    options = sampling | {"method": method, "progress": progress, "replicates": 0}
    options |= {"workers": workers, "scheduler": scheduler} if alone else {"workers": 1}
    seeds = np.random.SeedSequence(record["seed"]).generate_state(len(parts))
    tasks = [
        (fold, int(seeds[i]), folder / _FOLDS / str(i + 1) if folder else None)
        for i, fold in enumerate(parts)
    ]
    results = []
    with (
        Progress(f"Validating {model.name}", progress, len(parts), "folds") as bar,
        Executor(1) if alone else Executor(workers, scheduler) as executor,
    ):
        run_fold = partial(_run_fold, model, data, by, record.get("joined", False), options)
        for result in executor.map(run_fold, tasks):
            results.append(result)
            bar.advance()

    networks = simulations = None
    if tests := [result.networks for result in results if result.networks is not None]:
        networks = pd.concat([test.shares for test in tests], ignore_index=True)
        draws = slice(min(test.simulations.sizes["draw"] for test in tests))
        simulations = xr.concat([test.simulations.isel(draw=draws) for test in tests], "network")
    if unseen := [result.unseen_levels for result in results if result.unseen_levels]:
        record = record | {"unseen_levels": unseen}
    validation = Validation(
        model,
        data,
        reduce(_joined, [result.predictions for result in results]),
        networks,
        record | {"problems": {f.title: r.problems for f, r in zip(parts, results, strict=True)}},
        simulations,
    )
    if folder:
        _save(validation, folder)
    return validation


def _about_groups(model: Model) -> str:
    formulas = model.formulas.values() if isinstance(model, WithFormulas) else ()
    groups = dict.fromkeys(f"(1 | {g.term.label})" for each in formulas for g in each.groups)
    if not groups:
        return ""
    return (
        f"The random effects of {listed(groups)} are not refitted as held-out observations "
        "come in, and a group that a fold did not see has a fresh one. So these scores may "
        "understate what those effects are worth."
    )


def _part_divided_by(model: Model, data: xr.Dataset, by: str) -> Part:
    """The observations that have the label `by`. Any others are fitted in every fold."""
    choices = {
        str(name): part
        for part in parts_of(model, data)
        for name, variable in data.variables.items()
        if variable.ndim == 1
        and variable.dims[0] in part.observed.dims
        and (name in ("year", "network", part.observed.dims[0]) or variable.dtype.kind in "OUT")
    }
    if by not in choices:
        raise InputError(
            f"These data cannot be divided by {by}. Choose from: {', '.join(choices) or 'nothing'}."
        )
    return choices[by]


def _divide(
    part: Part,
    by: str,
    folds: int | None,
    start: int | None,
    train: Sequence[str | int] | None,
) -> list[Fold]:
    data, observed = part.data, part.observed
    if (train if by == "year" else start) is not None or (train is not None and folds is not None):
        raise InputError(
            "Give `start` only by year, and `train` only by group and without `folds`."
        )
    return by_year(observed, folds, start) if by == "year" else by_group(data, by, folds, train)


class _FoldResult(NamedTuple):
    predictions: xr.Dataset
    networks: among_networks.NetworkTest | None
    problems: list[str]
    unseen_levels: str


def _run_fold(
    model: Model,
    data: xr.Dataset,
    by: str,
    joined: bool,
    options: Mapping[str, Any],
    task: tuple[Fold, int, Path | None],
) -> _FoldResult:
    fold, seed, folder = task
    training = fold.training(data)
    model, unseen = with_held_out_levels(model, training, data)
    said = ""
    if unseen:
        said = (
            f"With {fold.title} held out, the fit saw nothing of {listed(unseen)}. Predictions "
            "that need such a level rest on its prior."
        )
    # `validate` warns once, for all folds.
    with warned_already(), labelled(f"holding out {fold.title}"):
        fitted = fit(model, training, seed=seed, out=folder, resume=folder is not None, **options)
    rng = np.random.default_rng(seed)
    held_out = xr.DataArray(fold.held_out, {fold.dim: data[fold.dim].values}, fold.dim)
    scored = _part_divided_by(model, data, by).data
    predictions = predict_and_score(
        fitted.model, scored, fitted.draws(), rng, training, held_out, at_most=_DRAWS
    )
    networks = None
    if by == "network" and "p_detected" in predictions:
        draws = fitted.draws(_DRAWS)
        networks = among_networks.simulate_networks(
            fitted.model, data, draws, held_out, rng, joined
        )
    return _FoldResult(predictions, networks, fitted.problems, said)


def _joined(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
    """Join folds, each NaN outside its own part. A baseline must have served in both."""
    joined = xr.merge(xr.align(first, second, join="inner"), compat="no_conflicts", join="exact")
    return joined.assign_attrs(max(first.attrs, second.attrs, key=lambda attrs: len(str(attrs))))


# --- The folder. Its record is written first, and gains "problems" when the results are whole.


def _begin(folder: Path | None, identity: dict[str, Any], hidden: bool) -> dict[str, Any]:
    """Settle the seed: that of the validation in `folder`, if there is one to resume."""
    record = {"format_version": FORMAT_VERSION, "seed": secrets.randbits(31)} | identity
    if folder and (folder / RECORD).exists():
        check_resumable(_read_record(folder), hidden, folder)
        return record | {"seed": _stored_seed(identity, folder)}
    if folder:
        records.write_record(folder / RECORD, record)
    return record


def _stored_seed(identity: Mapping[str, Any], folder: Path) -> int:
    stored = _read_record(folder)
    provenance.check_same_fit(stored, identity, folder)
    return stored["seed"]


def _read_record(folder: Path) -> dict[str, Any]:
    try:
        record = records.parse_record(folder / RECORD)
        records.check_keys(record, {"format_version": int})
        newer = record["format_version"] > FORMAT_VERSION
        if not newer:
            records.check_keys(record, _REQUIRED, _OPTIONAL)
            # A fold left out of the problems would pass for one that converged.
            if set(record.get("problems", record["folds"])) != set(record["folds"]):
                raise ValueError("its problems are not those of its folds")
    except ValueError as error:
        raise InputError(
            f"{folder / RECORD} is damaged ({error}). Restore it from a copy, or validate again "
            "with --overwrite."
        ) from error
    if newer:
        raise InputError(f"{folder} was written by a newer statespace. Install that to open it.")
    return record


def _save(validation: Validation, folder: Path) -> None:
    groups = {"observed_data": validation.data, "predictions": validation.predictions}
    if validation.networks is not None:
        groups["networks"] = validation.networks.to_xarray()
    if validation.simulations is not None:
        groups["simulations"] = validation.simulations
    tree = xr.DataTree.from_dict({name: group.drop_encoding() for name, group in groups.items()})
    labels = {
        "converged": validation.converged,
        "approximate": bool(validation.method.approximation or validation.approximation),
    }
    with scratch_folder(folder) as scratch:
        with atomic_path(scratch / _RESULTS) as path:
            path.write_bytes(tree.to_netcdf(None, engine="h5netcdf"))
        write_table(validation.scores.assign(**labels).reset_index(), scratch / _SCORES)
        records.write_record(scratch / RECORD, validation.record)
        replace_together(folder, {folder / n: scratch / n for n in (_RESULTS, _SCORES, RECORD)})


def load_validation(folder: str | Path) -> Validation:
    """Open the folder of a finished `validate`."""
    folder = Path(folder)
    record = _read_record(folder)
    if "problems" not in record:
        raise InputError(f"The validation in {folder} did not finish. Run it again with --resume.")
    try:
        with xr.open_datatree(folder / _RESULTS, engine="h5netcdf", decode_timedelta=False) as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        data, predictions = groups["observed_data"], groups["predictions"]
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{folder / _RESULTS} is missing or damaged ({error}). Validate again with --resume."
        ) from error
    networks = groups["networks"].to_dataframe() if "networks" in groups else None
    model = provenance.as_stored_in(record, create_model(record["model"], record["options"]), data)
    if record["format_version"] == 1:
        predictions = migrated_predictions(model, data, predictions, folder / _FOLDS)
    return Validation(model, data, predictions, networks, record, groups.get("simulations"))
