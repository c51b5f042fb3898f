from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cdr_pg
from tests.support import assert_in_step, text

SHARED = 300


@pytest.mark.parametrize("indexed", [False, True])
def test_eight_connections(db, conn, indexed):
    items = db.create_collection("c", 8, 2)
    if indexed:
        items.create_index()

    def work(worker):
        """Each fights over the shared ids, and keeps account of ids of its own."""
        rng, mine = np.random.default_rng(worker), {}
        with cdr_pg.connect(db.dsn) as other:
            own = other.collection("c")
            for _ in range(10):
                count = rng.choice([3, 30, 250])
                keys = (1000 * (worker + 1) + rng.permutation(40)[:5]).tolist()
                rows = np.float32(rng.normal(size=(count + 5, 8)))
                own.upsert([*keys, *rng.permutation(SHARED)[:count]], rows)
                mine.update(zip(keys, rows.tolist(), strict=False))
                own.delete([keys[0], *rng.permutation(SHARED)[:30]])
                del mine[keys[0]]
                update = "UPDATE c SET embedding = %s WHERE id = %s"
                other.connection.execute(update, [text(rows[0]), int(rng.integers(SHARED))])
                assert own.search(rows[1], limit=1)[0].id == keys[1]
        return mine

    with ThreadPoolExecutor(8) as pool:
        expected = {key: row for mine in pool.map(work, range(8)) for key, row in mine.items()}
    assert {r.id: r.vector.tolist() for r in items if r.id >= SHARED} == expected
    assert_in_step(conn, "c", items.matrix)
