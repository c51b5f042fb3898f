"""Reading a table's rows for people: naming them, and finding them by their words."""

import json
from typing import Any

from cdr_pg.cli.explore import display, matching
from cdr_pg.cli.explore.columns import (
    Sort,
    UserColumn,
    likeliest_title,
    sort_of,
    value_at,
    values_at,
)
from cdr_pg.errors import InvalidInputError
from cdr_pg.store.connection.session import literal, quote
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space

Row = dict[str, Any]

_ROWS_TO_PICK = 8
_MOST_DETAILS = 6
# Enough rows to learn the usual keys and values from, as for --filter.
_SAMPLE = 1000
# By pg_type's category.
_SORTS: dict[str, Sort] = {
    "A": "list",
    "B": "boolean",
    "D": "time",
    "E": "text",
    "N": "number",
    "S": "text",
}
_JSON = ("json", "jsonb")
_ALLOWED = "SELECT c FROM unnest($2::text[]) AS c WHERE has_column_privilege($1, c, 'SELECT')"
# A JSON document's values at any depth, without its keys.
_JSON_TEXT = """array_to_string(ARRAY(
    SELECT cdr_value #>> '{{}}' FROM jsonb_path_query({}::jsonb, 'strict $.**') AS cdr_value
    WHERE jsonb_typeof(cdr_value) NOT IN ('object', 'array')), ' ')"""


def field_columns(declared: dict[str, Any]) -> list[str]:
    """The columns that a field of a space reads."""
    return list(declared.get("columns") or [declared["column"]])


class Rows:
    """The rows that meet `usable`. The page gets a key as text, as JavaScript rounds integers."""

    def __init__(self, target: Searchable, usable: str) -> None:
        self._session, self._table, self._usable = target._session, target._table, usable
        self._keys = list(self._table.key_types)
        types = self._table.columns
        readable = [
            name
            for name in target.columns
            if name in self._keys or types[name].category in _SORTS or types[name].name in _JSON
        ]
        self.stored = [name for (name,) in self._session.rows(_ALLOWED, self._table.name, readable)]
        self.columns = self._user_columns(self._read(f"LIMIT {_SAMPLE}"), target.sketched)
        self.likeliest_title = likeliest_title(self.columns) or self._keys[0]
        fields = target.definition.values() if isinstance(target, Space) else []
        self._shown_anyway = {*self._keys, *(name for f in fields for name in field_columns(f))}

    def _user_columns(self, sample: list[Row], keys_first: bool) -> dict[str, UserColumn]:
        """A name that is both a column and a key means what it does in --filter."""
        columns: dict[str, UserColumn] = {}
        for name in self.stored:
            kind, values = self._table.columns[name], values_at(sample, (name,))
            if kind.name in _JSON and all(isinstance(value, dict) for value in values):
                for key in dict.fromkeys(key for value in values for key in value):
                    if key not in columns or (keys_first and name == "metadata"):
                        found = values_at(values, (key,))
                        columns[key] = UserColumn((name, key), sort_of(found), found)
            elif name not in columns or not keys_first:
                sort = _SORTS.get(kind.category) or (
                    sort_of(values) if kind.name in _JSON else "text"
                )
                columns[name] = UserColumn((name,), sort, values)
        return columns

    def _read(self, ending: str, *params: Any) -> list[Row]:
        found = self._session.rows(
            f"SELECT to_json(cdr_row)::text FROM (SELECT {', '.join(map(quote, self.stored))}"
            f" FROM {self._table.name} WHERE {self._usable} {ending}) AS cdr_row",
            *params,
        )
        return self._table.read_rows(text for (text,) in found)

    def row_id(self, key: Any) -> Any:
        if not isinstance(key, list) or len(key) != len(self._keys):
            raise InvalidInputError(f"key must be a JSON array of {len(self._keys)} values")
        try:
            return self._table.key(dict(zip(self._keys, key, strict=True)))
        except (AttributeError, TypeError, ValueError):
            raise InvalidInputError(f"{key} is not a key of {self._table.name}") from None

    def row(self, row_id: Any) -> Row | None:
        """None if it has been deleted, or has lost its vector."""
        keys = self._table.key_values(row_id)
        match = " AND ".join(f"{quote(name)} = ${n}" for n, name in enumerate(keys, start=1))
        return next(iter(self._read(f"AND {match}", *keys.values())), None)

    def find(self, text: str, title: str) -> list[Row]:
        """Rows whose key is `text`, then those with all its words in their title, or anywhere.

        In each place the closest match comes first, and of equals the shortest.
        """
        keys, (column, *inner) = ", ".join(map(quote, self._keys)), self.columns[title].path
        if not (words := text.split()):
            return self._read(f"ORDER BY {keys} LIMIT {_ROWS_TO_PICK}")
        in_title = " ->> ".join([quote(column), *map(literal, inner)])
        anywhere = f"array_to_string(ARRAY[{', '.join(map(self._as_text, self.stored))}], ' ')"
        patterns = [list(map(matching.pattern, words)), *matching.ever_looser(words)]
        found = self._read(f"AND concat_ws(', ', {keys}) = $1 LIMIT 1", text.strip())
        for place in (f"({in_title})::text", anywhere):
            if len(found) < _ROWS_TO_PICK:
                has_all, *ranks = (
                    f'{place} COLLATE "C" ~ ALL (${n + 1}::text[])' for n in range(len(patterns))
                )
                order = ", ".join([*(f"{rank} DESC" for rank in ranks), f"length({place})", keys])
                rows = self._read(
                    f"AND {has_all} ORDER BY {order} LIMIT {_ROWS_TO_PICK}", *patterns
                )
                found += [row for row in rows if row not in found]
        return found[:_ROWS_TO_PICK]

    def _as_text(self, column: str) -> str:
        is_json = self._table.columns[column].name in _JSON
        return (_JSON_TEXT if is_json else '{}::text COLLATE "C"').format(quote(column))

    def caption(self, row: Row, title: str) -> dict[str, str]:
        """A row's key, its name, and a line of the columns that the page does not show anyway."""
        key, path = [row[name] for name in self._keys], self.columns[title].path
        number, name = f"#{display.text(key)}", value_at(row, path)
        entries: dict[tuple[str, ...], Any] = {}
        for column in self.stored:
            if isinstance(row[column], dict):
                entries |= {(column, inner): value for inner, value in row[column].items()}
            elif column not in self._shown_anyway:
                entries[column,] = row[column]
        details = [
            f"{display.text(place[-1])}: {display.text(value)}"
            for place, value in entries.items()
            if place != path and value not in (None, "", [], {})
        ][:_MOST_DETAILS]
        if name in (None, "") or [name] == key:
            name = name if isinstance(name, str) and name else number
        else:
            details.insert(0, number)
        return {
            "key": json.dumps(key, default=str),
            "title": display.text(name),
            "details": " · ".join(details),
        }
