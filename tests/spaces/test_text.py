"""The kind text, against BM25 in NumPy."""

import numpy as np
import psycopg
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.spaces.homes import as_json, create_space, sql_distances
from tests.spaces.texts import Bm25, make_text, make_texts, search
from tests.support import column, one

TEXTS = [*make_texts(np.random.default_rng(1), 120), None, ""]
BM25 = Bm25(TEXTS)


@pytest.fixture(scope="module")
def docs(shared_db):
    conn = shared_db.connection
    conn.execute(
        "CREATE TABLE docs (id int PRIMARY KEY, body text,"
        " stars int GENERATED ALWAYS AS (id % 5) STORED)"
    )
    conn.cursor().executemany("INSERT INTO docs VALUES (%s, %s)", list(enumerate(TEXTS)))
    create_space(conn, {"body": "text", "stars": "number"}, "docs", "find")
    conn.execute("SELECT cdr.create_index('docs', 'find')")
    return conn


@pytest.fixture
def conn(docs):
    with docs.transaction(force_rollback=True):
        yield docs


def parts(conn, query, table="docs", name="find"):
    return sql_distances(conn, {"body": query}, table=table, name=name) ** 2


def create_one_column(conn, column_type, texts, **options):
    conn.execute(f"CREATE TABLE t (id serial PRIMARY KEY, body {column_type})")
    conn.cursor().executemany("INSERT INTO t (body) VALUES (%s)", [[text] for text in texts])
    create_space(conn, {"body": {"kind": "text", **options}}, "t", "find")
    conn.execute("SELECT cdr.create_index('t', 'find')")


@settings(max_examples=20)
@given(st.integers(0, 1000), st.integers(1, 30))
def test_every_distance_follows_bm25(docs, seed, length):
    query = make_text(np.random.default_rng(seed), length)
    np.testing.assert_allclose(parts(docs, query), BM25.parts(query), rtol=1e-12)


def test_weights_and_parts(conn):
    hits = search(conn, {"body": "w2x w30x", "stars": 1}, {"body": 3}, "parts => true")
    stars = (np.arange(len(TEXTS)) % 5 - 1) ** 2 / (2 * np.var(np.arange(len(TEXTS)) % 5))
    words = 9 * BM25.parts("w2x w30x")
    assert [hit["distance"] ** 2 for hit in hits] == pytest.approx(np.sort(stars + words)[:10])
    for hit in hits:
        key = int(hit["id"])
        assert hit["data"]["cdr_parts"] == pytest.approx({"body": words[key], "stars": stars[key]})


def test_the_declaration_has_the_language_and_the_default_scale(conn):
    create_space(conn, {"body": {"kind": "text", "language": "english"}}, "docs", "stems")
    fields, scales = conn.execute(
        "SELECT fields, scales FROM cdr.spaces WHERE name = 'stems'"
    ).fetchone()
    assert fields == {"body": {"kind": "text", "column": "body", "language": "english"}}
    assert scales == {"body": 0.5}
    with pytest.raises(psycopg.errors.UndefinedObject, match='configuration "elvish"'):
        create_space(conn, {"body": {"kind": "text", "language": "elvish"}}, "docs", "other")


def test_a_word_that_the_fit_never_saw_is_rare(conn):
    conn.execute("INSERT INTO docs VALUES (500, 'w1x zork')")
    expected = BM25.parts("zork w1x w2x", [*TEXTS, "w1x zork"])
    np.testing.assert_allclose(parts(conn, "zork w1x w2x"), expected)
    assert search(conn, {"body": "zork w1x w2x"})[0]["id"] == "500"


@pytest.mark.parametrize("column_type", ["varchar(900)", "prose", "tsvector"])
def test_other_column_types(conn, column_type):
    conn.execute("CREATE DOMAIN prose AS text")
    spelled = column(conn, "SELECT to_tsvector('simple', body)::text FROM docs ORDER BY id")
    create_one_column(conn, column_type, spelled if column_type == "tsvector" else TEXTS)
    np.testing.assert_allclose(parts(conn, "w1x w9x", "t"), BM25.parts("w1x w9x"))
    own = one(conn, "SELECT cdr.space_values(t, 'find') FROM t WHERE id = 1")["body"]
    np.testing.assert_allclose(parts(conn, own, "t"), BM25.parts(TEXTS[0]))


def test_a_word_without_positions_counts_once(conn):
    texts = [" ".join(set(text.split())) for text in TEXTS[:30]]
    create_one_column(conn, "tsvector", texts)
    np.testing.assert_allclose(parts(conn, "w1x w9x", "t"), Bm25(texts).parts("w1x w9x"))


def test_a_language_stems_words_and_drops_stop_words(conn):
    conn.execute("CREATE SCHEMA own; CREATE TEXT SEARCH CONFIGURATION own.en (COPY = english)")
    create_one_column(conn, "text", ["The valves leak", "a pump", "of the"] * 4, language="own.en")
    conn.execute("SET LOCAL search_path = ''")
    expected = Bm25(["valv leak", "pump", ""] * 4).parts("leak valv")
    np.testing.assert_allclose(parts(conn, "the leaking valve", "public.t"), expected)
    np.testing.assert_allclose(parts(conn, ["leak", "valv"], "public.t"), expected)
    assert search(conn, {"body": "of the"}, table="public.t") == []


@pytest.mark.parametrize(
    "query", ["w3x & !w7x", "(w3x | w7x:*", "'w3x' \\ \"w7x\" %L", "W3X <-> w7x"]
)
def test_no_character_is_syntax(conn, query):
    expected = BM25.parts("w3x w7x l" if "%L" in query else "w3x w7x")
    np.testing.assert_allclose(parts(conn, query), expected)


def test_lexemes_may_hold_any_character(conn):
    conn.execute(r"CREATE TABLE t (id int PRIMARY KEY, body tsvector)")
    awkward = ["o'c", "a\\b", "a b", "&", '"é"', "x:*"]
    for key, lexeme in enumerate(awkward * 2):
        conn.execute("INSERT INTO t VALUES (%s, array_to_tsvector(%s::text[]))", (key, [lexeme]))
    create_space(conn, {"body": "text"}, "t", "find")
    for key, lexeme in enumerate(awkward):
        assert np.flatnonzero(parts(conn, [lexeme], "t") < 4).tolist() == [key, key + len(awkward)]


@pytest.mark.parametrize("query", ["", " ?! ", [], None])
def test_a_query_without_words_does_not_count(conn, query):
    assert search(conn, {"body": query}) == []
    assert search(conn, {"body": query, "stars": 2}) == search(conn, {"stars": 2})


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"at_most": 3}, "must be a text, or a list of lexemes"),
        ([0.5, 0.25], "must be a text, or a list of lexemes"),
        (" ".join(f"n{n}x" for n in range(10_001)), "10001 different words, but at most 10000"),
    ],
    ids=["bounds", "vector", "too long"],
)
def test_a_bad_query_is_refused(conn, query, message):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=message):
        parts(conn, query)


def test_a_text_too_long_for_a_tsvector_is_read_to_its_end(conn):
    long = " ".join(f"number{n}x" for n in range(101_000)) + " zork zork"
    conn.execute("INSERT INTO docs VALUES (500, %s), (501, %s)", (long, "x" * 40_000))
    with pytest.raises(psycopg.errors.ProgramLimitExceeded), conn.transaction():
        conn.execute("SELECT to_tsvector('simple', %s)", [long])
    [hit] = search(conn, {"body": "zork"}, options="max_results => 1, candidates => 20")
    assert hit["id"] == "500"
    assert hit["distance"] ** 2 == pytest.approx(BM25.parts("zork", [long])[0], rel=1e-12)


def test_no_other_role_can_read_a_word_or_its_hash(new_role, db):
    conn, role = db.connection, new_role()
    create_one_column(conn, "text", ["zork one", "zork two"] * 6)
    stored = "SELECT fits::text FROM cdr._space_fits"
    hashes = one(conn, "SELECT (fits[1]).label_keys FROM cdr._space_fits")
    assert len(hashes) == 3
    assert "zork" not in one(conn, stored)
    conn.execute(f"GRANT SELECT (id) ON t TO {role}; SET ROLE {role}")
    assert not any(str(hash) in one(conn, stored) for hash in hashes)


@pytest.mark.parametrize(
    ("change", "needs_refit"),
    [
        ("body = (SELECT body FROM docs other WHERE other.id = docs.id + 1)", False),
        ("body = replace(body, 'w', 'v')", True),
        ("body = repeat(body || ' ', 3)", True),
    ],
    ids=["alike", "other words", "longer"],
)
def test_drift(conn, change, needs_refit):
    conn.execute(f"UPDATE docs SET {change}")
    drifted = "SELECT needs_refit FROM cdr.space_drift('docs', 'find') WHERE field = 'body'"
    assert one(conn, drifted) is needs_refit


def test_a_space_made_before_its_data(conn):
    create_one_column(conn, "text", [])
    assert search(conn, {"body": "w1x"}, table="t") == []
    conn.execute("INSERT INTO t SELECT id, body FROM docs")
    np.testing.assert_allclose(parts(conn, "w1x w9x", "t"), BM25.parts("w1x w9x"))
    conn.execute("SELECT cdr.refit_space('t', 'find')")
    assert column(conn, "SELECT valid FROM cdr.indexes WHERE table_name = 't'::regclass") == [True]


def test_the_column_may_change_only_to_a_type_of_text(conn):
    create_one_column(conn, "text", TEXTS)
    conn.execute("ALTER TABLE t ALTER body TYPE varchar; INSERT INTO t (body) VALUES (NULL)")
    np.testing.assert_allclose(parts(conn, "w1x", "t")[:-1], BM25.parts("w1x"))
    with pytest.raises(psycopg.errors.DatatypeMismatch, match="reads this column as text"):
        conn.execute("ALTER TABLE t ALTER body TYPE int USING 1")


def test_sketches_are_refused(conn):
    with pytest.raises(psycopg.errors.FeatureNotSupported, match=r"cannot hold the words.*: body"):
        conn.execute("SELECT cdr.create_space_matrix('docs', 'find', 'm')")


def test_learning_finds_the_word_that_liked_rows_share(conn):
    conn.execute("UPDATE docs SET body = body || ' zork' WHERE id % 11 = 0")
    conn.execute("SELECT cdr.refit_space('docs', 'find')")
    marks = "'docs', 'find', ARRAY[0, 11, 22, 33, 44], ARRAY[1, 2, 3]"
    query, weights = conn.execute(f"SELECT query, weights FROM cdr.learn({marks})").fetchone()
    assert query["body"][0] == "zork"
    assert weights["body"] > 0
    found = column(conn, f"SELECT id::int FROM cdr.recommend({marks}, max_results => 5)")
    assert sum(key % 11 == 0 for key in found) >= 4


@settings(max_examples=25)
@given(
    st.integers(0, 1000),
    st.integers(1, 16),
    st.sampled_from([1, 10, 100]),
    st.none() | st.floats(1.2, 2),
)
def test_no_unlisted_row_is_below_the_floor(docs, seed, length, depth, reach):
    query = make_text(np.random.default_rng(seed), length)
    condition, floor, is_flat = docs.execute(
        "SELECT listed.* FROM cdr._aim_in_space('docs', 'find', NULL, %s, NULL, NULL) AS aimed,"
        " cdr._listed_rows(aimed.lists, %s, %s) AS listed",
        (as_json({"body": query}), depth, reach),
    ).fetchone()
    listed = column(docs, f"SELECT id FROM docs WHERE {condition}")
    others = np.delete(BM25.parts(query), listed)
    assert others.min() >= floor - 1e-9
    assert not is_flat or others.max() == pytest.approx(floor)
    # A search takes a little off the floor, for rounding.
    assert reach is None or is_flat or floor > reach**2 * (1 + 1e-8)
