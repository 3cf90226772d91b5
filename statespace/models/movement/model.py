"""The `movement` model."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

from statespace.errors import InputError
from statespace.models.contract import Input, Method, Model, Parameter, Statistic

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import pymc as pm
    import xarray as xr

    from statespace.inference.kernel import Kernel
    from statespace.io.tables import Source
    from statespace.models.movement.study import Study, Values

_GROUP = ("group",)
_DIFFUSION_PRIOR = "LogNormal(11.5, 2)"
_PARAMETERS = (
    Parameter(
        "diffusion_matrix", "D₁", "m²/day", "Diffusion coefficient outside patches",
        _DIFFUSION_PRIOR, math.exp(12.23), "positive", _GROUP,
    ),
    Parameter(
        "diffusion_patch", "D₂", "m²/day", "Diffusion coefficient inside patches",
        "LogNormal(7, 2)", math.exp(6.59), "positive", _GROUP,
    ),
    Parameter(
        "mortality", "m", "1/day", "Death rate, the same in all habitats",
        "LogNormal(-2, 1)", math.exp(-2.16), "positive", _GROUP,
    ),
    Parameter(
        "edge_preference_mean", "k_μ", "log k", "Density inside a patch's edge over outside",
        "Normal(4, 2)", 4.8, "real", _GROUP,
    ),
    Parameter(
        "capture_probability", "p", "probability", "Chance of capture in a searched site",
        "Beta(1.5, 1.5)", 0.3, "unit", (*_GROUP, "site_class"),
    ),
)  # fmt: skip
_SURROGATE = Method(
    "surrogate",
    "Metropolis–Hastings on the likelihood itself, with proposals from a Gaussian-process "
    "surrogate that was fitted during warm-up",
    warmup=200,
    draws=300,
    max_draws=5000,
)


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
    habitats: tuple[str, ...] = ()
    barriers: tuple[str, ...] = ("barrier", "lake", "sea", "water")
    mesh_fineness: float = 1.0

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
        Input("effort", "patch, day (or date) for each search [site_class]"),
        Input("patches", "circles: patch, x, y, area or radius [site_class]", required=False),
        Input("habitat", "or polygons (GeoJSON, GeoPackage, shapefile): [patch, habitat]", False),
        Input("sites", "searched polygons, if not the patches: patch [site_class]", False),
    )
    conditionally_independent: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for option in ("habitats", "barriers"):
            given = getattr(self, option)
            names = given.split(",") if isinstance(given, str) else given
            classes = dict.fromkeys(str(name).strip().casefold() for name in names)
            object.__setattr__(self, option, tuple(filter(None, classes)))
        if taken := {"matrix", "patch", "barrier", *self.barriers}.intersection(self.habitats):
            raise InputError(f"{min(taken)!r} already has a meaning. Remove it from `habitats`.")
        if not (isinstance(self.mesh_fineness, int | float) and 0.25 <= self.mesh_fineness <= 4):
            raise InputError(f"mesh_fineness must be from 0.25 to 4, not {self.mesh_fineness!r}.")
        if self.joint_prior:
            raise InputError(
                "A prior from another run is for the metapopulation models. For movement, give "
                "each parameter's prior with --prior."
            )
        super().__post_init__()
        self._refuse_zeros(self.values())

    # --- Declarations

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Five, and two for each further habitat."""
        further = []
        for h in self.habitats:
            further += [
                Parameter(
                    f"diffusion_{h}", f"D({h})", "m²/day", f"Diffusion coefficient in {h}",
                    _DIFFUSION_PRIOR, _PARAMETERS[0].default, "positive", _GROUP,
                ),
                Parameter(
                    f"preference_{h}", f"k({h})", "log k", f"Density in {h} over that in matrix",
                    "Normal(0, 2)", 0.0, "real", _GROUP,
                ),
            ]  # fmt: skip
        return (*_PARAMETERS, *further)

    @property
    def methods(self) -> tuple[Method, ...]:
        """NUTS is not offered: by finite differences, a draw costs it dozens of solves."""
        return (_SURROGATE,)

    def responses(self, data: xr.Dataset) -> tuple[str, ...]:
        """Whether each animal was seen again, and where and when."""
        return ("recaptured", "recapture_site")

    def density_kind(self, data: xr.Dataset) -> str:
        """An animal's whole history is one observation."""
        return "capture history"

    # --- Data

    def read(self, sources: Mapping[str, Source]) -> xr.Dataset:
        """Read captures and effort, with circles (``patches``) or polygons (``habitat``)."""
        from statespace.models.movement.captures import read_histories
        from statespace.models.movement.sites import read_sites

        sites = read_sites(sources, self.habitats, self.barriers)
        return read_histories(sites, sources, self.ids_within_sex)

    def describe(self, data: xr.Dataset) -> dict[str, str]:
        """Sizes and totals."""
        from statespace.models.movement.statistics import describe

        return describe(data)

    def to_tables(self, data: xr.Dataset) -> dict[str, pd.DataFrame]:
        """Lay data out as the tables that `read` takes."""
        from statespace.models.movement.captures import history_tables
        from statespace.models.movement.sites import site_tables

        return history_tables(data) | site_tables(data)

    def adapted_to(self, data: xr.Dataset) -> Self:
        """Refuse data that say nothing of movement."""
        if not (data["recaptured"] == 1).any():
            raise InputError(
                "No animal was recaptured, so movement cannot be estimated. Check that an "
                "individual has the same id at each of its captures."
            )
        return self

    def caveats(self, data: xr.Dataset) -> list[str]:
        """What so few moves, or undivided patches, cannot tell."""
        from statespace.models.movement.statistics import caveats

        return caveats(data)

    # --- Mathematics

    def study(self, data: xr.Dataset) -> Study:
        """Join the data to their landscape."""
        from statespace.models.movement.study import Study

        return Study(data, self.habitats, self.mesh_fineness)

    def build(self, data: xr.Dataset) -> pm.Model:
        """The priors, and the histories' likelihood as a potential."""
        from statespace.models.movement.graph import add_likelihood

        graph = self._prior_graph(data)
        add_likelihood(graph, self.study(data), [p.name for p in self.parameters])
        return graph

    def kernel(self, data: xr.Dataset, method: Method) -> Kernel:
        """The surrogate-guided sampler, which updates each group alone."""
        from statespace.models.movement.graph import surrogate_kernel

        return surrogate_kernel(
            self._prior_graph(data), self.study(data), self.initial_values(data)
        )

    def initial_values(self, data: xr.Dataset) -> dict[str, Any]:
        """Start with diffusion so fast that the longest move is unremarkable."""
        import numpy as np

        from statespace.models.movement.statistics import recaptures

        moves, groups = recaptures(data), data.sizes["group"]
        fastest = (moves["distance"] ** 2 / moves["days"]).max() / 8
        return {"diffusion_matrix": np.full(groups, fastest)} if fastest > 0 else {}

    def replicate(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> xr.Dataset:
        """Release the same animals again, and repeat the same searches."""
        import numpy as np
        import xarray as xr

        from statespace.models.movement.captures import as_responses
        from statespace.models.movement.histories import UNSEEN

        study = self.study(data)
        seen = np.full([draws.sizes["draw"], *data["recapture_site"].shape], UNSEEN, np.int16)
        for draw, group, values in self._each(data, draws):
            seen[draw, study.members(group)] = study.simulate(values, group, rng)
        result = xr.Dataset(as_responses(data, seen), data["recapture_site"].coords)
        return result.where(data["recaptured"].notnull())

    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """The density of each whole history, and the chance of any recapture, given the release."""
        import numpy as np
        import xarray as xr

        study = self.study(data)
        log_density, chance = np.full((2, draws.sizes["draw"], data.sizes["individual"]), np.nan)
        solved: dict[tuple[float, ...], Any] = {}  # a Metropolis chain repeats many of its draws
        for draw, group, values in self._each(data, draws):
            key, where = (group, *np.hstack(list(values.values()))), (draw, study.members(group))
            if key not in solved:
                solved[key] = study.log_densities(values, group)
            log_density[where], chance[where] = solved[key]
        sample = np.where(np.isnan(chance), np.nan, rng.random(chance.shape) < chance)
        results = {"log_density": log_density, "sample": sample, "p_detected": chance}
        return xr.Dataset(
            {name: (("draw", "individual"), value) for name, value in results.items()},
            data["recaptured"].coords,
        )

    def statistics(self, data: xr.Dataset) -> list[Statistic]:
        """Numbers of recaptures and moves, times to recapture, and distances moved."""
        from statespace.models.movement.statistics import history_statistics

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
        import numpy as np
        import xarray as xr

        from statespace.models.movement.design import small_study, with_search_days

        design = with_search_days(small_study(steps, rng) if data is None else data, steps)
        self._check_names(values, "value")
        draws = xr.Dataset(coords={"group": design["group"]})
        for p in self.parameters:
            given = np.asarray(values.get(p.name, self.values()[p.name]), float)
            for value in given.flat:
                self._refuse_zeros(self.values({p.name: value}))
            shape = [1, *(design.sizes[dim] for dim in p.dims)]
            by_group = given[:, None] if given.ndim == 1 < len(p.dims) else given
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
        import numpy as np
        import xarray as xr

        study = self.study(data)
        result = np.empty((3, draws.sizes["draw"], data.sizes["group"], data.sizes["site"]))
        for draw, group, values in self._each(data, draws):
            life = study.landscape.lifetime(study.diffusion(values))
            leaves = 1 - values["mortality"] * life.days_at_home
            by_place = np.array([life.days_from_edge.diagonal(), leaves, life.displacement])
            result[:, draw, group] = by_place[:, study.place]
        names = ("residence_time", "emigration_probability", "lifetime_displacement")
        return xr.Dataset(
            {name: (("draw", "group", "site"), r) for name, r in zip(names, result, strict=True)},
            {"group": data["group"], "site": data["site"]},
        ).assign(lifespan=1 / draws["mortality"])

    def _prior_graph(self, data: xr.Dataset) -> pm.Model:
        import pymc as pm

        with pm.Model(coords={dim: data[dim].values for dim in ("group", "site_class")}) as graph:
            pm.Deterministic("lifespan", 1 / self.declare()["mortality"], dims=_GROUP)
        return graph

    def _each(self, data: xr.Dataset, draws: xr.Dataset) -> Iterator[tuple[int, int, Values]]:
        draws = draws.sel(group=data["group"].values).transpose("draw", "group", ...)
        arrays = {p.name: draws[p.name].values for p in self.parameters}
        for draw in range(draws.sizes["draw"]):
            for group in range(draws.sizes["group"]):
                yield draw, group, {name: array[draw, group] for name, array in arrays.items()}

    def _refuse_zeros(self, values: Mapping[str, float]) -> None:
        for p in self.parameters:
            if p.support == "positive" and values[p.name] == 0:
                raise InputError(f"{p.name} cannot be 0. Give it a small positive value.")
