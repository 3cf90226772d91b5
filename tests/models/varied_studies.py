"""Small invented studies that between them have every column of every input, in each layout.

Some are bare on purpose (one site, no map, no captures), since that is where an option does
nothing.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Study(NamedTuple):
    """Tables by input, and options. It serves each model of the family that takes all of both."""

    family: str
    tables: dict
    options: dict = {}  # noqa: RUF012


def _crossed(**levels):
    return pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)


def _in_degrees(table):
    placed = table.assign(lon=20 + table["x"] / 55_000, lat=60 + table["y"] / 111_000)
    return placed.drop(columns=["x", "y"])


_YEARS = np.arange(2001, 2006)
_RAIN = [3.0, -2, 1, -4, 2]

_SERIES = _crossed(site=["a", "b"], year=_YEARS).assign(
    count=[31, 44, 38, 60, 52, 12, 9, 20, 16, 25], rain=_RAIN * 2
)
_PLACED_SERIES = _SERIES.assign(
    species="blue",
    restart=[0] * 7 + [1, 0, 0],
    grid_ref=np.repeat(["SU1234", "SU5678"], 5),
    x=np.repeat([400.0, 9000], 5),
    y=np.repeat([700.0, 5000], 5),
)
_HARVESTED = _PLACED_SERIES.drop(columns="grid_ref").assign(
    hours=[1.0, 2, 2, 3, 2.5] * 2, se=[3.0, 5, 4, 9, 6] * 2, harvest=[0.0, 4, 2, 5, 3] * 2
)
_HARVESTED.loc[6, ["count", "se", "harvest"]] = 0  # so that the detection limit matters
_TWO_SURVEYS = _crossed(year=_YEARS[:3], survey=["air", "ground"], visit=[1, 2]).assign(
    count=[50, 61, 9, 12, 70, 66, 15, 11, 41, 48, 8, 10], hours=1.0 + np.arange(12) % 5
)
_ONE_INDEX = _SERIES.head(5).drop(columns="site").assign(count=[1.5, 0.4, 0, 0.7, 2.25])

_PATCHES = pd.DataFrame(
    {
        "patch": list("ABCD"),
        "x": [0.0, 250, 100, 700],
        "y": [0.0, 40, 300, 100],
        "radius": [30.0, 18, 25, 12],
    }
)
_BY_AREA = _in_degrees(_PATCHES).drop(columns="radius").assign(area=[2800.0, 1000, 2000, 450])
_OVERLAPPING = _PATCHES.assign(x=[0.0, 30, 100, 700], y=[0.0, 10, 300, 100])
_PATCH_YEARS = _crossed(patch=list("ABCD"), year=_YEARS[:4])
_NESTS = np.array([3, 2, 4, 2, 0, 1, 0, 2, 2, 0, 3, 1, 0, 0, 1, 0])
_COUNTED = _PATCH_YEARS.assign(count=_NESTS)
_WHOLE_SURVEY = {
    "patches": _PATCHES.assign(network=["n", "n", "n", "s"], hosts=[5.0, 1, 3, 2]),
    "surveys": _COUNTED.assign(
        spring=_NESTS // 2, share_surveyed=[1, 0.5] * 8, hours=np.arange(16) % 5
    ),
    "controls": pd.DataFrame({"true": [4, 1, 2, 3], "observed": [2, 0, 1, 3]}),
    "year_covariates": pd.DataFrame({"year": _YEARS[:4], "rain": _RAIN[:4]}),
}
_CHANGING = {
    "patches": _PATCHES.assign(
        first_year=[None, 2002, None, None], last_year=[None, None, 2005, 2003]
    ),
    "surveys": _COUNTED.assign(area=[None, None, 900.0, *[None] * 13])
    .drop(index=[4, 15])
    .reset_index(drop=True),
}
_DRIFTING = {
    "drifting_quality": True,
    "arrival_covariates": ["hosts"],
    "patch_year_variation": True,
}
_VISITS = _crossed(patch=list("ABCD"), year=_YEARS[:3], visit=[1, 2]).assign(
    occupied=[1, 0, 1, 1, 0, 1, 0, 0, 1, 0, 0, 0, 1, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1]
)
_TOTALS = _PATCH_YEARS.assign(detections=_NESTS.clip(max=2), visits=[3, 4, 2, 3] * 4)

_CAPTURES = pd.DataFrame(
    {
        "individual": [1, 1, 2, 2, 3, 4, 4, 5],
        "day": [1, 3, 1, 4, 3, 1, 3, 1],
        "patch": list("ABBBCCAA"),
        "sex": ["female"] * 5 + ["male"] * 3,
    }
)
_EFFORT = _crossed(patch=list("ABC"), day=[1, 3, 4, 6]).drop(index=3).reset_index(drop=True)
_CLASSES = ["open", "open", "shrubby"]


def _dated(table):
    dates = pd.Timestamp("2021-06-01") + pd.to_timedelta(table["day"], "D")
    return table.drop(columns="day").assign(date=dates)


def _square(x, y=0, side=40):
    corners = [(x, y), (x + side, y), (x + side, y + side), (x, y + side), (x, y)]
    return f"POLYGON (({', '.join(f'{x} {y}' for x, y in corners)}))"


_SITES = pd.DataFrame(
    {"patch": list("ABC"), "site_class": _CLASSES, "geometry": [_square(x) for x in (0, 90, 200)]}
)
_POND = pd.DataFrame({"habitat": ["lake"], "geometry": [_square(90, 70)]})
_MAP = pd.concat([_SITES.assign(habitat="patch"), _POND], ignore_index=True)

_DAYS = pd.date_range("2021-04-25", "2021-09-25")
_WARMTH = 12.0 + np.arange(len(_DAYS)) * 7 % 11
_WEATHER = pd.DataFrame({"date": _DAYS, "temperature": _WARMTH})
_STATION = pd.DataFrame(
    {"year": 2021, "month": _DAYS.month, "day": _DAYS.day}
    | {"minimum": _WARMTH - 4, "maximum": _WARMTH + 5}
).drop(index=[20, 21])
_LARVAE = pd.DataFrame(
    {
        "individual": list("abcde"),
        "temperature": [18.0, 18, 24, 24, 21],
        "sex": ["female", "male", "male", "female", "male"],
        "larva": [0, 1, 0, 2, 0],
        "pupa": [14, None, 9, 12, 11],
        "adult": [25, None, 16, 20, None],
        "dead": [None, 8, None, None, None],
        "last_seen": [None, None, None, None, 15],
    }
)
_CHECKS = pd.DataFrame(
    {
        "individual": list("aaaabbbb"),
        "date": pd.Timestamp("2021-05-10") + pd.to_timedelta([0, 6, 13, 24, 1, 5, 11, 22], "D"),
        "stage": ["larva", "larva", "pupa", "adult"] * 2,
    }
)
_FLIGHT = _crossed(site=["m", "n"], date=pd.to_datetime(["2021-05-20", "2021-06-01", "2021-06-12"]))
_TWO_STAGES = {"stages": ("larva", "pupa")}

_FRONT = pd.DataFrame({"year": [1990, 1993, 1994, 1999], "distance": [1.5, 12, 14, 30]})
_INVASION = _crossed(place=list("abc"), year=_YEARS[:3]).assign(
    distance=np.repeat([0, 2.5, 6], 3), count=[12, 25, 40, 3, 9, 22, 0, 1, 5]
)
_RECORDS = _crossed(place=list("abcd"), year=_YEARS[:3]).assign(
    x=np.repeat([2000, 4500, 8000, 3000], 3),
    y=np.repeat([3000, 3500, 2000, 8000], 3),
    count=[12, 25, 40, 3, 9, 22, 0, 1, 5, 0, 0, 2],
    effort=[1, 2, 1.5] * 4,
)
_PRESENCE = _RECORDS.assign(occupied=_RECORDS["count"].clip(upper=1)).drop(columns="count")
_PRESENCE["date"] = pd.to_datetime(_PRESENCE.pop("year").astype(str) + "-06-21")
_VISITED = pd.concat([_RECORDS.assign(visit=1), _RECORDS[:4].assign(visit=2)], ignore_index=True)
_COVER = _crossed(x=[1000, 3000, 5000, 7000, 9000], y=[1000, 3000, 5000, 7000, 9000]).assign(
    habitat=[1, 1, 2] * 8 + [2]
)
_MOVES = pd.DataFrame(
    {
        "distance (m)": [0, 40, 75, 120, 300],
        "up_to (m)": [20, 60, None, None, 400],
        "limit (m)": [500, 500, 200, 200, 500],
        "count": [3, 2, 1, 1, 2],
    }
)

STUDIES = {
    "sites": Study("density", {"series": _PLACED_SERIES}),
    "sites alike": Study(
        "density",
        {"series": _in_degrees(_PLACED_SERIES)},
        {"pooling": "pooled", "covariates": ["rain"]},
    ),
    "harvested": Study(
        "density",
        {"series": _HARVESTED},
        {"effort": "hours", "known_se": "se", "removals": "harvest", "synchrony": "spatial"},
    ),
    "two surveys": Study("density", {"series": _TWO_SURVEYS}, {"effort": "hours", "lags": 2}),
    "one index": Study("density", {"series": _ONE_INDEX}),
    "whole survey": Study("metapopulation", _WHOLE_SURVEY),
    "nests and covariates": Study(
        "metapopulation",
        _WHOLE_SURVEY,
        {"quality_covariates": ["hosts"], "laying_covariates": ["rain"]},
    ),
    "drifting quality": Study(
        "metapopulation",
        _WHOLE_SURVEY,
        _DRIFTING | {"laying_covariates": ["rain"], "detection_covariates": ["hours"]},
    ),
    "drifting quality, merged": Study(
        "metapopulation", {"patches": _OVERLAPPING, "surveys": _COUNTED}, {"drifting_quality": True}
    ),
    "drifting quality, changing": Study("metapopulation", _CHANGING, {"drifting_quality": True}),
    "turnover and covariates": Study(
        "metapopulation",
        _WHOLE_SURVEY,
        {"extinction_covariates": ["hosts", "rain"], "detection_covariates": ["hours"]},
    ),
    "no false zeros": Study(
        "metapopulation",
        _WHOLE_SURVEY | {"controls": pd.DataFrame({"true": [4, 2], "observed": [2, 1]})},
        {"false_zeros": False},
    ),
    "merged patches": Study("metapopulation", {"patches": _OVERLAPPING, "surveys": _COUNTED}),
    "visits": Study("metapopulation", {"patches": _BY_AREA, "surveys": _VISITS}),
    "totals of visits": Study("metapopulation", {"patches": _PATCHES, "surveys": _TOTALS}),
    "changing landscape": Study("metapopulation", _CHANGING),
    "distances": Study(
        "metapopulation",
        {
            "patches": _BY_AREA[["patch", "area"]],
            "surveys": _COUNTED,
            "distances": pd.DataFrame(
                {"from": list("AABB"), "to": list("BCCD"), "distance": [300.0, 450, 500, 800]}
            ),
        },
    ),
    "circles": Study(
        "movement",
        {
            "patches": _PATCHES.head(3).assign(site_class=_CLASSES),
            "captures": _CAPTURES,
            "effort": _EFFORT.assign(searched=[1, 1, 0] + [1] * 8),
        },
    ),
    "dates": Study(
        "movement",
        {
            "patches": _BY_AREA.head(3),
            "captures": _dated(_CAPTURES).drop(columns="sex"),
            "effort": _dated(_EFFORT).assign(site_class=["rain"] * 5 + ["sun"] * 6),
        },
    ),
    "map": Study(
        "movement",
        {"habitat": _MAP, "captures": _CAPTURES, "effort": _EFFORT},
        {"mesh_fineness": 0.25},
    ),
    "map and sites": Study(
        "movement",
        {"habitat": _MAP, "sites": _SITES, "captures": _CAPTURES, "effort": _EFFORT},
        {"mesh_fineness": 0.25},
    ),
    "larvae and adults": Study(
        "phenology",
        {
            "rearing": _LARVAE,
            "temperature": _WEATHER.assign(minimum=_WARMTH - 4, maximum=_WARMTH + 5),
            "captures": _FLIGHT.assign(count=[3, 9, 4, 5, 1, 2], sex=["female", "male"] * 3),
        },
        _TWO_STAGES,
    ),
    "larvae": Study("phenology", {"rearing": _LARVAE}, _TWO_STAGES | {"sexes": True}),
    "checks outdoors": Study(
        "phenology", {"rearing": _CHECKS, "temperature": _STATION}, _TWO_STAGES
    ),
    "marked adults": Study(
        "phenology",
        {
            "temperature": _WEATHER,
            "captures": _FLIGHT.assign(individual=[1, 1, 2, 3, 4, 5]),
            "snowmelt": pd.DataFrame({"date": pd.to_datetime(["2021-05-05"])}),
        },
        _TWO_STAGES,
    ),
    "front": Study("spread", {"range": _FRONT}),
    "invasion": Study("spread", {"counts": _INVASION}),
    "counts on a map": Study("spread", {"records": _VISITED, "habitat": _COVER}),
    "presence in degrees": Study("spread", {"records": _in_degrees(_PRESENCE)}),
    "moves": Study("spread", {"moves": _MOVES}),
}
