"""How a hidden Markov process is described to the particle methods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numba import njit, typeof, types
from numba.core.types.function_type import CompileResultWAP
from numba.extending import is_jitted


@dataclass(frozen=True, kw_only=True)
class Process:
    """A hidden Markov process, as functions that each treat all particles at once.

    Each function fills its first argument (the proposal, its first two) and returns nothing. If
    all are decorated with `numba.njit`, the whole filter runs compiled; plain NumPy works too.

    Their arguments are float arrays, but for ``step`` (an integer from 0) and ``rng`` (a NumPy
    `Generator`). ``states`` and ``previous`` have the shape (variable, particle). ``observed``
    holds this step's observation of each unit, such as a patch. ``parameters`` is a vector, and
    ``inputs`` a matrix of whatever is known and fixed, such as covariates or distances.

    Attributes
    ----------
    initial : callable
        ``initial(states, parameters, inputs, rng)`` draws the states at step 0.
    transition : callable
        ``transition(states, previous, step, parameters, inputs, rng)`` draws those at ``step``.
    observation : callable
        ``observation(log_density, states, observed, step, parameters, inputs)`` gives the log
        density of each unit's observation, with the shape (unit, particle). The rows of units
        whose observation is NaN are ignored. Write -inf, never NaN, for the impossible.
    proposal : callable, optional
        ``proposal(states, log_ratio, previous, observed, step, parameters, inputs, rng)`` makes
        the filter a guided one. It replaces `initial` (at step 0, where ``previous`` means
        nothing) and `transition` at each step with any observation. ``log_ratio`` (unit,
        particle) arrives as zeros, and takes the log of the process's density over the
        proposal's. Only the block filter cares how that is shared among the units.
    transition_density : callable, optional
        ``transition_density(log_density, state, previous, step, parameters, inputs)`` gives, for
        each particle of ``previous``, the log density of moving to the one ``state`` (variable)
        at ``step``. Terms that do not depend on ``previous`` may be left out. For the smoother.
    variables : int
        How many numbers make up the state.
    """

    initial: Callable[..., None]
    transition: Callable[..., None]
    observation: Callable[..., None]
    proposal: Callable[..., None] | None = None
    transition_density: Callable[..., None] | None = None
    variables: int = 1


VECTOR, MATRIX, CUBE = types.float64[::1], types.float64[:, ::1], types.float64[:, :, ::1]
RNG = typeof(np.random.default_rng())
_STEP_AND_KNOWNS = (types.int64, VECTOR, MATRIX)
INITIAL = types.FunctionType(types.none(MATRIX, VECTOR, MATRIX, RNG))
TRANSITION = types.FunctionType(types.none(MATRIX, MATRIX, *_STEP_AND_KNOWNS, RNG))
OBSERVATION = types.FunctionType(types.none(MATRIX, MATRIX, VECTOR, *_STEP_AND_KNOWNS))
PROPOSAL = types.FunctionType(types.none(MATRIX, MATRIX, MATRIX, VECTOR, *_STEP_AND_KNOWNS, RNG))
TRANSITION_DENSITY = types.FunctionType(types.none(VECTOR, VECTOR, MATRIX, *_STEP_AND_KNOWNS))


@cache
def bind(loop: Callable[..., Any], signature: tuple, functions: tuple) -> Callable[..., Any]:
    """Give a loop the process's functions as its first arguments, compiled if they all are.

    The loop receives them as pointers of fixed type. So it is compiled once for all processes and
    can be cached on disk, which a loop specialised to each process cannot.
    """
    if all(is_jitted(function) for function in functions):
        functions = tuple(
            CompileResultWAP(function.get_compile_result(kind.signature))
            for function, kind in zip(functions, signature, strict=False)
        )
        loop = _compile(loop, signature)
    return lambda *arguments: loop(*functions, *arguments)


@cache
def _compile(loop: Callable[..., Any], signature: tuple) -> Callable[..., Any]:
    # The entry point skips type dispatch, which costs more than a small filter does.
    return njit(cache=True, error_model="numpy")(loop).compile(signature)
