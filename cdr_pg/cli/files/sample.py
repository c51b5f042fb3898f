"""The first rows of a file, and what they show about each column."""

import re
from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import Any

from cdr_pg.cli.files import cells, fields
from cdr_pg.cli.files.cells import Amount
from cdr_pg.cli.files.source import SAMPLE_ROWS, Source, listed
from cdr_pg.errors import InvalidInputError

EMBEDDING_NAME = re.compile(r"(.*[\W_])?(embeddings?|vectors?|emb|vec)", re.IGNORECASE)

_NINES = str.maketrans("012345678", "9" * 9)
_SAMPLE_VALUES = 500_000
# Fewer numbers than this, without brackets or a telling name, may be a place or an amount.
_PLAINLY_A_VECTOR = 8


def _is_amount(value: Any) -> bool:
    return bool(cells.amount(value)) or cells.looks_like_number(value, False)


class Sample:
    def __init__(self, source: Source) -> None:
        self.source = source
        # The place and value of each cell that is not missing, by column.
        self._cells: dict[str, list[tuple[int, Any]]] = {}
        # What stops the load, gathered so that one run reports it all.
        self.problems: list[InvalidInputError] = []
        self.size = values = 0
        for place, row in islice(source.rows(), SAMPLE_ROWS):
            self.size += 1
            for name, value in row.items():
                found = self._cells.setdefault(name, [])
                if not cells.is_missing(value):
                    found.append((place, value))
                values += len(value) // 10 + 1 if hasattr(value, "__len__") else 1
            if values > _SAMPLE_VALUES:
                break
        if not self.size:
            raise InvalidInputError(f"{source.file.name} has no rows")
        self.names = list(self._cells)
        self._folded = {name.casefold(): name for name in self.names} | {n: n for n in self.names}

    def find(self, name: str) -> str | None:
        """In any letter case. savetxt's "# " is no part of a name."""
        spellings = fields.FIELD_MARK + name, name, name.casefold(), name.removeprefix("# ")
        return next((self._folded[s] for s in spellings if s in self._folded), None)

    def require(self, name: str) -> str:
        if (found := self.find(name)) is None:
            raise InvalidInputError(
                f'{self.source.file.name} has no column "{name}"; it has {listed(self.names)}'
            )
        return found

    def numbered(self, stem: str) -> list[str]:
        """The columns stem_0, stem_1 and so on, in the file's order."""
        return self._runs.get(stem.casefold(), [])

    @cached_property
    def _runs(self) -> dict[str, list[str]]:
        runs: dict[str, list[str]] = {}
        for name in self.names:
            if fields.number(name) >= 0:
                runs.setdefault(fields.stem(name).casefold(), []).append(name)
        return runs

    def cells(self, name: str) -> list[tuple[int, Any]]:
        return self._cells[name] or self._later_cells[name]

    @cached_property
    def _later_cells(self) -> dict[str, list[tuple[int, Any]]]:
        """A column that starts with gaps is judged by the first values that it has."""
        later: dict[str, list[tuple[int, Any]]] = {n: [] for n in self.names if not self._cells[n]}
        wanting = set(later)
        for place, row in self.source.rows():
            for name in [name for name in wanting if not cells.is_missing(row.get(name))]:
                later[name].append((place, row[name]))
                if len(later[name]) == SAMPLE_ROWS:
                    wanting.remove(name)
            if not wanting:
                break
        return later

    @cached_property
    def spellings(self) -> dict[str, list[tuple[int, str, Amount]]]:
        """For each column of numbers in text, the first cell of each shape in the whole file."""
        names = [name for name in self.names if self.mostly(name, cells.amount)]
        names = [name for name in names if not self.holds_vectors(name)]
        # So many columns are an embedding, which a program wrote, all in one way.
        most = SAMPLE_ROWS if len(names) > fields.SHORT_DIMS else None if names else 0
        found: dict[str, dict[Any, tuple[int, str]]] = {name: {} for name in names}
        for place, row in islice(self.source.rows(), most):
            for name, shapes in found.items():
                if type(cell := row.get(name)) is str:
                    shape = cell.translate(_NINES), "0." in cell or "0," in cell
                    shapes.setdefault(shape, (place, cell))
        return {
            name: [(n, cell, a) for n, cell in shapes.values() if (a := cells.amount(cell))]
            for name, shapes in found.items()
        }

    def mostly(self, name: str, test: Callable[[Any], object]) -> bool:
        """Most is enough: the other cells then stop the load, and are not hidden."""
        found = self.cells(name)
        return bool(found) and 2 * sum(bool(test(value)) for _, value in found) >= len(found)

    def holds_numbers(self, name: str, *, as_text: bool = False) -> bool:
        untyped = as_text or self.source.untyped
        return self.mostly(name, lambda value: cells.looks_like_number(value, untyped))

    def holds_dates(self, name: str) -> bool:
        return self.mostly(name, lambda value: cells.DATE.fullmatch(str(value)[:100]))

    def holds_vectors(self, name: str, *, chosen: bool = False) -> bool:
        """Loose spellings, such as 1,2,3, count if the name or the user's choice supports them."""
        named = EMBEDDING_NAME.fullmatch(name) is not None
        expected = named or (chosen and not self.mostly(name, _is_amount))

        def is_vector(value: Any) -> bool:
            if cells.looks_like_vector(value):
                return True
            if not (expected or (isinstance(value, str) and value.count(".") >= _PLAINLY_A_VECTOR)):
                return False
            try:
                return len(cells.vector(value)) > 1
            except ValueError:
                return False

        return self.mostly(name, is_vector)

    def length(self, name: str) -> int | None:
        """The length of a chosen column's vectors, or None if it holds single numbers."""
        if not self.holds_vectors(name, chosen=True):
            return None
        for place, value in self.cells(name):
            try:
                return len(cells.vector(value))
            except cells.MissingError:
                if not isinstance(value, str):
                    return len(value)
                problem = place, "has no whole vector in its first rows"
            except ValueError as error:
                problem = place, str(error)
                break
        raise self.source.error(problem[0], f'column "{name}" {problem[1]}')

    def integers(self, name: str) -> list[int]:
        """A column's values if they are all whole numbers, and otherwise nothing."""
        found = []
        for _, value in self.cells(name):
            if not (match := re.fullmatch(r"\s*(-?\d{1,30})([.,]0*)?\s*", str(value))):
                return []
            found.append(int(match[1]))
        return found
