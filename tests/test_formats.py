"""What each format stored must open, whole, in every later release.

The fixtures are frozen. tests/fixtures/README.md says what is in them.
"""

import gzip
import json
from contextlib import contextmanager

import numpy as np
import psycopg
import pytest

import cdr_pg
from tests.support import ROOT, assert_in_step, column, ids, needs, one, run_program

FIXTURES = ROOT / "tests" / "fixtures"


def restore(dsn, name):
    """Loads a fixture's dump, and returns what is expected of it."""
    dump = gzip.decompress((FIXTURES / f"{name}.sql.gz").read_bytes()).decode()
    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", dsn, input=dump)
    return json.loads((FIXTURES / f"{name}.json").read_text())


def test_a_dump_of_format_1(new_database):
    dsn = new_database()
    expected = restore(dsn, "format-1")
    query, weights = expected["query"], expected["weights"]

    with cdr_pg.connect(dsn) as db:
        db.install()
        assert db.list_collections() == sorted(expected["collections"])
        for name, stored in expected["collections"].items():
            items = db.collection(name)
            assert (len(items), items.matrix.checksum) == (stored["rows"], stored["checksum"])
            hits = items.search(query, weights, 5, candidates=150)
            assert [[str(hit.id), hit.metadata] for hit in hits] == stored["hits"]
            assert [hit.distance for hit in hits] == pytest.approx(stored["distances"], rel=1e-5)
            assert items.explain(query, weights, 5, candidates=150).path == stored["path"]

        # A rebuilt index would hide a change in what indexes hold, so that is pinned too.
        lifted = db.connection.execute(
            "SELECT cdr.lift(embedding_re, embedding_im, blocks_embedding_frame())::real[]"
            " FROM blocks WHERE id = 0"
        )
        np.testing.assert_array_equal(lifted.fetchone()[0], expected["lifted"])
        db.connection.execute("INSERT INTO blocks (id, embedding) VALUES (-1, %s)", [query])
        assert_in_step(db.connection, "blocks", db.matrix("blocks"))
        assert db.doctor(thorough=True) == []


def indexed_values(conn):
    """What each PostgreSQL index of ours holds for the row with id 0, as text."""
    members = conn.execute("""
        SELECT member::text, table_name::text, pg_get_indexdef(member, 1, true)
        FROM cdr.indexes, unnest(members) AS member ORDER BY 1""")
    return {
        name: one(conn, f"SELECT ({expression})::text FROM {table} WHERE id = 0")
        for name, table, expression in members.fetchall()
    }


@contextmanager
def reopened(admin, dsn, name):
    """A fixture's database, which gives the answers and holds the values that it did."""
    modules = column(admin.connection, "SELECT name FROM pg_available_extensions")
    needs("cube" in modules, "the dump has a box index, which needs the cube module")
    expected = restore(dsn, name)

    with cdr_pg.connect(dsn) as db:
        db.install()
        conn = db.connection
        conn.execute("ANALYZE")
        for search in expected["searches"]:
            target = db.column(search["table"], search["name"])
            question = search["query"], search["weights"], 5
            hits = target.search(*question, candidates=120)
            assert ids(hits) == search["ids"], search["table"]
            assert [hit.distance for hit in hits] == pytest.approx(search["distances"], rel=1e-4)
            assert target.explain(*question, candidates=120).path == search["path"]

        assert indexed_values(conn) == expected["indexed"]
        assert set(column(conn, "SELECT weights FROM cdr.calibrations")) == set(
            expected["calibrated"]
        )
        yield db


def test_a_dump_of_format_2(admin, new_database):
    with reopened(admin, new_database(), "format-2") as db:
        conn = db.connection
        assert db.collection("plain").fields == {"title": 8, "body": 8}
        for table in ("pooled", "events"):
            conn.execute(f"UPDATE {table} SET embedding = embedding + embedding WHERE id % 50 = 1")
            assert_in_step(conn, table, db.matrix("blocks"))
        conn.execute("UPDATE homes SET rooms = rooms + 1 WHERE id < 5")
        assert db.doctor(thorough=True) == []


def test_a_dump_of_format_3(admin, new_database):
    with reopened(admin, new_database(), "format-3") as db:
        conn = db.connection
        for table in ("compact", "plain", "sketched"):
            conn.execute(f"UPDATE {table} SET embedding = embedding + embedding WHERE id % 100 = 1")
        assert_in_step(conn, "sketched", db.matrix("blocks"))
        conn.execute("UPDATE homes SET visits = visits + 1 WHERE id < 5")
        # That release said this only when it built the index.
        (finding,) = db.doctor(thorough=True)
        assert finding.problem.startswith('signs rank the rows of "embedding" poorly')


@pytest.mark.usefixtures("native_template")
def test_a_dump_of_format_4(admin, new_database):
    with reopened(admin, new_database(), "format-4") as db:
        conn = db.connection
        for table in ("weighted", "centred", "sketched", "portable", "manuals"):
            copy = f"SELECT -1, embedding FROM {table} WHERE id = 1"
            conn.execute(f"INSERT INTO {table} (id, embedding) {copy}")
        assert_in_step(conn, "sketched", db.matrix("blocks"))
        assert db.doctor(thorough=True) == []


@pytest.mark.usefixtures("native_template")
def test_the_record_of_format_4_brings_back_what_a_schema_tool_dropped(new_database):
    dsn = new_database()
    expected = restore(dsn, "format-4")
    # Before today's code has seen the database, so that only the frozen record is left to read.
    with psycopg.connect(dsn) as conn:
        foreign = """SELECT indexrelid::regclass::text FROM pg_index
            WHERE indrelid IN ('manuals'::regclass, 'portable'::regclass) AND NOT indisprimary"""
        conn.execute("DROP INDEX " + ", ".join(column(conn, foreign)))
    with cdr_pg.connect(dsn) as db:
        db.install()
        db.maintain()
        assert indexed_values(db.connection) == expected["indexed"]
