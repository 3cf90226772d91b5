"""Small invented tables for every reader, with the features that saving a file can spoil.

They have ids that look like numbers, differ only in case or hold an accent; decimals; missing
values; and dates whose day could be a month.
"""

import numpy as np
import pandas as pd

import statespace as ss

_IDS = ["007", "G", "g", "Ängö"]


def _crossed(**levels):
    return pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)


def _dates(*days):
    return pd.to_datetime([day and f"2021-{day}" for day in days])


def _whole(*values):
    return pd.array(values, dtype="Int64")


_PATCHES = pd.DataFrame(
    {
        "patch": _IDS,
        "x": [0.5, 1250.25, 2400.0, 310.75],
        "y": [10.0, 80.5, 1900.25, -700.0],
        "area": [1500.5, 320.0, 12000.25, 75.5],
    }
)
_YEARLY = _crossed(patch=_IDS, year=[2001, 2002, 2003]).assign(
    count=_whole(3, 0, None, 12, 7, 1, 0, 0, 2, None, 1204, 4)
)
_SQUARES = [
    f"POLYGON (({x} 0, {x + 50.5} 0, {x + 50.5} 50, {x} 50, {x} 0))" for x in range(0, 800, 200)
]
_RECAPTURES = {
    "captures": pd.DataFrame(
        {
            "individual": ["01", "01", "1", "1", "2"],
            "date": _dates("06-02", "06-05", "06-02", "06-14", "06-05"),
            "patch": ["007", "G", "g", "g", "Ängö"],
            "sex": ["female", "female", "male", "male", "female"],
        }
    ),
    "effort": _crossed(patch=_IDS, date=_dates("06-02", "06-05", "06-14")),
}
_SEASON = pd.date_range("2021-04-25", "2021-09-25")

#: For each study, its model and its tables by input.
STUDIES = {
    "survey": (
        "ibm",
        {
            "patches": _PATCHES.assign(network=["a", "a", "b", "a"], hosts=[1.5, None, 0.25, 3]),
            "surveys": _YEARLY.assign(spring=_YEARLY["count"] // 2),
            "controls": pd.DataFrame({"true": [4, 12, 1, 3], "observed": [2, 7, 0, 3]}),
            "year_covariates": pd.DataFrame({"year": [2001, 2002, 2003], "rain": [1.5, -0.25, 3]}),
        },
    ),
    "visits": (
        "occupancy",
        {
            "surveys": _crossed(patch=_IDS[:3], year=[2001, 2002], visit=[1, 2]).assign(
                occupied=_whole(1, 0, 0, 0, 1, None, 1, 1, 0, 0, None, None)
            )
        },
    ),
    "recapture": (
        "movement",
        {
            "patches": _PATCHES,
            **_RECAPTURES,
        },
    ),
    "mapped": (
        "movement",
        {"habitat": _PATCHES[["patch"]].assign(geometry=_SQUARES), **_RECAPTURES},
    ),
    "counts": ("ricker", {"series": _YEARLY.rename(columns={"patch": "site"})}),
    "season": (
        "phenology",
        {
            "rearing": pd.DataFrame(
                {
                    "individual": _IDS,
                    "temperature": [18.5, 18.5, 24.25, 24.25],
                    "hatch": _dates("05-03", "05-04", "05-03", "05-06"),
                    "pupa": _dates("06-14", None, "06-01", "06-05"),
                    "adult": _dates("07-02", None, "06-15", "06-21"),
                    "dead": _dates(None, "05-19", None, None),
                }
            ),
            "temperature": pd.DataFrame(
                {"date": _SEASON, "temperature": np.arange(len(_SEASON)) % 17 * 1.25 - 1.5}
            ),
            "captures": _crossed(site=_IDS[1:], date=_dates("07-05", "07-19")).assign(
                count=[3, 0, 12, 5, 1, 2]
            ),
            "snowmelt": pd.DataFrame(
                {"date": pd.to_datetime(["2020-05-20", "2021-05-14", "2022-06-03"])}
            ),
        },
    ),
    "front": (
        "spread",
        {
            "range": pd.DataFrame(
                {
                    "year": [1990, 1993, 1994, 1999, 2004, 2005],
                    "distance": [1.5, 12.25, None, 40, 77.5, 1080.75],
                }
            )
        },
    ),
    "invasion": (
        "spread-counts",
        {
            "counts": _YEARLY.rename(columns={"patch": "place"}).assign(
                distance=np.repeat([0, 1.5, 4.25, 9], 3)
            )
        },
    ),
    "mapped invasion": (
        "spread-map",
        {
            "records": _YEARLY.rename(columns={"patch": "place"}).assign(
                x=np.repeat([100, 1500.5, 4250, 3000], 3), y=np.repeat([200, 900, 2500.5, 40], 3)
            )
        },
    ),
}
#: Every table, as (study, input).
READERS = [(study, name) for study, (_, tables) in STUDIES.items() for name in tables]


def read(study, **replaced):
    """Read a study, with some of its tables replaced by files, frames or sources."""
    name, tables = STUDIES[study]
    sources = {key: ss.Source.of(table) for key, table in (tables | replaced).items()}
    return ss.models.create_model(name).read(sources)
