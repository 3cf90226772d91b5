"""The options and parameters of a turnover model, and the rates that they give."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Annotated, ClassVar, Self

import numpy as np
import xarray as xr

from statespace.models.contract import Parameter
from statespace.models.formulas import Covariates, Predictors, Rate, WithFormulas
from statespace.models.future_covariates import Timing, future_caveats
from statespace.models.metapopulation.survey.layout import exists, landscape_changes, yearly_area
from statespace.models.metapopulation.survey.parts import ModelOfParts
from statespace.models.metapopulation.turnover.covariates import last_year_caveats, turnover_rates
from statespace.models.metapopulation.turnover.merging import Merging, Unit
from statespace.models.metapopulation.turnover.rates import (
    YEARLY,
    Design,
    Links,
    RandomEffect,
    Rates,
    YearlyTarget,
    no_links,
)
from statespace.models.natural_scales import NaturalScale, chance, shifted_chance
from statespace.models.option_types import DISTINCT
from statespace.models.tensors import Quantity
from statespace.wording import listed

_HALF_CENTRED = 12  # the changes of occupancy in a year at which its effect is half centred

INITIAL = Parameter(
    "initial_occupancy",
    "ψ",
    "probability",
    "Chance that a patch is occupied in the first year",
    "Beta(1, 1)",
    0.4,
    "unit",
)


@dataclass(frozen=True, kw_only=True)
class TurnoverRates(ModelOfParts, WithFormulas):
    """A model of presence in which only colonisation and extinction change a patch.

    Parameters
    ----------
    year_effects : tuple of str
        Which of "colonisation", "extinction" and "detection" vary at random among years.
    initial_covariates, colonisation_covariates, extinction_covariates, detection_covariates
        A formula, as ``"~ habitat + log(area) + (1 | observer)"``; or a list of names, in which
        "area" means its logarithm. The values of year t act on that year's survey, and on the
        change from t to t + 1. Only detection takes those of each visit.
    covariate_scales : mapping
        The scales, levels and knots of the covariates. A fit sets them from its data, so that
        predictions for other data use the same.
    merged_patches : {"parts", "circle"}
        Whether a merged patch is occupied while any of its parts is, or is one plain patch.
    """

    year_effects: Annotated[tuple[YearlyTarget, ...], DISTINCT] = ("colonisation", "extinction")
    initial_covariates: Covariates = ()
    colonisation_covariates: Covariates = ()
    extinction_covariates: Covariates = ()
    detection_covariates: Covariates = ()

    #: The scale on which covariates and year effects act, where it is not the logit.
    _scales: ClassVar[Mapping[str, str]] = {}

    # --- What each of the two models supplies

    @property
    @abstractmethod
    def _dynamics(self) -> str:
        """The `description`, but for year effects and covariates."""

    @property
    @abstractmethod
    def _own_parameters(self) -> tuple[Parameter, ...]:
        """The parameters other than slopes and the spread of year effects."""

    @abstractmethod
    def _rates(
        self,
        design: Design,
        values: Mapping[str, Quantity],
        factors: Mapping[str, Quantity],
        xp: ModuleType,
    ) -> Rates:
        """The rates, not yet broadcast. `xp` is NumPy or PyTensor.

        `factors` holds, for each target, the exponential of its covariate and year effects.
        """

    @abstractmethod
    def _detection(self, values: Mapping[str, Quantity]) -> Quantity:
        """The chance that a typical visit finds an occupied patch."""

    @property
    def _rescued(self) -> bool:
        """Whether colonists save a population in the year that it would die."""
        return False

    def _links(self, data: xr.Dataset) -> Links:
        return no_links(data.sizes["patch"])

    def _kernel(
        self, values: Mapping[str, Quantity], xp: ModuleType, distance: np.ndarray
    ) -> Quantity:
        """The factor that distance (m) puts on the weight of a link."""
        return np.zeros(distance.shape)

    # --- Declarations and data

    @property
    def description(self) -> str:  # type: ignore[override]
        """For the report's methods paragraph; it depends on the options."""
        varying = []
        for target, formula in self.formulas.items():
            causes = formula.causes
            if target in self.year_effects:
                causes.append("a random year effect")
            if causes:
                subject = formula.rate.words.capitalize()
                varying.append(f"{subject} varies with {' and '.join(causes)}.")
        return " ".join([self._dynamics, *varying])

    def adapted_to(self, data: xr.Dataset) -> Self:
        """A rate with ``C(year)`` loses its random year effect, which would blur the factor's."""
        model = super().adapted_to(data)
        fixed = model._with_a_value_each_year
        random = tuple(target for target in model.year_effects if target not in fixed)
        return dataclasses.replace(model, year_effects=random) if fixed else model

    @property
    def _with_a_value_each_year(self) -> list[str]:
        return [
            str(target)
            for target, formula in self.formulas.items()
            for term in formula.terms
            if term.label == "year" and term.variables[0].kind == "factor"
        ]

    @property
    def covariate_rates(self) -> tuple[Rate, ...]:
        return turnover_rates(self.year_effects, self._scales)

    @property
    def covariates(self) -> dict[str, tuple[str, ...]]:
        """The names of the covariates on each target."""
        return {str(target): formula.columns for target, formula in self.formulas.items()}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        spreads = [
            Parameter(
                f"{target}_sd",
                "σ",
                self._scales.get(target, "logit"),
                f"Variation of {target} among years",
                "LogNormal(-0.7, 0.6)",
                0.5,
                "positive",
            )
            for target in self.year_effects
        ]
        return (*self._own_parameters, *spreads, *self.formula_parameters)

    def natural_scales(self, data: xr.Dataset) -> list[NaturalScale]:
        """See `statespace.models.abilities.ShowsEffects`."""

        def detection(values: Mapping[str, np.ndarray], shift: np.ndarray, _: object) -> np.ndarray:
            return shifted_chance(self._detection(values), shift)

        scales = {
            "initial": ("Chance of being occupied in the first year", chance("initial_occupancy")),
            "colonisation": ("Yearly chance of colonisation", chance("colonisation")),
            "extinction": ("Yearly chance of extinction", chance("extinction")),
            "detection": ("Chance that a visit finds an occupied patch", detection),
        }
        typical = dict.fromkeys(map(str, self.year_effects), "in a typical year")
        return [
            NaturalScale(name, self.formulas[name], *scale, typical.get(name, ""))
            for name, scale in scales.items()
        ]

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        described = [each.option for each in self.covariate_rates]
        described += ["year_effects", "dispersal_kernel", "rescue_effect", "false_zeros"]
        return super().worded_options(data) | dict.fromkeys(described, "")

    def caveats(self, data: xr.Dataset) -> list[str]:
        notes = []
        if self.year_effects and data.sizes["year"] < 6:
            notes.append("With so few years, the variation among them rests largely on its prior.")
        if fixed := self._with_a_value_each_year:
            notes.append(
                f"C(year) gives {listed(fixed)} a value for each year, in place of any random "
                "year effect. It says nothing of other years, so this fit cannot be forecast."
            )
        if (np.diff(1 * exists(data)) > 0).any():
            notes.append(
                "A patch that appears is taken to be new habitat, which is occupied only once it "
                "is colonised. If it was there before, but not surveyed, give it no first_year."
            )
        if landscape_changes(data) and self.modelled_parts(data).shape[1] > 1:
            notes.append("The parts of a merged patch keep their shares of its area in all years.")
        notes += self.formula_caveats(data) + self.merging_caveats(data)
        timings = self.covariate_timings(data)
        return notes + last_year_caveats(data, timings) + future_caveats(data, timings)

    def covariate_timings(self, data: xr.Dataset) -> dict[str, Timing]:
        """See `statespace.models.abilities.HasCovariates`. Visits are drawn apart from years."""
        return {
            name: timing
            for name, timing in super().covariate_timings(data).items()
            if Timing.NEXT_YEAR in timing or "visit" not in data[name].dims
        }

    def random_effects(self, data: xr.Dataset, design: Design) -> list[RandomEffect]:
        """The effects of years and of groups that a fit to these data estimates."""
        # Partial non-centring: effects are sampled as themselves when their data say much, and as
        # multiples of their sd when they say little. This changes the sampler's speed alone.
        years, priors = design.years, self.resolved_priors()
        changes = float(abs(data["occupied"].diff("year")).sum()) / len(years)
        centring = changes / (changes + _HALF_CENTRED)
        effects = [
            RandomEffect(f"{target}_by_year", f"{target}_sd", YEARLY[target], years, centring)
            for target in self.year_effects
        ]
        effects += [
            RandomEffect(name, group.sd, group.dim, np.array(labels), predictor.centring(name))
            for predictor in design.predictors.values()
            for name, (group, labels, _) in predictor.groups.items()
        ]
        return [
            each if priors[each.sd].fixed is None else each._replace(centring=0.0)
            for each in effects
        ]

    # --- From covariates to rates

    def design(self, data: xr.Dataset, links: Links | None = None, future: bool = False) -> Design:
        """The habitat and covariates of a survey, or of a `future`; by default with its links."""
        log_area = np.zeros((data.sizes["patch"], 1))
        if "area" in data:
            log_area = np.log(yearly_area(data) / 1e4)
        design = Design(
            years=data["year"].to_numpy(),
            exists=exists(data),
            links=self._links(data) if links is None else links,
            log_area=np.ascontiguousarray(log_area if "yearly_area" in data else log_area[:, :1]),
            predictors=self.predictors(data, future),
            parts=self.modelled_parts(data),
            part_predictors=Predictors(),
        )
        return self._under(design, {})

    def _under(self, design: Design, columns: Mapping[str, np.ndarray]) -> Design:
        """A design with other values (patch, year), in their own units, for some covariates."""
        design = design._replace(predictors=design.predictors.under(columns))
        if design.parts.shape[1] == 1:
            return design
        merging = Merging(design.parts, self._rescued)
        area = 1e4 * np.exp(design.log_area[merging.patch]) * merging.share[:, None]
        parts = design.predictors.take("patch", merging.patch).under({"area": area})
        return design._replace(part_predictors=parts)

    def rates(self, design: Design, values: Mapping[str, Quantity]) -> Rates:
        """Combine the parameters and year effects in `values` into the rates of every patch."""
        arrays = self._compact_rates(design, values, np)
        if design.parts.shape[1] == 1:
            rates = Rates(**arrays).broadcast(design.shape)
        else:
            rates = Merging(design.parts, self._rescued).rates(design, arrays)
        return rates.within(design.exists)

    def _compact_rates(
        self, design: Design, values: Mapping[str, Quantity], xp: ModuleType
    ) -> dict[str, Quantity]:
        """The `Rates` by name, not broadcast; and those of the parts, if any patch has several."""
        rates = self._rates(design, values, self._factors(design, values, xp), xp)._asdict()
        return (
            rates | self._parts(design, values, xp).named() if design.parts.shape[1] > 1 else rates
        )

    def _factors(
        self, design: Design, values: Mapping[str, Quantity], xp: ModuleType, yearly: bool = True
    ) -> dict[str, Quantity]:
        """The exponential of the effects on each target; unless `yearly`, of the lasting ones."""
        factors = {}
        for target, predictor in design.predictors.items():
            shift = predictor.shift(values, without=None if yearly else "year")
            varies = yearly and target in self.year_effects
            if varies:
                by_year = values[f"{target}_by_year"][None, :]
                shift = shift + (by_year[:, :, None] if target == "detection" else by_year)
            factors[str(target)] = xp.exp(shift) if np.ndim(shift) else 1.0
        return factors

    def _parts(self, design: Design, values: Mapping[str, Quantity], xp: ModuleType) -> Unit:
        """Each part of a merged patch, as a patch of its own."""
        merging = Merging(design.parts, self._rescued)
        whole = design.log_area[merging.patch]
        parts = design._replace(
            links=no_links(len(whole)),
            log_area=whole + np.log(merging.share)[:, None],
            predictors=design.part_predictors,
        )
        yearly = self._rates(parts, values, self._factors(parts, values, xp), xp)
        usual = self._rates(parts, values, self._factors(parts, values, xp, yearly=False), xp)
        radius = np.sqrt(1e4 * np.exp(whole) / np.pi)
        return Unit(
            *(yearly.initial, yearly.colonisation, yearly.extinction),
            *(yearly.reach, yearly.emigration),
            *(usual.colonisation, usual.extinction, usual.reach),
            self._kernel(values, xp, radius * merging.apart[:, None]),
        )
