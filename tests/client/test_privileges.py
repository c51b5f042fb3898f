"""A role needs privileges only on the columns that its search or write names."""

import numpy as np
import pytest

import cdr_pg
from tests.support import assert_in_step, clustered, ids, nearest

ROWS = clustered(np.random.default_rng(4), 300, 4)


def test_a_search_reads_no_other_column(db, conn, new_role):
    role = new_role()
    items = db.create_collection("items", 4, fields={"a": 2, "b": 2}, sketches=False)
    items.upsert(range(50), ROWS[:50], [{"secret": 1}] * 50)
    conn.execute("ALTER TABLE items ADD price int; UPDATE items SET price = id")
    db.create_space("items", "alike", {"embedding": "l2", "price": "number"})
    items = db.collection("items")
    assert items.search(ROWS[0])[0].metadata == {"secret": 1}
    conn.execute(f"GRANT SELECT (id, embedding, price) ON items TO {role}; SET ROLE {role}")
    for target in (
        items,
        db.column("items", "embedding", fields=items.fields),
        db.space("items", "alike"),
    ):
        hits = target.search_like(3, include=["price"], filter={"price": {"$lt": 40}})
        assert (hits[0].id, hits[0].metadata, hits[0].columns) == (3, {}, {"price": 3})
        assert sum(hits[1].parts.values()) == pytest.approx(hits[1].distance ** 2, rel=1e-4)
        for naming in ({"include": ["metadata"]}, {"filter": {"secret": 1}}):
            with pytest.raises(cdr_pg.ServerError, match="permission denied"):
                target.search_like(3, **naming)


@pytest.mark.parametrize("count", [5, 300])
def test_a_write_needs_no_right_to_the_sketches(db, conn, new_role, count):
    role, items = new_role(), db.create_collection("items", 4, compression=2)
    named = "(id, metadata, embedding)"
    conn.execute(f"GRANT SELECT {named}, INSERT {named}, UPDATE {named} ON items TO {role}")
    conn.execute(f"SET ROLE {role}")
    items.upsert(range(count), -ROWS[:count])
    items.upsert(range(count), ROWS[:count], [{"n": 1}] * count)
    assert items.update_metadata([1], [{}]) == 1
    assert items.get([2])[0].vector.tolist() == ROWS[2].tolist()
    assert ids(items.search(ROWS[2])) == nearest(ROWS[:count], ROWS[2])
    conn.execute("RESET ROLE")
    assert_in_step(conn, "items", items.matrix)
    conn.execute(f"REVOKE ALL ON items FROM {role}; GRANT SELECT (id), DELETE ON items TO {role}")
    conn.execute(f"SET ROLE {role}")
    assert items.delete([0, 1]) == 2
