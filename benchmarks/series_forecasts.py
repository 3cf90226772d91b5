"""Forecasts of the last five years of yearly series, against repeating the last count.

    python -m benchmarks.series_forecasts field|simulated [MODEL] [scaled|fixed]

field       the series under $STATESPACE_FIELD_DATA/series
simulated   six of each of seven kinds, none of which is quite the model

Each series is fitted alone, at default settings, without its last five years. MODEL is gompertz
unless given, and the last argument is its option default_priors. Errors are of log(count + ½).
"""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import statespace as ss

HELD_OUT, EACH_KIND = 5, 6
KINDS = ("walk", "weak", "strong", "drifting level", "trend", "turning trend", "cycle")


def field() -> Iterator[tuple[str, xr.Dataset]]:
    if not (root := os.environ.get("STATESPACE_FIELD_DATA")):
        sys.exit("Skipped: STATESPACE_FIELD_DATA is unset, and field data are not distributed.")
    for file, breaks in (("great-tit", ()), ("large-blue", (1983,)), ("uk-fritillaries", ())):
        data = ss.read_series(Path(root, "series", f"{file}.csv"), breaks=breaks)
        for site in data["site"].values:
            one = data.sel(site=[site])
            counted = one["year"].values[one["count"].notnull().values[0]]
            yield f"{file} {site}", one.sel(year=slice(counted[0], counted[-1]))


def log_population(kind: str, years: int, sd: float, rng: np.random.Generator) -> np.ndarray:
    """With heavy-tailed shocks, whose sd is about `sd`."""

    def autoregressive(scale: float, *memory: float) -> np.ndarray:
        shocks = scale * sd * rng.standard_t(5, years + 30) / 1.29
        return lfilter([1], [1, *(-np.array(memory))], shocks)[30:]

    match kind:
        case "walk":
            return autoregressive(1, 1)
        case "weak":
            return autoregressive(1, rng.uniform(0.6, 0.95))
        case "strong":
            return autoregressive(1, rng.uniform(0, 0.6))
        case "drifting level":
            return autoregressive(1, rng.uniform(0, 0.6)) + autoregressive(rng.uniform(0.2, 0.7), 1)
        case "trend":
            slope = rng.normal(0, 0.2 * sd)
            return autoregressive(1, rng.uniform(0.2, 0.9)) + slope * np.arange(years)
        case "turning trend":
            return autoregressive(1, rng.uniform(0, 0.7)) + autoregressive(0.2, 0.85).cumsum()
    return autoregressive(1, 1.6 * np.cos(2 * np.pi / rng.uniform(4, 11)), -0.64)


def simulated() -> Iterator[tuple[str, xr.Dataset]]:
    rng = np.random.default_rng(2)
    for kind in KINDS * EACH_KIND:
        years, sd = rng.integers(12, 41) + HELD_OUT, rng.lognormal(-1.3, 0.7)
        logs = log_population(kind, years, sd, rng)
        logs += rng.uniform(2, 9) - logs.mean() + rng.normal(0, sd * rng.uniform(0.1, 1), years)
        table = pd.DataFrame({"year": 1980 + np.arange(years), "count": rng.poisson(np.exp(logs))})
        yield kind, ss.read_series(table)


def held_out(model: ss.models.Model, data: xr.Dataset) -> pd.DataFrame:
    """A row for each held-out count, with its forecasts."""
    past, later = data.isel(year=slice(-HELD_OUT)), data["count"].values[0, -HELD_OUT:]
    started = time.process_time()
    fit = ss.fit(model, past, seed=1, workers=1, replicates=0)
    seconds = time.process_time() - started
    table = ss.forecast_table(ss.forecast(fit, HELD_OUT, draws=1000, seed=1))
    last = past["count"].dropna("year").values[0, -1]
    table = table.assign(observed=later, last=last, converged=fit.converged, seconds=seconds)
    return table.dropna(subset="observed")


def main(source: str = "field", name: str = "gompertz", priors: str = "scaled") -> None:
    warnings.simplefilter("ignore")
    model, tables = ss.models.create_model(name, {"default_priors": priors}), []
    for number, (label, data) in enumerate({"field": field, "simulated": simulated}[source]()):
        tables.append(held_out(model, data).assign(series=number))
        first = tables[-1].iloc[0]
        print(f"{label:46} converged {first.converged}  {first.seconds:.1f} s", flush=True)
    rows = pd.concat(tables, ignore_index=True)
    forecasts = rows[["count_median", "count", "last"]].set_axis(["median", "mean", "last"], axis=1)
    errors = np.log(forecasts + 0.5).sub(np.log(rows.observed + 0.5), axis=0)
    absolute = errors.abs().groupby(rows.series).sum()
    scores = {
        "bias": errors.mean(),
        "absolute": errors.abs().mean(),
        "rms": (errors**2).mean() ** 0.5,
    }
    scores |= {f"{key} ÷ last": scores[key] / scores[key]["last"] for key in ("absolute", "rms")}
    print(pd.DataFrame(scores).round(3))

    resampled = np.random.default_rng(0).choice(len(absolute), (2000, len(absolute)))
    ratios = absolute["median"].values[resampled].sum(1) / absolute["last"].values[resampled].sum(1)
    print(f"absolute ÷ last, 95% over series: {np.quantile(ratios, [0.025, 0.975]).round(2)}")
    covered = rows.observed.between(rows.count_lower, rows.count_upper)
    each = rows.groupby("series").first()
    print(f"95% intervals hold {covered.sum()} of {len(rows)} counts ({covered.mean():.1%})")
    print(f"{each.converged.sum()} of {len(each)} converged; median {each.seconds.median():.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
