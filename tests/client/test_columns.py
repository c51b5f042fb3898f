"""Searching any vector column, and the options of a search."""

import copy
import pickle
from dataclasses import asdict
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from psycopg.types.json import Jsonb

import cdr_pg
from cdr_pg import ConflictError, Hit, InvalidInputError, NotFoundError
from tests.support import clustered, column, distances, fill, ids, nearest, text

FIELDS = {"title": 8, "body": 4}
ROWS = clustered(np.random.default_rng(3), 600, 12)
WEIGHTS = np.repeat([3.0, 0.5], [8, 4])


@pytest.fixture(scope="module")
def docs(shared_db):
    conn = shared_db.connection
    conn.execute(
        "CREATE TABLE docs (id int NOT NULL UNIQUE, embedding vector(12), metadata jsonb, book int)"
    )
    fill(conn, "docs", ROWS)
    conn.execute("UPDATE docs SET book = id % 7, metadata = jsonb_build_object('shelf', id % 4)")
    shared_db.column("docs", "embedding").create_index(fields=FIELDS)
    return shared_db.column("docs", "embedding")


def test_a_column_needs_no_sketches(shared_db, docs):
    assert (docs.fields, docs.dims, docs.sketched, len(docs)) == (FIELDS, 12, False, 600)
    assert (docs.key_columns, docs.columns) == (["id"], ["id", "metadata", "book"])
    assert docs.sample_ids(2) == [0, 1]
    assert docs.field_values(5)["body"].tolist() == ROWS[5, 8:].tolist()
    expected = nearest(ROWS, ROWS[5], WEIGHTS)
    for options in ({}, {"exact": True}, {"recall": 0.99}, {"candidates": 200}):
        assert ids(docs.search(ROWS[5], {"title": 3, "body": 0.5}, **options)) == expected
    assert ids(docs.search_like(5, WEIGHTS)) == expected
    assert ids(docs.search(docs.field_values(5), WEIGHTS)) == expected
    assert docs.explain(ROWS[5], candidates=50).candidates == 50
    with pytest.raises(ConflictError, match="has no sketches"):
        _ = docs.matrix
    with pytest.raises(ConflictError, match="already has the fields"):
        shared_db.column("docs", "embedding", fields={"all": 12})
    for missing in (lambda: shared_db.column("docs", "other"), lambda: docs.search_like(-1)):
        with pytest.raises(NotFoundError):
            missing()


def test_a_plain_value_compares_a_column_without_sketches(docs):
    found = docs.search(ROWS[0], limit=600, filter={"book": 3, "shelf": 1})
    assert sorted(ids(found)) == [n for n in range(600) if n % 7 == 3 and n % 4 == 1]


def test_shares_are_squared_weights(docs):
    hits = docs.search(ROWS[1], shares={"title": 9, "body": 0.25})
    assert [h.distance for h in hits] == pytest.approx(
        np.sort(distances(ROWS, ROWS[1], WEIGHTS))[:10], rel=1e-5
    )
    batch = docs.search_many(ROWS[:2], shares=[{"title": 1}, {"body": 1}])
    for query, hits, mask in zip(ROWS, batch, [WEIGHTS > 1, WEIGHTS < 1], strict=False):
        assert ids(hits) == nearest(ROWS, query, mask)
    with pytest.raises(InvalidInputError, match="not both"):
        docs.search(ROWS[1], WEIGHTS, shares={"title": 1})


@pytest.mark.parametrize(
    "query",
    [
        np.where(WEIGHTS > 1, ROWS[2], np.nan),
        np.ma.array(ROWS[2], mask=WEIGHTS < 1),
        [*ROWS[2, :8].tolist(), None, None, None, None],
        {"title": ROWS[2, :8]},
    ],
)
def test_a_query_may_lack_what_weighs_nothing(docs, query):
    expected = nearest(ROWS, ROWS[2], WEIGHTS > 1)
    assert ids(docs.search(query, {"body": 0})) == expected
    assert ids(docs.search(query, {"body": 0}, candidates=300)) == expected
    assert ids(docs.search_many([query], shares={"title": 1})[0]) == expected
    with pytest.raises(InvalidInputError):
        docs.search(query, {"body": 0.1})


def test_pages_follow_each_other(docs):
    seen = []
    while page := docs.search(ROWS[3], WEIGHTS, 250, after=seen[-1] if seen else None):
        seen += page
    assert ids(seen) == nearest(ROWS, ROWS[3], WEIGHTS, 600)
    from_a_link = Hit(seen[9].id, seen[9].distance, {}, False)
    assert ids(docs.search(ROWS[3], WEIGHTS, after=from_a_link)) == ids(seen[10:20])


def test_pages_do_not_depend_on_how_the_server_prints_numbers(shared_db, docs):
    with shared_db.connection.transaction(force_rollback=True):
        shared_db.connection.execute("SET LOCAL extra_float_digits = -5")
        seen = docs.search(ROWS[3], limit=1)
        for _ in range(9):
            seen += docs.search(ROWS[3], limit=1, after=seen[-1])
    assert ids(seen) == nearest(ROWS, ROWS[3])


@pytest.mark.parametrize(("name", "groups"), [("book", 7), ("shelf", 4)])
def test_the_best_row_of_each_group(docs, name, groups):
    best = {}
    for number in nearest(ROWS, ROWS[4], limit=600):
        best.setdefault(number % groups, number)
    assert ids(docs.search(ROWS[4], group_by=name)) == list(best.values())


@pytest.mark.parametrize("at_once", [False, True])
def test_parts_add_up(docs, at_once):
    for hit in docs.search(ROWS[6], WEIGHTS, parts=at_once, include=["book"]):
        terms = ((ROWS[hit.id] - ROWS[6]) * WEIGHTS) ** 2
        expected = {"title": terms[:8].sum(), "body": terms[8:].sum()}
        assert hit.parts == pytest.approx(expected, rel=1e-4)
        assert hit.columns == {"book": hit.id % 7}
        assert pickle.loads(pickle.dumps(hit)).parts == hit.parts


def test_parts_that_are_read_later_are_those_of_the_search(shared_db, docs):
    with shared_db.connection.transaction(force_rollback=True):
        first, second = docs.search(ROWS[6], limit=2)
        with pytest.raises(ConflictError, match="copied before"):
            _ = copy.deepcopy(first).parts
        shared_db.connection.execute("UPDATE docs SET embedding = %s WHERE id = 6", [text(ROWS[0])])
        assert sum(second.parts.values()) == pytest.approx(second.distance**2, rel=1e-4)
        with pytest.raises(ConflictError, match="changed since the search"):
            _ = first.parts


def test_a_hit_is_still_its_four_fields(docs):
    [hit] = docs.search(ROWS[6], limit=1, parts=True, include=["book"])
    made = Hit(6, 0.0, {"shelf": 2}, False)
    assert (hit, repr(hit), asdict(hit)) == (made, repr(made), asdict(made))
    assert made.parts == made.columns == {}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"after": 5}, "last Hit"),
        ({"after": Hit("a", 1.0, {}, False)}, "not an integer"),
        ({"group_by": ["book"]}, "one column"),
        ({"include": "book"}, "list of column names"),
        ({"include": ["nothing"]}, 'no column "nothing"'),
        ({"recall": 2}, "recall"),
    ],
)
def test_a_bad_option_is_refused(docs, options, message):
    with pytest.raises(InvalidInputError, match=message):
        docs.search(ROWS[0], **options)


@pytest.mark.parametrize(
    ("query", "weights"),
    [
        (ROWS[0] * np.nan, None),
        (np.where(WEIGHTS > 1, 1, -1e39), None),
        (np.full(12, 1e-30), None),
        (ROWS[0, :11], None),
        (ROWS[0], WEIGHTS - 1),
        (ROWS[0], WEIGHTS * np.inf),
        (ROWS[0], WEIGHTS * 0),
    ],
)
def test_a_bad_array_is_refused_before_it_can_end_a_transaction(docs, query, weights):
    with pytest.raises(InvalidInputError) as caught:
        docs.search(query, weights)
    assert caught.value.sqlstate is None


def test_a_materialised_view_with_a_key_of_two_columns(db, conn):
    conn.execute("CREATE TABLE t (id int, embedding halfvec(12))")
    fill(conn, "t", ROWS[:50])
    conn.execute(
        "CREATE MATERIALIZED VIEW v AS SELECT date '2020-01-01' + id / 5 AS day,"
        ' md5(id::text)::uuid AS "Key", embedding FROM t; CREATE UNIQUE INDEX ON v (day, "Key")'
    )
    view = db.column("v", "embedding", fields=FIELDS)
    keys = [(str(day), key) for day, key in conn.execute('SELECT day, "Key" FROM v')]
    expected = [keys[n] for n in nearest(np.float16(ROWS[:50]), np.float16(ROWS[7]), WEIGHTS)]
    hits = view.search_like(keys[7], {"title": 3, "body": 0.5}, 5)
    assert sum(hits[1].parts.values()) == pytest.approx(hits[1].distance ** 2, rel=1e-4)
    assert ids(hits + view.search_like(keys[7], WEIGHTS, 5, after=hits[-1])) == expected
    view.create_index()
    assert db.column("v", "embedding").fields == FIELDS


def test_a_key_with_more_digits_than_a_float(db, conn):
    conn.execute("CREATE TABLE t (id numeric PRIMARY KEY, v vector(1))")
    keys = [1.5, Decimal("1.50000000000000000001"), Decimal("1.50000000000000000002")]
    for key in keys:
        conn.execute("INSERT INTO t VALUES (%s, '[2]')", [key])
    tied = db.column("t", "v", fields={"x": 1})
    hits = tied.search([0], limit=2)
    assert ids(hits + tied.search([0], after=hits[1])) == tied.sample_ids() == keys
    assert hits[1].parts == {"x": pytest.approx(4)}


@pytest.mark.parametrize(
    ("type_name", "keys"),
    [("int[]", [[1, 2], [1], [7]]), ("text[]", [["a,b"], ["a", "b"], ['"']])],
)
def test_a_key_that_is_an_array(db, conn, type_name, keys):
    conn.execute(f"CREATE TABLE t (id {type_name} PRIMARY KEY, v vector(1))")
    for number, key in enumerate(keys):
        conn.execute("INSERT INTO t VALUES (%s, %s)", [key, f"[{number}]"])
    paths = db.column("t", "v", fields={"x": 1})
    hits = paths.search_like(keys[0], limit=2)
    assert ids(hits + paths.search([0], after=hits[1])) == keys
    assert hits[1].parts == {"x": pytest.approx(1)}
    assert ids(paths.recommend([keys[0]])) == keys[1:]


def test_a_batch_takes_a_filter_for_each_query(docs):
    filters = [{"book": 2}, None, {"shelf": {"$in": [0, 1]}}]
    numbers = np.arange(600)
    kept = [numbers[numbers % 7 == 2], numbers, numbers[numbers % 4 < 2]]
    found = docs.search_many(ROWS[:3], WEIGHTS, filter=filters, exact=True)
    for query, hits, some in zip(ROWS, found, kept, strict=False):
        assert ids(hits) == some[nearest(ROWS[some], query, WEIGHTS)].tolist()
    assert docs.search_many(ROWS[:2], WEIGHTS, filter=filters[0], exact=True)[0] == found[0]
    with pytest.raises(InvalidInputError, match="2 queries, but 3 filters"):
        docs.search_many(ROWS[:2], filter=filters)


@pytest.mark.parametrize("type_name", ["vector", "real[]"])
def test_a_column_of_several_widths(db, conn, type_name):
    conn.execute(f"CREATE TABLE t (id int PRIMARY KEY, v {type_name}, metadata jsonb)")
    for number, row in enumerate([*ROWS[:40], *ROWS[:40, :5]]):
        conn.execute("INSERT INTO t VALUES (%s, %s::real[], %s)", [number, row.tolist(), Jsonb({})])
    mixed = db.column("t", "v")
    assert mixed.dims is None
    wide, narrow = nearest(ROWS[:40], ROWS[0]), nearest(ROWS[:40, :5], ROWS[0, :5])
    for _ in range(2):
        found = mixed.search_many([ROWS[0], ROWS[0, :5]])
        assert list(map(ids, found)) == [wide, [40 + n for n in narrow]]
        assert ids(mixed.search_like(40, np.ones(5))) == [40 + n for n in narrow]
        mixed.create_index(dims=12)


def sources(conn):
    return column(conn, "SELECT source FROM cdr.indexes")


def test_which_index_is_built(db, conn):
    items = db.create_collection("c", 12, 2)
    items.upsert(range(100), ROWS[:100])
    items.create_index(m=8)
    assert sources(conn) == ["originals"]
    with pytest.raises(ConflictError):
        items.create_index(source="sketches")
    items.create_index(source="sketches", rebuild=True, concurrently=True)
    items.create_index()
    items.create_index(rebuild=True)
    assert conn.execute("SELECT source, m FROM cdr.indexes").fetchall() == [("sketches", 8)]
    items.drop_index()
    db.column("c", "embedding").create_index()
    assert sources(conn) == ["sketches"]
    db.drop_collection("c")
    left = "SELECT proname FROM pg_proc WHERE proname ~ '^cdr_|_(frame|layout)$'"
    assert column(conn, f"{left} AND pronamespace = 'public'::regnamespace") == []

    for options in ({"sparse": True}, {"keep_originals": False}):
        db.create_collection("d", **{"dims": 12, "compression": 100} | options).create_index()
        assert sources(conn) == ["sketches"]
        db.drop_collection("d")
    for name, sketches in (("e", False), ("f", True)):
        db.create_collection(name, 5000, sketches=sketches).create_index()
    assert column(conn, "SELECT compact FROM cdr.indexes") == [True, True]


def test_a_collection_without_sketches(db, conn):
    conn.execute("CREATE TABLE mine (id int PRIMARY KEY, metadata jsonb, embedding vector(2))")
    db.create_collection("c", 12, fields=FIELDS, sketches=False).upsert(range(300), ROWS[:300])
    items = db.create_collection("c", 12, fields=FIELDS, sketches=False, exist_ok=True)
    items.upsert(range(300, 600), ROWS[300:])
    assert (db.list_collections(), items.fields, items.sketched) == (["c"], FIELDS, False)
    assert column(conn, "SELECT name FROM cdr.matrices") == []
    [record] = items.get([400])
    assert (record.vector.tolist(), record.sketch) == (ROWS[400].tolist(), None)
    hits = items.search(ROWS[0], {"title": 3, "body": 0.5})
    assert (ids(hits), list(hits[0].parts)) == (nearest(ROWS, ROWS[0], WEIGHTS), ["title", "body"])
    items.create_index()
    assert db.column("c", "embedding").fields == FIELDS
    with pytest.raises(InvalidInputError, match=r"NaN or infinity \(id 2\)"):
        items.upsert([1, 2], [ROWS[0], ROWS[0] * np.nan])
    for change in ({"sketches": True}, {"fields": None}):
        with pytest.raises(ConflictError, match="another definition"):
            db.create_collection(
                "c", 12, **{"fields": FIELDS, "sketches": False, "exist_ok": True} | change
            )
    with pytest.raises(InvalidInputError, match="must keep"):
        db.create_collection("d", 12, sketches=False, keep_originals=False)

    db.create_matrix(cdr_pg.Matrix(12, fields=FIELDS, name="later"))
    db.attach("c", "embedding", "later")
    items.upsert([0], ROWS[9:10])
    np.testing.assert_allclose(items.get([0])[0].sketch, db.matrix("later").sketch(ROWS[9]), 1e-5)
    db.drop_collection("c")
    assert db.list_collections() == []


def test_a_collection_wider_than_a_vector_keeps_its_width(db):
    db.create_collection("c", 17_000, sketches=False).upsert([1], np.ones((1, 17_000)))
    with pytest.raises(InvalidInputError, match="17000 dimensions"):
        db.collection("c").upsert([2], [[1, 2]])
    assert ids(db.collection("c").search(np.zeros(17_000))) == [1]


def test_labels_are_followed(db):
    homes = db.create_collection("homes", 2, 1, {"price": 1, "rooms": 1})
    homes.upsert([1, 2], pd.DataFrame({"rooms": [5, 0], "price": [0, 5]}))
    assert homes.get([1])[0].vector.tolist() == [0, 5]
    weights = pd.DataFrame({"rooms": [9, 1, 9], "price": [1, 9, 1]})
    assert [hits[0].id for hits in homes.search_many([[0, 0]] * 3, weights)] == [2, 1, 2]
    assert homes.search(pd.Series({"rooms": 4, "price": 1}))[0].id == 1
