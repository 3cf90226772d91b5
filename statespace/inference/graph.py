"""A PyMC graph as plain functions of one unconstrained vector, and draws from its prior.

Samplers see a `Target`: a log density of a vector that may take any real values. PyMC supplies the
transforms to that scale, such as the log of a positive parameter, and their Jacobians.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph

from statespace._collector import collector_paused
from statespace.inference.kernel import labelled
from statespace.inference.tape import Tape, UntraceableError

# PyTensor 2 says this after every pip install. It concerns the C backend, which is not used here.
warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")

_Compiled = Callable[[np.ndarray], Sequence[Any]]

_MAX_TERMS = 16


@node_rewriter([pt.add])
def _split_long_sums(fgraph: FunctionGraph, node: Apply) -> list[pt.TensorVariable] | None:
    """Interpreted PyTensor cannot add more than 32 terms at once, and a log posterior has more."""
    if len(node.inputs) <= _MAX_TERMS:
        return None
    return [reduce(pt.add, node.inputs)]


# Needs no compiler and starts at once: for functions that are called a few thousand times.
# In PyTensor 2 this rewrite takes a length of 1 for a mismatch, once a parameter that is fixed at 0
# has turned a broadcast term into zeros.
_FAULTY = ("local_merge_alloc",) if pytensor.__version__.startswith("2.") else ()


def _simplified(log_density: pt.TensorVariable) -> pt.TensorVariable:
    """As PyMC would leave it before taking its gradient."""
    if _FAULTY:
        return rewrite_graph(log_density, include=("canonicalize", "stabilize"), exclude=_FAULTY)
    return rewrite_pregrad(log_density)


_INTERPRETED = Mode(linker="py", optimizer="fast_compile")
_BACKENDS = {
    "numba": get_mode("NUMBA"),
    "tape": get_mode("NUMBA"),  # for a graph that no tape can hold
    "python": Mode(linker="py", optimizer="fast_run")
    .excluding("fusion", "inplace", "cxx_only", "BlasOpt")
    .register((in2out(_split_long_sums), 99)),
}


def stored_variables(graph: pm.Model) -> list[pt.TensorVariable]:
    """The free and deterministic variables that a fit keeps: all but those named ``..._raw``."""
    return [v for v in (*graph.free_RVs, *graph.deterministics) if not v.name.endswith("_raw")]


def labels(graph: pm.Model) -> tuple[dict[str, tuple[str, ...]], dict[str, np.ndarray]]:
    """The dimensions of a graph's variables, and the labels along them."""
    dims = {name: tuple(names) for name, names in graph.named_vars_to_dims.items()}
    return dims, {dim: np.array(index) for dim, index in graph.coords.items() if index is not None}


def draw_prior(graph: pm.Model, n: int, rng: np.random.Generator) -> xr.Dataset:
    """Draw the stored variables of a graph from the prior, `n` times, along ``draw``."""
    variables = stored_variables(graph)
    with np.errstate(all="ignore"):
        draw = compile_graph([], variables, random_seed=rng.integers(2**31), mode=_INTERPRETED)
        columns = zip(*([np.array(value) for value in draw()] for _ in range(n)), strict=True)
        arrays = {v.name: np.stack(column) for v, column in zip(variables, columns, strict=True)}
    return labelled(arrays, ("draw",), *labels(graph))


class FlatGraph:
    """The posterior of a PyMC graph, on the unconstrained scale and as a function of one vector.

    Parameters
    ----------
    graph : pm.Model
        With continuous free variables only.
    initial_values : mapping, optional
        Where free variables start, on their own scales. Other names are ignored, so that a
        parameter may be fixed by its prior; so is a value that the prior rules out.
    backend : {"numba", "python", "tape"}
        How the log density is evaluated.

    Attributes
    ----------
    start : ndarray
        The initial values as a vector.
    parts : dict of str to slice
        Where each free variable lies in the vector.
    """

    def __init__(
        self,
        graph: pm.Model,
        initial_values: Mapping[str, ArrayLike] | None = None,
        backend: str = "numba",
    ) -> None:
        self.graph = graph
        self.dims, self.coords = labels(graph)
        self._mode, self._taping = _BACKENDS[backend].excluding(*_FAULTY), backend == "tape"
        starts = self._starts(initial_values or {})
        self.start = np.concatenate([np.ravel(value) for value in starts]).astype(float)
        self._vector = pt.tensor("position", shape=self.start.shape)
        self.parts: dict[str, slice] = {}
        self._views = {}
        first = 0
        for variable, start in zip(graph.free_RVs, starts, strict=True):
            part = self.parts[variable.name] = slice(first, first := first + start.size)
            view = (
                self._vector[part].reshape(start.shape) if start.ndim else self._vector[first - 1]
            )
            value = graph.rvs_to_values[variable]
            self._views[value] = value.type.filter_variable(view)

    def log_density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log posterior, with the Jacobian of the transforms, and its gradient."""
        value, gradient = self._log_density(position)
        return float(value), gradient

    def values(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """The stored variables, on their own scales."""
        names = (variable.name for variable in stored_variables(self.graph))
        with np.errstate(all="ignore"):
            return dict(zip(names, map(np.array, self._values(position)), strict=True))

    def _starts(self, given: Mapping[str, ArrayLike]) -> list[np.ndarray]:
        def evaluate(values: Mapping[str, ArrayLike]) -> list[np.ndarray]:
            own = self.graph.rvs_to_initial_values
            expressions = make_initial_point_expression(
                free_rvs=self.graph.free_RVs,
                rvs_to_transforms=self.graph.rvs_to_transforms,
                initval_strategies={v: values.get(v.name, own[v]) for v in self.graph.free_RVs},
                return_transformed=True,
            )
            with np.errstate(all="ignore"):
                return compile_graph([], expressions, mode=_INTERPRETED)()

        starts = evaluate(given)
        names = (variable.name for variable in self.graph.free_RVs)
        usable = {n for n, start in zip(names, starts, strict=True) if np.isfinite(start).all()}
        if len(usable) < len(starts):
            return evaluate({name: given[name] for name in usable & given.keys()})
        return starts

    def _compile(self, outputs: list[pt.TensorVariable], mode: Mode) -> _Compiled:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            function = compile_graph([self._vector], outputs, mode=mode, on_unused_input="ignore")
        function.trust_input = True
        return function

    def _tape(self, outputs: list[pt.TensorVariable]) -> Tape | None:
        if self._taping:
            with suppress(UntraceableError):
                return Tape(self._vector, graph_replace(outputs, self._views, strict=False))
        return None

    @cached_property
    @collector_paused()
    def _log_density(self) -> _Compiled:
        logp = _simplified(self.graph.logp())
        if tape := self._tape([logp]):
            return tape.value_and_gradient
        gradients = pytensor.grad(logp, list(self._views), disconnected_inputs="ignore")
        outputs = [logp, pt.concatenate([gradient.ravel() for gradient in gradients])]
        return self._compile(graph_replace(outputs, self._views, strict=False), self._mode)

    @cached_property
    def _values(self) -> _Compiled:
        outputs = self.graph.replace_rvs_by_values(stored_variables(self.graph))
        if tape := self._tape(outputs):
            return tape
        return self._compile(graph_replace(outputs, self._views, strict=False), _INTERPRETED)
