"""Emergence and reproduction in real or shifted seasons, for every draw of the parameters."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from statespace.errors import InputError, ModelWarning
from statespace.models.phenology.cohort import Cohort, Days
from statespace.models.phenology.development import SEXES, Draws, as_arrays, development
from statespace.models.phenology.hatching import hatch, hatching_effects, snowmelt_days
from statespace.models.phenology.mating import adult_numbers, reproduce
from statespace.models.phenology.parameters import ADULTS
from statespace.models.phenology.published import daytime_doubts
from statespace.models.phenology.spec import PhenologySpec


class Seasons:
    """What a model expects of each season. Every result has the dimensions draw and year.

    Parameters
    ----------
    model : Phenology
    temperature : xarray.DataArray or float
        ``data["temperature"]``, in °C by year and day of the year; or one constant temperature.
    draws : xarray.Dataset or mapping, optional
        Such as ``fit.draws(1000)``, or ``model.values({...})``. By default the model's defaults.
    rng : numpy.random.Generator, optional
        For estimated dates of hatching in years that were not fitted. By default, a fixed seed.

    Notes
    -----
    A ``shift`` (°C) is added to every day's temperature. Eggs are counted at hatching.
    """

    def __init__(
        self,
        model: PhenologySpec,
        temperature: xr.DataArray | float,
        draws: Draws | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        if not isinstance(temperature, xr.DataArray):
            days = np.arange(model.hatching_day, model.season_end + 1)
            temperature = xr.DataArray(float(temperature), [("year", [1]), ("day", days)])
        self.temperature = temperature.transpose("year", "day").dropna("year")
        if not self.temperature.size:
            raise InputError("No season has a temperature for every day. Give a temperature file.")
        self._model = model
        if not isinstance(draws, xr.Dataset):  # a fit has given this warning already
            draws = model.values() if draws is None else draws
            for doubt in daytime_doubts(model, self.temperature, draws):
                warnings.warn(doubt, ModelWarning, stacklevel=2)
        self._values = as_arrays(model, draws)
        self._adults = np.column_stack([self._values[parameter.name] for parameter in ADULTS])
        self._constant = development(model, self._values, np.empty(0))
        self._cohort = Cohort(model, self._constant.substages, self._constant.laggards)
        self._hatching = np.tile(snowmelt_days(self.temperature), (len(self._adults), 1))
        if model.hatching_dates == "estimated":
            years, rng = self.temperature["year"].values, rng or np.random.default_rng(0)
            self._hatching += self._values["hatching_delay"][:, None]
            self._hatching += hatching_effects(self._values, draws, years, rng)

    def hatching(self) -> xr.DataArray:
        """The mean day of the year on which eggs hatch."""
        days = self.temperature["day"].values
        return self._labelled(hatch(self._model, self._hatching, len(days)) @ days)

    def emergence(self, shift: float = 0.0, by_sex: bool = False) -> xr.DataArray:
        """The share of eggs that emerge as adults on each day (Eq. 5), in all or of each sex."""
        curves = np.stack([self._emerge(year, shift) for year in self._years()], axis=1)
        if not by_sex:
            total = np.einsum("dyst,ds->dyt", curves, self._constant.shares)
            return self._labelled(total, day=self.temperature["day"].values)
        shares = np.column_stack([1 - self._adults[:, 0], self._adults[:, 0]])[:, None, :, None]
        return self._labelled(curves * shares, sex=list(SEXES), day=self.temperature["day"].values)

    def outcomes(self, shifts: Sequence[float] = (0.0,), eggs: float = 6000) -> xr.Dataset:
        """Summarise each season under each shift, for a population that starts with `eggs`.

        Returns
        -------
        xarray.Dataset
            ``total_emergence`` (share of eggs), ``emergence_day`` and ``emergence_sd`` (its mean
            day of the year and spread in days; NaN if none emerge), ``eggs_next_year`` and
            ``persistence_point`` (eggs; inf where none exists), by draw, year and shift; and
            ``p_decline``, the share of draws in which `eggs` do not replace themselves.
        """
        start, days = self._eggs([eggs]), self.temperature["day"].values
        names = "total_emergence", "emergence_day", "emergence_sd"
        results = np.empty((5, len(start), len(self.temperature), len(shifts)))
        for year, shift in np.ndindex(results.shape[2:]):
            curves = self._emerge(year, shifts[shift])
            laid, points = reproduce(curves, self._adults, start, True)
            curve = np.einsum("dst,ds->dt", curves, self._constant.shares)
            total = curve.sum(axis=1)
            with np.errstate(invalid="ignore"):
                mean = curve @ days / total
                spread = np.sqrt((curve * (days - mean[:, None]) ** 2).sum(axis=1) / total)
            results[:, :, year, shift] = total, mean, spread, laid[:, 0], points
        labelled = (self._labelled(each, shift=np.array(shifts, float)) for each in results)
        named = zip((*names, "eggs_next_year", "persistence_point"), labelled, strict=True)
        outcomes = xr.Dataset(dict(named), attrs={"eggs": eggs})
        return outcomes.assign(p_decline=(outcomes["eggs_next_year"] < eggs).mean("draw"))

    def adults(self, eggs: float = 6000, shift: float = 0.0) -> xr.Dataset:
        """The adults of a population that starts with `eggs`, through each season (Eq. 6).

        Returns
        -------
        xarray.Dataset
            ``males``, ``unmated_females`` and ``mated_females`` alive, and ``eggs_laid`` so far,
            by draw, year and day; and ``unmated_share``, the share of the females that emerged
            that had not mated when they died or the season ended (NaN if none emerged).
        """
        start, days = float(self._eggs([eggs])[0, 0]), self.temperature["day"].values
        numbers, emerged = [], []
        for year in self._years():
            curves = self._emerge(year, shift)
            numbers.append(adult_numbers(curves, self._adults, start))
            females = curves[:, 0].sum(axis=1) - curves[:, 0, -1] / 2  # as it is interpolated
            emerged.append((1 - self._adults[:, 0]) * females)
        males, unmated, mated, matings, laid = np.transpose(numbers, (2, 1, 0, 3)).clip(0)
        named = {"males": males, "unmated_females": unmated, "mated_females": mated}
        named["eggs_laid"] = laid
        result = {name: self._labelled(start * each, day=days) for name, each in named.items()}
        with np.errstate(invalid="ignore", divide="ignore"):
            unmated_share = (1 - matings[..., -1] / np.transpose(emerged)).clip(0, 1)
        return xr.Dataset(result | {"unmated_share": self._labelled(unmated_share)})

    def egg_map(self, eggs: Sequence[float] | np.ndarray, shift: float = 0.0) -> xr.DataArray:
        """Next year's eggs, for each of these numbers of eggs this year."""
        start = self._eggs(eggs)
        laid = [self._lay(year, shift, start) for year in self._years()]
        return self._labelled(np.stack(laid, axis=1), eggs=start[0])

    def run(self, eggs: float, shift: float = 0.0) -> xr.DataArray:
        """Eggs at the start of each year, and of one more, from `eggs` in the first.

        Nothing limits growth in this model, so a population that thrives grows without bound.
        """
        years = self.temperature["year"].values
        if (holes := years[:-1][np.diff(years) != 1]).size:
            raise InputError(
                f"A run needs consecutive years, but {holes[0] + 1} has no temperatures. "
                "Select the years on one side, with temperature.sel(year=slice(first, last))."
            )
        counts = [self._eggs([eggs])]
        for year in self._years():
            counts.append(self._lay(year, shift, counts[-1]))
        coords = {"year": np.append(years, years[-1] + 1)}
        return xr.DataArray(np.hstack(counts), coords, ("draw", "year"))

    def _years(self) -> range:
        return range(len(self.temperature))

    def _emerge(self, year: int, shift: float) -> np.ndarray:
        """(draw, sex, day). A day's temperature drives the step to the next."""
        temperatures = self.temperature.values[year] + shift
        rates = development(self._model, self._values, temperatures[:-1])
        hatched = hatch(self._model, self._hatching[:, year, None], len(temperatures))
        risks = rates.mortality[:, None], rates.moult_mortality[:, None]
        return self._cohort.entries(Days(rates.progress, *risks, hatched))[-1]

    def _lay(self, year: int, shift: float, eggs: np.ndarray) -> np.ndarray:
        return reproduce(self._emerge(year, shift), self._adults, eggs, False)[0]

    def _eggs(self, eggs: ArrayLike) -> np.ndarray:
        numbers = np.asarray(eggs, float)
        if not np.all((numbers >= 0) & (numbers < 1e100)):
            raise InputError(f"eggs must be a number of 0 or more, not {numbers.min():g}.")
        return np.tile(numbers, (len(self._adults), 1))

    def _labelled(self, values: np.ndarray, **coords: ArrayLike) -> xr.DataArray:
        coords = {"year": self.temperature["year"].values, **coords}
        return xr.DataArray(values, coords, ("draw", *coords))
