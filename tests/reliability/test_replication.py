"""Real logical replication, between two databases of one server."""

import uuid

import numpy as np
import pytest

import cdr_pg
from cdr_pg import Matrix
from tests.support import assert_in_step, column, fill, ids, nearest, text, wait_for, with_parts

# Wide enough to be stored out of line, so that an UPDATE of another column does not send it.
DIMS = 600
ROWS = np.float32(np.random.default_rng(0).normal(size=(40, DIMS)))
THEIRS, OURS = Matrix(DIMS, 10, seed=1, name="m"), Matrix(DIMS, 10, seed=2, name="m")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logical")
    with cdr_pg.connect(folder) as db:
        db.connection.execute("ALTER SYSTEM SET wal_level = logical")
        db.connection.execute("ALTER SYSTEM SET wal_retrieve_retry_interval = '100ms'")
    with cdr_pg.connect(folder) as db:
        db.connection.execute("CREATE DATABASE installed TEMPLATE template0")
        with cdr_pg.connect(with_parts(db.dsn, dbname="installed")) as template:
            template.install()
        yield db


@pytest.fixture
def sides(server):
    names = [f"side_{uuid.uuid4().hex[:8]}" for _ in range(2)]
    for name in names:
        server.connection.execute(f"CREATE DATABASE {name} TEMPLATE installed")
    dsns = [with_parts(server.dsn, dbname=name) for name in names]
    with cdr_pg.connect(dsns[0]) as publisher, cdr_pg.connect(dsns[1]) as subscriber:
        yield publisher, subscriber
        subscriber.connection.execute("DROP SUBSCRIPTION IF EXISTS s")


@pytest.mark.parametrize("attached", ["publisher", "subscriber", "both", "both, own columns"])
def test_sketches_follow_replicated_rows(sides, attached):
    publisher, subscriber = sides
    source, copy = publisher.connection, subscriber.connection
    table = "CREATE TABLE t (id int PRIMARY KEY, note text, embedding vector(600))"
    source.execute(table)
    copy.execute(f"{table} PARTITION BY RANGE (id); CREATE TABLE p PARTITION OF t DEFAULT")
    fill(source, "t", ROWS[:20])
    if attached != "subscriber":
        publisher.create_matrix(THEIRS)
        publisher.attach("t", "embedding", "m")
    if attached != "publisher":
        subscriber.create_matrix(OURS)
        subscriber.attach("t", "embedding", "m")

    columns = "" if attached == "both" else "(id, note, embedding)"
    slot = source.info.dbname
    source.execute(f"CREATE PUBLICATION p FOR TABLE t {columns}")
    source.execute("SELECT pg_create_logical_replication_slot(%s, 'pgoutput')", [slot])
    copy.execute(
        f"CREATE SUBSCRIPTION s CONNECTION '{publisher.dsn}' PUBLICATION p"
        f" WITH (create_slot = false, slot_name = {slot})"
    )
    wait_for(lambda: len(column(copy, "SELECT id FROM t")) == 20)

    theirs = THEIRS
    if attached in ("publisher", "both, own columns"):
        publisher.column("t", "embedding").move_to(theirs := Matrix(DIMS, 7, name="next"))
    rows = ROWS.copy()
    rows[0] = ROWS[30] + 0.01
    fill(source, "t", ROWS[20:], first=20)
    source.execute("UPDATE t SET embedding = %s WHERE id = 0", [text(rows[0])])
    source.execute("INSERT INTO t VALUES (40, '', %s)", [text(ROWS[30])])
    source.execute("UPDATE t SET embedding = NULL WHERE id = 40")
    source.execute("UPDATE t SET note = 'last'")
    wait_for(lambda: column(copy, "SELECT note FROM t") == ["last"] * 41)

    if attached != "subscriber":
        assert_in_step(source, "t", theirs)
    if attached != "publisher":
        assert_in_step(copy, "t", OURS)
        assert subscriber.doctor(thorough=True) == []
        found = subscriber.column("t", "embedding").search(ROWS[30], limit=2, candidates=5)
        assert ids(found) == nearest(rows, ROWS[30], limit=2)


def test_a_publication_of_all_tables(server):
    for name in ("origin", "follower"):
        server.connection.execute(f"CREATE DATABASE {name} TEMPLATE template0")
    with (
        cdr_pg.connect(with_parts(server.dsn, dbname="origin")) as publisher,
        cdr_pg.connect(with_parts(server.dsn, dbname="follower")) as subscriber,
    ):
        source, copy = publisher.connection, subscriber.connection
        source.execute("CREATE PUBLICATION p FOR ALL TABLES")
        for db in (publisher, subscriber):
            db.install()
            db.connection.execute("CREATE TABLE t (id int PRIMARY KEY)")
        source.execute("SELECT pg_create_logical_replication_slot('origin', 'pgoutput')")
        copy.execute(f"""CREATE SUBSCRIPTION s CONNECTION '{publisher.dsn}' PUBLICATION p
            WITH (create_slot = false, slot_name = origin, copy_data = false)""")
        try:
            source.execute("UPDATE cdr._version SET digest = 'of the publisher'")
            source.execute("INSERT INTO t SELECT generate_series(1, 20)")
            publisher.create_space("t", "s", {"id": "number"})
            source.execute("SELECT cdr.refit_space('t', 's'); INSERT INTO t VALUES (21)")
            wait_for(lambda: column(copy, "SELECT id FROM t WHERE id = 21"))
            assert column(copy, "SELECT name FROM cdr._descriptions") == []
            assert subscriber.doctor() == []
        finally:
            copy.execute("DROP SUBSCRIPTION s")
