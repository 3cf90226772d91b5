"""The rates of a merged patch, which is occupied while any of its parts is.

Two parts are a Markov chain on three occupied states: the one, the other, or both. The merged
patch has a single state, so it dies at the chain's average rate, with each state weighted by the
share of time spent in it in typical years. Further parts join one at a time, each touching the
circle of those before it.

PyTensor takes minutes to compile the gradient of these formulae, so they stay outside the graph,
and are differentiated by complex steps (Squire & Trapp 1998), which is exact to rounding. A name
``by_x`` is a derivative of the log likelihood.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from statespace.models.metapopulation.turnover.rates import Design, Rates, summed
from statespace.models.tensors import Quantity

_MOST_PARTS = 6  # smaller ones count as one, since the gradient's cost grows with the square
_TINY = 1e-30  # keeps the shares of time defined when no part can ever be colonised or lost
_STEP = 1e-60
_REPLACED = ("initial", "colonisation", "extinction", "reach", "emigration")

Arrays = Mapping[str, np.ndarray]


class Unit(NamedTuple):
    """Parts of patches, or several that have been joined. Each field broadcasts to (part, year).

    The first five are `Rates`, and the ``usual`` ones are those of a typical year. `link` is the
    kernel at a part's distance from the parts before it.
    """

    initial: Quantity
    colonisation: Quantity
    extinction: Quantity
    reach: Quantity
    emigration: Quantity
    usual_colonisation: Quantity
    usual_extinction: Quantity
    usual_reach: Quantity
    link: Quantity

    def named(self) -> dict[str, Quantity]:
        """The fields, under names that can stand beside those of `Rates`."""
        return {f"part_{name}": value for name, value in self._asdict().items()}


class Merging:
    """The parts of a survey's merged patches, from each patch's `shares` (patch, part).

    Attributes
    ----------
    patch, share : numpy.ndarray
        For each part, its patch's position and its share of that patch's area.
    apart : numpy.ndarray
        Its distance from the parts before it, in radii of the whole patch.
    """

    def __init__(self, shares: np.ndarray, rescue: bool) -> None:
        rest = shares[:, _MOST_PARTS - 1 :].sum(axis=1)
        shares = np.column_stack([shares[:, : _MOST_PARTS - 1], rest])
        sizes = (shares > 0).sum(axis=1)
        real = (shares > 0) & (sizes > 1)[:, None]
        self.patch, self.share, self._rescue = np.nonzero(real)[0], shares[real], float(rescue)
        self.apart = np.sqrt(self.share) + np.sqrt((shares.cumsum(axis=1) - shares)[real].clip(0))
        # Patches with as many parts are joined together. Each group is (part, patch).
        self._groups = [
            np.flatnonzero(sizes[self.patch] == size).reshape(-1, size).T
            for size in np.unique(sizes[self.patch])
        ]

    def rates(self, design: Design, arrays: Arrays) -> Rates:
        """The rates of every patch, from the fields of `Rates` and the parts' `Unit.named`."""
        rates = Rates(*(arrays[name] for name in Rates._fields)).broadcast(design.shape)
        parts = self._stacked(design, arrays)
        for group in self._groups:
            for name, values in zip(_REPLACED, self._joined(parts[:, group]), strict=True):
                getattr(rates, name)[self.patch[group[0]]] = values
        return rates

    def log_likelihood(
        self, design: Design, of_rates: Callable[[Arrays], tuple[float, Arrays]], arrays: Arrays
    ) -> tuple[float, Arrays]:
        """The likelihood `of_rates`, and its gradient, for the `arrays` that `rates` takes."""
        if not self._groups:
            return of_rates(arrays)
        total, found = of_rates(self.rates(design, arrays)._asdict())
        by = dict(found)
        by_joined = np.array([by[name] for name in _REPLACED])
        parts = self._stacked(design, arrays)
        by_parts = np.empty(parts.shape)
        for group in self._groups:
            patches, inputs = self.patch[group[0]], len(parts) * len(group)
            steps = 1j * _STEP * np.eye(inputs).reshape(len(parts), len(group), inputs, 1, 1)
            moved = self._joined(parts[:, group, :][:, :, None] + steps)
            slopes = (moved.imag / _STEP * by_joined[:, None, patches]).sum(axis=0)
            by_parts[:, group] = slopes.reshape(len(parts), *group.shape, -1)
        for name in _REPLACED:
            by[name][self.patch] = 0.0
        by |= Unit(*by_parts).named()
        return total, {name: summed(by[name], np.shape(arrays[name])) for name in arrays}

    def _stacked(self, design: Design, arrays: Arrays) -> np.ndarray:
        """The parts, as (field, part, year)."""
        stacked = np.empty((len(Unit._fields), len(self.patch), design.shape[1]))
        for row, name in zip(stacked, Unit._fields, strict=True):
            row[:] = arrays[f"part_{name}"]
        return stacked

    def _joined(self, parts: np.ndarray) -> np.ndarray:
        """From (field, part, ...), the `_REPLACED` rates."""
        whole = reduce(self._pair, (Unit(*part) for part in parts.swapaxes(0, 1)))
        return np.array(whole[: len(_REPLACED)])

    def _pair(self, a: Unit, b: Unit) -> Unit:
        def fates(prefix: str) -> tuple[np.ndarray, ...]:
            """Each part's chance of dying alone; of being colonised; and of dying in company."""
            alone, into = [], []
            for own, other in ((a, b), (b, a)):
                connectivity = getattr(own, f"{prefix}reach") * b.link * other.emigration
                into.append(1 - (1 - getattr(own, f"{prefix}colonisation")) / (1 + connectivity**2))
                alone.append(getattr(own, f"{prefix}extinction"))
            dies = (e * (1 - self._rescue * c) for e, c in zip(alone, into, strict=True))
            return (*alone, *into, *dies)

        yearly, usual = fates(""), fates("usual_")
        only_a, only_b, both = _shares_of_time(*usual)

        def lost(fate: tuple[np.ndarray, ...]) -> np.ndarray:
            a_alone, b_alone, into_a, into_b, a_dies, b_dies = fate
            alone = only_a * a_alone * (1 - into_b) + only_b * b_alone * (1 - into_a)
            return alone + both * a_dies * b_dies

        return a._replace(
            initial=_either(a.initial, b.initial),
            colonisation=_either(a.colonisation, b.colonisation),
            extinction=lost(yearly),
            # The odds of colonisation are the square of connectivity, and those of parts add up.
            reach=np.sqrt(a.reach**2 + b.reach**2 + _TINY),
            usual_colonisation=_either(a.usual_colonisation, b.usual_colonisation),
            usual_extinction=lost(usual),
            usual_reach=np.sqrt(a.usual_reach**2 + b.usual_reach**2 + _TINY),
            emigration=(only_a + both) * a.emigration + (only_b + both) * b.emigration,
        )


def _either(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one + (1 - one) * other


def _shares_of_time(
    a_dies_alone: np.ndarray,
    b_dies_alone: np.ndarray,
    into_a: np.ndarray,
    into_b: np.ndarray,
    a_dies: np.ndarray,
    b_dies: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shares of its occupied years in which a pair has a alone, b alone, and both.

    They are the stationary distribution of a chain that is colonised anew as soon as it dies out,
    by the Markov chain tree theorem, which subtracts nothing and so keeps small rates precise.
    """
    as_a, as_b, as_both = 0.25, 0.25, 0.5  # how it begins again, which matters little
    a_lost, b_lost = a_dies_alone * (1 - into_b), b_dies_alone * (1 - into_a)
    a_to_b = a_dies_alone * into_b + a_lost * as_b
    b_to_a = b_dies_alone * into_a + b_lost * as_a
    a_to_both = (1 - a_dies_alone) * into_b + a_lost * as_both
    b_to_both = (1 - b_dies_alone) * into_a + b_lost * as_both
    both_to_a = b_dies * (1 - a_dies + a_dies * as_a)
    both_to_b = a_dies * (1 - b_dies + b_dies * as_b)
    a = b_to_a * (both_to_a + both_to_b) + b_to_both * both_to_a
    b = a_to_b * (both_to_a + both_to_b) + a_to_both * both_to_b
    both = a_to_both * (b_to_a + b_to_both) + a_to_b * b_to_both + _TINY
    total = a + b + both
    return a / total, b / total, both / total
