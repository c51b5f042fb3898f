"""Where an async session's connections come from: the user's connection or pool, or our own."""

import asyncio
import os
import sys
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import WeakKeyDictionary

import psycopg

from cdr_pg.errors import InvalidInputError
from cdr_pg.store.connection.sources import BACKEND_PID, forked, notice_a_drop
from cdr_pg.store.connection.target import as_folder, checked_dsn, not_reached

if TYPE_CHECKING:
    from psycopg_pool import AsyncConnectionPool

Connection: TypeAlias = psycopg.AsyncConnection[Any]
Target: TypeAlias = "str | Connection | AsyncConnectionPool[Any]"

# Every AsyncDatabase on one connection must agree on its process, and take the same lock.
_owners: WeakKeyDictionary[Connection, tuple[int, asyncio.Lock]] = WeakKeyDictionary()


class Source(ABC):
    """`recovers` and `is_direct` mean what they do in the sync client's sources."""

    recovers = False
    is_direct = False

    @abstractmethod
    async def take(self) -> Connection:
        """A connection that no other task is using through cdr_pg. It is safe to cancel."""

    @abstractmethod
    async def give_back(self, connection: Connection) -> None: ...

    async def close(self) -> None:  # noqa: B027
        """Close what cdr_pg opened, and nothing else."""


class UsersConnection(Source):
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._pid, self._lock = _owners.setdefault(connection, (os.getpid(), asyncio.Lock()))

    async def take(self) -> Connection:
        if os.getpid() != self._pid:
            raise forked("connection")
        await self._lock.acquire()
        return self._connection

    async def give_back(self, connection: Connection) -> None:
        self._lock.release()


class OwnConnection(UsersConnection):
    """It is opened again after a drop."""

    recovers = True

    def __init__(self, dsn: str, connection: Connection, is_direct: bool) -> None:
        super().__init__(connection)
        self._dsn, self.is_direct = dsn, is_direct
        self._is_closed = False

    async def take(self) -> Connection:
        connection = await super().take()
        notice_a_drop(connection)
        if connection.closed and not self._is_closed:
            try:
                self._connection, self.is_direct = await _connect(self._dsn)
            except BaseException:
                self._lock.release()
                raise
        return self._connection

    async def close(self) -> None:
        """Calls that have begun finish first."""
        self._is_closed = True
        async with self._lock:
            await self._connection.close()


class UsersPool(Source):
    """A connection is lent in autocommit, which spares a read its BEGIN and COMMIT."""

    recovers = True

    def __init__(self, pool: "AsyncConnectionPool[Connection]") -> None:
        self._pool = pool
        self._autocommit: dict[Connection, bool] = {}

    async def take(self) -> Connection:
        connection = await self._working()
        self._autocommit[connection] = connection.autocommit
        try:
            await connection.set_autocommit(True)
        except BaseException:
            await self.give_back(connection)
            raise
        return connection

    async def _working(self) -> Connection:
        # After a restart of the server, every connection in the pool is dead.
        for _ in range(self._pool.max_size):
            connection = await self._pool.getconn()
            notice_a_drop(connection)
            if not connection.closed:
                return connection
            await self._pool.putconn(connection)
        return await self._pool.getconn()

    async def give_back(self, connection: Connection) -> None:
        try:
            await connection.set_autocommit(self._autocommit.pop(connection))
        except psycopg.Error:
            if not connection.closed:
                await connection.close()  # it was left busy, and the pool will replace it
        finally:
            await self._pool.putconn(connection)


async def open_source(target: Target) -> Source:
    if isinstance(target, psycopg.AsyncConnection):
        return UsersConnection(target)
    if isinstance(target, str | os.PathLike):
        if as_folder(target) is not None:
            raise InvalidInputError(
                "connect_async takes no folder; keep `db = cdr_pg.connect(folder)` open,"
                " and pass db.dsn"
            )
        dsn = checked_dsn(target)
        return OwnConnection(dsn, *await _connect(dsn))
    pools = sys.modules.get("psycopg_pool")
    if pools and isinstance(target, pools.AsyncConnectionPool):
        return UsersPool(target)
    raise InvalidInputError(
        "connect_async takes a DSN, or psycopg's AsyncConnection or AsyncConnectionPool,"
        f" not {type(target).__name__}"
    )


async def _connect(dsn: str) -> tuple[Connection, bool]:
    """A connection, and whether it is direct."""
    try:
        connection = await psycopg.AsyncConnection.connect(
            dsn, autocommit=True, client_encoding="UTF8"
        )
    except psycopg.Error as error:
        raise not_reached(error) from None
    try:
        row = await (await connection.execute(BACKEND_PID)).fetchone()
    except BaseException as error:
        await connection.close()
        if isinstance(error, psycopg.Error):
            raise not_reached(error) from None
        raise
    return connection, row == (connection.info.backend_pid,)
