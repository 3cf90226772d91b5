"""Which of the rows at the top of a sheet is its header."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from statespace.io.cells import Row, is_comment, is_flag, is_missing, readings

#: How many rows are searched.
HEADER_WITHIN = 200
_COLUMNS_JUDGED = 300


@dataclass(frozen=True)
class HeaderSearch:
    """Finds a header.

    Attributes
    ----------
    score : callable
        Says how many of the wanted columns a row names.
    numbers_are_headers : callable
        Says whether the numbers in a row could head columns, as years can.
    """

    score: Callable[[list[str]], int]
    numbers_are_headers: Callable[[list[str]], bool] = lambda cells: True

    def best(self, rows: Sequence[Row]) -> tuple[tuple[int, int], int]:
        """The merit and position of the row that names most columns; then the fullest; the first.

        Below a row of words, rows of data are passed over. Their Y, or their "spring", is a value
        and no column's name.
        """
        top = [[cell.strip() for cell in cells] for _, cells in rows[:HEADER_WITHIN]]
        best, most_words = ((0, 0), 0), 0
        occurrences: Counter[tuple[int, str]] = Counter()
        for position, cells in enumerate(top):
            named, filled = self.score(rows[position][1]), sum(map(bool, cells))
            if not named and is_comment(rows[position][1][0]):
                continue
            if (named, filled) > best[0]:
                is_below_words = most_words > max(filled / 2, 1)
                if is_below_words:
                    occurrences = occurrences or _occurrences(top)
                    if self._holds_values(cells, named) or self._names_recur(cells, occurrences):
                        continue
                best = ((named, filled), position)
            if filled > most_words and not any(map(readings, cells[:_COLUMNS_JUDGED])):
                most_words = filled
        return best

    def _holds_values(self, cells: list[str], named: int) -> bool:
        """Whether a row is mostly numbers and flags; or has a number, and names nothing."""
        filled = [cell for cell in cells[:_COLUMNS_JUDGED] if cell]
        numbers = sum(bool(readings(cell)) for cell in filled)
        others = sum(is_flag(cell) or is_missing(cell) for cell in filled if not readings(cell))
        enough = numbers > 0 and (not named or numbers + others > len(filled) / 2)
        return enough and not self.numbers_are_headers(cells)

    def _names_recur(self, cells: list[str], occurrences: Counter[tuple[int, str]]) -> bool:
        """Whether all that a row seems to name is also found under or over it, in other rows."""
        own = [
            cell if occurrences[index, cell] < 2 or readings(cell) else ""
            for index, cell in enumerate(cells)
        ]
        return self.score(cells) > 1 and not self.score(own)


def _occurrences(rows: list[list[str]]) -> Counter[tuple[int, str]]:
    """How often each text is in each column. A header that is repeated counts once."""
    distinct = {tuple(cells[:_COLUMNS_JUDGED]) for cells in rows}
    return Counter(place for cells in distinct for place in enumerate(cells))
