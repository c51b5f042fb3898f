"""Telling a folder from a DSN, and connecting without ever echoing a password."""

import os
import re
from pathlib import Path
from typing import Any, TypeVar, overload

import psycopg
from psycopg.conninfo import conninfo_to_dict

from cdr_pg.errors import InvalidInputError, ServerError

_Kind = TypeVar("_Kind", bound=psycopg.Connection[Any])


def as_folder(target: str | os.PathLike[str]) -> Path | None:
    """None for a DSN. The empty string is the DSN that leaves all to the PG* variables."""
    if isinstance(target, str) and (
        not target or "://" in target or re.match(r"\s*\w+\s*=", target)
    ):
        return None
    return Path(target)


def checked_dsn(dsn: str) -> str:
    """libpq quotes the part of a DSN that it cannot read, and that part may be the password."""
    dsn = re.sub(r"^postgresql\+\w+://", "postgresql://", dsn)
    try:
        parts = conninfo_to_dict(dsn)
    except psycopg.Error:
        parts = None
    if (
        parts is None
        or "@" in str(parts.get("host", ""))[1:]
        or not re.fullmatch(r"[\d,]*", str(parts.get("port", "")))
        or ("://" in dsn and "@" in str(parts.get("dbname", "")) and "%40" not in dsn)
    ):
        raise InvalidInputError(
            "the DSN is malformed; it is not shown, since it may hold a password. "
            "In a URL, special characters in the password must be percent-encoded"
        )
    return dsn


@overload
def open_connection(dsn: str, **overrides: Any) -> psycopg.Connection[Any]: ...
@overload
def open_connection(dsn: str, kind: type[_Kind], **overrides: Any) -> _Kind: ...
def open_connection(dsn: str, kind: Any = psycopg.Connection, **overrides: Any) -> Any:
    try:
        return kind.connect(dsn, autocommit=True, client_encoding="UTF8", **overrides)
    except psycopg.Error as error:
        raise not_reached(error) from None


def not_reached(error: psycopg.Error) -> ServerError:
    return ServerError(f"could not connect to PostgreSQL: {error}")
