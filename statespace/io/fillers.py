"""Words that stand in a column of numbers only where nothing was done: "rained off"."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from statespace.io import cells
from statespace.io.conversion import Converter
from statespace.io.layout import Layout
from statespace.io.source import Column, Source


def empty_worded_fillers(source: Source, layout: Layout, results: Sequence[Column]) -> list[str]:
    """Empty them in the rows without any of the `results`, and return the names of their columns.

    They would otherwise make text of a measurement, or keep it from being read at all.
    """
    given = [column for column in results if column.name in layout.cells]
    if not given:
        return []
    probe, mended = Converter(source, layout, []), []
    idle = np.all([probe.cell_texts(column) == "" for column in given], axis=0)
    if "visits" in layout.cells:
        idle |= probe.cell_texts(Column("visits", missing=True)) == "0"
    for name in layout.others if idle.any() else ():
        texts = probe.cell_texts(Column(name, missing=True))
        recorded = set(texts[~idle]) - {""}
        suits = cells.readings if all(map(cells.readings, recorded)) else cells.is_flag
        fillers = [t for t in set(texts[idle]) - {""} if not (suits(t) or cells.is_flag(t))]
        if fillers and recorded and all(map(suits, recorded)):
            layout.cells[name] = np.where(np.isin(texts, fillers), "", layout.cells[name])
            mended.append(name)
    return mended
