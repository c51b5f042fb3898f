"""Filling a field's column from its text, while the table stays in use.

Beside each vector stands a digest of the model's name and of the text that it came from. A row is
due when that differs from today's, so there is no queue or trigger to keep, and nothing to resume.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

from psycopg.rows import TupleRow
from tqdm import tqdm

from cdr_pg import embedding
from cdr_pg.embedding.digests import digest_column
from cdr_pg.errors import ConflictError, Error, InvalidInputError
from cdr_pg.store.connection.session import Session, literal, quote
from cdr_pg.store.results import OnProgress, Progress
from cdr_pg.store.search.table import Table

# Well under deadlock_timeout, so that a batch gives way before a user's write could be cancelled.
_PATIENCE = "100ms"
_LOCK_NOT_AVAILABLE, _NOT_PERMITTED = "55P03", "42501"
_WIDTH = "SELECT atttypmod FROM pg_attribute WHERE attrelid = $1::regclass AND attname = $2"
_ALL_FIELDS = """
SELECT name, key, value::text FROM cdr.spaces, json_each(fields) WHERE table_name = $1::regclass
"""


class Due(NamedTuple):
    """SQL for a row's text, for the digest that it should have, and for whether it is due."""

    text: str
    today: str
    test: str

    @classmethod
    def of(cls, declared: Mapping[str, Any], *, has_digests: bool = True) -> Self:
        vector, digest = quote(declared["column"]), quote(digest_column(declared["column"]))
        text = f'{quote(declared["of"])}::text COLLATE "C"'
        text = f"CASE WHEN {text} ~ '[^[:space:]]' THEN {text} END"
        # A % or a $1 in the literal is safe, since the server itself finds the placeholders.
        today = f"pg_catalog.hashtextextended({literal(declared['model'] + ' ')} || {text}, 0)"
        if not has_digests:
            return cls(text, today, f"({vector} IS NULL AND {text} IS NOT NULL)")
        is_lost = f"{vector} IS NULL AND {digest} IS NOT NULL"
        return cls(text, today, f"({digest} IS DISTINCT FROM {today} OR {is_lost})")


class Filling:
    """One field's vectors. A row without text has none."""

    def __init__(self, session: Session, table: Table, declared: Mapping[str, Any]) -> None:
        self._session, self._table = session, table
        self._model: str = declared["model"]
        self._column: str = declared["column"]
        vector, digest = quote(self._column), quote(digest_column(self._column))
        self._text, self._today, self._is_due = Due.of(declared)
        self._keys = ", ".join(map(quote, table.key_types))
        self._given_key = ", ".join(
            f"${place}::text::{table.columns[name].sql}"
            for place, name in enumerate(table.key_types, start=1)
        )
        last = len(table.key_types)
        # If the text has changed since it was read, nothing is written, and the row stays due.
        self._update = (
            f"UPDATE {table.name} SET {vector} = ${last + 1}::text::real[], {digest} = ${last + 2}"
            f" WHERE ({self._keys}) = ({self._given_key})"
            f" AND {self._today} IS NOT DISTINCT FROM ${last + 2}::bigint RETURNING true"
        )

    def prepare(self) -> int:
        """Add the digests' column if it is not there, and count the rows that are due."""
        name, digest = self._table.name, digest_column(self._column)
        if digest not in self._table.columns:
            embedding.load(self._model)  # a model that cannot be had leaves the table as it was
            add = f"ALTER TABLE {name} ADD COLUMN IF NOT EXISTS {quote(digest)} bigint"
            try:
                with self._waiting_at_most("2s"):
                    self._session.rows(add)
            except Error as error:
                if error.sqlstate not in (_LOCK_NOT_AVAILABLE, _NOT_PERMITTED):
                    raise
                raise ConflictError(
                    f"the first embed() adds a column, but could not: {error}."
                    f" Have the table's owner run: {add}"
                ) from error
        return int(self._session.value(f"SELECT count(*) FROM {name} WHERE {self._is_due}"))

    def batches(self, size: int) -> Iterator[tuple[int, int]]:
        """Go through the table once. Yields the rows that each batch read, and that it wrote."""
        spelled_key = ", ".join(f"{quote(name)}::text" for name in self._table.key_types)
        after: list[str] = []
        while rows := self._session.read(
            f"SELECT ARRAY[{spelled_key}] AS cdr_key, {self._text} AS cdr_text,"
            f" {self._today} AS cdr_digest FROM {self._table.name} WHERE {self._is_due}"
            + (f" AND ({self._keys}) > ({self._given_key})" if after else "")
            + f" ORDER BY {self._keys} LIMIT {size}",
            *after,
        ):
            vectors = self._vectors(rows)
            yield (
                len(rows),
                self._write([(*key, vectors.get(text), digest) for key, text, digest in rows]),
            )
            after = rows[-1][0]

    def _vectors(self, rows: list[TupleRow]) -> dict[str, str]:
        """Each distinct text's vector, spelled as an array."""
        texts = list(dict.fromkeys(text for _, text, _ in rows if text is not None))
        if not texts:
            return {}
        vectors = embedding.load(self._model).rows(texts)
        [(width,)] = self._session.read(_WIDTH, self._table.name, self._column)
        if width > 0 and width != vectors.shape[1]:
            raise InvalidInputError(
                f"the model {self._model!r} gives {vectors.shape[1]} values,"
                f' but column "{self._column}" has {width} dimensions'
            )
        form = "{" + ",".join(["%.9g"] * vectors.shape[1]) + "}"
        return {text: form % tuple(row) for text, row in zip(texts, vectors.tolist(), strict=True)}

    def _write(self, rows: list[tuple[Any, ...]]) -> int:
        try:
            with self._waiting_at_most(_PATIENCE):
                return sum(map(len, self._session.pipeline(self._update, rows)))
        except Error as error:
            if error.sqlstate != _LOCK_NOT_AVAILABLE:
                raise
        # One row at a time holds no lock while it waits, and so is never part of a deadlock.
        return sum(len(self._session.rows(self._update, *row)) for row in rows)

    @contextmanager
    def _waiting_at_most(self, time: str) -> Iterator[None]:
        with self._session.transaction():
            self._session.rows(f"SET LOCAL lock_timeout = '{time}'")
            yield


def fill(
    session: Session,
    table: Table,
    definition: Mapping[str, Mapping[str, Any]],
    batch_rows: int,
    progress: OnProgress,
) -> int:
    session.require_autocommit("embedding")
    table.require_key()
    chosen = _to_fill(definition, session.read(_ALL_FIELDS, table.name))
    fillings = [Filling(session, table, declared) for declared in chosen]
    counts = [filling.prepare() for filling in fillings]
    done = written = 0
    for filling, count in zip(fillings, counts, strict=True):
        for read, changed in filling.batches(batch_rows) if count else ():
            done, written = done + read, written + changed
            progress(Progress("embedding", done, max(done, sum(counts))))
    return written


@contextmanager
def reporting(progress: OnProgress | bool | None) -> Iterator[OnProgress]:
    """The user's function, or else a bar: always if True, and on a terminal if None."""
    if callable(progress):
        yield progress
        return
    hidden = None if progress is None else not progress
    with tqdm(desc="embedding", unit=" rows", disable=hidden, delay=0 if progress else 1) as bar:

        def show(now: Progress) -> None:
            bar.total = now.total
            bar.update(now.done - bar.n)

        yield show


def _to_fill(
    definition: Mapping[str, Mapping[str, Any]], all_fields: list[TupleRow]
) -> list[Mapping[str, Any]]:
    """One field for each column. No other field of the table may expect other vectors there."""
    by_column = {f["column"]: f for f in definition.values() if f.get("model") and f.get("of")}
    if not by_column:
        raise ConflictError('no field of this space has both a "model" and an "of"')
    for space, field, spelled in all_fields:
        other = json.loads(spelled)
        ours = by_column.get(other.get("column"))
        if ours and any(other.get(key, ours[key]) != ours[key] for key in ("model", "of")):
            raise ConflictError(
                f'field "{field}" of space "{space}" has another "model" or "of" for column'
                f' "{ours["column"]}"; drop that space, or give each model a column of its own'
            )
    return list(by_column.values())
