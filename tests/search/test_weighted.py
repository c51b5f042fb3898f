"""The weighted layout, which `cdr.create_index` builds where cdr_native is installed."""

import numpy as np
import psycopg
import pytest

from tests.search.support import INDEX, embeddings, explain, recalls, search, table
from tests.support import clustered, column, fill, native_path, one

pytestmark = native_path

ROWS, QUERIES = np.split(clustered(np.random.default_rng(1), 815, 64), [800])
WEIGHTS = np.random.default_rng(2).uniform(0.1, 1.2, QUERIES.shape)


def layouts(conn):
    """By the operator classes of the graphs, and not by what cdr.indexes says."""
    definitions = column(conn, "SELECT indexdef FROM pg_indexes WHERE indexdef LIKE '%hnsw%'")
    return ["weighted" if "_compact_ops" in each else "portable" for each in definitions]


@pytest.mark.parametrize("concurrently", [False, True])
@pytest.mark.parametrize("source", ["originals", "sketches"])
def test_a_rebuild_converts_in_both_directions(db, conn, source, concurrently):
    table(conn, ROWS)
    conn.execute("SELECT cdr.create_matrix('m', 64, compression => 2)")
    conn.execute("SELECT cdr.attach('t', 'embedding', 'm')")
    items = db.column("t", "embedding")
    for options, layout in (
        ({"portable": True, "source": source}, "portable"),
        ({}, "portable"),
        ({"rebuild": True}, "weighted"),
        ({"rebuild": True, "portable": True}, "portable"),
    ):
        items.create_index(concurrently=concurrently, **options)
        assert layouts(conn) == [layout]
        described = conn.execute("SELECT portable, source FROM cdr.indexes").fetchall()
        assert described == [(layout == "portable", source)]
        assert recalls(conn, ROWS, QUERIES, WEIGHTS, candidates=100).mean() >= 0.95
    conn.execute("DROP EXTENSION cdr_native")
    assert recalls(conn, ROWS, QUERIES, WEIGHTS, candidates=100).mean() >= 0.95


def test_it_does_not_pass_for_a_portable_or_a_compact_index(conn):
    table(conn, ROWS[:50])
    conn.execute(INDEX)
    for option in ("portable", "compact"):
        with pytest.raises(psycopg.Error, match=f"already has an index, with .*{option}"):
            conn.execute(f"SELECT cdr.create_index('t', 'embedding', {option} => true)")
    conn.execute("SELECT cdr.create_index('t', 'embedding', true, compact => true)")
    assert layouts(conn) == ["portable"]


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_it_may_be_built_on_an_empty_table_for_data_of_any_scale(conn, scale):
    rows, queries = np.float32(ROWS * scale), np.float32(QUERIES * scale)
    table(conn, rows[:0])
    conn.execute(INDEX)
    assert search(conn, queries[0], candidates=60) == []
    fill(conn, "t", rows)
    assert recalls(conn, rows, queries, WEIGHTS, candidates=60).mean() >= 0.95


@pytest.mark.parametrize("built_on", [800, 0])
def test_data_far_from_the_origin(conn, rng, built_on):
    """Codes that were not centred cannot tell these rows apart, so they must not be trusted."""
    offset = rng.normal(0, 300, 64)
    rows, queries = np.float32(ROWS + offset), np.float32(QUERIES + offset)
    table(conn, rows[:built_on])
    conn.execute(INDEX)
    fill(conn, "t", rows[built_on:], first=built_on)
    taken = "index" if built_on else "exact"
    assert recalls(conn, rows, queries, WEIGHTS, path=taken, candidates=60).mean() >= 0.95
    findings = column(conn, "SELECT problem FROM cdr._index_findings('t', 'embedding')")
    assert len(findings) == (0 if built_on else 1)


@pytest.mark.parametrize("offset", [0, 100])
def test_no_value_blocks_a_write(conn, offset):
    rows, queries = ROWS + np.float32(offset), QUERIES + np.float32(offset)
    table(conn, rows[:-6])
    conn.execute(INDEX)
    rows[-6:] = [[3.4e38], [-3.4e38], [1e-45], [0], [1e20], [1]]
    rows[-1, ::2], rows[-2, ::2] = -3.4e38, 1e-40
    fill(conn, "t", rows[-6:], first=len(rows) - 6)
    conn.execute("INSERT INTO t VALUES (-1, NULL)")
    assert recalls(conn, rows, queries, WEIGHTS, candidates=60).mean() >= 0.95
    for key in (794, 795, 798, 799):
        assert search(conn, rows[key], candidates=60)[0] == key


def test_vectors_too_wide_for_pools(conn, rng):
    rows, queries = np.split(embeddings(rng, 85, 4600, centres=4), [80])
    table(conn, rows)
    conn.execute(INDEX)
    assert layouts(conn) == ["weighted"]
    weights = rng.uniform(0.1, 1.2, queries.shape)
    assert recalls(conn, rows, queries, weights, candidates=40).mean() >= 0.95


def test_it_is_smaller_than_the_portable_index(conn, rng):
    table(conn, clustered(rng, 300, 384))
    sizes = []
    for portable in (False, True):
        conn.execute("SELECT cdr.create_index('t', 'embedding', true, portable => %s)", [portable])
        assert explain(conn, np.ones(384), candidates=40)["path"] == "index"
        sizes.append(one(conn, "SELECT pg_relation_size(index_name) FROM cdr.indexes"))
    assert sizes[0] < 0.6 * sizes[1]


def test_the_joint_graph_leads_even_where_a_field_has_the_longer_code(conn):
    """A quarter of 64 coordinates is kept whole, in more bits than the code of them all."""
    table(conn, ROWS[:100])
    conn.execute("SELECT cdr.create_index('t', 'embedding', field_graphs => true)")
    names = [f"t_embedding_cdr_{member}" for member in ("idx", "f1", "f2", "f3", "f4")]
    assert one(conn, "SELECT members::text[] FROM cdr.indexes") == names
