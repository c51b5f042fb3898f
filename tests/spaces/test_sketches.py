"""Sketches of a space's points."""

import numpy as np
import psycopg
import pytest

from tests.spaces.homes import Formula, as_json, create_homes, create_space, insert, make_rows
from tests.support import clustered, column, one, text

ROWS = make_rows(np.random.default_rng(10), 40)
QUERY = make_rows(np.random.default_rng(11), 1, missing=0)[0] | {"built": None}
WEIGHTS = {"photo": 3, "price": 0.5, "garden": 0}


@pytest.fixture
def conn(shared_db):
    with shared_db.connection.transaction(force_rollback=True):
        yield shared_db.connection


def sketch(conn, compression, table="homes", seed=0):
    conn.execute(
        "SELECT cdr.create_space_matrix(%(t)s, 'alike', %(m)s, %(c)s, %(s)s)",
        names := {"t": table, "m": f"m{seed}", "c": compression, "s": seed},
    )
    conn.execute("SELECT cdr.attach(%(t)s, 'alike', %(m)s)", names)


def estimates(conn, estimator):
    statement = (
        f"SELECT cdr.{estimator}(alike_re, alike_im, p)"
        " FROM homes, cdr.space_probe('homes', 'alike', %s, %s) p ORDER BY id"
    )
    return np.array(column(conn, statement, as_json(QUERY), as_json(WEIGHTS)))


def test_lossless_sketches_give_the_distance_through_writes_and_a_refit(conn):
    create_homes(conn, ROWS[:30])
    sketch(conn, compression=1)
    conn.execute(
        "ALTER TABLE homes RENAME district TO area; ALTER TABLE homes RENAME area TO district"
    )
    insert(conn, ROWS[30:], first=30)
    conn.execute("UPDATE homes SET price = 5 WHERE id = 0")
    rows = [ROWS[0] | {"price": 5}, *ROWS[1:]]
    expected = Formula(ROWS[:30]).distances(QUERY, WEIGHTS, rows)
    np.testing.assert_allclose(estimates(conn, "distance"), expected, rtol=1e-4)

    conn.execute("SELECT cdr.refit_space('homes', 'alike')")
    insert(conn, ROWS[:1], first=40)
    expected = Formula(rows).distances(QUERY, WEIGHTS, rows + ROWS[:1])
    np.testing.assert_allclose(estimates(conn, "rho"), expected**2, rtol=1e-4)

    conn.execute("SELECT cdr.drop_space('homes', 'alike')")
    assert column(conn, "SELECT matrix FROM cdr.attachments") == []


def test_rho_is_unbiased_over_matrices(conn):
    create_homes(conn, ROWS)
    ratios = []
    for seed in range(12):
        sketch(conn, compression=2, seed=seed)
        ratios.append(
            np.mean(estimates(conn, "rho") / Formula(ROWS).distances(QUERY, WEIGHTS) ** 2)
        )
        conn.execute("SELECT cdr.detach('homes', 'alike')")
    assert np.std(ratios) > 0
    assert np.mean(ratios) == pytest.approx(1, abs=4 * np.std(ratios) / np.sqrt(len(ratios)))


def test_sketches_need_a_fit_and_a_matrix_of_the_right_shape(conn):
    create_homes(conn, [])
    with pytest.raises(psycopg.Error, match="need every field"), conn.transaction():
        sketch(conn, compression=1)
    insert(conn, ROWS)
    conn.execute("SELECT cdr.refit_space('homes', 'alike'), cdr.create_matrix('other', 8)")
    with pytest.raises(psycopg.Error, match="create_space_matrix"):
        conn.execute("SELECT cdr.attach('homes', 'alike', 'other')")


def test_a_space_wider_than_an_index_is_searched_through_its_sketches(conn, rng):
    a, b = clustered(rng, 150, 2100), clustered(rng, 150, 2100)
    conn.execute("CREATE TABLE wide (id integer PRIMARY KEY, a vector(2100), b vector(2100))")
    with conn.cursor().copy("COPY wide FROM STDIN") as copy:
        for key in range(150):
            copy.write_row((key, text(a[key]), text(b[key])))
    create_space(conn, {name: {"kind": "l2", "scale": 1} for name in "ab"}, "wide")
    with pytest.raises(psycopg.errors.ProgramLimitExceeded, match="3980"), conn.transaction():
        conn.execute("SELECT cdr.create_index('wide', 'alike', compact => false)")
    sketch(conn, compression=32, table="wide")
    conn.execute("SELECT cdr.create_index('wide', 'alike', source => 'sketches')")

    arguments = """('wide', 'alike', %s::jsonb, '{"a": 3}', candidates => 40)"""
    query = as_json({"a": a[0].tolist(), "b": b[1].tolist()})
    expected = np.hypot(3 * np.linalg.norm(a - a[0], axis=1), np.linalg.norm(b - b[1], axis=1))
    assert one(conn, f"SELECT path FROM cdr.explain{arguments}", query) == "index"
    found = column(conn, f"SELECT distance FROM cdr.search{arguments}", query)
    np.testing.assert_allclose(found, np.sort(expected)[:10], rtol=1e-4)
