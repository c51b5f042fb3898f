"""Settings that change how SQL is read and written change nothing of ours."""

import logging

import numpy as np
import psycopg
import pytest

import cdr_pg
from cdr_pg.store.schema import scripts
from tests.production.support import assert_fitted, create_homes
from tests.support import assert_in_step, clustered, ids, nearest, text

ROWS = clustered(np.random.default_rng(0), 200, 8)
WEIGHTS = np.repeat([2, 1], 4)
UNUSUAL = {
    "strings": "SET standard_conforming_strings = off",
    "quotes": "SET quote_all_identifiers = on",
}


def build(db):
    conn = db.connection
    create_homes(conn)
    conn.execute("""
        SELECT cdr.create_space_matrix('homes', 'alike', 'alike');
        SELECT cdr.attach('homes', 'alike', 'alike')""")
    items = db.create_collection("it\\'s", 8, 1, fields={"a\\b": 4, "c": 4})
    items.upsert(range(200), ROWS)
    items.create_index(source="sketches")
    conn.execute("""
        CREATE TABLE plain AS SELECT id, embedding FROM "it\\'s";
        ALTER TABLE plain ADD PRIMARY KEY (id);
        SELECT cdr.create_index('plain', 'embedding')""")


def use(db):
    conn = db.connection
    assert_fitted(conn)
    items = db.collection("it\\'s")
    for target, weights in (
        (items, {"a\\b": 2, "c": 1}),
        (db.column("plain", "embedding"), WEIGHTS),
    ):
        hits = target.search(ROWS[0], weights, candidates=100)
        assert ids(hits) == nearest(ROWS, ROWS[0], WEIGHTS)
        assert target.explain(ROWS[0], weights, candidates=20).path == "index"
        target.create_index(rebuild=True, concurrently=True)
    conn.execute("""UPDATE "it\\'s" SET embedding = embedding; UPDATE homes SET price = price""")
    assert_in_step(conn, '"it\\\'s"', items.matrix)
    assert [found for found in db.doctor(thorough=True) if "drifted" not in found.problem] == []


@pytest.mark.parametrize("setting", UNUSUAL.values(), ids=UNUSUAL)
def test_what_is_made_under_a_setting_works_with_and_without_it(new_database, setting):
    dsn = new_database()
    with cdr_pg.connect(dsn) as unusual, cdr_pg.connect(dsn) as usual:
        unusual.connection.execute(setting)
        unusual.install()
        build(unusual)
        use(usual)
        use(unusual)
        with pytest.raises(psycopg.errors.DependentObjectsStillExist):
            unusual.connection.execute(scripts.uninstall_script())
        unusual.connection.execute("DROP TABLE homes, plain; SELECT cdr.drop_matrix('alike')")
        unusual.drop_collection("it\\'s")
        unusual.connection.execute(scripts.uninstall_script())


def test_where_new_functions_are_not_granted_to_public(new_database, new_role):
    with cdr_pg.connect(new_database()) as db:
        conn, role = db.connection, new_role()
        conn.execute("CREATE EXTENSION vector")
        conn.execute("ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC")
        db.install()
        build(db)
        conn.execute(f"GRANT SELECT, INSERT, UPDATE ON ALL TABLES IN SCHEMA public TO {role}")
        conn.execute(f"SET ROLE {role}")
        assert_fitted(conn)
        conn.execute("INSERT INTO homes VALUES (0, 1, 'new')")
        db.collection("it\\'s").upsert([-1], [WEIGHTS])
        conn.execute("INSERT INTO plain VALUES (-1, %s)", [text(WEIGHTS)])
        for target in (db.collection("it\\'s"), db.column("plain", "embedding")):
            assert target.search(WEIGHTS, candidates=20)[0].id == -1
            assert target.explain(WEIGHTS, candidates=20).path == "index"


def test_the_notices_of_an_index_build_are_logged(db, conn, caplog):
    conn.execute("""
        CREATE TABLE t (id int PRIMARY KEY, spot vector(2));
        INSERT INTO t SELECT i, ARRAY[i, i % 7] FROM generate_series(1, 50) AS i""")
    db.column("t", "spot").create_index()
    [(name, level, message)] = caplog.record_tuples
    assert (name, level) == ("cdr_pg", logging.WARNING)
    assert "extension cube" in message
