"""The commands that move files into and out of a collection."""

from argparse import Namespace
from collections.abc import Iterator

from cdr_pg.cli import opening, output
from cdr_pg.cli.files import writing
from cdr_pg.cli.files.reading import Contents, open_file
from cdr_pg.errors import ConflictError, InvalidInputError
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.store.collections.batches import Batch
from cdr_pg.store.collections.collection import Collection
from cdr_pg.store.connection.session import check_name
from cdr_pg.store.database import Database, connect
from cdr_pg.store.results import Progress, Record


def load(options: Namespace) -> None:
    """Load a file into a collection, creating it if need be. It is all or nothing."""
    check_name("collection", options.name)
    read = open_file(options)
    with connect(options.db) as db, db._session.transaction(), output.progress_bar() as progress:
        items = db.collection(options.name) if options.name in db.list_collections() else None
        contents = read(items)
        output.note(contents.summary)
        if items is None:
            items = _create(db, contents, options)
        else:
            _check_fits(items, contents, options)

        def batches() -> Iterator[Batch]:
            done = 0
            for batch in contents.batches:
                yield batch
                done += len(batch[0])
                progress(Progress("loading", done, contents.rows))

        count = items.upsert_batches(batches())
    output.note(f"Loaded {count} rows of {contents.dims} dimensions into {options.name}.")


def _create(db: Database, contents: Contents, options: Namespace) -> Collection:
    # No block may hold two fields, so many small fields leave nothing to compress.
    crowded = 2 * len(contents.fields or ()) >= contents.dims
    compression = options.compression
    if compression is None:
        compression = 1 if contents.is_short or crowded else 4
    elif crowded and compression != 1:
        raise InvalidInputError(
            f"{len(contents.fields or ())} fields in {contents.dims} dimensions cannot be "
            "compressed; leave --compression out"
        )
    return db.create_collection(
        options.name,
        contents.dims,
        compression,
        contents.fields,
        not options.sketches_only,
        id_type=contents.id_type,
        sparse=contents.sparse,
    )


def _check_fits(items: Collection, contents: Contents, options: Namespace) -> None:
    if options.compression is not None or options.sketches_only:
        matrix = items.matrix
        wanted = options.compression and Matrix(
            matrix.dims,
            seed=matrix.seed,
            compression=options.compression,
            fields=matrix.fields or None,
        )
        if (wanted and wanted.width != matrix.width) or (
            options.sketches_only and items.keeps_originals
        ):
            raise ConflictError(f'collection "{items.name}" already exists with another definition')
    if not contents.has_ids and options.first_id is None and len(items):
        raise ConflictError(
            f'{options.file} has no ids, and collection "{items.name}" is not empty; '
            "--first-id says where to start numbering, and 0 replaces rows from the start"
        )


def export(options: Namespace) -> None:
    """Write a collection to a file that `load` reads back."""
    if options.file.exists() and not options.force:
        raise ConflictError(f"{options.file} exists; --force replaces it")
    with opening.existing_database(options) as db, output.progress_bar() as progress:
        with db._session.transaction():
            db._session.rows("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
            items = db.collection(options.name)
            if not items.keeps_originals:
                raise ConflictError(f'collection "{items.name}" keeps only sketches; use pg_dump')
            total = len(items)

            def records() -> Iterator[Record]:
                for done, record in enumerate(items):
                    if record.vector is None:
                        raise ConflictError(f"the row with id {record.id!r} has no vector")
                    progress(Progress("exporting", done, total))
                    yield record

            writing.write(options.file, items, records(), total)
        output.note(f"Wrote {total} rows to {options.file}.")
