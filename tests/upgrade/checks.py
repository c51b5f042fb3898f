"""What must hold for a database that populate.py filled, however it was upgraded."""

import numpy as np
import pytest

from tests.support import assert_in_step, column, distances, ids, nearest, one, text
from tests.upgrade.populate import ROWS

QUERY = np.array([1, 0, 1, 0, 1, 0, 1, 0])
WEIGHTS = np.repeat([2, 1], 4)

_SCHEMA = """
WITH relations AS (SELECT * FROM pg_class WHERE relnamespace = 'cdr'::regnamespace)
SELECT concat_ws(' ', pg_get_functiondef(oid), proacl, obj_description(oid, 'pg_proc'))
FROM pg_proc WHERE pronamespace = 'cdr'::regnamespace
UNION ALL
SELECT concat_ws(' ', relname, relkind, relacl, reloptions, relrowsecurity,
    pg_get_viewdef(oid), pg_get_indexdef(oid), obj_description(oid, 'pg_class'))
FROM relations
UNION ALL
SELECT concat_ws(' ', relname, rank() OVER (PARTITION BY relname ORDER BY attnum), attname,
    format_type(atttypid, atttypmod), attcollation::regcollation, attnotnull, attstorage, attacl)
FROM pg_attribute JOIN relations r ON r.oid = attrelid WHERE attnum > 0 AND NOT attisdropped
UNION ALL
SELECT concat_ws(' ', typname, typtype, typacl, obj_description(oid, 'pg_type'))
FROM pg_type WHERE typnamespace = 'cdr'::regnamespace
UNION ALL
SELECT concat_ws(' ', relname, attname, pg_get_expr(adbin, adrelid))
FROM pg_attrdef JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
JOIN relations r ON r.oid = adrelid
UNION ALL
SELECT concat_ws(' ', conname, pg_get_constraintdef(oid))
FROM pg_constraint WHERE connamespace = 'cdr'::regnamespace
UNION ALL
SELECT concat_ws(' ', pg_get_triggerdef(t.oid), tgenabled)
FROM pg_trigger t JOIN relations r ON r.oid = tgrelid WHERE NOT tgisinternal
UNION ALL
SELECT concat_ws(' ', tablename, policyname, cmd, qual, with_check)
FROM pg_policies WHERE schemaname = 'cdr'
UNION ALL
SELECT concat_ws(' ', format, release, digest) FROM cdr._version
"""


def schema(conn):
    """The definition of everything in the schema cdr."""
    return set(column(conn, _SCHEMA))


def users_relations(conn):
    """The user's tables, indexes and views, with the files that hold them. Rebuilding an index or
    rewriting a table gives it a new file."""
    query = """
        SELECT oid::regclass::text, relfilenode FROM pg_class
        WHERE relnamespace IN ('public'::regnamespace, 'uses'::regnamespace)"""
    return set(conn.execute(query))


def finish_the_upgrade(db, release):
    """Where no upgrade could reach a table, doctor gives the commands."""
    findings = [found for found in db.doctor() if "newer" in found.subject]
    assert len(findings) == {1: 0, 2: 3, 3: 1}[release.format]
    for finding in findings:
        assert "an upgrade" in finding.problem or "no copy" in finding.problem
        db.connection.execute(finding.remedy)


def assert_everything_works(db):
    if one(db.connection, "SELECT to_regclass('third')"):
        _assert_format_3_works(db)
    if one(db.connection, "SELECT to_regclass('newer')"):
        _assert_format_2_works(db)
    _assert_format_1_works(db)


def _assert_format_1_works(db):
    conn = db.connection
    expected = nearest(ROWS, QUERY, WEIGHTS)
    for table in ("items", "lean", "events", "moving"):
        hits = db.column(table, "embedding").search(QUERY, WEIGHTS, candidates=200)
        assert ids(hits) == expected, table
    for table in ("items", "events"):
        found = db.column(table, "embedding").explain(QUERY, WEIGHTS, candidates=20)
        assert found.path == "index"
    odd = [1 + 2 * n for n in nearest(ROWS[1::2], QUERY, WEIGHTS)]
    assert ids(db.collection("items").search(QUERY, WEIGHTS, filter={"odd": 1})) == odd

    assert column(conn, "SELECT id::int FROM nearest") == expected
    assert column(conn, "SELECT distance FROM nearest") == pytest.approx(
        distances(ROWS[expected], QUERY, WEIGHTS), rel=1e-5
    )
    assert one(conn, "TABLE nearest_path") == "index"
    assert one(conn, "SELECT closest(%s)", text(ROWS[7])) == "7"
    indexed = column(conn, "SELECT table_name::text FROM my_indexes WHERE valid")
    assert {"items", "events"} <= set(indexed)
    assert (
        one(conn, "SELECT count(*) FROM my_attachments WHERE table_name = 'moving'::regclass") == 2
    )
    assert one(conn, "SELECT dims FROM my_matrices WHERE name = 'whole'") == 8
    assert one(conn, "SELECT (sketch).re::real[] FROM kept") == pytest.approx(ROWS[0, ::2])

    conn.execute("CALL cdr.backfill('moving', 'embedding')")
    conn.execute("SELECT cdr.finish_move('moving', 'embedding')")
    for table, matrix in (("items", "items"), ("events", "whole"), ("moving", "next")):
        conn.execute(f"INSERT INTO {table} (id, embedding) VALUES (-1, %s)", [text(QUERY)])
        conn.execute(f"UPDATE {table} SET embedding = embedding + embedding WHERE id = 150")
        assert_in_step(conn, table, db.matrix(matrix))
        assert db.column(table, "embedding").search(QUERY, candidates=50)[0].id == -1
    conn.execute("SELECT reindex_items()")
    assert db.collection("items").search(QUERY, candidates=50)[0].id == -1


def _assert_format_2_works(db):
    assert set(column(db.connection, "SELECT fitted FROM cdr.spaces")) == {True}
    rooms = np.arange(len(ROWS)) % 7
    # A field's scale is the root mean square of the distance between two rows.
    squares = distances(ROWS, QUERY) ** 2 / (2 * ROWS.var(axis=0).sum())
    squares += (rooms - 3) ** 2 / (2 * rooms.var())
    questions = {
        "plain": (QUERY, WEIGHTS, distances(ROWS, QUERY, WEIGHTS)),
        "sketched": (QUERY, WEIGHTS, distances(ROWS, QUERY, WEIGHTS)),
        "alike": ({"plain": QUERY, "rooms": 3}, None, np.sqrt(squares)),
    }
    for name, (query, weights, expected) in questions.items():
        target = db.column("newer", name)
        hits = target.search(query, weights, candidates=150)
        assert [hit.distance for hit in hits] == pytest.approx(np.sort(expected)[:10], rel=1e-4)
        assert target.explain(query, weights, candidates=150).path == "index"
    db.connection.execute("INSERT INTO newer VALUES (-1, %s, %s, 3)", [text(QUERY)] * 2)
    for name, (query, weights, _) in questions.items():
        assert db.column("newer", name).search(query, weights, candidates=50)[0].id == -1
    assert [finding for finding in db.doctor(thorough=True) if "newer" in finding.subject] == []


def _assert_format_3_works(db):
    now, before = (dict(db.connection.execute(f"TABLE {t}")) for t in ("near", "near_before"))
    assert now == pytest.approx(before)
    compact = db.column("third", "embedding")
    assert ids(compact.search(QUERY, {"a": 2}, candidates=150)) == nearest(ROWS, QUERY, WEIGHTS)
    assert compact.explain(QUERY, candidates=150).path == "index"
