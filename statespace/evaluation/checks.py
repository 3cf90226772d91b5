"""Predictive checks: could the fitted model have produced these data?

If the model is right, the data look like one more of its replicates. So the data are ranked among
the replicates, first cell by cell (one year, one size class), then for each statistic as a whole,
then over all statistics. The last ranking allows for the number of checks and for their
correlation, and needs no more replicates as checks are added.

These are posterior predictive checks (Gelman, Meng and Stern 1996, Statistica Sinica 6: 733–807),
with the min-P adjustment of Westfall and Young (1993, Resampling-Based Multiple Testing).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri
from scipy.stats import rankdata

from statespace.display import Displayed, Overview
from statespace.errors import InputError
from statespace.evaluation.fits import FitSource
from statespace.evaluation.residuals import TITLES, residual_patterns
from statespace.fitting.result import Fit, open_fit
from statespace.wording import readable

GROUPS = {
    "prior": "prior_predictive",
    "kept": "posterior_predictive",
    "redrawn": "posterior_predictive_redrawn",
}
LEVEL = 0.05
_NAMED_CELLS = 4


@dataclass(frozen=True)
class Check:
    """One statistic of the data, beside the same statistic of replicated data.

    Attributes
    ----------
    name, title : str
        As the model declares them.
    observed : xarray.DataArray
        A scalar, or along one labelled dimension.
    replicates : mapping of str to xarray.DataArray
        With ``draw`` first: from the ``"prior"``, and from the posterior with random effects
        ``"kept"`` (Method 1 of Harrison et al. 2011) or ``"redrawn"`` (Method 2).
    """

    name: str
    title: str
    observed: xr.DataArray
    replicates: Mapping[str, xr.DataArray]

    def pooled(self, source: str) -> np.ndarray:
        """A (1 + draw, cell) array: the data and then the replicates, NaN where the data are."""
        observed = self.observed.values.reshape(1, -1)
        replicates = self.replicates[source]
        values = np.vstack([observed, replicates.values.reshape(replicates.sizes["draw"], -1)])
        return np.where(np.isnan(observed), np.nan, values.astype(float))


@dataclass(frozen=True, repr=False)
class Checks(Displayed):
    """The predictive checks of a fit.

    Attributes
    ----------
    statistics : mapping of str to Check
    table : pandas.DataFrame
        For each ``statistic``, source of ``replicates`` and ``cell``: the ``observed`` value, the
        replicates' ``median`` and 95% interval (``lower``, ``upper``), and a two-sided ``p_value``.
    verdicts : pandas.DataFrame
        For each statistic and posterior source: its ``p_value`` over all cells, ``p_adjusted``
        for the number of checks, and the ``verdict``: "misfit" if ``p_adjusted`` is at most 0.05,
        "doubtful" if only ``p_value`` is, else "consistent".
    misfits, doubts : tuple of str
        A sentence for each statistic with that verdict.
    fit : Fit or None
        The fit that was checked.
    """

    statistics: Mapping[str, Check]
    table: pd.DataFrame
    verdicts: pd.DataFrame
    misfits: tuple[str, ...]
    doubts: tuple[str, ...]
    fit: Fit | None = None

    def _overview(self) -> Overview:
        findings = [f"Misfit. {sentence}" for sentence in self.misfits]
        findings += [f"Doubtful. {sentence}" for sentence in self.doubts]
        if not self.statistics:
            findings = ["These data define none of the model's checks, so none was made."]
        # A statistic has a verdict for each kind of replicate, and stands by the worse.
        worst = self.verdicts.sort_values(["p_adjusted", "p_value"]).drop_duplicates("statistic")
        overview = Overview(
            "Predictive checks",
            worst.set_index("statistic"),
            ".verdicts",
            findings=findings or ["No misfit was found, which does not prove the model right."],
        )
        if self.fit is None:
            return overview
        return replace(
            overview,
            title=f"Predictive checks of {self.fit.model.name}",
            unconverged="" if self.fit.converged else "Do not rely on these checks.",
            approximations=[self.fit.method.approximation or ""],
            simulated=bool(self.fit.data.attrs.get("simulated")),
        )


def check(fit: FitSource) -> Checks:
    """Compare the model's statistics of the data with those of the fit's stored replicates.

    For yearly counts, the one-step residuals are also checked for a lean to one side, a trend,
    autocorrelation at lags 1 and 2, and a dependence on the count two years before.

    The data were also used in fitting, so the tail probabilities are conservative: a misfit is
    real evidence against the model, but passing does not show that it is right.

    Parameters
    ----------
    fit : Fit or path

    Raises
    ------
    InputError
        If the fit was made without replicates.

    Examples
    --------
    >>> checks = ss.check("runs/ricker")
    >>> list(checks.verdicts)
    ['statistic', 'replicates', 'p_value', 'p_adjusted', 'verdict']
    >>> misfits = checks.verdicts.query("verdict == 'misfit'")
    """
    fit = open_fit(fit)
    if GROUPS["kept"] not in fit.groups:
        raise InputError("This fit has no replicated data to check. Fit again with replicates=200.")
    replicated = {
        source: _statistics_of_replicates(fit, group)
        for source, group in GROUPS.items()
        if group in fit.groups
    }
    checks = [
        Check(
            statistic.name,
            statistic.title,
            statistic.value,
            {source: values[statistic.name] for source, values in replicated.items()},
        )
        for statistic in fit.model.statistics(fit.data)
    ]
    return replace(judge([*checks, *_residual_checks(fit)]), fit=fit)


def _residual_checks(fit: Fit) -> list[Check]:
    """For yearly counts. Noise stands for the replicates, as `residuals` explains."""
    stored = fit.groups[GROUPS["kept"]].sizes
    patterns = residual_patterns(fit, stored["chain"] * stored["draw"]).overall
    return [
        Check(
            name, TITLES[name], xr.DataArray(row[0]), {"kept": xr.DataArray(row[1:], dims="draw")}
        )
        for name, row in patterns.items()
    ]


def _statistics_of_replicates(fit: Fit, group: str) -> dict[str, xr.DataArray]:
    replicates = fit.draws(group=group)
    draws = replicates.sizes["draw"]
    return {
        s.name: (s.value if "draw" in s.value.dims else s.value.expand_dims(draw=draws)).transpose(
            "draw", ...
        )
        for s in fit.model.statistics(fit.data.assign(replicates.data_vars))
    }


def judge(checks: list[Check]) -> Checks:
    """Rank the data among the replicates. Statistics that the data leave undefined are skipped."""
    checks = [each for each in checks if each.observed.notnull().any()]
    table = pd.DataFrame(
        [row for each in checks for source in each.replicates for row in _cells(each, source)],
        columns=[
            *("statistic", "replicates", "cell"),
            *("observed", "median", "lower", "upper", "p_value"),
        ],
    )
    tests = [(each, source) for each in checks for source in each.replicates if source != "prior"]
    single, adjusted = _p_values([each.pooled(source) for each, source in tests])
    verdicts = pd.DataFrame(
        {
            "statistic": [each.name for each, _ in tests],
            "replicates": [source for _, source in tests],
            "p_value": single,
            "p_adjusted": adjusted,
            "verdict": np.select(
                [adjusted <= LEVEL, single <= LEVEL], ["misfit", "doubtful"], "consistent"
            ),
        }
    )
    sentences: dict[str, list[str]] = {"misfit": [], "doubtful": []}
    for each in checks:
        own = verdicts[verdicts.statistic == each.name]
        for verdict, found in sentences.items():
            if sources := list(own.replicates[own.verdict == verdict]):
                cells = table[(table.statistic == each.name) & (table.replicates == sources[0])]
                found.append(_sentence(each, cells, sources[0]))
                break
    return Checks(
        {each.name: each for each in checks},
        table,
        verdicts,
        tuple(sentences["misfit"]),
        tuple(sentences["doubtful"]),
    )


def _tail(pooled: np.ndarray) -> np.ndarray:
    """The two-sided tail probability of each value within its column. Ties count in both tails."""
    at_most = rankdata(pooled, "max", axis=0, nan_policy="omit")
    at_least = rankdata(-pooled, "max", axis=0, nan_policy="omit")
    defined = np.maximum((~np.isnan(pooled)).sum(axis=0), 1)
    return np.minimum(2 * np.minimum(at_most, at_least) / defined, 1.0)


def _discrepancy(pooled: np.ndarray) -> np.ndarray:
    """How far each row lies from the others: the root mean square of its cells' normal scores."""
    scores = -ndtri(_tail(pooled) / 2)
    # A rank cannot tell "just outside" from "far outside", so the outermost value also scores
    # its distance from the next. Otherwise one very wrong year would hide among good ones.
    for column, values in zip(scores.T, pooled.T, strict=True):
        order = np.argsort(values)
        order = order[np.isfinite(values[order])]
        if len(order) > 2 and values[order[0]] < values[order[-1]]:
            scaled = values[order] / np.abs(values[order]).max()
            column[order[0]] += (scaled[1] - scaled[0]) / scaled.std()
            column[order[-1]] += (scaled[-1] - scaled[-2]) / scaled.std()
    cells = np.maximum((~np.isnan(scores)).sum(axis=1), 1)
    return np.sqrt(np.nansum(scores**2, axis=1) / cells)


def _p_values(tests: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each test's own p-value, and the share of data sets whose worst test is as bad as it."""
    if not tests:
        return np.empty(0), np.empty(0)
    discrepancy = np.column_stack([_discrepancy(pooled) for pooled in tests])
    as_bad = rankdata(-discrepancy, "max", axis=0)
    # Every test has a worst data set. Among those, the one that stands farthest clear is worse.
    clear = (discrepancy - np.sort(discrepancy, axis=0)[-2]) / (discrepancy.std(axis=0) + 1e-12)
    standing = as_bad - np.arctan(clear) / np.pi
    worst = standing.min(axis=1, keepdims=True)
    return as_bad[0] / len(as_bad), (worst <= standing[0]).mean(axis=0)


def _cells(each: Check, source: str) -> list[tuple]:
    pooled = each.pooled(source)
    labels = each.observed[each.observed.dims[0]].values if each.observed.dims else [""]
    rows = []
    for label, values, p in zip(labels, pooled.T, _tail(pooled)[0], strict=True):
        replicates = values[1:][~np.isnan(values[1:])]
        if replicates.size:
            spread = np.quantile(replicates, [0.5, 0.025, 0.975], method="inverted_cdf")
            rows.append((each.name, source, str(label), values[0], *spread, p))
    return rows


def _sentence(each: Check, cells: pd.DataFrame, source: str) -> str:
    condition = "" if source == "kept" else ", once its random effects are drawn afresh"
    if not each.observed.dims:
        cell = cells.iloc[0]
        side = "higher" if cell.observed > cell["median"] else "lower"
        return (
            f"The {each.title} is {side} than the model expects{condition}: "
            f"{readable(cell.observed)} observed, against {readable(cell.lower)} to "
            f"{readable(cell.upper)} (95% interval)."
        )
    parts = []
    for side, outside in (
        ("higher", cells.observed > cells.upper),
        ("lower", cells.observed < cells.lower),
    ):
        if labels := list(cells.cell[outside]):
            more = len(labels) - _NAMED_CELLS
            named = ", ".join(labels[:_NAMED_CELLS]) + (f" and {more} more" if more > 0 else "")
            parts.append(f"{side} for {named}")
    detail = " and ".join(parts) or "a little off throughout"
    return f"The {each.title} departs from what the model expects{condition}: it is {detail}."
