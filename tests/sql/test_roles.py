"""Privileges, row-level security and awkward names."""

import numpy as np
import psycopg
import pytest

import cdr_pg
from cdr_pg import InvalidInputError, Matrix
from tests.support import clustered, column, ids, nearest, one

ROWS = clustered(np.random.default_rng(0), 1000, 16)


@pytest.fixture
def items(db):
    items = db.create_collection("t", 16, 2)
    items.upsert(range(1000), ROWS, ({"odd": key % 2} for key in range(1000)))
    items.create_index()
    return items


def test_no_superuser_is_needed_once_pgvector_is_there(new_database, new_role):
    role = new_role()
    with cdr_pg.connect(new_database()) as db:
        conn = db.connection
        conn.execute(f"ALTER DATABASE {conn.info.dbname} OWNER TO {role}; SET ROLE {role}")
        with pytest.raises(cdr_pg.SchemaError, match="CREATE EXTENSION vector"):
            db.install()
        conn.execute(f"RESET ROLE; CREATE EXTENSION vector; SET ROLE {role}")
        db.install()
        items = db.create_collection("t", 16)
        items.upsert(range(1000), ROWS)
        items.create_index()
        items.move_to(Matrix(16, 4, name="next"))
        assert ids(items.search(ROWS[0])) == nearest(ROWS, ROWS[0])


def test_a_reader_can_search_and_nothing_more(db, conn, items, new_role):
    role = new_role()
    conn.execute(f"GRANT SELECT ON t TO {role}")
    with cdr_pg.connect(db.dsn) as other:
        other.connection.execute(f"SET ROLE {role}; SET default_transaction_read_only = on")
        mine = other.collection("t")
        assert mine.explain(ROWS[0], candidates=40).path == "index"
        assert ids(mine.search(ROWS[0], filter={})) == nearest(ROWS, ROWS[0])
        assert other.doctor() == []
        other.connection.execute("RESET default_transaction_read_only")
        with pytest.raises(cdr_pg.ServerError, match="permission denied to create matrix"):
            other.create_matrix(Matrix(4, name="mine"))
        conn.execute(f"REVOKE SELECT ON t FROM {role}")
        with pytest.raises(cdr_pg.ServerError, match="permission denied for table t"):
            mine.search(ROWS[0])


def test_row_level_security_holds_on_every_path(conn, items, new_role):
    role = new_role()
    conn.execute(f"""GRANT ALL ON t TO {role}; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY odd ON t USING (metadata->>'odd' = '1'); SET ROLE {role}""")
    for options in (
        {},
        {"candidates": 20},
        {"exact": True},
        {"where": "true) OR (true"},
        {"limit": None, "max_distance": 8},
        {"max_distance": 8, "confidence": 0.9},
    ):
        for hits in (items.search(ROWS[0], **options), *items.search_many(ROWS[:2], **options)):
            assert {hit.id % 2 for hit in hits} == {1}
    with pytest.raises(cdr_pg.NotFoundError):
        items.search_like(0)
    with pytest.raises(cdr_pg.ServerError, match="row-level security"):
        items.backfill()
    assert items.upsert(range(2000, 2500), ROWS[:500], [{"odd": 1}] * 500) == 500


def test_one_role_cannot_touch_anothers_matrix(db, conn, new_role):
    first, second = new_role(), new_role()
    conn.execute(f"GRANT CREATE ON SCHEMA public TO {first}, {second}; SET ROLE {first}")
    db.create_matrix(Matrix(4, name="m"))
    conn.execute(f"SET ROLE {second}")
    for attempt in (
        "SELECT cdr.drop_matrix('m')",
        "DELETE FROM cdr._matrices",
        "UPDATE cdr._matrices SET seed = 5",
        "TRUNCATE cdr._matrices",
        "INSERT INTO cdr._matrices SELECT (m).* FROM (SELECT cdr._matrix('m') m) s",
    ):
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            conn.execute(attempt)
    conn.execute(f"SET ROLE {first}")
    db.drop_matrix("m")
    assert column(conn, "SELECT name FROM cdr.matrices") == []


@pytest.mark.parametrize(
    "name", ['a"b', "it's", "MiXed", "a.b", "a b", "100%s", "$1 \\x $$", "select", "é" * 31 + "x"]
)
def test_awkward_names_work(db, conn, name):
    items = db.create_collection(name, 16, 2, {name: 8, "rest": 8})
    items.upsert(range(1000), ROWS)
    items.upsert(range(300), ROWS[:300])
    items.upsert([0], ROWS[:1])
    items.create_index(concurrently=True)
    assert items.explain(ROWS[0], {name: 2}, candidates=40).path == "index"
    assert (db.list_collections(), db.doctor(), items.search_like(5)[0].id) == ([name], [], 5)
    db.drop_collection(name)

    short = name[:20]
    quoted = '"' + short.replace('"', '""') + '"'
    conn.execute(
        f"CREATE SCHEMA {quoted};"
        f' CREATE TABLE {quoted}.{quoted} ("K" int PRIMARY KEY, {quoted} vector(2))'
    )
    conn.execute(f"INSERT INTO {quoted}.{quoted} VALUES (1, '[1,2]')")
    db.create_matrix(Matrix(2, 1, name=name))
    attached = db.attach(short, short, name, schema=short, fill=False)
    attached.backfill(recheck=True)
    attached.create_index()
    attached.move_to(Matrix(2, compression=1, name="next"))
    assert ids(attached.search([1, 2])) == [1]


def test_names_that_would_be_cut_short_are_refused(db, conn):
    for name in ("x" * 64, "é" * 32, "", "a\0b"):
        with pytest.raises(InvalidInputError, match="name"):
            db.create_collection(name, 4)
    db.create_matrix(Matrix(4, name="m"))
    conn.execute(f"CREATE TABLE t ({'v' * 61} vector(4))")
    with pytest.raises(InvalidInputError, match="has 64 bytes"):
        db.attach("t", "v" * 61, "m")
    assert one(conn, "SELECT count(*) FROM cdr.attachments") == 0
