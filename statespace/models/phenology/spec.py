"""The options of the phenology model, and the parameters that they call for.

The readers and the equations need no more of the model than this. So they take a `PhenologySpec`,
and `Phenology`, which calls them and whose docstring explains the options, extends it.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Interval

from statespace.io.names import plain_name
from statespace.models.contract import Model, Parameter
from statespace.models.option_types import DISTINCT, Satisfies, Tidied
from statespace.models.phenology import parameters as declared

_MOST_STAGES = 50
#: These head other columns of a rearing table.
_RESERVED = ("adult", "dead", "date", "day", "stage", "sex", "individual", "temperature")


def _is_name(name: str) -> bool:
    return name.isidentifier() and name.islower()


def _can_name_stages(names: tuple[str, ...]) -> bool:
    usable = {name for name in names if _is_name(name)} - set(_RESERVED)
    return len(usable) == len(names) and 1 <= len(names) <= _MOST_STAGES


_STAGE_NAMES = Satisfies(
    _can_name_stages,
    f"1 to {_MOST_STAGES} different names for the stages before the adult, as in "
    f"['larva', 'pupa'], and none of {', '.join(_RESERVED)}",
)
# A stage heads a column, so it may be written as its header is.
_AS_HEADERS = Tidied(lambda names: tuple(n if _is_name(n) else plain_name(n) for n in names))
_Stages = Annotated[tuple[str, ...], _AS_HEADERS, _STAGE_NAMES]
_COLDEST_AND_WARMEST = Satisfies(
    lambda ends: not ends or (len(ends) == 2 and ends[0] <= ends[1]),
    "the lowest and the highest temperature, as in [10, 30]",
)


@dataclass(frozen=True, kw_only=True)
class PhenologySpec(Model):
    """`Phenology` without its computations."""

    stages: _Stages = tuple(declared.APOLLO_DEVELOPMENT)
    rates: Literal["linear", "optimum"] = "linear"
    substages: Annotated[int, Interval(ge=1, le=1000)] | Literal["estimated"] = 1
    mortality: Literal["shared", "by_stage"] = "shared"
    death_dates: Literal["exact", "latest"] = "exact"
    sexes: bool = False
    overdispersion: bool = True
    hatching_day: Annotated[int, Interval(ge=1, le=365)] = 122
    season_end: int = 260
    daily_temperature: Literal["mean", "minimum", "maximum", "daytime"] = "mean"
    longest_gap: Annotated[int, Interval(ge=0, le=365)] = 5
    eggs: Annotated[float, Interval(ge=1e-9, le=1e12)] = 6000
    shifts: tuple[Annotated[float, Interval(ge=-30, le=30)], ...] = (-3, -2, -1, 1, 2, 3)
    stage_curves: Annotated[tuple[Literal["threshold", "exponent", "halving"], ...], DISTINCT] = ()
    laggards: bool = False
    moult_deaths: Annotated[tuple[str, ...], _AS_HEADERS, DISTINCT] = ()
    thermal_mortality: Literal["none", "quadratic", "heat_limit"] = "none"
    mortality_range: Annotated[tuple[float, ...], _COLDEST_AND_WARMEST] = ()
    hatching_dates: Literal["given", "estimated"] = "given"

    def _check_combination(self) -> None:
        first, last = self.hatching_day + len(self.stages), self.hatching_day + 364
        if not first <= self.season_end <= last:
            raise self.option_error(
                "season_end",
                f"from {first} (hatching_day, and a day for each stage) to {last} (within a year)",
            )
        if not set(self.moult_deaths) <= set(self.stages):
            raise self.option_error("moult_deaths", f"among the stages ({', '.join(self.stages)})")
        if self.laggards and self.substages == 1:
            raise self.option_error("laggards", 'false, unless substages is above 1 or "estimated"')
        if "halving" in self.stage_curves and self.rates != "optimum":
            raise self.option_error("stage_curves", 'without "halving", unless rates is "optimum"')

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those of development, of mortality, of hatching, of the captures and of the adults."""
        chosen = [*declared.development_rates(self.stages), *self._thermal_curve()]
        if self.substages != 1:
            chosen += declared.substages(self.stages, self.substages)
        if self.laggards:
            chosen += declared.LAGGARDS
        chosen += self._risks()
        if self.sexes:
            chosen.append(declared.MALE_SPEED)
        if self.hatching_dates == "estimated":
            chosen += declared.HATCHING
        if self.overdispersion:
            chosen.append(declared.CAPTURE_PRECISION)
        return (*chosen, *declared.ADULTS)

    def _thermal_curve(self) -> list[Parameter]:
        shared = [declared.THRESHOLD, *(declared.OPTIMUM if self.rates == "optimum" else ())]
        own = [part for name, part in declared.STAGE_CURVES.items() if name in self.stage_curves]
        chosen = [part for part in shared if part.name not in {each.name for each in own}]
        for part in own:
            chosen += declared.for_each_stage(part, self.stages)
        return chosen

    def _risks(self) -> list[Parameter]:
        if self.mortality == "shared":
            risks = [declared.LARVAL_MORTALITY]
        else:
            risks = declared.stage_mortalities(self.stages)
        risks += declared.moult_mortalities(self.stages, self.moult_deaths)
        if self.thermal_mortality == "none":
            return risks
        form = self.thermal_mortality
        return [each for risk in risks for each in declared.with_thermal_response(risk, form)]
