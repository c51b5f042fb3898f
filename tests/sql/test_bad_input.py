"""The same mistake gets the same message in Python and in SQL, and nothing is written."""

import json

import numpy as np
import psycopg
import pytest

import cdr_pg
from cdr_pg import InvalidInputError, Matrix
from tests.support import one

GOOD = [1.0, 2.0, 3.0, 4.0]


@pytest.fixture(scope="module")
def items(shared_db):
    return shared_db.create_collection("m", 4, 2, {"a": 1, "b": 3})


def both(in_python, conn, statement, *params):
    with pytest.raises(cdr_pg.Error) as python_error:
        in_python()
    with pytest.raises(psycopg.Error) as sql_error:
        conn.execute(statement, params)
    assert str(python_error.value) == sql_error.value.diag.message_primary
    return str(python_error.value)


def spelled(values):
    return json.dumps(values) if isinstance(values, dict) else str(values).replace("'", "")


VECTORS = [
    ([1, 2, 3], 'has 3 values, but matrix "m" has 4 dimensions'),
    ([1, 2, 3, np.nan], "must not contain NaN or infinity"),
    ([1, 2, 3, -np.inf], "must not contain NaN or infinity"),
    ([1, 2, 3, 1j], "must hold real numbers"),
    ([1, 2, 3, "x"], "must hold real numbers"),
    ([1, 2, 3, None], "must hold real numbers"),
    ([1, 2, 3, 1e39], "is too large"),
    ([0, 0, 0, 1e-25], "is too small"),
]


@pytest.mark.parametrize(("vector", "message"), VECTORS)
def test_vectors(shared_db, items, vector, message):
    conn = shared_db.connection
    sketch, search = (lambda: items.matrix.sketch(vector)), (lambda: items.search(vector))
    assert message in both(sketch, conn, "SELECT cdr.sketch('m', %s)", spelled(vector))
    assert message in both(search, conn, "SELECT cdr.probe('m', %s)", spelled(vector))
    with pytest.raises(InvalidInputError, match=message):
        items.upsert([1, 2], [GOOD, vector])
    assert len(items) == 0


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        *VECTORS[:6],
        ([1, 1, 1, -1], "must not be negative"),
        ([0, 0, 0, 0], "must not all be zero"),
        ([1, 1, 1, 1e60], "from 1e-50 to 1e50"),
        ({"c": 1}, 'matrix "m" has no field "c"; its fields are: a, b'),
        ({"a": "heavy"}, "must hold real numbers"),
        ({"a": 0, "b": 0}, "must not all be zero"),
    ],
)
def test_weights(shared_db, items, weights, message):
    statement = "SELECT * FROM cdr.search('m', 'embedding', %s, %s)"
    found = both(
        lambda: items.search(GOOD, weights), shared_db.connection, statement, GOOD, spelled(weights)
    )
    assert message in found


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dims": 0}, "dims must be a whole number from 1"),
        ({"dims": 2**21 + 1}, "dims must be a whole number from 1"),
        ({"dims": 4, "blocks": 5}, "blocks must be a whole number from 1 to 4"),
        ({"dims": 4, "blocks": 1, "fields": {"a": 2, "b": 2}}, "from 2 to 4"),
        ({"dims": 4, "rows_per_block": 2**30}, "rows_per_block must be"),
        ({"dims": 4, "seed": -1}, "seed must be"),
        ({"dims": 4, "compression": 0.5}, "compression must be"),
        ({"dims": 4, "compression": 2, "blocks": 1}, "not both"),
        ({"dims": 4, "compression": 1, "permute": True}, "lossless"),
        ({"dims": 4, "fields": {"a": 3}}, "the fields cover 3"),
        ({"dims": 4, "fields": {"a": 2.5, "b": 1.5}}, 'the size of field "a"'),
        ({"dims": 4, "fields": {"": 4}}, "fields must map"),
        ({"dims": 10**6}, "at most 16000"),
        ({"dims": 10**6, "blocks": 1, "rows_per_block": 100}, "at most 16777216"),
    ],
)
def test_definitions(shared_db, arguments, message):
    conn = shared_db.connection
    statement = f"SELECT cdr.create_matrix('new', {', '.join(f'{k} => %s' for k in arguments)})"
    params = [json.dumps(v) if isinstance(v, dict) else v for v in arguments.values()]
    create = lambda: shared_db.create_matrix(Matrix(name="new", **arguments))  # noqa: E731
    assert message in both(create, conn, statement, *params)
    assert one(conn, "SELECT count(*) FROM cdr.matrices WHERE name = 'new'") == 0


def test_names(shared_db, items):
    conn = shared_db.connection
    missing = both(lambda: shared_db.matrix("x"), conn, "SELECT cdr.sketch('x', %s)", GOOD)
    assert missing == 'matrix "x" does not exist'
    other = Matrix(8, name="m")
    taken = both(lambda: shared_db.create_matrix(other), conn, "SELECT cdr.create_matrix('m', 8)")
    assert taken == 'matrix "m" already exists with another definition'
    shared_db.create_matrix(items.matrix)


@pytest.mark.parametrize(
    ("python", "sql"),
    [
        ({"limit": 0}, "max_results => 0"),
        ({"limit": 10**6 + 1}, "max_results => 1000001"),
        ({"candidates": 5}, "candidates => 5"),
        ({"max_distance": -1}, "max_distance => -1"),
        ({"confidence": 0.9}, "confidence => 0.9"),
        ({"max_distance": 1, "confidence": 1}, "max_distance => 1, confidence => 1"),
    ],
)
def test_search_options(shared_db, items, python, sql):
    statement = f"SELECT * FROM cdr.search('m', 'embedding', %s, {sql})"
    assert both(lambda: items.search(GOOD, **python), shared_db.connection, statement, GOOD)
