"""Pools, dropped connections, forks, and the user's own connection as it is."""

import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import psycopg
import pytest
from psycopg.rows import dict_row
from psycopg_pool import AsyncConnectionPool, ConnectionPool

import cdr_pg
from tests.support import ids, one, wait_for

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

WAIT_FOR_LOCK = "(SELECT pg_advisory_xact_lock_shared(1)::text) = ''"


@pytest.fixture
def items(shared_db):
    """Row n lies at (n, 0) and belongs to tenant n."""
    collection = shared_db.create_collection("items", 2, compression=1)
    collection.upsert(range(4), [[n, 0] for n in range(4)], [{"tenant": n} for n in range(4)])
    yield collection
    shared_db.drop_collection("items")


@pytest.fixture
def app(shared_db, items):
    with cdr_pg.connect(shared_db.dsn) as database:
        yield database


@pytest.fixture
def pool(shared_db, items):
    with ConnectionPool(shared_db.dsn, min_size=3, kwargs={"row_factory": dict_row}) as opened:
        opened.wait()
        yield opened


@pytest.fixture
def drop(shared_db):
    """Ends every other connection to the database."""
    return lambda: shared_db.connection.execute(
        "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity"
        " WHERE datname = current_database() AND pid <> pg_backend_pid()"
        " AND backend_type = 'client backend'"
    )


def waiting(db):
    return one(
        db.connection,
        "SELECT count(*) FROM pg_locks WHERE NOT granted AND database ="
        " (SELECT oid FROM pg_database WHERE datname = current_database())",
    )


def in_children(job, count=1):
    """What `job(number)` returns, or the cdr_pg error that it raises, in each forked child."""
    context = multiprocessing.get_context("fork")
    pipes = [context.Pipe(duplex=False) for _ in range(count)]

    def run(number):
        try:
            result = job(number)
        except (cdr_pg.Error, psycopg.Error) as error:
            result = f"{type(error).__name__}: {error}"
        pipes[number][1].send(result)

    children = [context.Process(target=run, args=(n,), daemon=True) for n in range(count)]
    for child in children:
        child.start()
    for child in children:
        child.join(60)
        assert child.exitcode == 0
    return [reader.recv() for reader, _ in pipes]


def test_threads_search_side_by_side_on_a_pool(shared_db, pool):
    items = cdr_pg.connect(pool).collection("items")
    with ThreadPoolExecutor(3) as threads, shared_db.connection.transaction():
        shared_db.connection.execute("SELECT pg_advisory_xact_lock(1)")
        searches = [
            threads.submit(items.search, [n, 0], limit=1, where=WAIT_FOR_LOCK) for n in range(3)
        ]
        wait_for(lambda: waiting(shared_db) == 3)
    assert [ids(search.result()) for search in searches] == [[0], [1], [2]]


def test_a_pool_commits_writes_and_gets_its_connections_back_unchanged(items, pool, rng):
    with cdr_pg.connect(pool) as db:
        pooled = db.collection("items")
        pooled.upsert(range(10, 310), rng.normal(size=(300, 2)))
        with pytest.raises(cdr_pg.InvalidInputError):
            pooled.upsert(range(400, 5400), np.vstack([np.ones((4999, 2)), [np.nan, 0]]))
        assert pooled.delete([0]) == 1
        phases = []
        pooled.create_index(concurrently=True, progress=phases.append)
        assert phases
        assert pooled.backfill() == 0
        db.install()
        with pytest.raises(cdr_pg.ConflictError, match=r"take one with pool\.connection"):
            db.connection.execute("SELECT")
    assert len(items) == 303
    assert pool.get_stats()["pool_available"] == 3
    for _ in range(3):
        with pool.connection() as connection:
            assert not connection.autocommit
            assert connection.execute("SELECT 1 AS n").fetchone() == {"n": 1}


def test_a_search_is_prepared_only_on_our_own_connection(shared_db, app):
    with psycopg.connect(shared_db.dsn, autocommit=True) as theirs:
        for db, expected in ((app, 1), (cdr_pg.connect(theirs), 0)):
            items = db.collection("items")
            assert [items.search([n % 4, 0])[0].id for n in range(12)] == [0, 1, 2, 3] * 3
            assert one(db.connection, "SELECT count(*) FROM pg_prepared_statements") == expected


def test_other_targets_are_refused_by_name():
    with pytest.raises(cdr_pg.InvalidInputError, match="not AsyncConnectionPool; for asyncio"):
        cdr_pg.connect(AsyncConnectionPool(open=False))


@pytest.mark.parametrize("target", ["app", "pool"])
def test_after_a_drop_between_calls_nothing_fails(target, request, items, drop):
    opened = request.getfixturevalue(target)
    mine = (opened if target == "app" else cdr_pg.connect(opened)).collection("items")
    drop()
    assert ids(mine.search([0, 0], limit=1)) == [0]
    drop()
    assert mine.upsert([9], [[9, 9]]) == 1
    assert len(items) == 5


def interrupted(shared_db, drop, call):
    """Drops the connection while `call` waits for the table."""
    with ThreadPoolExecutor(1) as threads, shared_db.connection.transaction():
        shared_db.connection.execute("LOCK items")
        future = threads.submit(call)
        wait_for(lambda: waiting(shared_db) == 1)
        drop()
    return future.result()


def test_an_interrupted_read_is_repeated_and_an_interrupted_write_is_not(shared_db, app, drop):
    mine = app.collection("items")
    assert ids(interrupted(shared_db, drop, lambda: mine.search([0, 0], limit=1))) == [0]
    with pytest.raises(cdr_pg.ServerError, match="may or may not have been committed"):
        interrupted(shared_db, drop, lambda: mine.delete([0]))
    assert len(mine) == 4


def test_the_rest_of_a_lost_transaction_is_not_committed_on_a_new_connection(app, drop):
    mine = app.collection("items")
    with app.connection.transaction():
        mine.delete([0])
        drop()
        with pytest.raises(cdr_pg.ServerError, match="connection was lost"):
            mine.search([0, 0])
        with pytest.raises(cdr_pg.ServerError, match="your transaction with it"):
            mine.delete([1])
    assert len(mine) == 4


def test_a_new_connection_keeps_the_role_and_settings_of_the_old(shared_db, new_role, drop):
    role = new_role()
    shared_db.create_collection("own", 2).upsert([1, 2], [[1, 0], [2, 0]])
    shared_db.connection.execute(
        f"GRANT SELECT ON own TO {role}; ALTER TABLE own ENABLE ROW LEVEL SECURITY;"
        "CREATE POLICY tenant ON own USING (id = current_setting('app.tenant')::int)"
    )
    with cdr_pg.connect(shared_db.dsn) as app:
        own = app.collection("own")
        app.connection.execute("SET work_mem = '7MB'")
        with app.connection.transaction():
            app.connection.execute("SELECT set_config(%s, '2', false)", ["app.tenant"])
            app.connection.execute(f"SET ROLE {role}")
        with app.connection.transaction(force_rollback=True):
            app.connection.execute("SET app.tenant = 1")
        assert in_children(lambda _: ids(own.search([0, 0]))) == [[2]]
        for _ in range(2):
            drop()
            assert ids(own.search([0, 0])) == [2]
        assert one(app.connection, "SHOW work_mem") == "7MB"
    shared_db.drop_collection("own")


def test_what_was_closed_or_is_the_users_is_not_opened_again(shared_db, app, drop):
    mine = app.collection("items")
    app.close()
    with pytest.raises(cdr_pg.ServerError, match="closed"):
        mine.search([0, 0])
    with psycopg.connect(shared_db.dsn, autocommit=True) as connection:
        theirs = cdr_pg.connect(connection).collection("items")
        drop()
        for _ in range(2):
            with pytest.raises(cdr_pg.ServerError):
                theirs.search([0, 0])


def test_forked_children_get_their_own_answers_and_leave_the_parent_connected(app):
    mine, backend = app.collection("items"), one(app.connection, "SELECT pg_backend_pid()")

    def work(tenant):
        found = {
            hit.id for _ in range(20) for hit in mine.search([0, 0], filter={"tenant": tenant})
        }
        own_backend = one(app.connection, "SELECT pg_backend_pid()")
        app.close()
        return found, own_backend

    results = in_children(work, 4)
    assert [found for found, _ in results] == [{0}, {1}, {2}, {3}]
    assert len({backend, *(own for _, own in results)}) == 5
    assert one(app.connection, "SELECT pg_backend_pid()") == backend


def test_a_child_cannot_touch_the_parents_transaction(app):
    mine, connection = app.collection("items"), app.connection
    with app._session.transaction(roll_back=True):
        mine.delete([0])
        assert in_children(lambda _: len(mine)) == [4]
        assert in_children(lambda _: connection.execute("COMMIT"))[0].startswith("OperationalError")
        assert in_children(lambda _: app.close()) == [None]
        assert len(mine) == 3
    assert len(mine) == 4


def test_a_child_refuses_the_users_connection_and_pool(shared_db, pool):
    with psycopg.connect(shared_db.dsn, autocommit=True) as connection:
        theirs = cdr_pg.connect(connection).collection("items")
        for job in (
            lambda _: theirs.search([0, 0]),
            lambda _: cdr_pg.connect(connection).list_collections(),
            lambda _: cdr_pg.connect(pool).list_collections(),
        ):
            assert "was opened before the process forked" in in_children(job)[0]
        assert len(theirs) == 4


def test_a_pool_that_the_child_opens_is_the_childs(shared_db, items):
    pool = ConnectionPool(shared_db.dsn, min_size=1, open=False)
    db = cdr_pg.connect(pool)

    def work(_):
        with pool:
            return len(db.collection("items"))

    assert in_children(work) == [4]


def test_an_embedded_server_outlives_a_child_and_comes_back_after_it_stops(tmp_path):
    with cdr_pg.connect(tmp_path) as db:
        items = db.create_collection("c", 2)
        items.upsert([1], [[1, 2]])
        backend = one(db.connection, "SELECT pg_backend_pid()")
        assert in_children(lambda _: (len(items), db.close())) == [(1, None)]
        assert one(db.connection, "SELECT pg_backend_pid()") == backend
        pid_file = tmp_path / "pgdata" / "postmaster.pid"
        os.kill(int(pid_file.read_text().split()[0]), signal.SIGINT)
        wait_for(lambda: not pid_file.exists())
        assert len(items) == 1
    assert not pid_file.exists()


@pytest.mark.parametrize("autocommit", [True, False])
@pytest.mark.parametrize("encoding", ["UTF8", "LATIN1"])
def test_calls_work_inside_the_users_pipeline(shared_db, items, autocommit, encoding):
    options = {"autocommit": autocommit, "client_encoding": encoding}
    with psycopg.connect(shared_db.dsn, **options) as connection, connection.pipeline():
        pending = connection.execute("SELECT 'é'")
        db = cdr_pg.connect(connection)
        mine = db.collection("items")
        assert db.list_collections() == ["items"]
        assert ids(mine.get([2, 1])) == [2, 1]
        assert ids(mine) == ids(mine.search([0, 0])) == [0, 1, 2, 3]
        assert list(map(ids, mine.search_many([[0, 0], [3, 0]], limit=1))) == [[0], [3]]
        assert mine.delete([3, 8]) == 1
        assert mine.upsert([7], [[1, 1]], [{"city": "Zürich"}]) == 1
        with pytest.raises(cdr_pg.ConflictError, match="does not allow in a pipeline"):
            mine.upsert(range(300), np.ones((300, 2)))
        with pytest.raises(cdr_pg.ConflictError, match="no pipeline"):
            mine.backfill()
        assert pending.fetchone() == connection.execute("SELECT 'é'").fetchone() == ("é",)
    assert ids(items) == [0, 1, 2, 7]
    assert items.get([7])[0].metadata == {"city": "Zürich"}


@pytest.mark.parametrize("autocommit", [True, False])
@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_text_survives_a_connection_in_another_encoding(shared_db, autocommit, encoding):
    metadata = {"città": "Zürich 東京"}
    with psycopg.connect(shared_db.dsn, autocommit=autocommit, client_encoding=encoding) as conn:
        towns = cdr_pg.connect(conn).create_collection("städte", 2, id_type=str)
        for count in (1, 300):
            keys = [f"é{n}" for n in range(count)]
            towns.upsert(keys, np.arange(2 * count).reshape(-1, 2), [metadata] * count)
            [hit] = towns.search([0, 1], limit=1, filter=metadata)
            assert (hit.id, hit.metadata) == ("é0", metadata)
        assert conn.info.parameter_status("client_encoding") == encoding
        conn.commit()
        with pytest.raises(cdr_pg.Error, match="größe"):
            towns.search([0, 1], where="größe > 1")
        conn.rollback()
        assert conn.info.parameter_status("client_encoding") == encoding
    assert shared_db.collection("städte").get(["é0"])[0].metadata == metadata
    shared_db.drop_collection("städte")


def test_a_database_made_as_in_the_first_release(shared_db, items):
    resources = ExitStack()
    connection = resources.enter_context(psycopg.connect(shared_db.dsn))
    with cdr_pg.Database(connection, shared_db.dsn, resources) as db:
        assert (db.dsn, len(db.collection("items"))) == (shared_db.dsn, 4)
    assert connection.closed
