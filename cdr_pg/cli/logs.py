"""A file with a row for each search, as `evaluate` and `fit-weights` read it."""

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from cdr_pg.cli import opening, output, spelling
from cdr_pg.cli.files import cells, documents, formats
from cdr_pg.cli.files.fields import PLAIN_NAMES
from cdr_pg.cli.files.source import listed
from cdr_pg.errors import InvalidInputError, NotFoundError
from cdr_pg.store.search.searchable import Searchable

T = TypeVar("T")
_QUERY_NAMES = ("query", "text", "like", *PLAIN_NAMES)


def searches(target: Searchable, path: Path) -> tuple[list[Any], dict[str, list[Any]]]:
    """The queries, and the weights or the shares of each if the file has them."""

    def read(row: dict[str, Any]) -> dict[str, Any]:
        given = {what: _parsed(row.pop(what, None)) for what in ("weights", "shares")}
        return {
            what: spelling.weights(target, [value], what) if isinstance(value, str) else value
            for what, value in given.items()
        }

    queries, rows = zip(*_rows(target, path, read), strict=True)
    sets = {what: [row[what] for row in rows] for what in rows[0]}
    sets = {what: found for what, found in sets.items() if any(x is not None for x in found)}
    equal = dict.fromkeys(target.fields, 1) or [1] * (target.dims or 0)
    return list(queries), {w: [equal if x is None else x for x in xs] for w, xs in sets.items()}


def choices(target: Searchable, path: Path) -> list[tuple[Any, Any, list[Any]]]:
    """Each query, the id that was chosen or None, and the ids that were shown."""

    def as_id(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(value)
        # pandas writes a column of integers with gaps as floats.
        is_integer = set(target._table.key_types.values()) <= {"int2", "int4", "int8"}
        text = cells.category(value).strip()
        return opening.row_id(target, text.removesuffix(".0") if is_integer else text)

    def read(row: dict[str, Any]) -> tuple[Any, list[Any]]:
        if "shown" not in row:
            raise ValueError('a search needs "shown", with the ids of the rows that it showed')
        chosen, shown = _parsed(row.pop("chosen", None)), _parsed(row.pop("shown"))
        if isinstance(shown, str):
            shown = shown.split() if re.fullmatch(r"[\d ]+", shown) else cells.tags(shown)
        ids = [] if shown is None else [shown] if isinstance(shown, int) else shown
        return None if cells.is_missing(chosen) else as_id(chosen), list(map(as_id, ids))

    found = [(query, *ids) for query, ids in _rows(target, path, read)]
    if all(chosen is None for _, chosen, _ in found):
        raise InvalidInputError(f'no search in {path} has "chosen", the id of the row that was')
    return found


def _rows(
    target: Searchable, path: Path, read: Callable[[dict[str, Any]], T]
) -> list[tuple[Any, T]]:
    """Each row's query, and what `read` takes out of the row."""
    found, note, gone = [], cache(output.note), 0
    unused: set[str] = set()
    with formats.opened(formats.detected(path), note) as source:
        for place, given in source.rows():
            row = {n if n in target.fields else n.casefold(): value for n, value in given.items()}
            try:
                rest = read(row)
                found.append((_query(target, row, note), rest))
            except NotFoundError:
                gone += 1
            except (ValueError, TypeError) as error:
                raise source.error(place, str(error)) from None
            unused |= row.keys()
    if unused:
        note(f"Not used: {listed(sorted(unused))}.")
    if gone:
        note(f'Passed over {output.rows(gone)} of {path} whose "like" is no longer in the table.')
    if not found:
        raise InvalidInputError(f"{path} has no searches")
    return found


def _parsed(cell: Any) -> Any:
    """A cell of a text table may hold JSON."""
    if isinstance(cell, str) and re.match(r'\s*(\{\s*"|\[\s*(["\[\]]|[-\d.]+\s*[,\]]))', cell):
        return documents.parse_json(cell)
    return None if cells.is_blank(cell) else cell


def _query(target: Searchable, row: dict[str, Any], note: spelling.Note) -> Any:
    """Takes the query out of the row: one column of `_QUERY_NAMES`, or one for each field."""
    names = {name: spelling.known_name(name, target.fields) for name in row}
    by_field = {field: row.pop(name) for name, field in names.items() if field}
    named = {
        field: spelling.value(target, field, cell, note) if isinstance(cell, str) else cell
        for field, cell in by_field.items()
        if not cells.is_missing(cell)
    }
    given = [(n, cell) for n in _QUERY_NAMES if not cells.is_blank(cell := row.pop(n, None))]
    if named and not given:
        return named
    if len(given) != 1:
        raise ValueError(
            'a search needs one of "query", "text" and "like", or a column for each field'
        )
    [(name, cell)] = given
    if name == "like":
        id = opening.row_id(target, cells.category(cell))
        query = target.field_values(id) if target.fields else _stored_vector(target, id)
    elif name == "text" or _is_words(target, cell):
        query = spelling.words(target, cells.text(cell))
    else:
        query = _parsed(cell)
        query = spelling.query(target, [query], note) if isinstance(query, str) else query
    return query | named if named else query


def _stored_vector(target: Searchable, id: Any) -> Any:
    return cells.vector(target._session.run(target._reader.stored_query(id)).text)


def _is_words(target: Searchable, cell: Any) -> bool:
    """What people typed into a search box is text, unless it starts by naming a field."""
    if not (isinstance(cell, str) and spelling.word_fields(target)) or re.match(r'\s*\{\s*"', cell):
        return False
    name, equals, _ = cell.partition("=")
    return not (equals and spelling.known_name(name.strip(" <>"), target.fields))
