"""How far the futures of two patches jump when their circles come to overlap, and are merged.

The pairs that lie further apart show what a merging distance changes. Each pair is alone,
and both patches start occupied. The parameters are the defaults.
"""

import numpy as np
import pandas as pd
import xarray as xr

import statespace as ss

AREAS = ((3.0, 3.0), (3.0, 0.3), (1.0, 1.0))  # ha
STEPS, DRAWS, GAP = 20, 3000, 0.1


def survey(areas: tuple[float, float], gap: float) -> xr.Dataset:
    area = 1e4 * np.array(areas)
    x = [0, np.sqrt(area / np.pi).sum() + gap]
    patches = pd.DataFrame({"patch": ["A", "B"], "x": x, "y": 0.0, "area": area})
    return ss.read_survey(patches, patches[["patch"]].assign(year=2000, count=10))


def outcome(name: str, data: xr.Dataset, merged_patches: str) -> str:
    model = ss.models.create_model(name, {"merged_patches": merged_patches})
    closed = {key: 0.0 for key in model.values() if key.startswith("background_")}
    draws = xr.Dataset(model.values(closed)).expand_dims(draw=DRAWS)
    future = model.forecast(data, draws, STEPS, np.random.default_rng(0)).isel(year=-1)
    risk = f"{1 - float(future['p_occupied'].any('patch').mean()):.0%}"
    if "abundance" not in future:
        return risk
    nests = future["abundance"].sum("patch")
    return f"{risk}, {float(nests.mean()):.1f} ± {float(nests.std()) / DRAWS**0.5:.1f} nests"


def main() -> None:
    print(
        f"Risk after {STEPS} years, within ±{100 / DRAWS**0.5:.0f} points: "
        "200 m apart | 50 m apart | touching | parts | circle"
    )
    for name in ("ibm", "spom", "incidence", "occupancy"):
        for areas in AREAS[:1] if name == "occupancy" else AREAS:
            cases = [*((gap, "parts") for gap in (200, 50, GAP, -GAP)), (-GAP, "circle")]
            cells = [outcome(name, survey(areas, gap), way) for gap, way in cases]
            print(name, areas, " | ".join(cells))


if __name__ == "__main__":
    main()
