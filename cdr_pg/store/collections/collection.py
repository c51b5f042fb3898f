"""A collection: an ordinary table with an id, JSON metadata and a vector column."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from psycopg.types.json import Jsonb

from cdr_pg.errors import ConflictError, InvalidInputError
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.store import values
from cdr_pg.store.collections import batches
from cdr_pg.store.collections.batches import Batch, Encoder, Metadata
from cdr_pg.store.collections.writer import Writer, id_order
from cdr_pg.store.connection import wire
from cdr_pg.store.connection.session import Session, literal, quote
from cdr_pg.store.connection.steps import Steps
from cdr_pg.store.results import OnProgress, Record
from cdr_pg.store.schema import registry
from cdr_pg.store.search import conditions, indexing, misspellings, opening
from cdr_pg.store.search.column import Column
from cdr_pg.store.search.column_reader import ColumnReader
from cdr_pg.store.search.opening import COLUMN as COLUMN
from cdr_pg.store.search.options import Arguments
from cdr_pg.store.search.table import Table, is_sketched

_GRANTED = """
SELECT bool_and(has_column_privilege($1::regclass, (parse_ident(name))[1], privilege))
FROM unnest($2::text[]) AS name, unnest($3::text[]) AS privilege
"""
# Citus cannot lock rows across shards, and locking takes the right to update.
_MAY_LOCK_ROWS = """
SELECT NOT cdr._is_distributed($1::regclass) AND has_any_column_privilege($1::regclass, 'UPDATE')
"""
_INDEXED = """
SELECT true FROM cdr.indexes WHERE table_name = $1::regclass AND column_name = 'embedding' AND valid
"""


def create_table(
    session: Session,
    name: str,
    coordinates: Coordinates,
    *,
    id_type: type,
    keep_originals: bool,
    sparse: bool,
    distributed: bool = False,
) -> None:
    """The table has sketches if `coordinates` is a matrix."""
    if id_type not in values.ID_TYPES:
        raise InvalidInputError(f"id_type must be int, str or uuid.UUID, not {id_type!r}")
    table = quote(name)
    columns = [
        f"id {values.ID_TYPES[id_type]} PRIMARY KEY",
        "metadata jsonb NOT NULL DEFAULT '{}' CONSTRAINT metadata_nesting"
        f" CHECK (NOT metadata @? 'strict $.**{{{values.MAX_NESTING + 1} to last}}')",
    ]
    with session.transaction():
        if keep_originals:
            pgvector = session.value(
                "SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'vector'"
            )
            kind = f"{pgvector}.{'sparsevec' if sparse else 'vector'}({coordinates.dims})"
            wide = coordinates.dims > wire.MAX_VECTOR_DIMS and not sparse
            columns.append(f"{COLUMN} {'real[]' if wide else kind}")
        session.rows(f"CREATE TABLE {table} ({', '.join(columns)})")
        if isinstance(coordinates, Matrix):
            session.rows(registry.create_matrix_statement(coordinates))
            function = "attach" if keep_originals else "add_sketch_columns"
            session.rows(
                f"SELECT cdr.{function}($1::regclass, $2, $3)", table, COLUMN, coordinates.name
            )
        else:
            record = json.dumps({"cdr_dims": coordinates.dims, "cdr_fields": coordinates.fields})
            session.rows(f"COMMENT ON COLUMN {table}.{COLUMN} IS {literal(record)}")
        if distributed:
            session.rows("SELECT cdr.distribute($1::regclass, 'id')", table)


class Collection(Column):
    """Get one from `Database.create_collection` or `Database.collection`."""

    def __init__(self, session: Session, name: str) -> None:
        with session.transaction():
            super().__init__(session, session.run(opening.collection_table(name)), COLUMN)
        self.name = name
        self._id_type = self._table.key_types["id"]

    def _open(self, table: Table, name: str) -> Steps[ColumnReader]:
        return opening.collection(table, self._session.run)

    @property
    def _shape(self) -> Coordinates:
        if self._reader.coordinates is None:
            raise ConflictError(f'the vectors of collection "{self.name}" have no declared width')
        return self._reader.coordinates

    @property
    def id_type(self) -> type:
        """int, str or uuid.UUID."""
        return values.SUPPORTED_ID_TYPES[self._id_type]

    def upsert(
        self,
        ids: Iterable[Any],
        vectors: VectorsLike,
        metadata: Iterable[Metadata] | None = None,
    ) -> int:
        """Insert or replace rows, all or nothing, and return how many were given.

        Iterators and memory-mapped arrays are streamed. The last of a repeated id wins. Without
        `metadata`, existing rows keep theirs.
        """
        at_hand = list, tuple, range, np.ndarray, type(None)
        is_lazy = not all(isinstance(part, at_hand) for part in (ids, vectors, metadata))
        with nullcontext() if is_lazy else self._session.hold():
            return self.upsert_batches([(ids, vectors, metadata)])

    def upsert_batches(
        self, source: Iterable[tuple[Iterable[Any], VectorsLike, Iterable[Metadata] | None]]
    ) -> int:
        """`upsert` for a stream of (ids, vectors, metadata), as one transaction."""
        count = 0

        def counted() -> Iterator[Batch]:
            nonlocal count
            for parts in source:
                for batch in batches.split(*parts, self._shape):
                    count += len(batch[0])
                    yield batch

        stream = counted()
        first = next(stream, None)
        if first is None:
            return 0
        with self._session.hold(alone=False), self._session.transaction():
            # Under this lock the column cannot move to another matrix, as it may have before.
            self._session.rows(f"SELECT FROM {self._table.name} WHERE false")
            if self._current_tag() != self._table.tag:
                self._reload()
            table, matrix = self._table, self._reader.matrix
            if table.source and not self._may_use_sketches("SELECT", "INSERT", "UPDATE"):
                # The triggers make them instead.
                table, matrix = replace(table, tag=None, re=None, im=None), None
            encoder = Encoder(table, self._shape, matrix, self._id_type, first[2] is not None)
            Writer(self._session, encoder).write(encoder.stream(first, stream))
        return count

    def _may_use_sketches(self, *privileges: str) -> bool:
        """A role may have been granted only the columns that it knows of."""
        table = self._table
        return self.sketched and bool(
            self._session.read(_GRANTED, table.name, [table.re, table.im], list(privileges))[0][0]
        )

    def _current_tag(self) -> Any:
        arguments = self._table.name, COLUMN
        if not self._session.run(is_sketched(*arguments)):
            return None
        return self._session.value(
            "SELECT (cdr._current_attachment($1::regclass, $2)).tag", *arguments
        )

    def get(self, ids: Iterable[Any]) -> list[Record]:
        """The rows that exist, in the order of `ids`."""
        wanted = self._checked(ids)
        found = {
            record.id: record
            for record in self._records(f"WHERE id = ANY ($1::{self._id_type}[])", wanted)
        }
        return [found[key] for key in wanted if key in found]

    def delete(
        self,
        ids: Iterable[Any] | None = None,
        *,
        filter: Mapping[str, Any] | None = None,
        where: str | None = None,
        where_args: Mapping[str, Any] | None = None,
    ) -> int:
        """Delete the rows that meet all of `ids`, `filter` and `where`, and return how many.

        A test that every row meets because none has its name, such as a misspelt `$ne`, is refused.
        """
        chosen, arguments = conditions.render(
            self._table, filter, where, where_args, metadata_first=True
        )
        wanted = [] if ids is None else self._checked(ids)
        if ids is not None:
            chosen = f"{chosen or 'true'} AND id = ANY ($2::{self._id_type}[])"
        elif chosen is None:
            raise InvalidInputError(
                'delete needs ids or a condition; to delete every row, pass where="true"'
            )
        with self._session.transaction():
            guard = misspellings.guard_deletion(self._table, filter, has_ids=ids is not None)
            self._session.run(guard)
            statement = f"DELETE FROM {self._table.name} WHERE {self._in_lock_order(chosen)}"
            params = [Jsonb(json.loads(arguments or "{}")), *([] if ids is None else [wanted])]
            return self._count_changes(statement, *params)

    def update_metadata(
        self, ids: Iterable[Any], metadata: Iterable[Metadata], *, merge: bool = False
    ) -> int:
        """Replace the metadata of rows, all or nothing, and return how many of them exist.

        With `merge`, top-level keys that are not given keep their values. The last of a repeated
        id wins.
        """
        wanted = self._checked(ids)
        if isinstance(metadata, str | bytes | Mapping) or not isinstance(metadata, Iterable):
            raise InvalidInputError("metadata must be a list, with one item for each row")
        documents = [values.json_object({} if m is None else m, "metadata") for m in metadata]
        if len(documents) != len(wanted):
            raise InvalidInputError("ids and metadata must have the same length")
        by_id = dict(zip(wanted, map(bytes.decode, documents), strict=True))
        kept = "coalesce(metadata, '{}') || " if merge else ""
        with self._session.transaction():
            return self._count_changes(
                f"UPDATE {self._table.name} SET metadata = {kept}cdr_metadata"
                f" FROM unnest($1::{self._id_type}[], $2::text[]::jsonb[])"
                " AS cdr_given (cdr_id, cdr_metadata) WHERE id = cdr_id"
                f" AND {self._in_lock_order(f'id = ANY ($1::{self._id_type}[])')}",
                *(list(by_id), list(by_id.values())),
            )

    def _in_lock_order(self, chosen: str) -> str:
        """Locking rows in the order that upserts use rules out a deadlock with one."""
        table = self._table.name
        if not self._session.value(_MAY_LOCK_ROWS, table):
            return chosen
        order = id_order(self._id_type)
        return f"id IN (SELECT id FROM {table} WHERE {chosen} ORDER BY {order} FOR UPDATE)"

    def _count_changes(self, statement: str, *params: Any) -> int:
        return len(self._session.rows(f"{statement} RETURNING 1", *params))

    def __iter__(self) -> Iterator[Record]:
        """Every row in id order, fetched a page at a time."""
        page = f"ORDER BY id LIMIT {batches.batch_rows(self._shape.dims)}"
        records = self._records(page)
        while records:
            yield from records
            records = self._records(f"WHERE id > $1 {page}", records[-1].id)

    def _build_index(
        self, settings: Arguments, concurrently: bool, progress: OnProgress | None
    ) -> None:
        """Unless told otherwise, a new index is on the originals if they are kept and fit."""
        build = partial(super()._build_index, concurrently=concurrently, progress=progress)
        if "source" in settings or self._session.read(_INDEXED, self._table.name):
            build(settings)
            return
        if self.keeps_originals:
            try:
                build(settings | {"source": ("text", "originals")})
                return
            except InvalidInputError as error:
                if error.sqlstate != indexing.TOO_WIDE or not self.sketched:
                    raise
        build(settings | {"source": ("text", "sketches")})

    def _checked(self, ids: Iterable[Any]) -> list[Any]:
        if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
            raise InvalidInputError("ids must be a list, with one item for each row")
        return [values.checked_id(value, self._id_type) for value in ids]

    def _records(self, clause: str, *params: Any) -> list[Record]:
        table, kind = self._table, self._table.source_type or ""
        if table.source and not self._may_use_sketches("SELECT"):
            table = replace(table, re=None, im=None)
        vectors = [
            table.as_bytes(table.source, kind) if table.source else "NULL::bytea",
            *(table.as_bytes(c, "vector") if c else "NULL::bytea" for c in (table.re, table.im)),
        ]
        rows = self._session.read(
            f"SELECT id, metadata::text, {', '.join(vectors)} FROM {table.name} {clause}",
            *params,
            binary=True,
        )
        return [
            Record(
                key,
                original and wire.decode_vector(original, kind),
                re and wire.decode_vector(re, "vector") + 1j * wire.decode_vector(im, "vector"),
                json.loads(metadata or "{}"),
            )
            for key, metadata, original, re, im in rows
        ]
