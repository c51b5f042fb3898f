"""A weighted index through what happens to a database over the years."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psycopg
import pytest

import cdr_pg
from cdr_pg.store.embedded import binaries
from tests.native.indexed import (
    CLASSES,
    DIMS,
    IDS,
    ROWS,
    assert_served,
    assert_whole,
    create_items,
    has_native,
    index_statement,
)
from tests.reliability.test_crashes import kill_server
from tests.support import (
    clustered,
    column,
    fill,
    needs,
    needs_matching_programs,
    one,
    run_program,
    text,
    wait_for,
)
from tests.upgrade.test_extension import pg_upgrade

each_class = pytest.mark.parametrize("operator_class", CLASSES)
LATER_ROWS = np.concatenate([ROWS, clustered(np.random.default_rng(2), 2400, DIMS)])


def create_one_for_each_class(conn):
    needs(has_native(conn), "the embedded server lacks cdr_native")
    for operator_class in CLASSES:
        conn.execute(f"CREATE SCHEMA {operator_class}; SET search_path = {operator_class}, public")
        create_items(conn, operator_class)


def assert_each_class_serves(conn, **options):
    for operator_class in CLASSES:
        conn.execute(f"SET search_path = {operator_class}, public")
        assert_served(conn, operator_class, **options)


def insert_one_by_one(dsn, tables, ids):
    """Returns the ids that were committed before the connection was lost, if it was."""
    committed = []
    with suppress(psycopg.OperationalError), psycopg.connect(dsn) as conn:
        for id in ids:
            for table in tables:
                conn.execute(f"INSERT INTO {table} VALUES (%s, %s)", [id, text(LATER_ROWS[id])])
            conn.commit()
            committed.append(id)
    return committed


@each_class
def test_vacuum_after_heavy_churn(conn, native, operator_class):
    create_items(conn, operator_class)
    for first in (1200, 2000):
        conn.execute("DELETE FROM items WHERE id % 3 <> 0 OR id >= 1200")
        conn.execute("UPDATE items SET embedding = embedding + embedding WHERE id < 100")
        conn.execute("VACUUM items")
        fill(conn, "items", LATER_ROWS[first : first + 800], first)
    rows = LATER_ROWS.copy()
    rows[:100] *= 4
    assert_served(conn, operator_class, among=np.r_[0:1200:3, 2000:2800], rows=rows)


@each_class
def test_a_parallel_build(conn, native, operator_class):
    create_items(conn)
    messages = []
    conn.add_notice_handler(lambda notice: messages.append(notice.message_primary))
    conn.execute("ALTER TABLE items SET (parallel_workers = 2); SET client_min_messages = debug1")
    conn.execute(index_statement(operator_class))
    assert "using 2 parallel workers" in messages
    assert_served(conn, operator_class)


@each_class
def test_a_concurrent_build_under_writes(db, conn, native, operator_class):
    create_items(conn)
    with ThreadPoolExecutor() as pool:
        writer = pool.submit(insert_one_by_one, db.dsn, ["items"], range(1200, 1600))
        wait_for(lambda: one(conn, "SELECT count(*) FROM items") > len(ROWS))
        conn.execute(index_statement(operator_class, "CONCURRENTLY"))
        conn.execute("REINDEX INDEX CONCURRENTLY walk")
    assert len(writer.result()) == 400
    assert_served(conn, operator_class, among=np.arange(1600), rows=LATER_ROWS)


def test_dump_and_restore(db, conn, native, new_database, tmp_path):
    needs_matching_programs(conn)
    create_one_for_each_class(conn)
    run_program("pg_dump", "-Fc", "-f", tmp_path / "dump", db.dsn)
    run_program("pg_restore", "--exit-on-error", "-d", copy := new_database(), tmp_path / "dump")
    with psycopg.connect(copy) as restored:
        assert_each_class_serves(restored)
        assert_whole(restored)


def test_a_standby_and_a_kill_during_writes(tmp_path):
    tables = [f"{operator_class}.items" for operator_class in CLASSES]
    stored = f"SELECT id FROM {tables[0]} ORDER BY id"
    with cdr_pg.connect(tmp_path / "primary") as primary:
        create_one_for_each_class(primary.connection)
        copy = tmp_path / "standby" / "pgdata"
        run_program("pg_basebackup", "-d", primary.dsn, "-D", copy, "-R", "-N", "-c", "fast")
        if account := binaries.server_account(copy):
            for path in [copy, *copy.rglob("*")]:
                os.chown(path, account["user"], account["group"])

        with cdr_pg.connect(tmp_path / "standby") as standby, ThreadPoolExecutor() as pool:
            assert one(standby.connection, "SELECT pg_is_in_recovery()")
            writer = pool.submit(insert_one_by_one, primary.dsn, tables, range(1200, 3600))
            wait_for(lambda: one(standby.connection, "SELECT max(id) FROM " + tables[0]) > 1400)
            kill_server(tmp_path / "primary")
            committed = writer.result()
            standby.connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
            ids = np.array(column(standby.connection, stored))
            assert_each_class_serves(standby.connection, among=ids, rows=LATER_ROWS)

    with cdr_pg.connect(tmp_path / "primary") as recovered:
        ids = np.array(column(recovered.connection, stored))
        assert {*IDS, *committed} <= set(ids)
        assert_each_class_serves(recovered.connection, among=ids, rows=LATER_ROWS)


def test_pg_upgrade(open_folder, monkeypatch):
    """With CDR_PG_BIN this crosses major versions, since the new server is the embedded one."""
    old_programs = binaries.bin_folder()
    with cdr_pg.connect(open_folder / "old") as old:
        create_one_for_each_class(old.connection)
    monkeypatch.delenv("CDR_PG_BIN", raising=False)
    pg_upgrade(old_programs, open_folder / "old", open_folder / "new")
    with cdr_pg.connect(open_folder / "new") as new:
        assert_each_class_serves(new.connection)
        assert_whole(new.connection)
