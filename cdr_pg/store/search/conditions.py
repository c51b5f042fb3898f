"""Writing `filter` and `where` as one SQL condition.

A search has one parameter for its condition, $1, and all of it belongs to `where`. So a filter's
values are quoted literals. That also keeps a wide filter linear, since the planner copies a
parameter for each place that reads it.
"""

from collections.abc import Mapping
from typing import Any

from cdr_pg.errors import InvalidInputError
from cdr_pg.store import values
from cdr_pg.store.search import filters, on_columns, on_json
from cdr_pg.store.search.filters import AllOf, AnyOf, Comparison, Condition, Contains, Test
from cdr_pg.store.search.on_json import Place
from cdr_pg.store.search.table import Table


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
        conditions.append(Renderer(table, metadata_first).condition(tree))
    if not isinstance(where, str | None):
        raise InvalidInputError(f"where takes SQL as text, not {where!r}; a dict goes in filter")
    if where:
        conditions.append(f"(\n{where}\n)")
        argument = values.json_object(where_args or {}, "where_args").decode()
    elif where_args:
        filters.warn("where_args has no effect without where; to match values, use filter")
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
        self._json_values = 0

    def condition(self, node: Condition) -> str:
        if isinstance(node, AllOf | AnyOf):
            joint = " AND " if isinstance(node, AllOf) else " OR "
            return f"({joint.join(map(self.condition, node.conditions)) or 'true'})"
        if isinstance(node, Comparison) and node.operator in filters.NEGATIONS:
            opposite = Comparison(node.path, filters.NEGATIONS[node.operator], node.value)
            return f"({self.condition(opposite)}) IS NOT TRUE"
        table, name = self._table, node.path[0]
        if not (tests := json_tests(table, node, self._metadata_first)):
            return on_columns.condition(name, table.columns[name], node)
        self._json_values += len(node.value) if isinstance(node.value, list | tuple) else 0
        filters.check_listed(self._json_values, filters.MAX_JSON_VALUES, "values for JSON")
        is_shared = name in table.plain_columns and name not in (*table.key_types, "metadata")
        if is_shared and _prefers_metadata(table, node, self._metadata_first):
            filters.warn(
                f'the filter looks for "{name}" in the metadata; to compare the column of '
                f'that name, write {{"{name}": {{"$eq": …}}}}'
            )
        return f"({' AND '.join(on_json.condition(places, test) for test, places in tests)})"


def json_tests(table: Table, node: Test, metadata_first: bool) -> list[tuple[Test, list[Place]]]:
    """The tests that an entry makes of JSON, each with its places. A plain column has none."""
    name, *keys = node.path
    in_metadata = _prefers_metadata(table, node, metadata_first)
    if name in table.columns and name not in table.json_columns and not in_metadata:
        if keys:
            raise InvalidInputError(
                f'column "{name}" is not JSON, so the filter cannot look for "{keys[0]}" in it'
            )
        return []
    return [(test, _places(table, test.path, in_metadata)) for test in filters.leaves(node)]


def _prefers_metadata(table: Table, node: Test, metadata_first: bool) -> bool:
    is_plain = isinstance(node, Contains) and len(node.path) == 1
    return metadata_first and table.has_metadata and is_plain


def _places(table: Table, path: filters.Path, in_metadata: bool) -> list[Place]:
    """Where a path may lead. In each row, the first of them that is there counts."""
    name, keys = path[0], path[1:]
    if name in table.columns and not in_metadata:
        return on_json.places(name, keys)
    found = on_json.places("metadata", path) if table.has_metadata else []
    if name == "metadata" and keys:
        found += on_json.places(name, keys)
    for column in table.json_columns:
        if name.startswith(f"{column}."):
            # A key of the metadata that holds the dot comes before the column.
            found[1:1] = on_json.places(column, (name[len(column) + 1 :], *keys), is_dotted=True)
    if not found:
        raise InvalidInputError(
            f'{table.name} has no column "{name}" to filter on, and no metadata column'
            + filters.suggestion(name, table.plain_columns)
        )
    return found
