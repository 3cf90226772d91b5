"""What a model of yearly counts does without noise, and how that changes with its parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from statespace.display import Displayed, Overview
from statespace.errors import InputError
from statespace.evaluation.fits import FitSource, posterior_for
from statespace.evaluation.misfit import model_warnings
from statespace.fitting.result import Fit, inherited_caveats, warn_of_model
from statespace.models.contract import Model, Parameter
from statespace.models.density.model import DensityModel
from statespace.models.growth import analysis
from statespace.models.growth.forcing import split_forcing
from statespace.models.priors import BOUNDS, parse_prior
from statespace.wording import listed, percent, readable

_POINTS, _MAP_POINTS = 300, 40  # along a diagram, and along each side of a map
_REACH = 4.0  # by default, a positive parameter is divided and multiplied by this
_WIDE = 50.0  # a range that spans this factor is stepped through in logs
_LEVELS = {"median": 0.5, "lower": 0.025, "upper": 0.975}

#: Parameters to vary: their names, or for each its lowest and highest value or None.
Ranges = Sequence[str] | Mapping[str, tuple[float, float] | None]


@dataclass(frozen=True, repr=False, eq=False)
class Dynamics(Displayed):
    """A growth function without noise, at given values or at a fit's posterior medians.

    Attributes
    ----------
    model : DensityModel
    values : dict of str to float
        The parameters at which `results`, `diagrams` and `regime_map` are found.
    results : dict
        As ``statespace analyse`` prints them.
    diagrams : dict of str to xarray.Dataset
        For each varied parameter, the `analysis.attractor` along it.
    regime_map : xarray.Dataset or None
        The same over both, if just two were asked for.
    forced : pandas.DataFrame or None
        The ``population`` and the ``forced`` parameter by year, if the settings force one.
    fit : Fit or None
    probabilities : pandas.Series or None
        For a fit, the posterior probability of each kind of dynamics.
    intervals : pandas.DataFrame or None
        And medians and 95% intervals: of the parameters, and of the long-run population.
    notes, warnings : list of str
    """

    model: DensityModel
    values: dict[str, float]
    results: dict[str, Any]
    diagrams: dict[str, xr.Dataset]
    regime_map: xr.Dataset | None
    forced: pd.DataFrame | None
    fit: Fit | None
    probabilities: pd.Series | None
    intervals: pd.DataFrame | None
    notes: list[str]
    warnings: list[str]

    @property
    def finding(self) -> str:
        """The kind of dynamics, and what any forcing does, in a few sentences."""
        if self.forced is None:
            return self._unforced_finding
        low, high = (self.results[f"forced_{end}"] for end in ("min", "max"))
        swing = "grows without bound"
        if high is not None:
            swing = f"ranges from {readable(low)} to {readable(high)}"
        return (
            f"With {self.forced.attrs['forced']} forced, the population {swing}. All else is "
            f"without the forcing. {self._unforced_finding}"
        )

    @property
    def _unforced_finding(self) -> str:
        kind = self.results["approach"] or self.results["regime"]
        if self.probabilities is None:
            return f"Without noise, the dynamics are {_in_words(kind)}."
        likely = self.probabilities[self.probabilities >= 0.005].sort_values(ascending=False)
        shares = "; ".join(f"{_in_words(str(k))} ({percent(p)})" for k, p in likely.items())
        return (
            f"Without noise, the dynamics at the posterior medians are {_in_words(kind)}. "
            f"Over the posterior they are: {shares}."
        )

    @property
    def table(self) -> pd.DataFrame:
        """The `diagrams`, a row for each ``parameter`` and ``value``."""
        columns = ["regime", "approach", "equilibrium", "minimum", "maximum", "lyapunov"]
        frames = {name: each[columns].to_dataframe() for name, each in self.diagrams.items()}
        if not frames:
            return pd.DataFrame(columns=["parameter", "value", *columns])
        return pd.concat(frames, names=["parameter", "value"]).reset_index()

    def _overview(self) -> Overview:
        fit = self.fit
        return Overview(
            f"{self.model.title}, without noise",
            pd.DataFrame({"value": self.values}) if self.intervals is None else self.intervals,
            ".values",
            unconverged="Do not use or quote this." if fit and not fit.converged else "",
            simulated=bool(fit and fit.data.attrs.get("simulated")),
            findings=[self.finding, *(f"Warning: {text}" for text in self.warnings)],
            notes=self.notes,
        )


def analyse_dynamics(
    fit: FitSource | Model,
    settings: Mapping[str, float | str] | None = None,
    *,
    vary: Ranges | None = None,
    site: str | None = None,
    draws: int = 1000,
) -> Dynamics:
    """Find equilibria and cycles, with a bifurcation diagram for each parameter that is varied.

    Parameters
    ----------
    fit : Fit, path or DensityModel
        A fit is analysed at its posterior medians, and over its posterior. A model is analysed at
        its default values.
    settings : mapping, optional
        Values that replace those, in every draw. ``forced`` names a parameter that swings from its
        value down to the share ``floor`` (0.01) of it and back, every ``period`` (20) years.
    vary : sequence of str, or mapping of str to (float, float), optional
        The parameters to vary, each while the others are held. By default all that are not 0, each
        from a quarter to four times its value. Two also give a map of regimes.
    site : str, optional
        Of a fit to several. By default the typical site.
    draws : int
        Posterior draws to use.

    Examples
    --------
    >>> found = ss.analyse_dynamics(ss.models.Ricker(), vary={"intrinsic_rate": (0.5, 3)})
    >>> round(found.table.query("regime == 'cyclic'")["value"].min(), 1).item()
    2.0
    """
    settings, notes, warnings = dict(settings or {}), [], []
    run, posterior = (None, None) if isinstance(fit, Model) else posterior_for(fit, None, draws, 0)
    model = run.model if run else fit
    if not isinstance(model, DensityModel):
        raise InputError(
            f"{getattr(model, 'name', model)} has no growth function of yearly counts, so there "
            "are no diagrams, and no analysis of a run. Name the model, and use only --set."
        )
    probabilities = intervals = None
    if run is not None and posterior is not None:
        drawn = _drawn_values(model, run, posterior, site, settings)
        settings = {name: float(value.median()) for name, value in drawn.items()} | settings
        values = model.analysed_values(settings)
        probabilities, intervals = _over_the_posterior(model, values | drawn, posterior)
        notes = _notes(model, run, site)
        warn_of_model(warnings := model_warnings(run) + _untypical(model, values, intervals))
    elif site is not None:
        raise InputError("Only a run has sites. Leave the site out, or name a run.")
    results, values = model.analyse(settings), model.analysed_values(settings)

    ranges = _ranges(model, values, vary, intervals)
    diagrams = {name: _scan(model, values, {name: ends}, _POINTS) for name, ends in ranges.items()}
    paired = vary is not None and len(ranges) == 2
    forcing = split_forcing(model.growth, settings)[0]
    forced = forcing.path(model.growth, values) if forcing else None
    if forcing and forced is not None:
        forced.attrs = forcing._asdict()
    regime_map = _scan(model, values, ranges, _MAP_POINTS) if paired else None
    return Dynamics(
        model, values, results, diagrams, regime_map, forced, run, probabilities, intervals,
        notes, warnings,
    )  # fmt: skip


def _in_words(kind: str) -> str:
    return f"stable, with a {kind} approach" if kind in analysis.APPROACHES else kind


def _drawn_values(
    model: DensityModel,
    run: Fit,
    posterior: xr.Dataset,
    site: str | None,
    settings: Mapping[str, float | str],
) -> dict[str, xr.DataArray]:
    """The draws of each parameter that the settings leave alone."""
    sites = list(map(str, run.data["site"].values))
    if site is not None and site not in sites:
        raise InputError(f"There is no site {site!r} in this fit. Choose from {listed(sites)}.")
    if site is None and model.pooling == "separate":
        raise InputError(f"The sites were fitted separately. Choose a site: {listed(sites)}.")
    names = [parameter.name for parameter in model.dynamic_parameters]
    for name in split_forcing(model.growth, settings)[1].keys() - names:
        raise InputError(f"A run has no setting {name!r}. Choose from {', '.join(names)}.")
    return model.values_at(posterior, site, [name for name in names if name not in settings])


def _over_the_posterior(
    model: DensityModel, values: Mapping[str, float | xr.DataArray], posterior: xr.Dataset
) -> tuple[pd.Series, pd.DataFrame]:
    drawn = xr.Dataset(values).broadcast_like(posterior["draw"])
    found = model.attractor_at({str(name): value for name, value in drawn.items()})
    kinds = analysis.kinds_of(found)
    shares = pd.Series({kind: float((kinds == kind).mean()) for kind in analysis.KINDS})
    table = drawn.assign(
        equilibrium=found.equilibrium, attractor_min=found.minimum, attractor_max=found.maximum
    ).to_dataframe()
    # Without interpolation, as a population may be unbounded.
    ends = table.quantile(list(_LEVELS.values()), interpolation="nearest").set_axis(list(_LEVELS))
    return shares, ends.T.rename_axis("quantity")


def _untypical(
    model: DensityModel, values: Mapping[str, float], intervals: pd.DataFrame
) -> list[str]:
    """Medians of parameters that trade off against each other may together fit nothing."""
    at_medians = float(model.attractor_at(values).equilibrium)
    lower, upper = intervals.loc["equilibrium", ["lower", "upper"]]
    if lower * (1 - 1e-6) <= at_medians <= upper * (1 + 1e-6):
        return []
    return [
        f"The parameters' medians together give an equilibrium of {readable(at_medians)}, outside "
        f"its 95% interval of {readable(lower)} to {readable(upper)}. Rely on the probabilities "
        "and intervals, and not on the results and diagrams at the medians."
    ]


def _notes(model: DensityModel, run: Fit, site: str | None) -> list[str]:
    notes = ["All this assumes the fitted form of growth, and some forms cannot cycle."]
    if run.data.sizes["site"] > 1 and model.pooling != "pooled":
        notes.append(f"This is for site {site}." if site else "This is for a typical site.")
    if model.covariate_terms:
        notes.append("Covariates and drivers are held at their mean or reference values.")
    if model.drifts:
        notes.append(f"The drifting capacity is held at its value in {model.trend_origin}.")
    if model.in_force.removals:
        notes.append("There are no removals.")
    return notes + inherited_caveats(run)


def _ranges(
    model: DensityModel,
    values: Mapping[str, float],
    vary: Ranges | None,
    intervals: pd.DataFrame | None,
) -> dict[str, tuple[float, float]]:
    parameters = {p.name: p for p in model.dynamic_parameters}
    if vary is None:
        vary = [n for n, p in parameters.items() if values[n] != 0 or p.support == "real"]
    asked = (
        dict(vary)
        if isinstance(vary, Mapping)
        else dict.fromkeys([vary] if isinstance(vary, str) else vary)
    )
    ranges = {}
    for name, ends in asked.items():
        if name not in parameters:
            raise InputError(f"Cannot vary {name!r}. Choose from {', '.join(parameters)}.")
        if ends is None:
            ends = _usual_range(model, parameters[name], values[name])
            if intervals is not None:
                lower, upper = intervals.loc[name, ["lower", "upper"]]
                ends = min(ends[0], lower), max(ends[1], upper)
        for end in ends:
            parse_prior(end, name, parameters[name].support)  # refuses what is out of its range
        if not ends[0] < ends[1]:
            raise InputError(
                f"Cannot vary {name} from {ends[0]:g} to {ends[1]:g}. Give a range from low to "
                f"high, as in --vary {name}=1:10."
            )
        ranges[name] = ends
    return ranges


def _usual_range(model: DensityModel, parameter: Parameter, value: float) -> tuple[float, float]:
    if parameter.support == "real":
        return value - 1, value + 1
    if parameter.support == "unit":
        return min(0.01, value), BOUNDS["unit"][1]
    least = model.least_values.get(parameter.name, 0.0)
    return least + (value - least) / _REACH, value * _REACH


def _scan(
    model: DensityModel,
    values: Mapping[str, float],
    ranges: Mapping[str, tuple[float, float]],
    points: int,
) -> xr.Dataset:
    axes = {}
    for name, (low, high) in ranges.items():
        wide = 0 < _WIDE * low < high and high > 1
        grid = np.geomspace(low, high, points) if wide else np.linspace(low, high, points)
        axes[name] = xr.DataArray(grid, {name: (name, grid, {"log": int(wide)})}, name)
    try:
        return model.attractor_at({**values, **axes}).transpose(*axes, ...)
    except InputError as error:
        raise InputError(f"{error} Narrow the range of {listed(ranges)}.") from None
