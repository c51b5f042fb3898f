import itertools
import pickle
import tracemalloc

import numpy as np
import pgvector
import pytest
import scipy.sparse
from hypothesis import given

from cdr_pg import InvalidInputError, Matrix
from cdr_pg.sketch.entries import Entries
from tests import oracle


@given(oracle.cases())
def test_sketches_and_estimators_match_the_naive_formulas(case):
    m, x, y, w = case
    dense = oracle.dense_matrix(m) / np.sqrt(m.rows_per_block)
    np.testing.assert_allclose(m.sketch(np.eye(m.dims)).T, dense, atol=1e-12)
    np.testing.assert_allclose(
        m.sketch(scipy.sparse.csr_array([x, y])), [x, y] @ dense.T, atol=1e-9
    )
    for name, value in oracle.expected(m, x - y, w).items():
        assert getattr(m, name)(m.sketch(x) - m.sketch(y), w) == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(("blocks", "rows", "dims"), [(1, 1, 5), (2, 1, 5), (1, 2, 3)])
def test_over_every_matrix_the_mean_is_the_truth_and_the_variance_is_exact(blocks, rows, dims, rng):
    x, w = rng.normal(size=dims), rng.uniform(0.1, 2, dims)
    m = Matrix(dims, blocks, rows)
    sizes = m._entries.block_sizes
    seen = {"rho": [], "rho_centered": []}
    for codes in itertools.product(range(4), repeat=rows * dims):
        vars(m)["_entries"] = Entries(np.uint8(codes).reshape(rows, dims), sizes, None)
        for name, values in seen.items():
            values.append(getattr(m, name)(m.sketch(x), w))
    for name, values in seen.items():
        assert np.mean(values) == pytest.approx(np.sum((x * w) ** 2))
        assert np.var(values) == pytest.approx(m.variance(x, w, name))


@given(oracle.cases())
def test_blocks_cover_every_coordinate_once_and_stay_inside_a_field(case):
    m = case[0]
    if not m.lossless:
        members = abs(m.sketch(np.eye(m.dims)).T[:: m.rows_per_block]) > 0
        assert (members.sum(axis=0) == 1).all()
        field = np.repeat(range(len(m.fields) or 1), list(m.fields.values()) or m.dims)
        for number in set(field):
            inside = members[members[:, field == number].any(axis=1)]
            assert not inside[:, field != number].any()
            assert np.ptp(inside.sum(axis=1)) <= 1


ROWS = np.array([[1, 0, 3, 0, 5, 6], [0, 2, 0, 0, 1, 1]])


@pytest.mark.parametrize(
    "form",
    [
        ROWS.tolist(),
        *(ROWS.astype(kind) for kind in ("u1", "i8", "f2", "f4", ">f8", "g", object)),
        np.asfortranarray(ROWS, float),
        np.repeat(ROWS, 2, axis=1)[:, ::2],
        *([kind(row.tolist()) for row in ROWS] for kind in (pgvector.Vector, pgvector.HalfVector)),
        [pgvector.SparseVector(row.tolist()) for row in ROWS],
        np.fromiter(ROWS, object),
        scipy.sparse.csc_matrix(ROWS),
        scipy.sparse.coo_array(ROWS),
        list(scipy.sparse.csr_matrix(ROWS)),
    ],
)
def test_every_form_of_input_gives_the_same_sketch(form):
    m = Matrix(6, 2, 2, permute=True)
    expected = ROWS @ oracle.dense_matrix(m).T / np.sqrt(2)
    np.testing.assert_allclose(m.sketch(form), expected, rtol=1e-6)


def test_shapes_of_results():
    m = Matrix(6, 2)
    assert (
        m.sketch(pgvector.Vector([1] * 6)).shape == m.sketch(scipy.sparse.coo_array(ROWS[0])).shape
    )
    assert m.sketch(np.ones(6, "f4")).dtype == np.complex64
    assert m.sketch(np.zeros((0, 6))).shape == (0, 2)
    assert m.distance(m.sketch(ROWS)).shape == (2,)


def test_weights_by_field_and_by_index():
    m = Matrix(6, 3, fields={"a": 2, "b": 4})
    delta = m.sketch(ROWS)
    np.testing.assert_allclose(m.rho(delta, {"b": 3}), m.rho(delta, [1, 1, 3, 3, 3, 3]))
    np.testing.assert_allclose(m.rho(delta, {4: 2}), m.rho(delta, [0, 0, 0, 0, 2, 0]))
    np.testing.assert_allclose(m.rho(delta), m.rho(delta, np.ones(6)))
    for keys in ({6: 1}, {-1: 1}, {"a": 1, 0: 1}):
        with pytest.raises(InvalidInputError, match="only indexes from 0 to 5"):
            m.rho(delta, keys)


def test_a_million_dimensions_take_little_memory(rng):
    x = rng.normal(size=(3, 1_000_000)).astype("f4")
    tracemalloc.start()
    m = Matrix(1_000_000, 9_999, permute=True)
    estimate = m.rho_centered(m.sketch(x))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(estimate, (x**2).sum(axis=1), rtol=0.05)
    assert peak < 150e6


def test_a_large_dense_matrix_gives_the_same_sketch_by_both_routes(rng):
    m, x = Matrix(5000, 1, 1000), rng.normal(size=(2, 5000))
    np.testing.assert_allclose(m.sketch(x), m.sketch(scipy.sparse.csr_array(x)), atol=1e-9)


def test_a_matrix_is_a_value():
    m = Matrix(12, compression=2, fields={"a": 8, "b": 4}, seed=3, name="m")
    assert eval(repr(m)) == pickle.loads(pickle.dumps(m)) == m
    assert m != Matrix(12, compression=2, fields={"b": 4, "a": 8}, seed=3)
    assert len({m, Matrix(12, 3, 1, 3, fields={"a": 8, "b": 4})}) == 1
    with pytest.raises(AttributeError):
        m.seed = 4
