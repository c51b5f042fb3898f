"""The async client: the same answers as the sync one, whatever is cancelled or dropped."""

import asyncio
import runpy
from contextlib import asynccontextmanager

import anyio
import numpy as np
import psycopg
import pytest
from fastapi.testclient import TestClient
from psycopg.rows import dict_row
from psycopg_pool import AsyncConnectionPool

import cdr_pg
from tests.support import ROOT, clustered, ids, nearest, one

ROWS = clustered(np.random.default_rng(3), 200, 6)
FIELDS = {"title": 2, "body": 4}
WEIGHTS = np.repeat([3, 1], [2, 4])
BLOCKED = "(SELECT pg_advisory_xact_lock_shared(1)::text) = ''"
KINDS = ["dsn", "autocommit", "transaction", "latin1", "pool"]


@pytest.fixture(scope="module")
def items(shared_db):
    items = shared_db.create_collection("items", 6, fields=FIELDS, sketches=False)
    items.upsert(range(200), ROWS, [{"shelf": n % 4, "town": "東京"} for n in range(200)])
    shared_db.connection.execute("ALTER TABLE items ADD price int; UPDATE items SET price = id")
    shared_db.create_space("items", "alike", {"embedding": "l2", "price": "number"})
    return items


@asynccontextmanager
async def opened(kind, dsn):
    """An AsyncDatabase, and what it was given."""
    if kind == "dsn":
        async with await cdr_pg.connect_async(dsn) as db:
            yield db, dsn
        return
    if kind == "pool":
        target = AsyncConnectionPool(dsn, min_size=4, open=False, kwargs={"row_factory": dict_row})
    else:
        encoding = "LATIN1" if kind == "latin1" else "UTF8"
        target = await psycopg.AsyncConnection.connect(
            dsn, autocommit=kind == "autocommit", client_encoding=encoding
        )
    async with target:
        yield await cdr_pg.connect_async(target), target


async def until_blocked(db, count=1):
    waiting = (
        "SELECT count(*) FROM pg_locks WHERE NOT granted AND locktype = 'advisory'"
        " AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
    )
    async with asyncio.timeout(60):
        while one(db.connection, waiting) != count:
            await asyncio.sleep(0.01)


@pytest.fixture
def locked(shared_db):
    """Searches with the condition BLOCKED wait, until the result of this fixture is called."""
    shared_db.connection.execute("SELECT pg_advisory_lock(1)")

    def unlock():
        shared_db.connection.execute("SELECT pg_advisory_unlock_all()")

    yield unlock
    unlock()


@pytest.mark.parametrize("kind", KINDS)
async def test_answers_are_those_of_the_sync_client(shared_db, items, kind):
    async with opened(kind, shared_db.dsn) as (db, _):
        mine = await db.collection("items")
        assert (mine.fields, mine.dims, mine.key_columns) == (FIELDS, 6, ["id"])
        hits = await mine.search(ROWS[0], {"title": 3}, parts=True)
        assert ids(hits) == nearest(ROWS, ROWS[0], WEIGHTS)
        assert hits == items.search(ROWS[0], {"title": 3})
        assert sum(hits[1].parts.values()) == pytest.approx(hits[1].distance ** 2, rel=1e-4)
        assert await mine.search_like(0, {"title": 3}, filter={"town": "東京"}) == hits
        filters = [{"shelf": 1}, None]
        batch = await mine.search_many(ROWS[:2], filter=filters)
        assert batch == items.search_many(ROWS[:2], filter=filters)
        assert (await mine.explain(ROWS[0])).path == "exact"
        column = await db.column("items", "embedding", fields=FIELDS)
        assert await column.search(ROWS[0], {"title": 3}) == hits
        space, theirs = await db.space("items", "alike"), shared_db.space("items", "alike")
        assert await space.search_like(5, {"price": 2}) == theirs.search_like(5, {"price": 2})
        assert (await space.field_values(5))["price"] == 5


@pytest.mark.parametrize("kind", ["dsn", "transaction", "latin1"])
async def test_errors_are_ours_and_leave_the_connection_usable(shared_db, items, kind):
    async with opened(kind, shared_db.dsn) as (db, _):
        with pytest.raises(cdr_pg.NotFoundError):
            await db.column("absent", "v")
        mine = await db.collection("items")
        with pytest.raises(cdr_pg.InvalidInputError, match="has 2 values"):
            await mine.search([1, 2])
        with pytest.raises(cdr_pg.ServerError, match="größe"):
            await mine.search(ROWS[0], where="größe > 1")
        [hit] = await mine.search(ROWS[0], limit=1)
        with pytest.raises(cdr_pg.ConflictError, match="parts=True"):
            _ = hit.parts


async def test_what_cannot_be_opened_is_refused_by_name(shared_db, new_database, tmp_path):
    for target, message in ((tmp_path, "no folder"), (shared_db.connection, "not Remembering")):
        with pytest.raises(cdr_pg.InvalidInputError, match=message):
            await cdr_pg.connect_async(target)
    async with await cdr_pg.connect_async(new_database()) as db:
        with pytest.raises(cdr_pg.SchemaError, match="not installed"):
            await db.collection("items")
    with pytest.raises(cdr_pg.ServerError, match="closed"):
        await db.collection("items")


@pytest.mark.parametrize("kind", ["pool", "dsn", "transaction"])
async def test_two_hundred_tasks_get_their_own_answers_while_some_are_cancelled(
    shared_db, items, kind, rng
):
    async with opened(kind, shared_db.dsn) as (db, target):
        mine = await db.collection("items")
        tasks = [asyncio.create_task(mine.search(row, limit=3)) for row in ROWS]
        cancelled = set()
        # Each victim is either next in line or under way, and some are cancelled twice.
        for number in range(0, 190, 5):
            await asyncio.wait([tasks[number]])
            for _ in range(rng.integers(1, 3)):
                if tasks[victim := number + 1 + number % 3].cancel():
                    cancelled.add(victim)
                await asyncio.sleep(0)
        await asyncio.wait(tasks)
        assert len(cancelled) >= 5
        for number, task in enumerate(tasks):
            assert task.cancelled() == (number in cancelled)
            assert task.cancelled() or ids(task.result()) == nearest(ROWS, ROWS[number], limit=3)
        assert ids(await mine.search(ROWS[7], limit=1)) == [7]
        if kind == "pool":
            stats = target.get_stats()
            assert (stats["pool_available"], stats.get("returns_bad", 0)) == (4, 0)
            async with target.connection() as connection:
                assert not connection.autocommit


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("library", ["asyncio", "anyio"])
async def test_cancelling_stops_the_statement_and_keeps_the_transaction(
    shared_db, items, locked, kind, library
):
    async with opened(kind, shared_db.dsn) as (db, target):
        mine = await db.collection("items")
        is_users = isinstance(target, psycopg.AsyncConnection)
        if is_users:
            await target.execute("CREATE TEMP TABLE work AS SELECT 1")
        if library == "anyio":
            async with anyio.create_task_group() as group:
                group.start_soon(lambda: mine.search_many(ROWS[:3], where=BLOCKED))
                await until_blocked(shared_db)
                group.cancel_scope.cancel()
        else:
            task = asyncio.create_task(mine.search(ROWS[0], where=BLOCKED))
            await until_blocked(shared_db)
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task
        await until_blocked(shared_db, 0)
        assert ids(await mine.search(ROWS[9], limit=1)) == [9]
        if is_users:
            assert await (await target.execute("TABLE work")).fetchall() == [(1,)]
            assert (target.info.encoding == "utf-8") == (kind != "latin1")


@pytest.mark.parametrize("kind", ["dsn", "pool"])
async def test_a_read_survives_a_drop_before_it_or_during_it(shared_db, items, locked, kind):
    def drop():
        shared_db.connection.execute(
            "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname ="
            " current_database() AND pid <> pg_backend_pid() AND backend_type = 'client backend'"
        )

    async with opened(kind, shared_db.dsn) as (db, target):
        mine = await db.collection("items")
        if kind == "pool":
            await target.wait()
        drop()
        task = asyncio.create_task(mine.search(ROWS[4], limit=1, where=BLOCKED))
        await until_blocked(shared_db)
        drop()
        locked()
        assert ids(await task) == [4]


async def test_learning_is_that_of_the_sync_client(shared_db, items):
    async with opened("dsn", shared_db.dsn) as (db, _):
        space = shared_db.space("items", "alike")
        for mine, theirs in (
            (await db.collection("items"), items),
            (await db.space("items", "alike"), space),
        ):
            assert await mine.learn([1, 2], [3]) == theirs.learn([1, 2], [3])
            assert await mine.recommend([1, 2], [3]) == theirs.recommend([1, 2], [3])


def test_the_fastapi_example(shared_db, items, monkeypatch):
    monkeypatch.setenv("DATABASE_URL", shared_db.dsn)
    with TestClient(runpy.run_path(ROOT / "examples" / "service.py")["app"]) as client:

        def found(path, **body):
            return [hit["id"] for hit in client.post(path, json=body).json()]

        question = {"query": ROWS[0].tolist(), "weights": {"title": 3}}
        assert found("/search", **question) == nearest(ROWS, ROWS[0], WEIGHTS)
        assert {n % 4 for n in found("/search", **question, filter={"shelf": 2})} == {2}
        refused = client.post("/search", json={"query": [1, 2]})
        assert (refused.status_code, "has 2 values" in refused.text) == (422, True)
        assert found("/recommend", liked=[5]) == nearest(ROWS, ROWS[5], limit=11)[1:]
