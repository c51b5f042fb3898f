"""`learn` and `recommend` in Python. The rule itself is tested in tests/learning."""

import json
import uuid
from dataclasses import asdict

import numpy as np
import pytest

from cdr_pg import InvalidInputError, Taste
from tests.support import clustered, ids, nearest

ROWS = clustered(np.random.default_rng(5), 200, 6)


@pytest.fixture(scope="module")
def items(shared_db):
    items = shared_db.create_collection("items", 6, fields={"a": 2, "b": 4}, sketches=False)
    items.upsert(range(200), ROWS, [{"shelf": n % 4} for n in range(200)])
    return items


LIKED, DISLIKED = nearest(ROWS, ROWS[0], limit=4), nearest(ROWS, ROWS[0], limit=12)[8:]


def test_recommend_is_a_search_with_the_taste_and_without_the_marked_rows(items):
    taste = items.learn(np.array(LIKED), set(DISLIKED), query=ROWS[0])
    assert (type(taste), taste.others) == (Taste, ())
    assert np.std(taste.weights) > 0
    stored = json.loads(json.dumps(asdict(taste)))
    ranked = nearest(ROWS, stored["query"], np.array(stored["weights"]), 200)
    assert ids(items.search(taste.query, taste.weights)) == ranked[:10]
    unseen = [n for n in ranked if n not in LIKED + DISLIKED]

    def recommended(**options):
        return items.recommend(LIKED, DISLIKED, ROWS[0], **options)

    page = recommended(limit=5)
    assert ids(page + recommended(limit=5, after=page[-1])) == unseen[:10]
    assert page[0].metadata == {"shelf": unseen[0] % 4}
    assert sum(page[0].parts.values()) == pytest.approx(page[0].distance ** 2, rel=1e-4)
    assert ids(recommended(filter={"shelf": 1})) == [n for n in unseen if n % 4 == 1][:10]
    assert ids(recommended(group_by="shelf")) == sorted(
        {n % 4: n for n in reversed(unseen)}.values(), key=unseen.index
    )


def test_a_space_with_a_key_of_two_columns(db, conn):
    conn.execute("CREATE TABLE t (k uuid, name text, x int, PRIMARY KEY (k, name))")
    keys = [(uuid.UUID(int=n), f'"é,{n}') for n in range(8)]
    for number, key in enumerate(keys):
        conn.execute("INSERT INTO t VALUES (%s, %s, %s)", [*key, number**2])
    space = db.create_space("t", "s", {"x": "number"})
    assert space.learn([keys[2]]) == Taste({"x": 4}, {"x": 1})
    assert ids(space.recommend([keys[2]], limit=3)) == [keys[1], keys[0], keys[3]]
    assert ids(space.recommend(disliked=[keys[7]], query={"x": 0}, limit=1)) == [keys[0]]


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        ({"liked": [999]}, "999"),
        ({"liked": [1], "disliked": [1]}, "both"),
        ({}, "nothing"),
        ({"liked": 3}, "list of ids"),
        ({"liked": ["3"]}, "not an integer"),
    ],
)
def test_bad_marks_are_refused(items, marks, message):
    for method in (items.learn, items.recommend):
        with pytest.raises(InvalidInputError, match=message):
            method(**marks)
