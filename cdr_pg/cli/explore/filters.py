"""The page's filters, which are those of --filter."""

from typing import Any

from cdr_pg.cli import filtering
from cdr_pg.cli.explore.columns import UserColumn
from cdr_pg.errors import InvalidInputError
from cdr_pg.store.search.filters import Comparison, Condition, Contains
from cdr_pg.store.search.searchable import Searchable

_OPERATORS = {"at most": "$lte", "at least": "$gte", "is": "$in", "is not": "$ne"}
# What can be asked of each sort of column.
WORDS = {
    "number": [*_OPERATORS],
    "time": [*_OPERATORS],
    "text": ["is", "is not"],
    "boolean": ["is"],
    "list": ["has"],
}


def where(
    target: Searchable, columns: dict[str, UserColumn], filters: list[list[Any]]
) -> tuple[str | None, dict[str, Any]]:
    """A row must meet every filter, but only one of a column's several `is`."""
    conditions: list[Condition] = []
    allowed: dict[tuple[str, ...], list[Any]] = {}
    for given in filters:
        match given:
            case [str(name), str(word), str(typed)] if name in columns:
                column = columns[name]
            case _:
                raise InvalidInputError(f"{given} is not a column, an operator and a value")
        if word not in WORDS.get(column.sort, []):
            raise InvalidInputError(f'"{name}" cannot be filtered by "{word}"')
        path, value = _path(column), _value(name, column, typed)
        if word == "is":
            allowed.setdefault(path, []).append(value)
        elif word == "has":
            conditions.append(Contains(path, [value]))
        else:
            conditions.append(Comparison(path, _OPERATORS[word], value))
    conditions += [Comparison(path, _OPERATORS["is"], values) for path, values in allowed.items()]
    return filtering.where(target, conditions)


def _value(name: str, column: UserColumn, typed: str) -> Any:
    if column.sort in ("number", "boolean"):
        value = filtering.as_json(typed)
        if type(value) not in ((bool,) if column.sort == "boolean" else (int, float)):
            wanted = "true or false" if column.sort == "boolean" else "a number"
            raise InvalidInputError(f'the filter on "{name}" needs {wanted}, not "{typed}"')
        return value
    # JSON tells the number 7 from the text "7", and a person does not.
    return next((item for item in column.items() if str(item) == typed), typed)


def _path(column: UserColumn) -> tuple[str, ...]:
    """A key of the metadata goes by its own name, under which numbers stored as text compare."""
    first, *inner = column.path
    return tuple(inner) if first == "metadata" and inner else column.path
