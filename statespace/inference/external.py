"""A log density computed outside PyTensor, with its own gradient, as a node of a graph.

A model's likelihood is often a compiled loop, such as a filter, that PyTensor could not
differentiate at a useful speed. Wrapped here, it joins priors and effects that are written in PyMC.
"""

import secrets
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from statespace.inference.compat import with_both_gradient_names

#: Takes arrays by name; returns the log density and its gradient for each of them.
ValueAndGradient = Callable[[dict[str, np.ndarray]], tuple[float, Mapping[str, ArrayLike]]]

# Compiled graphs find their Op through a number that is an input, not a constant. The machine
# code then holds nothing of the data, and PyTensor's disk cache serves every data set of a shape.
_LIVE: weakref.WeakValueDictionary[int, "ExternalDensity"] = weakref.WeakValueDictionary()


def external_density(
    function: ValueAndGradient, inputs: Mapping[str, tuple[pt.TensorLike, tuple]]
) -> pt.TensorVariable:
    """Put a hand-differentiated log density into a graph, for `pm.Potential`.

    Parameters
    ----------
    function : callable
        Returns the value and the gradients in one pass.
    inputs : mapping of str to (tensor, shape)
        Its arguments, by name.

    Returns
    -------
    TensorVariable
        A scalar that can be differentiated once.
    """
    op = ExternalDensity(function, {name: shape for name, (_, shape) in inputs.items()})
    parts = [pt.as_tensor(tensor).astype("float64").ravel() for tensor, _ in inputs.values()]
    handle = pytensor.shared(np.array(op.handle), name=f"external_density_{op.handle}")
    return op(handle, pt.concatenate(parts))[0]


@with_both_gradient_names
class ExternalDensity(Op):
    """The node that `external_density` makes. Its inputs are a handle and one flat vector."""

    def __init__(self, function: ValueAndGradient, shapes: Mapping[str, tuple]) -> None:
        self.function = function
        self.layout = {}
        start = 0
        for name, shape in shapes.items():
            self.layout[name] = (slice(start, start := start + int(np.prod(shape))), shape)
        self.size = start
        self.handle = secrets.randbits(62)
        _LIVE[self.handle] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state
        _LIVE.setdefault(self.handle, self)

    def evaluate(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and the gradient."""
        value, gradients = self.function(
            {name: flat[part].reshape(shape) for name, (part, shape) in self.layout.items()}
        )
        gradient = np.empty(self.size)
        for name, (part, shape) in self.layout.items():
            gradient[part] = np.ravel(gradients[name]) if shape else gradients[name]
        return np.array(value, dtype=np.float64), gradient

    def make_node(self, handle: pt.TensorVariable, flat: pt.TensorVariable) -> Apply:
        return Apply(self, [handle, flat], [pt.dscalar(), pt.tensor(shape=(self.size,))])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        outputs[0][0], outputs[1][0] = self.evaluate(inputs[1])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, False], [True, True]]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        if not isinstance(cotangents[1].type, DisconnectedType):
            raise NotImplementedError("This log density has no second derivatives.")
        return [DisconnectedType()(), cotangents[0] * outputs[1]]


def _evaluate(handle: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _LIVE[int(handle)].evaluate(flat)


@register_funcify_and_cache_key(ExternalDensity)
def _numba_external_density(
    op: Op, node: Apply | None = None, **kwargs: object
) -> tuple[Callable, str]:
    scalar, vector = (numba.types.Array(numba.float64, ndim, "C") for ndim in (0, 1))

    @numba_njit
    def call_out(handle: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with numba.objmode(value=scalar, gradient=vector):
            value, gradient = _evaluate(handle, flat)
        return value, gradient

    return call_out, "statespace_external_density_1"
