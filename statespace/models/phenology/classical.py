"""The paper's own estimates and tests (sections 2.4 and 2.5), for comparison with the posterior."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from statespace.errors import InputError
from statespace.models.phenology.capture_likelihood import Flights
from statespace.models.phenology.development import Draws
from statespace.models.phenology.parameters import THRESHOLD
from statespace.models.phenology.spec import PhenologySpec
from statespace.models.phenology.statistics import treatments


def maximum_likelihood(
    model: PhenologySpec, data: xr.Dataset, bootstrap: int = 1000, seed: int | None = None
) -> pd.DataFrame:
    """Estimate the paper's model (linear rates, no sub-stages) from daily rearing records.

    Only `model`'s stages and its fixed or default ``lower_threshold`` are used.

    Returns
    -------
    pandas.DataFrame
        By parameter: the ``estimate``, and a 95% interval from ``lower`` to ``upper``. For a rate
        (1/(°C day)) the interval and ``bootstrap_mean``, which is what the paper reports, come
        from resampling equally many larvae in each treatment. Mortality (Eq. 7) has an adjusted
        Wald interval; ``larval_mortality`` is the mean over stages. A stage without dates at
        both ends is NaN.
    """
    if "entered" not in data or (data["check_interval"] > 1).any():
        raise InputError("The paper's estimates need larvae that were checked every day.")
    rng, treatment = np.random.default_rng(seed), treatments(data)
    levels, sizes = np.unique(treatment, return_counts=True)
    weights = np.ones((1 + bootstrap, len(treatment)))
    for level, size in zip(levels, sizes, strict=True):
        weights[1:, treatment == level] = rng.multinomial(sizes.min(), [1 / size] * size, bootstrap)
    warmth = np.maximum(data["rearing_temperature"].values - classical_threshold(model), 0)
    degrees, level_of = np.unique(warmth, return_inverse=True)
    larva, age = np.indices(warmth.shape)
    entered, earliest = data["entered"].values, data["earliest"].values
    last_day, died = data["last_day"].values, data["died"].values == 1

    def tally(days: np.ndarray) -> np.ndarray:
        counts = np.zeros((len(warmth), len(degrees)))
        np.add.at(counts, (np.asarray(larva)[days], level_of.reshape(days.shape)[days]), 1)
        return weights @ counts

    rates, deaths, totals = {}, {}, []
    for i, stage in enumerate(model.stages):
        entry, leaving, moulted = entered[:, i], earliest[:, i + 1], ~np.isnan(entered[:, i + 1])
        known = (earliest[:, i] == entry) & data["dated"].values[i + 1].astype(bool)
        known &= np.where(moulted, leaving == entered[:, i + 1], leaving >= last_day)
        entry = np.where(known, entry, np.inf)[:, None]
        stays = (entry <= age) & (age < leaving[:, None] - 1)
        moults = (known & moulted)[:, None] & (age == leaving[:, None] - 1)
        slopes = _best_slopes(degrees, tally(moults), tally(stays))
        resampled = pd.Series(slopes[1:])
        interval = resampled.quantile([0.025, 0.975])
        rates[f"development_{stage}"] = [slopes[0], *interval, resampled.mean()]
        at_risk = np.where(moulted, leaving - 1, last_day) - entered[:, i] + (entered[:, i] > 0)
        counts = (known & died & ~moulted).sum(), at_risk[known].sum()
        deaths[f"mortality_{stage}"] = _adjusted_wald(*counts)
        if counts[1]:
            totals.append(counts)
    if totals:
        dead, days = np.array(totals).T
        deaths["larval_mortality"] = _adjusted_wald(np.mean(dead / days) * days.sum(), days.sum())
    columns = ["estimate", "lower", "upper", "bootstrap_mean"]
    return pd.DataFrame.from_dict(rates | deaths, "index", columns=columns).rename_axis("parameter")


def classical_threshold(model: PhenologySpec) -> float:
    """The T₀ (°C) of `maximum_likelihood`: the paper's, if each stage has its own."""
    return model.values().get("lower_threshold", THRESHOLD.default)


def _best_slopes(degrees: np.ndarray, moults: np.ndarray, stays: np.ndarray) -> np.ndarray:
    """Bisect, for every resample at once, the score of Σ moults log(ax) + stays log(1 − ax)."""
    low, high = np.full((len(moults), 1), -25.0), np.full((len(moults), 1), 10.0)
    for _ in range(45):
        middle = (low + high) / 2
        chance = np.minimum(np.exp(middle) * degrees, 1 - 1e-15)
        score = moults * (chance < 1 - 1e-15) - stays * chance / (1 - chance)
        rising = score.sum(axis=1, keepdims=True) > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    return np.where(moults.any(axis=1), np.exp(low[:, 0]), np.nan)


def _adjusted_wald(events: float, trials: float) -> list[float]:
    """A proportion and its 95% interval, by adding two events and two failures (Agresti–Coull)."""
    if not trials:
        return [np.nan] * 4
    centre = (events + 2) / (trials + 4)
    margin = 1.96 * np.sqrt(centre * (1 - centre) / (trials + 4))
    return [events / trials, max(centre - margin, 0), min(centre + margin, 1), np.nan]


def validation_tests(
    model: PhenologySpec, data: xr.Dataset, draws: Draws | None = None
) -> pd.DataFrame:
    """Compare the observed and predicted shares of first captures among sampling days.

    The prediction is the mean over `draws`, or at the model's defaults. It is a validation only
    if the draws were not fitted to these captures. Neither test holds its level: counts scatter
    most at the peak, and not at all on days outside the flight. `statespace.analyse_captures`
    has one that does.

    Returns
    -------
    pandas.DataFrame
        By year and series: ``sampling_days``; Wilcoxon's ``t_plus``, ``t_minus`` and
        ``wilcoxon_p`` (NaN below six days), with ``t_critical``, at or below which the smaller sum
        is significant at 5%; and for the regression of observed on predicted,
        ``slope``, ``intercept``, and the joint test of their being 1 and 0, ``f`` and ``f_p``.
        ``f_critical`` is the paper's, which is the upper 2.5% point.
    """
    if "first_captures" not in data:
        raise InputError("The validation tests need first captures. Read them as `captures`.")
    flights = Flights(model, data)
    year, series, _ = flights.cells
    cells = pd.DataFrame({"count": flights.counts, "share": flights.shares(draws).mean(axis=0)})
    flown = cells.groupby([data["year"].values[year], data["series"].values[series]])
    rows = {
        key: _tests(own["count"].to_numpy() / own["count"].sum(), own["share"].to_numpy())
        for key, own in flown
        if own["count"].any()
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["year", "series"])


def signed_rank_critical(pairs: int) -> float:
    """The largest rank sum that is significant at 5%, two-sided; NaN if none is."""
    chances = np.ones(1)
    for rank in range(1, pairs + 1):  # which counts towards the sum with probability one half
        chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
    significant = np.flatnonzero(chances.cumsum() <= 0.025)
    return float(significant[-1]) if significant.size else np.nan


def regression_critical(days: int) -> float:
    """The F above which Table 2 of the paper rejects a slope of 1 and an intercept of 0."""
    return float(stats.f.isf(0.025, 2, days - 2))


def _tests(observed: np.ndarray, predicted: np.ndarray) -> dict[str, float]:
    days, errors = len(observed), observed - predicted
    signed = errors[errors != 0]
    ranks = stats.rankdata(np.abs(signed))
    slope = intercept = f = np.nan
    if days > 2 and np.ptp(predicted) and np.ptp(observed):
        slope, intercept = stats.linregress(predicted, observed)[:2]
        residual = np.sum((observed - intercept - slope * predicted) ** 2)
        f = (errors @ errors - residual) / 2 / (residual / (days - 2))
    return {
        "sampling_days": days,
        "t_plus": ranks[signed > 0].sum(),
        "t_minus": ranks[signed < 0].sum(),
        "wilcoxon_p": stats.wilcoxon(signed).pvalue if len(signed) >= 6 else np.nan,
        "t_critical": signed_rank_critical(len(signed)),
        "slope": slope,
        "intercept": intercept,
        "f": f,
        "f_p": stats.f.sf(f, 2, days - 2),
        "f_critical": regression_critical(days),
    }
