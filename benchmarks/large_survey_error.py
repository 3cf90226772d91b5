"""The IBM's filter against the truth, on simulated surveys of 1,000 patches and 15 years.

    python -m benchmarks.large_survey_error [SURVEYS]

Each survey is fitted at its posterior's mode, with sds from the Hessian. Patch qualities and the
two sds of year effects are held at their true values, since a joint mode would mistake them. That
narrows the posterior. Priors are centred on the truth, so a parameter that the data leave to its
prior shows no error. Errors are on the log or logit scale for bounded parameters.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import statespace as ss
from benchmarks.gradient_scaling import copies_of_the_example
from statespace.inference.graph import FlatGraph
from statespace.inference.mode.climbing import climb

NETWORKS, YEARS = 20, 15
TRUTH = {"laying_time_mean": -1.0}  # and the defaults
HELD = {"winter_survival_sd": "Fixed(0.6)", "laying_time_sd": "Fixed(0.81)"}
MODEL = ss.models.IBM(priors={"laying_time_mean": "Normal(-1, 1)", **HELD})
SCALES = {"positive": np.log, "unit": special.logit}
NUDGE, SETTLED, ROUNDS = 0.02, 0.1, 8  # the first two in sds


def mode_and_sd(target):
    position, factor = target.start, 0.05 * np.eye(len(target.start))
    for _ in range(ROUNDS):
        position, _, gradient = climb(target, position, factor, 50, SETTLED / 2)[0]
        nudged = [target.log_density(position + NUDGE * axis)[1] for axis in factor.T]
        curvature = (gradient - nudged) @ factor / NUDGE
        values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        factor = factor @ axes / np.sqrt(np.abs(values))
        if values.min() > 0.25 and np.linalg.norm(gradient @ factor) < SETTLED:
            return position, np.linalg.norm(factor, axis=1)
    raise RuntimeError("No mode was found.")


def errors(data):
    quality = data["true_quality"].to_numpy()
    known = {"patch_quality": quality, "patch_quality_raw": 0 * quality}
    target = FlatGraph(pm.do(MODEL.build(data), known), MODEL.initial_values(data), "tape")
    with np.errstate(all="ignore"):
        mode, sd = mode_and_sd(target)
    truth = MODEL.values(TRUTH)
    priors = {name: prior for name, prior in MODEL.resolved_priors().items() if name not in HELD}
    for name, prior in priors.items():
        place, true = target.parts[name].start, SCALES.get(prior.support, float)(truth[name])
        yield {"parameter": name, "error": mode[place] - true, "sd": sd[place]}


def main(surveys=12):
    design, rows, occupied = copies_of_the_example(NETWORKS), [], []
    for seed in range(int(surveys)):
        data = MODEL.simulate(TRUTH, YEARS, np.random.default_rng(seed), design)
        autumn = data.drop_vars("spring").drop_dims("control")
        occupied.append(float(data["occupied"].mean()))
        for kind, each in {"With spring counts and controls": data, "Autumn alone": autumn}.items():
            rows += [row | {"kind": kind} for row in errors(each)]
    print(f"{surveys} surveys, with {min(occupied):.0%} to {max(occupied):.0%} seen occupied")
    table = pd.DataFrame(rows).eval("z = error / sd").eval("covered = abs(z) < 1.96")
    for kind, own in table.groupby("kind", sort=False):
        summary = own.groupby("parameter", sort=False).agg(
            mean_error=("error", "mean"),
            sd=("sd", "mean"),
            in_sds=("z", "mean"),
            its_se=("z", "sem"),
            covered=("covered", "sum"),
        )
        print(f"\n{kind}\n{summary.round(2).to_string()}")


if __name__ == "__main__":
    main(*sys.argv[1:])
