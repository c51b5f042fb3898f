"""The compact index: two bits for each coordinate."""

import numpy as np
import psycopg
import pytest

from benchmarks import families
from tests.search.support import (
    assert_good,
    embeddings,
    explain,
    notices,
    recalls,
    rows_of,
    search,
    table,
)
from tests.support import (
    both_paths,
    column,
    distances,
    fill,
    nearest,
    needs_matching_programs,
    one,
    run_program,
    scans_cost_more,
    text,
)

RNG = np.random.default_rng(0)
# Far from centred, as many models' embeddings are.
DATA = np.hstack([embeddings(RNG, 3025, 256, centres=25) for _ in range(2)]) + np.float32(3)
ROWS, QUERIES = DATA[:3000], DATA[3000:]
FIELDS = '{"a": 256, "b": 256}'
COMPACT = "SELECT cdr.create_index('t', 'embedding', compact => true)"


@pytest.fixture(scope="module")
def indexed(shared_db):
    conn = shared_db.connection
    scans_cost_more(conn)
    table(conn, ROWS)
    conn.execute(
        """SELECT cdr.create_index('t', 'embedding', compact => true, field_graphs => true,
            fields => %s)""",
        [FIELDS],
    )
    return conn


@pytest.mark.parametrize("family", families.ALL_FAMILIES)
def test_every_family_keeps_its_recall(indexed, rng, family):
    weights = [families.draw(family, 512, rng, [256] * 2) for _ in QUERIES]
    # The signs of a tenth of the coordinates say little, so some of those walks end in the scan.
    share = 0.5 if family == "mask" else 0.8
    assert_good(recalls(indexed, ROWS, QUERIES, weights, share=share))


def test_it_is_walked_and_gives_exact_distances(indexed):
    assert np.median([explain(indexed, query)["candidates_taken"] for query in QUERIES]) <= 300
    assert "t_embedding_cdr_f2" in explain(indexed, QUERIES[0], {"a": 0.1}, candidates=100)["plan"]
    rows = rows_of(indexed, QUERIES[0], {"a": 2}, candidates=100)
    true = distances(ROWS, QUERIES[0], np.repeat([2, 1], 256))[[int(row["id"]) for row in rows]]
    np.testing.assert_allclose([row["distance"] for row in rows], true, rtol=1e-5)
    size = one(indexed, "SELECT pg_relation_size(index_name) FROM cdr.indexes WHERE compact")
    assert size < 0.5 * ROWS.size * 2


def test_the_signs_and_the_aim_are_the_documented_ones(indexed):
    weights = np.linspace(0.1, 1, 512)
    centre, signs, aim = indexed.execute(
        """SELECT center::real[], (SELECT cdr._signs(embedding, g)::text FROM t WHERE id = 0),
            cdr._aimed_signs((cdr._aim_at_signs(g, %s, %s)).aim)::text
        FROM unnest((t_embedding_layout()).graphs[:1]) AS g""",
        [text(QUERIES[0]), text(weights)],
    ).fetchone()
    above = ROWS[0] > np.float32(centre)
    assert [bit == "1" for bit in signs] == [*above, *~above]
    z = weights**2 * (QUERIES[0] - centre)
    cut = 0.3 * (z @ z) / np.abs(z).sum()
    assert np.mean(np.array([bit == "1" for bit in aim]) == [*(z > cut), *(z < -cut)]) > 0.995


def test_filters_pages_and_radii(indexed):
    query, options = QUERIES[1], {"candidates": 400}
    order = nearest(ROWS, query, limit=200)
    assert explain(indexed, query, filter="id % 2 = 0", **options)["path"] == "index"
    assert (
        search(indexed, query, filter="id % 2 = 0", **options)
        == [key for key in order if key % 2 == 0][:10]
    )
    last = rows_of(indexed, query, **options)[-1]
    assert search(indexed, query, after=last, **options) == order[10:20]
    radius = np.sort(distances(ROWS, query))[14:16].mean()
    assert search(indexed, query, max_results=None, max_distance=radius, **options) == order[:15]


def test_it_is_dumped_and_restored(shared_db, indexed, new_database):
    needs_matching_programs(indexed)
    target, dump = new_database(), run_program("pg_dump", shared_db.dsn)
    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", target, input=dump)
    calibration = "SELECT calibration FROM cdr.indexes WHERE compact AND valid"
    with psycopg.connect(target) as restored:
        assert one(restored, calibration) == one(indexed, calibration)
        assert explain(restored, QUERIES[0], candidates=100)["path"] == "index"


@pytest.mark.parametrize("kind", ["halfvec(512)", "real[]"])
def test_other_types_replacement_and_repeated_vectors(conn, kind):
    rows = np.float32(np.float16(ROWS[:600]))
    rows[400:] = rows[399]
    table(conn, rows, kind=kind)
    conn.execute("SELECT cdr.create_index('t', 'embedding')")
    with pytest.raises(psycopg.Error, match="another choice of compact"):
        conn.execute(COMPACT)
    for more in (", compact => true", ""):
        for step in column(conn, f"SELECT cdr.index_statements('t', 'embedding', true{more})"):
            conn.execute(step)
        assert conn.execute("SELECT compact, repeated_vectors FROM cdr.indexes").fetchall() == [
            (True, 1)
        ]
    assert recalls(conn, rows, QUERIES, candidates=100).mean() >= 0.9
    assert search(conn, rows[399], candidates=100) == list(range(399, 409))


def test_partitions_and_row_level_security(conn, new_role):
    role = new_role()
    conn.execute("""CREATE TABLE t (id int PRIMARY KEY, embedding vector(512))
            PARTITION BY HASH (id);
        CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)""")
    fill(conn, "t", ROWS[:900])
    conn.execute(f"""{COMPACT}; ANALYZE t; GRANT SELECT ON t TO {role};
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY low ON t USING (id < 600); SET ROLE {role}""")
    assert explain(conn, QUERIES[0], candidates=100)["plan"].count("Index Scan using") == 2
    assert recalls(conn, ROWS[:600], QUERIES, candidates=100).mean() >= 0.9


def test_an_index_of_an_empty_table_is_not_trusted_and_no_value_blocks_a_write(conn):
    scans_cost_more(conn)
    table(conn, ROWS[:0])
    conn.execute(COMPACT)
    rows = ROWS[:500].copy()
    rows[0], rows[1], rows[2] = 3e38, -3e38, 1e-44
    fill(conn, "t", rows)
    assert recalls(conn, rows, QUERIES[:5], path="exact", share=1).min() == 1
    assert "no longer fit" in one(conn, "SELECT problem FROM cdr._index_findings('t', 'embedding')")


def test_rows_that_drifted_away_are_scanned(indexed):
    assert "far outside" in explain(indexed, QUERIES[0] + 1)["reason"]


def test_data_that_signs_do_not_suit_is_reported_and_scanned(db, conn, rng):
    lengths = rng.lognormal(0, 1, (6020, 1))
    data = np.float32(embeddings(rng, 6020, 128, centres=2) * [[30] * 4 + [1] * 124] * lengths)
    table(conn, data[:6000])
    said = notices(conn)
    conn.execute("SELECT cdr.create_index('t', 'embedding', compact => true, m => 8)")
    for messages in (said, [finding.problem for finding in db.doctor()]):
        assert any("signs rank the rows" in message for message in messages)
    assert recalls(conn, data[:6000], data[6000:], path="exact").min() == 1


@both_paths
def test_the_widest_vectors_get_it_unasked(conn, rng):
    rows = np.float32(rng.normal(size=(40, 16000)))
    table(conn, rows)
    said = notices(conn)
    conn.execute("SELECT cdr.create_index('t', 'embedding')")
    assert any("will be compact" in message for message in said)
    assert explain(conn, rows[3], candidates=30)["path"] == "index"
    assert search(conn, rows[3], candidates=30)[0] == 3


def test_a_space_of_embeddings_has_it_and_one_with_numbers_is_refused(conn):
    table(conn, ROWS[:600, :256], more=", other vector(256), price int")
    conn.execute("""UPDATE t SET price = id,
            other = (SELECT embedding FROM t u WHERE u.id = 599 - t.id);
        SELECT cdr.create_space('t', 'both', '{"embedding": "l2", "other": "l2"}');
        SELECT cdr.create_space('t', 'priced', '{"embedding": "l2", "price": "number"}')""")
    conn.execute("SELECT cdr.create_index('t', 'both', compact => true)")
    query = f'{{"embedding": {text(ROWS[7, :256])}, "other": {text(ROWS[592, :256])}}}'
    call = "SELECT {} FROM cdr.{}('t', 'both', %s::jsonb, candidates => 60)"
    assert one(conn, call.format("path", "explain"), query) == "index"
    assert one(conn, call.format("id", "search"), query) == "7"
    with pytest.raises(psycopg.Error, match=r"not these fields .*: price; build the ordinary"):
        conn.execute("SELECT cdr.create_index('t', 'priced', compact => true)")


def test_a_cluster_that_signs_cannot_order_is_not_trusted_to_them(conn):
    """Calibration fits the many rows in flat clusters, and the queries come from round ones."""
    rng, dims = np.random.default_rng(5), 128
    plane, centres = rng.normal(size=(12, dims)) / 4, rng.normal(size=(18, dims))
    flat = centres[rng.integers(16, size=3600)] + rng.normal(size=(3600, 12)) @ plane
    round_ = centres[rng.integers(16, 18, size=740)] + rng.normal(0, 0.5, (740, dims))
    rows = np.vstack([flat + rng.normal(0, 0.3, flat.shape), round_[:700]]).astype(np.float32)
    scans_cost_more(conn)
    table(conn, rows)
    conn.execute(COMPACT)
    assert_good(recalls(conn, rows, round_[700:]), 0.92)


def test_a_limit_that_reaches_beyond_the_cluster_keeps_its_recall(conn, rng):
    """Signs tell a cluster of 30 rows from the rest with ease, which is all that trials ask."""
    points = rng.normal(size=(200, 40))[rng.integers(200, size=6020)]
    points = (points + rng.normal(0, 0.7, points.shape)) @ rng.normal(size=(40, 384)) / 6
    rows, queries = np.split(np.float32(points + rng.normal(0, 0.2, points.shape)), [6000])
    scans_cost_more(conn)
    table(conn, rows)
    conn.execute(COMPACT)
    assert_good(recalls(conn, rows, queries, max_results=50))
