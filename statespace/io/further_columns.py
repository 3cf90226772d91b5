"""Which of the columns that no model asked for can be covariates, and of what kind."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence

from statespace.errors import InputError
from statespace.io import cells
from statespace.io.conversion import Converter
from statespace.io.layout import Layout
from statespace.io.names import as_known, plain_name
from statespace.io.source import Column, Source

_MOST_CLASSES = 100
REMARKS = re.compile(r"(\w+_)?(notes?|comments?|remarks?)")


def further_columns(
    source: Source, layout: Layout, columns: Sequence[Column], text: bool
) -> list[Column]:
    """Those that the source names; or else all that hold numbers, and with `text` labels too."""
    declared = {column.name for column in columns}
    named = [n for n in (*source.columns, *source.constants) if n in layout.cells.keys() - declared]
    for written in source.covariates or ():
        name = as_known(plain_name(written), [*layout.others, *named])
        if name not in layout.others and name not in named:
            raise InputError(
                f"{source.name}: there is no column {name!r}, which `covariates` names. "
                f"{layout.found} Correct the setting."
            )
        named.append(name)
    candidates = dict.fromkeys([*named, *(layout.others if source.covariates is None else ())])
    probe = Converter(source, layout, [])
    chosen = []
    for name in candidates:
        column = Column(name, missing=True)
        texts = probe.texts(column)
        words = [each for each in texts if not cells.readings(each)]
        is_spoilt = 0 < len(words) < len(texts) / 2
        has_labels = text and not all(map(cells.is_error, words))
        if words and all(map(cells.is_flag, texts)):
            chosen.append(dataclasses.replace(column, kind="flag"))
        elif has_labels and not is_spoilt and (name in named or not REMARKS.fullmatch(name)):
            chosen.append(dataclasses.replace(column, kind="level"))
        elif name in named or (texts and not words):
            chosen.append(column)
        elif is_spoilt:
            # Classes such as 1, 2 and 3+ can serve as a factor. Measurements with a slip cannot.
            if has_labels and _could_be_classes(texts, words):
                chosen.append(dataclasses.replace(column, kind="level"))
            layout.notices.append(
                f"The column {name} was not read as a covariate"
                f"{' of numbers' if chosen and chosen[-1].name == name else ''}, because "
                f"{words[0][:40]!r} in it is not a number."
            )
    return chosen


def _could_be_classes(texts: Sequence[str], words: Sequence[str]) -> bool:
    return len(texts) <= _MOST_CLASSES and all(t.isdecimal() or t in words for t in texts)
