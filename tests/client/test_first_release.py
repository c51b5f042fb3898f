"""What programs for release 0.1 do with the client, beyond the samples of its docs."""

import numpy as np

import cdr_pg
from tests.support import clustered, ids, nearest

ROWS = clustered(np.random.default_rng(2), 100, 8)


def test_a_sketched_column_by_its_keywords(db):
    items = db.create_collection("items", 8, compression=2)
    items.upsert(range(100), ROWS)
    opened = cdr_pg.SketchedColumn(session=db._session, table="items", column="embedding")
    assert ids(opened.search(ROWS[3])) == nearest(ROWS, ROWS[3])
    assert isinstance(items, cdr_pg.SketchedColumn)
