"""Scenario files: what a manager might do to a landscape, in TOML."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self, TypeAlias, TypeVar

import pydantic
from pydantic import AliasChoices, BeforeValidator, Field

from statespace.errors import InputError
from statespace.io.settings import read_toml
from statespace.io.tables import some

#: A scenario file, or its contents as a mapping.
ScenarioSource: TypeAlias = str | PathLike[str] | Mapping[str, Any]

#: The name of the futures in which nothing is changed.
BASELINE = "baseline"

# One item may be written without its brackets, and one table as [remove] for [[remove]].
OR_ONE = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])


class ScenarioTable(
    pydantic.BaseModel, extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False
):
    """Any part of a scenario file. A key that it does not know is refused."""


_Parsed = TypeVar("_Parsed", bound=ScenarioTable)


class Selection(ScenarioTable):
    """Some patches by name, those of a network, or with neither all of them."""

    patches: Annotated[list[str], OR_ONE, Field(min_length=1)] | None = None
    network: str | None = None

    @pydantic.model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.patches and self.network:
            raise ValueError("give patches or a network, but not both")
        return self

    @property
    def is_all(self) -> bool:
        """Whether no patch is singled out."""
        return self.patches is None and self.network is None

    def __str__(self) -> str:
        if self.patches:
            return f"{'patches' if len(self.patches) > 1 else 'patch'} {some(self.patches)}"
        return f"every patch of network {self.network}" if self.network else "every patch"


class Addition(ScenarioTable):
    """A new, empty patch: metres and m². With `beside`, x and y count from that patch."""

    patch: str
    x: float
    y: float
    area: float = Field(gt=0)
    beside: str | None = None
    network: str | None = None


class Resizing(Selection):
    area_factor: float = Field(gt=0)


class Improvement(Selection):
    quality: float = Field(ge=-10, le=10)


class Release(Selection):
    nests: int | None = Field(None, gt=0, le=1_000_000)
    animals: int | None = Field(None, gt=0, le=1_000_000)
    years_from_now: Annotated[list[pydantic.NonNegativeInt], OR_ONE, Field(min_length=1)] = [1]

    @pydantic.model_validator(mode="after")
    def _has_one_size(self) -> Self:
        if (self.nests is None) == (self.animals is None):
            raise ValueError("give either `animals` or `nests`")
        return self

    @property
    def size(self) -> int:
        """How many are released, of whatever the survey counts."""
        return self.animals or self.nests or 0


class Survival(ScenarioTable):
    logit_shift: float = 0.0
    sd_factor: float = Field(default=1.0, ge=0)


class Shift(Selection):
    """Added to a covariate, in its own unit."""

    shift: float


class Losses(ScenarioTable):
    """A ``[[catastrophe]]``. Its two numbers go by several names in the literature."""

    chance: float = Field(
        ge=0, le=1, validation_alias=AliasChoices("chance", "probability", "yearly_chance")
    )
    share_lost: float = Field(
        ge=0, le=1, validation_alias=AliasChoices("share_lost", "share", "loss")
    )


class Disaster(Selection, Losses):
    pass


# ``rain = -50`` is short for ``rain = {shift = -50}``.
OR_NUMBER = BeforeValidator(lambda item: item if isinstance(item, Mapping) else {"shift": item})


class Scenario(ScenarioTable):
    """The contents of a scenario file; docs/viability.md explains them."""

    name: str = Field(min_length=1)
    add: Annotated[list[Addition], OR_ONE] = []
    remove: Annotated[list[Selection], OR_ONE] = []
    resize: Annotated[list[Resizing], OR_ONE] = []
    improve: Annotated[list[Improvement], OR_ONE] = []
    release: Annotated[list[Release], OR_ONE] = []
    survival: Survival = Survival()
    covariates: dict[str, Annotated[Shift, OR_NUMBER]] = {}
    catastrophe: Annotated[list[Disaster], OR_ONE] = []
    background_immigration: bool | None = None

    def changes(self) -> list[str]:
        """What the scenario does, in phrases."""
        phrases = [f"add patch {new.patch} of {new.area:,.0f} m²" for new in self.add]
        phrases += [f"remove {chosen}" for chosen in self.remove]
        phrases += [f"multiply the area of {c} by {c.area_factor:g}" for c in self.resize]
        phrases += [f"shift the quality of {c} by {c.quality:+g} sd" for c in self.improve]
        phrases += [
            f"release {c.size} {'larval groups' if c.nests else 'animals'} in {c}, "
            f"{', '.join(map(str, c.years_from_now))} year(s) from now"
            for c in self.release
        ]
        if self.survival.logit_shift:
            phrases.append(f"shift logit survival by {self.survival.logit_shift:+g}")
        if self.survival.sd_factor != 1:
            phrases.append(f"multiply the sd of survival by {self.survival.sd_factor:g}")
        phrases += [f"shift {name} in {c} by {c.shift:+g}" for name, c in self.covariates.items()]
        phrases += [
            f"lose {100 * c.share_lost:g}% of the animals in {c}, with a yearly chance of "
            f"{100 * c.chance:g}%"
            for c in self.catastrophe
        ]
        if self.background_immigration is not None:
            verb = "keep" if self.background_immigration else "stop"
            phrases.append(f"{verb} background immigration")
        return phrases


_HINTS = {
    "covariates": "Write `rain = -50` to shift rain by so much, in its own unit. ",
    "catastrophe": "Give a yearly `chance` and a `share_lost`, each from 0 to 1. ",
}


def parse_scenario(
    source: ScenarioSource,
    kind: type[_Parsed],
    hints: Mapping[str, str],
    page: str,
    other: str = "",
) -> _Parsed:
    """Parse a file, or explain its fault with the hint for that table, or else the `other` one."""
    if isinstance(source, Mapping):
        where, contents = "Scenario", {"name": "scenario", **source}
    else:
        where, contents = str(source), {"name": Path(source).stem, **read_toml(Path(source))}
    try:
        return kind.model_validate(contents)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one, and the former says more.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        key = ".".join(part for part in first["loc"] if isinstance(part, str))
        cause = "There is no such key" if first["type"] == "extra_forbidden" else first["msg"]
        hint = {**_HINTS, **hints}.get(key.partition(".")[0], other)
        raise InputError(
            f"{where}: `{key}` is not valid. {cause}. {hint}{page} lists the keys."
        ) from None


def read_scenario(source: ScenarioSource) -> Scenario:
    """Parse a scenario, which is named after its file unless it says otherwise."""
    scenario = parse_scenario(source, Scenario, {}, "docs/viability.md")
    if not scenario.changes():
        where = "Scenario" if isinstance(source, Mapping) else source
        raise InputError(
            f"{where} changes nothing. Give it one of: add, remove, resize, improve, release, "
            "survival, covariates, catastrophe, background_immigration."
        )
    return scenario
