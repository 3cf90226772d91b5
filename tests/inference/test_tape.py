import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import statespace as ss
from statespace.inference import tape
from statespace.inference.external import external_density
from statespace.inference.graph import FlatGraph
from statespace.inference.tape import Tape, UntraceableError
from statespace.models.priors import parse_prior
from tests.models.metapopulation import tiny

X = pt.tensor("x", shape=(6,))
GRID, POSITIVE = X.reshape((2, 3)), pt.exp(X)


def squares(inputs):
    return (inputs["a"] ** 2).sum(), {"a": 2 * inputs["a"]}


def sines(drivers):
    total = sum(np.sin(each).sum() for each in drivers.values())
    return total, {name: np.cos(each) for name, each in drivers.items()}


def squared(tensor, size):
    return external_density(squares, {"a": (tensor, (size,))})


EXPRESSIONS = {
    "arithmetic": pt.add(X, X[::-1], 2.0) * -X / (3 - X) + POSITIVE ** X[0] + X**2 + pt.sqr(X),
    "functions": pt.log(POSITIVE + 1) * pt.log1p(POSITIVE) + pt.expm1(X) * pt.sqrt(POSITIVE),
    "bounded": pt.sigmoid(X) * pt.softplus(800 * X) + pt.tanh(X) * pt.reciprocal(1 + pt.abs(X)),
    "extremes": pt.maximum(X, 0.1) * pt.minimum(X, X[1] / 2) + pt.clip(X, -0.3, 0.4) + X.max(),
    "truths": X * ((X > 0) & (X[0] <= X) | ~(X[1] < X) & (X >= -1) & pt.neq(X, X[2]))
    + X * (pt.eq(X, X[3]) | pt.isnan(X) | pt.isinf(X)),
    "choices": pt.switch((X > 0).any() & (X < 1), X**3, pt.switch(X > 1.5, 1, 0) * X),
    "arranged": pt.concatenate([GRID.T.ravel()[[0, 0, 5]], pt.stack([X[1], 2.0]), X[2:]]) ** 2,
    "spread": pt.zeros_like(X) + pt.alloc(X[0], X.shape[0]) * X[np.array([[1], [4]])],
    "reduced": GRID.sum(axis=0) * GRID.prod(axis=1)[:, None] + pt.dot(np.eye(2) + 1, GRID),
    "external": 3 * squared(pt.stack([squared(X[[0, 0, 1]], 3), X[4]]), 2) * X,
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_and_gradients_are_pytensors(name):
    tensor, rng = EXPRESSIONS[name], np.random.default_rng(0)
    total = pt.tanh(tensor / 50).sum() + tensor.sum()
    outputs = [total, tensor, pytensor.grad(total, X)]
    reference = pytensor.function([X], outputs, mode=pytensor.compile.Mode("py", None))
    taped = Tape(X, [total, tensor])
    for point in rng.normal(size=(5, 6)):
        with np.errstate(all="ignore"):
            value, elements, gradient = reference(point)
        np.testing.assert_allclose(taped(point)[1], elements, rtol=1e-12)
        ours = taped.value_and_gradient(point)
        np.testing.assert_allclose(ours[0], value, rtol=1e-12)
        np.testing.assert_allclose(ours[1], gradient, rtol=1e-10, atol=1e-12)


def test_a_branch_that_is_not_taken_does_not_spoil_the_gradient():
    taped = Tape(X, [pt.switch(X > 0, pt.sqrt(X), 0.0).sum()])
    value, gradient = taped.value_and_gradient(np.array([4.0, -1, 0, -1, -1, -1]))
    assert (value, *gradient) == (2, 0.25, 0, 0, 0, 0, 0)


@pytest.mark.parametrize(
    "tensor",
    [pt.gammaln(X), X.astype("int64"), X[(X[0] > 0) * 1], X * pytensor.shared(2.0), X.cumsum()],
    ids=["function", "rounding", "index", "shared", "operation"],
)
def test_what_a_tape_cannot_hold_is_refused(tensor):
    with pytest.raises(UntraceableError):
        Tape(X, [tensor])


def test_an_invalid_parameter_has_no_density():
    with pm.Model() as graph:
        pm.Normal("y", 0.0, pm.Normal("sd"), observed=1.0)
    flat = FlatGraph(graph, backend="tape")
    assert flat.log_density(np.array([-1.0]))[0] == -np.inf
    assert flat.log_density(np.array([1.0]))[0] == pytest.approx(-1 - np.log(2 * np.pi))


def test_a_graph_that_is_too_long_is_compiled(monkeypatch):
    monkeypatch.setattr(tape, "MOST_STEPS", 0)
    with pm.Model() as graph:
        pm.Normal("x")
    flat = FlatGraph(graph, backend="tape")
    assert flat.log_density(np.array([2.0]))[1] == pytest.approx([-2.0])
    assert flat._tape([graph.logp()]) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        "Normal(0.3, 0.7)",
        "StudentT(3, 0.3, 0.7)",
        "Uniform(0.1, 0.9)",
        "LogNormal(-1, 0.7)",
        "HalfNormal(2)",
        "Exponential(3)",
        "Gamma(2.5, 3)",
        "Beta(2, 0.7)",
        "LogitNormal(0.3, 1.1)",
    ],
)
def test_every_prior_on_every_support_has_pytensors_density(prior):
    with pm.Model() as graph:
        for support in ("real", "positive", "unit"):
            parse_prior(prior, support, support).declare(support)
    taped, reference = (FlatGraph(graph, backend=backend) for backend in ("tape", "python"))
    for point in np.random.default_rng(0).uniform(-5, 5, (5, 3)):
        ours, theirs = (np.hstack(each.log_density(point)) for each in (taped, reference))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("backend", ["tape", pytest.param("python", marks=pytest.mark.slow)])
@pytest.mark.parametrize("fixed", ["edge_quality_slope", "winter_survival_sd"])
def test_a_parameter_can_be_fixed_at_zero_with_changing_areas_and_gaps(fixed, backend):
    data = tiny.with_counts(tiny.design(3, 4), np.ones((3, 4)))
    data = tiny.with_areas(data, np.linspace(1, 2, 12).reshape(3, 4))
    data["rain"] = "year", [1.0, np.nan, 3.0, 2.0], {"covariate": 1}
    model = ss.models.IBM(priors={fixed: 0}, survival_covariates="~ rain")
    flat = FlatGraph(model._graph(data, sines), backend=backend)
    point, way = flat.start + 0.1, np.random.default_rng(0).normal(size=len(flat.start))
    ahead, behind = (flat.log_density(point + step * way)[0] for step in (1e-7, -1e-7))
    assert flat.log_density(point)[1] @ way == pytest.approx((ahead - behind) / 2e-7, rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        ss.models.IBM(quality_covariates="~ log(area)", regional_variation=True),
        pytest.param(ss.models.SPOM(), marks=pytest.mark.slow),
    ],
    ids=["ibm", "spom"],
)
def test_the_life_cycles_graphs_are_taped(model):
    data = ss.read_model_file(f"demo-{model.name}").read()
    model = model.adapted_to(data)
    graph = model._graph(data, sines)
    taped, reference = (FlatGraph(graph, backend=backend) for backend in ("tape", "python"))
    point = taped.start + np.random.default_rng(0).uniform(-0.5, 0.5, len(taped.start))
    for ours, theirs in zip(taped.log_density(point), reference.log_density(point), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    for name, value in reference.values(point).items():
        np.testing.assert_allclose(taped.values(point)[name], value, rtol=1e-12, strict=True)
    assert isinstance(taped._values, Tape)
    assert isinstance(taped._log_density.__self__, Tape)
