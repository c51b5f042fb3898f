"""Turning what the user passes to `connect` into a session."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import psycopg

from cdr_pg.errors import InvalidInputError, ServerError
from cdr_pg.store.connection.session import Session
from cdr_pg.store.connection.sources import OwnConnection, Source, UsersConnection, UsersPool
from cdr_pg.store.connection.target import as_folder, checked_dsn

if TYPE_CHECKING:
    from psycopg_pool import ConnectionPool

Target: TypeAlias = "str | os.PathLike[str] | psycopg.Connection[Any] | ConnectionPool[Any]"


def is_folder(target: Target) -> bool:
    return isinstance(target, str | os.PathLike) and as_folder(target) is not None


def open_session(target: Target) -> Session:
    if isinstance(target, psycopg.Connection):
        return Session(UsersConnection(target))
    if isinstance(target, str | os.PathLike):
        if (folder := as_folder(target)) is not None:
            return Session(_open_embedded(folder))
        dsn = checked_dsn(str(target))
        return Session(OwnConnection(lambda: dsn, ExitStack()))
    # Whoever has a pool has imported its package, which cdr_pg does not require.
    pools = sys.modules.get("psycopg_pool")
    if pools and isinstance(target, pools.ConnectionPool):
        return Session(UsersPool(target))
    kind = type(target).__name__
    hint = "; for asyncio, use connect_async" if kind.startswith("Async") else ""
    raise InvalidInputError(
        f"connect takes a folder, a DSN, a psycopg connection or a psycopg pool, not {kind}{hint}"
    )


def _open_embedded(folder: Path) -> Source:
    if os.name != "posix":
        raise ServerError("the embedded server needs Linux or macOS; pass a DSN")
    from cdr_pg.store.embedded.server import EmbeddedServer

    with ExitStack() as resources:
        server = EmbeddedServer(folder)
        resources.callback(server.close)
        return OwnConnection(server.locate, resources)
