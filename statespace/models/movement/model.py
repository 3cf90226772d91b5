"""The movement model on the common contract.

Reading and describing data need nothing heavy. The landscape's solvers (SciPy) and the graph (PyMC)
are imported by the methods that use them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from annotated_types import Interval

from statespace.errors import InputError
from statespace.io.tables import Source
from statespace.models.contract import Input, Method, Model, Parameter, Statistic
from statespace.models.movement import prediction
from statespace.models.movement.captures import history_tables, labelled_histories, read_histories
from statespace.models.movement.design import small_study, with_search_days
from statespace.models.movement.parameters import COMMON, of_habitat
from statespace.models.movement.sites import read_sites, site_tables
from statespace.models.movement.statistics import caveats, describe, history_statistics, recaptures
from statespace.models.option_types import Parsed, Tidied
from statespace.wording import listed

if TYPE_CHECKING:
    import pymc as pm

    from statespace.inference.kernel import Kernel
    from statespace.models.movement.study import Study

_SURROGATE = Method(
    "surrogate",
    "Metropolis–Hastings on the likelihood itself, with proposals from a Gaussian-process "
    "surrogate that was fitted during warm-up",
    warmup=200,
    draws=300,
    max_draws=5000,
)
_USUAL_BARRIERS = ("barrier", "lake", "sea", "water")


def _split_at_commas(given: object) -> object:
    return given.split(",") if isinstance(given, str) else given


def _as_on_the_map(names: tuple[str, ...]) -> tuple[str, ...]:
    """Classes are matched whatever their case."""
    return tuple(dict.fromkeys(name.strip().casefold() for name in names if name.strip()))


_Classes = Annotated[tuple[str, ...], Parsed(_split_at_commas), Tidied(_as_on_the_map)]


@dataclass(frozen=True, kw_only=True)
class Movement(Model):
    """Diffusion with habitat selection, fitted to mark–recapture histories.

    Each group (sex) has its own copy of every parameter, with the same prior.

    Parameters
    ----------
    ids_within_sex : bool
        The numbering of individuals restarts for each sex.
    habitats : tuple of str
        Classes on the map besides patch, matrix and barriers. Each adds the parameters
        ``diffusion_CLASS`` and ``preference_CLASS``.
    barriers : tuple of str
        Classes on the map that animals never enter.
    mesh_fineness : float
        For polygons; 2 halves the triangles' sides.
    """

    ids_within_sex: bool = False
    habitats: _Classes = ()
    barriers: _Classes = _USUAL_BARRIERS
    mesh_fineness: Annotated[float, Interval(ge=0.25, le=4)] = 1.0

    name: ClassVar[str] = "movement"
    title: ClassVar[str] = "Mark–recapture diffusion model"
    family: ClassVar[str] = "movement"
    description: ClassVar[str] = (
        "Animals diffuse at a rate that depends on habitat, are biased towards patches at their "
        "edges, and die at a constant rate, as in the movement model of Harrison et al. (2011). "
        "The likelihood follows each animal from its first capture through every later search. "
        "An animal is released anywhere in the site where it was caught."
    )
    references: ClassVar[tuple[str, ...]] = (
        "Harrison, P. J., Hanski, I. & Ovaskainen, O. (2011). Bayesian state-space modeling of "
        "metapopulation dynamics in the Glanville fritillary butterfly. Ecological Monographs 81.",
    )
    inputs: ClassVar[tuple[Input, ...]] = (
        Input("captures", "individual, day (or date), patch [sex]"),
        Input("effort", "patch, day (or date) for each search [site_class]", required=False),
        Input("patches", "circles: patch, x, y, area or radius [site_class]", required=False),
        Input("habitat", "or polygons (GeoJSON, GeoPackage, shapefile): [patch, habitat]", False),
        Input("sites", "searched polygons, if not the patches: patch [site_class]", False),
    )
    conditionally_independent: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._refuse_zeros(self.values())

    def _check_combination(self) -> None:
        if taken := {"matrix", "patch", "barrier", *self.barriers}.intersection(self.habitats):
            wanted = f"classes other than {min(taken)!r}, which already has a meaning"
            raise self.option_error("habitats", wanted)
        if self.joint_prior:
            raise InputError(
                "A prior from another run is for the metapopulation models. For movement, give "
                "each parameter's prior with --prior."
            )

    # --- Declarations

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Five, and two for each further habitat."""
        further = (parameter for habitat in self.habitats for parameter in of_habitat(habitat))
        return (*COMMON, *further)

    @property
    def methods(self) -> tuple[Method, ...]:
        """NUTS is not offered: by finite differences, a draw costs it dozens of solves."""
        return (_SURROGATE,)

    def responses(self, data: xr.Dataset) -> tuple[str, ...]:
        """Whether each animal was seen again, and where and when."""
        return ("recaptured", "recapture_site")

    def named_observations(self, data: xr.Dataset) -> dict[str, xr.Dataset]:
        """The histories, of which every fruitless search is a part."""
        return {"capture histories": labelled_histories(data)}

    def density_kind(self, data: xr.Dataset) -> str:
        """An animal's whole history is one observation."""
        return "capture history"

    # --- Data

    def read(self, sources: Mapping[str, Source]) -> xr.Dataset:
        """Read captures and effort, with circles (``patches``) or polygons (``habitat``)."""
        sites = read_sites(sources, self.habitats, self.barriers)
        return read_histories(sites, sources, self.ids_within_sex)

    def describe(self, data: xr.Dataset) -> dict[str, str]:
        """Sizes and totals."""
        return describe(data)

    def idle_options(self, data: xr.Dataset) -> dict[str, str]:
        """Those of a map where patches are circles, and those for which the data have no need."""
        idle = super().idle_options(data)
        labels = zip(data["individual"].values, data["sex"].values, strict=True)
        if len({str(name).removeprefix(f"{sex} ") for name, sex in labels}) == data["sex"].size:
            idle["ids_within_sex"] = "no id occurs in two sexes"
        if "outline" not in data:
            why = "it is for a map, and these patches are circles"
            return idle | dict.fromkeys(("barriers", "mesh_fineness"), why)
        drawn = data.attrs.get("barrier_classes", "\n".join(self.barriers)).splitlines()
        if absent := [name for name in self.barriers if name not in (*drawn, *_USUAL_BARRIERS)]:
            idle["barriers"] = f"for {', '.join(absent)}, which the map does not have"
        return idle

    def to_tables(self, data: xr.Dataset) -> dict[str, pd.DataFrame]:
        """Lay data out as the tables that `read` takes."""
        return history_tables(data) | site_tables(data)

    def adapted_to(self, data: xr.Dataset) -> Self:
        """Refuse data that say nothing of movement."""
        if not (data["recaptured"] == 1).any():
            raise InputError(
                "No animal was recaptured, so movement cannot be estimated. Check that an "
                "individual has the same id at each of its captures."
            )
        return self

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        said = {"ids_within_sex": ""}
        if self.habitats:
            said["habitats"] = (
                f"Diffusion and preference were also estimated for {listed(self.habitats)}."
            )
        return said

    def caveats(self, data: xr.Dataset) -> list[str]:
        """What so few moves, or undivided patches, cannot tell."""
        return caveats(data)

    # --- Mathematics

    def study(self, data: xr.Dataset) -> Study:
        """Join the data to their landscape."""
        from statespace.models.movement.study import Study

        if self.habitats and "outline" not in data:
            raise InputError(
                "The option habitats needs a map, but these patches are circles. Give --habitat "
                "with polygons, or remove the option."
            )
        return Study(data, self.habitats, self.mesh_fineness)

    def build(self, data: xr.Dataset) -> pm.Model:
        """The priors, and the histories' likelihood as a potential."""
        from statespace.models.movement.graph import build

        return build(self, self.study(data))

    def kernel(self, data: xr.Dataset, method: Method) -> Kernel:
        """The surrogate-guided sampler, which updates each group alone."""
        from statespace.models.movement.graph import surrogate_kernel

        return surrogate_kernel(self, self.study(data))

    def initial_values(self, data: xr.Dataset) -> dict[str, Any]:
        """Start with diffusion so fast that the longest move is unremarkable."""

        moves, groups = recaptures(data), data.sizes["group"]
        fastest = (moves["distance"] ** 2 / moves["days"]).max() / 8
        return {"diffusion_matrix": np.full(groups, fastest)} if fastest > 0 else {}

    def replicate(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> xr.Dataset:
        """Release the same animals again, and repeat the same searches."""

        return prediction.replicate(self.study(data), self._parameters_in(draws), rng)

    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """The density of each whole history, and the chance of any recapture, given the release."""
        return prediction.predict(self.study(data), self._parameters_in(draws), rng)

    def statistics(self, data: xr.Dataset) -> list[Statistic]:
        """Numbers of recaptures and moves, times to recapture, and distances moved."""
        return history_statistics(data)

    def simulate(
        self,
        values: Mapping[str, Any],
        steps: int,
        rng: np.random.Generator,
        data: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Simulate capture histories over `steps` search days.

        `data` gives the landscape, the searches and the first captures. A value may be a number,
        or an array by group (and site class).
        """

        design = with_search_days(small_study(steps, rng) if data is None else data, steps)
        self._check_names(values, "value")
        draws = xr.Dataset(coords={"group": design["group"]})
        for p in self.parameters:
            given = np.asarray(values.get(p.name, self.values()[p.name]), float)
            for value in given.flat:
                self._refuse_zeros(self.values({p.name: value}))
            shape = [1, *(design.sizes[dim] for dim in p.dims)]
            by_group = given[:, None] if given.ndim == 1 and len(p.dims) > 1 else given
            draws[p.name] = (("draw", *p.dims), np.broadcast_to(by_group, shape))
        return design.assign(self.replicate(design, draws, rng).isel(draw=0))

    def derived(self, data: xr.Dataset, draws: xr.Dataset) -> xr.Dataset:
        """What the parameters mean for an animal's life, for each draw, group and site.

        Returns
        -------
        xarray.Dataset
            ``lifespan`` (days); ``residence_time`` (T: lifetime days in a site, from its edge);
            and for an animal released in the site ``emigration_probability`` (that it is elsewhere
            when it dies) and ``lifetime_displacement`` (root mean square, m).
        """
        return prediction.lifetimes(self.study(data), self._parameters_in(draws))

    def _parameters_in(self, draws: xr.Dataset) -> xr.Dataset:
        return draws[[parameter.name for parameter in self.parameters]]

    def _refuse_zeros(self, values: Mapping[str, float]) -> None:
        for p in self.parameters:
            if p.support == "positive" and values[p.name] == 0:
                raise InputError(f"{p.name} cannot be 0. Give it a small positive value.")
