"""From parameters and effects to the rates of every patch and year, and from derivatives back."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr
from scipy import sparse, spatial, special

from statespace.models.effects import fitted_effects, fitted_or_fresh, scalar_parameters
from statespace.models.formulas import Predictor, Predictors
from statespace.models.metapopulation.abundance.competition import Neighbourhood
from statespace.models.metapopulation.abundance.filter.cells import RATES
from statespace.models.metapopulation.abundance.filter.likelihood import Inputs
from statespace.models.metapopulation.abundance.parameters import BY_QUALITY

#: One draw's parameters and effects, by name.
Values: TypeAlias = Mapping[str, np.ndarray]

DISTRICT_EFFECTS = "growth_by_district"
_LOGISTIC = ("survival", "detection")
_FURTHEST = 25.0  # on the scale of a link; a wild draw from a prior must not overflow
_TINY = 1e-12


def year_dim(target: str) -> str:
    """The dimension of a year effect. A ``transition`` leads from its year to the next."""
    return "year" if target == "detection" else "transition"


@dataclass(frozen=True)
class Districts:
    """Parts of a landscape that have their own good years, and each patch's share in each."""

    labels: np.ndarray
    shares: sparse.csr_array | np.ndarray  # (patch, district); each row has a length of 1
    own: np.ndarray | None = None  # each patch's district, if it has just one

    @classmethod
    def of_networks(cls, data: xr.Dataset) -> Districts:
        """Each network is a district."""
        labels, own = np.unique(data["network"].to_numpy().astype(str), return_inverse=True)
        return cls(labels, sparse.csr_array((np.ones(len(own)), (np.arange(len(own)), own))), own)

    @classmethod
    def around(cls, data: xr.Dataset, centres: np.ndarray) -> Districts:
        """A smooth field of low rank: normal bumps about the centres, as wide as their spacing."""
        spacing = np.median(np.sort(spatial.distance.cdist(centres, centres), axis=1)[:, 1])
        apart = spatial.distance.cdist(np.column_stack([data["x"], data["y"]]), centres)
        shares = np.sqrt(special.softmax(-2 * (apart / spacing) ** 2, axis=1))
        return cls(np.array([str(number + 1) for number in range(len(centres))]), shares)


@dataclass(frozen=True)
class Design:
    """A model's structure, laid over the patches and years of a survey or of its future."""

    years: np.ndarray
    patches: int
    predictors: Predictors
    year_effects: tuple[str, ...]
    districts: Districts | None
    quality: np.ndarray  # its levels
    neighbourhood: Neighbourhood | None  # if patches compete for migrants

    def among(self, present: np.ndarray) -> Design:
        """With only these patches competing for migrants."""
        if self.neighbourhood is None:
            return self
        return dataclasses.replace(self, neighbourhood=self.neighbourhood.among(present))

    def under(self, columns: Mapping[str, np.ndarray]) -> Design:
        """With other values (patch, year), in their own units, for some covariates."""
        return dataclasses.replace(self, predictors=self.predictors.under(columns))

    def column(self, name: str) -> np.ndarray:
        """A covariate (patch, year) in its own unit, with its mean in any gaps."""
        values = next(
            each.raw[written]
            for each in self.predictors.values()
            for written, own in each.names.items()
            if own == name
        )
        values = np.where(np.isnan(values), np.nanmean(values), values)
        return values.mean(axis=2) if values.ndim == 3 else values

    def each_draw(
        self, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> Iterator[dict[str, np.ndarray]]:
        """The values of each draw. Effects that it lacks, or all if `redraw`, are drawn."""
        columns = scalar_parameters(draws) | self.predictors.effects(draws, rng, redraw)
        for target in self.year_effects:
            name, sd = f"{target}_by_year", columns[f"{target}_sd"][:, None]
            fitted = fitted_effects(draws, name, {year_dim(target): self.years}, redraw)
            columns[name] = fitted_or_fresh(fitted, 0.0, sd, rng)
        if self.districts:
            labels = {"district": self.districts.labels, "transition": self.years}
            fitted = fitted_effects(draws, DISTRICT_EFFECTS, labels, redraw)
            sd = columns["district_sd"][:, None, None]
            columns[DISTRICT_EFFECTS] = fitted_or_fresh(fitted, 0.0, sd, rng)
        for i in range(draws.sizes["draw"]):
            yield {name: column[i] for name, column in columns.items()}

    # --- Forward. Arrays are (patch, year), with a length of 1 where they do not vary.

    def inputs(self, values: Values) -> Inputs:
        """What the filter and the simulator take."""
        shifts = {name: self._shift(name, values) for name in (*RATES, "detection")}
        if self.neighbourhood:
            shared = values["competition"] * self.neighbourhood.log_rivals
            shifts["emigration"] = shifts["emigration"] - shared
        good_year = self._yearly("growth", values)
        if self.districts:
            good_year = good_year + self.districts.shares @ values[DISTRICT_EFFECTS]
        rates, good_year = np.empty((len(RATES), len(self.years), self.patches)), _exp(good_year)
        rates[0] = (_exp(shifts["growth"]) * max(values["growth"], _TINY) * good_year).T
        rates[1] = (_exp(shifts["capacity"]) * max(values["capacity"], _TINY)).T
        arrival = _exp(shifts["immigration"]) * _exp(self._yearly("immigration", values))
        rates[2] = (arrival * _immigration(values) * good_year).T
        rates[3] = _exp(shifts["emigration"]).T
        rates[4] = _chance(
            values.get("survival", 0.0), shifts["survival"] + self._yearly("survival", values)
        ).T
        detection = shifts["detection"] + self._yearly("detection", values)[..., None]
        clumping = max(float(values["clumping"]), _TINY)
        constants = (
            clumping,
            np.log1p(clumping) / clumping,
            values["growth_variation"] ** 2,
            values["immigration_variation"] ** 2,
            values["background_immigration"] / _immigration(values),
            max(values["quality_change"], _TINY),
        )
        kernel = max(values.get("dispersal_distance", 1.0), _TINY), values.get("kernel_tail", 1.0)
        return Inputs(
            rates,
            _chance(values["detection"], detection).swapaxes(0, 1),
            _loadings(values),
            np.array(constants, float),
            np.array(kernel, float),
            self.first_year(values, self.quality),
        )

    def first_year(self, values: Values, quality: np.ndarray) -> np.ndarray:
        """The first year's occupied, excess and dispersion (3, patch, level) at these qualities."""
        size, worth = self._standing(values, quality)
        occupied = _chance(values["initial_occupancy"], values["initial_occupancy_slope"] * worth)
        excess = max(values["initial_abundance"], 1e-6) * _exp(
            values["initial_abundance_slope"] * size
        )
        return np.array([occupied + 1e-100, excess, excess * values["initial_variation"] ** 2])

    def _standing(self, values: Values, quality: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logs (patch, level) of growth × capacity, and of that × immigration; typically 0."""
        growth, capacity, immigration = (
            np.broadcast_to(self._shift(name, values)[:, :1], (self.patches, 1)) + loading * quality
            for name, loading in zip(BY_QUALITY, _loadings(values), strict=True)
        )
        return growth + capacity, growth + capacity + immigration

    def _shift(self, name: str, values: Values) -> np.ndarray:
        if predictor := self.predictors.get(name):
            return predictor.shift(values)
        return np.zeros((1, 1, 1) if name == "detection" else (1, 1))

    def _yearly(self, target: str, values: Values) -> np.ndarray:
        return (
            values[f"{target}_by_year"][None] if target in self.year_effects else np.zeros((1, 1))
        )

    # --- Reverse

    def pullback(self, values: Values, inputs: Inputs, by: Inputs) -> dict[str, np.ndarray]:
        """The derivatives for `values`, from those for the `inputs` that they gave."""
        survival, detection = inputs.rates[4], inputs.detection
        by_shift = dict(zip(RATES, by.rates.swapaxes(1, 2), strict=True))
        by_shift["survival"] = (by.rates[4] * survival * (1 - survival)).T
        by_shift["detection"] = (by.detection * detection * (1 - detection)).swapaxes(0, 1)
        by_yearly = {name: each.sum(axis=0) for name, each in by_shift.items()}
        by_yearly["detection"] = by_yearly["detection"].sum(axis=1)
        found = {
            name: by_yearly[name].sum() / _link_slope(name, values[name])
            for name in (*BY_QUALITY, *_LOGISTIC)
            if name in values
        }
        by_yearly["growth"] = by_yearly["growth"] + by_yearly["immigration"]
        found |= {f"{target}_by_year": by_yearly[target] for target in self.year_effects}
        if self.districts:
            by_good_year = by_shift["growth"] + by_shift["immigration"]
            found[DISTRICT_EFFECTS] = self.districts.shares.T @ by_good_year
        if self.neighbourhood:
            found["competition"] = -(by_shift["emigration"] * self.neighbourhood.log_rivals).sum()

        by_clumping, by_founding, by_growth, by_arrival, by_background, by_change = by.constants
        clumping, founding, _, _, background, _ = inputs.constants
        if "immigration" in values:
            found["immigration"] -= by_background * background / _immigration(values)
        found |= {
            "clumping": by_clumping + by_founding * (1 / (1 + clumping) - founding) / clumping,
            "growth_variation": 2 * by_growth * values["growth_variation"],
            "immigration_variation": 2 * by_arrival * values["immigration_variation"],
            "background_immigration": by_background / _immigration(values),
            "quality_change": by_change,
            "dispersal_distance": by.kernel[0],
            "kernel_tail": by.kernel[1],
        }

        (occupied, excess, dispersion), (size, worth) = (
            inputs.first,
            self._standing(values, self.quality),
        )
        by_logit = by.first[0] * occupied * (1 - occupied)
        by_log = by.first[1] * excess + by.first[2] * dispersion
        found |= {
            "initial_occupancy": by_logit.sum()
            / _link_slope("survival", values["initial_occupancy"]),
            "initial_occupancy_slope": (by_logit * worth).sum(),
            "initial_abundance": by_log.sum() / max(values["initial_abundance"], _TINY),
            "initial_abundance_slope": (by_log * size).sum(),
            "initial_variation": 2 * values["initial_variation"] * (by.first[2] * excess).sum(),
        }
        by_worth = by_logit * values["initial_occupancy_slope"]
        by_size = by_worth + by_log * values["initial_abundance_slope"]
        for name, by_loading, by_first in zip(
            BY_QUALITY, by.loadings, (by_size, by_size, by_worth), strict=True
        ):
            found[f"{name}_quality_slope"] = by_loading + by_first.sum(axis=0) @ self.quality
            by_shift[name][:, 0] += by_first.sum(axis=1)
        for rate, predictor in self.predictors.items():
            if predictor:
                found |= _through_predictor(predictor, by_shift[str(rate)])
        return found


def _through_predictor(predictor: Predictor, by_shift: np.ndarray) -> dict[str, np.ndarray]:
    """The reverse of `Predictor.shift`."""
    alike = tuple(axis for axis, size in enumerate(predictor.shape) if size == 1)
    by_shift = by_shift.sum(axis=alike, keepdims=True)
    found = {name: (by_shift * term.values).sum() for name, term in predictor.terms.items()}
    for name, (_, labels, index) in predictor.groups.items():
        shifted = np.broadcast_to(index, by_shift.shape).ravel() + 1  # unknown groups are −1
        found[name] = np.bincount(shifted, by_shift.ravel(), len(labels) + 1)[1:]
    return found


def _loadings(values: Values) -> np.ndarray:
    return np.array([values[f"{name}_quality_slope"] for name in BY_QUALITY], float)


def _immigration(values: Values) -> float:
    """Without dispersal it only scales the background, which is divided by it."""
    return max(float(values.get("immigration", 1.0)), _TINY)


def _exp(shift: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(shift, -_FURTHEST, _FURTHEST))


def _chance(typical: np.ndarray | float, shift: np.ndarray) -> np.ndarray:
    """A chance whose logit is shifted. It stays 0 if it was, and below 1."""
    odds = typical / max(1 - typical, _TINY) * _exp(shift)
    return np.minimum(odds / (1 + odds), 1 - 1e-9)


def _link_slope(name: str, value: np.ndarray) -> np.ndarray | float:
    """The derivative of a rate for its logit or logarithm."""
    return max(value * (1 - value) if name in _LOGISTIC else value, _TINY)
