"""Where a session's connections come from: the user's connection, their pool, or our own."""

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import WeakKeyDictionary, WeakSet

import psycopg
from psycopg.pq import TransactionStatus

from cdr_pg.errors import ConflictError, ServerError
from cdr_pg.store.connection.settings import RememberingConnection
from cdr_pg.store.connection.target import open_connection

if TYPE_CHECKING:
    from psycopg_pool import ConnectionPool

Connection: TypeAlias = psycopg.Connection[Any]

# A pooler gives its clients a made-up process id in place of this one.
BACKEND_PID = "SELECT pg_catalog.pg_backend_pid()"

# Every Database on one connection or pool must agree on its process, and take the same lock.
_connection_owners: WeakKeyDictionary[Connection, tuple[int, threading.RLock]] = WeakKeyDictionary()
_pool_owners: WeakKeyDictionary[object, int] = WeakKeyDictionary()


class Source(ABC):
    # Whether the next call gets a working connection after the server has dropped one.
    recovers = False
    # Whether the connection is cdr_pg's own, with no pooler between it and the server.
    is_direct = False

    @abstractmethod
    def lend(self) -> AbstractContextManager[Connection]:
        """A connection that no other thread or process is using through cdr_pg."""

    @property
    @abstractmethod
    def connection(self) -> Connection:
        """The connection for the user's own SQL."""

    @property
    @abstractmethod
    def dsn(self) -> str: ...

    @abstractmethod
    def close(self) -> None:
        """Close what cdr_pg opened, and nothing else."""


def notice_a_drop(connection: psycopg.BaseConnection[Any]) -> None:
    """Read what the server sent to an idle connection, so that a dropped one shows as broken.

    No statement has been sent yet, so even a write can safely move to another connection.
    """
    with suppress(psycopg.OperationalError):
        if connection.pgconn.transaction_status == TransactionStatus.IDLE:
            connection.pgconn.consume_input()  # the server's last message
            connection.pgconn.consume_input()  # the end of the stream


def _is_direct(connection: Connection) -> bool:
    with suppress(psycopg.Error):
        return connection.execute(BACKEND_PID).fetchone() == (connection.info.backend_pid,)
    return False


def forked(what: str) -> ConflictError:
    return ConflictError(
        f"this {what} was opened before the process forked, and processes that share one get each"
        f" other's answers; open a {what} in each process, or give cdr_pg.connect a DSN"
    )


class UsersConnection(Source):
    def __init__(
        self, connection: Connection, dsn: str | None = None, resources: ExitStack | None = None
    ) -> None:
        self._connection = connection
        self._dsn = dsn or connection.info.dsn
        self._resources = resources or ExitStack()
        self._pid, self._lock = _connection_owners.setdefault(
            connection, (os.getpid(), threading.RLock())
        )

    @contextmanager
    def lend(self) -> Iterator[Connection]:
        connection = self.connection
        with self._lock:
            yield connection

    @property
    def connection(self) -> Connection:
        if os.getpid() != self._pid:
            raise forked("connection")
        return self._connection

    @property
    def dsn(self) -> str:
        return self._dsn

    def close(self) -> None:
        self._resources.close()


class UsersPool(Source):
    recovers = True

    def __init__(self, pool: "ConnectionPool[Connection]") -> None:
        self._pool = pool
        self._is_inherited()

    def _is_inherited(self) -> bool:
        """A pool belongs to the process that opened it, which need not be the one that made it."""
        if self._pool.closed:
            return False
        # Threads do not survive a fork. That betrays a pool that the parent never gave to us.
        workers = getattr(self._pool, "_workers", None)
        if workers and not workers[0].is_alive():
            return True
        return _pool_owners.setdefault(self._pool, os.getpid()) != os.getpid()

    def _take(self) -> Connection:
        if self._is_inherited():
            raise forked("pool")
        # After a restart of the server, every connection in the pool is dead.
        for _ in range(self._pool.max_size):
            connection = self._pool.getconn()
            notice_a_drop(connection)
            if not connection.closed:
                return connection
            self._pool.putconn(connection)
        return self._pool.getconn()

    @contextmanager
    def lend(self) -> Iterator[Connection]:
        """Nobody else can commit for a borrowed connection, so it is lent in autocommit."""
        connection = self._take()
        autocommit = connection.autocommit
        try:
            connection.autocommit = True
            yield connection
        finally:
            try:
                connection.autocommit = autocommit
            except psycopg.Error:
                if not connection.closed:
                    connection.close()  # it was left busy, and the pool will replace it
            self._pool.putconn(connection)

    @property
    def connection(self) -> Connection:
        raise ConflictError(
            "this database was opened on a pool, so it has no connection of its own;"
            " take one with pool.connection()"
        )

    @property
    def dsn(self) -> str:
        with self.lend() as connection:
            return connection.info.dsn

    def close(self) -> None:
        pass


class OwnConnection(Source):
    """A connection that is opened again after a drop, and in a forked child.

    `locate` gives the DSN each time, since an embedded server may have to be started first.
    """

    recovers = True

    def __init__(self, locate: Callable[[], str], resources: ExitStack) -> None:
        self._locate = locate
        self._dsn = locate()
        self._connection = open_connection(self._dsn, RememberingConnection)
        self.is_direct = _is_direct(self._connection)
        self._resources = resources.pop_all()
        self._lock = threading.RLock()
        self._is_inherited = self._is_closed = False
        _own_connections.add(self)

    @contextmanager
    def lend(self) -> Iterator[Connection]:
        with self._lock:
            connection = self._working()
            connection.note_settings()
            yield connection

    @property
    def connection(self) -> Connection:
        if self._is_closed or not (self._is_inherited or self._connection.broken):
            return self._connection
        with self._lock:
            return self._working()

    @property
    def dsn(self) -> str:
        return self._dsn

    def _working(self) -> RememberingConnection:
        if self._is_closed:
            raise ServerError("the connection is closed")
        old = self._connection
        if not self._is_inherited:
            with old.lock:
                notice_a_drop(old)
            if not old.broken:
                return old
            if old.is_in_transaction_block:
                raise ServerError(
                    "the connection was lost, and your transaction with it; leave the"
                    " `with db.connection.transaction()` block and run it again"
                )
        self._dsn = self._locate()
        new = open_connection(self._dsn, RememberingConnection, context=old.adapters)
        try:
            self.is_direct = _is_direct(new)
            new.take_over_from(old)
        except BaseException:
            new.close()
            raise
        old.close()
        self._connection, self._is_inherited = new, False
        return new

    def leave_to_parent(self) -> None:
        """Cut a forked child off from the parent's socket, so that nothing it does gets there."""
        self._lock = threading.RLock()
        self._is_inherited = self._connection.broken or not self._connection.closed
        if not self._connection.closed:
            nowhere = os.open(os.devnull, os.O_RDWR)
            os.dup2(nowhere, self._connection.fileno(), inheritable=False)
            os.close(nowhere)

    def close(self) -> None:
        self._is_closed = True
        with self._resources:
            self._connection.close()


_own_connections: WeakSet[OwnConnection] = WeakSet()


def _leave_all_to_parent() -> None:
    for source in _own_connections:
        source.leave_to_parent()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_all_to_parent)
