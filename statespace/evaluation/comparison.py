"""Which model predicts best, and whether the data can tell."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from statespace.display import Displayed, Overview
from statespace.errors import ConvergenceWarning, InputError
from statespace.evaluation import among_networks, validation
from statespace.evaluation.like_with_like import (
    require_same_data,
    what_was_not_scored,
    what_was_scored,
)
from statespace.evaluation.scoreboard import MAX_PARETO_K, SHOWN_SCORES, Scoreboard, joined, line_up
from statespace.evaluation.scores import predict_and_score
from statespace.evaluation.validation import Validation, load_validation
from statespace.fitting.result import Fit, load
from statespace.models.observations import Part, parts_of
from statespace.wording import listed

Run = Fit | Validation

IN_SAMPLE, LEAVE_ONE_OUT = "in-sample", "PSIS-LOO"

_DRAWS, _LOO_DRAWS = 400, 2000
_MIN_LOO_DRAWS = 100
# Below this total difference in log score, its standard error is itself unreliable.
_SMALLEST_TOTAL = 4.0
_MAX_UNRELIABLE_SHARE = 0.05
_FEW_GROUPS = 60  # below which Student's t widens an interval beyond two standard errors
_FAILED_BY = 0.1  # a regression whose log score is this far below a constant's has broken down
_IRREGULAR_PLURALS = {"patch": "patches", "series": "series", "sex": "sexes"}


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayed):
    """Models and baselines, scored on the same observations.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each model, best first, then for each baseline. ``log_score`` is the mean for one
        observation (higher is better), and ``difference`` is from the best model.
    best : str or None
        The model that is clearly better than all the others, if there is one.
    verdict : str
        In plain words. It begins "Cannot tell" if there are rivals and no best.
    against_baselines : str
        How the highest-scoring model stands to the best baseline.
    cautions : tuple of str
        What limits this evidence.
    evidence : str
        "in-sample", "PSIS-LOO", or for validations "held-out years", "held-out networks", ...
    runs : mapping of str to Fit or Validation
    folders : mapping of str to pathlib.Path
        For the runs that were given as folders.
    scoreboard : Scoreboard
        The scores of each observation.
    scored : str
        Which observations were scored. Any that were fitted and not scored are in `cautions`.
    """

    table: pd.DataFrame
    best: str | None
    verdict: str
    against_baselines: str
    cautions: tuple[str, ...]
    evidence: str
    runs: Mapping[str, Run]
    folders: Mapping[str, Path]
    scoreboard: Scoreboard
    scored: str = ""

    @property
    def converged(self) -> bool:
        """Whether every run converged."""
        return all(run.converged for run in self.runs.values())

    def _overview(self) -> Overview:
        users: dict[str, list[str]] = {}
        for name, run in self.runs.items():
            for error in approximations(run):
                users.setdefault(error, []).append(name)
        unconverged = listed(name for name, run in self.runs.items() if not run.converged)
        return Overview(
            f"Scores, {self.evidence}",
            self.table.filter(SHOWN_SCORES),
            ".table",
            unconverged=f"Do not rely on the scores of {unconverged}." if unconverged else "",
            approximations=[f"{listed(names)}. {error}" for error, names in users.items()],
            simulated=any(run.data.attrs.get("simulated") for run in self.runs.values()),
            findings=[self.verdict, self.against_baselines, self.scored],
            notes=self.cautions,
        )


def compare(
    runs: Mapping[str, Run | str | PathLike[str]] | Iterable[Run | str | PathLike[str]],
    *,
    seed: int = 0,
) -> Comparison:
    """Score models of the same data by their one-step-ahead predictions.

    Models are compared on their likelihood, which must be of the same kind: whole capture
    histories, counts, or rearing records together with first captures. A model of counts and one of
    presence are compared on whether anything was seen. The result says what was left unscored.

    Fits are scored in-sample, which flatters flexible models, unless PSIS-LOO is valid for all of
    them. Validations are scored on their held-out data.

    Parameters
    ----------
    runs : mapping or sequence
        Results of `fit`, or of `validate`, or their folders; by name if a mapping.
    seed : int
        For the simulation in predicting.

    Raises
    ------
    InputError
        If the runs are of different data, likelihoods or folds, or mix fits with validations.

    Warns
    -----
    ConvergenceWarning
        If any run did not converge.

    Examples
    --------
    Name a run for each model. One alone is set against the simple baselines.

    >>> comparison = ss.compare({"Ricker": "runs/ricker"})
    >>> comparison.evidence, comparison.table.index[0]
    ('in-sample', 'Ricker')
    """
    opened, folders = open_runs(runs)
    require_same_data(opened)
    evidence = _evidence(opened)
    board = _scoreboard(opened, evidence, seed)

    table = board.table()
    table.insert(1, "evidence", evidence)
    if evidence == LEAVE_ONE_OUT:
        table.loc[table.role == "baseline", "evidence"] = IN_SAMPLE
    table["converged"] = pd.Series({name: run.converged for name, run in opened.items()})
    table["approximate"] = pd.Series({n: bool(approximations(r)) for n, r in opened.items()})
    for name, run in opened.items():
        if isinstance(run, Validation) and run.networks is not None:
            among_networks.add_regressions(table, name, run.networks)
    best, verdict = _verdict(board, opened, evidence)
    if not all(run.converged for run in opened.values()):
        warnings.warn(verdict, ConvergenceWarning, stacklevel=2)
    return Comparison(
        table,
        best,
        verdict,
        _against_baselines(board, evidence),
        tuple(_cautions(board, opened, evidence)),
        evidence,
        opened,
        folders,
        board,
        what_was_scored(board, next(iter(opened.values()))),
    )


def approximations(run: Run) -> list[str]:
    """What is approximate in a run's scores: its method, and how a validation's effects learnt."""
    learning = run.approximation if isinstance(run, Validation) else None
    return [text for text in (run.method.approximation, learning) if text]


def open_runs(runs: Mapping | Iterable) -> tuple[dict[str, Run], dict[str, Path]]:
    """Fits and validations by name, and the folders of those that were given as folders."""
    if isinstance(runs, Run | str | PathLike):
        runs = [runs]
    given = list(runs.values() if isinstance(runs, Mapping) else runs)
    if not given:
        raise InputError("There is nothing to compare. Give fits, validations or their folders.")
    if isinstance(runs, Mapping):
        names = [str(name) for name in runs]
    else:
        names = [r.model.name if isinstance(r, Run) else Path(r).resolve().name for r in given]
        uses = Counter(names)
        names = [f"{name} ({i})" if uses[name] > 1 else name for i, name in enumerate(names, 1)]
    opened, folders = {}, {}
    for name, run in zip(names, given, strict=True):
        if not isinstance(run, Run):
            folders[name] = Path(run).resolve()
            run = load_validation(run) if (Path(run) / validation.RECORD).exists() else load(run)
        opened[name] = run
    return opened, folders


def _evidence(runs: Mapping[str, Run]) -> str:
    fits = [run for run in runs.values() if isinstance(run, Fit)]
    if len(fits) == len(runs):
        valid = all(
            run.model.conditionally_independent
            and run.posterior.sizes["chain"] * run.posterior.sizes["draw"] >= _MIN_LOO_DRAWS
            for run in fits
        )
        # Leaving out a count is not leaving out a presence.
        kinds = [
            {run.model.density_kind(part.data) for part in parts_of(run.model, run.data)}
            for run in fits
        ]
        alike = bool(set.intersection(*kinds))
        return LEAVE_ONE_OUT if valid and alike else IN_SAMPLE
    if fits:
        raise InputError(
            "Fits are scored on the data that they saw, and validations on held-out data, so they "
            "cannot be mixed. Validate every model, or compare fits only."
        )
    designs = {(run.record["by"], *run.record["folds"]) for run in runs.values()}
    if len(designs) > 1:
        listed = "; ".join(
            f"{name}: {', '.join(run.record['folds'])}" for name, run in runs.items()
        )
        raise InputError(
            f"These validations held out different data ({listed}). Validate all in the same way."
        )
    by = designs.pop()[0]
    return f"held-out {_plural(by)}"


def _scoreboard(runs: Mapping[str, Run], evidence: str, seed: int) -> Scoreboard:
    """Score every part of the data that all the runs predict."""
    own = {
        name: [run.held_out] if isinstance(run, Validation) else parts_of(run.model, run.data)
        for name, run in runs.items()
    }
    if all(len(parts) == 1 for parts in own.values()):  # which may be of counts and of presence
        matched = [{name: parts[0] for name, parts in own.items()}]
    else:
        by_response: dict[str, dict[str, Part]] = {}
        for name, parts in own.items():
            for part in parts:
                by_response.setdefault(part.response, {})[name] = part
        matched = [shared for shared in by_response.values() if len(shared) == len(runs)]
    if not matched:
        raise InputError(
            f"{listed(runs)} have no sort of observation in common. Fit all to the same files."
        )
    boards = []
    for shared in matched:
        first = next(iter(shared.values()))
        predictions = {n: _predictions(runs[n], part, evidence, seed) for n, part in shared.items()}
        observed = {name: part.observed for name, part in shared.items()}
        boards.append(line_up(predictions, observed, first.data, first.sequence))
    return joined(boards)


def _predictions(run: Run, part: Part, evidence: str, seed: int) -> xr.Dataset:
    if isinstance(run, Validation):
        return run.predictions
    loo = evidence == LEAVE_ONE_OUT
    draws, rng = run.draws(_LOO_DRAWS if loo else _DRAWS), np.random.default_rng(seed)
    return predict_and_score(run.model, part.data, draws, rng, part.data, leave_one_out=loo)


def _clearly_worse(board: Scoreboard, name: str, other: str) -> bool:
    difference, _, _, upper = board.difference(name, other)
    return upper < 0 and -difference * len(board.observations) >= _SMALLEST_TOTAL


def _gap(board: Scoreboard, name: str, other: str) -> str:
    difference, error, _, _ = board.difference(name, other)
    if math.isinf(difference):
        return "one of them gives no chance to something that was observed"
    gap = f"log score {abs(difference):.3f} apart for each observation"
    return gap + (f", standard error {error:.3f}" if math.isfinite(error) else "")


def _why_unclear(board: Scoreboard, name: str, other: str) -> str:
    """Which test of `_clearly_worse` a gap fails, as a sentence with a space before it."""
    difference, error, lower, upper = board.difference(name, other)
    if not math.isfinite(upper - lower):
        return ""
    if difference < 0:
        difference, lower, upper = -difference, -upper, -lower
    if lower > 0:
        total = difference * len(board.observations)
        return (
            f" Over all the observations that comes to {total:.2g}, and a clear lead needs "
            f"{_SMALLEST_TOTAL:g}."
        )
    said = f" The 95% interval of that gap, {lower:.3f} to {upper:.3f}, includes 0."
    reasons = []
    groups = {label: board.observations[label].nunique() for label in board.groupings}
    if groups and (fewest := min(groups.values())) < _FEW_GROUPS:
        label = min(groups, key=groups.__getitem__)
        reasons.append(f"only {fewest} {_plural(label)} were scored")
    if len(board.models) > 2:
        reasons.append(f"it allows for comparing {len(board.models)} models")
    if reasons and difference > 2 * error:
        said += f" It is wider than two standard errors because {listed(reasons)}."
    return said


def _plural(label: str) -> str:
    return _IRREGULAR_PLURALS.get(label, label + "s")


def _rests_on_unreliable_scores(board: Scoreboard, leader: str, rivals: list[str]) -> bool:
    """Whether PSIS-LOO failed often, or just where the leader gained what makes its lead clear."""
    for name in board.models:
        failed, left_out = board.unreliable(name)
        if failed > _MAX_UNRELIABLE_SHARE * left_out:
            return True
    own = board.pointwise[leader]
    for name in rivals:
        gains = (own.log_score - board.pointwise[name].log_score).clip(lower=0)
        doubtful = gains[~(own.pareto_k <= MAX_PARETO_K)].sum() / len(own)
        if -doubtful < board.difference(name, leader)[3] < 0:
            return True
    return False


def _verdict(board: Scoreboard, runs: Mapping[str, Run], evidence: str) -> tuple[str | None, str]:
    leader, *rivals = board.ranked(models=True)
    if unconverged := [name for name, run in runs.items() if not run.converged]:
        return None, (
            f"Cannot tell: {' and '.join(unconverged)} did not converge, so the scores cannot be "
            "trusted."
        )
    if not rivals:
        return None, f"Only {leader} was scored ({evidence}), so there is no choice of model."
    validations = {name: run for name, run in runs.items() if isinstance(run, Validation)}
    outdated = [name for name, run in validations.items() if run.outdated]
    if outdated and len({run.record["format_version"] for run in validations.values()}) > 1:
        return None, (
            f"Cannot tell: an earlier statespace validated {listed(outdated)} in a way that "
            "lowered the scores. Validate all the models with this one."
        )
    if evidence == LEAVE_ONE_OUT and _rests_on_unreliable_scores(board, leader, rivals):
        return None, (
            "Cannot tell: PSIS-LOO is unreliable for too many observations. "
            "Use “statespace validate”, which refits."
        )
    if close := [name for name in rivals if not _clearly_worse(board, name, leader)]:
        worse = [name for name in rivals if name not in close]
        return None, (
            f"Cannot tell {leader} from {' or '.join(close)}. {leader} scores highest "
            f"({evidence}), but its lead over {close[0]} is too small or too uneven to rely on "
            f"({_gap(board, close[0], leader)}).{_why_unclear(board, close[0], leader)}"
            + (f" Clearly worse: {', '.join(worse)}." if worse else "")
        )
    how = {
        IN_SAMPLE: "matches the fitted data",
        LEAVE_ONE_OUT: "predicts left-out observations",
    }.get(evidence, f"predicts {evidence}")
    runner_up = rivals[0] + ("" if len(rivals) == 1 else ", the next best")
    verdict = f"{leader} {how} better than {runner_up} ({_gap(board, rivals[0], leader)})."
    if evidence == IN_SAMPLE:
        verdict += " That does not show that it forecasts better."
    return leader, verdict


def _against_baselines(board: Scoreboard, evidence: str) -> str:
    leader, baselines = board.ranked(models=True)[0], board.ranked(models=False)
    if not baselines:
        return "These models offer no simple baseline, so the best of them may still be poor."
    best = baselines[0]
    close = [name for name in baselines if not _clearly_worse(board, name, leader)]
    further = ""
    if not close:
        standing, further = "scores clearly better than", ", and than every other."
    elif _clearly_worse(board, leader, best):
        standing, further = "scores clearly worse than", "."
    elif best in close:
        behind = board.difference(leader, best)[0] < 0
        standing = (
            "scores worse, though not clearly, than" if behind else "is not clearly better than"
        )
        further = f".{_why_unclear(board, best, leader)}"
    else:
        standing = "scores clearly better than"
        further = (
            f", the best of them. But its lead over “{close[0]}” is too uneven to rely on "
            f"({_gap(board, close[0], leader)}).{_why_unclear(board, close[0], leader)}"
        )
    opening = "In-sample, which favours the model, " if evidence == IN_SAMPLE else ""
    gap = _gap(board, best, leader)
    return f"{opening}{leader} {standing} the simple baseline “{best}” ({gap}){further}"


def _failed_baselines(board: Scoreboard) -> list[str]:
    """Those that score far below the constant, which each of them could have imitated."""
    means = {name: board.pointwise[name].log_score.mean() for name in board.ranked(models=False)}
    floor = means.get("constant rate", -math.inf) - _FAILED_BY
    return [name for name, mean in means.items() if mean < floor]


def _cautions(board: Scoreboard, runs: Mapping[str, Run], evidence: str) -> Iterable[str]:
    if evidence == IN_SAMPLE:
        yield (
            "These scores are in-sample: each model is scored on the data that it was fitted to, "
            "with any year and place effects already known. That flatters flexible models, "
            "and those fitted directly to what is scored. To choose a model for prediction, run "
            "“statespace validate” on each, and compare those folders."
        )
    for name, run in runs.items():
        if isinstance(run, Validation):
            yield from (f"{name}: {caution}" for caution in run.cautions)
    if failed := _failed_baselines(board):
        yield (
            f"Scoring far below a constant rate, {listed(f'“{name}”' for name in failed)} broke "
            "down on these data. A lead over that says nothing for a model."
        )
    yield from what_was_not_scored(board, runs)
    for name in runs:
        unreliable, left_out = board.unreliable(name) if evidence == LEAVE_ONE_OUT else (0, 0)
        if unreliable:
            yield (
                f"PSIS-LOO is unreliable for {unreliable} of {left_out} left-out "
                f"observations under {name} (Pareto k above {MAX_PARETO_K}), so its score is "
                "probably too high."
            )
        if impossible := int(np.isinf(board.pointwise[name].log_score).sum()):
            yield f"{name} gives no chance at all to {impossible} of the observations."
    if approximate := [name for name, run in runs.items() if run.method.approximation]:
        yield f"Fitted by an approximate method: {', '.join(approximate)}."
    if "year" in board.observations and board.observations.year.nunique() == 1:
        yield "Only one year is scored, so the standard errors leave out variation between years."
