"""Summaries of a posterior, and the test of whether it has converged.

Chains that have converged agree with each other (rank-normalised split R-hat) and hold enough
independent information about the middle and both tails (effective sample size, ESS). The statistics
and their limits for parameters are those of Vehtari et al. (2021). Effects are many, so the worst
of them looks bad by chance, and their limits widen with their number.

Those statistics cannot see a region that no chain enters, such as the neck of a funnel, where the
steps of NUTS are too long. Divergent paths mark such a region, but few do: most turn back before
their error is large enough. So its edge is also looked for directly, as a tail of a parameter in
which the sampler stalls, accepting far fewer of its steps than elsewhere.

References
----------
Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). Rank-normalization,
folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis
16, 667–718.
"""

import math
from collections.abc import Container, Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # its subpackages load on first use
import xarray as xr

from statespace.inference import compat

MAX_R_HAT = 1.01
MIN_ESS = 400
#: In a funnel, the share of the posterior that is missed is many times the share that diverges.
MAX_DIVERGENT_SHARE = 0.001

#: A run records the number of the rule that judged it. One that records none was judged by rule 1.
RULE = 2
RULES = {
    1: "every parameter has an R-hat of at most 1.01 and a bulk effective sample size of 400 or "
    "more, and under 1% of the draws diverged",
    2: f"every parameter has an R-hat of at most {MAX_R_HAT} and bulk and tail effective sample "
    f"sizes of {MIN_ESS} or more, the patch, site and year effects meet limits that allow for "
    f"their number, under {MAX_DIVERGENT_SHARE:.1%} of the draws diverged, and the sampler stalled "
    "in no parameter's tail",
}

_MIN_DRAWS = 8  # with fewer, the diagnostics are not defined
_DIAGNOSTICS = ["ess_bulk", "ess_tail", "r_hat"]
_FALSE_ALARMS = 0.05  # the chance that any of a fit's well-mixed effects exceeds the R-hat limit
_LOG_ESS_ERROR = 0.3  # the sd that gives the long lower tail of log estimates of an ESS of 400
# The sampler stalls if, in the outermost draws, it accepts under this share of what it does in all.
_STALLING, _OUTERMOST_SHARE, _FEWEST_OUTERMOST = 0.5, 0.01, 20
# Shorter steps soon cure a tail that is merely stiff, whereas in a neck the stall only moves
# deeper. So after this many shortenings, a milder stall counts.
_MANY_SHORTENINGS, _STALLING_STILL = 2, 0.8
# So does one over a wider tail of a parameter that also mixes slowly, as the sd of a funnel does.
_SLOW_MIXING, _WIDER_TAIL, _DRAGGING = 0.12, 5, 0.85
_SETTLED_SHARE = 0.95
_ROUNDING = 1e-12
_HUGE = 1e300


class Limits(NamedTuple):
    """The greatest R-hat and the least ESS that pass."""

    r_hat: float = MAX_R_HAT
    ess: float = MIN_ESS


def summarise(posterior: xr.Dataset, fixed: frozenset[str] = frozenset()) -> pd.DataFrame:
    """Tabulate each element of each variable: mean, sd, central 95% interval and diagnostics.

    Variables in `fixed` were not estimated, and get no diagnostics. Any other that never moved
    gets the worst possible.
    """
    rows = {}
    for variable, label, draws in elements(posterior):
        diagnostics = [np.nan] * 3 if variable in fixed else _diagnose(draws)
        with np.errstate(all="ignore"):
            interval = np.quantile(draws, [0.025, 0.975])
            rows[label] = [draws.mean(), draws.std(), *interval, *diagnostics]
    columns = ["mean", "sd", "lower", "upper", *_DIAGNOSTICS]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")


def diagnose_effects(effects: xr.Dataset) -> pd.DataFrame:
    """Tabulate the ESS and R-hat of each effect or hidden state that has something to judge.

    They are taken one at a time, so that thousands need no more memory than one.
    """
    rows = {}
    for _, label, draws in elements(effects):
        # The diagnostics use ranks, so any extreme number can stand for one that is not finite.
        finite = np.nan_to_num(draws, nan=-_HUGE, posinf=_HUGE, neginf=-_HUGE)
        if not _is_settled(finite):
            rows[label] = _diagnose(finite)
    return pd.DataFrame.from_dict(rows, orient="index", columns=_DIAGNOSTICS, dtype=float)


def limits_for_effects(count: int, chains: int) -> Limits:
    """The limits that the worst of `count` effects meets, if each truly has an ESS of `MIN_ESS`.

    The variance among the means of m half chains is then a χ² with m − 1 degrees of freedom, which
    bounds R-hat. The least of n normal errors in log ESS lies about √(2 log n) sds below zero.
    """
    count, halves = max(count, 1), 2 * max(chains, 2)  # a lone chain is judged as two
    among = scipy.special.chdtri(halves - 1, _FALSE_ALARMS / count) / (halves - 1)
    r_hat = math.sqrt(1 + among * halves / MIN_ESS)
    ess = MIN_ESS * math.exp(-_LOG_ESS_ERROR * math.sqrt(2 * math.log(count)))
    return Limits(round(r_hat, 3), round(ess))


def mixing_problems(table: pd.DataFrame, limits: Limits) -> list[str]:
    """Say, in sentences, which rows of a table of diagnostics miss the limits."""
    problems = []
    estimated = table.dropna(subset="ess_bulk")
    apart = estimated["r_hat"].fillna(np.inf).sort_values(ascending=False)
    if len(apart := apart[apart > limits.r_hat]):
        problems.append(
            f"The chains disagree (R-hat above {limits.r_hat}) about {_listed(apart, '.3f')}."
        )
    scarce = estimated["ess_bulk"] < limits.ess
    if len(bulk := estimated.loc[scarce, "ess_bulk"].sort_values()):
        problems.append(f"There are under {limits.ess} effective draws of {_listed(bulk, '.0f')}.")
    tails = estimated.loc[~scarce, "ess_tail"].sort_values()
    if len(tails := tails[tails < limits.ess]):
        problems.append(
            f"There are under {limits.ess} effective draws in the tails of {_listed(tails, '.0f')}."
        )
    return problems


def divergence_problems(diverging: np.ndarray) -> list[str]:
    """Say so, if too many of the draws diverged."""
    if diverging.mean() < MAX_DIVERGENT_SHARE:
        return []
    return [
        f"{diverging.sum()} of the {diverging.size} draws diverged ({diverging.mean():.1%}), so "
        "part of the posterior may be missed."
    ]


def stalling_problems(
    parameters: xr.Dataset, acceptance: np.ndarray, shortenings: int
) -> list[str]:
    """Name the tails in which NUTS stalls, given the acceptance rate of each draw (chain, draw)."""
    count = max(round(_OUTERMOST_SHARE * acceptance.size), _FEWEST_OUTERMOST)
    least = _STALLING if shortenings < _MANY_SHORTENINGS else _STALLING_STILL
    stalled = {}
    for _, label, draws in elements(parameters):
        if not np.ptp(draws):
            continue
        rising = acceptance.ravel()[np.argsort(draws, axis=None)]
        for side, inwards in (("low", rising), ("high", rising[::-1])):
            outermost, wider = inwards[:count].mean(), inwards[: _WIDER_TAIL * count].mean()
            if outermost < least * acceptance.mean():
                stalled[f"{side} {label}"] = outermost
            elif wider < _DRAGGING * acceptance.mean() and _mixes_slowly(draws):
                stalled[f"{side} {label}"] = wider
    if not stalled:
        return []
    tails = pd.Series(stalled).sort_values()
    return [
        f"The sampler accepts {acceptance.mean():.0%} of its steps, but stalls at "
        f"{_listed(tails, '.0%')}, so what lies beyond may be missed."
    ]


def least_ess(table: pd.DataFrame) -> float:
    """The smallest ESS, of bulk or tail, in a table of diagnostics; infinite if it has none."""
    return float(np.nanmin(table[["ess_bulk", "ess_tail"]].to_numpy(float), initial=np.inf))


def _diagnose(draws: np.ndarray) -> list[float]:
    if draws.shape[1] < _MIN_DRAWS or not np.isfinite(draws).all() or np.ptp(draws) == 0:
        return [0.0, 0.0, np.inf]
    with np.errstate(all="ignore"):
        return [f(draws) for f in (compat.ess_bulk, compat.ess_tail, compat.r_hat)]


def _mixes_slowly(draws: np.ndarray) -> bool:
    return _diagnose(draws)[0] < _SLOW_MIXING * draws.size


def _is_settled(draws: np.ndarray) -> bool:
    """Whether nearly all draws are one value, as for a constant or a state that the data fix.

    The few visits to another value would give an ESS that is all noise. A chain that is stuck
    elsewhere is not let off, however many others there are.
    """
    same = np.isclose(draws, np.median(draws), rtol=_ROUNDING, atol=0)
    return bool(same.mean() >= _SETTLED_SHARE and same.any(axis=1).all())


def _listed(values: pd.Series, form: str, most: int = 4) -> str:
    named = ", ".join(f"{name} ({value:{form}})" for name, value in values.head(most).items())
    return named + (f" and {len(values) - most} more" if len(values) > most else "")


def elements(posterior: xr.Dataset) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each scalar of a posterior: its variable, a label such as ``r[north]``, and its draws."""
    for name, variable in posterior.items():
        array = variable.transpose(..., "chain", "draw")
        values = array.to_numpy()
        labels = [array[dim].to_numpy() for dim in array.dims[:-2]]
        for index in np.ndindex(values.shape[:-2]):
            where = ", ".join(str(along[i]) for along, i in zip(labels, index, strict=True))
            label = f"{name}[{where}]" if index else str(name)
            yield str(name), label, values[index].astype(float)


def variable_of(label: str, variables: Container[Hashable]) -> str:
    """The variable behind a label from `elements`. Its own name may hold a level in brackets."""
    while label not in variables and "[" in label:
        label = label.rpartition("[")[0]
    return label
