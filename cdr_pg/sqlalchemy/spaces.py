"""Searching a space: its query and weights as SQL."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

from sqlalchemy import (
    Column,
    ColumnElement,
    Double,
    Enum,
    Text,
    TypeDecorator,
    cast,
    func,
    inspect,
    literal,
    null,
)
from sqlalchemy.dialects.postgresql import JSONB, TSVECTOR
from sqlalchemy.orm import InstanceState

from cdr_pg.errors import InvalidInputError
from cdr_pg.orm.definitions import Definition, columns_of, lexemes, row_as_query
from cdr_pg.orm.searches import questions
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.sqlalchemy.elements import (
    NamedRow,
    Score,
    TableName,
    as_expression,
    expressions_among,
    named_arguments,
)
from cdr_pg.sqlalchemy.nearest import Arguments
from cdr_pg.sqlalchemy.searchable import Searchable
from cdr_pg.store.search.space_reader import question_json


@dataclass(frozen=True, eq=False)
class SpaceColumns(Searchable):
    """A space of one table, or of an alias of it.

    A query is a dict by field, a text, a `Taste`, or an object of the model.
    """

    _definition: Definition

    def distance(
        self, query: Any, weights: WeightsLike = None, *, shares: WeightsLike = None
    ) -> ColumnElement[float]:
        """Each row's exact distance, for your own WHERE and ORDER BY. It uses no index."""
        scores = [self._distance(*question) for question in questions(query, weights, shares)]
        return scores[0] if len(scores) == 1 else func.least(*scores, type_=Double)

    def _distance(self, query: Any, weights: WeightsLike, shares: WeightsLike) -> Score:
        arguments = named_arguments(**self._scoring(query, weights, shares))
        call = func.cdr.space_query(TableName(self.table), literal(self.column, Text), *arguments)
        prepared = call.table_valued(joins_implicitly=True)
        # The columns of a field that the query leaves out are not read.
        named = query.keys() & self._definition.keys() if isinstance(query, Mapping) else ()
        row: dict[str, ColumnElement[Any]] = {}
        for field in self._definition:
            for column in self._columns_of(field):
                if field in named or not named:
                    row[column.name] = self._target.own(column)
                row.setdefault(column.name, null())
        return Score(func.cdr.space_distance(NamedRow(row), prepared.table_valued()), prepared)

    def _columns_of(self, field: str) -> list[Column[Any]]:
        return [self._target.column_named(name) for name in columns_of(self._definition[field])]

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
            self._definition,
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

        def value_of(name: str) -> Any:
            column = self._target.column_named(name)
            value = getattr(state.obj(), state.mapper.get_property_by_column(column).key)
            kind = getattr(column.type, "impl_instance", column.type)
            return lexemes(value) if isinstance(kind, TSVECTOR) else value

        return row_as_query(self._definition, value_of)

    def _as_stored(self, field: str, value: Any) -> Any:
        """The value as SQL if any part of it is SQL or is bound by its column's type."""
        if field not in self._definition:
            return value
        columns = self._columns_of(field)
        declared = self._definition[field]
        if declared.get("kind") == "text" or ("model" in declared and isinstance(value, str)):
            return value
        if isinstance(value, Mapping):
            parts = [_bound(bound, columns[0]) for bound in value.values()]
            if any(as_expression(part) is not None for part in parts):
                sides = (literal(str(side), Text) for side in value)
                pairs = zip(sides, (_as_json(field, part) for part in parts), strict=True)
                return func.jsonb_build_object(*chain.from_iterable(pairs))
        elif len(columns) == 1:
            return _bound(value, columns[0])
        elif isinstance(value, list | tuple) and len(value) == len(columns):
            parts = list(map(_bound, value, columns))
            if any(as_expression(part) is not None for part in parts):
                return func.jsonb_build_array(*(_as_json(field, part) for part in parts))
        return value


def _bound(value: Any, column: Column[Any]) -> Any:
    """Enums and decorated types store another value than Python's, so they do the binding."""
    is_python = value is not None and as_expression(value) is None
    if is_python and isinstance(column.type, Enum | TypeDecorator):
        return cast(literal(value, column.type), column.type)
    return value


def _as_json(field: str, part: Any) -> ColumnElement[Any]:
    """One part of a field's value, for a function that builds JSON."""
    if (expression := as_expression(part)) is not None:
        return expression
    spelled = question_json({field: part}, None, None)["query"]
    return func.jsonb_extract_path(cast(literal(spelled, Text), JSONB), literal(field, Text))
