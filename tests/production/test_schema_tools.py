"""Definitions outlive a tool that drops the indexes and constraints that it does not know."""

import psycopg
import pytest

from tests.production.support import assert_fitted, create_homes, repair
from tests.production.test_backups import restore  # noqa: F401
from tests.support import assert_in_step, column, one

# What `drizzle-kit push` runs on tables whose columns and keys it was told of.
UNKNOWN = """
SELECT 'DROP INDEX ' || indexrelid::regclass FROM pg_index JOIN pg_class c ON c.oid = indexrelid
WHERE relnamespace = 'public'::regnamespace AND NOT indisunique AND NOT relispartition
UNION ALL
SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname) FROM pg_constraint
WHERE connamespace = 'public'::regnamespace AND contype = 'c' AND coninhcount = 0"""
TABLE = """
CREATE TABLE t (gone int, id int PRIMARY KEY, price float8, v vector(4)) {};
ALTER TABLE t DROP gone;
INSERT INTO t SELECT i, i * 7 % 31, ARRAY[sin(i), cos(i), sin(2 * i), i % 3]
FROM generate_series(1, 40) i;
SELECT cdr.create_index('t', 'v', m => 8, fields => '{{"photo": 3, "a": 1}}');
SELECT cdr.create_space('t', 's', '{{"price": {{"kind": "number", "scale": 9}},
    "v": {{"kind": "l2", "scale": 1}}}}'), cdr.create_index('t', 's')"""
INDEXES = "SELECT source, fields::text, m FROM cdr.indexes ORDER BY 1"


def push(conn):
    for statement in column(conn, UNKNOWN):
        conn.execute(statement)


def answers(conn, table="t", vector="v"):
    search = "SELECT id, round(distance::numeric, 4) FROM cdr.search(%s, %s, %s, %s, exact => true)"
    in_column = search.replace("%s, %s, exact", "%s::vector, %s::jsonb, exact")
    in_space = search.replace("%s, %s, exact", "%s::jsonb, exact")
    return [
        conn.execute(in_column, [table, vector, "[1,0,1,0]", '{"photo": 3}']).fetchall(),
        conn.execute(in_space, [table, "s", '{"price": 5, "v": [1,0,1,0]}']).fetchall(),
    ]


@pytest.mark.parametrize(
    "steps", ["push rename restore", "restore push rename", "rename restore push"]
)
def test_in_any_order_with_renames_and_a_restore(db, restore, steps):  # noqa: F811
    db.connection.execute(TABLE.format(""))
    expected, indexes = answers(db.connection), db.connection.execute(INDEXES).fetchall()
    for step in steps.split():
        if step == "push":
            push(db.connection)
        elif step == "restore":
            db = restore(db.dsn)
        else:
            db.connection.execute("""ALTER TABLE t RENAME price TO "it's";
                ALTER TABLE t RENAME v TO w; ALTER TABLE t RENAME TO u""")
    with db:
        assert answers(db.connection, "u", "w") == expected
        assert db.column("u", "w").fields == {"photo": 3, "a": 1}
        assert sum("index is missing" in problem for problem in repair(db)) == 2
        assert db.connection.execute(INDEXES).fetchall() == indexes
        assert answers(db.connection, "u", "w") == expected


def test_a_fit_outlives_its_anchor_and_a_rename(db, conn):
    create_homes(conn)
    push(conn)
    conn.execute("ALTER TABLE homes RENAME TO flats")
    repair(db)
    assert_fitted(conn, "flats")


def test_partitions_keep_the_space(conn):
    conn.execute(TABLE.format("PARTITION BY RANGE (id); CREATE TABLE p PARTITION OF t DEFAULT"))
    expected = answers(conn)
    push(conn)
    assert answers(conn) == expected
    assert one(conn, """SELECT count(*) FROM cdr.search('p', 's', '{"price": 5}')""") == 10


def test_sketches_get_their_matrix_back(db, conn):
    for name, keep in (("whole", True), ("lean", False)):
        items = db.create_collection(name, 4, 1, {"a": 2, "b": 2}, keep_originals=keep)
        items.upsert(range(20), [[n, 1, n % 3, 0] for n in range(20)])
        items.create_index()
    push(conn)
    assert len(repair(db)) == 4
    for name in ("whole", "lean"):
        assert db.collection(name).search([7, 1, 1, 0], {"a": 2})[0].id == 7
    assert_in_step(conn, "whole", db.matrix("whole"))


def test_what_is_dropped_on_purpose_is_forgotten(db, conn):
    conn.execute(TABLE.format("; COMMENT ON INDEX t_pkey IS 'the user''s'"))
    push(conn)
    conn.execute("SELECT cdr.drop_index('t', 'v'), cdr.drop_space('t', 's')")
    assert db.doctor() == column(conn, "TABLE cdr.spaces") == []
    assert one(conn, "SELECT obj_description('t_pkey'::regclass)") == "the user's"


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE t DROP price",
        "ALTER TABLE t DROP price, ADD cost float8",
        "COMMENT ON INDEX t_pkey IS 'cdr_pg definitions 00000000: {'",
    ],
)
def test_no_other_column_takes_the_place_of_a_lost_one(conn, change):
    conn.execute(TABLE.format(""))
    push(conn)
    conn.execute(change)
    with pytest.raises(psycopg.Error, match="is gone"):
        conn.execute("SELECT cdr.space_query('t', 's', '{}')")


def test_a_space_on_a_temporary_table(db, conn):
    conn.execute(TABLE.format("").replace("CREATE TABLE", "CREATE TEMPORARY TABLE"))
    assert db.space("t", "s").search_like(7, candidates=20)[0].id == 7
    conn.execute("SELECT cdr.refit_space('t', 's')")
    assert one(conn, "SELECT fitted FROM cdr.spaces")
    assert db.doctor() == []
