"""What repeat counts and changing landscapes cost: python -m benchmarks.survey_designs

The processor time of one likelihood with its gradient, as a multiple of that for single counts in
a fixed landscape. The surveys are simulated: 15 years of one network.
"""

import time

import numpy as np
import pandas as pd
import xarray as xr

import statespace as ss
from statespace.models.metapopulation.example import invented_patches

YEARS, VALUES = 15, {"laying_time_mean": -1.3, "laying_time_sd": 0.3}


def designs(count: int) -> dict[str, xr.Dataset]:
    rng = np.random.default_rng(0)
    patches = invented_patches(count, rng)
    rows = patches[["patch", "area"]].merge(
        pd.Series(2000 + np.arange(YEARS), name="year"), "cross"
    )
    rows = rows.assign(count=0)
    plain = rows.drop(columns="area")
    lost = patches.assign(last_year=np.where(patches.index == 0, 2007, np.nan))
    return {
        "single counts": ss.read_survey(patches, plain),
        "three visits": ss.read_survey(
            patches, pd.concat(plain.assign(visit=v) for v in (1, 2, 3))
        ),
        "one patch lost": ss.read_survey(lost, plain),
        "new areas every year": ss.read_survey(
            patches, rows.assign(area=rows["area"] * rng.uniform(0.7, 1.3, len(rows)))
        ),
    }


def seconds(model: ss.models.IBM | ss.models.SPOM, design: xr.Dataset) -> float:
    data = ss.models.IBM().simulate(VALUES, YEARS, np.random.default_rng(1), design)
    setting, draw = model.setting(data), xr.Dataset(model.values(VALUES)).expand_dims("draw")
    drivers = next(setting.each_draw(draw, np.random.default_rng(1)))
    likelihood, times = model._process.survey_filter(setting, data).log_likelihood, []
    for _ in range(60):
        started = time.process_time()
        likelihood(drivers)
        times.append(time.process_time() - started)
    return float(np.median(times))


def main() -> None:
    for count in (50, 170):
        surveys = designs(count)
        for model in (ss.models.IBM(), ss.models.SPOM()):
            times = {name: seconds(model, design) for name, design in surveys.items()}
            plain = times.pop("single counts")
            ratios = ", ".join(f"{name} × {each / plain:.1f}" for name, each in times.items())
            print(f"{model.name}, {count} patches: {1000 * plain:.2f} ms; {ratios}")


if __name__ == "__main__":
    main()
