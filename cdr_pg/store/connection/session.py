"""Statements and transactions on a source of connections, with psycopg's errors as ours."""

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from typing import Any, NoReturn, Self

import psycopg
from psycopg import pq, sql
from psycopg.adapt import Dumper
from psycopg.rows import TupleRow, tuple_row

from cdr_pg.errors import (
    WITHOUT_NATIVE,
    ConflictError,
    Error,
    InvalidInputError,
    NotFoundError,
    ServerError,
)
from cdr_pg.store.connection import turns
from cdr_pg.store.connection.sources import Connection, Source, UsersConnection
from cdr_pg.store.connection.steps import Outcome, Result, Statement, Steps, advance, read

_MAX_NAME_BYTES = 63
# By SQLSTATE, or by its two-character class.
_ERRORS: dict[str, type[Error]] = {
    "22": InvalidInputError,
    "23": InvalidInputError,
    "54": InvalidInputError,
    "42704": NotFoundError,
    "42P01": NotFoundError,
    "2BP01": ConflictError,
    "42710": ConflictError,
    "42P07": ConflictError,
    "55000": ConflictError,
}


class Encoded(bytes):
    """A parameter that is already in the binary format of the type that the statement expects."""


class EncodedDumper(Dumper):
    format = pq.Format.BINARY

    def dump(self, obj: Encoded) -> bytes:
        return obj


def check_name(what: str, name: object) -> str:
    """PostgreSQL would cut a longer name short without an error."""
    if not isinstance(name, str) or "\0" in name:
        raise InvalidInputError(f"the {what} name must be text without NUL, not {name!r}")
    size = len(name.encode(errors="replace"))
    if not 1 <= size <= _MAX_NAME_BYTES:
        raise InvalidInputError(
            f'the {what} name "{name}" has {size} bytes, but a name must have 1 to 63'
        )
    return name


def quote(*names: str | None) -> str:
    """A quoted identifier, qualified by the parts that are not None."""
    return sql.Identifier(*(name for name in names if name is not None)).as_string()


def literal(value: object) -> str:
    return sql.Literal(value).as_string().strip()


def as_ours(cause: psycopg.Error, lost: bool) -> Error:
    state = cause.sqlstate or ""
    kind = _ERRORS.get(state) or _ERRORS.get(state[:2], ServerError)
    if isinstance(cause, psycopg.DataError):
        kind = InvalidInputError
    # psycopg decodes by the user's encoding, which an aborted transaction has brought back.
    sent = cause.pgresult and cause.pgresult.error_field(pq.DiagnosticField.MESSAGE_PRIMARY)
    message = sent.decode(errors="replace") if sent else str(cause)
    if state == "58P01" and "cdr_native" in message:
        message = f"{message}; {WITHOUT_NATIVE}"
    if lost:
        message = (
            f"{message.strip()}; the connection was lost, so a write that was under way may or may"
            " not have been committed, and an open transaction was rolled back"
        )
    error = kind(message)
    error.sqlstate = cause.sqlstate
    return error


def is_idle(connection: psycopg.BaseConnection[Any]) -> bool:
    return connection.pgconn.transaction_status == pq.TransactionStatus.IDLE


def _new_cursor(
    connection: Connection, kind: type[psycopg.RawCursor[Any]] = psycopg.RawCursor
) -> psycopg.RawCursor[TupleRow]:
    cursor = kind(connection, row_factory=tuple_row)
    cursor.adapters.register_dumper(Encoded, EncodedDumper)
    return cursor


def _fetch(cursor: psycopg.RawCursor[TupleRow]) -> list[TupleRow]:
    """Fetching also waits for the result, which in a pipeline has not arrived yet."""
    if cursor.pgresult is not None and cursor.pgresult.status != pq.ExecStatus.TUPLES_OK:
        return []
    try:
        return cursor.fetchall()
    except psycopg.ProgrammingError:
        if cursor.pgresult is None or cursor.pgresult.status != pq.ExecStatus.COMMAND_OK:
            raise
        return []


@lru_cache(maxsize=64)
def _same_object(text: str) -> bytes:
    """A cursor keeps its adapters while it is given the very same statement."""
    return text.encode()


def execute_arguments(statement: Statement, is_direct: bool) -> dict[str, Any]:
    """With `prepare=None`, psycopg prepares a statement once it has seen it a few times."""
    text, params, binary, repeats = statement
    return {
        "query": _same_object(text) if repeats else text.encode(),
        "params": params or None,
        "prepare": None if repeats and is_direct else False,
        "binary": binary,
    }


class _CursorInPipeline(psycopg.RawCursor[Any]):
    """Inside the user's pipeline, it waits for each result as any other cursor does."""

    def execute(self, query: Any, params: Any = None, **options: Any) -> Self:
        super().execute(query, params, **options)
        _fetch(self)
        if self.rownumber:
            self.scroll(0, "absolute")
        return self

    def copy(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ConflictError(
            "writing many rows uses COPY, which PostgreSQL does not allow in a pipeline;"
            " call it outside `connection.pipeline()`"
        )


def _set_encoding(connection: Connection, encoding: str) -> None:
    # In a pipeline, libpq learns of the change only when an inner block ends.
    with connection.pipeline() if connection.pgconn.pipeline_status else nullcontext():
        statement = f"SET client_encoding = {literal(encoding)}"
        _new_cursor(connection).execute(statement.encode(), prepare=False)


@contextmanager
def _speaking_utf8(connection: Connection, encoding: bytes | None) -> Iterator[None]:
    """Our statements and binary values are UTF-8. The user's encoding comes back afterwards."""
    _set_encoding(connection, "UTF8")
    try:
        yield
    finally:
        # A failed transaction takes no statement, but its rollback undoes the change.
        has_failed = connection.pgconn.transaction_status == pq.TransactionStatus.INERROR
        if encoding and not (has_failed or connection.closed):
            _set_encoding(connection, encoding.decode())


def _alone(connection: Connection) -> AbstractContextManager[None]:
    """An open pipeline has kept the lock for itself, and would wait for us."""
    connection.lock.acquire()
    if connection.pgconn.pipeline_status:
        connection.lock.release()
        return nullcontext()
    return turns.taken(connection, threading.get_ident)


class _Held(threading.local):
    connection: Connection | None = None
    pid = 0
    # The cursor of the last search. Using it again takes a good part off a search's time.
    cursor: psycopg.RawCursor[TupleRow] | None = None


class Session:
    """Statements use $1 placeholders, so a % in a name needs no escape.

    No adapter or setting outlives a call, and nothing is prepared unless the source `is_direct`:
    the connection may be the user's own, or lead to a transaction pooler. Each call may get
    another connection, unless it is made inside `hold` or `transaction`.
    """

    def __init__(self, source: Source | Connection) -> None:
        self.source = source if isinstance(source, Source) else UsersConnection(source)
        self._held = _Held()

    @property
    def _held_connection(self) -> Connection | None:
        """A forked child inherits the forking thread's hold, and must not use it."""
        return self._held.connection if self._held.pid == os.getpid() else None

    @property
    def connection(self) -> Connection:
        """The connection that this thread holds, or else the source's only one."""
        return self._held_connection or self.source.connection

    @contextmanager
    def hold(self, *, alone: bool = True) -> Iterator[Connection]:
        """Keep one connection for this thread, speaking UTF-8, with its errors raised as ours.

        Other threads' own statements wait too, unless `alone` is off. That is for a block that
        runs the user's code, which may be waiting for such a thread.
        """
        connection = self._held_connection
        try:
            if connection is not None:
                yield connection
                return
            with self.source.lend() as connection, _alone(connection) if alone else nullcontext():
                encoding = connection.pgconn.parameter_status(b"client_encoding")
                self._held.connection, self._held.pid = connection, os.getpid()
                try:
                    if encoding == b"UTF8":
                        yield connection
                    else:
                        with _speaking_utf8(connection, encoding):
                            yield connection
                finally:
                    self._held.connection = None
        except psycopg.Error as cause:
            raise as_ours(cause, lost=connection is not None and connection.broken) from cause

    @contextmanager
    def cursor(self) -> Iterator[psycopg.RawCursor[TupleRow]]:
        with self.hold() as connection:
            kind = _CursorInPipeline if connection.pgconn.pipeline_status else psycopg.RawCursor
            with _new_cursor(connection, kind) as cursor:
                yield cursor

    @contextmanager
    def transaction(self, *, roll_back: bool = False) -> Iterator[None]:
        """All or nothing. Outside autocommit this is a savepoint, and the commit is the user's."""
        with self.hold() as connection:
            if not connection.autocommit and is_idle(connection):
                self.rows("SELECT")
            with connection.transaction(force_rollback=roll_back):
                yield

    def require_autocommit(self, what: str) -> None:
        with self.hold() as connection:
            is_free = is_idle(connection) and not connection.pgconn.pipeline_status
            if not (connection.autocommit and is_free):
                raise ConflictError(
                    f"{what} commits as it goes, so it needs an autocommit connection "
                    "with no transaction open, and no pipeline"
                )

    def rows(self, statement: str, *params: Any, binary: bool = False) -> list[TupleRow]:
        """Run a statement once, whatever happens to the connection."""
        with self.hold() as connection:
            return self._execute(connection, [Statement(statement, params, binary)])[0]

    def read(self, statement: str, *params: Any, binary: bool = False) -> list[TupleRow]:
        """As `rows`, for a statement that changes nothing, and so may be sent a second time."""
        return self.run(read(statement, *params, binary=binary))

    def value(self, statement: str, *params: Any) -> Any:
        """The first column of the first row, or None."""
        rows = self.rows(statement, *params)
        return rows[0][0] if rows else None

    def write(self, statement: str, *params: Any) -> list[TupleRow]:
        """As `rows`, but a failure leaves the user's transaction usable."""
        with self.transaction():
            return self.rows(statement, *params)

    def pipeline(self, statement: str, all_params: Sequence[Sequence[Any]]) -> list[list[TupleRow]]:
        """Run a statement once for each set of parameters, without waiting in between."""
        with self.hold() as connection:
            return self._execute(
                connection, [Statement(statement, params) for params in all_params]
            )

    def run(self, job: Steps[Result]) -> Result:
        outcome: Outcome = None
        while not isinstance(step := advance(job, outcome), StopIteration):
            try:
                outcome = self._read_step(step)
            except Error as error:
                outcome = error
        result: Result = step.value
        return result

    def _read_step(self, step: Sequence[Statement]) -> list[list[TupleRow]]:
        """After a drop it is sent again, unless it was in a transaction, which saw other rows."""
        may_repeat = self.source.recovers and self._held_connection is None
        with self.hold() as connection:
            may_repeat = may_repeat and connection.autocommit and is_idle(connection)
            try:
                return self._execute(connection, step)
            except psycopg.Error:
                if not (may_repeat and connection.broken):
                    raise
        with self.hold() as connection:
            return self._execute(connection, step)

    def _execute(self, connection: Connection, step: Sequence[Statement]) -> list[list[TupleRow]]:
        if len(step) == 1 and step[0].repeats:
            cursor = self._held.cursor
            if cursor is None or cursor.connection is not connection:
                cursor = self._held.cursor = _new_cursor(connection)
            return [_fetch(cursor.execute(**execute_arguments(step[0], self.source.is_direct)))]
        with connection.pipeline() if len(step) > 1 else nullcontext():
            cursors = [_new_cursor(connection).execute(**execute_arguments(s, False)) for s in step]
        return [_fetch(cursor) for cursor in cursors]
