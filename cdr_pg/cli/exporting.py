"""The `export` command."""

import json
import shlex
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cdr_pg.cli import kinds, opening, output, scaled
from cdr_pg.cli.files import writing
from cdr_pg.cli.files.fields import Layout
from cdr_pg.errors import ConflictError
from cdr_pg.store.collections.collection import Collection
from cdr_pg.store.connection.session import quote
from cdr_pg.store.database import Database
from cdr_pg.store.results import Progress


def export(options: Namespace) -> None:
    """Write a collection to a file that `load` reads back."""
    if options.file.exists() and not options.force:
        raise ConflictError(f"{options.file} exists; --force replaces it")
    with opening.existing_database(options) as db, output.progress_bar() as progress:
        with db._session.transaction():
            db._session.rows("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
            if scaled.exists(db, options.name):
                table = _scaled(scaled.ScaledTable.open(db, options.name))
            else:
                table = _collection(db.collection(options.name))

            if options.flat:
                table = _flat(
                    db, options.name, table, typed=options.file.suffix.lower() == ".jsonl"
                )

            def rows() -> Iterator[writing.Row]:
                for done, row in enumerate(table.rows):
                    progress(Progress("exporting", done, table.total))
                    yield row

            writing.write(options.file, replace(table, rows=rows()))
        output.note(f"Wrote {output.rows(table.total)} to {options.file}.")


def _flat(db: Database, name: str, table: writing.Table, *, typed: bool) -> writing.Table:
    """Each key of the metadata becomes a column, of text unless the format is `typed`."""
    layout = table.layout
    found = db._session.rows(f"SELECT DISTINCT jsonb_object_keys(metadata) FROM {quote(name)}")
    keys = sorted(key for (key,) in found)
    taken = {column.casefold() for column in ["id", *table.sizes, *layout.labels]}
    added = {f"metadata.{key}" if key.casefold() in taken else key: "category" for key in keys}
    times = [n for n, kind in enumerate(layout.labels.values(), len(table.sizes)) if kind == "time"]

    def cell(value: Any) -> Any:
        return (
            value
            if typed or isinstance(value, str | None)
            else json.dumps(value, ensure_ascii=False)
        )

    def rows() -> Iterator[writing.Row]:
        for key, parts, metadata in table.rows:
            for n in times:
                parts[n] = parts[n] and parts[n].removesuffix("T00:00:00")
            yield key, [*parts, *(cell(metadata.get(name)) for name in keys)], {}

    return replace(
        table, layout=replace(layout, labels=layout.labels | added), rows=rows(), flat=True
    )


def _collection(items: Collection) -> writing.Table:
    if not items.keeps_originals:
        raise ConflictError(f'collection "{items.name}" keeps only sketches; use pg_dump')
    fields = items.fields
    if len({name.casefold() for name in fields}) < len(fields):
        output.note("Two fields differ only in letter case, so all go out as one unnamed vector.")
        fields = {}
    cuts = np.cumsum(list(fields.values()), dtype=int)[:-1]

    def rows() -> Iterator[writing.Row]:
        for record in items:
            if record.vector is None:
                raise ConflictError(f"the row with id {record.id!r} has no vector")
            yield record.id, np.split(np.asarray(record.vector), cuts), record.metadata

    sparse = items._table.source_type == "sparsevec"
    return writing.Table(
        Layout(items._shape.dims, fields), items.id_type, len(items), rows(), sparse
    )


def _scaled(table: scaled.ScaledTable) -> writing.Table:
    """A file has no room for the space, so the options that make it again are given as a note."""
    again = ["--scale"] * table.is_scaled + ["--missing", "keep"]
    for field, spec in table.fields.items():
        if field in table.embedded:
            again += ["--embed", table.embedded[field], "--model", spec["model"]]
        elif spec["kind"] not in ("number", "l2"):
            again += ["--kind", str(kinds.Kind.declared(field, spec))]
        if spec["kind"] == "category":
            again += ["--verbatim", field]
        if spec.get("cap") is not None:
            again += ["--cap", f"{field}={spec['cap']}"]
    output.note(f"To compare the rows as they are now, load the file with {shlex.join(again)}.")
    return writing.Table(table.layout, table.id_type, len(table), table.rows(), double=True)
