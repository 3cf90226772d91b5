"""Formulas, for every family: ``"~ habitat + log(area) + (1 | observer)"``, or a list of names.

A model adopts them by inheriting `WithFormulas` (last, after its other bases), which brings the
option ``covariate_scales``, `adapted_to`, ``covariate_timings`` and the account of inputs::

    @dataclass(frozen=True, kw_only=True)
    class Occupancy(SurveyModel, WithFormulas):
        extinction_covariates: Covariates = ()
        detection_covariates: Covariates = ()

        @property
        def covariate_rates(self):
            return (
                Rate("extinction", ("patch", "year"), timing=Timing.NEXT_YEAR, also=("area",)),
                Rate("detection", ("patch", "year", "visit"), timing=Timing.SAME_YEAR, used=made),
            )

        @property
        def parameters(self):
            return (*OWN, *self.formula_parameters)

        def caveats(self, data):
            return self.formula_caveats(data)

Its reader asks for columns of text with ``read_table(..., covariates=True, text=True)``.
An `adapted_to` of its own ends with ``return super().adapted_to(data)``. A factor has its slopes
only once the model is adapted, as a fit's model is; so ``simulate`` adapts it before it asks for
``values``. All else goes through a `Predictor` for each rate. Its arrays have the rate's ``dims``,
with a length of 1 where they do not vary::

    predictors = self.predictors(data)

    # In the graph
    values = self.declare()
    values |= predictors.declare(values)  # the random effects
    logit = intercept + predictors["detection"].shift(values)

    # In NumPy. Effects are fresh for new groups, or if `redraw`.
    columns = scalar_parameters(draws) | predictors.effects(draws, rng, redraw)
    predictors["detection"].shift({name: column[i] for name, column in columns.items()})

    # In futures, raw columns are drawn, and the terms are computed from them.
    predictors = self.predictors(ahead, future=True)
    coming = ComingYears(data, ahead, self.covariate_timings(data))
    predictors.under(coming.one(rng))["extinction"].shift(values)

    # For compiled code: the columns are list(predictor.terms).
    predictor.matrix(shape)
    for name, (group, labels, index) in predictor.groups.items():  # -1 where unknown
        values[name], values[group.sd]

To show effects, ``model.formulas[rate]`` has the ``terms``, their ``columns``, the ``slopes`` and
``per_unit``. `statespace.evaluation.effects` applies them to any table of raw values.

The text is read by `syntax` into `terms` and `expressions`. `codings` turns each variable into
columns, `slopes` says which products of those the matrix has, and `checks` speaks to the user.
Formulaic is imported only for polynomials, splines and interactions with factors.
"""

from statespace.models.formulas.model import (
    Covariates,
    WithFormulas,
    beyond_the_fit,
    with_held_out_levels,
)
from statespace.models.formulas.predictor import Predictor, Predictors
from statespace.models.formulas.rate_formula import RateFormula
from statespace.models.formulas.rates import Rate

__all__ = [
    "Covariates",
    "Predictor",
    "Predictors",
    "Rate",
    "RateFormula",
    "WithFormulas",
    "beyond_the_fit",
    "with_held_out_levels",
]
