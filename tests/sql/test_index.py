"""Building the index on awkward data, and keeping it fit."""

import datetime
import uuid
from functools import partial

import numpy as np
import pytest

from cdr_pg import ConflictError, InvalidInputError, Matrix
from tests.support import both_paths, clustered, column, fill, ids, mean_recall, nearest, one, text

DIMS = 32


def check(items, rows, queries, rng, path="index"):
    weights = rng.uniform(0.1, 1.2, (len(queries), DIMS))
    taken = {
        items.explain(q, w, candidates=100).path for q, w in zip(queries, weights, strict=True)
    }
    assert path is None or taken == {path}
    assert mean_recall(partial(items.search, candidates=100), rows, queries, weights) >= 0.9


@pytest.mark.parametrize(
    ("path", "source"),
    [("native", "sketches"), ("portable", "sketches"), ("portable", None)],
    indirect=["path"],
)
@pytest.mark.parametrize(("scale", "mean"), [(1e6, 0), (1, 1e4), (1e-15, 0), (1e25, 0)])
def test_sketches_of_any_scale_and_mean(db, rng, scale, mean, source):
    rows, queries = np.split(np.float32(clustered(rng, 1015, DIMS) * scale + mean), [1000])
    items = db.create_collection("t", DIMS, 2)
    items.upsert(range(1000), rows)
    db.column("t", "embedding").create_index(source=source)
    check(items, rows, queries, rng)


@both_paths
def test_outliers_block_nothing_and_spoil_nothing(db, conn, rng):
    rows, queries = clustered(rng, 900, DIMS), clustered(rng, 20, DIMS)
    rows[0] *= 1e9
    rows[-1] *= 1e30
    items = db.create_collection("t", DIMS, 2)
    items.upsert(range(899), rows[:-1])
    items.create_index()
    conn.execute("INSERT INTO t (id, embedding) VALUES (899, %s)", [text(rows[-1])])
    check(items, rows, queries, rng)
    assert items.search(rows[-1])[0].id == 899
    assert db.doctor() == []


@pytest.mark.parametrize(
    ("scale", "mean", "taken"),
    [(0.5, 0, "index"), (1e6, 0, "exact"), (1e-6, 0, "exact"), (0.01, 2, None)],
)
def test_an_index_on_an_empty_table_never_gives_wrong_answers(db, conn, rng, scale, mean, taken):
    rows, queries = np.split(np.float32(clustered(rng, 815, DIMS) * scale + mean), [800])
    items = db.create_collection("t", DIMS, 2)
    items.create_index()
    assert items.search(queries[0]) == []
    fill(conn, "t", rows)
    check(items, rows, queries, rng, taken)
    drift = "SELECT needs_rebuild FROM cdr.index_drift('t', 'embedding')"
    assert one(conn, drift) == (taken != "index")
    items.create_index(rebuild=True, concurrently=True)
    check(items, rows, queries, rng)
    assert not one(conn, drift)
    assert column(conn, "SELECT index_name::text FROM cdr.indexes") == ["t_embedding_cdr_idx"]


@both_paths
def test_a_bulk_load_refits_an_index_that_was_made_empty(db, conn, rng):
    rows, queries = np.split(clustered(rng, 2115, DIMS) * 1e6, [2100])
    items = db.create_collection("t", DIMS, 2)
    items.create_index(m=12)
    items.upsert(range(2100), rows)
    check(items, rows, queries, rng)
    assert "m='12'" in one(conn, "SELECT pg_get_indexdef(index_name) FROM cdr.indexes")
    assert "measured on 2100 rows" in one(conn, "SELECT calibration FROM cdr.indexes")


@both_paths
@pytest.mark.parametrize("rows", [np.ones((1, DIMS)), np.zeros((600, DIMS)), np.ones((600, DIMS))])
def test_tables_without_any_spread(db, rows):
    items = db.create_collection("t", DIMS)
    items.upsert(range(len(rows)), rows)
    items.create_index()
    assert [hit.distance for hit in items.search(rows[0], limit=500)] == [0] * min(500, len(rows))


def test_a_concurrent_build_reports_progress(db, conn, rng):
    items = db.create_collection("t", DIMS)
    items.upsert(range(20_000), clustered(rng, 20_000, DIMS))
    seen = []
    items.create_index(concurrently=True, progress=seen.append)
    assert any("building index" in step.phase and step.done for step in seen)
    with conn.transaction(), pytest.raises(ConflictError, match="autocommit"):
        items.create_index(concurrently=True)
    items.drop_index()
    assert items.explain(np.ones(DIMS)).reason == "the column has no index"


def test_the_width_limit_of_the_full_layout(db, conn, rng):
    rows = rng.normal(size=(30, 2002))
    items = db.create_collection("wide", 2002, 1)
    items.upsert(range(30), rows)
    with pytest.raises(InvalidInputError, match=r"at most 1000; .* higher compression"):
        db.column("wide", "embedding").create_index()
    assert ids(items.search(rows[0])) == nearest(rows, rows[0])
    widest = db.create_collection("widest", 2000, 1)
    widest.upsert(range(30), rows[:, :2000])
    conn.execute("SELECT cdr.create_index('widest', 'embedding')")
    assert widest.explain(rows[0, :2000], candidates=10).path == "index"


@pytest.mark.parametrize(
    ("columns", "values", "key", "spelled"),
    [
        ("k uuid", f"'{uuid.UUID(int=5)}'", uuid.UUID(int=5), str(uuid.UUID(int=5))),
        ("k text", "'a,b'", "a,b", "a,b"),
        ("k date", "'2020-01-02'", str(datetime.date(2020, 1, 2)), "2020-01-02"),
        ('k int, "J" text', "4, 'x y'", (4, "x y"), '(4,"x y")'),
    ],
)
def test_any_primary_key(db, conn, columns, values, key, spelled):
    db.create_matrix(Matrix(2, 1, name="m"))
    names = ", ".join(part.split()[0] for part in columns.split(", "))
    conn.execute(f"CREATE TABLE t ({columns}, v vector(2), PRIMARY KEY ({names}))")
    conn.execute(f"INSERT INTO t VALUES ({values}, '[1,2]')")
    attached = db.attach("t", "v", "m", fill=False)
    assert attached.backfill() == 1
    attached.create_index()
    assert ids(attached.search([0, 0])) == ids(attached.search_like(key)) == [key]
    assert one(conn, "SELECT id FROM cdr.search('t', 'v', '[0,0]')") == spelled


def test_a_table_without_a_primary_key(db, conn):
    db.create_matrix(Matrix(2, 1, name="m"))
    conn.execute("CREATE TABLE t (v vector(2))")
    with pytest.raises(ConflictError, match="no primary key"):
        db.attach("t", "v", "m").search([0, 0])
