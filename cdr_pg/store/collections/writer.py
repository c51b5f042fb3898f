"""Writing batches into a collection, by the cheapest route that is safe.

The caller holds the transaction. Rows are merged in id order, so two upserts cannot deadlock.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from psycopg.types.string import BytesBinaryDumper

from cdr_pg.errors import ServerError
from cdr_pg.store.collections.batches import Encoder
from cdr_pg.store.connection.session import Encoded, Session

EncodedBatch = dict[Any, tuple[Any, ...]]

# Below this many rows, a temporary table costs more than COPY saves.
_FEW_ROWS = 200
_STAGE = "pg_temp.cdr_stage"


def id_order(id_type: str) -> str:
    """The order in which rows are locked. It matches Python's, which sorts a small upsert."""
    return 'id COLLATE "C"' if id_type in ("text", "varchar") else "id"


class Writer:
    def __init__(self, session: Session, encoder: Encoder) -> None:
        self._session = session
        self._table = encoder.table.name
        self._tag = encoder.table.tag
        self._id_type = encoder.id_type
        self._column_list = encoder.columns
        self._columns = ", ".join(encoder.columns)
        self._on_conflict = "ON CONFLICT (id) DO UPDATE SET " + ", ".join(
            f"{column} = excluded.{column}" for column in encoder.columns[1:]
        )

    def write(self, batches: Iterator[EncodedBatch]) -> None:
        head = list(islice(batches, 2))
        self._claim(self._tag)
        if len(head) == 1 and len(head[0]) <= _FEW_ROWS:
            self._insert(head[0])
        elif self._lock_if_empty():
            self._load(chain(head, batches))
        else:
            self._merge(chain(head, batches))
        self._claim("")

    def _claim(self, tag: str | None) -> None:
        """Tell the triggers which sketches arrive ready-made. An empty tag ends the claim."""
        if self._tag is not None:
            self._session.rows("SELECT cdr._claim_sketches($1::regclass, $2)", self._table, tag)

    def _insert(self, batch: EncodedBatch) -> None:
        places = ", ".join(f"${n}" for n in range(1, len(self._column_list) + 1))
        self._session.pipeline(
            f"INSERT INTO {self._table} ({self._columns}) VALUES ({places}) {self._on_conflict}",
            [[row[0], *map(Encoded, row[1:])] for _, row in sorted(batch.items())],
        )

    def _lock_if_empty(self) -> bool:
        """Other writers must be kept out of a direct COPY, which cannot resolve a conflict."""
        allowed = "SELECT has_table_privilege($1, 'DELETE') AND NOT row_security_active($1)"
        any_row = f"SELECT true FROM {self._table} LIMIT 1"
        if self._session.value(any_row) or not self._session.value(allowed, self._table):
            return False
        try:
            self._session.write(f"LOCK TABLE {self._table} IN SHARE ROW EXCLUSIVE MODE NOWAIT")
        except ServerError as error:
            if error.sqlstate != "55P03":
                raise
            return False
        return not self._session.value(any_row)

    def _load(self, batches: Iterable[EncodedBatch]) -> None:
        # An index made on the empty table has guessed constants, and is slow to fill row by row.
        rebuild = self._session.value(
            "SELECT cdr._set_index_aside($1::regclass, 'embedding')", self._table
        )
        highest = None
        for batch in batches:
            # Ids that only rise cannot repeat an earlier batch's.
            if highest is not None and min(batch) <= highest:
                self._session.rows(
                    f"DELETE FROM {self._table} WHERE id = ANY ($1::{self._id_type}[])", list(batch)
                )
            highest = max(batch) if highest is None else max(highest, max(batch))
            self._copy(self._table, batch)
        if rebuild:
            self._session.rows(rebuild)

    def _merge(self, batches: Iterable[EncodedBatch]) -> None:
        self._session.rows(
            f"CREATE TABLE {_STAGE} AS SELECT {self._columns} FROM {self._table} WITH NO DATA"
        )
        storage = "".join(f", ALTER {c} SET STORAGE EXTERNAL" for c in self._column_list[1:])
        self._session.rows(f"ALTER TABLE {_STAGE} ADD cdr_arrival bigserial{storage}")
        for batch in batches:
            self._copy(_STAGE, batch)
        key = id_order(self._id_type)
        self._session.rows(
            f"INSERT INTO {self._table} ({self._columns})"
            f" SELECT DISTINCT ON ({key}) {self._columns} FROM {_STAGE}"
            f" ORDER BY {key}, cdr_arrival DESC {self._on_conflict}"
        )
        self._session.rows(f"DROP TABLE {_STAGE}")

    def _copy(self, table: str, batch: EncodedBatch) -> None:
        statement = f"COPY {table} ({self._columns}) FROM STDIN (FORMAT binary)"
        with self._session.cursor() as cursor:
            # bytea passes the encoded values through. Its default dumper is not the compiled one.
            cursor.adapters.register_dumper(bytes, BytesBinaryDumper)
            with cursor.copy(statement.encode()) as copy:
                copy.set_types([self._id_type] + ["bytea"] * (len(self._column_list) - 1))
                for row in batch.values():
                    copy.write_row(row)
