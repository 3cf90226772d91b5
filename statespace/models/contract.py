"""What a model must offer in order to be fitted, checked, compared and reported.

Shared code sees only `Model`, and the optional abilities in `statespace.models.abilities`.

Conventions
-----------
data
    An `xarray.Dataset` with the user's own labels, which NetCDF can hold. NaN is "not observed".
    Yearly data have a dimension ``year`` without holes. What the user should be told about the
    data is in ``attrs["notices"]``, one notice a line.
draws
    An `xarray.Dataset` of parameters and effects with one leading dimension ``draw``, taken from
    the posterior or the prior. Results for them keep that dimension.

Importing a model must not import PyMC, PyTensor, ArviZ, Numba or Matplotlib, so that listing
models and inspecting files stay quick. Import those inside the methods that need them.
"""

from __future__ import annotations

import dataclasses
import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NamedTuple, Self

from statespace.errors import InputError, did_you_mean
from statespace.io.names import as_known
from statespace.io.recording import accounted, is_accounted
from statespace.models.column_options import (
    covariate_options,
    options_naming,
    spare_scales,
    with_data_names,
)
from statespace.models.option_types import Parsed
from statespace.models.options import HasOptions
from statespace.models.priors import JointPrior, Prior, Support, parse_prior

if TYPE_CHECKING:
    import numpy as np
    import pymc as pm
    import xarray as xr

    from statespace.io.tables import Source


@dataclass(frozen=True)
class Parameter:
    """A quantity that a model estimates.

    Attributes
    ----------
    name, symbol, unit, meaning : str
        The name in the ecologist's words, the paper's symbol, the unit or scale, and one line.
    prior : str
        The default prior, such as ``"LogNormal(0, 1)"``.
    default : float
        The value that simulation and analysis use unless told another.
    support : {"real", "positive", "unit"}
        The values that make sense. A prior that reaches beyond them is truncated.
    dims : tuple of str
        Dimensions of the graph along which the parameter has independent copies.
    """

    name: str
    symbol: str
    unit: str
    meaning: str
    prior: str
    default: float
    support: Support = "real"
    dims: tuple[str, ...] = ()


@dataclass(frozen=True)
class Input:
    """A file that a model reads. `name` is also its flag and its key in a model file."""

    name: str
    columns: str
    required: bool = True


@dataclass(frozen=True)
class Method:
    """A way of fitting a model.

    Attributes
    ----------
    name, description : str
        What ``--method`` takes, and a phrase that completes "The posterior was sampled by ...".
    approximation : str or None
        For an approximate method, what it neglects and its measured error. It is shown wherever
        the method's results are.
    warmup, draws, max_draws : int
        Defaults for each chain: adaptation steps, the first batch of draws, and the cap on
        sampling on towards convergence.
    target_accept : float
        The acceptance rate at which NUTS aims.
    backend : {"numba", "python", "tape"}
        How NUTS evaluates the graph. "python" needs no compilation, and suits a graph whose work
        is all inside one compiled Op. "tape" does too, and is far quicker; it falls back to
        "numba" if the graph is large, or has an unusual operation.
    coupled : bool
        Whether NUTS makes long vectors of effects follow the parameters that they share. Learning
        how costs a few thousand gradients.
    set_lengths : bool
        Whether NUTS takes turns with cheaper paths of set length. That suits a posterior that is
        not far from normal, with a `target_accept` of 0.9 or more.
    revision : int
        Raised when the coordinates in which the method samples change. A stored run resumes with
        the revision that it began with.
    light : bool
        Whether a small fit is over before workers could start. It then begins in the calling
        process, and calls them in only if much work remains.
    """

    name: str
    description: str
    approximation: str | None = None
    warmup: int = 500
    draws: int = 500
    max_draws: int = 10_000
    target_accept: float = 0.85
    backend: Literal["numba", "python", "tape"] = "numba"
    coupled: bool = False
    revision: int = 1
    light: bool = False
    set_lengths: bool = False


NUTS = Method("nuts", "the No-U-Turn sampler")

#: What a fit makes of the posterior's mode and its Hessian. "full" samples by paths that they
#: guide, "start" starts NUTS from them, and "none" is plain NUTS. Each falls back to the next.
Shortcut = Literal["full", "start", "none"]


@dataclass(frozen=True)
class Statistic:
    """A summary of a data set, for predictive checks.

    `value` is a scalar or has one labelled dimension (year, size class), besides ``draw`` when
    it summarises replicates. `title` reads well inside a sentence: "number of extinctions".
    """

    name: str
    title: str
    value: xr.DataArray


class Use(NamedTuple):
    """Whether a model rests on a column; and for what, or why not, in a few words."""

    used: bool
    note: str = ""


#: Every model class that has a name. A name in a file is only ever looked up, never imported.
DEFINED: dict[str, type[Model]] = {}

_PRIOR_AS_TEXT = Parsed(lambda prior: str(prior) if isinstance(prior, Prior) else prior)


@dataclass(frozen=True, kw_only=True)
class Model(HasOptions, ABC):
    """A small immutable description of a model. Its fields are its options, and JSON holds them.

    Each option is held to its annotation when the model is made: see `statespace.models.options`.

    Parameters
    ----------
    priors : mapping of str to str or float
        Priors that replace the defaults. A number fixes the parameter.
    joint_prior : JointPrior, optional
        A correlated prior on several parameters, from another fit. `priors` takes precedence.
    """

    priors: Mapping[str, Annotated[str | float, _PRIOR_AS_TEXT]] = field(default_factory=dict)
    joint_prior: JointPrior | None = None

    name: ClassVar[str]
    title: ClassVar[str]
    #: Chooses the report's extra sections. A model outside any family gets the shared ones.
    family: ClassVar[str] = ""
    #: A few sentences for the report's methods paragraph, and the works that they cite.
    description: ClassVar[str] = ""
    references: ClassVar[tuple[str, ...]] = ()
    inputs: ClassVar[tuple[Input, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            DEFINED[cls.name] = cls
        read = inspect.getattr_static(cls, "read")
        if inspect.isfunction(read) and not is_accounted(read):
            cls.read = accounted(read)  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._respell_slopes()
        self._check_names(self.priors, "prior")
        self._check_names(self.joint_prior.names if self.joint_prior else (), "joint prior")
        self.resolved_priors()

    # --- Declarations

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters, which may depend on the options."""

    @property
    def methods(self) -> tuple[Method, ...]:
        """The ways of fitting, the default first."""
        return (NUTS,)

    @abstractmethod
    def responses(self, data: xr.Dataset) -> tuple[str, ...]:
        """Name the variables of `data` that are observations. The first is the one predicted.

        Cross-validation hides data by setting all of these to NaN.
        """

    # --- Data

    @abstractmethod
    def read(self, sources: Mapping[str, Source]) -> xr.Dataset:
        """Read the files named in `inputs`."""

    @abstractmethod
    def describe(self, data: xr.Dataset) -> dict[str, str]:
        """Say what the data hold (sizes, totals, missing share, units), without file names."""

    # --- Mathematics

    @abstractmethod
    def build(self, data: xr.Dataset) -> pm.Model:
        """Build the PyMC graph, taking the parameters from `declare`.

        Every named random variable and `pm.Deterministic` is stored with the fit, unless its name
        ends in ``_raw``. All must be drawable from the prior.
        """

    @abstractmethod
    def replicate(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> xr.Dataset:
        """Simulate the responses again for each draw, with the data's own missing pattern.

        Random effects (of years, patches, sites) are those in `draws`, or fresh if `redraw`.
        """

    @abstractmethod
    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Predict each observation of the first response from those before it, for each draw.

        `data` may hold years and places that the draws were not fitted to. Their effects are
        drawn afresh. To let them learn from those data, see `statespace.models.learning`.

        Returns
        -------
        xarray.Dataset
            With ``draw`` and the response's dimensions: ``log_density`` of what was observed (NaN
            where nothing was), and ``sample``, one draw from the same predictive distribution.
            Models of presence add ``p_detected``, the chance that anything is seen. Further
            variables (``p_occupied``, ``abundance``) go into forecasts.
        """

    @abstractmethod
    def statistics(self, data: xr.Dataset) -> list[Statistic]:
        """Summarise data for predictive checks. The responses may have a ``draw`` dimension."""

    # --- Optional refinements

    def adapted_to(self, data: xr.Dataset) -> Self:
        """Settle the options that depend on the data, and refuse data that do not suit."""
        return with_data_names(self, data)

    def scorable(self, data: xr.Dataset) -> xr.DataArray:
        """The first response, but for values that were recorded only because of what they are."""
        return data[self.responses(data)[0]]

    def why_not_read(self, input_name: str) -> str:
        """Sentences that say why an input of its family cannot serve this model, if they help."""
        return ""

    def column_uses(self, data: xr.Dataset) -> dict[str, Use]:
        """Correct the account of inputs, where it cannot tell what the model does with a column.

        It takes each `Column` that was asked for to be used, and a covariate to be unused unless
        it is here. A key is the name under which a column was read, or ``input.name``. By default
        these are the covariates that an option names or, in a model with no options for
        covariates, that a parameter is named after.
        """
        named = options_naming(self, data)
        for name in () if covariate_options(self) else map(str, data.data_vars):
            slopes = [p.name for p in self.parameters if f"_{name}_" in f"_{p.name}_"]
            if slopes and name not in self.responses(data):
                named.setdefault(name, slopes)
        return {name: Use(True, f"in {' and '.join(options)}") for name, options in named.items()}

    def scaled_as_fitted(self, data: xr.Dataset, fitted: xr.Dataset) -> xr.Dataset:
        """Other `data`, marked so that covariates are standardised as they were in `fitted`.

        A model that keeps its scales among its options has nothing to do.
        """
        return data

    def idle_options(self, data: xr.Dataset) -> dict[str, str]:
        """The options that would do nothing with these data, and why; a prior as ``priors.NAME``.

        The account of inputs names those of them that the user set.
        """
        idle = {}
        if self.joint_prior and (own := [n for n in self.joint_prior.names if n in self.priors]):
            idle["joint_prior"] = f"for {', '.join(own)}, where priors takes precedence"
        if spare := self._spare_scales(data):
            idle["covariate_scales"] = f"for {', '.join(spare)}, which is no covariate here"
        return idle

    def initial_values(self, data: xr.Dataset) -> dict[str, Any]:
        """Rough values, from the data, of free variables of the graph, where sampling starts."""
        return {}

    def explain_failure(self, data: xr.Dataset, values: Mapping[str, np.ndarray]) -> str | None:
        """Say which observation is impossible under these parameter values, if one is."""
        return None

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        """By option, a sentence for the report's methods paragraph, to follow `description`.

        It is empty for an option that `description` covers, or that does not change the model.
        Any other option that is not at its default is listed there by name and value.
        """
        return {}

    def caveats(self, data: xr.Dataset) -> list[str]:
        """What these data cannot tell under this model, in sentences for the report."""
        return []

    def doubts(self, data: xr.Dataset) -> list[str]:
        """Why this model may be wrong for these data. Unlike `caveats`, these are warnings."""
        return []

    #: Options added since a release whose defaults changed the model, with the values that give
    #: the model as it was. A stored run that lacks one keeps that value, where it matters.
    former_options: ClassVar[Mapping[str, Any]] = {}

    def former_options_matter(self, data: xr.Dataset) -> bool:
        """Whether `former_options` make any difference for these data."""
        return True

    def density_kind(self, data: xr.Dataset) -> str:
        """Name what ``log_density`` is the density of. Only equal kinds can be compared."""
        return self.responses(data)[0]

    #: For the default method, if that is NUTS on the graph. "full" suits a posterior that is often
    #: nearly normal, with a few hundred parameters and effects at most.
    default_shortcut: ClassVar[Shortcut] = "none"

    #: Whether observations are independent given a draw, which PSIS-LOO needs.
    conditionally_independent: ClassVar[bool] = False

    # --- Provided

    def method(self, name: str | None = None) -> Method:
        """Look up a way of fitting; the default if `name` is None."""
        for method in self.methods:
            if name in (None, method.name):
                return method
        known = ", ".join(method.name for method in self.methods)
        raise InputError(f"{self.name} has no method {name!r}. Choose from: {known}.")

    def with_priors(self, **priors: str | float) -> Self:
        """Return a copy in which these priors replace the present ones."""
        return dataclasses.replace(self, priors={**self.priors, **priors})

    def resolved_priors(self) -> dict[str, Prior]:
        """The prior of each parameter; its marginal, for those in the joint prior."""
        marginals = self.joint_prior.marginals() if self.joint_prior else {}
        return {
            p.name: parse_prior(
                self.priors.get(p.name, marginals.get(p.name, p.prior)), p.name, p.support
            )
            for p in self.parameters
        }

    def declare(self) -> dict[str, Any]:
        """Add the parameters, with their priors, to the open `pm.Model`; return them by name."""
        joint = self.joint_prior.declare(without=self.priors) if self.joint_prior else {}
        priors = self.resolved_priors()
        return {
            p.name: joint[p.name] if p.name in joint else priors[p.name].declare(p.name, p.dims)
            for p in self.parameters
        }

    def values(self, overrides: Mapping[str, float] | None = None) -> dict[str, float]:
        """Default parameter values, with those fixed by a prior and then `overrides` applied."""
        self._check_names(overrides or {}, "value")
        priors = self.resolved_priors()
        values = {}
        for p in self.parameters:
            fixed = priors[p.name].fixed
            value = (overrides or {}).get(p.name, p.default if fixed is None else fixed)
            parse_prior(value, p.name, p.support)  # refuses a value outside the support
            values[p.name] = float(value)
        return values

    def options(self) -> dict[str, Any]:
        """The fields as plain values, from which `create_model` makes the same model."""
        return dataclasses.asdict(self)

    def _spare_scales(self, data: xr.Dataset) -> list[str]:
        return spare_scales(self, data)

    def _respell_slopes(self) -> None:
        """A slope is named after its covariate, so its prior matches as loosely as that does."""
        covariates = [name for names in covariate_options(self).values() for name in names]
        if self.priors and covariates:
            known = [parameter.name for parameter in self.parameters]
            slopes = [name for name in known if any(each in name for each in covariates)]
            priors = {n if n in known else as_known(n, slopes): p for n, p in self.priors.items()}
            object.__setattr__(self, "priors", priors)

    def _check_names(self, names: Iterable[str], what: str) -> None:
        known = [parameter.name for parameter in self.parameters]
        for name in names:
            if name not in known:
                raise InputError(
                    f"A {what} was given for {name!r}, which is not a parameter of {self.name}. "
                    f"{did_you_mean(name, known)}Its parameters: {', '.join(known)}."
                )
