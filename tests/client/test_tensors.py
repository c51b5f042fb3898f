"""Torch tensors are read as the numbers that they are. torch is large, so `dev` leaves it out."""

import numpy as np
import pytest

import cdr_pg
from tests.support import ids, nearest

torch = pytest.importorskip("torch", reason="needs torch: pip install torch")

# Whole numbers, which bfloat16 holds exactly.
ROWS = np.random.default_rng(0).integers(-100, 100, size=(30, 4))
WEIGHTS = np.array([3, 3, 1, 1])
EXPECTED = nearest(ROWS, ROWS[5], WEIGHTS)


@pytest.fixture(params=[torch.bfloat16, torch.float32], ids=str)
def tensor(request):
    return lambda values: torch.tensor(values, dtype=request.param, requires_grad=True)


def test_a_collection_and_a_space(db, tensor):
    items = db.create_collection("c", 4, compression=1, fields={"a": 2, "b": 2})
    rows, weights, five = tensor(ROWS), tensor(WEIGHTS), torch.tensor(5)
    items.upsert(torch.arange(30), rows, [{"n": n} for n in torch.arange(30)])
    items.upsert(list(torch.arange(30)), list(rows))
    for query in (rows[5], rows[5:6], list(rows[5]), {"a": rows[5, :2], "b": rows[5, 2:]}):
        for given in (weights, list(weights), {"a": tensor(3)}):
            assert ids(items.search(query, given)) == EXPECTED
    for given in (weights, list(weights), torch.stack([weights] * 2), [weights] * 2):
        assert ids(items.search_many(rows[4:6], given)[1]) == EXPECTED
    assert ids(items.search_like(five, weights, torch.tensor(10))) == EXPECTED
    assert ids(items.search(rows[5], filter={"n": {"$in": torch.tensor([7])}})) == [7]
    assert ids(items.search(rows[5], max_distance=tensor(0.5))) == [5]
    assert ids(items.get(torch.tensor([2, 1]))) == [2, 1]
    space = db.create_space("c", "s", {"embedding": "l2", "id": "number"})
    hits = space.search({"embedding": rows[5], "id": tensor(5)}, {"id": tensor(2)})
    assert hits == space.search({"embedding": ROWS[5], "id": 5}, {"id": 2})
    with pytest.raises(cdr_pg.InvalidInputError, match="not an integer"):
        items.get(tensor([1.5]))


def test_a_matrix(tensor):
    matrix = cdr_pg.Matrix(4, compression=2)
    np.testing.assert_allclose(matrix.sketch(tensor(ROWS)), matrix.sketch(ROWS))
    delta = matrix.sketch(ROWS[0])
    assert matrix.distance(delta, tensor(WEIGHTS)) == matrix.distance(delta, WEIGHTS)
