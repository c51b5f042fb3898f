"""A filter's test of a column that is not JSON, as SQL. A value is read in the column's type."""

import math
import re
import uuid
from collections.abc import Mapping, Sequence
from datetime import date, datetime, time
from decimal import Decimal
from enum import Enum
from typing import Any

from cdr_pg.errors import InvalidInputError
from cdr_pg.store import values
from cdr_pg.store.connection.session import literal, quote
from cdr_pg.store.search import filters
from cdr_pg.store.search.filters import Comparison, Contains, Test
from cdr_pg.store.search.table import ColumnType

# A GIN index can serve a test of a stored list, but compares each item with each wanted value.
# Past this many values, the items are looked up in a hash table instead.
LONG_LIST = 50

# What a column compares with, by pg_type's category. Other types read their values from text.
_ACCEPTED: dict[str, tuple[str, tuple[type, ...]]] = {
    "N": ("a number", (int, float, Decimal)),
    "S": ("text", (str, uuid.UUID)),
    "B": ("true or false", (bool,)),
    "D": ("a date, a time or its ISO text", (str, date, time)),
    "A": ("a list", (list, tuple)),
}
_DAY = re.compile(r"\d{4}-\d\d-\d\d")


def condition(name: str, kind: ColumnType, test: Test) -> str:
    """The test is not a negation."""
    column = quote(name)
    operator = test.operator if isinstance(test, Comparison) else "$eq"
    if operator == "$exists" or test.value is None:
        return f"{column} IS {'NOT ' * bool(test.value)}NULL"
    given = test.value if operator == "$in" else [test.value]
    wanted = [item.value if isinstance(item, Enum) else item for item in given if item is not None]
    if kind.category == "A" and operator not in filters.ORDERINGS:
        tests = _on_array(name, kind, wanted, isinstance(test, Contains))
    elif operator == "$in":
        tests = [_one_of(name, kind, wanted)]
    else:
        tests = [_compared(name, kind, filters.ORDERINGS.get(operator, "="), wanted[0])]
    tests += [f"{column} IS NULL"] * (len(wanted) < len(given))
    return tests[0] if len(tests) == 1 else f"({' OR '.join(tests) or 'false'})"


def _compared(name: str, kind: ColumnType, sign: str, value: Any) -> str:
    """In the column's own type, so that its indexes serve, unless that would round the value."""
    spelled, column, type_name = _spelled(name, kind, value), _subject(name, kind), kind.sql
    if kind.name in values.INTEGER_BITS:
        if not _fits(value, kind):
            column, type_name = f"{column}::numeric", "numeric"
        else:
            spelled = str(int(value))
    elif kind.name in ("date", "timestamp"):
        type_name = _time_type(kind, [value])
    return f"{column} {kind.operator(sign)} {text(spelled)}::{type_name}"


def _one_of(name: str, kind: ColumnType, wanted: list[Any]) -> str:
    """PostgreSQL makes a hash table of the list only if both sides have one type."""
    spelled = [_spelled(name, kind, item) for item in wanted]
    column, type_name = _subject(name, kind), kind.sql
    if kind.name in values.INTEGER_BITS:
        spelled = [str(int(item)) for item in wanted if _fits(item, kind)]
    elif kind.name in ("date", "timestamp") and (type_name := _time_type(kind, wanted)) != kind.sql:
        column = f"{column}::{type_name}"
    return f"{column} {kind.operator('=')} ANY ({text(array_literal(spelled))}::{type_name}[])"


def _on_array(name: str, kind: ColumnType, wanted: list[Any], by_containment: bool) -> list[str]:
    """A wanted list stands for the whole array, and any other value for one of its items."""
    wholes = [item for item in wanted if isinstance(item, list | tuple | Mapping)]
    singles = [item for item in wanted if not isinstance(item, list | tuple | Mapping)]
    tests = [_compared(name, kind, "@>" if by_containment else "=", whole) for whole in wholes]
    if len(singles) > LONG_LIST:
        tests.append(
            f"EXISTS (SELECT FROM pg_catalog.unnest({quote(name)}) AS cdr_item WHERE cdr_item"
            f" OPERATOR({kind.equality_schema}.=) ANY ({text(array_literal(singles))}::{kind.sql}))"
        )
    elif singles:
        tests.append(_compared(name, kind, "&&", singles))
    return tests


def _subject(name: str, kind: ColumnType) -> str:
    """A domain over an enum has no operators until it is cast."""
    return quote(name) + f"::{kind.sql}" * (kind.category == "E")


def _fits(number: float | Decimal, kind: ColumnType) -> bool:
    limit = 1 << values.INTEGER_BITS[kind.name]
    return -limit <= number < limit and number == int(number)


def _time_type(kind: ColumnType, wanted: list[Any]) -> str:
    """The narrowest type that drops no value's time of day or zone."""
    if any(map(_has_zone, wanted)):
        return "timestamptz"
    is_exact = kind.name == "timestamp" or all(_DAY.fullmatch(str(item)) for item in wanted)
    return kind.sql if is_exact else "timestamp"


def _has_zone(value: Any) -> bool:
    try:
        return datetime.fromisoformat(str(value)).tzinfo is not None
    except ValueError:
        return False


def _spelled(name: str, kind: ColumnType, value: Any) -> str:
    """A value as the text that the column's type reads."""
    wanted, types = _ACCEPTED.get(kind.category, ("text", (str, uuid.UUID)))
    if not isinstance(value, types) or (isinstance(value, bool) and bool not in types):
        raise InvalidInputError(
            f'column "{name}" has type {kind.sql}, so the filter must give {wanted}, not {value!r}'
        )
    if isinstance(value, float | Decimal) and math.isnan(value):
        raise InvalidInputError(f'the filter on "{name}" has NaN, which compares with nothing')
    return array_literal(value) if isinstance(value, list | tuple) else str(value)


def array_literal(items: Sequence[Any]) -> str:
    def element(item: Any) -> str:
        if isinstance(item, list | tuple):
            return array_literal(item)
        item = item.value if isinstance(item, Enum) else item
        escaped = str(item).replace("\\", "\\\\").replace('"', '\\"')
        return "NULL" if item is None else f'"{escaped}"'

    return "{" + ",".join(map(element, items)) + "}"


def text(value: str) -> str:
    """A quoted literal. Every value and key of a filter reaches the statement through here."""
    return literal(values.checked_text(value, "filter"))
