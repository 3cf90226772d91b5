"""One compiled graph for many simulated surveys of one design, with priors that keep them small.

A graph's coordinates are tuned to its data but do not change the model, so one serves for all.
"""

import numpy as np

from statespace.inference.gibbs import GibbsKernel
from statespace.inference.graph import FlatGraph
from statespace.models.metapopulation.life_cycle.gibbs import EXACT_ROUNDS
from tests.models.metapopulation import tiny

PRIORS = {
    "females_per_group": "LogNormal(0.5, 0.4)",
    "capacity_intercept": "Normal(-1.2, 0.4)",
    "capacity_radius_slope": "Normal(0.7, 0.1)",
    "capacity_quality_slope": "LogNormal(-1, 0.3)",
    "diffusion_matrix": "LogNormal(12, 0.5)",
    "diffusion_patch": "LogNormal(6.6, 0.5)",
    "edge_preference_mean": "Normal(5.5, 0.5)",
    "edge_quality_slope": "LogNormal(-0.4, 0.3)",
    "laying_time_mean": "Normal(-0.7, 0.4)",
    "laying_time_sd": "LogNormal(-0.8, 0.3)",
    "nest_survival": "LogitNormal(-1.18, 0.3)",
    "background_immigration": "LogNormal(-2.5, 0.7)",
    "initial_occupancy": "Beta(5, 3)",
}


class SharedGraph:
    def __init__(self, model, patches, years, redesign=lambda design: design):
        self.model, self.likelihood = model, None
        typical = np.indices((patches, years)).sum(axis=0) % 2
        self.design = redesign(tiny.with_counts(tiny.design(patches, years), typical))
        self.setting = model.setting(self.design)
        self.graph = model._graph(self.design, lambda inputs: self.likelihood(inputs))
        self.target = FlatGraph(self.graph, backend="tape")

    def around(self, likelihood):
        self.likelihood = likelihood
        return self.target

    def gibbs(self, data, rounds=EXACT_ROUNDS):
        model, survey_filter = self.model, self.model._process.survey_filter(self.setting, data)
        return GibbsKernel(
            self.around,
            model._process.exact_updates(self.setting, data),
            survey_filter.log_likelihood,
            lambda d, rng: model._process.filtered_states(data, survey_filter.forecast(d), d, rng),
            {},
            {},
            rounds,
        )
