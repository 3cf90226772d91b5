"""Time and memory of 250 futures of 200 years for all Åland patches.

    python -m benchmarks.forecast_size RUN

RUN is any IBM or SPOM run of 2000–2014. Patches that it was not fitted to get fresh effects.
The peer is the model's own simulation, with no summaries.
"""

import dataclasses
import os
import resource
import sys
import time
from pathlib import Path

import numpy as np

import statespace as ss

STEPS, DRAWS, PEER_DRAWS = 200, 250, 5

if not (root := os.environ.get("STATESPACE_FIELD_DATA")) or len(sys.argv) < 2:
    print("Skipped: this needs STATESPACE_FIELD_DATA and a run folder.")
    sys.exit()
data = ss.read_survey(Path(root, "aland", "patches.csv"), Path(root, "aland", "surveys.csv"))
fit = ss.load(sys.argv[1])
fit = dataclasses.replace(fit, groups=fit.groups | {"observed_data": data})
rng = np.random.default_rng(0)
fit.model.forecast(data, fit.draws(1), 1, rng)  # compiles

start = time.process_time()
fit.model.forecast(data, fit.draws(PEER_DRAWS), STEPS, rng)
middle = time.process_time()
rows = len(ss.forecast_table(ss.forecast(fit, STEPS, draws=DRAWS, seed=0)))
seconds, bare = time.process_time() - middle, (middle - start) * DRAWS / PEER_DRAWS
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print("rows      CPU seconds  × bare simulation  peak GB")
print(f"{rows:<9} {seconds:<12.0f} {seconds / bare:<18.2f} {peak:.2f}")
