"""The spaces and indexes that a model or a migration asks for."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

from cdr_pg.errors import InvalidInputError
from cdr_pg.store.connection.session import literal

# For each field, in order: its "kind", its "column" or "columns", and any options that are given.
Definition: TypeAlias = dict[str, dict[str, Any]]


def full_definition(fields: Mapping[str, str | Mapping[str, Any]]) -> Definition:
    """The form in which `cdr.spaces` shows a space. The server checks kinds and scales."""
    if not isinstance(fields, Mapping) or not fields:
        raise InvalidInputError('a space needs fields, such as {"price": "log"}')
    definition: Definition = {}
    for name, field in fields.items():
        if not isinstance(field, str | Mapping):
            raise InvalidInputError(f'field "{name}" must be a kind or a dict, not {field!r}')
        given: Mapping[str, Any] = {"kind": field} if isinstance(field, str) else field
        settings = {key: value for key, value in given.items() if value is not None}
        if isinstance(columns := settings.get("columns"), list | tuple) and columns:
            definition[name] = settings | {"columns": list(columns)}
        elif columns is not None or settings.get("kind") == "geo":
            raise InvalidInputError(
                f'field "{name}" needs a list of columns, such as '
                '{"kind": "geo", "columns": ["lat", "lon"]}'
            )
        else:
            definition[name] = settings | {"column": settings.get("column", name)}
    return definition


def columns_of(field: Mapping[str, Any]) -> list[str]:
    return list(field.get("columns") or [field["column"]])


def row_as_query(definition: Definition, value_of: Callable[[str], Any]) -> dict[str, Any]:
    """A row's own values by field, from a function that gives the value of a column."""
    query = {}
    for name, field in definition.items():
        values = list(map(value_of, columns_of(field)))
        # Half a place, and an empty list of tags, are missing in a row.
        if not any(value is None or (isinstance(value, list) and not value) for value in values):
            query[name] = values if len(values) > 1 else values[0]
    return query


def lexemes(tsvector: str | None) -> list[str] | None:
    """As a query, the text of a tsvector would count its positions as words."""
    if tsvector is None:
        return None
    quoted = re.findall(r"'((?:[^']|'')*)'", tsvector)
    return [re.sub(r"(['\\])\1", r"\1", lexeme) for lexeme in quoted]


@dataclass(frozen=True)
class IndexOptions:
    """Arguments of `cdr.create_index`. None leaves the choice to the database."""

    source: str | None = None
    fields: dict[str, int] | None = None
    dims: int | None = None
    field_graphs: bool | None = None
    m: int | None = None
    ef_construction: int | None = None
    compact: bool | None = None
    portable: bool | None = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def as_sql(self) -> str:
        """The given arguments, each after a comma."""
        return "".join(
            f", {name} => {literal(json.dumps(value) if name == 'fields' else value)}"
            for name, value in self.given().items()
        )
