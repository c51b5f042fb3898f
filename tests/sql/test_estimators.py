"""SQL against the naive formulas, and against Python."""

import numpy as np
import pytest
from hypothesis import given

from cdr_pg import Matrix
from tests import oracle
from tests.sketch.test_generator import GOLDEN
from tests.support import fill, one, stored, text

SCORES = """
SELECT cdr.{0}(a.re, a.im, p), cdr.{0}(a.re, a.im, b.re, b.im, w), cdr.{0}(a.re, a.im, s)
FROM cdr.sketch('m', %(x)s) a, cdr.sketch('m', %(y)s) b, cdr.probe('m', %(y)s, %(w)s) p,
    cdr.weights('m', %(w)s) w, cdr.probe_from_sketch('m', b.re, b.im, %(w)s) s
"""


@given(oracle.cases())
def test_sql_matches_the_naive_formulas(shared_db, case):
    m, x, y, w = case
    conn, params = shared_db.connection, {"x": x.tolist(), "y": y.tolist(), "w": w.tolist()}
    with conn.transaction(force_rollback=True):
        shared_db.create_matrix(m)
        assert one(conn, "SELECT checksum FROM cdr.matrices WHERE name = 'm'") == m.checksum
        assert shared_db.matrix("m") == m
        re, im = conn.execute(
            "SELECT re::real[], im::real[] FROM cdr.sketch('m', %(x)s)", params
        ).fetchone()
        naive = oracle.dense_matrix(m) @ x / np.sqrt(m.rows_per_block)
        np.testing.assert_allclose(np.array(re) + 1j * np.array(im), naive, rtol=1e-6, atol=1e-7)

        size = np.sum((x - y) ** 2) * np.sum(w**2)
        for name, value in oracle.expected(m, x - y, w).items():
            scores = conn.execute(SCORES.format(name), params).fetchone()
            assert scores == pytest.approx([value] * 3, rel=1e-5, abs=1e-6 * size)

        errors = conn.execute(
            "SELECT cdr.rho_error(re, im, p), cdr.rho_centered_error(re, im, p)"
            " FROM cdr.sketch('m', %(x)s), cdr.probe('m', %(y)s, %(w)s) p",
            params,
        ).fetchone()
        in_python = [m.standard_error(m.sketch(x - y), w, name) for name in ("rho", "rho_centered")]
        assert errors == pytest.approx(in_python, rel=3e-3)


def test_sql_has_the_golden_checksums(db):
    for number, (m, checksum) in enumerate(GOLDEN):
        db.create_matrix(Matrix(name=str(number), **m._arguments()))
        query = "SELECT checksum FROM cdr.matrices WHERE name = %s"
        assert one(db.connection, query, str(number)) == checksum


@pytest.mark.parametrize(("dims", "compression"), [(784, 4), (100, 3), (7, 1), (9, 1.5), (5, 64)])
def test_compression_gives_the_same_blocks(db, dims, compression):
    db.connection.execute(
        "SELECT cdr.create_matrix('m', %s, compression => %s)", [dims, compression]
    )
    assert db.matrix("m") == Matrix(dims, compression=compression)


SPELLINGS = [
    "'[1,0,3,2]'",
    "'{1,0,3,2}'",
    "'{1:1,3:3,4:2}/4'",
    "ARRAY[1,0,3,2]",
    "ARRAY[1.0,0,3,2]",
    "'[0:3]={1,0,3,2}'::real[]",
    "'[1,0,3,2]'::jsonb",
    *(f"'[1,0,3,2]'::vector::{kind}" for kind in ("vector", "halfvec", "sparsevec", "real[]")),
]


def test_every_spelling_of_a_vector_and_of_weights(db):
    m = Matrix(4, 2, fields={"a": 1, "b": 3}, name="m")
    db.create_matrix(m)
    x = np.array([1, 0, 3, 2])
    score = "SELECT cdr.distance(re, im, p) FROM cdr.sketch('m', {}), cdr.probe('m', {}) p"
    for spelling in SPELLINGS:
        expected = pytest.approx(oracle.expected(m, x - 1, x)["distance"])
        assert one(db.connection, score.format(spelling, f"'[1,1,1,1]', {spelling}")) == expected
        assert (
            one(db.connection, score.format("'[1,1,1,1]'", f"{spelling}, {spelling}")) == expected
        )
    for weights, full in (
        ("'{\"b\": 2}'", [1, 2, 2, 2]),
        ("NULL", [1] * 4),
        ("'{}'::jsonb", [1] * 4),
    ):
        found = one(db.connection, score.format(SPELLINGS[0], f"'[1,1,1,1]', {weights}"))
        assert found == pytest.approx(oracle.expected(m, x - 1, np.array(full))["distance"])


def test_null_gives_null(db):
    db.create_matrix(Matrix(4, 2, name="m"))
    scores = db.connection.execute(
        "SELECT re, cdr.distance(re, im, p), cdr.rho(re, im, p), cdr.rho_centered_error(re, im, p),"
        " cdr.distance(re, im, re, im, p), cdr.exact_distance(NULL::vector, p),"
        " cdr.within(re, im, p, 1)"
        " FROM cdr.sketch('m', NULL::vector), cdr.probe('m', '[1,2,3,4]') p"
    )
    assert scores.fetchone() == (None,) * 7


def test_linearity(db, conn, rng):
    m, rows = Matrix(12, 3, 2, name="m"), rng.normal(size=(5, 12))
    db.create_matrix(m)
    conn.execute("CREATE TABLE t (id int PRIMARY KEY, embedding vector(12))")
    fill(conn, "t", rows)
    conn.execute("""
        SELECT cdr.attach('t', 'embedding', 'm');
        CREATE TABLE r (id int PRIMARY KEY);
        SELECT cdr.add_sketch_columns('r', 'embedding', 'm');
        INSERT INTO r SELECT 0, avg(embedding_re), avg(embedding_im) FROM t;
        INSERT INTO r SELECT 1, s.* FROM t a, t b, cdr.subtract(
            cdr.scale((a.embedding_re, a.embedding_im), -2.5), (b.embedding_re, b.embedding_im)) s
        WHERE (a.id, b.id) = (0, 1)""")
    conn.execute(
        "UPDATE r SET (embedding_re, embedding_im) = (SELECT * FROM"
        " cdr.add((embedding_re, embedding_im), cdr.sketch('m', %s))) WHERE id = 1",
        [text(rows[2])],
    )
    expected = [rows.mean(axis=0), -2.5 * rows[0] - rows[1] + rows[2]]
    np.testing.assert_allclose(list(stored(conn, "r").values()), m.sketch(expected), atol=1e-5)


def test_every_public_routine_has_a_comment(conn):
    uncommented = """
        SELECT array_agg(proname) FROM pg_proc WHERE pronamespace = 'cdr'::regnamespace
        AND NOT proname ^@ '_' AND obj_description(oid, 'pg_proc') IS NULL"""
    assert one(conn, uncommented) is None
