"""Reading a filter such as {"year": {"$gte": 2020}} into a tree of conditions.

Nothing here knows about SQL or about a table, so each way of rendering a filter can share it.
"""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass
from typing import Any, TypeAlias

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.inputs import plain

ORDERINGS = {"$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}
NEGATIONS = {"$ne": "$eq", "$nin": "$in"}
_OPERATORS = ("$eq", "$ne", *ORDERINGS, "$in", "$nin", "$exists", "$and", "$or")
# Deeper than a filter that a person or a program would build, and far short of Python's stack.
_MAX_DEPTH = 100
# Each keeps a search within about half a gigabyte of the server's memory. A test takes 35 kB, a
# listed value 4 kB as JSON, and far less in a column's own type.
_MAX_TESTS = 10_000
_MAX_VALUES = 1_000_000
MAX_JSON_VALUES = 100_000

# A column or a metadata key, then the keys that lead down into its JSON.
Path: TypeAlias = tuple[str, ...]


@dataclass(frozen=True)
class Contains:
    """An entry without an operator: JSON must contain the value, and anything else equal it."""

    path: Path
    value: Any


@dataclass(frozen=True)
class Comparison:
    """The value is a list for $in and $nin, and a bool for $exists."""

    path: Path
    operator: str
    value: Any


@dataclass(frozen=True)
class AllOf:
    conditions: tuple["Condition", ...]


@dataclass(frozen=True)
class AnyOf:
    conditions: tuple["Condition", ...]


Test: TypeAlias = Contains | Comparison
Condition: TypeAlias = Test | AllOf | AnyOf


def parse(filter: Mapping[str, Any]) -> Condition:
    """An empty filter gives an AllOf without conditions, which every row meets."""
    tree = _entries(filter, (), 0)
    count = listed = 0
    for test in (leaf for node in tests(tree) for leaf in leaves(node)):
        items = test.value if isinstance(test.value, list | tuple) else ()
        # A list among the wanted values is a test of its own.
        count += 1 + sum(isinstance(item, list | tuple) for item in items)
        listed += len(items)
    if count > _MAX_TESTS:
        raise InvalidInputError(
            f"the filter has {count:,} tests, but may have {_MAX_TESTS:,};"
            " put the values for one name in one $in"
        )
    check_listed(listed)
    return tree


def tests(node: Condition) -> Iterator[Test]:
    if isinstance(node, AllOf | AnyOf):
        for condition in node.conditions:
            yield from tests(condition)
    else:
        yield node


def leaves(test: Test) -> Iterator[Test]:
    """A dict without operators asks for each of its entries."""
    if isinstance(test, Contains) and isinstance(test.value, Mapping) and test.value:
        for key, value in test.value.items():
            if not isinstance(key, str):
                raise InvalidInputError("the keys of filter must be text")
            yield from leaves(Contains((*test.path, key), plain(value)))
    else:
        yield test


def is_met_by_nothing(test: Test) -> bool:
    """Whether JSON that lacks the key meets the test."""
    if isinstance(test, Contains):
        return False
    if test.operator == "$exists":
        return not test.value
    wanted = test.value if test.operator in ("$in", "$nin") else [test.value]
    return any(item is None for item in wanted) != (test.operator in NEGATIONS)


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message, if a known name is near."""
    by_case = {other.casefold(): other for other in sorted(known)}
    near = difflib.get_close_matches(name.casefold(), by_case, n=1)
    return f'; the nearest name is "{by_case[near[0]]}"' if near else ""


def warn(message: str) -> None:
    """At the line of the user's that called cdr_pg, however deep the call has gone."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("cdr_pg."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _entries(entries: Any, path: Path, depth: int) -> Condition:
    if not isinstance(entries, Mapping):
        raise InvalidInputError(f"filter must be a dict, not {type(entries).__name__}")
    _check_depth(depth)
    conditions = tuple(_entry(key, value, path, depth + 1) for key, value in entries.items())
    return conditions[0] if len(conditions) == 1 else AllOf(conditions)


def _entry(key: Any, value: Any, path: Path, depth: int) -> Condition:
    if not isinstance(key, str):
        raise InvalidInputError("the keys of filter must be text")
    if key in ("$and", "$or"):
        if not isinstance(value, list | tuple) or not value:
            raise InvalidInputError(f"{key} takes a list of one or more filters")
        conditions = tuple(_entries(item, path, depth) for item in value)
        return AllOf(conditions) if key == "$and" else AnyOf(conditions)
    if key.startswith("$"):
        return _comparison(path, key, plain(value))
    if not _has_operator(value, depth):
        return Contains((*path, key), plain(value))
    if not isinstance(value, Mapping):
        raise InvalidInputError(f'the filter on "{key}" has an operator inside a list; use $or')
    return _entries(value, (*path, key), depth)


def _comparison(path: Path, operator: str, value: Any) -> Comparison:
    if operator not in _OPERATORS:
        raise InvalidInputError(
            f'the filter has the unknown operator "{operator}"; '
            f"the operators are {' '.join(_OPERATORS)}"
        )
    if not path:
        raise InvalidInputError(
            f'{operator} needs a column or a key to compare, as in {{"year": {{"{operator}": …}}}}'
        )
    where = f'{operator} on "{".".join(path)}"'
    if operator in ("$in", "$nin"):
        if not isinstance(value, list | tuple | Set | range):
            raise InvalidInputError(f"{where} takes a list, not {value!r}")
        check_listed(len(value))
        value = [plain(item) for item in value]
    elif operator == "$exists" and not isinstance(value, bool):
        raise InvalidInputError(f"{where} takes true or false, not {value!r}")
    elif operator in ORDERINGS and isinstance(value, bool | list | tuple | Mapping | None):
        raise InvalidInputError(f"{where} takes a number, a text or a time, not {value!r}")
    return Comparison(path, operator, value)


def _has_operator(value: Any, depth: int) -> bool:
    _check_depth(depth)
    if isinstance(value, Mapping):
        if any(isinstance(key, str) and key.startswith("$") for key in value):
            return True
        value = list(value.values())
    return isinstance(value, list | tuple) and any(_has_operator(v, depth + 1) for v in value)


def check_listed(count: int, limit: int = _MAX_VALUES, what: str = "values") -> None:
    if count > limit:
        raise InvalidInputError(
            f"the filter lists {count:,} {what}, but may list {limit:,};"
            " keep them in a table, and name it in `where`"
        )


def _check_depth(depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise InvalidInputError(f"filter is nested more than {_MAX_DEPTH} levels deep")
