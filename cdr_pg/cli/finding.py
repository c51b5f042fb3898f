"""Finding the row that --like or --unlike means: by its id, its name, or the value of a column."""

import re
from typing import Any

from psycopg.types.json import Jsonb

from cdr_pg.cli import filtering, opening, output, spelling
from cdr_pg.cli.files import cells
from cdr_pg.cli.files.source import listed
from cdr_pg.errors import InvalidInputError, NotFoundError
from cdr_pg.store.connection.session import quote
from cdr_pg.store.search.searchable import Searchable

_NAME = re.compile(
    r"(?<![a-z])(name|title|label|rownames)(?![a-z])|(?-i:Name|Title)", re.IGNORECASE
)
_MOST_LISTED = 8


def is_name(column: str) -> bool:
    """Whether a column's own name says that it holds the names of the rows."""
    return _NAME.search(column) is not None


def row(target: Searchable, text: str) -> Any:
    """An id always wins. A bare number is never a name, so a wrong id cannot find a year."""
    try:
        target._session.run(target._reader.stored_query(id := opening.row_id(target, text)))
    except (InvalidInputError, NotFoundError) as error:
        if not target.key_columns or cells.is_plain(text):
            raise
        if not (found := _matches(target, text)):
            raise type(error)(f'{error}, and no row has "{text}"') from None
    else:
        return id
    ids = [output.for_people(id) for id in found]
    if len(found) > 1:
        more = " and more" * (len(ids) > _MOST_LISTED)
        raise InvalidInputError(
            f'several rows have "{text}"; pass one of the ids {listed(ids[:_MOST_LISTED])}{more}'
        )
    output.note(f'"{text}" is the row with id {ids[0]}.')
    return found[0]


def _matches(target: Searchable, text: str) -> list[Any]:
    """A name is looked for first where names are kept, and then in any text."""
    table = target._table
    columns = [name for name in target.columns if table.columns[name].category == "S"]
    keys = spelling.metadata_keys(target)
    places = [(name, f"{quote(name)}::text") for name in columns]
    places += [(key, f"metadata ->> ($1 -> 'keys' ->> {n})") for n, key in enumerate(keys)]
    for chosen in ([sql for name, sql in places if is_name(name)], [sql for _, sql in places]):
        same = " OR ".join(f"lower({sql}) = lower($1 ->> 'text')" for sql in chosen)
        if same and (found := _ids(target, same, {"text": text, "keys": keys})):
            return found
    if "=" not in text:
        return []
    condition, arguments = filtering.where(target, [text])
    return _ids(target, condition or "true", arguments)


def _ids(target: Searchable, condition: str, arguments: dict[str, Any]) -> list[Any]:
    table, keys = target._table, ", ".join(map(quote, target.key_columns))
    found = target._session.rows(
        f"SELECT to_jsonb(cdr_key)::text FROM (SELECT {keys} FROM {table.name}"
        f" WHERE $1::jsonb IS NOT NULL AND ({condition})"
        f" ORDER BY {keys} LIMIT {_MOST_LISTED + 1}) AS cdr_key",
        Jsonb(arguments),
    )
    return [table.key(row) for row in table.read_rows(text for (text,) in found)]
