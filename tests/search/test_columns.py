"""Search and index on the columns that people have, with no matrix."""

import numpy as np
import psycopg
import pytest

from tests.search.support import explain, recalls, rows_of, search, table
from tests.support import (
    both_paths,
    clustered,
    column,
    distances,
    fill,
    nearest,
    needs_matching_programs,
    one,
    run_program,
    text,
)

DIMS = 48
ROWS = clustered(np.random.default_rng(1), 1000, DIMS)
QUERIES = clustered(np.random.default_rng(2), 15, DIMS)
WEIGHTS = np.random.default_rng(3).uniform(0.1, 1.2, QUERIES.shape)
QUERY, W = QUERIES[0], WEIGHTS[0]
FIELDS = '{"title": 16, "body": 32}'


@both_paths
@pytest.mark.parametrize("kind", [f"vector({DIMS})", f"halfvec({DIMS})", "real[]", "vector"])
def test_any_type_is_searched_exactly_and_then_by_its_index(conn, path, kind):
    rows = np.float32(np.float16(ROWS))
    table(conn, rows, kind=kind)
    assert search(conn, QUERY, W) == nearest(rows, QUERY, W)
    conn.execute("SELECT cdr.create_index('t', 'embedding')")
    assert "Index Scan using t_embedding_cdr_idx" in explain(conn, QUERY, W, candidates=60)["plan"]
    assert recalls(conn, rows, QUERIES, WEIGHTS, candidates=60).mean() >= 0.95
    assert one(conn, "SELECT portable FROM cdr.indexes") == (path == "portable")
    assert one(conn, "SELECT relnatts FROM pg_class WHERE oid = 't'::regclass") == 2
    assert one(conn, "SELECT count(*) FROM pg_trigger WHERE tgrelid = 't'::regclass") == 0
    conn.execute("SELECT cdr.drop_index('t', 'embedding')")
    assert one(conn, "SELECT to_regproc('t_embedding_layout')") is None


@both_paths
@pytest.mark.parametrize(("scale", "mean"), [(1e-15, 0), (1e6, 0), (1, 1e4), (1e25, 0)])
def test_any_scale_and_outliers(conn, scale, mean):
    rows, queries = np.float32(ROWS * scale + mean), np.float32(QUERIES * scale + mean)
    rows[0], rows[1] = 3e38, 1e-44
    table(conn, rows[:-1])
    conn.execute("SELECT cdr.create_index('t', 'embedding')")
    rows[-1] = -3e38
    fill(conn, "t", rows[-1:], first=len(rows) - 1)
    assert recalls(conn, rows, queries, WEIGHTS, candidates=60).mean() >= 0.9
    assert search(conn, rows[-1], candidates=60)[0] == len(rows) - 1
    assert search(conn, queries[0], W * 1e-3 ** (np.arange(DIMS) % 2), exact=True) == nearest(
        rows, queries[0], W * 1e-3 ** (np.arange(DIMS) % 2)
    )


@both_paths
def test_fields_shares_and_parts(conn):
    table(conn, ROWS)
    by_name = np.repeat([3, 1], [16, 32])
    assert search(conn, QUERY, {"title": 3}, fields=FIELDS) == nearest(ROWS, QUERY, by_name)
    conn.execute("SELECT cdr.create_index('t', 'embedding', fields => %s)", [FIELDS])
    assert search(conn, QUERY, {"title": 3}) == nearest(ROWS, QUERY, by_name)
    assert search(conn, QUERY, shares={"title": 0.9, "body": 0.1}) == nearest(ROWS, QUERY, by_name)
    assert search(conn, QUERY, shares={"body": 2}) == nearest(ROWS, QUERY, by_name == 1)
    for row in rows_of(conn, QUERY, {"title": 3}, parts=True, candidates=40):
        terms = ((ROWS[int(row["id"])] - QUERY) * by_name) ** 2
        expected = {"title": terms[:16].sum(), "body": terms[16:].sum()}
        assert row["data"]["cdr_parts"] == pytest.approx(expected, rel=1e-4)

    conn.execute("SELECT cdr.create_index('t', 'embedding', rebuild => true, m => 8)")
    conn.execute("SELECT cdr.create_index('t', 'embedding', rebuild => true)")
    described = "SELECT index_name::text, source, dims, fields, m FROM cdr.indexes"
    assert conn.execute(described).fetchall() == [
        ("t_embedding_cdr_idx", "originals", DIMS, {"title": 16, "body": 32}, 8)
    ]


@pytest.fixture(scope="module")
def few_rows(shared_db):
    table(shared_db.connection, ROWS[:20], more=", wide vector(3990), sparse sparsevec(2)")
    shared_db.connection.execute("SELECT cdr.create_index('t', 'embedding')")
    return shared_db.connection


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("create_index('t', 'embedding', fields => '{\"a\": 3}')", "fields cover 3 dimensions"),
        ("create_index('t', 'embedding', fields => '{\"a\": 48}')", "with other fields"),
        ("create_index('t', 'embedding', source => 'sketches', rebuild => true)", "no sketches"),
        ("create_index('t', 'embedding', source => 'both')", "originals or sketches"),
        ("create_index('t', 'id')", "has type integer"),
        ("create_index('t', 'wide', compact => false)", "only a compact index holds more"),
        ("create_index('t', 'sparse')", "sparsevec.*index sketches"),
        ("search('t', 'nothing', '[1]')", 'no column or space "nothing"'),
        ("search('t', 'embedding', '[1]')", 'column "embedding" has 48 dimensions'),
        ("search('t', 'sparse', '[1,2]', recall => 2)", "recall must be"),
        ("search('t', 'sparse', '[1,2]', recall => 0.9, candidates => 20)", "not both"),
        ("search('t', 'sparse', '[1,2]', '[1,1]', shares => '[1,1]')", "not both"),
        ("search('t', 'sparse', '[1,2]', shares => '[1,-1]')", "shares must not be negative"),
        ("search('t', 'sparse', '[1,2]', after => '{\"id\": 1}')", "earlier result"),
        ("search('t', 'sparse', '[1,2]', group_by => 'x')", 'no column "x"'),
        ("search('t', 'sparse', '[NaN,2]', '[1,0]')", "NaN"),
    ],
)
def test_mistakes_are_named(few_rows, call, message):
    with pytest.raises(psycopg.Error, match=message):
        few_rows.execute(f"SELECT * FROM cdr.{call}")


def test_the_widest_vector(conn, rng):
    rows = np.float32(rng.normal(size=(60, 3980)))
    table(conn, rows)
    conn.execute("SELECT cdr.create_index('t', 'embedding')")
    assert explain(conn, rows[0], candidates=40)["path"] == "index"


@both_paths
def test_several_widths_in_one_column(conn):
    table(conn, ROWS, kind="vector")
    fill(conn, "t", ROWS[:500, :20], first=5000)
    with pytest.raises(psycopg.Error, match=r"widths 20, 48; say which"):
        conn.execute("SELECT cdr.create_index('t', 'embedding')")
    for dims in (20, DIMS):
        conn.execute("SELECT cdr.create_index('t', 'embedding', dims => %s)", [dims])
    conn.execute("INSERT INTO t VALUES (-1, '[1,2,3]')")
    for options in ({}, {"candidates": 200}):
        assert search(conn, QUERY, **options) == nearest(ROWS, QUERY)
        narrow = [key - 5000 for key in search(conn, QUERY[:20], **options)]
        assert narrow == nearest(ROWS[:500, :20], QUERY[:20])
    assert "Index Scan" in explain(conn, QUERY[:20], candidates=40)["plan"]
    with pytest.raises(psycopg.Error, match="query has 5 values, but no row"):
        search(conn, QUERY[:5])


def test_a_unique_key_and_a_materialised_view(conn):
    table(conn, ROWS)
    conn.execute("""CREATE MATERIALIZED VIEW shown AS SELECT * FROM t WHERE id < 700;
        CREATE TABLE loose AS TABLE t; CREATE UNIQUE INDEX ON loose (id);
        CREATE UNIQUE INDEX ON shown (id)""")
    with pytest.raises(psycopg.Error, match="unique index on NOT NULL"):
        search(conn, QUERY, name="loose")
    conn.execute("ALTER TABLE loose ALTER id SET NOT NULL")
    for name, rows in (("loose", ROWS), ("shown", ROWS[:700])):
        conn.execute("SELECT cdr.create_index(%s, 'embedding')", [name])
        conn.execute("REFRESH MATERIALIZED VIEW shown")
        assert recalls(conn, rows, QUERIES, name=name, candidates=60).mean() >= 0.95


def test_a_null_query_gives_no_rows_and_the_batch_goes_on(conn):
    table(conn, ROWS[:50])
    conn.execute("INSERT INTO t VALUES (-1, NULL)")
    lateral = """SELECT q.id, s.id::int FROM t AS q, cdr.search('t', 'embedding', q.embedding,
        max_results => 1) AS s WHERE q.id < 2 ORDER BY 1"""
    assert conn.execute(lateral).fetchall() == [(0, 0), (1, 1)]


@both_paths
def test_renames_and_a_move_to_another_schema(conn, new_role):
    role = new_role()
    conn.execute("CREATE SCHEMA staging")
    table(conn, ROWS, name="staging.old")
    conn.execute("ALTER TABLE staging.old RENAME embedding TO v")
    conn.execute("SELECT cdr.create_index('staging.old', 'v', fields => %s)", [FIELDS])
    conn.execute(f"""ALTER TABLE staging.old RENAME v TO embedding;
        ALTER TABLE staging.old RENAME TO t;
        ALTER TABLE staging.t SET SCHEMA public; GRANT SELECT ON t TO {role}""")
    assert explain(conn, QUERY, candidates=40)["path"] == "index"
    for path in ("exact", "index"):
        conn.execute(f"SET ROLE {role}")
        assert explain(conn, QUERY, {"title": 2}, candidates=40)["path"] == path
        conn.execute("RESET ROLE")
        for remedy in column(conn, "SELECT remedy FROM cdr._index_findings('t', 'embedding')"):
            conn.execute(remedy)
    assert one(conn, "SELECT frame FROM cdr.indexes") == "public.t_embedding_layout"


@both_paths
def test_a_calibrated_index_is_dumped_and_restored(db, conn, new_database, rng):
    needs_matching_programs(conn)
    rows = clustered(rng, 2100, DIMS)
    rows[::10] = 0
    table(conn, rows)
    conn.execute(
        "SELECT cdr.create_index('t', 'embedding', fields => %s, field_graphs => true)", [FIELDS]
    )
    described = """SELECT to_jsonb(i) FROM cdr.indexes i
        UNION ALL SELECT to_jsonb(c) FROM cdr.calibrations c"""
    target = new_database()
    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", target, input=run_program("pg_dump", db.dsn))
    with psycopg.connect(target) as restored:
        assert sorted(map(str, column(restored, described))) == sorted(
            map(str, column(conn, described))
        )
        assert len(column(restored, described)) > 1
        plan = explain(restored, QUERY, {"body": 0}, candidates=40)["plan"]
        assert all(f"using t_embedding_cdr_{member}" in plan for member in ("idx", "f1", "rep"))


@both_paths
@pytest.mark.parametrize("concurrent", [False, True])
def test_partitions_and_row_level_security(conn, new_role, concurrent):
    role = new_role()
    conn.execute(f"""CREATE TABLE t (id int PRIMARY KEY, embedding vector({DIMS}))
            PARTITION BY HASH (id);
        CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)""")
    fill(conn, "t", ROWS)
    steps = """SELECT cdr.index_statements(
        't', 'embedding', true, concurrent => %s, field_graphs => true)"""
    for _ in range(2):
        for step in column(conn, steps, concurrent):
            conn.execute(step)
    assert one(conn, "SELECT count(*) FROM pg_indexes WHERE indexdef LIKE '%hnsw%'") == 3 * 5
    conn.execute(f"""ANALYZE t; GRANT SELECT ON t TO {role};
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY low ON t USING (id < 700); SET ROLE {role}""")
    assert explain(conn, QUERY, candidates=60)["plan"].count("Index Scan using") == 2
    assert recalls(conn, ROWS[:700], QUERIES, WEIGHTS, candidates=60).mean() >= 0.95


def test_the_lift_is_the_documented_one(conn):
    table(conn, ROWS)
    conn.execute("SELECT cdr.create_index('t', 'embedding', fields => %s)", [FIELDS])
    centre, scale, sizes, gains, lifted, aim = conn.execute(
        """SELECT center::real[], scale, pool_sizes, pool_gains,
            ARRAY(SELECT cdr._lift(embedding, g)::real[] FROM t ORDER BY id),
            (cdr._aim_at(g, %s, %s, 1, 0.5)).aim::real[]
        FROM unnest((t_embedding_layout()).graphs) AS g""",
        [text(QUERY), text(np.repeat([1, 0.3], [16, 32]))],
    ).fetchone()
    y = (ROWS - centre) * scale
    squares = np.add.reduceat(y * y, np.cumsum([0, *sizes[:-1]]), axis=1) * gains
    np.testing.assert_allclose(lifted, np.hstack([y, squares]), rtol=1e-3, atol=1e-7)
    by_index = np.sum((np.array(lifted) - aim) ** 2, axis=1)
    true = (distances(ROWS, QUERY, np.repeat([1, 0.3], [16, 32])) * scale) ** 2
    np.testing.assert_allclose(by_index - np.median(by_index - true), true, rtol=0.03, atol=1e-4)


@both_paths
def test_pooled_sketches_make_a_smaller_index(conn, rng, path):
    rows, queries = np.split(clustered(rng, 615, 512), [600])
    table(conn, rows)
    conn.execute("SELECT cdr.create_matrix('m', 512); SELECT cdr.attach('t', 'embedding', 'm')")
    sizes = []
    for source in (None, "sketches", "originals"):
        conn.execute("SELECT cdr.create_index('t', 'embedding', true, source => %s)", [source])
        sizes.append(one(conn, "SELECT pg_relation_size(index_name) FROM cdr.indexes"))
        weights = rng.uniform(0.1, 1.2, queries.shape)
        assert recalls(conn, rows, queries, weights, candidates=100).mean() >= 0.95
    assert sizes[1] < 0.85 * sizes[0]
    assert sizes[2] > (sizes[1] if path == "native" else 0.85 * sizes[0])


@both_paths
def test_a_snapshot_from_before_a_rebuild_still_gets_its_answer(db, conn):
    table(conn, ROWS[:300])
    conn.execute("SELECT cdr.create_index('t', 'embedding')")
    with psycopg.connect(db.dsn) as reader:
        reader.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        reader.execute("SELECT 1")
        conn.execute("SELECT cdr.create_index('t', 'embedding', rebuild => true)")
        assert search(reader, QUERY, W, candidates=40) == nearest(ROWS[:300], QUERY, W)
        assert "replaced after" in explain(reader, QUERY, W, candidates=40)["reason"]
