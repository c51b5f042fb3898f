"""Opening the database and the column that the arguments name."""

from argparse import Namespace

from cdr_pg import SketchedColumn
from cdr_pg.errors import NotFoundError
from cdr_pg.store.connection.target import as_folder
from cdr_pg.store.database import Database, connect


def existing_database(options: Namespace) -> Database:
    """A mistyped folder must not become a new, empty database."""
    folder = as_folder(options.db)
    if folder is not None and not (folder.expanduser() / "pgdata").exists():
        raise NotFoundError(f"there is no database in {folder}; `load` or `install` creates one")
    return connect(options.db)


def column(db: Database, options: Namespace) -> SketchedColumn:
    if options.column or options.schema:
        return db.column(options.name, options.column or "embedding", schema=options.schema)
    return db.collection(options.name)
