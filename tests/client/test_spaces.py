"""Spaces through the client. tests/spaces checks the distance itself, over all kinds."""

from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import cdr_pg
from cdr_pg import InvalidInputError, NotFoundError
from tests.support import clustered, ids, text

COUNT = 300
PHOTOS = clustered(np.random.default_rng(5), COUNT, 8)
ROOMS = np.random.default_rng(6).uniform(1, 6, COUNT).round(3)
FIRST_DAY = date(2020, 1, 1)
DEFINITION = {
    "photo": {"kind": "l2", "scale": 4},
    "rooms": {"kind": "number", "scale": 2},
    "built": {"kind": "time", "scale": 100},
    "district": {"kind": "category", "scale": 1},
}
QUERY = {"photo": PHOTOS[7], "rooms": ROOMS[7], "built": date(2020, 1, 8), "district": "d2"}


def terms(photo=1, rooms=1, built=1, district=1):
    """Each row's terms for QUERY, which is row 7, with these shares."""
    return {
        "photo": photo * ((np.float64(PHOTOS) - PHOTOS[7]) ** 2).sum(axis=1) / 16,
        "rooms": rooms * (ROOMS - ROOMS[7]) ** 2 / 4,
        "built": built * ((np.arange(COUNT) - 7) / 100) ** 2,
        "district": district * (np.arange(COUNT) % 5 != 2),
    }


def best(**shares):
    return np.argsort(sum(terms(**shares).values()), kind="stable")[:10].tolist()


def make_homes(conn):
    conn.execute(
        "CREATE TABLE homes"
        " (id int PRIMARY KEY, photo vector(8), rooms numeric, built date, district text)"
    )
    with conn.cursor().copy("COPY homes FROM STDIN") as copy:
        for n in range(COUNT):
            copy.write_row((n, text(PHOTOS[n]), ROOMS[n], FIRST_DAY + timedelta(n), f"d{n % 5}"))


@pytest.fixture(scope="module")
def homes(shared_db):
    make_homes(shared_db.connection)
    space = shared_db.create_space("homes", "alike", DEFINITION)
    space.create_index()
    return space


def test_a_search_and_its_parts(homes):
    expected = terms(rooms=4)
    for hits in (
        homes.search(QUERY, {"rooms": 2}),
        homes.search(QUERY, {"rooms": 2}, candidates=200),
        homes.search_like(7, {"rooms": 2}),
        homes.search(homes.field_values(7), pd.Series({"rooms": 2})),
    ):
        assert ids(hits) == best(rooms=4)
        for hit in hits:
            assert hit.parts == pytest.approx({f: t[hit.id] for f, t in expected.items()}, abs=1e-5)
            assert sum(hit.parts.values()) == pytest.approx(hit.distance**2)
    assert homes.explain(QUERY, exact=True).path == "exact"


def test_the_options_of_a_column_apply(homes):
    first = homes.search(QUERY, limit=4)
    assert ids(first + homes.search(QUERY, limit=6, after=first[-1])) == best()
    hits = homes.search(QUERY, group_by="district", filter={"rooms": {"$gt": 3}}, include=["rooms"])
    assert sorted(hit.id % 5 for hit in hits) == [0, 1, 2, 3, 4]
    assert all(hit.columns["rooms"] == ROOMS[hit.id] > 3 for hit in hits)


@pytest.mark.parametrize(
    "same",
    [
        {"photo": PHOTOS[7].tolist(), "rooms": Decimal(str(ROOMS[7])), "built": "2020-01-08"},
        {"rooms": np.float32(ROOMS[7]), "built": np.datetime64("2020-01-08", "ns")},
        {"built": pd.Timestamp("2020-01-08"), "district": np.str_("d2")},
    ],
)
def test_values_in_other_types(homes, same):
    assert ids(homes.search(QUERY | same)) == best()


@pytest.mark.parametrize("unknown", [None, np.nan, pd.NA])
def test_what_is_unknown_does_not_count(homes, unknown):
    query = QUERY | {"photo": [unknown] * 8, "district": unknown, "built": pd.NaT}
    assert ids(homes.search(query)) == best(photo=0, district=0, built=0)
    partly = QUERY | {"photo": [unknown, *range(7)]}
    assert ids(homes.search(partly, {"photo": 0})) == best(photo=0)
    with pytest.raises(InvalidInputError, match='field "photo"'):
        homes.search(partly)


def test_a_batch_with_shares_for_each(homes):
    shares = [{"photo": 0.7, "rooms": 0.3}, {"rooms": 1}]
    expected = [best(photo=0.7, rooms=0.3, built=0, district=0), best(photo=0, built=0, district=0)]
    for queries in ([QUERY, QUERY], pd.DataFrame([QUERY, QUERY])):
        assert list(map(ids, homes.search_many(queries, shares=shares))) == expected


@pytest.mark.parametrize(
    ("query", "weights", "message"),
    [
        ([1, 2], None, "dict by field name"),
        (QUERY, [1, 2], "dict by field name"),
        ({"garden": 1}, None, "garden"),
        (QUERY, {"garden": 1}, "garden"),
        (QUERY, {"rooms": np.nan}, "finite"),
        ({"rooms": np.inf}, None, "infinite"),
        ({"photo": [[1], [2]]}, None, "flat list"),
        ({"photo": [1, 2]}, None, "photo"),
    ],
)
def test_a_bad_query_is_refused(homes, query, weights, message):
    with pytest.raises(InvalidInputError, match=message):
        homes.search(query, weights)


def test_evaluate(homes):
    assert cdr_pg.evaluate(homes, [{"rooms": 2}, None], 6).recall == 1
    found = cdr_pg.evaluate(homes, queries=[QUERY], shares={"photo": 1}, candidates=COUNT)
    assert (found.recall, found.share_under_half, found.size > 0) == (1, 0, True)


def test_the_life_of_a_space(db, conn):
    make_homes(conn)
    space = db.create_space("homes", "it's", {"rooms": "number", "photo": "cosine"})
    assert space.definition["rooms"]["scale"] == pytest.approx(2**0.5 * ROOMS.std(), rel=0.01)
    assert (space.fields, space.dims) == ({"rooms": 1, "photo": 8}, 9)
    assert [(s.table, s.name) for s in db.list_spaces()] == [("homes", "it's")]
    assert db.column("homes", "it's").definition == space.definition
    with pytest.raises(NotFoundError):
        db.space("homes", "photo")

    conn.execute("UPDATE homes SET photo = NULL WHERE id % 2 = 0")
    assert space.field_values(0) == {"rooms": ROOMS[0], "photo": None}
    assert cdr_pg.evaluate(space, queries=10, shares={"photo": 1}).recall == 1
    conn.execute("UPDATE homes SET rooms = 100 * rooms")
    assert [finding.subject for finding in db.doctor()] == ["public.homes.it's"]
    space.refit()
    assert space.definition["rooms"]["scale"] == pytest.approx(141 * ROOMS.std(), rel=0.02)
    assert db.doctor() == []

    db.drop_space("homes", "it's")
    assert db.list_spaces() == []
    with pytest.raises(NotFoundError):
        db.space("homes", "it's")


def test_places_tags_counts_caps_and_bounds(db, conn):
    conn.execute(f"""
        CREATE TABLE inns (
            id int PRIMARY KEY, lat float8, lon float8, has text[], codes bigint[],
            visits int, price int);
        INSERT INTO inns VALUES
            (1, 0, 0, '{{pool,"sea view"}}', '{{{2**62 + 1}}}', 0, 80),
            (2, 0, 90, '{{pool}}', '{{{2**62}}}', 9, 500)""")
    fields = {
        "place": {"kind": "geo", "columns": ("lat", "lon"), "scale": 6371},
        "has": {"kind": "tags", "scale": 1},
        "codes": {"kind": "tags", "scale": 1},
        "visits": {"kind": "count", "scale": 1},
        "price": {"kind": "number", "cap": np.int64(200)},
    }
    inns = db.create_space("inns", "alike", fields)
    assert inns.fields == {"place": 2, "has": 1, "codes": 1, "visits": 1, "price": 1}
    assert inns.definition["place"]["columns"] == ["lat", "lon"]

    def squares(query):
        return [hit.distance**2 for hit in sorted(inns.search(query), key=lambda hit: hit.id)]

    for query, expected in [
        ({"place": (0, 90)}, [2, 0]),
        ({"place": np.array([0.0, 0.0])}, [0, 2]),
        ({"has": {"pool"}}, [2 - 2**0.5, 0]),
        ({"has": np.array(["sea view", "pool"])}, [0, 2 - 2**0.5]),
        ({"codes": [2**62 + 1]}, [0, 2]),
        ({"visits": 0}, [0, np.log(10) ** 2]),
        ({"price": {"at_most": np.float32(100)}}, [0, 1]),
        ({"price": {"at_least": Decimal(180)}}, [0.25, 0]),
        ({"price": {"at_least": None, "at_most": 400}}, [0, 0.25]),
    ]:
        assert squares(query) == pytest.approx(expected, abs=1e-6), query
    assert inns.search(inns.field_values(2)) == inns.search_like(2)
    assert ids(inns.recommend([1], query={"price": {"at_most": 90}})) == [2]
    with pytest.raises(InvalidInputError, match="swapped"):
        inns.search({"place": [120, 30]})
    with pytest.raises(InvalidInputError, match="at_most"):
        inns.search({"price": {"below": 30}})
