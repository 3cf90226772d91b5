"""Simulated larvae, reared and recorded as the real ones were."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numba import njit

from statespace.models.phenology.development import (
    LAGGARD_SUBSTAGES,
    SEXES,
    development,
    head_start,
)
from statespace.models.phenology.rearing import latest_entries
from statespace.models.phenology.spec import PhenologySpec


def rear(
    model: PhenologySpec,
    data: xr.Dataset,
    values: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> xr.Dataset:
    """New records for each draw, with the true day of each moult as ``true_entered``."""
    temperatures, levels = np.unique(data["rearing_temperature"].values, return_inverse=True)
    rates = development(model, values, temperatures)
    males = (
        rng.random((len(rates.shares), data.sizes["individual"])) < values["male_share"][:, None]
    )
    if model.sexes:
        males = np.where(data["sex"] == "unknown", males, data["sex"] == "male")
    real, first = data["entered"].values, data["first_stage"].values
    # A record that simply stops at a moult stops at that moult in the replicates too.
    last_stage = real.shape[1] - 1 - np.argmax(~np.isnan(real[:, ::-1]), axis=1)
    stops = (data["died"].values == 0) & (np.nanmax(real, axis=1) == data["follow_up"].values)
    follow_up = np.where(stops, data["follow_up"].values.max(), data["follow_up"].values)
    final = np.where(stops, last_stage, real.shape[1] - 1)
    speed_class = males.astype(int) if model.sexes else np.zeros(males.shape, int)
    true, end, died = _live(
        rates.progress,
        rates.substages,
        rates.mortality,
        rates.moult_mortality,
        rates.laggards,
        levels.reshape(len(real), -1),
        speed_class,
        first,
        final,
        follow_up,
        head_start(model),
        rng,
    )
    interval = data["check_interval"].values
    last_day = np.ceil(end / interval) * interval
    entered = np.ceil(true / interval[:, None]) * interval[:, None]
    earliest = np.maximum(entered - interval[:, None] + 1, 0)
    # Between checks a stage can pass unseen, or be hidden by death.
    unseen = (died & (interval > 1))[..., None] & (entered == last_day[..., None])
    unseen[..., :-1] |= entered[..., :-1] == entered[..., 1:]
    undated = np.isnan(real) & ~np.isnan(latest_entries(real))
    undated |= undated.any(axis=0) & np.isnan(real).all(axis=0)
    last_alive = last_day - died * interval
    never = np.isnan(true) & (np.arange(real.shape[1]) > first[:, None])
    earliest = np.where(
        never, np.where(interval > 1, last_alive, last_day)[..., None] + 1, earliest
    )
    by_larva, by_stage = ("draw", "individual"), ("draw", "individual", "stage")
    return xr.Dataset(
        {
            "last_day": (by_larva, last_day),
            "last_alive": (by_larva, last_alive),
            "died": (by_larva, died.astype(float)),
            "entered": (by_stage, np.where(unseen | undated, np.nan, entered)),
            "earliest": (by_stage, earliest),
            "true_entered": (by_stage, true),
            "true_sex": (by_larva, np.array(SEXES)[males.astype(int)]),
        },
        {name: data[name].values for name in ("individual", "stage")},
    )


@njit(cache=True)
def _happens(chance: float, rng: np.random.Generator) -> bool:
    """What cannot happen takes no random number, so options that are off change no simulation."""
    return chance > 0 and rng.random() < chance


@njit(cache=True)
def _live(
    progress: np.ndarray,
    substages: np.ndarray,
    mortality: np.ndarray,
    moult_mortality: np.ndarray,
    laggards: np.ndarray,
    levels: np.ndarray,
    sex: np.ndarray,
    first: np.ndarray,
    final: np.ndarray,
    follow_up: np.ndarray,
    head_start: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By draw and larva: the day of entering each stage, the last day, and whether it died."""
    adult = substages.shape[1]
    entered = np.full((sex.shape[0], sex.shape[1], adult + 1), np.nan)
    end, died = np.zeros(sex.shape), np.zeros(sex.shape, np.bool_)
    for draw, larva in np.ndindex(sex.shape):
        stage, day, to_go = first[larva], 0, 0.0
        entered[draw, larva, stage] = 0
        while stage < final[larva] and day < follow_up[larva] and not died[draw, larva]:
            level = levels[larva, min(day, levels.shape[1] - 1)]
            today = progress[draw, sex[draw, larva], stage, level]
            if day == 0 and stage == 0 and _happens(moult_mortality[draw, 0, level], rng):
                day, died[draw, larva] = 1, True
                break
            if entered[draw, larva, stage] == day:
                k, speed = substages[draw, stage], 1.0
                if _happens(laggards[draw, 0], rng):
                    k, speed = LAGGARD_SUBSTAGES, laggards[draw, 1]
                to_go = rng.standard_gamma(k) / k / speed - head_start * today
            to_go -= today
            day += 1
            if to_go < 0:
                stage += 1
                entered[draw, larva, stage] = day
            if stage < adult:
                failed = to_go < 0 and _happens(moult_mortality[draw, stage, level], rng)
                died[draw, larva] = failed or rng.random() < mortality[draw, stage, level]
        end[draw, larva] = day
    return entered, end, died
