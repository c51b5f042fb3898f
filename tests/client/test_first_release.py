"""What programs for release 0.1 do with the client, beyond the samples of its docs."""

import numpy as np

import cdr_pg
from tests.support import clustered, column, ids, nearest, text

ROWS = clustered(np.random.default_rng(2), 100, 8)


def test_a_sketched_column_by_its_keywords(db):
    items = db.create_collection("items", 8, compression=2)
    items.upsert(range(100), ROWS)
    opened = cdr_pg.SketchedColumn(session=db._session, table="items", column="embedding")
    assert ids(opened.search(ROWS[3])) == nearest(ROWS, ROWS[3])
    assert isinstance(items, cdr_pg.SketchedColumn)


def test_the_bare_order_by_after_a_collection_is_indexed(db, conn):
    def first(matrix):
        return column(
            conn,
            "SELECT id FROM items"
            " ORDER BY cdr.lift(embedding_re, embedding_im, items_embedding_frame())"
            "   <-> (SELECT cdr.lift_query(p, items_embedding_frame())"
            f"       FROM cdr.probe('{matrix}', '{text(ROWS[3])}') AS p) LIMIT 1",
        )

    items = db.create_collection("items", 8, compression=2)
    items.create_index()
    items.upsert(range(300), np.vstack([ROWS, ROWS + 9, ROWS - 9]))
    assert (first("items"), column(conn, "SELECT source FROM cdr.indexes")) == ([3], ["originals"])
    db.create_collection("other", 2).create_index()
    db.drop_collection("other")
    assert first("items") == [3]
    items.create_index(rebuild=True, concurrently=True)
    assert first("items") == [3]
    items.move_to(cdr_pg.Matrix(8, compression=1, name="whole"))
    assert first("whole") == [3]
    items.drop_index()
    assert column(conn, "SELECT proname FROM pg_proc WHERE proname ^@ 'items_embedding'") == []
