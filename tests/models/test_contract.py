"""What shared code relies on, for every built-in model."""

import json

import numpy as np
import pytest

import statespace as ss
from statespace.inference.graph import draw_prior
from statespace.models.registry import BUILT_IN, create_model


@pytest.mark.parametrize("name", BUILT_IN)
def test_contract(name):
    rng, model = np.random.default_rng(1), create_model(name)
    tables = model.to_tables(model.simulate({}, 12, rng))
    data = model.read({key: ss.Source(table) for key, table in tables.items()})
    model = model.adapted_to(data)
    stored = json.dumps(model.options())
    assert json.dumps(create_model(name, json.loads(stored)).options()) == stored
    assert model.describe(data)

    draws = draw_prior(model.build(data), 3, rng)
    assert {parameter.name for parameter in model.parameters} <= set(draws)
    response = model.responses(data)[0]
    replicates = model.replicate(data, draws, rng)
    assert dict(replicates[response].sizes) == {"draw": 3, **data[response].sizes}
    assert not (replicates[response].notnull() & data[response].isnull()).any()
    predicted = model.predict(data, draws, rng)
    assert predicted["log_density"].sizes == predicted["sample"].sizes == replicates[response].sizes
    assert all(statistic.value.ndim <= 1 for statistic in model.statistics(data))
