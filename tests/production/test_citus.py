"""Stale sketches, fits and the upgrade from format 2, on a Citus cluster."""

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

import cdr_pg
from tests.production.support import HOMES
from tests.production.test_stale_sketches import (
    FLIP,
    LATER_TRIGGER,
    PLAIN,
    ROWS,
    M,
    assert_distrusted_until_repaired,
    bypass,
    trusted,
)
from tests.support import column, fill
from tests.test_citus import (  # noqa: F401
    cluster,
    coordinator,
    database_without_citus,
    db,
    start_citus,
)
from tests.upgrade import second_release

SECOND_RELEASE_PROGRAM = """
import sys, cdr_pg
with cdr_pg.connect(sys.argv[1]) as db:
    db.install()
    db.connection.execute("SET citus.shard_count = 2")
    items = db.create_collection("items", 4, 2, distributed=True)
    items.upsert(range(50), [[n, n % 3, n % 5, n % 7] for n in range(50)])
    items.create_index()
    db.connection.execute(sys.argv[2])
    db.connection.execute("SELECT cdr.distribute('homes', 'id')")
    db.connection.execute("SELECT cdr.create_index('homes', 'alike')")
"""


def test_a_partition_that_joins_with_stale_sketches(db, conn):  # noqa: F811
    db.create_matrix(M)
    conn.execute(f"{PLAIN} PARTITION BY RANGE (id); SELECT cdr.attach('t', 'embedding', 'm')")
    conn.execute("SELECT cdr.distribute('t', 'id')")
    conn.execute("CREATE TABLE p PARTITION OF t DEFAULT")
    fill(conn, "t", -ROWS)
    assert trusted(conn)
    conn.execute("ALTER TABLE t DETACH PARTITION p")
    conn.execute(FLIP.replace(" t ", " p "))
    conn.execute("ALTER TABLE t ATTACH PARTITION p DEFAULT")
    assert_distrusted_until_repaired(db, "a partition joined")


def test_writes_that_go_round_the_triggers(db, conn):  # noqa: F811
    db.create_matrix(M)
    conn.execute(f"{PLAIN}; SELECT cdr.distribute('t', 'id'), cdr.attach('t', 'embedding', 'm')")
    fill(conn, "t", -ROWS)
    conn.execute("SET citus.enable_unsafe_triggers = on")
    bypass(conn, FLIP, only="cdr_")
    assert_distrusted_until_repaired(db, "disabled for a time")
    for statement in LATER_TRIGGER.split(";\n"):
        conn.execute(statement)
    with pytest.raises(psycopg.Error, match="fires after the sketch triggers"):
        conn.execute("UPDATE t SET flip = true")


def test_the_second_release_is_upgraded(coordinator, database_without_citus, caplog):  # noqa: F811
    name, nodes = database_without_citus
    with cdr_pg.connect(make_conninfo(coordinator, dbname=name)) as upgraded:
        start_citus(upgraded, nodes)
        homes = HOMES.format(table="homes", spread=1)
        second_release.python("-c", SECOND_RELEASE_PROGRAM, upgraded.dsn, homes)
        conn = upgraded.connection
        files = """SELECT result FROM pg_dist_partition, run_command_on_shards(logicalrelid,
            $$SELECT array_agg(relfilenode ORDER BY oid) FROM pg_class
                WHERE relname ~ '^(items|homes)' -- %s$$)
            WHERE partmethod = 'h'"""
        before = set(column(conn, files))

        upgraded.install()

        assert (caplog.messages, set(column(conn, files))) == ([], before)
        conn.execute("INSERT INTO items (id, embedding) VALUES (-1, '[9,9,9,9]')")
        assert upgraded.collection("items").search([9, 9, 9, 9], candidates=20)[0].id == -1
        assert column(conn, "SELECT fitted FROM cdr.spaces") == [True]
        assert upgraded.doctor(thorough=True) == []
