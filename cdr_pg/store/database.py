"""The client's entry point."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Self

import psycopg

from cdr_pg.errors import ConflictError, InvalidInputError
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.store import values
from cdr_pg.store.collections import collection
from cdr_pg.store.collections.collection import Collection
from cdr_pg.store.connection.opening import Target, is_folder, open_session
from cdr_pg.store.connection.session import Session, check_name
from cdr_pg.store.connection.sources import UsersConnection
from cdr_pg.store.results import Finding, OnProgress
from cdr_pg.store.schema import installation, native, registry
from cdr_pg.store.search import opening, space
from cdr_pg.store.search.column import Column
from cdr_pg.store.search.searchable import Searchable, describe_table
from cdr_pg.store.search.space import Space
from cdr_pg.store.upkeep import doctor, maintain
from cdr_pg.store.upkeep.maintain import Repair


def connect(target: Target) -> "Database":
    """Open a folder's embedded server or a DSN, or use your psycopg connection or pool."""
    session = open_session(target)
    try:
        if is_folder(target):
            installation.prepare_folder(session)
    except BaseException:
        session.source.close()
        raise
    database = Database(session)
    database._is_folder = is_folder(target)
    return database


class Database:
    """Get one from `connect`. Closing it closes only what `connect` opened."""

    def __init__(
        self,
        connection: Session | psycopg.Connection[Any],
        dsn: str | None = None,
        resources: ExitStack | None = None,
    ) -> None:
        # Programs for release 0.1 may pass a connection, its DSN, and what to close with it.
        if not isinstance(connection, Session):
            connection = Session(UsersConnection(connection, dsn, resources))
        self._unchecked = connection
        self._checked = False
        self._is_folder = False

    @property
    def connection(self) -> psycopg.Connection[Any]:
        """For your own SQL and transactions. It is replaced after a drop or a fork."""
        return self._unchecked.connection

    @property
    def dsn(self) -> str:
        """A DSN that reaches the same database."""
        return self._unchecked.source.dsn

    @property
    def _session(self) -> Session:
        if not self._checked:
            installation.require(self._unchecked)
            self._checked = True
        return self._unchecked

    def close(self) -> None:
        self._unchecked.source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def install(
        self, *, plpython: bool = False, native: bool = False, portable: bool = False
    ) -> None:
        """Create or upgrade the `cdr` schema, and on request the PL/Python functions.

        `native` adds the extension cdr_native, which indexes built from then on use. `portable`
        removes it and rebuilds those indexes, even on a server that lacks its library.
        """
        installation.install(self._unchecked, plpython=plpython, native=native, portable=portable)

    def create_collection(
        self,
        name: str,
        dims: int,
        compression: float = 4,
        fields: Mapping[str, int] | None = None,
        keep_originals: bool = True,
        *,
        sketches: bool = True,
        id_type: type = int,
        sparse: bool = False,
        seed: int = 0,
        permute: bool = False,
        distributed: bool = False,
        exist_ok: bool = False,
    ) -> Collection:
        """Create a table and a matrix, both called `name`.

        With `sketches=False` there is no matrix, and only the originals are stored.
        `id_type` is int, str or uuid.UUID. `sparse` stores the originals as sparsevec, and
        `distributed` spreads the rows over a Citus cluster. With `exist_ok`, a collection of the
        same definition is opened instead.
        """
        check_name("collection", name)
        if sketches:
            coordinates: Coordinates = Matrix(
                dims, seed=seed, compression=compression, fields=fields, permute=permute, name=name
            )
        elif keep_originals:
            coordinates = Coordinates(dims, fields, f'collection "{name}"')
        else:
            raise InvalidInputError("a collection must keep its originals, its sketches or both")
        with self._session.transaction():
            self._session.rows("SELECT pg_advisory_xact_lock(cdr._lock_id($1))", name)
            if name not in self.list_collections():
                collection.create_table(
                    self._session,
                    name,
                    coordinates,
                    id_type=id_type,
                    keep_originals=keep_originals,
                    sparse=sparse,
                    distributed=distributed,
                )
                return Collection(self._session, name)
        if not exist_ok:
            raise ConflictError(f'collection "{name}" already exists')
        found = Collection(self._session, name)
        if sketches:
            same_shape = found.sketched and found.matrix == coordinates
        else:
            stored = found.sketched, found.dims, list(found.fields.items())
            same_shape = stored == (False, dims, list(coordinates.fields.items()))
        storage = found.keeps_originals, found.id_type, found._table.source_type == "sparsevec"
        if not same_shape or storage != (keep_originals, id_type, sparse and keep_originals):
            raise ConflictError(f'collection "{name}" already exists with another definition')
        return found

    def collection(self, name: str) -> Collection:
        return Collection(self._session, name)

    def list_collections(self) -> list[str]:
        """The collections on the search_path, by name."""
        return self._session.run(opening.collection_names())

    def drop_collection(self, name: str) -> None:
        """Drop a collection, and its matrix unless another table uses that."""
        session = self._session
        with session.transaction():
            table = self.collection(name)._table
            namespace = session.value("SELECT cdr._schema_of($1::regclass)::text", table.name)
            session.rows(f"DROP TABLE {table.name}")
            session.rows(
                "SELECT cdr._drop_unused_frames($1::regnamespace),"
                " cdr._drop_unused_generated(ARRAY[$1::regnamespace::oid])",
                namespace,
            )
            session.rows(
                "SELECT cdr.drop_matrix(name) FROM cdr.matrices WHERE name IN ($1, $2)"
                " AND cdr._acts_for(owner) AND name NOT IN (SELECT matrix FROM cdr._attachments)",
                *(table.matrix and name, table.matrix),
            )

    def create_matrix(self, matrix: Matrix) -> None:
        """Register a named matrix. Repeating the same definition does nothing."""
        self._session.write(registry.create_matrix_statement(matrix))

    def matrix(self, name: str) -> Matrix:
        return registry.read_matrix(self._session, name)

    def drop_matrix(self, name: str) -> None:
        self._session.write("SELECT cdr.drop_matrix($1)", name)

    def attach(
        self, table: str, column: str, matrix: str, *, schema: str | None = None, fill: bool = True
    ) -> Searchable:
        """Add sketches to a column or space. On a live table, use `fill=False` and `backfill`."""
        self._session.write(
            "SELECT cdr.attach($1::regclass, $2, $3, $4)",
            opening.table_name(schema, table),
            column,
            matrix,
            fill,
        )
        return self.column(table, column, schema=schema)

    def detach(self, table: str, column: str, *, schema: str | None = None) -> None:
        """Drop a column's sketches and index. The originals stay."""
        self._session.write(
            "SELECT cdr.detach($1::regclass, $2)", opening.table_name(schema, table), column
        )

    def column(
        self,
        table: str,
        column: str,
        *,
        schema: str | None = None,
        fields: Mapping[str, int] | None = None,
        key: str | Sequence[str] | None = None,
    ) -> Searchable:
        """Any vector column, attached or not. A space's name gives that space.

        `fields` names runs of its values, where no index or matrix does. `key` names the column
        or columns that tell the rows of a view apart.
        """
        found = describe_table(
            self._session, opening.table_name(schema, table), check_name("column", column), key
        )
        if not found.is_space:
            return Column(self._session, found, column, fields)
        opening.check_fields(found, column, fields)
        return Space(self._session, found, column)

    def create_space(
        self,
        table: str,
        name: str,
        fields: Mapping[str, str | Mapping[str, Any]],
        *,
        schema: str | None = None,
    ) -> Space:
        """Name some columns of a table, and say how each is compared.

        Each field has a kind, or a dict with `kind` and optionally `scale`, `cap`, and `column` or
        `columns`. Repeating the same definition opens the space.
        """
        self._session.write(
            "SELECT cdr.create_space($1::regclass, $2, $3::json)",
            *(opening.table_name(schema, table), check_name("space", name)),
            values.json_object(fields, "fields").decode(),
        )
        return self.space(table, name, schema=schema)

    def space(self, table: str, name: str, *, schema: str | None = None) -> Space:
        found = describe_table(
            self._session, opening.table_name(schema, table), check_name("space", name)
        )
        return Space(self._session, found, name)

    def list_spaces(self) -> list[Space]:
        """The spaces of all tables that you may read, by table and name."""
        return space.list_all(self._session)

    def drop_space(self, table: str, name: str, *, schema: str | None = None) -> None:
        """Drop a space, with its index and sketches. Its columns stay."""
        self._session.write(
            "SELECT cdr.drop_space($1::regclass, $2)", opening.table_name(schema, table), name
        )

    def doctor(self, *, thorough: bool = False) -> list[Finding]:
        """What is wrong, if anything. Sketches are sampled for staleness, unless `thorough`."""
        return [
            *native.findings(self._unchecked, is_folder=self._is_folder),
            *doctor.examine(self._unchecked, thorough),
        ]

    def maintain(
        self, *, dry_run: bool = False, progress: OnProgress | None = None
    ) -> list[Repair]:
        """Do the upkeep that is due on the tables that this role owns, while they stay in use.

        A repair that fails has an `error`, and does not stop the others. With `dry_run`, it only
        says what it would begin with.
        """
        return maintain.run(self._unchecked, dry_run, progress)
