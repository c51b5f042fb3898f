"""Driving a job on async connections, so that a cancelled task leaves them as it found them."""

import asyncio
from collections.abc import Awaitable, Sequence

import psycopg
from psycopg.rows import TupleRow, tuple_row

from cdr_pg.errors import ConflictError, Error
from cdr_pg.store.aio.sources import Connection, Source
from cdr_pg.store.connection import turns
from cdr_pg.store.connection.session import (
    Encoded,
    EncodedDumper,
    as_ours,
    execute_arguments,
    is_idle,
    literal,
)
from cdr_pg.store.connection.steps import Outcome, Result, Statement, Steps, advance


class AsyncSession:
    def __init__(self, source: Source) -> None:
        self.source = source
        self._cursor: psycopg.AsyncRawCursor[TupleRow] | None = None
        # The event loop holds its tasks only weakly.
        self._tasks: set[asyncio.Task[None]] = set()

    async def run(self, job: Steps[Result], *, is_slow: bool = False) -> Result:
        """A job that `is_slow` works its steps out in a thread, and so leaves the loop free."""
        outcome: Outcome = None
        while True:
            step = (
                await asyncio.to_thread(advance, job, outcome) if is_slow else advance(job, outcome)
            )
            if isinstance(step, StopIteration):
                result: Result = step.value
                return result
            try:
                outcome = await self._read_step(step)
            except Error as error:
                outcome = error

    def cursor(self, connection: Connection) -> psycopg.AsyncRawCursor[TupleRow]:
        """The last one if it fits, as in the sync session."""
        if self._cursor is None or self._cursor.connection is not connection:
            self._cursor = psycopg.AsyncRawCursor(connection, row_factory=tuple_row)
            self._cursor.adapters.register_dumper(Encoded, EncodedDumper)
        return self._cursor

    async def _read_step(self, step: Sequence[Statement]) -> list[list[TupleRow]]:
        """The step has a task of its own, whose tidying up no cancellation can reach.

        That matters under anyio, and so FastAPI, which cancels a task again at every await.
        """
        errand = _Errand(self)
        task = asyncio.create_task(errand.deliver(step))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        try:
            return await errand.answer
        except asyncio.CancelledError:
            if errand.may_be_cancelled:
                task.cancel()
            await asyncio.wait([task])
            raise


class _Errand:
    """One step. It is cancelled at most once, and only while it waits for a connection or rows."""

    def __init__(self, session: AsyncSession) -> None:
        self._session = session
        # It is cancelled together with the task that awaits it.
        self.answer: asyncio.Future[list[list[TupleRow]]] = asyncio.Future()
        self.may_be_cancelled = False

    async def deliver(self, step: Sequence[Statement]) -> None:
        try:
            rows = await self._read(step, again=False)
            if not self.answer.cancelled():
                self.answer.set_result(rows)
        except Exception as error:
            if not self.answer.cancelled():
                self.answer.set_exception(error)
        finally:
            self.answer.cancel()  # if it has no outcome, the event loop is shutting down

    async def _read(self, step: Sequence[Statement], again: bool) -> list[list[TupleRow]]:
        source, connection = self._session.source, None
        try:
            self._stop_if_abandoned()
            connection = await self._cancellable(source.take())
            try:
                await self._cancellable(connection.lock.acquire())
                with turns.taken(connection, asyncio.current_task):
                    return await self._in_utf8(connection, step)
            finally:
                await source.give_back(connection)
        except psycopg.Error as cause:
            lost = connection is not None and connection.broken
            if again or not (lost and source.recovers):
                raise as_ours(cause, lost) from cause
        return await self._read(step, again=True)

    async def _in_utf8(
        self, connection: Connection, step: Sequence[Statement]
    ) -> list[list[TupleRow]]:
        if connection.pgconn.pipeline_status:
            raise ConflictError("the async client cannot be used inside `connection.pipeline()`")
        encoding = connection.pgconn.parameter_status(b"client_encoding")
        if encoding in (b"UTF8", None):
            return await self._guarded(connection, step)
        await _command(connection, "SET client_encoding = 'UTF8'")
        try:
            return await self._guarded(connection, step)
        finally:
            await _command(connection, f"SET client_encoding = {literal(encoding.decode())}")

    async def _guarded(
        self, connection: Connection, step: Sequence[Statement]
    ) -> list[list[TupleRow]]:
        """Without a savepoint, cancelling a statement would abort the user's transaction."""
        if connection.autocommit and is_idle(connection):
            return await self._execute(connection, step)
        await _command(connection, "SAVEPOINT cdr_read")
        try:
            answers = await self._execute(connection, step)
        except BaseException:
            if not connection.closed:
                await _command(connection, "ROLLBACK TO cdr_read; RELEASE cdr_read")
            raise
        await _command(connection, "RELEASE cdr_read")
        return answers

    async def _execute(
        self, connection: Connection, step: Sequence[Statement]
    ) -> list[list[TupleRow]]:
        """One statement after the other, since a pipeline could not be cancelled halfway."""
        cursor, answers = self._session.cursor(connection), []
        for statement in step:
            self._stop_if_abandoned()
            arguments = execute_arguments(statement, self._session.source.is_direct)
            await self._cancellable(cursor.execute(**arguments))
            answers.append(await cursor.fetchall())
        return answers

    def _stop_if_abandoned(self) -> None:
        if self.answer.cancelled():
            raise asyncio.CancelledError

    async def _cancellable(self, waiting: Awaitable[Result]) -> Result:
        self.may_be_cancelled = True
        try:
            return await waiting
        finally:
            self.may_be_cancelled = False


async def _command(connection: Connection, statement: str) -> None:
    await psycopg.AsyncRawCursor(connection).execute(statement.encode(), prepare=False)
