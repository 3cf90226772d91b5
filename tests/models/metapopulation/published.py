"""Reference values from Table 2 of Harrison, Hanski & Ovaskainen (2011)."""

import pandas as pd

_QUALITY_ACTS_ON = ("both", "movement", "capacity", "neither")
_BY_FOCAL_PATCH = {
    "well-connected large": [
        (15.62, 0.9, 0.92, 0.01),
        (10.69, 0.43, 0.87, 0.01),
        (4.7, 0.19, 0.72, 0.02),
        (4.23, 0.16, 0.66, 0.02),
    ],
    "isolated large": [
        (10.82, 0.6, 0.75, 0.02),
        (7.75, 0.36, 0.67, 0.02),
        (3.46, 0.19, 0.38, 0.02),
        (3.33, 0.17, 0.35, 0.02),
    ],
    "well-connected small": [
        (1.68, 0.05, 0.26, 0.01),
        (1.69, 0.06, 0.25, 0.01),
        (1.21, 0.04, 0.08, 0.01),
        (1.23, 0.04, 0.09, 0.01),
    ],
    "isolated small": [
        (1.53, 0.07, 0.08, 0.01),
        (1.4, 0.06, 0.07, 0.01),
        (1.14, 0.05, 0.02, 0.003),
        (1.09, 0.04, 0.02, 0.002),
    ],
}
QUALITY_EXPERIMENT = pd.DataFrame(
    [row for rows in _BY_FOCAL_PATCH.values() for row in rows],
    pd.MultiIndex.from_product(
        [list(_BY_FOCAL_PATCH), _QUALITY_ACTS_ON], names=["focal_patch", "quality_acts_on"]
    ),
    ["nests", "nests_se", "occupied", "occupied_se"],
)
