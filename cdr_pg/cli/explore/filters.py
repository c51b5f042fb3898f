"""The page's filters, which are those of --filter."""

from decimal import Decimal
from typing import Any

from cdr_pg.cli import filtering, spelling
from cdr_pg.cli.explore.columns import UserColumn
from cdr_pg.cli.files import cells, numbers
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
    target: Searchable,
    columns: dict[str, UserColumn],
    filters: list[list[Any]],
    note: spelling.Note,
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
        path, value = _path(column), _value(target, name, column, typed, note)
        if word == "is":
            allowed.setdefault(path, []).append(value)
        elif word == "has":
            conditions += [Contains(path, [tag]) for tag in value]
        else:
            conditions.append(Comparison(path, _OPERATORS[word], value))
    conditions += [Comparison(path, _OPERATORS["is"], values) for path, values in allowed.items()]
    return filtering.where(target, conditions)


def _value(
    target: Searchable, name: str, column: UserColumn, typed: str, note: spelling.Note
) -> Any:
    def label(text: str) -> Any:
        # JSON tells the number 7 from the text "7", and a person does not.
        seen = {str(item): item for item in column.items()}
        if text not in seen:
            is_key = len(column.path) > 1
            text = (
                spelling.known_name(text, seen) or text
                if is_key
                else spelling.stored(target, column.path[0], text, note)
            )
        return seen.get(text, text)

    if column.sort == "list":
        tags = [typed] if typed in column.items() else cells.tags(typed)
        return [label(tag) for tag in tags or [typed]]
    if column.sort == "text":
        return label(typed if typed in column.items() else typed.strip())
    if column.sort == "boolean" and typed.strip().lower() not in ("true", "false"):
        raise InvalidInputError(f'the filter on "{name}" needs true or false, not "{typed}"')
    if column.sort == "number":
        try:
            return Decimal(numbers.typed(typed))
        except ValueError:
            message = f'the filter on "{name}" needs a number, not "{typed}"'
            raise InvalidInputError(message) from None
    return filtering.Typed(typed.strip())


def _path(column: UserColumn) -> tuple[str, ...]:
    """A key of the metadata goes by its own name, under which numbers stored as text compare."""
    first, *inner = column.path
    return tuple(inner) if first == "metadata" and inner else column.path
