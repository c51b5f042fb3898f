"""Learning in a space."""

import datetime as dt

import numpy as np
import psycopg
import pytest

from tests.learning import formula
from tests.spaces import homes

HOMES = ("homes", "alike")
ROWS = homes.make_rows(np.random.default_rng(0), 200)


@pytest.fixture(scope="module")
def conn(shared_db):
    homes.create_homes(shared_db.connection, ROWS)
    return shared_db.connection


def learn(conn, liked=None, disliked=None, query=None, on=HOMES):
    return formula.learn(conn, liked, disliked, query, on)


def expected_field(kind, liked, disliked, given):
    """The pushed coordinates, and each side's d² from the centre."""
    labels = list(dict.fromkeys([*liked, *disliked, given])) if kind == "category" else None

    def points(values):
        if labels:
            return np.eye(len(labels))[[labels.index(value) for value in values]] / np.sqrt(2)
        return np.array([homes.coordinates(kind, value) for value in values])

    start = None if given is None else points([given])[0]
    (liked, movement, centre), disliked = formula.centre(points(liked), start), points(disliked)
    if labels:
        centre = liked[np.linalg.norm(liked - centre, axis=1).round(9).argmin()]
        value = labels[centre.argmax()]
    else:
        value = centre + movement * formula.push(liked, disliked, np.ones_like(centre))
        if len(value) == 1:
            value = value.clip(min(*liked, *disliked), max(*liked, *disliked))
    return value, *(((side - centre) ** 2).sum(axis=1) for side in (liked, disliked))


@pytest.mark.parametrize("query", [{}, ROWS[150], {"price": 5e6, "district": "nowhere"}])
def test_the_taste_is_the_formulas(conn, query):
    liked, disliked, space = range(14), range(14, 24), homes.Formula(ROWS)
    got, weights, others = learn(conn, list(liked), list(disliked), query)
    assert others == []
    sums, counts = [], []
    for name, kind in space.kinds.items():
        sides = [
            [ROWS[row][name] for row in side if ROWS[row][name] is not None]
            for side in (liked, disliked)
        ]
        value, *squares = expected_field(kind, *sides, query.get(name))
        sums.append([side.sum() / space.scales[name] ** 2 for side in squares])
        counts.append([len(side) for side in squares])
        if kind == "category":
            assert str(got[name]).lower() == str(value).lower()
        else:
            own = dt.datetime.fromisoformat(got[name]) if kind == "time" else got[name]
            own = homes.coordinates(kind, own)
            value = homes.coordinates(kind, value) if kind == "cosine" else value
            np.testing.assert_allclose(own, value, atol=1e-4 * space.scales[name])
    expected = formula.weights(*np.transpose(sums), *np.transpose(counts))
    np.testing.assert_allclose([weights[name] for name in space.kinds], expected, rtol=1e-3)


def test_one_liked_row_gives_its_neighbours_on_the_fields_that_it_has(conn):
    row = next(number for number, row in enumerate(ROWS) if row["price"] is None)
    query, weights, _ = learn(conn, [row])
    assert weights == pytest.approx(
        {name: 1 for name in homes.FIELDS if ROWS[row][name] is not None}
    )
    assert query.keys() == weights.keys()
    hits = formula.recommend(conn, [row], on=HOMES)
    expected = np.argsort(homes.Formula(ROWS).distances(ROWS[row]))[1:11]
    assert [int(hit["id"]) for hit in hits] == expected.tolist()


def test_dislikes_alone_weigh_the_fields_in_which_they_differ(conn):
    disliked = [number for number, row in enumerate(ROWS) if row["rooms"] == 7][:6]
    given = {"rooms": 2, "price": 160000}
    query, weights, _ = learn(conn, None, disliked, given)
    assert query == given
    assert weights["rooms"] > 2 * weights["price"]


def test_a_bad_query_is_refused_as_a_search_refuses_it(conn):
    for query, message in [({"size": 1}, 'no field "size"'), ({"price": -1}, "above 0")]:
        with pytest.raises(psycopg.errors.InvalidParameterValue, match=message):
            learn(conn, [1], None, query)


def test_a_space_that_is_not_fitted_learns_the_same(conn):
    conn.execute(f"CREATE TABLE later ({homes.COLUMNS})")
    homes.create_space(conn, table="later")
    homes.insert(conn, ROWS, "later")
    marks = list(range(8)), [20, 21]
    assert learn(conn, *marks, on=("later", "alike"))[1] == pytest.approx(learn(conn, *marks)[1])


def test_a_query_alone_comes_back_and_empty_rows_teach_nothing(conn):
    given = {"photo": ROWS[0]["photo"], "built": "1950-06-01", "garden": True}
    assert learn(conn, query=given) == (given, dict.fromkeys(given, 1), [])
    with conn.transaction(force_rollback=True):
        conn.execute("INSERT INTO homes (id) VALUES (-1), (-2)")
        assert learn(conn, [-1, -2], None, given) == learn(conn, query=given)
        with pytest.raises(psycopg.errors.InvalidParameterValue, match="have no value"):
            learn(conn, [-1, -2], [3], {})


def test_a_role_needs_the_key_and_the_spaces_columns(db, new_role):
    conn, role = db.connection, new_role()
    conn.execute(f"CREATE TABLE homes ({homes.COLUMNS}, secret text) PARTITION BY HASH (id)")
    for part in range(2):
        bounds = f"FOR VALUES WITH (MODULUS 2, REMAINDER {part})"
        conn.execute(f"CREATE TABLE homes_{part} PARTITION OF homes {bounds}")
    homes.insert(conn, ROWS)
    homes.create_space(conn)
    expected = formula.recommend(conn, [1, 2, 3], [4], on=HOMES)
    conn.execute(f"GRANT SELECT (id, price) ON homes TO {role}; SET ROLE {role}")
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match="all its columns"):
        learn(conn, [1])
    conn.execute(f"RESET ROLE; GRANT SELECT ({', '.join(homes.FIELDS)}) ON homes TO {role}")
    conn.execute(f"SET ROLE {role}; SET search_path = ''")
    assert formula.recommend(conn, [1, 2, 3], [4], on=("public.homes", "alike")) == expected
