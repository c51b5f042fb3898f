"""One connection, which another task or thread also uses directly."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

import cdr_pg
from tests.support import column, ids, one, wait_for

# It fails after a while, which gives the other party time to send its statement.
SLOW_AND_WRONG = "pg_sleep(0.2)::text::int = id"
SLEEPING = "SELECT count(*) FROM pg_stat_activity WHERE pid = %s AND wait_event = 'PgSleep'"


@pytest.fixture
def items(shared_db):
    shared_db.connection.execute("CREATE TABLE IF NOT EXISTS log (n int); DELETE FROM log")
    items = shared_db.create_collection("items", 1, exist_ok=True)
    items.upsert([1, 2], [[1], [2]])
    return items


def until_asleep(db, connection):
    wait_for(lambda: one(db.connection, SLEEPING, connection.info.backend_pid))


@pytest.mark.parametrize("autocommit", [True, False])
async def test_a_search_waits_for_another_tasks_statement(shared_db, items, autocommit):
    async with await psycopg.AsyncConnection.connect(shared_db.dsn, autocommit=autocommit) as conn:
        lock, found = conn.lock, await (await cdr_pg.connect_async(conn)).collection("items")

        async def own_work():
            for _ in range(20):
                await conn.execute("SELECT pg_sleep(0.001)")
                await conn.commit()

        _, *results = await asyncio.gather(own_work(), *(found.search([0]) for _ in range(20)))
        assert [ids(hits) for hits in results] == [[1, 2]] * 20
        assert conn.lock is lock
        assert not lock.locked()


async def test_a_search_that_is_cancelled_while_it_waits_harms_nobody(shared_db, items):
    async with await psycopg.AsyncConnection.connect(shared_db.dsn, autocommit=True) as conn:
        found = await (await cdr_pg.connect_async(conn)).collection("items")
        other = asyncio.create_task(conn.execute("SELECT 7, pg_sleep(0.3)"))
        await asyncio.sleep(0)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(found.search([0]), 0.02)
        assert (await (await other).fetchone())[0] == 7
        assert ids(await found.search([0])) == [1, 2]


async def test_a_failed_search_keeps_another_tasks_write(shared_db, items):
    async with await psycopg.AsyncConnection.connect(shared_db.dsn) as conn:
        found = await (await cdr_pg.connect_async(conn)).collection("items")
        search = asyncio.create_task(found.search([0], where=SLOW_AND_WRONG))
        await asyncio.to_thread(until_asleep, shared_db, conn)
        await conn.execute("INSERT INTO log VALUES (1)")
        with pytest.raises(cdr_pg.InvalidInputError):
            await search
    assert column(shared_db.connection, "SELECT n FROM log") == [1]


def test_a_failed_write_keeps_another_threads_write(shared_db, items):
    with cdr_pg.connect(shared_db.dsn) as db, ThreadPoolExecutor() as threads:
        deletion = threads.submit(db.collection("items").delete, where=SLOW_AND_WRONG)
        until_asleep(shared_db, db.connection)
        db.connection.execute("INSERT INTO log VALUES (1)")
        with pytest.raises(cdr_pg.InvalidInputError):
            deletion.result()
    assert column(shared_db.connection, "SELECT n FROM log") == [1]


def test_another_threads_statement_is_not_taken_for_a_transaction(shared_db, items):
    with cdr_pg.connect(shared_db.dsn) as db, ThreadPoolExecutor() as threads:
        found = db.collection("items")
        threads.submit(db.connection.execute, "SELECT pg_sleep(0.2)")
        until_asleep(shared_db, db.connection)
        found._session.require_autocommit("a backfill")
        assert found.backfill() == 0


def test_an_upsert_may_stream_from_a_thread_that_uses_the_connection(shared_db, items):
    def vectors(threads):
        for n in range(3):
            yield [threads.submit(one, shared_db.connection, f"SELECT {n}").result(timeout=20)]

    with shared_db.connection.transaction(force_rollback=True), ThreadPoolExecutor() as threads:
        assert items.upsert_batches(([n], [v], None) for n, v in enumerate(vectors(threads))) == 3
        assert items.upsert(range(3), vectors(threads)) == 3
