"""The `after` argument: the last row of one page, as the place where the next one starts."""

from numbers import Real
from typing import Any

from sqlalchemy import (
    Column,
    ColumnElement,
    Double,
    Row,
    Select,
    Text,
    cast,
    func,
    inspect,
    literal,
)
from sqlalchemy.orm import InstanceState

from cdr_pg.errors import InvalidInputError
from cdr_pg.sqlalchemy.target import Target


def position(after: Any, statement: Select[Any], target: Target) -> ColumnElement[Any]:
    """`after` is a row of the search's result, or a tuple of the key's values and the distance."""
    key = target.key()
    if isinstance(after, Row):
        selected = [description["expr"] for description in statement.column_descriptions]
        pairs = list(zip(selected, after, strict=False))
        values = [_value_of(column, pairs, target) for column in key]
        after = (*values, *after[len(selected) :][:1])
    is_complete = isinstance(after, tuple | list) and len(after) == len(key) + 1
    if not is_complete or not isinstance(after[-1], Real):
        names = ", ".join(column.name for column in key)
        raise InvalidInputError(
            f"after must be the last row of the page before, or a tuple ({names}, distance)"
        )
    data = {c.name: cast(literal(v, c.type), c.type) for c, v in zip(key, after, strict=False)}
    return _object({"distance": cast(float(after[-1]), Double), "data": _object(data)})


def _object(values: dict[str, Any]) -> ColumnElement[Any]:
    return func.jsonb_build_object(
        *(part for name, value in values.items() for part in (literal(name, Text), value))
    )


def _value_of(column: Column[Any], pairs: list[tuple[Any, Any]], target: Target) -> Any:
    """A key column's value, from the selected column or object that holds it."""
    own = target.own(column)
    for selected, value in pairs:
        if isinstance(state := inspect(value, raiseerr=False), InstanceState):
            if inspect(selected).selectable.c.contains_column(own):
                return getattr(value, state.mapper.get_property_by_column(column).key)
        elif own in getattr(getattr(selected, "expression", None), "proxy_set", ()):
            return value
    raise InvalidInputError(
        f'after needs the key of table "{target.table.name}"; '
        f'select the model or its column "{column.name}"'
    )
