"""A space's name in search, explain and indexes."""

from functools import partial

import numpy as np
import psycopg
import pytest
from hypothesis import assume, given, settings

import cdr_pg
from tests.spaces.homes import (
    COLUMNS,
    FIELDS,
    Formula,
    as_json,
    counts,
    create_homes,
    create_space,
    insert,
    make_rows,
    queries,
    weights,
)
from tests.support import (
    clustered,
    column,
    distances,
    needs_matching_programs,
    one,
    run_program,
    scans_cost_more,
    text,
)

ROWS = make_rows(np.random.default_rng(8), 400)
FORMULA = Formula(ROWS)
QUERY = make_rows(np.random.default_rng(9), 1, missing=0)[0]
ORDER = np.argsort(FORMULA.distances(QUERY)).tolist()


@pytest.fixture(scope="module")
def homes(shared_db):
    create_homes(shared_db.connection, ROWS)
    shared_db.connection.execute("SELECT cdr.create_index('homes', 'alike')")
    return shared_db.connection


@pytest.fixture
def conn(homes):
    with homes.transaction(force_rollback=True):
        yield homes


def call(conn, outputs, function, options, query=QUERY, weights=None, table="homes"):
    statement = (
        f"SELECT {outputs} FROM cdr.{function}(%s, 'alike', %s::jsonb, %s::jsonb, {options})"
    )
    return column(conn, statement, table, as_json(query), as_json(weights))


def assert_found(conn, path, table="homes", expected=ORDER[:10]):
    assert call(conn, "path", "explain", "candidates => 100", table=table) == [path]
    assert call(conn, "id::integer", "search", "candidates => 100", table=table) == expected


@settings(max_examples=25)
@given(queries, weights)
def test_search_gives_the_nearest_rows_and_their_parts(homes, query, weights):
    assume(counts(query, weights))
    hits = call(homes, "to_jsonb(search)", "search", "parts => true", query, weights)
    expected, terms = FORMULA.distances(query, weights), FORMULA.parts(query, weights)
    np.testing.assert_allclose([hit["distance"] for hit in hits], np.sort(expected)[:10], rtol=1e-4)
    for hit in hits:
        parts = {name: term[int(hit["id"])] for name, term in terms.items()}
        assert hit["data"]["cdr_parts"] == pytest.approx(parts, rel=1e-4)


@settings(max_examples=10)
@given(queries, weights)
def test_search_by_shares(homes, query, shares):
    assume(counts(query, shares, unnamed=0))
    found = call(homes, "distance", "search", f"shares => '{as_json(shares)}'", query)
    expected = FORMULA.distances(query, {name: shares.get(name, 0) ** 0.5 for name in FIELDS})
    np.testing.assert_allclose(found, np.sort(expected)[:10], rtol=1e-4)


@pytest.mark.parametrize("others", [1, 0.1, 0])
def test_the_index_serves_any_field(conn, rng, others):
    recalls = []
    for heavy, query in zip([*FIELDS] * 2, make_rows(rng, 18, missing=0), strict=True):
        weights = dict.fromkeys(FIELDS, others) | {heavy: 1}
        found = call(conn, "distance", "search", "candidates => 60", query, weights)
        tenth = np.sort(FORMULA.distances(query, weights))[9]
        recalls.append(np.sum(np.array(found) <= tenth * (1 + 1e-4)) / 10)
    assert np.mean(recalls) > 0.9


def test_a_filter_and_the_next_page(conn):
    small = [key for key in ORDER if ROWS[key]["rooms"] in (1, 2)]
    options = "filter => 'rooms < 3', candidates => 100"
    assert call(conn, "id::integer", "search", options) == small[:10]
    last = call(conn, "to_jsonb(search)", "search", options)[-1]
    assert (
        call(conn, "id::integer", "search", f"{options}, after => '{as_json(last)}'")
        == small[10:20]
    )


def test_an_index_takes_any_row(conn):
    conn.execute(
        """INSERT INTO homes (id, photo, words, place, price, rooms, listed, district) VALUES
        (1000, NULL, NULL, NULL, NULL, NULL, NULL, NULL),
        (1001, '[0,0,0,0,0,0,0,0]', NULL, '{1,NaN}', -1, NULL, 'infinity', ''),
        (1002, '[3e38,1e-45,0,0,0,0,0,0]', '[65504,0,0,0,0,0]', '{3e38,-3e38}', 1e900, 2147483647,
         '294276-01-01', repeat('x', 100000))"""
    )
    assert call(conn, "id", "search", "max_results => 1, candidates => 40", {"rooms": 2e9}) == [
        "1002"
    ]


def test_renames_keep_the_index_in_use(conn):
    conn.execute(
        """ALTER TABLE homes RENAME price TO "the cost"; ALTER TABLE homes RENAME TO flats;
        CREATE SCHEMA a; ALTER TABLE flats SET SCHEMA a; SET LOCAL search_path = ''"""
    )
    assert_found(conn, "index", "a.flats")


def test_a_refit_rebuilds_the_index_with_its_settings(conn):
    conn.execute("SELECT cdr.create_index('homes', 'alike', rebuild => true, m => 12)")
    later = [row | {"price": 10**key} for key, row in enumerate(ROWS[:20])]
    insert(conn, later, first=len(ROWS))
    conn.execute("SELECT cdr.refit_space('homes', 'alike')")
    assert column(conn, "SELECT m FROM cdr.indexes") == [12]
    assert_found(
        conn, "index", expected=np.argsort(Formula(ROWS + later).distances(QUERY))[:10].tolist()
    )

    conn.execute("SELECT cdr.drop_space('homes', 'alike')")
    assert one(conn, "SELECT count(*) FROM pg_indexes WHERE tablename = 'homes'") == 1
    assert column(conn, "SELECT proname FROM pg_proc WHERE proname ~ '^(cdr_|homes)'") == []
    with pytest.raises(psycopg.errors.UndefinedObject):
        assert_found(conn, "exact")


def test_a_migration_can_index_a_space_before_there_are_rows(conn):
    conn.execute(f"CREATE TABLE later ({COLUMNS})")
    create_space(conn, table="later")
    conn.execute("SELECT cdr.create_index('later', 'alike')")
    assert call(conn, "id", "search", "candidates => 100", table="later") == []
    insert(conn, ROWS, "later")
    assert_found(conn, "exact", "later")
    assert "refit_space" in call(conn, "reason", "explain", "candidates => 100", table="later")[0]
    conn.execute("SELECT cdr.refit_space('later', 'alike')")
    assert_found(conn, "index", "later")


def test_partitions(conn):
    conn.execute(
        f"CREATE TABLE parts ({COLUMNS}) PARTITION BY RANGE (id);"
        " CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (200);"
        " CREATE TABLE high PARTITION OF parts DEFAULT"
    )
    insert(conn, ROWS, "parts")
    create_space(conn, table="parts")
    conn.execute("SELECT cdr.create_index('parts', 'alike')")
    assert_found(conn, "index", "parts")
    assert_found(conn, "index", "low", [key for key in ORDER if key < 200][:10])

    conn.execute("ALTER TABLE parts DETACH PARTITION low; SELECT cdr.refit_space('parts', 'alike')")
    alone = np.argsort(Formula(ROWS[:200]).distances(QUERY))[:10].tolist()
    assert_found(conn, "exact", "low", alone)
    conn.execute("SELECT cdr.refit_space('low', 'alike')")
    assert_found(conn, "index", "low", alone)


def test_a_materialised_view(conn):
    conn.execute("CREATE MATERIALIZED VIEW copy AS TABLE homes; CREATE UNIQUE INDEX ON copy (id)")
    create_space(conn, table="copy")
    conn.execute("SELECT cdr.create_index('copy', 'alike'); REFRESH MATERIALIZED VIEW copy")
    assert_found(conn, "index", "copy")


def test_a_reader_and_a_writer_need_no_other_privilege(conn):
    conn.execute(
        "CREATE ROLE space_searcher; GRANT SELECT ON homes TO space_searcher;"
        " CREATE ROLE space_writer; GRANT INSERT ON homes TO space_writer;"
        " SET LOCAL ROLE space_writer"
    )
    insert(conn, [QUERY], first=1000)
    conn.execute("SET LOCAL ROLE space_searcher")
    assert_found(conn, "index", expected=[1000, *ORDER[:9]])


@pytest.mark.parametrize("schema_only", [False, True])
def test_dump_and_restore(db, new_database, schema_only):
    needs_matching_programs(db.connection)
    db.connection.execute(f"CREATE TABLE homes (gone integer, {COLUMNS})")
    db.connection.execute("ALTER TABLE homes DROP gone")
    insert(db.connection, ROWS)
    create_space(db.connection)
    db.connection.execute("SELECT cdr.create_index('homes', 'alike')")
    dump = run_program("pg_dump", db.dsn, *["--schema-only"] * schema_only)
    target = new_database()
    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", target, input=dump)
    with cdr_pg.connect(target) as restored:
        conn = restored.connection
        if schema_only:
            insert(conn, ROWS)
        assert one(conn, "SELECT fitted FROM cdr.spaces") != schema_only
        assert_found(conn, "exact" if schema_only else "index")
        conn.execute("SELECT cdr.refit_space('homes', 'alike')")
        assert_found(conn, "index")
        assert one(conn, "SELECT count(*) FROM pg_proc WHERE proname ^@ 'cdr_point_'") == 1


def test_the_few_rows_that_share_a_value_of_a_large_category_are_found(conn, rng):
    vectors, sellers = clustered(rng, 1900, 8), rng.integers(0, 400, 1900)
    conn.execute("CREATE TABLE t (id integer PRIMARY KEY, embedding vector(8), seller integer)")
    with conn.cursor().copy("COPY t FROM STDIN") as copy:
        for key, seller in enumerate(sellers.tolist()):
            copy.write_row((key, text(vectors[key]), seller))
    fields = {"embedding": {"kind": "l2", "scale": 8}, "seller": {"kind": "category", "scale": 1}}
    create_space(conn, fields, "t")
    conn.execute("SELECT cdr.create_index('t', 'alike'); ANALYZE t")
    conn.execute("UPDATE t SET seller = -1 WHERE id < 15")
    sellers[:15] = -1

    for seller in [-1, -2, *range(8)]:
        vector = clustered(rng, 1, 8)[0]
        query = {"embedding": vector.tolist(), "seller": seller}
        expected = np.sort(np.hypot(distances(vectors, vector) / 8, 2 * (sellers != seller)))
        search = partial(call, conn, query=query, weights={"seller": 2}, table="t")
        hits = search("to_jsonb(search)", "search", "candidates => 80")
        later = search("distance", "search", f"candidates => 80, after => '{as_json(hits[-1])}'")
        np.testing.assert_allclose([h["distance"] for h in hits] + later, expected[:20], rtol=1e-5)
    assert search("path", "explain", "candidates => 80") == ["index"]
    assert "t_alike_cdr_cat" in search("plan", "explain", "candidates => 80")[0]


def test_a_scale_that_points_cannot_hold_is_scored_exactly(conn):
    conn.execute("CREATE TABLE t AS TABLE homes; ALTER TABLE t ADD PRIMARY KEY (id)")
    create_space(conn, fields := {"price": {"kind": "log", "scale": 1e-30}}, "t")
    conn.execute("SELECT cdr.create_index('t', 'alike')")
    query = {"price": QUERY["price"]}
    found = call(conn, "distance", "search", "candidates => 20", query, table="t")
    np.testing.assert_allclose(found, np.sort(Formula(ROWS, fields).distances(query))[:10])


def test_what_a_dropped_column_leaves_of_a_space_can_be_dropped(conn):
    conn.execute(
        "SELECT cdr.create_space_matrix('homes', 'alike', 'm'), cdr.attach('homes', 'alike', 'm');"
        " ALTER TABLE homes DROP price CASCADE; SELECT cdr.drop_space('homes', 'alike')"
    )
    assert one(conn, "SELECT count(*) FROM pg_indexes WHERE tablename = 'homes'") == 1
    assert one(conn, "SELECT count(*) FROM cdr.attachments") == 0
    assert column(conn, "SELECT proname FROM pg_proc WHERE proname ~ '^(cdr_|homes)'") == []


def test_queries_that_leave_out_fields_keep_the_index_and_their_recall(conn, rng):
    vectors, numbers = clustered(rng, 2530, 16), rng.normal(size=(2530, 4))
    conn.execute(
        "CREATE TABLE t (id integer PRIMARY KEY, embedding vector(16),"
        " a float8, b float8, c float8, d float8, brand integer)"
    )
    with conn.cursor().copy("COPY t FROM STDIN") as copy:
        for key in range(2500):
            copy.write_row((key, text(vectors[key]), *numbers[key], key % 5))
    fields = {"embedding": "l2", **dict.fromkeys("abcd", "number"), "brand": "category"}
    create_space(conn, fields, "t")
    conn.execute("ANALYZE t; SELECT cdr.create_index('t', 'alike', field_graphs => false)")
    scans_cost_more(conn)

    shares = []
    for vector, (a, b, *_) in zip(vectors[2500:], numbers[2500:], strict=True):
        query = {"embedding": vector.tolist(), "a": a, "b": b, "brand": 1}
        search = partial(call, conn, query=query, table="t")
        found, exact = (set(search("id", "search", f"exact => {e}")) for e in (False, True))
        shares.append(len(found & exact) / 10)
        assert "fits these weights (uneven)" in search("reason", "explain", "exact => false")[0]
    assert np.mean(shares) >= 0.95
    walks = "SELECT walk FROM cdr._efforts_of('t_alike_cdr_idx', NULL) WHERE kind = 'uneven'"
    assert one(conn, walks) >= 128
