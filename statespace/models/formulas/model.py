"""The part of a model that takes formulas. The package's docstring shows how to adopt it."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, ClassVar, Self

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.column_options import name_in, with_data_names
from statespace.models.contract import Model, Parameter, Use
from statespace.models.covariates import Filling
from statespace.models.formulas import checks
from statespace.models.formulas.codings import Stored, is_stored
from statespace.models.formulas.predictor import Predictor, Predictors
from statespace.models.formulas.rate_formula import RateFormula
from statespace.models.formulas.rates import Rate
from statespace.models.formulas.slopes import name_key
from statespace.models.formulas.syntax import is_formula, respelt
from statespace.models.future_covariates import Timing, timings_of
from statespace.models.option_types import Satisfies, Tidied
from statespace.wording import listed


def _tidied(value: str | tuple[str, ...]) -> str | tuple[str, ...]:
    items = tuple(dict.fromkeys([value] if isinstance(value, str) else value))
    return items[0].strip() if len(items) == 1 and is_formula(items[0]) else items


#: The type of an option for covariates: a list of names, or a formula.
Covariates = Annotated[
    tuple[str, ...] | str,
    Tidied(_tidied),
    Satisfies(
        lambda value: isinstance(value, str) or not any(map(is_formula, value)),
        "a list of names, or one formula such as '~ habitat + log(area)'",
    ),
]
_AS_STORED = Satisfies(is_stored, "[mean, sd], or the levels or knots that a fit stored")


@dataclass(frozen=True, kw_only=True)
class WithFormulas(Model):
    """A model whose rates take formulas.

    Parameters
    ----------
    covariate_scales : mapping
        The mean and sd of each covariate, the levels of each factor and the knots of each spline.
        A fit sets them from its data, so that predictions for other data use the same.
    """

    covariate_scales: Mapping[str, Annotated[Stored, _AS_STORED]] = field(default_factory=dict)

    #: Whether the scales of plain columns travel in the data's ``attrs``, and not in the options.
    scales_in_data: ClassVar[bool] = False

    @property
    @abstractmethod
    def covariate_rates(self) -> tuple[Rate, ...]:
        """What covariates can act on. Each has an option of type `Covariates`."""

    @property
    def formulas(self) -> dict[str | None, RateFormula]:
        """The terms, slopes and groups of each rate, by its name."""
        return {
            rate.name: RateFormula(rate, getattr(self, rate.option), self.covariate_scales)
            for rate in self.covariate_rates
        }

    @property
    def formula_parameters(self) -> tuple[Parameter, ...]:
        """The slopes and the sds of random effects. Those of factors are known once adapted."""
        return tuple(p for each in self.formulas.values() for p in each.parameters(self.priors))

    # --- Meeting data

    def adapted_to(self, data: xr.Dataset) -> Self:
        """Spell columns as the data do, and keep the scales, levels and knots not yet kept."""
        model = with_data_names(self, data)
        options = {
            each.rate.option: respelt(str(each.covariates), partial(name_in, data))
            for each in model.formulas.values()
            if each.is_formula
        }
        model = dataclasses.replace(model, **options) if options else model  # type: ignore[arg-type]
        kept = dict(model.covariate_scales)
        for formula in model.formulas.values():
            formula.found(data)  # refuses what is not there
            if not formula.is_settled:
                settled = RateFormula(formula.rate, formula.covariates, kept).settled(data)
                checks.refuse_collinear(applied_to(settled, data))
                kept |= settled.kept
        # First with every scale, so that no prior is left waiting for a level that never came.
        adapted = dataclasses.replace(model, covariate_scales=kept)
        if not self.scales_in_data:
            return adapted
        plain = [name for name in kept if name in data.variables and "visit" not in data[name].dims]
        for name in set(plain) - set(model.covariate_scales):
            if not isinstance(kept[name], Mapping):
                del kept[name]
        return dataclasses.replace(model, covariate_scales=kept)

    def predictors(self, data: xr.Dataset, future: bool = False) -> Predictors:
        """Apply each rate's formula to data; if `future`, to the years ahead of a forecast."""
        applied = {n: applied_to(f.settled(data), data, future) for n, f in self.formulas.items()}
        return Predictors({name: _checked(each) for name, each in applied.items()})

    def formula_caveats(
        self, data: xr.Dataset, filling: Filling | Mapping[str | None, Filling] = Filling.MEAN
    ) -> list[str]:
        """Name gaps, near collinearity and extrapolation. `filling` may differ by rate."""
        said = []
        for name, predictor in self.predictors(data).items():
            own = filling.get(name, Filling.MEAN) if isinstance(filling, Mapping) else filling
            said += checks.caveats(predictor, data, own)
        return list(dict.fromkeys(said))

    def formula_notices(self, data: xr.Dataset) -> list[str]:
        """The `formula_caveats` but for gaps: what is worth knowing before a fit."""
        said = (each for p in self.predictors(data).values() for each in checks.notices(p, data))
        return list(dict.fromkeys(said))

    def doubts(self, data: xr.Dataset) -> list[str]:
        said = (s for each in self.formulas.values() for s in checks.unlike_the_mean(each, data))
        return [*super().doubts(data), *said]

    def covariate_timings(self, data: xr.Dataset) -> dict[str, Timing]:
        """See `statespace.models.abilities.HasCovariates`."""
        return timings_of(
            (own, formula.rate.timing)
            for formula in self.formulas.values()
            for name in formula.columns
            if formula.rate.timing is not None and (own := name_in(data, name)) in data.variables
        )

    # --- The account of inputs

    def column_uses(self, data: xr.Dataset) -> dict[str, Use]:
        uses, options = super().column_uses(data), dict[str, list[str]]()
        for formula in self.formulas.values():
            for name in formula.columns:
                options.setdefault(name_in(data, name), []).append(formula.rate.option)
        return uses | {name: Use(True, f"in {' and '.join(own)}") for name, own in options.items()}

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        said = super().worded_options(data) | {"covariate_scales": ""}
        for each in self.formulas.values():
            if causes := listed(each.causes, len(each.causes)):
                said[each.rate.option] = f"{each.rate.words.capitalize()} varies with {causes}."
        return said

    def _spare_scales(self, data: xr.Dataset) -> list[str]:
        known = {key for formula in self.formulas.values() for key in formula.keys}
        return [name for name in super()._spare_scales(data) if name not in known]

    # --- Priors, which may be given before the levels of a factor are known

    def _respell_slopes(self) -> None:
        if not self.priors or not any(self.formulas.values()):
            return
        known = [parameter.name for parameter in self.parameters]
        slopes = [*(parameter.name for parameter in self.formula_parameters), *self._term_names()]
        priors = {}
        for name, prior in self.priors.items():
            alike = {slope for slope in slopes if name_key(slope) == name_key(name)}
            priors[alike.pop() if len(alike) == 1 and name not in known else name] = prior
        object.__setattr__(self, "priors", priors)

    def _term_names(self) -> list[str]:
        return [each.term_name(term) for each in self.formulas.values() for term in each.terms]

    def _check_names(self, names: Iterable[str], what: str) -> None:
        whole_terms = self._term_names() if what == "prior" else []
        names = [name for name in names if name not in whole_terms]
        waiting = [name for name in names if self._awaits_levels(name)]
        if waiting and what == "value":
            raise InputError(
                f"A value was given for {waiting[0]!r}, but the levels of factors are known only "
                "from data. Give the data as well."
            )
        super()._check_names([name for name in names if name not in waiting], what)

    def _awaits_levels(self, name: str) -> bool:
        """Whether this could be the slope of a level, once the model has met its data."""
        without_levels = "".join(name_key(name)[::2])
        return len(name_key(name)) > 1 and any(
            without_levels == "".join(name_key(formula.term_name(term)))
            and any(
                v not in formula.codings and v.kind in ("column", "factor") for v in term.variables
            )
            for formula in self.formulas.values()
            for term in formula.terms
        )


def beyond_the_fit(model: object, data: xr.Dataset, future: bool = False) -> list[str]:
    """Say where other data extrapolate a fitted model's curves, or have groups that are new."""
    formulas = model.formulas.values() if isinstance(model, WithFormulas) else ()
    applied = [applied_to(each, data, future) for each in formulas if each.is_formula]
    return list(dict.fromkeys(said for each in applied for said in checks.novelties(each)))


def with_held_out_levels(
    model: Model, training: xr.Dataset, data: xr.Dataset
) -> tuple[Model, list[str]]:
    """Let a fit to `training` predict all of `data`, though a factor has more levels there.

    Returns the model, and the slopes that its fit will leave at their priors.
    """
    if not isinstance(model, WithFormulas) or not any(model.formulas.values()):
        return model, []
    # Without its priors, as one of them may be for such a level.
    fitted = WithFormulas.adapted_to(dataclasses.replace(model, priors={}), training)
    kept = dict(model.covariate_scales)
    for formula in fitted.formulas.values():
        kept |= formula.with_levels_of(data)
    wider = dataclasses.replace(fitted, covariate_scales={**fitted.covariate_scales, **kept})
    unseen = [s.name for each in wider.formulas.values() for s in each.slopes if each.is_unseen(s)]
    return (dataclasses.replace(model, covariate_scales=kept) if unseen else model), unseen


def applied_to(formula: RateFormula, data: xr.Dataset, future: bool = False) -> Predictor:
    """A settled formula on some data; if `future`, on the years ahead of a forecast."""
    rate = formula.rate
    used = rate.used_cells(data, future) if formula else np.ones((1,) * len(rate.dims), bool)
    raw = {name: rate.values(column, used) for name, column in formula.found(data).items()}
    labels = {group.name: formula.labels_in(group, raw, used) for group in formula.groups}
    return Predictor(formula, raw, used, labels, {name: name_in(data, name) for name in raw})


def _checked(predictor: Predictor) -> Predictor:
    """Have a new level or a log(0) refused now, and not in some later draw."""
    _ = predictor.terms
    return predictor
