"""Documents that are cut into chunks make tight clusters, and the index must serve them too."""

import numpy as np
import pytest

from tests.search.support import INDEX, assert_good, explain, notices, recalls, table
from tests.support import both_paths, ids, scans_cost_more

pytestmark = both_paths


def chunks(rng, sizes, spread, dims=96):
    centres = rng.normal(size=(len(sizes), dims))
    rows = np.repeat(centres, sizes, axis=0)
    return centres, np.float32(rows + spread * rng.normal(size=rows.shape))


@pytest.mark.parametrize(("spread", "distance"), [(0.3, 0.6), (0.05, 0.05)])
def test_the_index_answers_a_question_near_one_document(db, conn, rng, spread, distance):
    centres, rows = chunks(rng, rng.integers(10, 51, 120), spread)
    queries = np.float32(centres[:40] + distance * rng.normal(size=(40, 96)))
    scans_cost_more(conn, 5)
    table(conn, rows)
    conn.execute(INDEX)
    assert_good(recalls(conn, rows, queries))
    assert db.doctor() == []


def test_search_like_finds_its_own_row_where_the_graph_does_not(db, rng):
    _, rows = chunks(rng, [100] * 8, 0.3)
    items = db.create_collection("t", 96, sketches=False)
    items.upsert(range(800), rows)
    items.create_index(m=3, ef_construction=6)
    keys = range(0, 800, 20)
    lost = [key for key in keys if key not in ids(items.search(rows[key], candidates=15))]
    assert lost
    assert [items.search_like(key, candidates=15)[0].id for key in lost] == lost


def test_an_index_that_will_not_be_used_is_reported(db, conn, rng):
    rows = np.float32(rng.normal(size=(5100, 96)))
    table(conn, rows)
    said = notices(conn)
    conn.execute("SELECT cdr.create_index('t', 'embedding', m => 3, ef_construction => 6)")
    assert explain(conn, rows[0] + 1)["path"] == "exact"
    [finding] = db.doctor()
    assert "searches will score every row" in finding.problem
    assert any(finding.problem in message for message in said)
