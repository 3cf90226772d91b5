"""Time the fits of yearly counts. Run: python -m benchmarks.density [PART] [FOLDER]

series   one simulated series, against PyMC's NUTS on the textbook graph; then three more
options  one simulated series under each option, and 20 sites under each kind of synchrony
field    the files under $STATESPACE_FIELD_DATA/series, with a comparison report each in FOLDER
sites    200 simulated sites by 40 years, partly pooled
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import statespace as ss
from statespace.inference import compat
from statespace.report import write_comparison


def timed(label: str, model: ss.models.Model, data: object, **options: object) -> tuple:
    """Fit at default settings, and print a line."""
    started = time.perf_counter()
    fit = ss.fit(model, data, seed=1, **options)
    seconds, ess = time.perf_counter() - started, fit.summary.ess_bulk.min()
    print(
        f"{label:38} {seconds:6.1f} s  sampling {fit.record['timings']['sampling_seconds']:6.1f} s"
        f"  converged {fit.converged}  draws {fit.record['draws']:5}  least ESS {ess:5.0f}"
        f"  divergent {fit.record['divergent_share']:.1%}",
        flush=True,
    )
    return fit, ess / fit.record["timings"]["sampling_seconds"]


def textbook(counts: np.ndarray) -> float:
    """Effective draws a second of the same Ricker model, with the log populations sampled."""
    import pymc as pm

    with pm.Model():
        p = ss.models.Ricker(pooling="pooled").declare()
        x = pm.Flat("x", shape=len(counts), initval=np.log(counts + 0.5))
        grown = x[:-1] + p["intrinsic_rate"] * (1 - pm.math.exp(x[:-1]) / p["capacity"])
        pm.Potential("first", pm.logp(pm.Normal.dist(np.log(counts[0] + 0.5), 2), x[0]))
        pm.Potential("growth", pm.logp(pm.Normal.dist(grown, p["process_sd"]), x[1:]).sum())
        size = p["observation_sd"] ** -2
        pm.NegativeBinomial("y", mu=pm.math.exp(x), alpha=size, observed=counts)
        run = pm.sample(
            500, tune=500, chains=4, cores=1, target_accept=0.9, random_seed=1, progressbar=False
        )
    ess = min(compat.ess_bulk(run.posterior[name].values) for name in p)
    seconds = run.posterior.attrs["sampling_time"]
    divergent = float(run.sample_stats["diverging"].mean())
    print(f"PyMC, textbook graph: {seconds:.1f} s, least ESS {ess:.0f}, {divergent:.1%} divergent")
    return ess / seconds


def series() -> None:
    model, rng = ss.models.Ricker(), np.random.default_rng(1)
    data = model.simulate({}, 30, rng)
    timed("first series, with imports", model, data)
    _, ours = timed("the same, one process", model, data, workers=1)
    for years in (20, 40, 60):
        timed(f"another series, {years} years", model, model.simulate({}, years, rng), workers=1)
    print(f"effective draws a second: {ours / textbook(data['count'].values[0]):.0f} times PyMC's")


def options() -> None:
    rng, ricker = np.random.default_rng(1), ss.models.Ricker
    each = {
        "effort": "hours", "known_se": "se", "removals": "shot", "surveys": ("air", "ground"),
        "lags": 2, "trend": True, "covariates": "~ log(rain)",
    }  # fmt: skip
    for chosen in ({}, {}, *({name: value} for name, value in each.items()), each):
        label = "all of those" if chosen is each else " ".join(chosen) or "plain"
        timed(label, ricker(**chosen), ricker(**chosen).simulate({}, 30, rng), workers=1)
    for kind in ("shared", "spatial"):
        model = ricker(synchrony=kind)
        timed(f"20 sites, {kind}", model, model.simulate({}, 30, rng, sites=20), workers=1)


def field(folder: str = "density-comparisons") -> None:
    if not (root := os.environ.get("STATESPACE_FIELD_DATA")):
        sys.exit("Skipped: STATESPACE_FIELD_DATA is unset, and field data are not distributed.")
    usual = ("density-independent", "ricker", "gompertz")
    for file, names, options in (
        ("great-tit", usual, {}),
        ("large-blue", (*usual, "maculinea"), {"breaks": [1983]}),
        ("uk-fritillaries", usual, {}),
    ):
        data = ss.read_series(Path(root) / "series" / f"{file}.csv")
        models = {name: ss.models.create_model(name, options) for name in names}
        fits = {name: timed(f"{file}, {name}", m, data, workers=1)[0] for name, m in models.items()}
        comparison = ss.compare(fits)
        write_comparison(comparison, Path(folder) / file)
        print(comparison.table[["log_score", "difference", "difference_se"]].round(3))
        print(comparison.verdict, flush=True)


def sites() -> None:
    model = ss.models.Ricker()
    data = model.simulate({}, 40, np.random.default_rng(1), sites=200)
    fit, _ = timed("200 sites by 40 years", model, data)
    print(fit.summary.assign(truth=pd.Series(model.values())).round(3).to_string())


if __name__ == "__main__":
    part, *rest = sys.argv[1:] or ["series"]
    {"series": series, "options": options, "field": field, "sites": sites}[part](*rest)
