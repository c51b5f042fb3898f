"""Whatever the marked rows hold, a search accepts what is learned from them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.learning.formula import learn, recommend
from tests.spaces.homes import create_space
from tests.support import text

magnitudes = st.sampled_from([0, 1e-44, 1e-30, 1e-15, 1e-7, 1, 1.0000001, 3, 1e9, 1e30])
numbers = st.builds(lambda size, sign: size * sign, magnitudes, st.sampled_from([1, -1]))
marks = st.lists(st.booleans(), min_size=11, max_size=11)


@pytest.fixture(scope="module")
def conn(shared_db):
    conn = shared_db.connection
    conn.execute("""
        CREATE TABLE items (id int PRIMARY KEY, embedding vector(12), size float8, seen timestamp);
        INSERT INTO items
        SELECT -i, array_fill(sin(i), '{12}'), i, timestamp 'epoch' + i * interval '1 day'
        FROM generate_series(1, 20) AS i""")
    fields = {
        "embedding": "l2",
        "angle": {"kind": "cosine", "column": "embedding"},
        "size": "number",
        "ratio": {"kind": "log", "column": "size"},
        "seen": "time",
    }
    create_space(conn, fields, "items")
    return conn


def insert(conn, rows):
    conn.execute("DELETE FROM items WHERE id >= 0")
    for key, (values, size, seen) in enumerate(rows):
        row = key, text([*values, 1] * 3), size, seen
        conn.execute("INSERT INTO items VALUES (%s, %s, %s, %s)", row)


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(
            st.tuples(numbers, numbers, numbers),
            numbers | st.sampled_from([None, 1e300, 1e-300, float("nan")]),
            st.sampled_from([None, "2024-05-01", "0044-03-15 BC", "290000-01-01", "infinity"]),
        ),
        min_size=1,
        max_size=12,
    ),
    marks,
)
def test_extreme_values(conn, rows, likes):
    insert(conn, rows)
    liked = [0, *(key for key in range(1, len(rows)) if likes[key - 1])]
    disliked = [key for key in range(len(rows)) if key not in liked]
    for on in [("items", "embedding"), ("items", "alike")]:
        assert len(recommend(conn, liked, disliked, on=on)) == 10
        if len(rows) > 1:
            query = learn(conn, [len(rows) - 1], on=on)[0]
            assert learn(conn, liked, disliked, query, on)[1]
