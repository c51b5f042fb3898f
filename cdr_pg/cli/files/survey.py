"""Rows from all over a file, and what only the whole of it can tell about a column."""

import re
from argparse import Namespace
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

from cdr_pg.cli.files import cells
from cdr_pg.cli.files.numbers import Numbers
from cdr_pg.cli.files.sample import Sample
from cdr_pg.cli.files.source import Row
from cdr_pg.errors import Error

# Files are often sorted, so at least half this many rows are judged, from all over the file.
_ROWS = 2000
# Room for a block of totals, means and other statistics.
_LAST_ROWS = 10
# A column's different values are counted up to here, which is well past any category.
_MOST_DIFFERENT = 500
# Only a cell with a sign, or with no digit but 0, needs reading to see whether it is positive.
_MAY_BE_LOW = re.compile(r"^[^1-9]*(e|$)|[-−–(]", re.IGNORECASE)


class Survey:
    def __init__(self, sample: Sample, options: Namespace) -> None:
        self.sample = sample
        self.names = [name for name in sample.names if not sample.holds_vectors(name)]
        self.rows: list[dict[str, Any]] = []
        self.first: Row = next(sample.source.rows())
        self.last: deque[Row] = deque(maxlen=_LAST_ROWS)
        # Every different cell of the columns that have few.
        self.different: dict[str, set[str]] = {name: set() for name in self.names}
        self._read()
        self.notation = Numbers(sample, options, note=lambda _: None)
        self.readers: dict[str, Callable[[Any], Any] | None] = {}
        for name in self.names:
            is_spelled = name in sample.spellings or self.notation.holds_durations(name)
            # A column that cannot be read gets no advice, and the load says why.
            with suppress(Error):
                if is_spelled or sample.holds_numbers(name):
                    self.readers[name] = self.notation.reader(name)

    def _read(self) -> None:
        step = 1
        for number, (place, row) in enumerate(self.sample.source.rows()):
            self.last.append((place, row))
            for name, found in list(self.different.items()):
                if (cell := row.get(name)) is not None:
                    found.add(str(cell))
                if len(found) > _MOST_DIFFERENT:
                    del self.different[name]
            if number % step == 0:
                self.rows.append({name: row.get(name) for name in self.names})
                if len(self.rows) > _ROWS:
                    self.rows, step = self.rows[::2], 2 * step
        self._is_whole = step == 1

    def number(self, name: str, cell: Any) -> float | None:
        try:
            cell = read(cell) if (read := self.readers[name]) else cell
            return float(cells.numbers([cell], self.sample.source.untyped)[0])
        except (ValueError, KeyError):
            return None

    def values(self, name: str) -> list[Any]:
        return [row[name] for row in self.rows if not cells.is_missing(row[name])]

    def numbers(self, name: str) -> list[float]:
        return [n for cell in self.values(name) if (n := self.number(name, cell)) is not None]

    def lowest(self, name: str) -> float:
        """The sample's least number, unless the rest of the file has 0 or less."""
        return min([*self.numbers(name), *self._unsampled_lows.get(name, ())])

    @cached_property
    def _unsampled_lows(self) -> dict[str, set[float]]:
        lows: dict[str, set[float]] = {name: set() for name in self.readers}
        open_names = [] if self._is_whole else [*lows]
        for _, row in self.sample.source.rows() if open_names else ():
            for name in [n for n in open_names if _MAY_BE_LOW.search(str(row.get(n)))]:
                if (number := self.number(name, row.get(name))) is not None and number <= 0:
                    lows[name].add(number)
                    if number < 0:
                        open_names.remove(name)
        return lows
