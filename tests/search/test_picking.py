"""The options `per_group` and `diversity`, on a column and on a space, against NumPy."""

import numpy as np
import pytest

from tests.search.support import explain, rows_of, search, table
from tests.support import both_paths, clustered, distances, nearest, scans_cost_more

pytestmark = both_paths

COUNT = 2100
DATA = clustered(np.random.default_rng(1), COUNT + 10, 33)
ROWS, QUERIES = DATA[:COUNT], DATA[COUNT:]
W = np.repeat([1, 2.5], [32, 1])
# Near rows often share a group, and one row in seven has none.
GROUPS = [
    None if key % 7 == 0 else int(np.floor(row[:3] / 1.5) @ [1, 40, 1600])
    for key, row in enumerate(ROWS)
]


@pytest.fixture(scope="module")
def conn(shared_db):
    conn = shared_db.connection
    scans_cost_more(conn)
    table(conn, ROWS, more=", body vector(32), price real, doc int, path int[], metadata jsonb")
    conn.execute(
        """UPDATE t SET body = subvector(embedding, 1, 32), price = (embedding::real[])[33],
            doc = g, path = CASE WHEN g IS NOT NULL THEN ARRAY[g, 1] END,
            metadata = jsonb_build_object('it''s', '"' || g)
        FROM unnest(%s::int[]) WITH ORDINALITY AS groups (g, place) WHERE id = place - 1""",
        [GROUPS],
    )
    conn.execute("VACUUM ANALYZE t")
    conn.execute("""SELECT cdr.create_space('t', 'alike',
        '{"body": {"kind": "l2", "scale": 1}, "price": {"kind": "number", "scale": 1}}')""")
    for name in ("embedding", "alike"):
        conn.execute("SELECT cdr.create_index('t', %s, field_graphs => false, m => 8)", [name])
    return conn


@pytest.fixture(params=["column", "space"])
def ask(request):
    """A query and its weights, as the column or the space takes them. Both give one distance."""
    if request.param == "column":
        return lambda query: (query, W)
    return lambda query: ({"body": query[:32].tolist(), "price": float(query[32])}, {"price": 2.5})


def grouped(query, per_group, rows=COUNT, keep=lambda key: True):
    """Each group's nearest rows, with the groups in the order of their nearest."""
    groups = {}
    for key in filter(keep, nearest(ROWS, query, W, rows)):
        groups.setdefault((key,) if GROUPS[key] is None else GROUPS[key], []).append(key)
    return [members[:per_group] for members in groups.values()]


def flat(groups):
    return [key for members in groups for key in members]


def diverse(query, diversity, shortlist, limit=10, rows=ROWS):
    """Maximal marginal relevance."""
    picked, rest = shortlist[:1], shortlist[1:]

    def loss(key):
        apart = distances(rows[picked], rows[key], W).min()
        return (1 - diversity) * distances(rows[key], query, W) - diversity * apart

    while rest and len(picked) < limit:
        picked.append(min(rest, key=loss))
        rest.remove(picked[-1])
    return picked


@pytest.mark.parametrize("group_by", ["doc", "path", "it's"])
def test_the_limit_counts_groups_and_pages_go_on_with_the_next(conn, ask, group_by):
    query, last = QUERIES[0], {}
    expected = grouped(query, 3)
    assert {1, 3} <= {len(members) for members in expected[:18]}
    options = {"group_by": group_by, "options": {"per_group": 3}, "exact": True, "max_results": 6}
    for start in (0, 6, 12):
        page = rows_of(conn, *ask(query), **options, **last)
        keys = [int(row["id"]) for row in page]
        assert keys == flat(expected[start : start + 6])
        true = distances(ROWS[keys], query, W)
        np.testing.assert_allclose([row["distance"] for row in page], true, rtol=1e-5)
        last = {"after": page[-1]}


def test_members_obey_the_filter_and_the_radius(conn, ask):
    query, options = QUERIES[1], {"group_by": "doc", "options": {"per_group": 4.0}, "exact": True}
    odd = grouped(query, 4, keep=lambda key: key % 2)
    assert search(conn, *ask(query), filter="id % 2 = 1", **options) == flat(odd[:10])
    radius = np.sort(distances(ROWS, query, W))[39:41].mean()
    inside = search(conn, *ask(query), max_results=None, max_distance=radius, **options)
    assert inside == flat(grouped(query, 4, rows=40))
    assert search(conn, *ask(query), filter="false", **options) == []


@pytest.mark.parametrize("diversity", [0, 0.3, 0.7, 1])
def test_diversity_is_maximal_marginal_relevance(conn, ask, diversity):
    query = QUERIES[2]
    for more, count in (({}, 50), ({"shortlist": 14}, 14)):
        found = rows_of(conn, *ask(query), options={"diversity": diversity, **more}, exact=True)
        keys = [int(row["id"]) for row in found]
        assert keys == diverse(query, diversity, nearest(ROWS, query, W, count))
        true = distances(ROWS[keys], query, W)
        np.testing.assert_allclose([row["distance"] for row in found], true, rtol=1e-5)


def test_diversity_among_few_rows_and_among_groups(conn, ask):
    query, half = QUERIES[3], {"diversity": 0.5}
    for count in (0, 1, 4):
        expected = diverse(query, 0.5, nearest(ROWS[:count], query, W))
        assert search(conn, *ask(query), options=half, filter=f"id < {count}") == expected
    groups = {members[0]: members for members in grouped(query, 2)[:50]}
    found = search(conn, *ask(query), options=half | {"per_group": 2}, group_by="doc", exact=True)
    assert found == flat(groups[key] for key in diverse(query, 0.5, list(groups)))


def test_both_keep_their_recall_through_the_index(conn, ask):
    for options, expected in (
        ({"options": {"per_group": 3}, "group_by": "doc"}, lambda q: flat(grouped(q, 3)[:10])),
        ({"options": {"diversity": 0.5}}, lambda q: diverse(q, 0.5, nearest(ROWS, q, W, 50))),
    ):
        for taken in (explain(conn, *ask(query), **options) for query in QUERIES):
            assert taken["path"] == "index", taken["reason"]
        found = [np.isin(expected(q), search(conn, *ask(q), **options)).mean() for q in QUERIES]
        assert np.mean(found) >= 0.95
