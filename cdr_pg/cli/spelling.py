"""Reading weights, shares and queries as they are typed."""

import re
from collections.abc import Iterable
from typing import Any, cast

from cdr_pg.cli import output
from cdr_pg.cli.files import cells, dates
from cdr_pg.cli.files.source import listed
from cdr_pg.errors import InvalidInputError
from cdr_pg.store.connection.session import quote
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space

# A value may hold commas, so only one that comes before the next NAME= ends it.
_NEXT_NAME = re.compile(r",(?=[^,=\[\]]+=)")
# price<=20 and price>=20 end the name in a sign.
_SIDES = {"<": "at_most", ">": "at_least"}
_HAS_TAG = """to_jsonb({0}) ? $1 OR $1::text IN (
    SELECT jsonb_path_query(to_jsonb({0}), '$[*] ? (@.type() == "number")')::text)"""


def known_name(name: str, names: Iterable[str]) -> str | None:
    """The name as it is stored, where it was typed in another letter case."""
    alike = [known for known in names if known.casefold() == name.casefold()]
    return name if name in alike else alike[0] if len(alike) == 1 else None


def _field(target: Searchable, name: str) -> str:
    if (known := known_name(name, target.fields)) is not None:
        return known
    if target.fields:
        raise InvalidInputError(f'there is no field "{name}"; there are {listed([*target.fields])}')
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


def time(text: str, what: str) -> str:
    """PostgreSQL would read 03/04/2020 by its own setting, whatever the loaded file meant by it."""
    if dates.may_be_day_first(text):
        raise InvalidInputError(
            f'{what} has "{text}", whose day and month may be swapped; write it like 2024-01-31'
        )
    return text.strip()


def _in_order(target: Searchable, texts: list[str], what: str) -> list[str]:
    if len(texts) > 1:
        raise InvalidInputError(f"--{what} may be repeated only if each one names its fields")
    parts = texts[0].strip("[] ").split(",")
    if isinstance(target, Space) and len(parts) != len(target.fields):
        raise InvalidInputError(
            f"--{what} has {len(parts)} values, but the fields are {listed([*target.fields])}; "
            "name them, as in price=2,rooms=1"
        )
    return parts


def _by_name(
    target: Searchable, pairs: Iterable[tuple[str, str, str]], what: str
) -> dict[str, str]:
    found = {}
    for name, equals, value in pairs:
        if not equals or (field := _field(target, name.strip())) in found:
            raise InvalidInputError(
                f'cannot read "{name}{equals}{value}" in the {what}: name each field once, '
                "like price=2,rooms=0.5"
            )
        found[field] = value.strip()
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
    numbers = [_number(part, what) for part in _in_order(target, texts, what)]
    return dict(zip(target.fields, numbers, strict=True)) if isinstance(target, Space) else numbers


def query(target: Searchable, texts: list[str]) -> dict[str, Any] | list[float]:
    if all("=" in text for text in texts):
        pairs = [part.partition("=") for text in texts for part in _NEXT_NAME.split(text)]
        sides = [pair for pair in pairs if pair[0][-1:] in _SIDES and pair[0] not in target.fields]
        named = _by_name(target, [pair for pair in pairs if pair not in sides], "query")
        return _with_sides(target, {f: _value(target, f, text) for f, text in named.items()}, sides)
    if not isinstance(target, Space):
        return [_number(part, "query") for part in _in_order(target, texts, "query")]
    if len(target.fields) == len(texts) == 1:
        named = dict.fromkeys(target.fields, texts[0])
    else:
        named = dict(zip(target.fields, _in_order(target, texts, "query"), strict=True))
    return {field: _value(target, field, text) for field, text in named.items()}


def _with_sides(
    target: Searchable, query: dict[str, Any], sides: list[tuple[str, str, str]]
) -> dict[str, Any]:
    for name, _, text in sides:
        field, side = _field(target, name[:-1].strip()), _SIDES[name[-1]]
        if not isinstance(target, Space):
            raise InvalidInputError(f"{name}= in a query needs a space; load the file with --scale")
        if not isinstance(bounds := query.setdefault(field, {}), dict) or side in bounds:
            raise InvalidInputError(f'the query names field "{field}" more than once')
        bounds[side] = _value(target, field, text)
    return query


def _value(target: Searchable, field: str, text: str) -> Any:
    kind = target.definition[field]["kind"] if isinstance(target, Space) else "l2"
    if kind == "category":
        _note_unseen(target, field, text.strip(), "{}::text = $1")
        return text.strip()
    if kind == "time":
        return time(text, f'field "{field}" of the query')
    if kind in ("number", "log", "count"):
        return _number(text, f'field "{field}" of the query')
    if kind == "tags":
        for tag in cells.tags(text):
            _note_unseen(target, field, tag, _HAS_TAG)
        return cells.tags(text)
    try:
        return cells.vector(text).tolist() if kind == "geo" else cells.vector(text)
    except ValueError as error:
        raise InvalidInputError(f'field "{field}" of the query {error}') from None


def _note_unseen(target: Searchable, field: str, category: str, test: str) -> None:
    """A mistyped category or tag is equally far from every row, which no result would show."""
    column = quote(cast(Space, target).definition[field]["column"])
    found = f"SELECT true FROM {target._table.name} WHERE {test.format(column)} LIMIT 1"
    if not target._session.value(found, category):
        output.note(f'No row has "{category}" in field "{field}".')
