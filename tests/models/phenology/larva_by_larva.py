"""Larvae and adults, one at a time, from the manual's equations and none of the model's code."""

import math

import numpy as np
import pandas as pd


class Species:
    """`truth` holds parameters by name. A part that it does not name is left out."""

    def __init__(self, stages, truth):
        self.stages, self.truth = stages, truth

    def own(self, name, stage, otherwise=None):
        return self.truth.get(f"{name}_{stage}", self.truth.get(name, otherwise))

    def rate(self, stage, temperature):
        threshold, power = (
            self.own("lower_threshold", stage, 5),
            self.own("warmth_exponent", stage, 1),
        )
        if temperature <= threshold:
            return 0.0
        rate = self.own("development", stage) * 15 * ((temperature - threshold) / 15) ** power
        if halving := self.own("halving_temperature", stage):
            heat = (temperature - threshold) / (halving - threshold)
            rate /= 1 + heat ** (self.truth["heat_decline"] + power)
        return rate

    def risk(self, name, temperature):
        if not (level := self.truth.get(name)):
            return 0.0
        z = temperature / 10 - 2
        odds = level / (1 - level) * math.exp(self.truth.get(f"{name}_slope", 0) * z)
        odds *= math.exp(self.truth.get(f"{name}_curvature", 0) * z * z)
        odds *= 1 + math.exp(temperature - self.truth.get(f"{name}_heat_limit", math.inf))
        return odds / (1 + odds)

    def live(self, weather, rng):
        """The day of entering each stage, and of ``dead`` or ``last_seen``, from hatching."""
        life, day = {}, 0
        for stage in self.stages:
            life[stage] = day
            daily = (
                f"mortality_{stage}" if f"mortality_{stage}" in self.truth else "larval_mortality"
            )
            before = weather[max(day - 1, 0)]
            if rng.random() < self.risk(f"moult_mortality_{stage}", before):
                return life | {"dead": max(day, 1)}
            if day and rng.random() < self.risk(daily, before):
                return life | {"dead": day}
            if rng.random() < self.truth.get("laggard_share", 0):
                needed = rng.gamma(4, 1 / 4) / self.truth["laggard_speed"]
            else:
                needed = rng.gamma(self.own("substages", stage), 1 / self.own("substages", stage))
            while True:
                if day == len(weather):
                    return life | {"last_seen": day}
                share_of_day = 1.5 if day == life[stage] else 1.0
                needed -= share_of_day * self.rate(stage, weather[day])
                day += 1
                if needed < 0:
                    break
                if rng.random() < self.risk(daily, weather[day - 1]):
                    return life | {"dead": day}
        return life | {"adult": day}

    def rearing(self, temperatures, each, rng):
        lives = [
            self.live([temperature] * 200, rng) | {"temperature": temperature}
            for temperature in temperatures
            for _ in range(each)
        ]
        return pd.DataFrame(lives).reindex(
            columns=["temperature", *self.stages, "adult", "dead", "last_seen"]
        )

    def emergence_days(self, weather, hatching_days, rng):
        """Days from the first of `weather`, for those that reach adulthood within it."""
        lives = [(day, self.live(weather[day:-1], rng)) for day in hatching_days]
        return np.array([day + life["adult"] for day, life in lives if "adult" in life])


def marked(emerged, visits, mortality, catch, rng):
    """(individual, day) of each capture, of adults with exponential lives."""
    deaths = emerged + rng.exponential(1 / mortality, len(emerged))
    return [
        (individual, day)
        for individual, (born, dead) in enumerate(zip(emerged, deaths, strict=True))
        for day in visits
        if born <= day < dead and rng.random() < catch
    ]
