"""Carrying what the user set on `db.connection` over to the connection that replaces it.

A role, a search path or a tenant's id decides which rows a search sees. A new connection
without them would quietly answer for somebody else.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, Self

import psycopg
from psycopg import sql
from psycopg.pq import TransactionStatus
from psycopg.rows import tuple_row

_ATTRIBUTES = (
    "autocommit",
    "cursor_factory",
    "deferrable",
    "isolation_level",
    "prepare_threshold",
    "read_only",
    "row_factory",
)
_CHANGES_SETTINGS = re.compile(
    r"(?:^|;|\*/|--.*\n)\s*(?:SET\s+(?!LOCAL\b|TRANSACTION\b|CONSTRAINTS\b)\S|RESET\b|DISCARD\b)"
    r"|\bset_config\b",
    re.IGNORECASE,
)
# PostgreSQL does not list an application's own settings, such as app.tenant. Any dotted name in
# the statement may be one.
_DOTTED_NAME = re.compile(r"[^\W\d]\w*(?:\.\w+)+")
# The roles come last, since they may lack the right to make the other settings.
_SETTINGS = """
SELECT name, current_setting(name, true) FROM (
    SELECT name, 1 FROM pg_catalog.pg_settings WHERE source = 'session' AND name !~ '^transaction_'
    UNION SELECT unnest($1::text[]), 1
    UNION VALUES ('session_authorization', 2), ('role', 3)) AS settings (name, turn)
WHERE current_setting(name, true) IS NOT NULL ORDER BY turn
"""


def _as_text(query: Any, connection: psycopg.Connection[Any]) -> str:
    if isinstance(query, sql.Composable):
        return query.as_string(connection)
    if isinstance(query, bytes):
        return query.decode(errors="replace")
    return " ".join(getattr(query, "strings", [query]))  # a template string has several


def _may_change_settings(statement: str) -> bool:
    """Looking for the bare words first is far quicker, in a statement that spells out vectors."""
    lowered = statement.lower()
    return ("set" in lowered or "discard" in lowered) and bool(_CHANGES_SETTINGS.search(lowered))


class _WatchingCursor(psycopg.Cursor[Any]):
    def execute(self, query: Any, params: Any = None, **options: Any) -> Self:
        connection = self.connection
        assert isinstance(connection, RememberingConnection)
        super().execute(query, params, **options)
        text = _as_text(query, connection)
        if _may_change_settings(text):
            connection.suspect(f"{text} {params}".replace('"', ""))
        connection.note_settings()
        return self


class RememberingConnection(psycopg.Connection[Any]):
    """After a statement that may change a setting, it reads the session's settings back."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.cursor_factory = _WatchingCursor
        self._settings: dict[str, str] = {}
        # Dotted names to look up, or None while `_settings` is up to date.
        self._suspects: set[str] | None = None
        self._open_blocks = 0

    def suspect(self, statement: str) -> None:
        self._suspects = {*(self._suspects or ()), *_DOTTED_NAME.findall(statement)}

    def note_settings(self) -> None:
        """Inside a transaction this waits, since a rollback would undo the change."""
        if self._suspects is None or self.pgconn.pipeline_status:
            return
        if self.pgconn.transaction_status == TransactionStatus.IDLE:
            names = [*self._suspects, *(name for name in self._settings if "." in name)]
            # The user's statement has succeeded. If this one fails, the next call tries again.
            with (
                suppress(psycopg.Error),
                nullcontext() if self.autocommit else super().transaction(),
            ):
                cursor = psycopg.RawCursor(self, row_factory=tuple_row)
                self._settings = dict(cursor.execute(_SETTINGS, [names], prepare=False))
                self._suspects = None

    def commit(self) -> None:
        super().commit()
        self.note_settings()

    def rollback(self) -> None:
        super().rollback()
        self.note_settings()

    @contextmanager
    def transaction(
        self, savepoint_name: str | None = None, force_rollback: bool = False
    ) -> Iterator[psycopg.Transaction]:
        self._open_blocks += 1
        try:
            with super().transaction(savepoint_name, force_rollback) as transaction:
                yield transaction
        finally:
            self._open_blocks -= 1
        self.note_settings()

    @property
    def is_in_transaction_block(self) -> bool:
        """Whether a `with connection.transaction()` is open, even if the connection is lost."""
        return self._open_blocks > 0

    def take_over_from(self, old: Self) -> None:
        """Settings of a transaction that never committed are gone, as on the server."""
        with psycopg.RawCursor(self) as cursor:
            for setting in old._settings.items():
                cursor.execute("SELECT set_config($1, $2, false)", setting, prepare=False)
        self._settings = old._settings
        for name in _ATTRIBUTES:
            setattr(self, name, getattr(old, name))
