"""Pages and groups, by the index and without it."""

import numpy as np
import pytest

from tests.search.support import explain, rows_of, search, table
from tests.support import both_paths, clustered, nearest, scans_cost_more

pytestmark = both_paths

ROWS = clustered(np.random.default_rng(1), 5100, 64)
QUERY = clustered(np.random.default_rng(2), 1, 64)[0]
W = np.repeat([1, 0.7, 0.9, 0.8], 16)
# A vector that many rows share, and one that a few do, both near the query.
ROWS[100:400] = ROWS[nearest(ROWS, QUERY, W, 60)[-1]]
ROWS[500:525] = ROWS[nearest(ROWS, QUERY, W, 25)[-1]]
ORDER = nearest(ROWS, QUERY, W, len(ROWS))


@pytest.fixture(scope="module")
def conn(shared_db):
    conn = shared_db.connection
    scans_cost_more(conn, 100)
    table(conn, ROWS, more=", document int, metadata jsonb")
    conn.execute(
        """UPDATE t SET document = CASE WHEN id = ANY (%s) THEN -1 ELSE nullif(id / 5, 7) END,
            metadata = jsonb_build_object('o''k', id / 5)""",
        [ORDER[:700]],
    )
    conn.execute("VACUUM ANALYZE t")
    conn.execute("SELECT cdr.create_index('t', 'embedding', field_graphs => false)")
    return conn


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"candidates": 200}])
def test_pages_repeat_no_row_and_keep_their_recall(conn, options):
    seen, last = [], {}
    for size in [10] * 12 + [100] * 7:
        page = rows_of(conn, QUERY, W, max_results=size, **options, **last)
        assert len(page) == size
        taken = explain(conn, QUERY, W, max_results=size, **options, **last)["path"]
        assert taken == ("exact" if "exact" in options else "index") or len(seen) > 500
        seen += [int(row["id"]) for row in page]
        last = {"after": page[-1]}
    assert len(set(seen)) == len(seen)
    assert set(range(100, 400)) | set(range(500, 525)) <= set(seen)
    assert len(set(seen) & set(ORDER[: len(seen)])) >= 0.99 * len(seen)


def test_an_early_page_uses_the_index(conn):
    query = ROWS[5001]
    last = rows_of(conn, query, W, max_results=5)[-1]
    assert explain(conn, query, W, max_results=5, after=last)["path"] == "index"


def test_a_cursor_that_lost_digits(conn):
    with conn.transaction(force_rollback=True):
        conn.execute("SET LOCAL extra_float_digits = 0")
        for size in range(1, 9):
            last = rows_of(conn, QUERY, W, max_results=size, exact=True)[-1]
            assert search(conn, QUERY, W, after=last, exact=True) == ORDER[size : size + 10]


@pytest.mark.parametrize("options", [{}, {"exact": True}])
def test_groups_fill_the_limit_when_one_holds_hundreds_of_the_nearest(conn, options):
    best = {}
    for place, key in enumerate(ORDER):
        best.setdefault(-1 if place < 700 else key // 5 if key // 5 != 7 else (key,), key)
    expected = list(best.values())
    page = rows_of(conn, QUERY, W, group_by="document", **options)
    assert [int(row["id"]) for row in page] == expected[:10]
    assert search(conn, QUERY, W, group_by="document", after=page[-1], **options) == expected[10:20]


def test_rows_without_a_group_stay_apart_and_a_metadata_key_groups(conn):
    only = "id BETWEEN 35 AND 39"
    assert len(search(conn, QUERY, group_by="document", filter=f"{only} AND document IS NULL")) == 5
    assert len(search(conn, QUERY, group_by="o'k", filter=only)) == 1
    found = explain(conn, ROWS[5001], group_by="o'k")
    assert found["path"] == "index"
    assert len({key // 5 for key in search(conn, ROWS[5001], group_by="o'k")}) == 10
