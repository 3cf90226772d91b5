"""The drivers of the IBM and the SPOM in the years to come, and under changed covariates."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import xarray as xr
from scipy import special

from statespace.models.covariates import gaps_in
from statespace.models.formulas import Predictor, Predictors
from statespace.models.future_covariates import ComingYears
from statespace.models.metapopulation.life_cycle.drivers import Drivers, Setting
from statespace.models.metapopulation.life_cycle.simulation import Spring
from statespace.models.metapopulation.life_cycle.unseen_years import given_spring_counts

#: The year effect that each kind of yearly covariate shifts.
_EFFECTS = {"survival": "winter_survival", "laying": "laying_time"}


def coming_drivers(
    setting: Setting,
    data: xr.Dataset,
    ahead: xr.Dataset,
    spring: Spring,
    draws: xr.Dataset,
    rng: np.random.Generator,
) -> Iterator[Drivers]:
    """Each draw's drivers in the years `ahead`, of which this is the `setting`.

    A covariate is drawn once for each year, and then moves every rate that it drives. `spring` is
    what was seen of the first winter.
    """
    names = {name for each in setting.predictors.values() for name in each.names.values()}
    coming, last = ComingYears(data, ahead, sorted(names & set(data.variables))), data.isel(year=-1)
    wintered = np.array([spring.survivors.sum(), (spring.followed - spring.survivors).sum()])
    settled: dict[str, list[int]] = {}  # the years in which each effect is known already
    for target, effect in _EFFECTS.items():
        lacking = any(gaps_in(last[name]) for name in setting.predictors[target].names.values())
        if effect in draws and lacking and not (target == "survival" and wintered.any()):
            # The fit had neither covariates nor data for this effect, and drew it blindly.
            earlier = draws["transition"] != setting.years[0]
            draws = draws.assign({effect: draws[effect].where(earlier)})
        known = draws[effect].isel(draw=0).dropna("transition") if effect in draws else None
        settled[target] = [] if known is None else known["transition"].values.tolist()
    learning = wintered.any() and setting.years[0] not in settled["survival"]
    if learning:
        settled["survival"].append(setting.years[0])

    for drivers in setting.each_draw(draws, rng):
        if learning:
            drivers["winter_survival"][0] = _first_winter(setting, drivers, wintered, rng)
        columns = coming.one(rng)
        by_year = {name: values[0] for name, values in columns.items()}
        drawn = Predictors(setting.predictors)
        drawn |= {target: drawn[target].under(by_year) for target in _EFFECTS}
        drawn["detection"] = drawn["detection"].under(columns)
        yield _with_predictors(setting, drivers, setting.predictors, drawn, settled)


def _first_winter(
    setting: Setting, drivers: Drivers, wintered: np.ndarray, rng: np.random.Generator
) -> float:
    """Draw the survival of a winter that the fit did not see, given its spring counts."""
    mean = drivers["winter_survival_mean"] + np.ravel(setting.explained("survival", drivers))[:1]
    centre, sd = given_spring_counts(mean, drivers["winter_survival_sd"], wintered)
    return float(special.expit(rng.normal(centre[0], sd[0])))


def with_shifted_covariates(
    setting: Setting, drivers: Drivers, shifts: Mapping[str, np.ndarray]
) -> Drivers:
    """The drivers, had covariates been higher by `shifts` (patch), in their own units."""

    def shifted(predictor: Predictor, times: int) -> Predictor:
        columns = {}
        for written, name in predictor.names.items():
            if name in shifts:
                raw, by_patch = predictor.raw[written], "patch" in predictor.formula.rate.dims
                known = raw[~np.isnan(raw)]
                filled = np.where(np.isnan(raw), known.mean() if known.size else np.nan, raw)
                columns[name] = (filled.T + times * shifts[name][: None if by_patch else 1]).T
        return predictor.under(columns)

    predictors = setting.predictors_in(drivers)
    before, after = (
        Predictors({target: shifted(each, times) for target, each in predictors.items()})
        for times in (0, 1)
    )
    return _with_predictors(setting, drivers, before, after, {})


def _with_predictors(
    setting: Setting,
    drivers: Drivers,
    before: Predictors,
    after: Predictors,
    fitted: Mapping[str, Collection[int]],
) -> Drivers:
    """The drivers, under other covariates. A target stays as it is in its `fitted` years."""
    changed = {**drivers, "predictors": after}
    for target, predictor in after.items():
        if predictor is before[target]:
            continue
        shift = predictor.shift(drivers) - before[target].shift(drivers)
        if target in fitted:
            shift = np.where(np.isin(setting.years, list(fitted[str(target)])), 0.0, shift)
        if target == "survival":
            logit = special.logit(drivers["winter_survival"])
            changed["winter_survival"] = special.expit(logit + shift)
        elif target == "laying":
            changed["nests_per_day"] = drivers["nests_per_day"] * np.exp(-shift)
        elif target == "detection":
            changed["detection"] = drivers["detection"] + setting.as_detection(shift)
        elif target == "arrival":
            changed["log_arrival"] = (changed["log_arrival"].T + shift).T
        else:
            changed = _with_expected_quality(changed, shift)
    return changed


def with_changed_quality(drivers: Drivers, shift: np.ndarray) -> dict[str, np.ndarray]:
    """The drivers, had each patch's quality been higher by `shift` standard deviations."""
    changed = _with_expected_quality(drivers, shift)
    if "log_arrival" in drivers:
        by_quality = drivers["arrival_quality_slope"] * shift
        changed["log_arrival"] = (drivers["log_arrival"].T + by_quality).T
    return changed


def _with_expected_quality(drivers: Drivers, shift: np.ndarray) -> dict[str, np.ndarray]:
    """Likewise, if covariates raise it. On arrival they have slopes of their own."""
    return {
        **drivers,
        "patch_quality": drivers["patch_quality"] + shift,
        "log_capacity": (drivers["log_capacity"].T + drivers["capacity_quality_slope"] * shift).T,
        "log_edge_preference": (
            drivers["log_edge_preference"].T + drivers["edge_quality_slope"] * shift
        ).T,
    }
