"""A finished fit, in memory and on disk."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from statespace.display import Overview
from statespace.errors import ConvergenceWarning, InputError, ModelWarning, PriorWarning
from statespace.fitting import own_units
from statespace.fitting.arviz_groups import arviz_groups, from_file, to_file, why_no_log_likelihood
from statespace.fitting.draws import flatten
from statespace.fitting.prior_influence import DOUBTFUL, Influence, prior_caveats, prior_influence
from statespace.fitting.provenance import as_stored_in
from statespace.fitting.route import route_in_brief, route_in_words
from statespace.inference.compat import to_arviz
from statespace.inference.diagnostics import RULE, RULES
from statespace.io import run_folder
from statespace.io.account import Account
from statespace.io.wording import some
from statespace.models.contract import Method, Model
from statespace.models.origin import with_origin
from statespace.models.registry import BUILT_IN, create_model
from statespace.wording import counted


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A model, its data and its posterior.

    Attributes
    ----------
    model : Model
    groups : dict of str to xarray.Dataset
        ``observed_data``, and with dimensions (chain, draw) ``posterior``, ``sample_stats`` and
        ``prior``. For evenly thinned draws there are also ``prior_predictive``,
        ``posterior_predictive`` (random effects kept), ``posterior_predictive_redrawn``,
        ``log_likelihood`` (one step ahead) and, where the model has them, ``hidden_states``.
        Give ArviZ `idata`, not these.
    summary : pandas.DataFrame
        For each parameter: mean, sd, central 95% interval, effective sample sizes and R-hat.
    record : dict
        Seed, settings, priors, versions, input hashes and timings, as in ``run.json``.
    """

    model: Model
    groups: dict[str, xr.Dataset]
    summary: pd.DataFrame
    record: dict[str, Any]

    @property
    def data(self) -> xr.Dataset:
        """The data that were fitted."""
        return self.groups["observed_data"]

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, by chain and draw."""
        return self.groups["posterior"]

    @property
    def idata(self) -> Any:
        """The fit as the installed ArviZ's own object.

        ``observed_data`` and the replicates hold the responses, and ``constant_data`` the rest of
        the data. A response with gaps is listed along one dimension, without them.

        There is a ``log_likelihood`` only where leaving one out is valid, as for movement and
        phenology. ``az.loo`` is not valid for models of time series: use `validate` and `compare`.
        """
        advice = {"log_likelihood": why_no_log_likelihood(self.model)}
        return to_arviz(arviz_groups(self.model, self.groups), advice)

    @property
    def method(self) -> Method:
        """How the posterior was sampled, and whether that is approximate."""
        return self.model.method(self.record["method"])

    @property
    def converged(self) -> bool:
        """Whether the draws met `convergence_rule` when they were made.

        Today that asks of every parameter an R-hat of at most 1.01, and bulk and tail ESS of 400.
        Patch, site and year effects have limits that allow for their number. Under 0.1% of the
        draws may diverge, and the sampler may stall in no tail of a parameter.
        """
        return bool(self.record["converged"])

    @property
    def problems(self) -> list[str]:
        """Why the fit has not converged, in sentences."""
        return list(self.record["problems"])

    @property
    def account(self) -> Account:
        """Which sheets, rows and columns were used. Empty if the run was stored without it."""
        return Account.from_record(self.record.get("account", {}))

    @property
    def convergence_rule(self) -> str:
        """What the verdict asked of the draws. A stored run keeps the rule of its day."""
        return RULES.get(self._rule_number, "the rule of a newer statespace was met")

    @property
    def convergence_notes(self) -> list[str]:
        """What stands beside the verdict: an earlier rule, divergences and restarts."""
        notes = []
        if self._rule_number < RULE:
            notes.append(
                f"This verdict is by an earlier rule, that {self.convergence_rule}. It did not "
                "judge tails or effects. Fit again to have today's."
            )
        diverging = self.groups.get("sample_stats", xr.Dataset()).get("diverging")
        if self.converged and diverging is not None and diverging.any():  # else among `problems`
            notes.append(
                f"{int(diverging.sum())} of the {diverging.size} draws diverged, so a small part "
                "of the posterior may be missed."
            )
        if shortenings := self.record.get("step_shortenings"):
            note = f"Divergences or stalls led to {counted(shortenings, 'cut')} in step size"
            if restarts := self.record["restarts"]:
                note += (
                    f", with {counted(restarts, 'restart')} that discarded "
                    f"{counted(self.record['discarded_draws'], 'draw')}"
                )
            notes.append(f"{note}.")
        return notes

    @property
    def shortcut_notes(self) -> list[str]:
        """Which shortcut gave the draws, with its check, and why any was given up."""
        return route_in_words(self.record)

    @property
    def _route_notes(self) -> list[str]:
        """The sampler's details stand above the estimates only where they may explain a failure."""
        return route_in_brief(self.record) if self.converged else self.shortcut_notes

    @cached_property
    def prior_influence(self) -> dict[str, Influence]:
        """For each estimated row of `summary`, whether it is "informed", "mostly prior" or other.

        The other verdicts are "depends on prior", "conflicts with prior" and "informed, beyond
        prior". Empty if the fit holds no draws from its prior.
        """
        if "prior" not in self.groups:
            return {}
        return prior_influence(self.model.resolved_priors(), self.posterior, self.groups["prior"])

    @property
    def prior_caveats(self) -> list[str]:
        """Which estimates their priors decide or drag, in sentences. Empty if there are none."""
        return prior_caveats(self.prior_influence)

    @cached_property
    def slopes(self) -> pd.DataFrame:
        """The slopes of numbers, for one sd and for one unit of their columns.

        ``mean``, ``lower`` and ``upper`` are as in `summary`, and ``per_unit_mean`` and so on are
        in ``unit``. Factors and curves have no such slopes: see `statespace.effects`.
        """
        return own_units.slope_table(self.model, self.groups.get("observed_data"), self.posterior)

    @property
    def _rule_number(self) -> int:
        return self.record.get("convergence_rule", 1)

    def draws(self, n: int | None = None, group: str = "posterior") -> xr.Dataset:
        """Take up to `n` evenly spaced draws (by default all), along one dimension ``draw``."""
        draws = flatten(self.groups[group], n)
        # A user may build a `Fit` from a posterior alone.
        return with_origin(draws, self.data) if "observed_data" in self.groups else draws

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the run folder, all but its report. An existing run is kept unless `overwrite`."""
        groups = to_file(self.model, self.groups)
        run_folder.save_run(Path(folder), groups, self.summary, self.record, overwrite)

    def _unused_columns(self) -> str:
        unused = self.account.unused
        return "; ".join(f"{some(headers, 10)} in {name}" for name, headers in unused.items())

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED. " + " ".join(self.problems)
        lines = [
            f"Fit of {self.model.name} by {self.method.name}: {verdict}",
            *self.convergence_notes,
            *self._route_notes,
        ]
        if self.method.approximation:
            lines.append(f"Approximate: {self.method.approximation}")
        if unused := self._unused_columns():
            lines.append(f"Unused columns: {unused}")
        lines += self.account.options_in_words()
        lines += [f"Caveat: {caveat}" for caveat in self.prior_caveats]
        lines.append(self._marked_summary().to_string(float_format="{:.4g}".format))
        return "\n".join([*lines, *self._slopes_in_words()])

    def _slopes_in_words(self) -> list[str]:
        slopes = own_units.in_words(self.slopes)
        return [f"In its own units, {name} is {words}." for name, words in slopes.items()]

    def _marked_summary(self) -> pd.DataFrame:
        """The summary, with a warning in each row that its prior decides."""
        marks = {row: str(kind) for row, kind in self.prior_influence.items() if kind in DOUBTFUL}
        if not marks:
            return self.summary
        return self.summary.assign(caveat=[marks.get(row, "") for row in self.summary.index])

    def _repr_html_(self) -> str:
        """For a notebook: the verdict, any approximation or caveat, and the head of the summary."""
        sizes, unused = self.posterior.sizes, self._unused_columns()
        doubt = " ".join(["These estimates cannot be trusted.", *self.problems])
        formats = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
        written = {
            name: column.map(formats.get(str(name), "{:.4g}").format, na_action="ignore")
            for name, column in self.summary.items()
        }
        return Overview(
            f"Fit of {self.model.name} by {self.method.name}, with {sizes['chain']} × "
            f"{sizes['draw']} draws",
            self._marked_summary().assign(**written),
            ".summary",
            unconverged="" if self.converged else doubt,
            approximations=[self.method.approximation or ""],
            findings=[
                *(["Converged."] if self.converged else []),
                *self.convergence_notes,
                *(f"Caveat: {caveat}" for caveat in self.prior_caveats),
            ],
            notes=[
                "Lower and upper bound the central 95% interval.",
                *self._route_notes,
                *([f"Unused columns: {unused}. See .account."] if unused else []),
                *self.account.options_in_words(),
                *self._slopes_in_words(),
            ],
        ).html()


def load(folder: str | Path) -> Fit:
    """Open a run folder.

    A run of a model of your own opens once that model's class has been defined or imported.

    Raises
    ------
    InputError
        If the folder is unfinished, damaged, or written by a newer version.

    Examples
    --------
    >>> import tempfile
    >>> import statespace as ss
    >>> counts = ss.read_series(ss.bundled_path("data/density/simulated-counts.csv"))
    >>> fit = ss.fit(ss.models.Ricker(), counts, seed=1, workers=1, replicates=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(folder)
    ...     again = ss.load(folder)
    >>> again.posterior.equals(fit.posterior)
    True
    """
    record = run_folder.read_record(Path(folder))
    summary = record.pop("summary")
    model = create_model(record["model"], record["options"])
    groups = from_file(run_folder.read_groups(Path(folder)))
    # An option that is missing takes its default, which is right only for one added since the fit.
    lacks_options = model.name in BUILT_IN and model.options().keys() - record["options"].keys()
    priors = model.resolved_priors().keys()
    if lacks_options and priors != set(record.get("priors", priors)):
        raise run_folder.damaged(Path(folder, run_folder.RECORD), "its options are incomplete")
    return Fit(as_stored_in(record, model, groups["observed_data"]), groups, summary, record)


def open_fit(fit: Fit | str | PathLike[str]) -> Fit:
    """Take a fit, or the folder that holds one, for a result that will rest on it.

    Raises
    ------
    InputError
        If it is neither, or if `load` cannot open the folder.

    Warns
    -----
    ConvergenceWarning
        If the fit did not converge. It points at the user's line, however deep the call.
    """
    if isinstance(fit, str | PathLike):
        fit = load(Path(fit))
    if not isinstance(fit, Fit):
        raise InputError(
            f"This needs a fit, and was given a value of type {type(fit).__name__}. "
            "Pass what ss.fit or ss.load returned, or the path of a run folder."
        )
    if not fit.converged:
        warnings.warn(
            f"This result rests on a fit of {fit.model.name} that did not converge, and cannot be "
            f"trusted. {' '.join(fit.problems)}".strip(),
            ConvergenceWarning,
            stacklevel=_level_of_user(),
        )
    return fit


def inherited_caveats(fit: Fit) -> list[str]:
    """The fit's `prior_caveats`, worded to stand beside a result that is made from it."""
    return [
        f"This rests on a fit that leans on its priors. {caveat}" for caveat in fit.prior_caveats
    ]


def warn_of_priors(fit: Fit) -> None:
    """Give a `PriorWarning` for a result made from this fit, if it has `prior_caveats`.

    A fit that did not converge has had the graver warning of `open_fit`.
    """
    if fit.converged and fit.prior_caveats:
        message = f"This result rests on a fit of {fit.model.name} that leans on its priors."
        warnings.warn(
            " ".join([message, *fit.prior_caveats]), PriorWarning, stacklevel=_level_of_user()
        )


def warn_of_model(sentences: Sequence[str]) -> None:
    """Give a `ModelWarning` that says these, if there are any."""
    if sentences:
        warnings.warn(" ".join(sentences), ModelWarning, stacklevel=_level_of_user())


def _level_of_user() -> int:
    """The `stacklevel`, for this function's caller, of the nearest line outside the package."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "statespace":
        frame, level = frame.f_back, level + 1
    return level
