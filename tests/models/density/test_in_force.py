"""A user's model keeps the names that it took before they were options."""

import dataclasses
import json

import numpy as np
import pytest

from statespace.models import density


class Harvested(density.StateSpaceModel):
    name = "harvested"
    process_parameters = density.declare_parameters(capacity=("LogNormal(5, 1)", 100.0))

    def advance(self, state, p, rng):
        return np.full_like(state, 100.0) - self.removals * self.effort


class WithConstants(Harvested):
    removals, effort, surveys, trend = 30, 0.5, 4, "down"


@dataclasses.dataclass(frozen=True, kw_only=True)
class WithFields(Harvested):
    removals: int = 30
    effort: float = 0.5
    surveys: int = 4


@pytest.mark.parametrize("own", [WithConstants, WithFields])
def test_a_users_own_removals_and_effort_stay_theirs(own):
    data = own().simulate({}, 6, np.random.default_rng(0))
    np.testing.assert_allclose(data["abundance"][0, 1:], 85)
    model = own().adapted_to(data).with_priors(capacity="LogNormal(4, 1)")
    assert (model.removals, model.effort, model.surveys) == (30, 0.5, 4)
    assert own(**json.loads(json.dumps(model.options()))) == model
