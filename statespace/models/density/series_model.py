"""How a model takes a series: its columns, how they were counted, and what it says of them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.io.tables import Source
from statespace.models import formulas
from statespace.models.column_options import name_in
from statespace.models.contract import Parameter, Statistic, Use
from statespace.models.covariates import is_text, keeping_scales, measure
from statespace.models.density import (
    counting,
    records,
    series,
    wording,
)
from statespace.models.density.baselines import simple_predictions
from statespace.models.density.conditions import (
    COUNT,
    EFFORT,
    Conditions,
    record_table,
    removals_of,
)
from statespace.models.density.in_force import InForce, built_in, own_attributes
from statespace.models.density.later_series import append_series
from statespace.models.density.observation import LOGNORMAL, OBSERVATIONS
from statespace.models.density.series_rows import LOCATION
from statespace.models.density.statistics import summarise_counts
from statespace.models.density.stretches import Stretches, growing_years, lay_out
from statespace.models.formulas import Covariates, WithFormulas
from statespace.models.future_covariates import Timing, timings_of
from statespace.models.later_years import add_notices
from statespace.models.option_types import Names, Positive, one_of
from statespace.wording import spans

if TYPE_CHECKING:
    import pandas as pd


_WITH_KNOWN_SE = ("auto", "lognormal")


@dataclass(frozen=True, kw_only=True)
class SeriesModel(WithFormulas):
    """The part of a `StateSpaceModel` that faces the data. Its options are described there."""

    observation: Annotated[str, one_of(("auto", *OBSERVATIONS))] = "auto"
    covariates: Covariates = ()
    breaks: tuple[int, ...] = ()
    detection_limit: Positive | None = None
    effort: str | None = None
    known_se: str | None = None
    removals: str | None = None
    surveys: Names = ()

    inputs = (series.SERIES,)
    scales_in_data = True

    def __post_init__(self) -> None:
        # The inherited __init__ has hidden a subclass's own constants and methods of these names.
        hidden = own_attributes(type(self))
        for name in hidden:
            object.__setattr__(self, name, getattr(InForce(), name))
        super().__post_init__()
        for name in hidden:
            object.__delattr__(self, name)

    def options(self) -> dict[str, Any]:
        own = own_attributes(type(self))
        return {name: value for name, value in super().options().items() if name not in own}

    @property
    def in_force(self) -> InForce:
        """The options for field series, but for any whose name a subclass uses in its own way."""
        return InForce(**{name: getattr(self, name) for name in built_in(type(self))})

    def _check_combination(self) -> None:
        for formula in self.formulas.values():
            for group in formula.groups:
                raise InputError(
                    f"{formula.rate.option} has (1 | {group.term.label}), but the formula of a "
                    'series takes no random effects. For shared years, set synchrony = "shared". '
                    "For differences among sites, see pooling and varying. Any other group can be "
                    f"a factor: C({group.term.columns[0]})."
                )
        named = [name for name in self._column_options.values() if name]
        if len(set(named)) < len(named):
            raise InputError("effort, known_se and removals must each name a different column.")
        if self.in_force.known_se and (
            self._observes_in_own_way or self.observation not in _WITH_KNOWN_SE
        ):
            raise InputError(
                "known_se needs the lognormal observation model, whose error it sets. Leave "
                'observation at "auto", or leave known_se out.'
            )

    def _check_names(self, names: Iterable[str], what: str) -> None:
        # The surveys are known only from the data, and their priors wait for that.
        waiting = len(self.in_force.surveys) < 2 and what != "value"
        now = [n for n in names if not (waiting and counting.SURVEY_PARAMETER.fullmatch(n))]
        super()._check_names(now, what)

    # --- Declarations

    @property
    def covariate_rates(self) -> tuple[formulas.Rate, ...]:
        # In a list, any variable may serve: the year itself as a trend, or one added after reading.
        also = () if isinstance(self.covariates, str) else self.covariates
        used = partial(growing_years, breaks=self.breaks)
        dims, timing = ("site", "year"), Timing.SAME_YEAR
        return (
            formulas.Rate(
                None, dims, "log", "yearly growth", timing, used, also, prior="Normal(0, 0.5)"
            ),
        )

    @cached_property
    def covariate_terms(self) -> dict[str, str]:
        """For each column of the covariates' matrix: its name in ``p``, and that of its slope."""
        return {
            slope.label if rate is None else f"{rate}: {slope.label}": slope.name
            for rate, formula in self.formulas.items()
            for slope in formula.slopes
        }

    def _term_names(self) -> list[str]:
        """A process of the user's own declares its own slopes."""
        return []

    @property
    def _column_options(self) -> dict[str, str | None]:
        return {
            "effort": self.in_force.effort,
            "known_se": self.in_force.known_se,
            "removals": self.in_force.removals,
        }

    @property
    def _observes_in_own_way(self) -> bool:
        """Whether a subclass has replaced the observation model."""
        return False

    @property
    def _observation_parameters(self) -> tuple[Parameter, ...]:
        if self._observes_in_own_way or self.observation == "poisson":
            return ()
        return (counting.BEYOND_KNOWN_SD if self.in_force.known_se else counting.OBSERVATION_SD,)

    @property
    def _survey_parameters(self) -> tuple[Parameter, ...]:
        return counting.survey_parameters(self.in_force.surveys, self._observation_parameters)

    def responses(self, data: xr.Dataset) -> tuple[str, ...]:
        return ("count", records.EACH_COUNT) if records.has_records(data) else ("count",)

    def density_kind(self, data: xr.Dataset) -> str:
        kind = "index (a density)" if self._observation_of(data) == "lognormal" else "count"
        return f"{kind} of each visit and survey" if records.has_records(data) else kind

    # --- Reading and writing

    def read(self, sources: Mapping[str, Source]) -> xr.Dataset:
        return series.read_series(sources["series"])

    def describe(self, data: xr.Dataset) -> dict[str, str]:
        used = [name for name, use in super().column_uses(data).items() if use.used]
        facts = series.describe_series(series.with_breaks(data, self.breaks), used)
        titles = {"effort": "Effort", "known_se": "Standard errors", "removals": "Removals"}
        return facts | {
            titles[option]: name for option, name in self._named_in(data).items() if name
        }

    def _named_in(self, data: xr.Dataset) -> dict[str, str | None]:
        """The columns of effort, errors and removals, as the data spell them."""
        return {
            option: name and name_in(data, name) for option, name in self._column_options.items()
        }

    def column_uses(self, data: xr.Dataset) -> dict[str, Use]:
        named = self._named_in(data)
        uses = dict.fromkeys(LOCATION, Use(False, 'only synchrony = "spatial" uses positions'))
        uses |= super().column_uses(data)
        for name, advice in counting.overlooked(data, named).items():
            is_used = name in uses and uses[name].used
            uses[name] = Use(is_used, f"{uses[name].note}, but {advice}" if is_used else advice)
        return uses | {name: Use(True, f"in {option}") for option, name in named.items() if name}

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        observation = "" if self._observes_in_own_way else self._observation_of(data)
        counted = wording.counting_in_words(
            observation, self.detection_limit, self.breaks, self.in_force
        )
        return counted | super().worded_options(data)

    def idle_options(self, data: xr.Dataset) -> dict[str, str]:
        idle = super().idle_options(data)
        own = self._observes_in_own_way
        if not own and (observation := self._observation_of(data)) != "lognormal":
            idle["detection_limit"] = f"it is for the lognormal, and observation is {observation}"
        years = data["year"].values
        if outside := [str(year) for year in self.breaks if not years[0] < year <= years[-1]]:
            idle["breaks"] = (
                f"for {', '.join(outside)}, as only a break from {years[0] + 1} to {years[-1]} "
                "divides these counts, and forecasts take none"
            )
        return idle

    def to_tables(self, data: xr.Dataset) -> dict[str, pd.DataFrame]:
        """Lay data out as the table that `read` takes."""
        return {
            "series": series.series_table(data, list(filter(None, self._named_in(data).values())))
        }

    def append(self, data: xr.Dataset, later: Source) -> xr.Dataset:
        """Add a file of later counts."""
        joined = keeping_scales(append_series(data, later), data, self.covariate_timings(data))
        if name := self._named_in(data)["removals"]:
            acting = joined.isel(year=slice(data.sizes["year"] - 1, -1))
            if (empty := np.isnan(records.by_year(acting, name)).any(axis=0)).any():
                years = spans(acting["year"].values[empty])
                notice = f"Where {name} is empty ({years}), no animals are taken to be removed."
                joined = add_notices(joined, Source.of(later).name, [notice])
        return joined

    # --- Meeting data

    def adapted_to(self, data: xr.Dataset) -> Self:
        self._require_series(data)
        model = self._with_columns_of(data)
        stretches = model.stretches(data)
        if np.isfinite(stretches.count).sum() <= len(stretches.slices()):
            raise InputError("No population was counted twice, so there is no change to fit.")
        if not (stretches.count > 0).any():
            raise InputError("Every count is zero, so there is no population to fit.")
        for year in self.breaks:
            if year < (first := int(data["year"][0])):
                raise InputError(
                    f"The break in {year} is before the first year, {first}. Remove it."
                )
        return dataclasses.replace(model, observation=self._observation_of(data))

    def _with_columns_of(self, data: xr.Dataset) -> Self:
        """The model with its columns spelt as in the data, and with their surveys and levels."""
        surveys = counting.settled_surveys(self.in_force.surveys, data)
        for name in () if surveys else filter(counting.SURVEY_PARAMETER.fullmatch, self.priors):
            raise InputError(f"A prior was given for {name}, but these data have only one survey.")
        model = WithFormulas.adapted_to(self, data)
        settled: dict[str, Any] = {"surveys": surveys, **self._named_in(data)}
        return dataclasses.replace(
            model, **{name: settled[name] for name in built_in(type(self)) if name in settled}
        )

    def scaled_as_fitted(self, data: xr.Dataset, fitted: xr.Dataset) -> xr.Dataset:
        """A reader's covariates carry their scale. Others, such as the year itself, need it."""
        marked = data.copy()
        for name in (name_in(fitted, c) for each in self.formulas.values() for c in each.columns):
            if not is_text(fitted[name]):
                centre, scale = measure(fitted[name].values.astype(float))
                own = {"centre": centre, "scale": scale}
                marked[name].attrs.update(
                    {key: fitted[name].attrs.get(key, own[key]) for key in own}
                )
        return marked

    def stretches(self, data: xr.Dataset) -> Stretches:
        """The counts, cut at the breaks and checked against the observation model."""
        conditions = self.conditions(data)
        name, counts = self._observation_of(data), conditions.records[..., COUNT]
        limit = self._limits(data)
        if name != "lognormal" and (counts % 1 > 0).any():
            raise InputError(
                f"The {name} observation model needs whole counts, but these include "
                f'{counts[counts % 1 > 0][0]:g}. Use observation="lognormal" for an index.'
            )
        if name == "lognormal" and (below := (counts > 0) & (counts < limit)).any():
            passed = limit[np.nonzero(below)[-1][0]]
            raise InputError(f"Some counts are below the detection limit of {passed:g}. Lower it.")
        for parameter, prior in self.resolved_priors().items():
            is_error = parameter.partition("[")[0] == "observation_sd" and "_site" not in parameter
            if is_error and name == "lognormal" and prior.fixed == 0 and not self.in_force.known_se:
                raise InputError(
                    f"The lognormal needs some error. Fix {parameter} at 0.001, not 0."
                )
        broken = series.with_breaks(data, self.breaks)
        return lay_out(broken, OBSERVATIONS[name], float(limit[0]), conditions)

    def conditions(self, data: xr.Dataset) -> Conditions:
        """What the data say of each site and year: covariates, records and removals."""
        self._require_series(data)
        kind, named = OBSERVATIONS[self._observation_of(data)], self._named_in(data)
        removed = np.zeros((data.sizes["site"], data.sizes["year"]))
        if named["removals"]:
            removed[:, 1:] = np.nan_to_num(removals_of(data, named["removals"]))[:, :-1]
        predictors = self.predictors(data)
        terms = [predictors[rate].matrix(removed.shape) for rate in self.formulas]
        return Conditions(
            covariates=np.concatenate(terms, axis=-1),
            records=record_table(
                data, kind, self._limits(data), named["effort"], named["known_se"]
            ),
            removed=removed,
            time=np.zeros(data.sizes["year"]),
            survey=counting.survey_numbers(self.in_force.surveys, data),
            distances=np.zeros((0, 0)),
        )

    def counted_abundance(self, data: xr.Dataset) -> xr.DataArray:
        """The counts on the scale of ``abundance``: for one unit of effort, of the first survey."""
        s = self.stretches(data)
        exposure = s.records[..., EFFORT] * np.exp(s.log_scales)[s.survey]
        result = xr.full_like(data["count"].transpose("site", "year"), np.nan, dtype=float)
        result.values[s.site, s.year] = records.mean_of_known(s.records[..., COUNT] / exposure, 1)
        return result

    def _require_series(self, data: xr.Dataset) -> None:
        if "count" not in data or set(data["count"].dims) != {"site", "year"}:
            raise InputError(f"{self.name} needs yearly counts, as read_series gives them.")

    def _limits(self, data: xr.Dataset) -> np.ndarray:
        """The lognormal's detection limit, for each record."""
        if records.has_records(data) and not self.detection_limit:
            return data["record_limit"].values
        limit = self.detection_limit or self._counting_scale(data)[1]
        return np.full(data.sizes.get("record", 1), limit)

    def _observation_of(self, data: xr.Dataset) -> str:
        if self.observation != "auto":
            return self.observation
        whole = self._counting_scale(data)[0]
        return "negative-binomial" if whole and not self.in_force.known_se else "lognormal"

    def _counting_scale(self, data: xr.Dataset) -> tuple[bool, float]:
        return series.counting_scale(data)

    def statistics(self, data: xr.Dataset) -> list[Statistic]:
        return summarise_counts(series.with_breaks(data, self.breaks))

    def baselines(
        self, training: xr.Dataset, data: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, xr.Dataset]:
        """Predict each count by the last one, and by the mean of all before it."""
        return simple_predictions(self.stretches(training), self.stretches(data), data, rng)

    def doubts(self, data: xr.Dataset) -> list[str]:
        named = self._named_in(data)
        if not (named["removals"] or named["known_se"]):
            return []
        counted = self._with_columns_of(data).counted_abundance(data)
        return counting.doubts(data, named, counted.values)

    def caveats(self, data: xr.Dataset) -> list[str]:
        stretches, said = self.stretches(data), []
        said.append(
            "Populations are in the unit of the counts: the share of animals that a count finds "
            "is not estimated, and is taken to be the same every year."
        )
        counts = self.conditions(data).records[..., COUNT]
        said += counting.caveats(data, self._named_in(data), self.in_force.surveys, counts)
        if stretches.kind == LOGNORMAL and (stretches.count == 0).any():
            said.append(f"A zero is read as an index somewhere below {stretches.limit:g}.")
        return said + self.formula_caveats(data)

    def formula_notices(self, data: xr.Dataset) -> list[str]:
        """With the gaps, which the reader of a series does not count."""
        return self.formula_caveats(data)

    def covariate_timings(self, data: xr.Dataset) -> dict[str, Timing]:
        """See `statespace.models.abilities.HasCovariates`."""
        timings = list(super().covariate_timings(data).items())
        if self.in_force.effort:
            timings.append((self.in_force.effort, Timing.SAME_YEAR | Timing.PLANNED))
        if self.in_force.removals:
            timings.append((self.in_force.removals, Timing.NEXT_YEAR | Timing.PLANNED))
        return timings_of((name_in(data, name), timing) for name, timing in timings)
