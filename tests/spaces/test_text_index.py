"""Words through their index: alone they are exact, and beside other fields they keep the recall."""

import numpy as np
import pytest

from tests.spaces.homes import as_json, create_space
from tests.spaces.texts import Bm25, make_text, make_texts, search
from tests.support import column, one, text

ROWS, DIMS = 1900, 8
RNG = np.random.default_rng(1)
TEXTS, TITLES = [*make_texts(RNG, ROWS - 1), None], [make_text(RNG, 3) for _ in range(ROWS)]
VECTORS, PRICES = np.float32(RNG.normal(size=(ROWS, DIMS))), RNG.normal(size=ROWS)
BODY, TITLE = Bm25(TEXTS), Bm25(TITLES)
QUERIES = {
    "one common word": "w1x",
    "common words": "w1x w2x w4x",
    "a rare word among common ones": "w700x w1x w3x w20x",
    "a rare word": "w1400x",
    "an unknown word": "zork",
    "a long text": make_text(RNG, 60),
}
# A table this small is otherwise scanned.
BY_INDEX = "candidates => 30"


@pytest.fixture(scope="module")
def docs(shared_db):
    conn = shared_db.connection
    conn.execute(
        "CREATE TABLE docs"
        f" (id int PRIMARY KEY, body text, title text, meaning vector({DIMS}), price float8)"
    )
    with conn.cursor().copy("COPY docs FROM STDIN") as copy:
        for row in zip(range(ROWS), TEXTS, TITLES, map(text, VECTORS), PRICES, strict=True):
            copy.write_row(row)
    spaces = {
        "find": {"body": "text", "title": "text"},
        "hybrid": {"body": "text", "meaning": {"kind": "l2", "scale": 4}, "price": "number"},
    }
    for name, fields in spaces.items():
        create_space(conn, fields, "docs", name)
        conn.execute("SELECT cdr.create_index('docs', %s)", [name])
    conn.execute("ANALYZE docs")
    return conn


@pytest.fixture
def conn(docs):
    with docs.transaction(force_rollback=True):
        yield docs


def by_index(conn, query, weights=None, options=BY_INDEX, name="find"):
    [explained] = search(conn, query, weights, options, name=name, function="explain")
    assert explained["path"] == "index"
    assert "_cdr_w" in explained["plan"]
    return search(conn, query, weights, options, name=name)


def assert_first(hits, squares, count=10):
    """Ties go by key."""
    assert [int(hit["id"]) for hit in hits] == np.argsort(squares.round(12), stable=True)[
        :count
    ].tolist()
    assert [hit["distance"] ** 2 for hit in hits] == pytest.approx(np.sort(squares)[:count])


@pytest.mark.parametrize("query", QUERIES.values(), ids=QUERIES)
def test_the_top_ten_are_those_of_bm25(conn, query):
    assert_first(by_index(conn, {"body": query}), BODY.parts(query))
    assert_first(search(conn, {"body": query}, options="exact => true"), BODY.parts(query))


@pytest.mark.parametrize("query", list(QUERIES.values())[:5], ids=list(QUERIES)[:5])
def test_two_fields_and_a_filter(conn, query):
    squares = BODY.parts(query) + 4 * TITLE.parts(query)
    squares[np.arange(ROWS) % 7 > 0] = np.inf
    options = f"{BY_INDEX}, filter => 'id %% 7 = 0'"
    assert_first(by_index(conn, {"body": query, "title": query}, {"title": 2}, options), squares)


@pytest.mark.parametrize("query", ["w2x w9x", "w300x"])
def test_pages_go_on_past_the_last_match(conn, query):
    hits = search(conn, {"body": query}, options=BY_INDEX)
    for _ in range(3):
        hits += by_index(
            conn, {"body": query}, options=f"candidates => 60, after => '{as_json(hits[-1])}'"
        )
    assert_first(hits, BODY.parts(query), 40)


def test_groups_go_on_past_the_last_match(conn):
    conn.execute("ALTER TABLE docs ADD book int GENERATED ALWAYS AS (id / 4) STORED")
    squares = BODY.parts("w1400x").reshape(-1, 4)
    squares[np.arange(4) != squares.argmin(axis=1, keepdims=True)] = np.inf
    options = f"{BY_INDEX}, group_by => 'book'"
    assert_first(by_index(conn, {"body": "w1400x"}, options=options), squares.ravel())


def test_a_radius(conn):
    squares = BODY.parts("w2x w9x")
    options = f"{BY_INDEX}, max_results => NULL, max_distance => 1.4"
    hits = by_index(conn, {"body": "w2x w9x"}, options=options)
    assert_first(hits, squares, count=(squares <= 1.4**2).sum())
    assert len(hits) > 30


def test_a_new_word_is_found_at_once(conn):
    conn.execute("INSERT INTO docs (id, body) VALUES (5000, 'spare valve XK-204')")
    assert by_index(conn, {"body": "xk-204 w1x"})[0]["id"] == "5000"


@pytest.mark.parametrize("other", ["meaning", "price"])
@pytest.mark.parametrize("weight", [0.3, 1, 3])
def test_recall_beside_another_field(conn, rng, other, weight):
    found = []
    for _ in range(8):
        words, point, price = make_text(rng, 3), rng.normal(size=DIMS), rng.normal()
        value, term = {
            "meaning": (point.tolist(), ((VECTORS - point) ** 2).sum(axis=1) / 16),
            "price": (price, (PRICES - price) ** 2 / (2 * PRICES.var())),
        }[other]
        hits = by_index(conn, {"body": words, other: value}, {"body": weight}, name="hybrid")
        nearest = np.argsort(weight**2 * BODY.parts(words) + term)[:10]
        found += [int(hit["id"]) in nearest for hit in hits]
    assert np.mean(found) >= 0.95


def test_a_space_of_only_text_has_no_graph_and_each_list_is_needed(conn):
    members = "SELECT unnest(members)::text FROM cdr.indexes WHERE column_name = 'find' ORDER BY 1"
    assert column(conn, members) == ["docs_find_cdr_w1", "docs_find_cdr_w2"]
    conn.execute("DROP INDEX docs_find_cdr_w2")
    assert one(conn, "SELECT remedy FROM cdr._index_findings('docs', 'find')").startswith(
        "SELECT cdr.create_index"
    )
    assert_first(search(conn, {"title": "w9x"}, options=BY_INDEX), TITLE.parts("w9x"))
    conn.execute("SELECT cdr.create_index('docs', 'find')")
    assert column(conn, members) == ["docs_find_cdr_w1", "docs_find_cdr_w2"]
    assert_first(by_index(conn, {"title": "w9x"}), TITLE.parts("w9x"))
