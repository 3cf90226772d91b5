"""A PyTensor graph as a tape of scalar steps, which two small compiled loops run and reverse.

Numba takes some twenty seconds to compile a graph of priors and effects, and does so again for
each new shape of data. Yet such a graph does little work beside its likelihood, which is an
`external` density. So it is traced once, with each element of each tensor as a numbered slot, and
the steps are then interpreted. The gradient is by reverse accumulation (Griewank and Walther 2008,
"Evaluating Derivatives").
"""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import pairwise

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, elemwise, subtensor
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from statespace.inference.external import ExternalDensity
from statespace.inference.tape_loops import Step, forward, reverse, spread

#: With more steps, compiled vector loops would repay the wait for them within a usual fit.
MOST_STEPS = 50_000

# These only pick or arrange the elements of their first input, or of all. So run on the numbers of
# slots, they give those of their result.
_ARRANGE_FIRST = (
    elemwise.DimShuffle,
    basic.Alloc,
    basic.ScalarFromTensor,
    basic.TensorFromScalar,
    Reshape,
    SpecifyShape,
    subtensor.Subtensor,
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),  # PyTensor 2's
    ViewOp,
)


class UntraceableError(Exception):
    """The graph has an operation that a tape lacks, or is too large for one."""


class _Slots:
    """A tensor that depends on the position, as the slots of its elements."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers = np.asarray(numbers, np.int64)


#: While tracing, all else is a constant.
_Traced = _Slots | np.ndarray


class Tape:
    """Tensors as a function of one vector.

    Raises
    ------
    UntraceableError
    """

    def __init__(self, position: pt.TensorVariable, outputs: Sequence[pt.TensorVariable]) -> None:
        self._size = position.type.shape[0]
        trace = _Trace(self._size)
        known: dict[Variable, _Traced] = {position: _Slots(np.arange(self._size))}
        with np.errstate(all="ignore"):
            for node in toposort(outputs):
                given = node.inputs[1:] if isinstance(node.op, ExternalDensity) else node.inputs
                inputs = [known[each] if each in known else _constant(each) for each in given]
                known.update(zip(node.outputs, trace.apply(node, inputs), strict=False))
        self._outputs = [trace.slots(known[v] if v in known else _constant(v)) for v in outputs]
        self._types = [output.dtype for output in outputs]
        self._values = np.concatenate(trace.values)
        steps = np.concatenate(trace.steps).astype(np.uint32)
        self._calls = trace.calls
        breaks = [0, *(before for before, *_ in trace.calls), len(steps)]
        self._stretches = [steps[start:end] for start, end in pairwise(breaks)]

    def __call__(self, position: np.ndarray) -> list[np.ndarray]:
        """The outputs."""
        values, _ = self._run(position)
        outputs = zip(self._outputs, self._types, strict=True)
        return [np.asarray(values[slots], dtype) for slots, dtype in outputs]

    def value_and_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Of the first output, which is a scalar."""
        values, gradients = self._run(position)
        by = np.zeros(len(values))
        by[self._outputs[0]] = 1.0
        reverse(self._stretches[-1], values, by)
        for k in reversed(range(len(self._calls))):
            _, _, inputs, result = self._calls[k]
            spread(by[result], gradients[k], inputs, by)
            reverse(self._stretches[k], values, by)
        return float(values[self._outputs[0]]), by[: self._size].copy()

    def _run(self, position: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Every slot's value, and the gradient of each external density."""
        values, gradients = self._values.copy(), []
        values[: self._size] = position
        forward(self._stretches[0], values)
        for (_, op, inputs, result), steps in zip(self._calls, self._stretches[1:], strict=True):
            values[result], gradient = op.evaluate(values[inputs])
            gradients.append(gradient)
            forward(steps, values)
        return values, gradients


def _constant(variable: Variable) -> np.ndarray:
    if isinstance(variable, Constant):
        return variable.data
    raise UntraceableError(variable)  # such as a shared one, which may change


class _Trace:
    """Gathers `steps` (kind, first slot, second slot, slot of the result) and starting `values`.

    Each of the `calls` has the steps before it, an external density, and the slots of its inputs
    and of its result.
    """

    def __init__(self, size: int) -> None:
        self.values, self._slots = [np.zeros(size)], size
        self.steps, self._steps = [np.zeros((0, 4), np.int64)], 0
        self.calls: list[tuple[int, ExternalDensity, np.ndarray, int]] = []
        self._done: dict[tuple, np.ndarray] = {}

    def slots(self, tensor: _Traced) -> np.ndarray:
        """Those of a tensor's elements. A constant is given some."""
        if isinstance(tensor, _Slots):
            return tensor.numbers
        values = np.asarray(tensor, float)
        key = (values.shape, values.tobytes())
        if key not in self._done:
            self._done[key] = self._new(values)
        return self._done[key]

    def apply(self, node: Apply, inputs: list[_Traced]) -> list[_Traced]:
        """Trace one operation."""
        op, varying = node.op, [isinstance(each, _Slots) for each in inputs]
        if isinstance(op, ExternalDensity):
            result = self._new(np.zeros(()))
            self.calls.append((self._steps, op, self.slots(inputs[0]), int(result)))
            return [_Slots(result)]
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:  # as PyMC does
            density, *conditions = map(self.slots, inputs)
            valid = self._reduced(Step.AND, np.array(conditions), None)
            return [_Slots(self._switched(valid, density, self.slots(np.array(-np.inf))))]
        if not any(varying):
            return _performed(node, inputs)
        if isinstance(op, Shape | Shape_i):
            return _performed(node, [self.slots(inputs[0])])
        if isinstance(op, CheckAndRaise) and not any(varying[1:]) and all(inputs[1:]):
            return inputs[:1]
        if isinstance(op, _ARRANGE_FIRST) and not any(varying[1:]):
            return [_Slots(_performed(node, [self.slots(inputs[0]), *inputs[1:]])[0])]
        if isinstance(op, basic.MakeVector):
            return [_Slots(np.array([self.slots(each) for each in inputs]))]
        if isinstance(op, basic.Join):
            axis, parts = (op.axis, inputs) if hasattr(op, "axis") else (inputs[0], inputs[1:])
            joined = np.concatenate([self.slots(each) for each in parts], np.asarray(axis).item())
            return [_Slots(joined)]
        slots = [self.slots(each) for each in inputs]
        if isinstance(op, elemwise.Elemwise):
            return [_Slots(self._elementwise(node, slots))]
        if isinstance(op, elemwise.CAReduce) and slots[0].size:
            return [_Slots(self._reduced(_step_of(op.scalar_op), slots[0], op.axis))]
        if isinstance(op, Dot) and all(each.ndim == 2 and each.size for each in slots):
            products = self._step(Step.MUL, slots[0][:, :, None], slots[1])
            return [_Slots(self._reduced(Step.ADD, products, (1,)))]
        raise UntraceableError(op)

    def _elementwise(self, node: Apply, slots: list[np.ndarray]) -> np.ndarray:
        op, dtype = node.op.scalar_op, node.outputs[0].dtype
        exact_cast = isinstance(op, ps.Cast) and (
            dtype == "float64" or node.inputs[0].dtype == "bool"
        )
        if exact_cast or isinstance(op, ps.Identity | ps.Second):
            return np.broadcast_arrays(*slots)[-1]
        if isinstance(op, ps.Switch):
            return self._switched(*slots)
        if isinstance(op, ps.Clip):
            return self._step(Step.MINIMUM, self._step(Step.MAXIMUM, *slots[:2]), slots[2])
        step = _step_of(op)
        # A slot would neither round nor overflow as another type does.
        if dtype != ("bool" if step >= Step.GT else "float64"):
            raise UntraceableError(op)
        if op.nin == 1:
            return self._step(step, slots[0], slots[0])
        return reduce(partial(self._step, step), slots)

    def _switched(self, condition: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
        either = self._step(Step.IF, yes, condition), self._step(Step.UNLESS, no, condition)
        return self._step(Step.ADD, *either)

    def _reduced(self, step: Step, slots: np.ndarray, axes: Sequence[int] | None) -> np.ndarray:
        """Combine in pairs, and then the pairs, so that each round is one array of steps."""
        axes = range(slots.ndim) if axes is None else axes
        slots = np.moveaxis(slots, axes, range(len(axes)))
        slots = slots.reshape(-1, *slots.shape[len(axes) :])
        while half := len(slots) // 2:
            pairs = self._step(step, slots[:half], slots[half : 2 * half])
            slots = np.concatenate([pairs, slots[2 * half :]])
        return slots[0]

    def _step(self, step: Step, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        first, second = np.broadcast_arrays(first, second)
        if self._steps + first.size > MOST_STEPS:
            raise UntraceableError("too many steps")
        key = (step, first.shape, first.tobytes(), second.tobytes())
        if key not in self._done:  # a graph repeats much
            result = self._done[key] = self._new(np.zeros(first.shape))
            columns = np.broadcast_arrays(step.value, first, second, result)
            self.steps.append(np.stack(columns, axis=-1).reshape(-1, 4))
            self._steps += first.size
        return self._done[key]

    def _new(self, values: np.ndarray) -> np.ndarray:
        self.values.append(values.ravel())
        self._slots += values.size
        return np.arange(self._slots - values.size, self._slots).reshape(values.shape)


def _step_of(op: ps.ScalarOp) -> Step:
    name = type(op).__name__.removeprefix("Scalar").upper()
    if name not in Step.__members__ or not type(op).__module__.startswith("pytensor.scalar"):
        raise UntraceableError(op)
    return Step[name]


def _performed(node: Apply, inputs: list) -> list:
    results: list[list] = [[None] for _ in node.outputs]
    try:
        node.op.perform(node, inputs, results)
    except NotImplementedError as error:
        raise UntraceableError(node.op) from error
    return [result for (result,) in results]
