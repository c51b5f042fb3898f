"""Keeping a connection for several statements in a row, while others use it directly.

psycopg takes `connection.lock` for each statement. Between two of ours, another thread or task
could send one of its own, which our rollback would undo, or a COMMIT that ends our savepoint.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def taken(connection: Any, who: Callable[[], object]) -> Iterator[None]:
    """The caller has acquired `connection.lock`. `who` gives the current thread or task."""
    lock = connection.lock
    connection.lock = _Turn(lock, who)
    try:
        yield
    finally:
        connection.lock = lock
        lock.release()


class _Turn:
    """Stands in for a lock that is held. It lets the holder through, and all others wait."""

    def __init__(self, lock: Any, who: Callable[[], object]) -> None:
        self._lock, self._who, self._holder = lock, who, who()

    def acquire(self) -> Any:
        """On an async connection this gives an awaitable. There the holder never calls it."""
        return self._who() == self._holder or self._lock.acquire()

    def release(self, *exception: object) -> None:
        if self._who() != self._holder:
            self._lock.release()

    __enter__, __exit__ = acquire, release

    async def __aenter__(self) -> None:
        if self._who() != self._holder:
            await self._lock.acquire()

    async def __aexit__(self, *exception: object) -> None:
        self.release()
