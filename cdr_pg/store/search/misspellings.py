"""Noticing a name in a filter that is no column, and that no row's JSON has."""

import json
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from cdr_pg.errors import InvalidInputError
from cdr_pg.store.connection.session import quote
from cdr_pg.store.connection.steps import Statement, Steps, read
from cdr_pg.store.search import conditions, filters, on_json
from cdr_pg.store.search.filters import Path
from cdr_pg.store.search.on_json import Place
from cdr_pg.store.search.table import Table

# Enough rows to learn the usual keys from, and few enough to read at every search.
_FIRST_ROWS = 1000
# To learn that no row has a name takes a scan, so a larger table is asked only this often.
_SECONDS_BETWEEN_SCANS = 60
# Names may come from an application's users, and must not fill its memory.
_NAMES_KEPT = 10_000


class _Name(NamedTuple):
    places: list[Place]
    # Whether a row that lacks it meets one of its tests.
    lets_rows_through: bool


class SpellChecker:
    """Warns of unknown names in one table's filters. One that was found is not sought again."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._found: set[Path] = set()
        # Each with its warning, and the time until which that stands.
        self._absent: dict[Path, tuple[str, float]] = {}

    def check(
        self, given: Iterable[Any], metadata_first: bool, seen: Sequence[Any] = ()
    ) -> Steps[None]:
        """`seen` is the metadata of some rows. A key in it needs no question to the server."""
        if len(self._found) + len(self._absent) > _NAMES_KEPT:
            self._found, self._absent = set(), {}
        unsure = {}
        for path, name in _names(self._table, given, metadata_first).items():
            if path in self._found or _is_among(seen, name.places[0]):
                self._found.add(path)
            elif (known := self._absent.get(path)) and time.monotonic() < known[1]:
                filters.warn(known[0])
            else:
                unsure[path] = name
        problems, is_large = yield from _absent(self._table, unsure)
        if problems is None:
            return
        self._found.update(unsure.keys() - problems.keys())
        for path, problem in problems.items():
            self._absent[path] = problem, time.monotonic() + _SECONDS_BETWEEN_SCANS * is_large
            filters.warn(problem)


def guard_deletion(table: Table, filter: Any, *, has_ids: bool) -> Steps[None]:
    """An unknown name is refused where it would choose every row, and is otherwise warned of."""
    names = _names(table, [filter], metadata_first=True)
    problems, _ = yield from _absent(table, names)
    for path, problem in (problems or {}).items():
        if names[path].lets_rows_through and not has_ids:
            raise InvalidInputError(
                f"{problem}. Every row would meet that test, so nothing was deleted;"
                " if you mean it, leave the test out, or write it in `where`"
            )
        filters.warn(problem)


def unknown(table: Table, name: str) -> Steps[str | None]:
    """What to say of a name or a dotted path if it is no column, and no row's JSON has it."""
    names = _names(table, [{name: {"$exists": True}}], metadata_first=False)
    problems, _ = yield from _absent(table, names)
    return (problems or {}).get((name,))


def _names(table: Table, given: Iterable[Any], metadata_first: bool) -> dict[Path, _Name]:
    """The paths into JSON that some filters test."""
    names: dict[Path, _Name] = {}
    for filter in given:
        for node in filters.tests(filters.parse(filter)) if filter and table.json_columns else ():
            for test, places in conditions.json_tests(table, node, metadata_first):
                if places[0].keys:
                    earlier = test.path in names and names[test.path].lets_rows_through
                    names[test.path] = _Name(places, earlier or filters.is_met_by_nothing(test))
    return names


def _is_among(seen: Sequence[Any], place: Place) -> bool:
    is_top_level = place.column == "metadata" and len(place.keys) == 1
    return is_top_level and any(isinstance(row, dict) and place.keys[0] in row for row in seen)


def _absent(
    table: Table, names: Mapping[Path, _Name]
) -> Steps[tuple[dict[Path, str] | None, bool]]:
    """What to say of each name that no row has, and whether the table is large.

    An empty table tells nothing, and gives None.
    """
    if not names:
        return {}, False
    answers = yield [
        Statement(f"SELECT true FROM {table.name} WHERE {on_json.is_there(name.places)} LIMIT 1")
        for name in names.values()
    ]
    absent = [path for path, rows in zip(names, answers, strict=True) if not rows]
    if not absent:
        return {}, False
    columns = sorted({place.column for path in absent for place in names[path].places})
    listed = ", ".join(f"{quote(column)}::text" for column in columns)
    rows = yield from read(f"SELECT {listed} FROM {table.name} LIMIT {_FIRST_ROWS}")
    known = set(table.plain_columns)
    for row in rows:
        for column, document in zip(columns, row, strict=True):
            known.update(_dotted(json.loads(document or "null"), f"{column}."))
    known = {name.removeprefix("metadata.") for name in known}
    problems = {}
    for path in absent:
        name = ".".join(path).removeprefix("metadata.")
        problems[path] = (
            f'the filter names "{name}", which no row of {table.name} has as a key'
            + filters.suggestion(name, known - {name})
        )
    return (problems if rows else None), len(rows) == _FIRST_ROWS


def _dotted(value: Any, prefix: str) -> Iterator[str]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield prefix + key
            yield from _dotted(inner, f"{prefix}{key}.")
    elif isinstance(value, list):
        for item in value:
            yield from _dotted(item, prefix)
