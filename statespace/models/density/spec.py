"""What the computations need to know of a model of yearly counts.

`base` and `model` describe the models, and hand the work to the filters, the graph and the
simulations. Those see a model only through the protocols here, so imports run one way.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import xarray as xr

from statespace.models.contract import Parameter
from statespace.models.density.conditions import EFFORT, KNOWN_VARIANCE, LIMIT, Conditions
from statespace.models.density.counting import error_name, scale_name
from statespace.models.density.in_force import InForce
from statespace.models.density.stretches import Stretches
from statespace.models.formulas import RateFormula
from statespace.models.growth.definition import Growth, Numbers
from statespace.models.priors import Prior


class Year(NamedTuple):
    """What bears on the growth into a year, besides covariates. See `Conditions`."""

    removed: Numbers = 0.0
    time: Numbers = 0.0
    shock: np.ndarray | None = None  # standard normal, where sites share it


class CountModel(Protocol):
    """A `StateSpaceModel`, where each of these members is documented."""

    name: ClassVar[str]
    variables: ClassVar[int]

    @property
    def formulas(self) -> dict[str | None, RateFormula]: ...
    @property
    def covariate_terms(self) -> dict[str, str]: ...
    @property
    def in_force(self) -> InForce: ...
    @property
    def state_size(self) -> int: ...
    @property
    def columns(self) -> tuple[str, ...]: ...
    @property
    def parameters(self) -> tuple[Parameter, ...]: ...
    @property
    def site_parameters(self) -> tuple[Parameter, ...]: ...
    @property
    def scattered(self) -> tuple[Parameter, ...]: ...

    def start(
        self, abundance: np.ndarray, p: SimpleNamespace, rng: np.random.Generator
    ) -> np.ndarray: ...
    def advance(
        self, state: np.ndarray, p: SimpleNamespace, rng: np.random.Generator
    ) -> np.ndarray: ...
    def advance_into(
        self, state: np.ndarray, p: SimpleNamespace, year: Year, rng: np.random.Generator
    ) -> np.ndarray: ...
    def observe(
        self, state: np.ndarray, p: SimpleNamespace, rng: np.random.Generator
    ) -> np.ndarray: ...
    def log_density(self, count: float, state: np.ndarray, p: SimpleNamespace) -> np.ndarray: ...

    def conditions(self, data: xr.Dataset) -> Conditions: ...
    def stretches(self, data: xr.Dataset) -> Stretches: ...
    def resolved_priors(self) -> dict[str, Prior]: ...
    def declare(self) -> dict[str, Any]: ...
    def values(self, overrides: Mapping[str, float] | None = None) -> dict[str, float]: ...
    def initial_values(self, data: xr.Dataset) -> dict[str, Numbers]: ...
    def usual_size(self, values: Mapping[str, np.ndarray]) -> Numbers: ...
    def capacity_drift(self, values: Mapping[str, Numbers], time: Numbers) -> Numbers: ...
    def site_table(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> np.ndarray: ...


class GrowthModel(CountModel, Protocol):
    """A `DensityModel`, whose process is a growth function with noise."""

    growth: ClassVar[Growth]

    @property
    def whole(self) -> bool: ...
    @property
    def drifts(self) -> bool: ...
    @property
    def driven_parameter(self) -> Parameter | None: ...
    @property
    def driver_terms(self) -> dict[str, str]: ...

    def expectation(
        self, state: np.ndarray, p: SimpleNamespace, year: Year
    ) -> tuple[np.ndarray, Numbers, Numbers]: ...
    def estimated_growth_columns(self) -> np.ndarray: ...


def namespace(
    model: CountModel, stretches: Stretches, row: Iterable[Numbers], covariates: Iterable[Numbers]
) -> SimpleNamespace:
    """The ``p`` of a model's methods, from values by column and from covariates."""
    return SimpleNamespace(
        **dict(zip(model.columns, row, strict=True)),
        **dict(zip(model.covariate_terms, covariates, strict=True)),
        observation_kind=stretches.kind,
        detection_limit=stretches.limit,
    )


def record_columns(model: CountModel, survey: np.ndarray) -> np.ndarray:
    """For each record, the columns of its survey's scale (-1 for the reference) and error."""
    place = {name: column for column, name in enumerate(model.columns)}
    usual = place["observation_sd"]
    others = [
        (place[scale_name(s)], place.get(error_name(s), usual)) for s in model.in_force.surveys[1:]
    ]
    return np.array([(-1, usual), *others])[survey]


def as_counted(
    states: np.ndarray, p: SimpleNamespace, row: np.ndarray, record: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, SimpleNamespace]:
    """States (variable, n) and ``p`` as a model's `observe` must see them, to make one record.

    `row` and `record` have their columns and fields first, and `columns` is from `record_columns`.
    """
    scale, error = columns
    seen = states.copy()
    seen[0] *= record[EFFORT] * (1.0 if scale < 0 else row[scale])
    own = {"observation_sd": np.sqrt(row[error] ** 2 + record[KNOWN_VARIANCE])}
    if np.any(record[LIMIT] != p.detection_limit):
        own["detection_limit"] = record[LIMIT]
    return as_given(seen), SimpleNamespace(**vars(p) | own)


def as_given(states: np.ndarray) -> np.ndarray:
    """States (variable, n) as a model's methods take them: a copy, and flat if it can be."""
    return states[0].copy() if len(states) == 1 else states.copy()
