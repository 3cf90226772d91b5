"""Captures as a test of a fit (section 2.5 of the paper), and adult survival and abundance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from statespace.display import Displayed, Overview
from statespace.errors import InputError
from statespace.evaluation.families.phenology.weather import (
    SourceLike,
    account_of_tables,
    doubts_of,
    phenology_of,
    sources_of,
    with_dates_of_snowmelt,
    with_fitted_seasons,
)
from statespace.evaluation.fits import FitSource, posterior_for
from statespace.fitting.result import Fit
from statespace.io.recording import accounted
from statespace.io.tables import Source, some
from statespace.models.phenology import recaptures
from statespace.models.phenology.capture_likelihood import Flights
from statespace.models.phenology.captures import first_captures, read_capture_rows
from statespace.models.phenology.classical import validation_tests
from statespace.models.phenology.seasons import Seasons
from statespace.models.phenology.temperature import read_daily, seasons_of
from statespace.wording import counted

_FEWEST_RECAPTURES = 10
_OF_A_ROW = ["year", "day", "site", "sex", "individual"]
_SHOWN = ["held_out", "caught", "mean_day", "predicted_day", "delayed_day", "p_value", "adults"]
_QUANTILES = (0.5, 0.025, 0.975)


@dataclass(frozen=True, repr=False)
class CaptureAnalysis(Displayed):
    """What captures say of a fit, and of the adults. A flight is one site and sex in one year.

    Estimates are medians, with 95% intervals from ``..._lower`` to ``..._upper``.

    Attributes
    ----------
    flights : pandas.DataFrame
        By ``year`` and ``series``: whether it was ``held_out`` of the fit, the adults ``caught``,
        their ``mean_day`` of first capture and the ``predicted_day``, and the columns of
        `validation_tests`. With recaptures, also the ``adults`` that emerged in the season, and
        the ``delayed_day``: the prediction, allowing for adults that are caught late or never.
        ``p_value`` is the share of simulated flights whose cumulative captures stray as far from
        those expected. It too allows for late capture. Unlike the paper's, it holds its level.
    survival : pandas.DataFrame
        By ``sex``: ``recaptures``, ``mortality`` (1/day), ``lifespan`` (days) and ``catch``, the
        chance of being caught on a sampling day. Empty without recaptures.
    data : xarray.Dataset
        The captures and their seasons.
    shares : numpy.ndarray
        (draw, sampled cell of ``first_captures``): the expected share of the flight's captures,
        allowing for late capture where there are recaptures.
    notices, warnings : tuple of str
    fit : Fit
    """

    flights: pd.DataFrame
    survival: pd.DataFrame
    data: xr.Dataset
    shares: np.ndarray
    notices: tuple[str, ...]
    warnings: tuple[str, ...]
    fit: Fit

    @property
    def findings(self) -> list[str]:
        """The test, and each sex's survival, in sentences."""
        new = self.flights[self.flights["held_out"]]
        said = ["No flight is from a year whose captures were held out, so none tests the fit."]
        if len(new):
            name = "delayed_day" if _all_known(new, "delayed_day") else "predicted_day"
            inside = new["mean_day"].between(new[f"{name}_lower"], new[f"{name}_upper"]).sum()
            error = (new["mean_day"] - new[name]).mean()
            allowing = ", allowing for late capture," if name == "delayed_day" else ""
            said = [
                f"In {inside} of {counted(len(new), 'held-out flight')}, the mean day of first "
                f"capture is{allowing} within its 95% prediction interval. On average it is "
                f"{abs(error):.1f} days {'later' if error > 0 else 'earlier'} than predicted."
            ]
        for sex, row in self.survival.iterrows():
            said.append(
                f"{'Unsexed adults' if sex == 'unknown' else f'{sex}s'.capitalize()} stay alive "
                f"and on the site for {row['lifespan']:.1f} days on average "
                f"({row['lifespan_lower']:.1f} to {row['lifespan_upper']:.1f})."
            )
        return said

    def _overview(self) -> Overview:
        labels = [f"{year}, {series}" for year, series in self.flights.index]
        return Overview(
            "Captures against predicted emergence",
            self.flights.filter(_SHOWN).set_axis(labels),
            ".flights",
            unconverged="" if self.fit.converged else "Do not rely on these results.",
            simulated=bool(self.fit.data.attrs.get("simulated")),
            findings=[*self.findings, *self.warnings],
            notes=self.notices,
        )


def analyse_captures(
    fit: FitSource,
    captures: SourceLike,
    *,
    temperature: SourceLike | None = None,
    snowmelt: SourceLike | None = None,
    draws: int = 1000,
    seed: int | None = None,
) -> CaptureAnalysis:
    """Hold captures against a fit's emergence, without refitting it.

    Where the same marked adults were caught again, also estimate survival and abundance.

    Parameters
    ----------
    fit : Fit or path
    captures : Source, path or DataFrame
        As for `Phenology`.
    temperature, snowmelt : Source, path or DataFrame, optional
        For years that the fit lacks. They take precedence over its own.
    draws : int
    seed : int, optional

    Returns
    -------
    CaptureAnalysis

    Examples
    --------
    >>> captures = ss.bundled_path("data/phenology/captures.csv")  # simulated
    >>> analysis = ss.analyse_captures("runs/phenology", captures, draws=20, seed=1)
    """
    fit, posterior = posterior_for(fit, None, draws, seed)
    model, rng = phenology_of(fit), np.random.default_rng(seed)
    notices: list[str] = []
    sources = sources_of(fit, captures=captures, temperature=temperature, snowmelt=snowmelt)
    data = _read(fit, sources, notices)
    notices += account_of_tables(fit, data)
    rows = data[[f"row_{name}" for name in _OF_A_ROW]].to_dataframe().set_axis(_OF_A_ROW, axis=1)
    data = data.drop_dims("row")

    cells = Flights(model, data)
    warnings: list[str] = []
    survival, rates = _survival(rows, draws, rng, warnings)
    curves = Seasons(model, data["temperature"], posterior, rng).emergence(by_sex=True)
    drawn, _ = cells.draw_counts(posterior, rng, follow_data=False)
    shares = cells.shares(posterior, rng)
    fitted = fit.data.get("first_captures", data["first_captures"][:0]).dropna("year", how="all")
    table, (years, series, sampled) = {}, cells.cells
    for i, j in np.argwhere(data["first_captures"].sum("sampling_day").values > 0):
        own, year = (years == i) & (series == j), int(data["year"][i])
        days, counts = data["sampling_day"].values[sampled[own]], cells.counts[own]
        caught, sex = int(counts.sum()), str(data["series_sex"].values[j])
        row: dict[str, float] = {"held_out": year not in fitted["year"].values, "caught": caught}
        row["mean_day"] = counts @ days / caught
        row |= _summary("predicted_day", drawn[:, own] @ days / caught)
        if sex in rates:
            curve = curves.sel(year=year)
            curve = curve.sum("sex") if sex == "unknown" else curve.sel(sex=sex)
            chances = recaptures.first_caught(curve.values, days - model.hatching_day, *rates[sex])
            shares[:, own] = (chances + 1e-150) / (chances + 1e-150).sum(axis=1, keepdims=True)
            drawn[:, own] = _scattered(shares[:, own], caught, posterior, rng)
            row |= _summary("delayed_day", drawn[:, own] @ days / caught)
            row |= _summary("adults", recaptures.draw_abundance(caught, chances.sum(axis=1), rng))
        row["p_value"] = _p_value(counts, drawn[:, own])
        table[year, str(data["series"].values[j])] = row
    flights = pd.DataFrame.from_dict(table, "index").rename_axis(["year", "series"])
    flights = flights.join(validation_tests(model, data, posterior))
    if not model.overdispersion:
        notices.append(
            "This run has no overdispersion, so the intervals and p_value allow for no scatter "
            "but that of counting. A day of bad weather for catching can fail the test."
        )
    if survival.empty and not warnings:
        notices.append("Survival and abundance need recaptures, with a column `individual`.")
    warnings += _doubts_of_abundance(flights) + doubts_of(fit, data["temperature"])
    return CaptureAnalysis(flights, survival, data, shares, tuple(notices), tuple(warnings), fit)


@accounted
def _read(fit: Fit, sources: Mapping[str, Source], notices: list[str]) -> xr.Dataset:
    """First captures and their seasons, and along ``row`` the captures as they were given."""
    model, seasons = phenology_of(fit), None
    if source := sources.get("temperature"):
        daily = read_daily(source, model, notices)
        seasons = seasons_of(daily, source, model, notices).dropna("year")
    seasons = with_fitted_seasons(fit, seasons)
    seasons = with_dates_of_snowmelt(fit, seasons, sources.get("snowmelt"), notices)
    table = read_capture_rows(sources["captures"], model, seasons)
    data = first_captures(table, seasons, notices).assign(temperature=seasons)
    data = data.dropna("year", how="all", subset=["first_captures"])
    if "snowmelt" in data.coords and (lacking := data["year"][data["snowmelt"].isnull()]).size:
        raise InputError(
            f"This run hatches eggs by snowmelt. Give its date in {some(lacking.values, 10)} with "
            "--snowmelt."
        )
    rows = table.frame.reindex(columns=_OF_A_ROW)
    return data.assign({f"row_{name}": ("row", rows[name].to_numpy()) for name in _OF_A_ROW})


def _survival(
    rows: pd.DataFrame, draws: int, rng: np.random.Generator, warnings: list[str]
) -> tuple[pd.DataFrame, dict[str, tuple[np.ndarray, np.ndarray]]]:
    """The table of survival, and draws of mortality and of the chance of capture, by sex."""
    by_sex: dict[str, list[recaptures.Marks]] = {}
    for _, site in rows.groupby(["year", "site"]):
        for sex, own in site.groupby("sex"):
            by_sex.setdefault(str(sex), []).append(recaptures.marks_of(own, np.unique(site["day"])))
    table, rates = {}, {}
    for sex, flights in by_sex.items():
        again = sum(marks.recaptures for marks in flights)
        if again >= _FEWEST_RECAPTURES:
            mortality, catch = rates[sex] = recaptures.draw_rates(flights, draws, rng)
            table[sex] = {"recaptures": again} | _summary("mortality", mortality)
            table[sex] |= _summary("lifespan", 1 / mortality) | _summary("catch", catch)
        elif any(len(marks.caught) for marks in flights):
            warnings.append(
                f"Adults of {sex} sex have {counted(again, 'recapture')}. Their survival and "
                f"abundance need at least {_FEWEST_RECAPTURES}."
            )
    return pd.DataFrame.from_dict(table, "index").rename_axis("sex"), rates


def _scattered(
    shares: np.ndarray, caught: int, posterior: xr.Dataset, rng: np.random.Generator
) -> np.ndarray:
    """Share out those caught, for each draw, with the fit's overdispersion if it has any."""
    if "capture_precision" in posterior:
        weights = rng.gamma(posterior["capture_precision"].values[:, None] * shares) + 1e-300
        shares = weights / weights.sum(axis=1, keepdims=True)
    return rng.multinomial(caught, shares)


def _p_value(counts: np.ndarray, simulated: np.ndarray) -> float:
    """A Monte Carlo test of Kolmogorov's distance, from the mean of them all."""
    cumulative = np.vstack([counts, simulated]).cumsum(axis=1)
    distances = np.abs(cumulative - cumulative.mean(axis=0)).max(axis=1)
    return float(np.mean(distances >= distances[0]))


def _summary(name: str, draws: np.ndarray) -> dict[str, float]:
    """NaN if any draw is."""
    names = name, f"{name}_lower", f"{name}_upper"
    return dict(zip(names, np.quantile(draws, _QUANTILES), strict=True))


def _all_known(flights: pd.DataFrame, column: str) -> bool:
    return column in flights and bool(flights[column].notna().all())


def _doubts_of_abundance(flights: pd.DataFrame) -> list[str]:
    if "adults" not in flights:
        return []
    mistimed = flights["mean_day"] < flights["delayed_day_lower"]
    mistimed |= flights["mean_day"] > flights["delayed_day_upper"]
    if not mistimed.any():
        return []
    names = [f"{year} ({series})" for year, series in flights.index[mistimed]]
    return [
        f"Abundance rests on the predicted emergence, which mistimes the captures of "
        f"{some(names, 10)}. Treat it with care there."
    ]
