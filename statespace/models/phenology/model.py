"""The phenology model on the common contract.

Reading and describing data need nothing heavy. What needs Numba, SciPy or PyMC is imported by the
method that uses it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io.tables import Source
from statespace.models.arguments import check_steps
from statespace.models.contract import NUTS, Input, Method, Statistic, Use
from statespace.models.observations import Part
from statespace.models.phenology import captures, rearing, statistics
from statespace.models.phenology.design import example_tables
from statespace.models.phenology.hatching import with_snowmelt
from statespace.models.phenology.parameters import ADULTS, HATCHING, SPECIES_SPECIFIC
from statespace.models.phenology.published import central_rates, daytime_doubts
from statespace.models.phenology.spec import PhenologySpec
from statespace.models.phenology.temperature import read_daily, seasons_of
from statespace.wording import listed

if TYPE_CHECKING:
    import pymc as pm

    from statespace.inference.kernel import Target

#: What is observed of a larva.
_RECORD = ["last_day", "entered", "died", "earliest", "last_alive"]


@dataclass(frozen=True, kw_only=True)
class Phenology(PhenologySpec):
    """Development by temperature, adult emergence and mate finding (Wheeler et al. 2012).

    Parameters
    ----------
    stages : tuple of str
        The stages before the adult, in order. They match headers in any case and spacing.
    rates : {"linear", "optimum"}
        Development is proportional to the degrees above a threshold, or slows above an optimum.
    substages : int or "estimated"
        Sub-stages in each stage. 1 is the paper's single daily chance of moulting.
    mortality : {"shared", "by_stage"}
    death_dates : {"exact", "latest"}
        A larva was developing until it was found dead; or it died, or stopped for good, at any
        time from its last moult until then, as when a pupa is given up for failing to emerge.
    sexes : bool
        Whether males develop at their own speed.
    overdispersion : bool
        Whether first captures scatter more than a multinomial does. Dropped if there are none.
    hatching_day, season_end : int
        The days of the year between which a season runs. An end above 365 is in the next year.
    daily_temperature : {"mean", "minimum", "maximum", "daytime"}
        What to take from a station's file. Daytime is midway between the mean and the maximum.
        The paper's rates are for daytime temperatures.
    longest_gap : int
        The most days of missing temperature that are filled by interpolation.
    eggs : float
        The population for which the report gives the probability of decline.
    shifts : tuple of float
        The changes of temperature (°C) that the report explores, besides none.
    stage_curves : tuple of {"threshold", "exponent", "halving"}
        The parts of the thermal curve that each stage has for itself.
    laggards : bool
        Whether a few larvae take a long and erratic time over a stage. It needs sub-stages.
    moult_deaths : tuple of str
        The stages on entering which a larva may die, such as ``("pupa",)``. For the first stage,
        that is a death by the day after hatching.
    thermal_mortality : {"none", "quadratic", "heat_limit"}
        The logit of each chance of dying is constant; quadratic in temperature; or linear, and
        steep above a limit.
    mortality_range : tuple of float
        Beyond these two temperatures (°C) those chances stay level. By default they are the
        lowest and highest of the rearing, or without larvae of the seasons.
    hatching_dates : {"given", "estimated"}
        Eggs hatch on the dates of the input ``snowmelt``, or else on `hatching_day`; or an
        estimated time later, which differs between years.
    """

    name = "phenology"
    title = "Temperature-driven development, emergence and mate finding"
    family = "phenology"
    description = (
        "Larvae pass through their stages at rates set by each day's temperature, and die with a "
        "daily chance. Emerging adults must find mates before they lay, which gives a "
        "number of eggs below which a population cannot replace itself (Wheeler et al. 2012)."
    )
    references = (
        "Wheeler, J. D., Bampfylde, C. J. and Lewis, M. A. (2012). Modelling temperature-dependent "
        "larval development and subsequent demographic Allee effects in adult populations of the "
        "alpine butterfly Parnassius smintheus. OCCAM Report 12/12.",
    )
    inputs = (
        Input(
            "rearing",
            "individual, temperature, a column of dates for each stage [adult, dead, last_seen, "
            "sex]; or individual, date, stage, temperature [sex]",
            required=False,
        ),
        Input("temperature", "date, temperature (or minimum, maximum)", required=False),
        Input("captures", "date, count (or individual) [site, sex]", required=False),
        Input("snowmelt", "date, of snowmelt or of hatching, for each year", required=False),
    )
    conditionally_independent: ClassVar[bool] = True

    @property
    def methods(self) -> tuple[Method, ...]:
        if self.hatching_dates == "estimated":  # a few years leave a long tail to `hatching_sd`
            return (dataclasses.replace(NUTS, target_accept=0.95),)
        return (NUTS,)

    def adapted_to(self, data: xr.Dataset) -> Self:
        if "stage" in data.coords and tuple(data["stage"].values[:-1]) != self.stages:
            raise InputError("These records were read for other stages. Read them with this model.")
        settled: dict[str, Any] = {}
        if "first_captures" not in data and "capture_precision" not in self.priors:
            settled["overdispersion"] = False
        if self.thermal_mortality != "none" and not self.mortality_range:
            known = data["rearing_temperature" if "entered" in data else "temperature"]
            settled["mortality_range"] = (float(known.min()), float(known.max()))
        return dataclasses.replace(self, **settled) if settled else self

    def responses(self, data: xr.Dataset) -> tuple[str, ...]:
        observed = ("last_day", "entered", "died", "first_captures")
        return tuple(name for name in observed if name in data)

    def named_observations(self, data: xr.Dataset) -> dict[str, xr.Dataset]:
        """Rearing records and first captures."""
        found = {"rearing records": data[_RECORD]} if "entered" in data else {}
        if "first_captures" in data:
            # Years that have only temperatures are no part of what was observed.
            found["first captures"] = data[["first_captures"]].dropna("year", how="all")
        return found

    def scored_parts(self, data: xr.Dataset) -> list[Part]:
        """The larvae, and the captures. A flight's days share its total, so they are a sequence."""
        parts = []
        if "entered" in data:
            parts.append(Part(data.drop_vars("first_captures", errors="ignore"), "last_day"))
        if "first_captures" in data:
            adults = data.drop_dims("individual", errors="ignore")
            parts.append(Part(adults, "first_captures", sequence="sampling_day"))
        return parts

    def density_kind(self, data: xr.Dataset) -> str:
        if "entered" not in data:
            return "first captures"
        return f"rearing record with {self.death_dates} death dates"

    def read(self, sources: Mapping[str, Source]) -> xr.Dataset:
        """Read any of the `inputs`, by name: Sources, paths or frames."""
        given = {name: Source.of(source) for name, source in sources.items()}
        needs_seasons = bool(given.keys() & {"captures", "snowmelt"}) or "rearing" not in given
        if "temperature" not in given and needs_seasons:
            raise InputError(
                "phenology needs --rearing, or --temperature (always, with --captures or "
                "--snowmelt), or both."
            )
        notices: list[str] = []
        data, daily = xr.Dataset(), None
        if "temperature" in given:
            daily = read_daily(given["temperature"], self, notices, every_year="rearing" in given)
            seasons = seasons_of(daily, given["temperature"], self, notices)
            if seasons.size and "snowmelt" in given:
                seasons = with_snowmelt(seasons, given["snowmelt"], self, notices)
            if seasons.size:
                data["temperature"] = seasons
            elif needs_seasons:
                raise InputError(
                    f"{given['temperature'].name}: no year has temperatures from day "
                    f"{self.hatching_day} to day {self.season_end}. Add them, or set the options "
                    "hatching_day and season_end."
                )
        if "rearing" in given:
            data.update(rearing.read_rearing(given["rearing"], self, daily, notices))
        if "captures" in given:
            data.update(captures.read_captures(given["captures"], self, seasons, notices))
        return data.assign_attrs(notices="\n".join(notices))

    def column_uses(self, data: xr.Dataset) -> dict[str, Use]:
        days = f"days {self.hatching_day} to {self.season_end} of whole seasons"
        uses = {"temperature.date": Use(True, f"only {days}, and days of rearing")}
        uses["snowmelt.date"] = Use(True, "only for seasons that have temperatures")
        if not self.sexes:
            uses["rearing.sex"] = Use(False, "only the option sexes = true tells them apart")
        return uses

    def idle_options(self, data: xr.Dataset) -> dict[str, str]:
        idle, reared = super().idle_options(data), "entered" in data
        if not (reared and data["died"].any()):
            idle["death_dates"] = "no larva is recorded as dead"
        if self.thermal_mortality == "none":
            idle["mortality_range"] = "thermal_mortality is none"
        if "first_captures" not in data:
            idle["priors.capture_precision"] = "there are no captures"
        # Larvae whose temperature varies may have taken it from the file, and had its gaps filled.
        steady = not (reared and data["rearing_temperature"].diff("age").any())
        if steady and "gaps" not in data.attrs.get("notices", "").casefold():
            idle["longest_gap"] = "no temperature that is needed is missing"
        if "temperature" not in data:
            adults = [p.name for p in ADULTS if not (self.sexes and p.name == "male_share")]
            seasonal = ["hatching_day", "season_end", "eggs", "shifts", "hatching_dates"]
            seasonal += [f"priors.{p.name}" for p in HATCHING]
            seasonal += [f"priors.{name}" for name in adults]
            if steady:
                seasonal.append("daily_temperature")
            idle |= dict.fromkeys(seasonal, "there is no season of field temperatures")
        return idle

    def describe(self, data: xr.Dataset) -> dict[str, str]:
        facts = {"Stages": ", ".join((*self.stages, "adult"))}
        if "entered" in data:
            larvae, died = data.sizes["individual"], int(data["died"].sum())
            adults = int(data["entered"][:, -1].count())
            levels = ", ".join(f"{level:g}" for level in np.unique(statistics.treatments(data)))
            facts["Larvae"] = (
                f"{larvae} ({adults} became adults, {died} died, {larvae - adults - died} censored)"
            )
            facts["Rearing temperatures"] = f"{levels} °C"
        if "temperature" in data:
            seasons = data["temperature"].dropna("year")
            years, means = seasons["year"].values, seasons.mean("day").values
            facts["Seasons"] = (
                f"{len(years)} ({years[0]} to {years[-1]}), days {self.hatching_day} to "
                f"{self.season_end}"
            )
            facts["Mean temperature of a season"] = f"{means.min():.1f} to {means.max():.1f} °C"
        if "snowmelt" in data.coords:
            snowmelt = data["snowmelt"]
            facts["Snowmelt"] = f"day {snowmelt.min():.0f} to day {snowmelt.max():.0f}"
        if "first_captures" in data:
            counts = data["first_captures"]
            days = int(counts.notnull().any("series").sum())
            facts["First captures"] = f"{int(counts.sum())} on {days} sampling days"
        return facts

    def build(self, data: xr.Dataset) -> pm.Model:
        from statespace.models.phenology.graph import build

        return build(self, data)

    def target(self, data: xr.Dataset, method: Method) -> Target | None:
        """See `statespace.models.abilities.HasOwnTarget`."""
        from statespace.inference.graph import FlatGraph
        from statespace.models.phenology.coordinates import Straightened

        has_ridges = self.thermal_mortality == "heat_limit" or "exponent" in self.stage_curves
        if not (has_ridges and "entered" in data):
            return None
        graph = FlatGraph(self.build(data), self.initial_values(data), method.backend)
        return Straightened(graph, self, data)

    def initial_values(self, data: xr.Dataset) -> dict[str, Any]:
        """Share the degree-days from each dated stage to the next equally among those between."""
        defaults = self.values().items()
        values: dict[str, Any] = {n: v for n, v in defaults if n.startswith("lower_threshold")}
        threshold, stages = min(values.values()), len(self.stages)
        needed = np.full(stages, np.nan)
        if "first_captures" in data:
            warmth = (data["temperature"] - threshold).clip(0).cumsum("day")
            caught = data["first_captures"].fillna(0)
            needed[:] = warmth.sel(day=data["sampling_day"]).weighted(caught).mean() / stages
        if "entered" in data:
            warmth = (data["rearing_temperature"].mean("age") - threshold).clip(1)
            dated = np.flatnonzero(data["dated"].values)
            durations = statistics.durations(data).values()
            for (first, after), days in zip(pairwise(dated), durations, strict=True):
                needed[first:after] = (days * warmth).mean() / (after - first)
        by_stage = zip(self.stages, needed, strict=True)
        known = {stage: 1 / degree_days for stage, degree_days in by_stage if degree_days > 0}
        # With few sub-stages no record is improbable, so the chains start where there is a slope.
        values |= {f"substages_{stage}": 3.0 for stage in self.stages}
        return values | {f"development_{stage}": slope for stage, slope in known.items()}

    def explain_failure(self, data: xr.Dataset, values: Mapping[str, np.ndarray]) -> str | None:
        from statespace.models.phenology.prediction import record_densities

        if "entered" not in data:
            return None
        impossible = ~np.isfinite(record_densities(self, data, values)[0])
        if not impossible.any():
            return None
        return (
            f"The record of larva {data['individual'].values[impossible][0]} is impossible. If it "
            "moulted when the temperature was not above lower_threshold, lower that or estimate it."
        )

    def doubts(self, data: xr.Dataset) -> list[str]:
        # Where larvae were reared, the rates are theirs and no longer the paper's.
        fixed = self.resolved_priors()[f"development_{self.stages[-1]}"].fixed is not None
        if "temperature" not in data or ("entered" in data and not fixed):
            return []
        return daytime_doubts(self, data["temperature"], central_rates(self))

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        rates = {
            "linear": "was proportional to the degrees above a threshold",
            "optimum": "slowed above an optimum temperature",
        }
        mortality = (
            "the same in all stages" if self.mortality == "shared" else "estimated for each stage"
        )
        said = {
            "stages": f"The stages were {listed(self.stages, len(self.stages))}.",
            "rates": f"Development {rates[self.rates]}.",
            "mortality": f"Daily mortality was {mortality}.",
            "eggs": "",  # these two only choose what is reported
            "shifts": "",
        }
        if self.sexes:
            said["sexes"] = "Males developed at their own speed."
        if self.laggards:
            said["laggards"] = "A few larvae could take a long and erratic time over a stage."
        return said

    def caveats(self, data: xr.Dataset) -> list[str]:
        caveats = []
        if not self.responses(data):
            caveats.append("No larvae or adults were observed: every result is the priors' alone.")
        elif "entered" not in data:
            caveats.append(
                "First captures tell how long development takes in all. They cannot tell the "
                "stages apart, and say little of mortality, on which total emergence depends."
            )
        elif not data["dated"].all():
            caveats.append("Stages with no dated moult between them are told apart only by priors.")
        if "first_captures" in data:
            caveats.append("Each adult is taken to be caught on its first sampling day.")
        if "temperature" not in data:
            return caveats
        if self.hatching_dates == "estimated" and not data.keys() >= {"entered", "first_captures"}:
            caveats.append(
                "Dates of hatching are learnt from captures, and can be told from slow development "
                "only with rearing records. Without both, hatching_delay rests on the priors."
            )
        if unchanged := [name for name in SPECIES_SPECIFIC if name not in self.priors]:
            caveats.append(
                f"The data say nothing of {', '.join(unchanged)}. Eggs and persistence points use "
                "the values for Parnassius smintheus; set these priors for another species."
            )
        if "entered" in data:
            reared, field = data["rearing_temperature"].values, data["temperature"].dropna("year")
            outside = float(((field < reared.min()) | (field > reared.max())).mean())
            if outside > 0.1:
                caveats.append(
                    f"{outside:.0%} of field days lie outside the rearing temperatures "
                    f"({reared.min():.3g} to {reared.max():.3g} °C), so rates are extrapolated."
                )
                if self.thermal_mortality != "none":
                    caveats.append("Beyond mortality_range, mortality stays as it is at its ends.")
        return caveats

    def replicate(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> xr.Dataset:
        from statespace.models.phenology.prediction import replicate

        if redraw:
            draws = draws.drop_vars("hatching_effect", errors="ignore")
        return replicate(self, data, draws, rng)

    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """The density of each larva's record, given its sex; without larvae, of the captures."""
        from statespace.models.phenology.prediction import predict

        return predict(self, data, draws, rng)

    def statistics(self, data: xr.Dataset) -> list[Statistic]:
        found = []
        if "entered" in data:
            found += statistics.rearing_statistics(data)
        if "first_captures" in data:
            found += statistics.capture_statistics(data)
        return found

    def simulate(
        self,
        values: Mapping[str, Any],
        steps: int,
        rng: np.random.Generator,
        data: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Simulate a rearing study and `steps` seasons, or the design of `data` again."""
        from statespace.models.phenology.simulation import simulate

        check_steps(steps, self.season_end - self.hatching_day + 1)
        design = self._example_design(steps, rng) if data is None else data
        simulated, truth = simulate(self, self.values(values), design, rng)
        # Reading the tables back gives exactly what a user's own files would.
        tables = self.to_tables(simulated).items()
        result = self.read({name: Source(table, drop_incomplete=True) for name, table in tables})
        notices = f"These data are simulated.\n{result.attrs['notices']}".strip()
        return result.assign(truth).assign_attrs(notices=notices)

    def _example_design(self, years: int, rng: np.random.Generator) -> xr.Dataset:
        tables = example_tables(self, years, rng)
        # The chambers' temperatures are constant, so one day of them serves.
        return self.read({name: Source(table) for name, table in tables.items()}).isel(age=[0])

    def to_tables(self, data: xr.Dataset) -> dict[str, pd.DataFrame]:
        tables = {"rearing": rearing.rearing_table(data)} if "entered" in data else {}
        if "first_captures" in data:
            tables["captures"] = captures.captures_table(data)
        if "temperature" in data:
            daily = data["temperature"].to_series().dropna().reset_index()
            dates = captures.dates_of(daily["year"].to_numpy(), daily["day"].to_numpy())
            tables["temperature"] = pd.DataFrame({"date": dates, "temperature": daily.temperature})
        if "snowmelt" in data.coords:
            days = data["snowmelt"].to_series().dropna().astype(int)
            dates = captures.dates_of(days.index.to_numpy(), days.to_numpy())
            tables["snowmelt"] = pd.DataFrame({"date": dates})
        return tables

    def analyse(self, settings: Mapping[str, float | str]) -> dict[str, Any]:
        """One season at a constant ``temperature`` (15 °C unless set), starting with ``eggs``.

        With the paper's rates that is a daytime temperature. ``persistence_point`` is None where
        none exists.
        """
        from statespace.models.phenology.seasons import Seasons

        numbers = {"temperature": 15.0, "eggs": float(self.eggs)}
        for name, value in settings.items():
            numbers[name] = float(pd.to_numeric(value, errors="coerce"))
            if not math.isfinite(numbers[name]):
                raise InputError(f"{name} must be a number, not {value!r}.")
        result: dict[str, Any] = {name: numbers.pop(name) for name in ("temperature", "eggs")}
        values = self.values(numbers)
        if "hatching_sd" in values:  # a usual year, and not one at random
            values["hatching_sd"] = 0.0
        seasons = Seasons(self, result["temperature"], values)
        outcomes = seasons.outcomes(eggs=result["eggs"]).drop_vars("p_decline")
        outcomes["unmated_share"] = seasons.adults(result["eggs"])["unmated_share"]
        for key, array in outcomes.items():
            result[str(key)] = array.item() if math.isfinite(array.item()) else None
        return result
