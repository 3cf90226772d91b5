"""Simple predictors of whether anything is seen in a patch next year, which a model should beat."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy  # its subpackages load on first use, which keeps `inspect` quick
import xarray as xr

from statespace.models.covariates import gaps_in
from statespace.models.metapopulation.survey.layout import (
    CELLS,
    distances,
    exists,
    has_distance_table,
    yearly_area,
)

_MOST_LEVELS = 12  # text with more is remarks or names, which would swamp a regression
_RANGE = 1000.0  # m: the scale of the connectivity kernel
_REACH = 10 * _RANGE  # beyond it a patch weighs under 5e-5
_BLOCK = 512  # patches whose neighbours are held at once
_SAMPLES = 100  # of each count
_THIN_PLACE = 0.5  # of the patches round about: if no more were surveyed, it is a gap
_THIN_YEAR = 0.8  # of the usual share of patches surveyed: likewise
_FEWEST_CASES = 50  # of patches in skipped districts, from which a regression learns their fate
_FULLEST = "logistic: full history"


def baselines(
    training: xr.Dataset, data: xr.Dataset, rng: np.random.Generator, counts: bool = False
) -> dict[str, xr.Dataset]:
    """Train each baseline on `training`, and predict each year of `data` from those before it.

    - *constant rate*: one chance of detection everywhere.
    - *last year's state*: one chance each for seen, not seen and not surveyed last year.
    - *logistic: area, connectivity*: last year's state, log area and connectivity.
    - *logistic: full history*: those, with last year's log count, connectivity by counts, the
      patch's past occupancy, its covariates and the number of visits. If `training` spans all the
      years, a model knows which were good, and so this has a term for each. With `counts` it also
      predicts how many are seen, by a negative binomial regression on the same predictors.

    Predictors that the data lack are left out, and so is a baseline that then adds nothing. After a
    gap in the survey, what was last seen stands in for last year.

    Returns
    -------
    dict of str to xarray.Dataset
        In the form of `Model.predict`. The first year is not predicted.
    """
    surveyed_in = [each["occupied"].notnull().any("year") for each in (training, data)]
    hidden = ~surveyed_in[0] & surveyed_in[1].reindex_like(surveyed_in[0], fill_value=False)
    same_years = np.array_equal(training["year"], data["year"])
    left_out = hidden.values & same_years
    outcome = training["occupied"].transpose("patch", "year").values[:, 1:]
    surveyed = ~np.isnan(outcome)
    # Where districts are often skipped, as for poor habitat, that says more than an old sighting.
    seldom = _gaps(training, left_out)[1][:, :-1][surveyed].sum() < _FEWEST_CASES
    known, wanted = predictors(training, left_out, seldom), predictors(data, None, seldom)
    state = ["seen", "unsurveyed"]
    choices = {"constant rate": [], "last year's state": state}
    spatial: list[str] = [name for name in ("area", "connectivity") if name in known]
    if spatial:
        choices[f"logistic: {', '.join(spatial)}"] = state + spatial
    if same_years:
        for columns in (known, wanted):
            years = np.broadcast_to(data["year"].values[1:], columns["seen"].shape)
            columns |= {f"year {year}": 1.0 * (years == year) for year in years[0]}
    choices[_FULLEST] = everything = [name for name in known if name in wanted]

    def design(columns: dict[str, np.ndarray], names: list[str], cells: np.ndarray) -> np.ndarray:
        return np.array([columns[n][cells] for n in names]).reshape(len(names), cells.sum()).T

    everywhere = np.ones(wanted["seen"].shape, dtype=bool)
    predictions = {}
    for title, names in choices.items():
        p = _logistic(
            design(known, names, surveyed), outcome[surveyed], design(wanted, names, everywhere)
        )
        p = p.reshape(everywhere.shape) * exists(data)[:, 1:]
        predictions[title] = _as_predictions(p, data, rng)
    if counts:
        nests = training["count"].transpose("patch", "year").values[:, 1:]
        shape, means = _negative_binomial(
            design(known, everything, nests > 0),
            nests[nests > 0] - 1,
            design(wanted, everything, everywhere),
        )
        means = means.reshape(everywhere.shape)
        predictions[_FULLEST] = _with_counts(predictions[_FULLEST], shape, means, data, rng)
    return predictions


def predictors(
    data: xr.Dataset, hidden: np.ndarray | None = None, bridge_districts: bool = False
) -> dict[str, np.ndarray]:
    """What is known before each survey but the first, as (patch, year - 1) arrays by name.

    Areas, counts and connectivities are on the log scale. Patches whose surveys are `hidden` count
    towards their neighbours' connectivity as the year's average patch does. As empty ones, they
    would make connectivity lower in training than in prediction. In the `_gaps` of years, and of
    districts if `bridge_districts`, a patch is as it was last seen, or average if it never was.
    """
    occupied, habitat = data["occupied"].transpose("patch", "year"), exists(data)
    hidden = np.zeros(len(habitat), dtype=bool) if hidden is None else hidden
    of_years, of_districts = (cells[:, :-1] for cells in _gaps(data, hidden))
    recorded = occupied.values[:, :-1]
    gaps = of_years | of_districts if bridge_districts else of_years

    def bridged(values: np.ndarray) -> np.ndarray:
        return np.where(gaps, pd.DataFrame(values).ffill(axis=1), values)

    last = bridged(recorded)
    seen, surveyed = (last > 0).astype(float), ~np.isnan(last)
    sightings, surveys = (recorded > 0).cumsum(axis=1), (~np.isnan(recorded)).cumsum(axis=1)

    def each_year(variable: xr.DataArray) -> np.ndarray:
        return variable.broadcast_like(occupied).transpose("patch", "year").values[:, :-1]

    def over_visits(variable: xr.DataArray) -> np.ndarray:
        """The mean over the visits of the year predicted, on whose outcome it bears."""
        visits = variable.count("visit")
        return (variable.sum("visit") / visits.where(visits > 0)).transpose(*CELLS).values[:, 1:]

    columns = {
        "seen": np.where(gaps, last, seen),
        "unsurveyed": 1.0 - surveyed,
        "past_occupancy": (sightings + 0.25) / (surveys + 1),
    }
    if "visits" in data:  # those of the year predicted: effort is known beforehand
        columns["visits"] = np.log(data["visits"].transpose("patch", "year").values[:, 1:].clip(1))
    sources = {"connectivity": seen.copy()}
    if "area" in data:
        columns["area"] = np.log(yearly_area(data)[:, :-1])
        sources["connectivity"] = seen * np.sqrt(yearly_area(data)[:, :-1])
    if not habitat.all():
        columns["new"] = 1.0 - habitat[:, :-1]
    if "count" in data:
        # Presence alone is at least one nest.
        counts = bridged(np.fmax(each_year(data["count"]), recorded))
        sources["count_connectivity"] = np.nan_to_num(counts)
        columns["count"] = np.log1p(np.where(gaps, counts, sources["count_connectivity"]))
    if is_placed(data):
        unknown = (hidden[:, None] | gaps) & habitat[:, :-1] & ~surveyed
        for kind, source in sources.items():
            usual = (source * surveyed).sum(axis=0) / surveyed.sum(axis=0).clip(1)
            sources[kind] = np.where(unknown, usual, source)
        sums = over_neighbours(data, np.hstack(list(sources.values())))
        # The offset keeps the logarithm finite where nothing is occupied within reach.
        columns |= dict(zip(sources, np.hsplit(np.log(sums + 0.01), len(sources)), strict=True))
    for name, variable in data.variables.items():
        if variable.attrs.get("covariate"):
            lay_out = over_visits if "visit" in variable.dims else each_year
            for label, values in _as_numbers(data[name]).items():
                columns[f"covariate {label}"] = lay_out(values)
    return columns


def _gaps(data: xr.Dataset, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells (patch, year) missed with much of their year; and else with much of their district.

    A regression learns what it means that the odd patch was left out, often as poor habitat. That
    says nothing of these, which would all pass for empty. No later year bears on what is a gap.
    """
    due = exists(data) & ~hidden[:, None]
    missed = due & data["occupied"].transpose("patch", "year").isnull().values
    share = pd.Series(1 - missed.sum(axis=0) / due.sum(axis=0).clip(1))
    usual = share.where(share > 0).expanding().median()
    thin_year = ((share <= _THIN_PLACE) | (share < _THIN_YEAR * usual)).to_numpy()
    thin_place = np.zeros_like(due)
    cells, totals = np.hstack([due & ~missed, due]).astype(float), []
    if "network" in data:
        totals.append(pd.DataFrame(cells).groupby(data["network"].values).transform("sum").values)
    if is_placed(data):
        totals.append(over_neighbours(data, cells))
    for total in totals:
        done, patches = np.hsplit(total, 2)
        thin_place |= done <= _THIN_PLACE * patches
    return missed & thin_year, missed & thin_place & ~thin_year


def _as_numbers(covariate: xr.DataArray) -> dict[str, xr.DataArray]:
    """A covariate itself; or, if it is text with few enough levels, an indicator for each."""
    if covariate.dtype.kind in "biuf":
        return {str(covariate.name): covariate.astype(float)}
    known = ~gaps_in(covariate)
    levels = sorted(set(covariate.values[known.values]))
    if len(levels) > _MOST_LEVELS:
        return {}
    return {f"{covariate.name}[{level}]": (covariate == level).where(known) for level in levels}


def is_placed(data: xr.Dataset) -> bool:
    """Whether the distances between patches are known, from a table or from coordinates."""
    return has_distance_table(data) or ("x" in data and "y" in data)


def over_neighbours(data: xr.Dataset, values: np.ndarray) -> np.ndarray:
    """`neighbour_sums` for the patches of a survey, by its table of distances if it has one."""
    if not has_distance_table(data):
        return neighbour_sums(np.c_[data["x"], data["y"]], values)
    kernel = np.exp(-distances(data).T / _RANGE)
    np.fill_diagonal(kernel, 0)
    return kernel @ values


def neighbour_sums(centres: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Σ_j exp(-d_ij / range) × values_j over the other patches, with no matrix over all pairs."""
    tree = scipy.spatial.KDTree(centres)
    sums = []
    for start in range(0, len(centres), _BLOCK):
        block = scipy.spatial.KDTree(centres[start : start + _BLOCK])
        kernel = block.sparse_distance_matrix(tree, _REACH, output_type="coo_matrix")
        kernel.data = np.exp(-kernel.data / _RANGE) * (kernel.row + start != kernel.col)
        sums.append(kernel @ values)
    return np.vstack(sums)


def _standardised(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
    """Both designs, with an intercept, and the precisions of the coefficients' priors.

    A missing predictor takes its training mean. The weak normal priors (sd 5 on the intercept, 2.5
    on slopes) keep the estimates finite in a network where nothing was seen.
    """
    present = np.isfinite(known)
    number = np.maximum(present.sum(axis=0), 1)
    centre = known.sum(axis=0, where=present) / number
    scale = np.sqrt(((known - centre) ** 2).sum(axis=0, where=present) / number)
    varies = scale > 1e-9

    def standardised(values: np.ndarray) -> np.ndarray:
        scaled = (values - centre)[:, varies] / scale[varies]
        return np.c_[np.ones(len(values)), np.where(np.isfinite(scaled), scaled, 0)]

    precision = np.r_[1 / 5**2, np.full(varies.sum(), 1 / 2.5**2)]
    return standardised(known), standardised(wanted), precision


def _logistic(known: np.ndarray, outcome: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Fit a logistic regression, and predict."""
    x, new, precision = _standardised(known, wanted)

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        logit = x @ beta
        value = (
            precision @ beta**2 / 2
            - scipy.special.log_expit(np.where(outcome > 0, logit, -logit)).sum()
        )
        return value, x.T @ (scipy.special.expit(logit) - outcome) + precision * beta

    beta = scipy.optimize.minimize(
        loss, np.zeros(x.shape[1]), jac=True, method="L-BFGS-B", tol=1e-12
    ).x
    return scipy.special.expit(new @ beta)


def _negative_binomial(
    known: np.ndarray, outcome: np.ndarray, wanted: np.ndarray
) -> tuple[float, np.ndarray]:
    """Fit a log-linear negative binomial regression. Returns its shape, and predicted means."""
    x, new, precision = _standardised(known, wanted)
    precision = np.append(precision, 1 / 2.5**2)  # of the log shape

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        shape, logit = np.exp(theta[-1]), x @ theta[:-1] - theta[-1]
        ways = scipy.special.gammaln(outcome + shape) - scipy.special.gammaln(shape)
        value = (
            ways
            + outcome * scipy.special.log_expit(logit)
            + shape * scipy.special.log_expit(-logit)
        ).sum()
        by_logit = outcome - (outcome + shape) * scipy.special.expit(logit)
        by_shape = (
            scipy.special.digamma(outcome + shape)
            - scipy.special.digamma(shape)
            + scipy.special.log_expit(-logit)
        )
        gradient = np.append(x.T @ by_logit, (shape * by_shape - by_logit).sum())
        return precision @ theta**2 / 2 - value, precision * theta - gradient

    bounds = [(-10, 10)] * len(precision)
    theta = scipy.optimize.minimize(
        loss, np.zeros(len(precision)), jac=True, bounds=bounds, tol=1e-12
    ).x
    # Predictors beyond those of the training data must not give absurd counts.
    most = np.log1p(10 * outcome.max(initial=0))
    return float(np.exp(theta[-1])), np.exp((new @ theta[:-1]).clip(-20, most))


def _with_counts(
    presence: xr.Dataset,
    shape: float,
    later: np.ndarray,
    data: xr.Dataset,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Predict the count too: if anything is seen, 1 plus a negative binomial of mean `later`."""
    p, count = presence["p_detected"][0], data["count"].transpose("patch", "year")
    success = shape / (shape + np.c_[np.ones(len(later)), later])
    beyond_one = scipy.stats.nbinom.logpmf((count - 1).clip(min=0), shape, success)
    size = (_SAMPLES, *p.shape)
    sample = (rng.random(size) < p.values) * (1.0 + rng.negative_binomial(shape, success, size))
    result = xr.Dataset(
        {
            "p_detected": p,
            "log_density": presence["log_density"][0] + count.clip(max=1) * beyond_one,
        },
        attrs={"density_kind": "count"},
    ).expand_dims(draw=_SAMPLES)
    return result.assign(sample=(("draw", *p.dims), np.where(p.isnull(), np.nan, sample)))


def _as_predictions(later: np.ndarray, data: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Put chances of detection for all years but the first into the form of `Model.predict`."""
    occupied = data["occupied"].transpose("patch", "year")
    p = occupied.copy(data=np.c_[np.full(len(later), np.nan), later.clip(1e-9, 1 - 1e-9)])
    return xr.Dataset(
        {
            "p_detected": p,
            "log_density": np.log(occupied * p + (1 - occupied) * (1 - p)),
            "sample": (p > rng.random(p.shape)).where(p.notnull()),
        },
        attrs={"density_kind": "occupied"},
    ).expand_dims("draw")
