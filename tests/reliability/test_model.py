"""Random sequences of operations, against a dict and NumPy."""

import numpy as np
import pytest

import cdr_pg
from tests.support import assert_in_step, distances, text

DIMS = 10


class Run:
    def __init__(self, db, seed):
        self.db, self.rng = db, np.random.default_rng(seed)
        self.items = db.create_collection("c", DIMS, 2)
        self.model = {}

    def some(self):
        count = self.rng.choice([1, 5, 40, 400])
        rows = np.float32(self.rng.normal(size=(count, DIMS)))
        return self.rng.integers(400, size=count).tolist(), rows

    def upsert(self):
        keys, rows = self.some()
        colours = self.rng.integers(3, size=len(keys)).tolist()
        self.items.upsert(keys, rows, [{"colour": colour} for colour in colours])
        self.model.update(zip(keys, zip(rows, colours, strict=True), strict=True))

    def rolled_back_upsert(self):
        with self.db.connection.transaction(force_rollback=True):
            self.items.upsert(*self.some())

    def refused_upsert(self):
        keys, rows = self.some()
        rows[-1, 0] = np.inf
        with pytest.raises(cdr_pg.InvalidInputError):
            self.items.upsert(keys, rows)

    def update_in_sql(self):
        keys, rows = self.some()
        self.db.connection.execute(
            "UPDATE c SET embedding = %s WHERE id = %s", [text(rows[0]), keys[0]]
        )
        if keys[0] in self.model:
            self.model[keys[0]] = rows[0], self.model[keys[0]][1]

    def delete(self):
        keys = set(self.some()[0])
        assert self.items.delete(keys) == len(keys & self.model.keys())
        self.model = {key: row for key, row in self.model.items() if key not in keys}

    def index(self):
        self.items.create_index(rebuild=True, concurrently=self.rng.random() < 0.5)

    def drop_index(self):
        self.items.drop_index()

    def vacuum(self):
        self.db.connection.execute("VACUUM ANALYZE c")

    def move(self):
        seed, compression = int(self.rng.integers(10**9)), self.rng.choice([1, 2])
        self.items.move_to(cdr_pg.Matrix(DIMS, seed=seed, compression=compression, name=str(seed)))

    def check(self):
        query, w = self.rng.normal(size=DIMS), self.rng.random(DIMS)
        colour = self.rng.choice([None, 0, 1])
        rows = {key: row for key, (row, c) in self.model.items() if colour in (None, c)}
        truth = sorted(rows, key=lambda key: distances(rows[key], query, w))[:10]
        wanted = None if colour is None else {"colour": colour}
        assert [
            hit.id for hit in self.items.search(query, w, filter=wanted, candidates=500)
        ] == truth
        few = self.items.search(query, w, filter=wanted, candidates=15)
        assert len(few) == len(truth)
        for hit in few:
            assert hit.distance == pytest.approx(distances(rows[hit.id], query, w), rel=1e-4)
        assert len(self.items) == len(self.model)


@pytest.mark.parametrize("seed", range(4))
def test_random_operations(db, seed):
    run = Run(db, seed)
    steps = [run.upsert] * 4 + [
        *(run.rolled_back_upsert, run.refused_upsert, run.update_in_sql, run.delete),
        *(run.index, run.index, run.drop_index, run.vacuum, run.move),
    ]
    for _ in range(50):
        run.rng.choice(steps)()
        run.check()
    assert_in_step(db.connection, "c", run.items.matrix)
