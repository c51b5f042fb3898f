"""`maintain` does what is due, beside other sessions, and otherwise nothing."""

import psycopg
import pytest

import cdr_pg
from cdr_pg.store.upkeep import maintain
from tests.production.test_schema_tools import push
from tests.sql import test_owners
from tests.support import assert_in_step, column, one

EMPTY = """
CREATE TABLE t (id int PRIMARY KEY, price float8, embedding vector(3));
SELECT cdr.create_space('t', 's', '{"price": "number", "embedding": "l2"}')"""
FILL = """
INSERT INTO t SELECT i, i * 7 % 31, ARRAY[sin(i), cos(i), i % 3] FROM generate_series(1, 60) i"""
ASSIGNED_XIDS = (
    "SELECT xmin::text FROM cdr._space_fits_stored UNION ALL SELECT oid::text FROM pg_class"
)


def done(db):
    repairs = db.maintain()
    assert [repair.error for repair in repairs if repair.error] == []
    assert db.doctor(thorough=True) == []
    return [repair.action.split("cdr.")[-1].split("(")[0] for repair in repairs]


def path(conn):
    explain = """SELECT path FROM cdr.explain('t', 's', '{"price": 3}', candidates => 30)"""
    return one(conn, explain)


@pytest.mark.parametrize(
    "index", ["", "SELECT cdr.create_index('t', 's')"], ids=["bare", "indexed"]
)
def test_a_space_of_an_empty_table_is_fitted_and_indexed(db, conn, index):
    conn.execute(f"{EMPTY}; {index}")
    assert db.maintain() == []
    conn.execute(FILL)
    assert [repair.subject for repair in db.maintain(dry_run=True)] == ["public.t.s"]
    assert not one(conn, "SELECT fitted FROM cdr.spaces")
    assert done(db) == ["refit_space", "create_index"]
    assert one(conn, "SELECT fitted FROM cdr.spaces")
    assert path(conn) != "exact"
    before = column(conn, ASSIGNED_XIDS)
    assert db.maintain() == []
    assert column(conn, ASSIGNED_XIDS) == before


def test_drift_is_followed_with_sketches_and_index(db, conn):
    conn.execute(f"""{EMPTY}; {FILL}; SELECT cdr.refit_space('t', 's');
        SELECT cdr.create_space_matrix('t', 's', 'm'), cdr.attach('t', 's', 'm');
        SELECT cdr.create_index('t', 's')""")
    conn.execute("UPDATE t SET price = 100 * price")
    assert done(db) == ["refit_space", "attach", "backfill", "create_index"]
    assert path(conn) != "exact"


def test_what_a_schema_tool_dropped_comes_back(db, conn):
    items = db.create_collection("items", 2, 1)
    items.upsert(range(20), [[n, n % 3] for n in range(20)])
    conn.execute("SELECT cdr.create_index('items', 'embedding')")
    push(conn)
    assert len(done(db)) == 2
    assert column(conn, "SELECT frame FROM cdr.indexes") == ["public.items_embedding_frame"]


def test_a_copy_gets_its_triggers_and_a_paused_trigger_is_left(db, conn):
    items = db.create_collection("items", 2, 1)
    conn.execute("""CREATE TABLE copy (LIKE items INCLUDING ALL);
        INSERT INTO copy (id, embedding) VALUES (1, '[1,2]');
        ALTER TABLE items DISABLE TRIGGER USER""")
    assert {repair.subject for repair in db.maintain()} == {"public.copy.embedding"}
    assert_in_step(conn, "copy", items.matrix)
    assert [found.subject for found in db.doctor()] == ["public.items.embedding"]


def test_a_refit_does_not_hide_a_pipeline_that_has_stopped(db, conn):
    conn.execute(f"{EMPTY}; {FILL}; SELECT cdr.refit_space('t', 's')")
    conn.execute("INSERT INTO t SELECT i, i FROM generate_series(100, 200) i")
    assert db.maintain() == []
    assert any("no usable value" in found.problem for found in db.doctor())


def test_writes_go_on_and_a_second_run_stands_back(db, conn):
    conn.execute(f"{EMPTY}; {FILL}")
    with cdr_pg.connect(db.dsn) as other:
        other.connection.execute("SET lock_timeout = '1ms'")
        seen = []

        def meanwhile(progress):
            other.connection.execute("UPDATE t SET price = price WHERE id = 1")
            seen.append(other.maintain())

        assert len(db.maintain(progress=meanwhile)) == 2
        assert seen
        assert not any(seen)
    assert one(conn, "SELECT count(*) FROM cdr.indexes") == 1


def test_it_gives_way_to_a_long_transaction_and_goes_on_later(db, conn, monkeypatch):
    monkeypatch.setattr(maintain, "_LOCK_WAITS", (0.01, 0.01))
    conn.execute(f"{EMPTY}; SELECT cdr.create_index('t', 's'); {FILL}")
    with psycopg.connect(db.dsn) as other:
        other.execute("LOCK TABLE t IN SHARE MODE")
        [repair] = db.maintain()
        assert "lock timeout" in repair.error
    assert done(db) == ["refit_space", "create_index"]


def test_an_administrator_lends_no_rights(db, conn, new_role):
    tenant, reader = new_role(), new_role()
    conn.execute(f"CREATE SCHEMA theirs AUTHORIZATION {tenant}")
    test_owners.create(conn, tenant)
    conn.execute(f"UPDATE theirs.t SET price = 100 * price; {test_owners.TRAPS}")
    conn.execute(f"GRANT pg_read_all_data TO {reader}; SET ROLE {reader}")
    assert db.maintain() == []
    conn.execute("RESET ROLE")
    seen = test_owners.witnesses(conn)
    assert len(done(db)) == 4
    assert seen == {tenant}


def test_an_administrator_fits_the_rows_that_a_policy_hides_from_the_owner(db, conn, new_role):
    conn.execute(f"""{EMPTY}; {FILL}; ANALYZE t;
        ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY, OWNER TO {new_role()}""")
    assert done(db) == ["refit_space", "create_index"]
    assert path(conn) != "exact"
