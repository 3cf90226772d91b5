"""Exact answers for a linear model, and what the tests of yearly counts share."""

import numpy as np
import pandas as pd
import xarray as xr

import statespace as ss
from statespace.models import Gompertz

LINEAR = Gompertz(observation="lognormal", pooling="pooled")


def kalman(counts, b, k, sigma, tau):
    """Each count's log density given those before, and the last filtered mean and variance."""
    logs = np.log(counts)
    mean, variance, terms = logs[0], 4.0, []
    for t, y in enumerate(logs):
        if t:
            mean, variance = mean + b * (np.log(k) - mean), (1 - b) ** 2 * variance + sigma**2
        if not np.isnan(y):
            total = variance + tau**2
            terms.append(-((y - mean) ** 2) / (2 * total) - np.log(2 * np.pi * total) / 2 - y)
            mean, variance = mean + variance / total * (y - mean), variance * tau**2 / total
    return np.array(terms), mean, variance


def fixed_draws(values, n):
    return xr.Dataset({name: ("draw", np.full(n, value)) for name, value in values.items()})


def assert_mean(samples, expected):
    error = np.std(samples, axis=0) / np.sqrt(len(samples))
    assert np.all(abs(np.mean(samples, axis=0) - expected) <= 4.5 * error)


def series(counts, **columns):
    years = 2000 + np.arange(len(counts))
    return ss.read_series(pd.DataFrame({"year": years, "count": counts, **columns}))


def stand_in(model, data, **draws):
    posterior = xr.Dataset({name: ("draw", values) for name, values in draws.items()})
    groups = {"observed_data": data, "posterior": posterior.expand_dims("chain")}
    return ss.Fit(model, groups, pd.DataFrame(), {"converged": True})


def kalman_of_sites(rows, values, lags=1, origin=0, correlation=None):
    """A Kalman filter for Gompertz growth with every option, from a table and the manual.

    `rows` has site, year, count, and any of survey, effort and se. Returns the log likelihood, and
    the mean and covariance of the last year's state (lag, site), flattened. All sites must be
    counted by the survey "air" in their first year, once.
    """
    rows = rows.dropna(subset="count")
    sites = list(dict.fromkeys(rows.site))
    n, size = len(sites), len(sites) * lags
    correlation = np.eye(n) if correlation is None else correlation
    c = [values[f"lag_{k}_effect"] for k in range(2, lags + 1)]
    b, first = values["regulation"], rows.groupby("site").year.min()
    mean, cov, total = np.zeros(size), np.zeros((size, size)), 0.0
    for year in range(rows.year.min(), rows.year.max() + 1):
        step, shift, sd = np.eye(size, k=-n), np.zeros(size), np.zeros(n)
        for s, site in enumerate(sites):
            if (age := year - first[site]) > 0:
                known = c[: age - 1]
                step[s, s : n * (len(known) + 1) : n] = [1 - b - sum(known), *known]
                shift[s] = b * (
                    np.log(values["capacity"]) + values.get("trend", 0) * (year - origin)
                )
                sd[s] = values["process_sd"] * np.sqrt(1 + 4 * np.square(c[age - 1 :]).sum())
        mean, cov = step @ mean + shift, step @ cov @ step.T
        cov[:n, :n] += np.outer(sd, sd) * correlation
        counts = rows[rows.year == year].to_dict("records")
        for row in counts:
            if year == first[row["site"]] and row.get("survey", "air") == "air":
                s = sites.index(row["site"])
                mean[s], cov[s, s] = np.log(row["count"] / row.get("effort", 1)), 4.0
        for row in counts:
            s, own = sites.index(row["site"]), f"[{row.get('survey')}]"
            error = values.get(f"observation_sd{own}", values["observation_sd"]) ** 2
            error += np.log(1 + (row.get("se", 0) / row["count"]) ** 2)
            exposure = row.get("effort", 1) * values.get(f"survey_scale{own}", 1)
            miss, variance = np.log(row["count"] / exposure) - mean[s], cov[s, s] + error
            total -= (miss**2 / variance + np.log(2 * np.pi * variance)) / 2 + np.log(row["count"])
            gain = cov[:, s] / variance
            mean, cov = mean + gain * miss, cov - np.outer(gain, cov[s])
    return total, mean, cov
