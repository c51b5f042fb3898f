"""Passing on what the server has to say, which psycopg would discard."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from psycopg.errors import Diagnostic

from cdr_pg.store.connection.session import Session


@contextmanager
def logged(session: Session, *severities: str) -> Iterator[None]:
    """Logs messages of these severities as warnings, the lowest level that is shown by default."""

    def log(notice: Diagnostic) -> None:
        if notice.severity_nonlocalized in severities:
            parts = notice.message_primary, notice.message_detail, notice.message_hint
            logging.getLogger("cdr_pg").warning("%s", "\n".join(filter(None, parts)))

    with session.hold() as connection:
        connection.add_notice_handler(log)
        try:
            yield
        finally:
            connection.remove_notice_handler(log)
