"""Reading weights, shares and queries as they are typed."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime
from typing import Any

from cdr_pg.cli import output
from cdr_pg.cli.files import cells, dates, numbers
from cdr_pg.cli.files.source import listed
from cdr_pg.errors import Error, InvalidInputError
from cdr_pg.store.connection.session import Session, quote
from cdr_pg.store.search import space_reader
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space

# A value may hold commas, so only one that comes before the next NAME= ends it.
_NEXT_NAME = re.compile(r",(?=[^,=\[\]]+=)")
# price<=20 and price>=20 end the name in a sign.
_SIDES = {"<": "at_most", ">": "at_least"}
_HAS_TAG = """to_jsonb({0}) ? $1 OR $1::text IN (
    SELECT jsonb_path_query(to_jsonb({0}), '$[*] ? (@.type() == "number")')::text)"""
# A column with more different values than this holds no categories, and is not searched further.
_MOST_LABELS = 100_000
# Enough rows to learn the usual keys from. A rarer key is looked for in the whole table.
ROWS_FOR_KEYS = 1000

Note = Callable[[str], None]


def known_name(name: str, names: Iterable[str]) -> str | None:
    """The name as it is stored, where it was typed in another letter case."""
    alike = [known for known in names if known.casefold() == name.casefold()]
    return name if name in alike else alike[0] if len(alike) == 1 else None


def metadata_keys(target: Searchable) -> list[str]:
    """Those of the first rows."""
    if not target._table.has_metadata:
        return []
    keys = target._session.rows(
        "SELECT DISTINCT jsonb_object_keys(metadata) FROM (SELECT metadata"
        f" FROM {target._table.name} WHERE jsonb_typeof(metadata) = 'object'"
        f" LIMIT {ROWS_FOR_KEYS}) AS first_rows"
    )
    return sorted(key for (key,) in keys)


def _field(target: Searchable, name: str) -> str:
    if (known := known_name(name, target.fields)) is not None:
        return known
    if target.fields:
        message = f'there is no field "{name}"; there are {listed([*target.fields])}'
        if known_name(name, metadata_keys(target)):
            message += (
                f'. "{name}" is metadata; to compare it, load the file again with --replace, '
                "and name it with the other fields in --columns, or give it a --kind"
            )
        raise InvalidInputError(message)
    raise InvalidInputError(
        f'there is no field "{name}", as the vector has no named parts. To compare a column beside '
        f"it, load the file under a new name with --columns {name},embedding. To name its parts, "
        "pass --fields"
    )


def _number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InvalidInputError(f'{what} must hold real numbers, not "{text}"') from None


def period(text: str, what: str) -> tuple[datetime, datetime | None] | None:
    """A typed time, with its end if it is a whole day or more. None leaves it to PostgreSQL."""
    # PostgreSQL would read 03/04/2020 by its own setting, whatever the loaded file meant by it.
    if dates.may_be_day_first(text):
        raise InvalidInputError(
            f'{what} has "{text}", whose day and month may be swapped; write it like 2024-01-31'
        )
    with suppress(ValueError, ArithmeticError, Error):
        return dates.typed(text)
    return None


def spelled_time(moment: datetime, type_name: str) -> str:
    """A type that has no zone holds UTC, as `load` stores it, and would drop an offset."""
    return (moment if type_name == "timestamptz" else dates.in_utc(moment)).isoformat()


def _in_order(target: Searchable, texts: list[str], what: str) -> list[str]:
    if len(texts) > 1:
        raise InvalidInputError(f"--{what} may be repeated only if each one names its fields")
    parts = texts[0].strip("[] ").split(",")
    if isinstance(target, Space) and len(parts) != len(target.fields):
        reads_text = any(f["kind"] == "text" or f.get("model") for f in target.definition.values())
        raise InvalidInputError(
            f"--{what} has {len(parts)} values, but the fields are {listed([*target.fields])}; "
            "name them, as in price=2,rooms=1"
            + (", or give words with --text" if reads_text and what == "query" else "")
        )
    return parts


def _by_name(
    target: Searchable, pairs: Iterable[tuple[str, str, str]], what: str
) -> dict[str, str]:
    found = {}
    for name, equals, text in pairs:
        if not equals or (field := _field(target, name.strip())) in found:
            raise InvalidInputError(
                f'cannot read "{name}{equals}{text}" in the {what}: name each field once, '
                "like price=2,rooms=0.5"
            )
        found[field] = text.strip()
    return found


def weights(
    target: Searchable, texts: list[str], what: str
) -> dict[str, float] | list[float] | None:
    """Weights or shares, from every use of their option."""
    if not texts:
        return None
    if all("=" in text for text in texts):
        pairs = (part.rpartition("=") for part in ",".join(texts).split(","))
        return {name: _number(text, what) for name, text in _by_name(target, pairs, what).items()}
    given = [_number(part, what) for part in _in_order(target, texts, what)]
    return dict(zip(target.fields, given, strict=True)) if isinstance(target, Space) else given


def query(
    target: Searchable, texts: list[str], note: Note = output.note
) -> dict[str, Any] | list[float]:
    if all("=" in text for text in texts):
        pairs = [part.partition("=") for text in texts for part in _NEXT_NAME.split(text)]
        sides = [pair for pair in pairs if pair[0][-1:] in _SIDES and pair[0] not in target.fields]
        named = _by_name(target, [pair for pair in pairs if pair not in sides], "query")
        return _with_sides(
            target, {f: value(target, f, text, note) for f, text in named.items()}, sides
        )
    if not isinstance(target, Space):
        return [_number(part, "query") for part in _in_order(target, texts, "query")]
    if len(target.fields) == len(texts) == 1:
        named = dict.fromkeys(target.fields, texts[0])
    else:
        named = dict(zip(target.fields, _in_order(target, texts, "query"), strict=True))
    return {field: value(target, field, text, note) for field, text in named.items()}


def word_fields(target: Searchable) -> list[str]:
    return space_reader.word_fields(target.definition) if isinstance(target, Space) else []


def words(target: Searchable, text: str) -> dict[str, str]:
    """The query that gives a text to every field that takes one."""
    if not (fields := word_fields(target)):
        raise InvalidInputError(
            "no field takes text; `load` makes them with --kind COLUMN=text or --embed COLUMN"
        )
    if not text.strip():
        raise InvalidInputError("the query has no words")
    return dict.fromkeys(fields, text)


def _with_sides(
    target: Searchable, query: dict[str, Any], sides: list[tuple[str, str, str]]
) -> dict[str, Any]:
    for name, _, text in sides:
        field, side = _field(target, name[:-1].strip()), _SIDES[name[-1]]
        if not isinstance(target, Space):
            raise InvalidInputError(f"{name}= in a query needs a space; load the file with --scale")
        if not isinstance(bounds := query.setdefault(field, {}), dict) or side in bounds:
            raise InvalidInputError(f'the query names field "{field}" more than once')
        bounds[side] = value(target, field, text)
    return query


def value(target: Searchable, field: str, text: str, note: Note = output.note) -> Any:
    """A field's value in a query, read as `load` would read it in a file."""
    spec = target.definition[field] if isinstance(target, Space) else {"kind": "l2"}
    kind, what = spec["kind"], f'field "{field}" of the query'
    if kind == "text" or (spec.get("model") and not cells.looks_like_vector(text)):
        return text
    if kind == "category":
        return stored(target, spec["column"], text.strip(), note)
    if kind == "tags":
        return list(
            dict.fromkeys(stored(target, spec["column"], t, note) for t in cells.tags(text))
        )
    if kind == "time":
        found, type_name = period(text, what), target._table.columns[spec["column"]].name
        return spelled_time(found[0], type_name) if found else text.strip()
    try:
        if kind in ("number", "log", "count"):
            return float(numbers.typed(text))
        return cells.vector(text).tolist() if kind == "geo" else cells.vector(text)
    except ValueError as error:
        raise InvalidInputError(f"{what} {error}") from None


def stored(target: Searchable, column: str, label: str, note: Note = output.note) -> str:
    """A category or tag as the rows spell it, if no row has it as it was typed."""
    table, session, kind = target._table, target._session, target._table.columns[column]
    is_list = kind.category == "A" or kind.name in ("json", "jsonb")
    test = (_HAS_TAG if is_list else "{}::text = $1").format(quote(column))
    if session.value(f"SELECT true FROM {table.name} WHERE {test} LIMIT 1", label):
        return label
    found = alike(session, table.name, quote(column), is_list=is_list).get(cells.folded(label), [])
    # A mistyped label is equally far from every row, which no result would show.
    note(
        f'No row has "{label}" in "{column}"'
        + "".join(f'; some have "{v}"' for v in found[:1])
        + "."
    )
    return found[0] if len(found) == 1 else label


def alike(session: Session, table: str, column: str, *, is_list: bool) -> dict[str, list[str]]:
    """A column's values, or the items of its lists, grouped by what a reader takes for the same."""
    item = f"jsonb_path_query(to_jsonb({column}), '$[*]') #>> '{{}}'" if is_list else column
    groups: dict[str, list[str]] = {}
    found = session.rows(f"SELECT DISTINCT ({item})::text FROM {table} LIMIT {_MOST_LABELS}")
    for label in sorted(label for (label,) in found if label is not None):
        groups.setdefault(cells.folded(label), []).append(label)
    return groups
