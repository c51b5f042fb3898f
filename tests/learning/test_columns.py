"""Learning on a vector column."""

import numpy as np
import psycopg
import pytest

from tests.learning.formula import column_taste, learn, recommend
from tests.support import clustered, column, fill, nearest, one, text


def create(conn, rows, column_type="vector"):
    conn.execute("DROP TABLE IF EXISTS items")
    conn.execute(f"CREATE TABLE items (id int PRIMARY KEY, embedding vector({rows.shape[1]}))")
    fill(conn, "items", rows)
    conn.execute(f"ALTER TABLE items ALTER embedding TYPE {column_type}")


@pytest.fixture
def conn(shared_db):
    return shared_db.connection


@pytest.mark.parametrize("dims", [1, 5, 30, 200])
def test_the_taste_is_the_formulas(conn, rng, dims):
    rows = np.float32(rng.normal(3, 1, (60, dims)))
    create(conn, rows)
    query = np.float32(rng.normal(3, 1, dims))
    for likes, dislikes, start in [(12, 8, query), (5, 0, query), (0, 4, query), (7, 1, None)]:
        liked, disliked = np.split(nearest(rows, rows[0], limit=likes + dislikes), [likes])
        got = learn(
            conn, liked.tolist(), disliked.tolist(), None if start is None else start.tolist()
        )
        expected = column_taste(rows[liked], rows[disliked], start)
        np.testing.assert_allclose(got[0], expected[0], atol=1e-4)
        np.testing.assert_allclose(got[1], expected[1], rtol=1e-3)
        assert got[2] == []


@pytest.mark.parametrize(
    ("column_type", "size"),
    [("halfvec(20)", 1), ("real[]", 1), ("sparsevec(20)", 1), ("vector", 1e-18), ("vector", 1e25)],
)
def test_any_type_and_magnitude_gives_the_same_taste(conn, rng, column_type, size):
    rows = np.float32(np.float16(rng.normal(size=(20, 20))))
    rows[::2, 0] = 0
    stored = rows * np.float32(size)
    stored[::2, 0] = 1e-44 * (column_type == "vector")
    create(conn, stored, column_type)
    query, weights, _ = learn(conn, list(range(9)), list(range(9, 15)))
    expected = column_taste(rows[:9], rows[9:15])
    np.testing.assert_allclose(np.float64(query) / size, expected[0], atol=1e-4)
    np.testing.assert_allclose(weights, expected[1], rtol=1e-3)


def test_marks_reveal_the_coordinates_that_matter(conn, rng):
    rows, wanted = np.float32(rng.normal(size=(3000, 8))), np.array([1, 1, 1, 0, 0, 0, 0, 0])
    create(conn, rows)
    found = np.zeros(2)
    for query in np.float32(rng.normal(size=(15, 8))):
        first, second = np.split(np.array(nearest(rows, query, limit=40)), 2)
        liked, disliked = np.split(first[nearest(rows[first], query, wanted, 20)], 2)
        hits = recommend(conn, liked.tolist(), disliked.tolist(), ", %s, 20", text(query))
        best = set(nearest(rows, query, wanted, 60))
        found += len(best & set(second)), len(best & {int(hit["id"]) for hit in hits})
    assert found[1] > 2 * found[0]


def test_one_liked_row_or_its_copies_give_its_neighbours(conn, rng):
    rows = clustered(rng, 100, 16)
    rows[1:3] = rows[0]
    create(conn, rows)
    for liked in ([7], [0, 1, 2]):
        query, weights, others = learn(conn, liked)
        assert np.array_equal(np.float32(query), rows[liked[0]])
        assert (weights, others) == ([1] * 16, [])
        hits = [int(hit["id"]) for hit in recommend(conn, liked)]
        assert hits == nearest(rows, rows[liked[0]], limit=10 + len(liked))[len(liked) :]
    assert learn(conn, [0], [1])[1] == [1] * 16
    assert learn(conn, query=[0.5] * 16) == ([0.5] * 16, [1] * 16, [])


def test_a_row_without_a_vector_teaches_nothing(conn, rng):
    create(conn, clustered(rng, 30, 6))
    conn.execute("INSERT INTO items VALUES (100, NULL), (101, NULL)")
    assert learn(conn, [1, 100], [2, 101]) == learn(conn, [1], [2])
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=r"\[100\] have no value"):
        learn(conn, [100], [2])


def test_the_result_goes_into_a_search_and_arguments_take_any_form(conn, rng):
    create(conn, clustered(rng, 50, 3))
    search = (
        "SELECT hit.id FROM cdr.learn('items', 'embedding', {}) AS taste,"
        " cdr.search('items', 'embedding', taste.query, taste.weights) AS hit"
    )
    query, weights, _ = learn(conn, [3], [8, 9], [1, 2, 3])
    statement = "SELECT id FROM cdr.search('items', 'embedding', %s, %s)"
    expected = column(conn, statement, text(query), text(weights))
    for arguments in [
        "liked => '{3}', disliked => '{9,8,8}', query => '[1,2,3]'",
        "ARRAY[3], ARRAY[8, 9], '[1,2,3]'::vector",
        "'[\"03\", 3]', '[8, 9]', ARRAY[1, 2, 3]",
        "'{3}'::text[], '{8,9}', '[1,2,3]'::halfvec",
    ]:
        assert column(conn, search.format(arguments)) == expected
    for arguments in ["ARRAY[3]", "disliked => '{8}', query => '[1,2,3]'", "query => '[1,2,3]'"]:
        assert len(column(conn, search.format(arguments))) == 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("'{1,77}'", "no row with id 77"),
        ("'{1}', '{seven}'", "no row with id seven"),
        ("'{99999999999}'", "no row with id 99999999999"),
        ("'{1,2}', '{02}'", "id 2 is both liked and disliked"),
        ("'{1,NULL}'", "liked holds a NULL"),
        ("'3'", "liked must be an array or a JSON list"),
        ("disliked => '{1}'", "nothing to learn from: give a liked row or a query"),
        ("NULL, NULL, 'null'::jsonb", "nothing to learn from"),
        ("'{1}', query => '[1,2]'", "query has 2 values"),
        ("'{1}', query => '[1,2,NaN]'", "NaN"),
        ("ARRAY(SELECT generate_series(1, 1001))", "1001 ids, but at most 1000"),
    ],
)
def test_bad_marks_are_named(conn, rng, arguments, message):
    create(conn, clustered(rng, 5, 3), "vector(3)")
    for function in ("learn", "recommend"):
        with pytest.raises(psycopg.errors.InvalidParameterValue, match=message):
            conn.execute(f"SELECT * FROM cdr.{function}('items', 'embedding', {arguments})")


def test_a_table_without_a_key_is_refused(conn, rng):
    create(conn, clustered(rng, 5, 3))
    conn.execute("ALTER TABLE items DROP CONSTRAINT items_pkey")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="no primary key"):
        learn(conn, [1])


def test_rows_of_two_widths_are_refused(conn, rng):
    create(conn, clustered(rng, 5, 3))
    conn.execute("INSERT INTO items VALUES (9, '[1,2]')")
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="id 9 has a vector of 2 values"):
        learn(conn, [1, 9])


@pytest.mark.parametrize(
    ("columns", "values"),
    [
        ("id uuid", "md5(i::text)::uuid"),
        ("liked char(12)", "'it''s ' || i"),
        ("id bytea", "int4send(i)"),
        ("id int[]", "ARRAY[i, 1]"),
        ('"Shop" text, day date', "repeat('a \"(b\\),', i % 3), date '2024-01-01' + i"),
    ],
)
def test_ids_are_taken_as_search_spells_them(conn, columns, values):
    key = ", ".join(part.split()[0] for part in columns.split(", "))
    conn.execute("DROP TABLE IF EXISTS items")
    conn.execute(f"CREATE TABLE items ({columns}, embedding vector(1), PRIMARY KEY ({key}))")
    values = values.replace("'a", "E'a").replace("\\", "\\\\")
    conn.execute(f"INSERT INTO items SELECT {values}, ARRAY[i] FROM generate_series(1, 30) AS i")
    ids = column(conn, "SELECT id FROM cdr.search('items', 'embedding', '[0]')")
    assert learn(conn, ids[:3])[0] == pytest.approx([2])
    assert [hit["id"] for hit in recommend(conn, ids[:3])][:7] == ids[3:]


def test_the_most_marks_with_a_composite_key(conn):
    conn.execute("DROP TABLE IF EXISTS items")
    conn.execute("CREATE TABLE items (a int, b text, embedding vector(2), PRIMARY KEY (a, b))")
    conn.execute(
        "INSERT INTO items SELECT i, 'x', ARRAY[sin(i), i % 7] FROM generate_series(0, 2002) AS i"
    )
    marks = [[number, "x"] for number in range(2000)]
    assert {hit["data"]["a"] for hit in recommend(conn, marks[::2], marks[1::2])} == {
        2000,
        2001,
        2002,
    }
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=r"column of the key \(a, b\)"):
        learn(conn, [1])


def test_a_role_learns_only_from_what_it_may_read(db, new_role, rng):
    conn, role = db.connection, new_role()
    create(conn, clustered(rng, 30, 4))
    expected = learn(conn, [1], [2])
    conn.execute(f"""
        ALTER TABLE items ADD secret text, ENABLE ROW LEVEL SECURITY;
        CREATE POLICY few ON items USING (id < 8);
        GRANT SELECT (id) ON items TO {role}; SET ROLE {role}""")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        learn(conn, [1], [2])
    conn.execute(f"RESET ROLE; GRANT SELECT (embedding) ON items TO {role}; SET ROLE {role}")
    conn.execute("SET search_path = ''; SET default_transaction_read_only = on")
    on = ("public.items", "embedding")
    assert learn(conn, [1], [2], on=on) == expected
    assert {int(hit["id"]) for hit in recommend(conn, [1], [2], on=on)} == {0, 3, 4, 5, 6, 7}
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="no row with id 20"):
        learn(conn, [1], [20], on=on)


def test_sketches_alone_are_refused(db, rng):
    items = db.create_collection("items", dims=8, compression=2, keep_originals=False)
    items.upsert(range(5), clustered(rng, 5, 8))
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="only sketches"):
        one(db.connection, "SELECT cdr.learn('items', 'embedding', '{1}')")
