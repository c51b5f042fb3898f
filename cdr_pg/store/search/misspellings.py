"""Noticing a name that is no column, and that no row's JSON has."""

import json
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from cdr_pg.errors import InvalidInputError
from cdr_pg.store.connection.session import quote
from cdr_pg.store.connection.steps import Statement, Steps, read
from cdr_pg.store.search import conditions, filters, on_json
from cdr_pg.store.search.on_json import Place
from cdr_pg.store.search.table import Table

# Enough rows to learn the usual keys from, and few enough to read at every search.
_FIRST_ROWS = 1000
# To learn that no row has a name takes a scan, so a larger table is asked only this often.
_SECONDS_BETWEEN_SCANS = 60
# Names may come from an application's users, and must not fill its memory.
_NAMES_KEPT = 10_000


class _Name(NamedTuple):
    text: str
    places: tuple[Place, ...]


class _Absent(NamedTuple):
    """What to say of each name that no row has, and how many of the first rows there were."""

    problems: dict[_Name, str]
    rows: int


class SpellChecker:
    """Warns of unknown names in one table's searches. One that was found is not sought again."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._found: set[_Name] = set()
        # Each with its warning, and the time until which that stands.
        self._absent: dict[_Name, tuple[str, float]] = {}

    def check(
        self, given: Iterable[Any], group_by: str | None, metadata_first: bool, seen: Sequence[Any]
    ) -> Steps[None]:
        """`seen` is the metadata of some rows. A key in it needs no question to the server."""
        table, unsure = self._table, []
        if len(self._found) + len(self._absent) > _NAMES_KEPT:
            self._found, self._absent = set(), {}
        names = [name for name, _ in _names(table, given, metadata_first)]
        if group_by and group_by not in table.columns:
            names += [name for name, _ in _names(table, [{group_by: {"$exists": True}}], False)]
        for name in dict.fromkeys(names):
            if name in self._found or _is_among(seen, name.places[0]):
                self._found.add(name)
            elif (known := self._absent.get(name)) and time.monotonic() < known[1]:
                filters.warn(known[0])
            else:
                unsure.append(name)
        problems, rows = yield from _absent(table, unsure)
        self._found.update(name for name in unsure if name not in problems)
        stands_until = time.monotonic() + _SECONDS_BETWEEN_SCANS * (rows == _FIRST_ROWS)
        for name, problem in problems.items() if rows else ():
            self._absent[name] = problem, stands_until
            filters.warn(problem)


def guard_deletion(table: Table, filter: Any, *, has_ids: bool) -> Steps[None]:
    """An unknown name is refused where it would choose every row, and is otherwise warned of."""
    tested = list(_names(table, [filter], metadata_first=True))
    choose_all = {name for name, test in tested if filters.is_met_by_nothing(test)}
    problems, rows = yield from _absent(table, dict(tested))
    for name, problem in problems.items() if rows else ():
        if name in choose_all and not has_ids:
            raise InvalidInputError(
                f"{problem}. Every row would meet the filter's test of it, so nothing was deleted;"
                " if you mean that, leave the test out, or write it in `where`"
            )
        filters.warn(problem)


def unknown(table: Table, name: str) -> Steps[str | None]:
    """What to say of a name or a dotted path if it is no column, and no row's JSON has it."""
    tested = _names(table, [{name: {"$exists": True}}], metadata_first=False)
    problems, rows = yield from _absent(table, dict(tested))
    return next(iter(problems.values()), None) if rows else None


def _names(
    table: Table, given: Iterable[Any], metadata_first: bool
) -> Iterator[tuple[_Name, filters.Test]]:
    """The paths into JSON that some filters test."""
    for filter in given:
        for node in filters.tests(filters.parse(filter)) if filter and table.json_columns else ():
            for test, places in conditions.json_tests(table, node, metadata_first):
                if places[0].keys:
                    yield _Name(".".join(test.path).removeprefix("metadata."), tuple(places)), test


def _is_among(seen: Sequence[Any], place: Place) -> bool:
    is_top_level = place.column == "metadata" and len(place.keys) == 1
    return is_top_level and any(isinstance(row, dict) and place.keys[0] in row for row in seen)


def _absent(table: Table, names: Collection[_Name]) -> Steps[_Absent]:
    if not names:
        return _Absent({}, 0)
    answers = yield [
        Statement(f"SELECT true FROM {table.name} WHERE {on_json.is_there(name.places)} LIMIT 1")
        for name in names
    ]
    if not (absent := [name for name, rows in zip(names, answers, strict=True) if not rows]):
        return _Absent({}, 0)
    columns = sorted({place.column for name in absent for place in name.places})
    listed = ", ".join(f"{quote(column)}::text" for column in columns)
    rows = yield from read(f"SELECT {listed} FROM {table.name} LIMIT {_FIRST_ROWS}")
    known = set(table.plain_columns)
    for row in rows:
        for column, document in zip(columns, row, strict=True):
            prefix = "" if column == "metadata" else f"{column}."
            known.update(_dotted(json.loads(document or "null"), prefix))
    problems = {
        name: f'no row of {table.name} has the key "{name.text}"'
        + filters.suggestion(name.text, known - {name.text})
        for name in absent
    }
    return _Absent(problems, len(rows))


def _dotted(value: Any, prefix: str) -> Iterator[str]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield prefix + key
            yield from _dotted(inner, f"{prefix}{key}.")
    elif isinstance(value, list):
        for item in value:
            yield from _dotted(item, prefix)
