"""The commands that change or remove what `load` made."""

from argparse import Namespace
from typing import Any

from psycopg.types.json import Jsonb

from cdr_pg.cli import filtering, kinds, opening, output, scaled
from cdr_pg.errors import InvalidInputError, NotFoundError
from cdr_pg.store import values
from cdr_pg.store.collections.collection import Collection
from cdr_pg.store.database import Database
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space


def drop(options: Namespace) -> None:
    """Remove a collection, with its rows and its index."""
    with opening.existing_database(options) as db, db._session.transaction():
        count = len(_loaded(db, options.name))
        remove(db, options.name)
    output.note(f"Dropped {options.name} and its {output.rows(count)}.")


def remove(db: Database, name: str) -> None:
    if name in db.list_collections():
        db.drop_collection(name)
    else:
        scaled.ScaledTable.open(db, name).drop()


def delete(options: Namespace) -> None:
    """Delete rows by id or by filter."""
    with opening.existing_database(options) as db:
        count = _change(_loaded(db, options.name), options, "DELETE FROM {table}", {})
    output.note(f"Deleted {output.rows(count)} from {options.name}.")


def update(options: Namespace) -> None:
    """Change the metadata of rows, chosen by id or by filter."""
    added = {}
    for pair in options.set:
        key, equals, text = pair.partition("=")
        if not equals or key in added or key in options.unset:
            raise InvalidInputError(f'--set takes KEY=VALUE, once for each key, not "{pair}"')
        added[key] = filtering.as_json(text)
    if not (added or options.unset):
        raise InvalidInputError("give --set KEY=VALUE or --unset KEY")
    with opening.existing_database(options) as db:
        items = _loaded(db, options.name)
        fields = items.definition.values() if isinstance(items, Space) else ()
        embedded = [spec.get("of") for spec in fields]
        for key in [*added, *options.unset]:
            if key in items.fields or key in embedded:
                raise InvalidInputError(f'"{key}" is a field, not metadata; `load` changes fields')
        count = _change(
            items,
            options,
            "UPDATE {table} SET metadata ="
            " metadata - ARRAY(SELECT jsonb_array_elements_text($1 -> 'unset')) || ($1 -> 'set')",
            {"set": added, "unset": options.unset},
        )
    output.note(f"Changed the metadata of {output.rows(count)} in {options.name}.")


def _loaded(db: Database, name: str) -> Searchable:
    """Never a table that the user made."""
    if name in db.list_collections():
        return db.collection(name)
    if scaled.exists(db, name):
        return db.space(name, kinds.SPACE)
    raise NotFoundError(f'collection "{name}" does not exist')


def _change(items: Searchable, options: Namespace, statement: str, more: dict[str, Any]) -> int:
    """Runs a statement on the rows that have one of the ids, and meet every filter."""
    if not (options.id or options.filter):
        raise InvalidInputError("say which rows, with --id or --filter")
    chosen, arguments = filtering.where(items, options.filter)
    table, condition = items._table, chosen or "true"
    if options.id:
        ids = [str(table.key_values(opening.row_id(items, text))["id"]) for text in options.id]
        listed = "ARRAY(SELECT jsonb_array_elements_text($1 -> 'ids'))"
        condition += f" AND id = ANY ({listed}::{table.key_types['id']}[])"
        more = more | {"ids": ids}
    if isinstance(items, Collection):
        condition = items._in_lock_order(condition)
    values.json_object(arguments := arguments | more, "--set")
    whole = f"{statement.format(table=table.name)} WHERE {condition}"
    with items._session.transaction(), items._session.cursor() as cursor:
        return cursor.execute(whole, [Jsonb(arguments)], prepare=False).rowcount
