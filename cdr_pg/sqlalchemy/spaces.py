"""Searching a space: its definition, and its query and weights as SQL."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from sqlalchemy import ColumnElement, Enum, Text, TypeDecorator, cast, func, inspect, literal
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.orm import InstanceState

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.sqlalchemy.elements import (
    Score,
    TableName,
    WholeRow,
    as_expression,
    expressions_among,
    named_arguments,
)
from cdr_pg.sqlalchemy.nearest import Arguments
from cdr_pg.sqlalchemy.searchable import Searchable
from cdr_pg.store.search.space import question_json

# For each field, in order: its "kind", its "column" and, if one is given, its "scale".
Definition: TypeAlias = dict[str, dict[str, Any]]


def full_definition(fields: Mapping[str, str | Mapping[str, Any]]) -> Definition:
    """The form in which `cdr.spaces` shows a space. The server checks kinds and scales."""
    if not isinstance(fields, Mapping) or not fields:
        raise InvalidInputError('a space needs fields, such as {"price": "log"}')
    definition = {}
    for name, field in fields.items():
        if not isinstance(field, str | Mapping):
            raise InvalidInputError(f'field "{name}" must be a kind or a dict, not {field!r}')
        given = {"kind": field} if isinstance(field, str) else field
        settings = {key: value for key, value in given.items() if value is not None}
        definition[name] = settings | {"column": settings.get("column", name)}
    return definition


@dataclass(frozen=True, eq=False)
class SpaceColumns(Searchable):
    """A space of one table, or of an alias of it.

    A query is a dict by field, or an object of the model, whose own values are then the query.
    """

    _definition: Definition

    def distance(
        self, query: Any, weights: WeightsLike = None, *, shares: WeightsLike = None
    ) -> ColumnElement[float]:
        """Each row's exact distance, for your own WHERE and ORDER BY. It uses no index."""
        arguments = named_arguments(**self._scoring(query, weights, shares))
        call = func.cdr.space_query(TableName(self.table), literal(self.column, Text), *arguments)
        prepared = call.table_valued(joins_implicitly=True)
        row = WholeRow(self._target.own(self._column_of(next(iter(self._definition)))))
        return Score(func.cdr.space_distance(row, prepared.table_valued()), prepared)

    def _column_of(self, field: str) -> Any:
        return self._target.column_named(self._definition[field]["column"])

    def _scoring(self, query: Any, weights: WeightsLike, shares: WeightsLike) -> Arguments:
        """Python's values are sent as the client sends them, and SQL is put in beside them."""
        if isinstance(state := inspect(query, raiseerr=False), InstanceState):
            query = self._values_of(state)
        fields: Arguments = {}
        if isinstance(query, Mapping):
            fields = expressions_among(
                {field: self._as_stored(field, value) for field, value in query.items()}
            )
            query = {field: value for field, value in query.items() if field not in fields}
        whole = expressions_among({"query": query, "weights": weights, "shares": shares})
        texts = question_json(
            {} if "query" in whole else query,
            None if "weights" in whole else weights,
            None if "shares" in whole else shares,
        )
        given = {name: literal(text, Text) for name, text in texts.items() if text} | whole
        arguments: Arguments = {name: cast(value, JSONB) for name, value in given.items()}
        for field, value in fields.items():
            member = func.jsonb_build_object(literal(field, Text), value)
            arguments["query"] = arguments["query"].concat(member)
        return arguments

    def _values_of(self, state: InstanceState[Any]) -> dict[str, Any]:
        if self.table not in state.mapper.tables:
            raise InvalidInputError(
                f'the query is a {state.class_.__name__}, not a row of table "{self.table.name}"'
            )
        attribute_of = state.mapper.get_property_by_column
        return {
            field: getattr(state.obj(), attribute_of(self._column_of(field)).key)
            for field in self._definition
        }

    def _as_stored(self, field: str, value: Any) -> Any:
        """Enums and decorated types store another value than Python's, so they do the binding."""
        if field in self._definition and value is not None and as_expression(value) is None:
            kind = self._column_of(field).type
            if isinstance(kind, Enum | TypeDecorator):
                return cast(literal(value, kind), kind)
        return value
