"""One psycopg connection: its statements, its transactions, and its errors as ours."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import psycopg
from psycopg import pq, sql
from psycopg.adapt import Dumper
from psycopg.rows import TupleRow, tuple_row

from cdr_pg.errors import ConflictError, Error, InvalidInputError, NotFoundError, ServerError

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


class _EncodedDumper(Dumper):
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


class Session:
    """Statements use $1 placeholders, so a % in a name needs no escape.

    None is prepared, and no adapter or setting outlives a call: the connection may be the
    user's own, or lead to a transaction pooler.
    """

    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self.connection = connection
        # What closing releases. It is kept here so that a collection keeps its server running.
        self.resources = ExitStack()
        self._lock = threading.RLock()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except psycopg.Error as cause:
            state = cause.sqlstate or ""
            kind = _ERRORS.get(state) or _ERRORS.get(state[:2], ServerError)
            if isinstance(cause, psycopg.DataError):
                kind = InvalidInputError
            error = kind(cause.diag.message_primary or str(cause))
            error.sqlstate = cause.sqlstate
            raise error from cause

    def _new_cursor(self) -> psycopg.RawCursor[TupleRow]:
        cursor = psycopg.RawCursor(self.connection, row_factory=tuple_row)
        cursor.adapters.register_dumper(Encoded, _EncodedDumper)
        return cursor

    @contextmanager
    def cursor(self) -> Iterator[psycopg.RawCursor[TupleRow]]:
        with self._guard(), self._new_cursor() as cursor:
            yield cursor

    @contextmanager
    def transaction(self, *, roll_back: bool = False) -> Iterator[None]:
        """All or nothing. Outside autocommit this is a savepoint, and the commit is the user's."""
        with self._guard():
            if not self.connection.autocommit and self._idle:
                self.rows("SELECT")
            with self.connection.transaction(force_rollback=roll_back):
                yield

    @property
    def _idle(self) -> bool:
        return self.connection.info.transaction_status == pq.TransactionStatus.IDLE

    def require_autocommit(self, what: str) -> None:
        if not (self.connection.autocommit and self._idle):
            raise ConflictError(
                f"{what} commits as it goes, so it needs an autocommit connection "
                "with no transaction open"
            )

    def rows(self, statement: str, *params: Any, binary: bool = False) -> list[TupleRow]:
        with self.cursor() as cursor:
            cursor.execute(statement.encode(), params or None, prepare=False, binary=binary)
            return cursor.fetchall() if cursor.description is not None else []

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
        with self._guard():
            with self.connection.pipeline():
                cursors = [
                    self._new_cursor().execute(statement.encode(), params, prepare=False)
                    for params in all_params
                ]
            return [cursor.fetchall() if cursor.description else [] for cursor in cursors]
