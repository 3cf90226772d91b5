"""The levels of factors and groups: labels for any column, and how they are matched."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd


class Labelled(NamedTuple):
    """A column as positions among its distinct `labels`, with -1 where it has no value."""

    codes: np.ndarray
    labels: list[str]

    def counts(self, used: np.ndarray) -> Counter[str]:
        """How often each label occurs in the cells that are `used`."""
        numbers = np.bincount(self.codes[used & (self.codes >= 0)], minlength=len(self.labels))
        return Counter({label: int(n) for label, n in zip(self.labels, numbers, strict=True) if n})

    def among(self, levels: Sequence[str], exactly: bool = False) -> np.ndarray:
        """Each cell's position among `levels`, or -1 if it is none of them."""
        places = {level if exactly else likeness(level): i for i, level in enumerate(levels)}
        found = [places.get(label if exactly else likeness(label), -1) for label in self.labels]
        return np.array([*found, -1])[self.codes]


def labelled(*columns: np.ndarray) -> Labelled:
    """The labels of a column of text or numbers; or those of the combinations of several."""
    codes, values = pd.factorize(columns[0].ravel())
    texts = [_label(value) for value in values]
    labels = [text for text in dict.fromkeys(texts) if text]
    own = Labelled(codes.reshape(columns[0].shape), texts).among(labels, exactly=True)
    if len(columns) == 1:
        return Labelled(own, labels)
    others = labelled(*columns[1:])
    width = len(others.labels)
    pairs = np.where((own < 0) | (others.codes < 0), -1, own * width + others.codes)
    present = np.unique(pairs[pairs >= 0])
    return Labelled(
        np.where(pairs < 0, -1, np.searchsorted(present, pairs)),
        [f"{labels[pair // width]}:{others.labels[pair % width]}" for pair in present],
    )


def likeness(label: str) -> str:
    """What is left of a label when case and spaces are ignored."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split())


def spellings(counts: Counter[str]) -> list[list[str]]:
    """The labels that are one level, with the commonest spelling first."""
    alike: dict[str, list[str]] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        alike.setdefault(likeness(label), []).append(label)
    return list(alike.values())


def in_order(labels: Iterable[str]) -> list[str]:
    """Alphabetically, whatever the case and accents; or by size, if all are numbers."""
    labels = sorted(labels, key=lambda label: (_plain_letters(label), label))
    try:
        return sorted(labels, key=float)
    except ValueError:
        return labels


def _plain_letters(label: str) -> str:
    letters = unicodedata.normalize("NFKD", label.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _label(value: object) -> str:
    if isinstance(value, float | np.floating | bool | np.bool_):
        return f"{float(value) + 0.0:.15g}"
    return " ".join(str(value).split())
