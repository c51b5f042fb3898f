"""Writing `filter` and `where` as one SQL condition.

A search has one parameter for its condition, $1, and all of it belongs to `where`. So a filter's
values are quoted literals. That also keeps a wide filter linear, since the planner copies a
parameter for each place that reads it.
"""

import math
import uuid
import warnings
from collections.abc import Mapping
from datetime import date, datetime, time
from decimal import Decimal
from enum import Enum
from typing import Any

from cdr_pg.errors import InvalidInputError
from cdr_pg.store import values
from cdr_pg.store.connection.session import literal, quote
from cdr_pg.store.search import filters
from cdr_pg.store.search.filters import AllOf, AnyOf, Comparison, Condition, Contains, Path
from cdr_pg.store.search.table import ColumnType, Table

_NEGATIONS = {"$ne": "$eq", "$nin": "$in"}
_INTEGER_TYPES = ("int2", "int4", "int8")
# What a column compares with, by pg_type's category. Other types read their values from text.
_ACCEPTED: dict[str, tuple[str, tuple[type, ...]]] = {
    "N": ("a number", (int, float, Decimal)),
    "S": ("text", (str, uuid.UUID)),
    "B": ("true or false", (bool,)),
    "D": ("a date, a time or its ISO text", (str, date, time)),
    "A": ("a list", (list, tuple)),
}


def render(
    table: Table,
    filter: Mapping[str, Any] | None,
    where: str | None,
    where_args: Mapping[str, Any] | None,
    *,
    metadata_first: bool,
) -> tuple[str | None, str | None]:
    """The condition and its JSON argument, each None if there is none.

    With `metadata_first`, a value without an operator is looked for in the metadata even where a
    column has its name. That is what a filter means on collections and attached columns.
    """
    conditions, argument = [], None
    if filter is not None and not _is_empty(tree := filters.parse(filter)):
        conditions.append(Renderer(table, metadata_first and table.has_metadata).condition(tree))
    if where:
        conditions.append(f"(\n{where}\n)")
        argument = values.json_object(where_args or {}, "where_args").decode()
    return " AND ".join(conditions) or None, argument


def _is_empty(node: Condition) -> bool:
    """Whether a filter lets every row through because it asks for nothing."""
    if isinstance(node, AnyOf):
        return any(map(_is_empty, node.conditions))
    return isinstance(node, AllOf) and all(map(_is_empty, node.conditions))


class Renderer:
    """A condition may be NULL where it is not met, so a negation is written IS NOT TRUE."""

    def __init__(self, table: Table, metadata_first: bool) -> None:
        self._table = table
        self._metadata_first = metadata_first
        self.members: list[bytes] = []

    def condition(self, node: Condition) -> str:
        if isinstance(node, AllOf | AnyOf):
            joint = " AND " if isinstance(node, AllOf) else " OR "
            return f"({joint.join(map(self.condition, node.conditions)) or 'true'})"
        if isinstance(node, Comparison) and node.operator in _NEGATIONS:
            opposite = Comparison(node.path, _NEGATIONS[node.operator], node.value)
            return f"({self.condition(opposite)}) IS NOT TRUE"
        name, *keys = self._resolve(node)
        kind = self._table.columns[name]
        if kind.name in ("json", "jsonb"):
            return self._on_json(f"{quote(name)}::jsonb", keys, node)
        if keys:
            raise InvalidInputError(
                f'column "{name}" is not JSON, so the filter cannot look for "{keys[0]}" in it'
            )
        return self._on_column(name, kind, node)

    def _resolve(self, node: Contains | Comparison) -> Path:
        """The path, starting at a column."""
        table, name = self._table, node.path[0]
        if isinstance(node, Contains) and self._metadata_first and len(node.path) == 1:
            if name in table.plain_columns and name not in (*table.key_types, "metadata"):
                warnings.warn(
                    f'the filter looks for "{name}" in the metadata; to compare the column of '
                    f'that name, write {{"{name}": {{"$eq": …}}}}',
                    stacklevel=2,
                )
        elif name in table.columns:
            return node.path
        if not table.has_metadata:
            raise InvalidInputError(
                f'{table.name} has no column "{name}" to filter on, and no metadata column'
            )
        return ("metadata", *node.path)

    def _on_json(self, column: str, keys: list[str], node: Contains | Comparison) -> str:
        """A test is met by the value that the keys lead to, or by an item of a list on the way."""
        operator = node.operator if isinstance(node, Comparison) else None
        value = node.value
        if operator is None and isinstance(value, Mapping) and value:
            values.json_text(value, "filter")
            tests = [self._on_json(column, [*keys, k], Contains((), v)) for k, v in value.items()]
            return f"({' AND '.join(tests)})"
        if operator == "$exists":
            return f"({column} @? {self._path(keys)}) IS {'NOT ' * (not value)}TRUE"
        tests = [self._on_whole_value(column, keys, operator, value)]
        wanted = value if operator == "$in" else [value]
        if singles := [item for item in wanted if isinstance(item, str | int | float | None)]:
            tests.append(self._on_items(column, keys, operator, singles))
        if operator and any(item is None for item in wanted):
            tests.append(self._on_json(column, keys, Comparison((), "$exists", False)))
        return f"({' OR '.join(tests)})"

    def _on_whole_value(
        self, column: str, keys: list[str], operator: str | None, value: Any
    ) -> str:
        if operator is None or (operator == "$eq" and isinstance(value, str | int | float)):
            # A GIN index serves containment, which for a single value is equality.
            for key in reversed(keys):
                value = {key: value}
            return f"{column} @> {self._json(value)}"
        found = self._under(column, keys)
        if operator == "$eq":
            return f"{found} = {self._json(value)}"
        if operator == "$in":
            return self._one_of(found, [_json(item) for item in value], "jsonb")
        sign = filters.ORDERINGS[operator]
        if isinstance(value, str):
            compared = f"({found} #>> '{{}}') COLLATE \"C\" {sign} {self._text(value)}"
            return f"(jsonb_typeof({found}) = 'string' AND {compared})"
        return f"(jsonb_typeof({found}) = 'number' AND {found} {sign} {self._json(value)})"

    def _on_items(
        self, column: str, keys: list[str], operator: str | None, wanted: list[Any]
    ) -> str:
        """Only rows with a list pay for the path, which is slow with a long $in."""
        if len(wanted) == 1:
            sign = filters.ORDERINGS.get(operator or "", "==")
            met = f"{column} @? {self._path(keys, f' ? (@ {sign} {_json(wanted[0])})')}"
        else:
            path = self._path(keys, " ? (@ == $wanted[*])")
            met = f"jsonb_path_exists({column}, {path}, {self._json({'wanted': wanted})})"
        # In jsonb's order, lists lie between true and objects. An index on the key can serve that.
        on_the_way = [self._under(column, keys[: n + 1]) for n in range(len(keys))] or [column]
        has_list = " OR ".join(f"{found} > 'true' AND {found} < '{{}}'" for found in on_the_way)
        return f"(({has_list}) AND {met})"

    def _under(self, column: str, keys: list[str]) -> str:
        return f"({' -> '.join([column, *map(self._text, keys)])})"

    def _path(self, keys: list[str], test: str = "") -> str:
        """A JSON path, which in lax mode looks into every list that it meets."""
        return self._text("lax $" + "".join(f".{_json(key)}" for key in keys) + test) + "::jsonpath"

    def _on_column(self, name: str, kind: ColumnType, node: Contains | Comparison) -> str:
        column, value = quote(name), node.value
        operator = node.operator if isinstance(node, Comparison) else "$eq"
        if operator == "$exists" or value is None:
            return f"{column} IS {'NOT ' * bool(value)}NULL"
        if operator == "$in":
            if kind.category == "A":
                options = [Comparison(node.path, "$eq", item) for item in value]
                return self.condition(AnyOf(tuple(options))) if options else "false"
            present = [item for item in value if item is not None]
            listed = [_spelled(name, kind, item) for item in present]
            found = self._one_of(column, listed, _compared_as(kind, present))
            return f"({found} OR {column} IS NULL)" if len(present) < len(value) else found
        sign = filters.ORDERINGS.get(operator, "=")
        if kind.category == "A" and sign == "=":
            if not isinstance(value, list | tuple | Mapping):
                sign, value = "@>", [value]
            elif isinstance(node, Contains):
                sign = "@>"
        bound = self._text(_spelled(name, kind, value))
        return f"{column} {sign} {bound}::{_compared_as(kind, [value])}"

    def _one_of(self, subject: str, items: list[str], type_name: str) -> str:
        if len(items) < 2:
            return f"{subject} = {self._text(items[0])}::{type_name}" if items else "false"
        # The planner splits this once, where it would read an array's text again for every row.
        separator = uuid.uuid4().hex if any("," in item for item in items) else ","
        split = f"string_to_array({self._text(separator.join(items))}, {self._text(separator)})"
        return f"{subject} = ANY ({split}::{type_name}[])"

    def _json(self, value: Any) -> str:
        return f"{literal(_json(value))}::jsonb"

    def _text(self, value: str) -> str:
        values.json_text(value, "filter")
        return literal(str.__str__(value))


def _json(value: Any) -> str:
    return values.json_text(value, "filter").decode()


def _compared_as(kind: ColumnType, items: list[Any]) -> str:
    """The column's own type, so that its indexes serve, unless that would round the values."""
    if kind.name in _INTEGER_TYPES:
        whole = all(isinstance(item, int) and abs(item) < 2**63 for item in items)
        return "bigint" if whole else "numeric"
    if kind.name in ("date", "timestamp") and any(_has_zone(item) for item in items):
        return "timestamptz"
    return "timestamp" if kind.name == "date" else kind.sql


def _has_zone(value: Any) -> bool:
    return isinstance(value, datetime) and value.tzinfo is not None


def _spelled(name: str, kind: ColumnType, value: Any) -> str:
    """A value as the text that the column's type reads."""
    if isinstance(value, Enum):
        value = value.value
    wanted, types = _ACCEPTED.get(kind.category, ("text", (str, uuid.UUID)))
    if not isinstance(value, types) or (isinstance(value, bool) and bool not in types):
        raise InvalidInputError(
            f'column "{name}" has type {kind.sql}, so the filter must give {wanted}, not {value!r}'
        )
    if isinstance(value, float | Decimal) and math.isnan(value):
        raise InvalidInputError(f'the filter on "{name}" has NaN, which compares with nothing')
    return array_literal(value) if isinstance(value, list | tuple) else str(value)


def array_literal(items: list[Any] | tuple[Any, ...]) -> str:
    def element(item: Any) -> str:
        if isinstance(item, list | tuple):
            return array_literal(item)
        item = item.value if isinstance(item, Enum) else item
        escaped = str(item).replace("\\", "\\\\").replace('"', '\\"')
        return "NULL" if item is None else f'"{escaped}"'

    return "{" + ",".join(map(element, items)) + "}"
