"""Invented surveys for the tests of the reader, and the reported cases on which it went wrong."""

from pathlib import Path

import numpy as np
import pandas as pd

import statespace as ss

CASES = Path(__file__).with_name("cases")
PATCHES = pd.DataFrame(
    {"patch": list("ABC"), "x": [0.0, 400, 150], "y": [0.0, 100, 600], "area": [4000.0, 2500, 900]}
)
#: A and B overlap, and are merged.
OVERLAPPING = PATCHES.assign(x=[0.0, 30, 150], y=[0.0, 0, 600], area=[3000.0, 1000, 900])


def read_case(name):
    files = {path.stem: path for path in (CASES / name).glob("*.csv")}
    return ss.read_survey(files.pop("patches", None), **files, spatial=False)


def crossed(**levels):
    return pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)


def visited(seed, years=range(2001, 2005), missed=0.3):
    """A row for each visit, made or not, with a covariate at each level. And those, as arrays."""
    rng = np.random.default_rng(seed)
    shape = 3, len(years), 3
    truth = {
        "wind": rng.uniform(1, 9, shape).round(2),
        "grazing": rng.uniform(1, 9, (*shape[:2], 1)).round(2),
        "elev": np.array([120.0, 340, 75])[:, None, None],
        "rain": rng.uniform(1, 9, (1, shape[1], 1)).round(2),
        "count": rng.poisson(1.2, shape).astype(float),
    }
    unmade = rng.random(shape) < missed
    unmade[0, :, :2] = unmade[:, 0, 2] = False
    truth["count"][unmade] = np.nan
    rows = crossed(patch=list("ABC"), year=years, visit=[1, 2, 3])
    return rows.assign(**{n: np.broadcast_to(v, shape).ravel() for n, v in truth.items()}), truth


def assert_same_values(one, other):
    assert set(one.variables) == set(other.variables)
    for name in one.variables:
        assert one[name].dims == other[name].dims, name
        if one[name].dtype.kind == "f":
            np.testing.assert_allclose(one[name], other[name], rtol=1e-12, err_msg=name)
        else:
            assert one[name].values.tolist() == other[name].values.tolist(), name
