"""Filters: what is refused, types, names and sizes. test_filter_meaning.py draws random ones."""

import re
import time
import uuid
import warnings
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pytest

import cdr_pg
from cdr_pg import InvalidInputError
from cdr_pg.store.search import misspellings
from tests.support import ids


@pytest.fixture(scope="module")
def table(shared_db):
    shared_db.connection.execute(
        "CREATE TABLE t (id int PRIMARY KEY, v vector(1), metadata jsonb,"
        " whole smallint, fraction real, word text, day date)"
    )
    shared_db.create_matrix(cdr_pg.Matrix(1, compression=1, name="m"))
    return shared_db.attach("t", "v", "m")


@pytest.mark.parametrize(
    ("filter", "message"),
    [
        ({"key": {"$like": "a"}}, 'unknown operator "\\$like"'),
        ({"$not": {"key": 1}}, "unknown operator"),
        ({"$gt": 1}, "needs a column or a key"),
        ({"key": [{"$gt": 1}]}, "inside a list"),
        ({"key": {"$in": "abc"}}, "takes a list"),
        ({"key": {"$exists": 1}}, "true or false"),
        ({"key": {"$gt": None}}, "takes a number"),
        ({"key": {"$gt": float("nan")}}, "JSON"),
        ({"$or": []}, "one or more"),
        ({"$and": [1]}, "must be a dict"),
        ({"word": {"$gt": 9}}, "must give text"),
        ({"whole": {"$eq": "9"}}, "must give a number"),
        ({"whole": {"$eq": True}}, "must give a number"),
        ({"fraction": {"$lt": float("nan")}}, "NaN"),
        ({"whole": {"part": {"$gt": 1}}}, "not JSON"),
        ({"day": {"$gt": "soon"}}, "soon"),
        ({"word": {"$eq": "a\0"}}, "NUL"),
        ({"a\0": {"$exists": True}}, "NUL"),
        ({"$or": [{"key": n} for n in range(10_001)]}, "10,001 tests, but may have 10,000"),
        ({"whole": {"$in": range(10**12)}}, "but may list 1,000,000"),
        ({"key": {"$nin": range(100_001)}}, "for JSON, but may list 100,000"),
    ],
)
def test_a_bad_filter_is_refused(table, filter, message):
    with pytest.raises(InvalidInputError, match=message):
        table.search([0], filter=filter)


NOON = datetime(2024, 1, 1, 12, tzinfo=timezone(timedelta(hours=5)))


@pytest.mark.parametrize(
    ("type_name", "first", "second", "test"),
    [
        ("char(3)", "ab", "abc", {"$in": ["ab", "abcd"]}),
        ("varchar(2)", "a", "ab", {"$in": ["a", "abc"]}),
        ("bit(3)", "101", "100", {"$eq": "101"}),
        ("numeric(4, 1)", "1.2", "1.1", {"$gte": Decimal("1.14")}),
        ("bigint", str(2**62 + 1), str(2**62), np.int64(2**62 + 1)),
        ("double precision", "1e300", "1", {"$gt": 2, "$lt": float("inf")}),
        ("uuid", str(uuid.UUID(int=1)), str(uuid.UUID(int=2)), uuid.UUID(int=1)),
        ("timestamptz", "2024-01-01 07:00Z", "2024-01-01 12:00Z", NOON),
        ("timestamp", "2024-01-01 12:00", "2024-01-01", np.datetime64("2024-01-01T12", "ns")),
        ("timestamp", "2024-01-03", "2024-01-02 01:00", {"$gt": "2024-01-01T23:00-15:00"}),
        ("date", "2024-01-03", "2024-01-01", {"$gte": datetime(2024, 1, 1, 23, tzinfo=UTC)}),
        ("mood", "glad", "sad", {"$gt": "sad"}),
        ("positive", "2", "9", {"$gt": -1, "$lt": 2.5}),
        ("text[]", '{"a,b",c}', "{a,b}", ["a,b"]),
        ("text[]", "{red,sale}", "{blue}", {"$in": ["red", "green"]}),
        ("text[]", "{red}", "{red,sale}", {"$nin": ["sale"]}),
        ("int[]", "{1,2}", "{1}", 2),
        ("jsonb", '["red", "sale"]', '["blue"]', {"$in": ["red", "green"]}),
        ("jsonb", "[3, 12]", "[3, 4]", {"$gt": 10}),
        ("jsonb", '{"a": [{"b": 1}, {"b": 2}]}', '{"a": [{"b": 1}]}', {"a": {"b": 2}}),
        ("int[]", "{1}", "{1,2}", {"$in": [[1], [3]]}),
        ("json", '{"a": {"b": 10}}', '{"a": {"b": 9}}', {"a": {"b": {"$gt": 9}}}),
    ],
)
def test_a_value_is_compared_in_its_columns_type(shared_db, table, type_name, first, second, test):
    conn = shared_db.connection
    with conn.transaction(force_rollback=True):
        conn.execute("CREATE TYPE mood AS ENUM ('sad', 'glad')")
        conn.execute("CREATE DOMAIN positive AS int CHECK (VALUE > 0)")
        conn.execute(f'CREATE TABLE typed (id int PRIMARY KEY, v vector(1), "X y" {type_name})')
        conn.execute("INSERT INTO typed VALUES (1, '[1]', %s), (2, '[2]', %s)", [first, second])
        column = shared_db.attach("typed", "v", "m")
        assert ids(column.search([0], filter={"X y": test})) == [1]
        with pytest.raises(InvalidInputError, match='no column "other"'):
            column.search([0], filter={"other": 1})


@pytest.fixture
def items(db):
    items = db.create_collection("c", 1, 1)
    metadata = [{"id": 3 - n, "year": 2019 + n, "tags": ["x", str(n)]} for n in range(4)]
    items.upsert(range(4), [[n] for n in range(4)], metadata)
    return items


def test_a_plain_value_is_still_looked_for_in_the_metadata(db, conn, items):
    def found(filter, **options):
        return ids(db.collection("c").search([0], filter=filter, **options))

    assert found({"tags": ["2"]}) == found({"tags": "2"}) == [2]
    assert found({"tags": {"$in": ["1", "3"]}}) == found({"tags": {"$nin": ["0", "2"]}}) == [1, 3]
    assert found({"tags": ["x"], "year": {"$gte": 2021}}) == [2, 3]
    assert found({}) == [0, 1, 2, 3]
    assert found({"id": 0}) == found({"metadata": {"id": {"$eq": 0}}}) == [3]
    assert found({"id": {"$eq": 0}}) == [0]
    narrowed = {"where": "id < ($1 ->> 'n')::int", "where_args": {"n": 3}}
    assert found({"year": {"$gte": 2021}}, **narrowed) == [2]
    conn.execute("ALTER TABLE c ADD year int DEFAULT 2020")
    with pytest.warns(UserWarning, match="to compare the column"):
        assert found({"year": 2020}) == [1]
    assert found({"year": {"$eq": 2020}}) == [0, 1, 2, 3]


def test_delete_by_filter(items):
    for nothing in ({}, {"filter": {}}, {"filter": {"$and": [{}]}}, {"where": ""}):
        with pytest.raises(InvalidInputError, match="needs ids or a condition"):
            items.delete(**nothing)
    assert items.delete([], filter={"tags": ["x"]}) == 0
    assert items.delete([0, 1], filter={"year": {"$gte": 2020}}) == 1
    assert items.delete(filter={"$or": [{"year": {"$lt": 2020}}, {"tags": ["3"]}]}) == 2
    assert [record.id for record in items] == [2]
    assert items.delete(where="true") == 1


def test_where_reads_its_own_arguments_and_nothing_else(items):
    unwanted = {"where": "NOT metadata @> $1", "where_args": {"year": 2020}}
    assert ids(items.search([0], filter={"tags": "x"}, **unwanted)) == [0, 2, 3]
    assert items.delete(filter={"tags": "x"}, **unwanted) == 3
    assert [record.id for record in items] == [1]


def test_a_dotted_name_is_a_path_unless_the_row_has_that_key(items):
    ada, ben = {"name": "Ada"}, {"name": "Ben"}
    rows = [{"by": ada}, {"by": [ben, ada]}, {"by.name": "Ada"}, {"by.name": "Ben", "by": ada}]
    items.update_metadata(range(4), rows)
    assert ids(items.search([0], filter={"by.name": "Ada"})) == [0, 1, 2]
    assert ids(items.search([0], filter={"by.0.name": "Ben"})) == [1]
    assert ids(items.search([0], filter={"metadata": {"by": ben}})) == [1]
    assert items.delete(filter={"by.name": {"$ne": "Ada"}}) == 1
    assert [record.id for record in items] == [0, 1, 2]


@pytest.mark.parametrize(
    "call",
    [
        lambda items, filter: items.search([0], filter=filter),
        lambda items, filter: items.search_like(0, filter=filter),
        lambda items, filter: items.search_many([[0], [1]], filter=[None, filter]),
        lambda items, filter: items.explain([0], filter=filter),
        lambda items, filter: items.recommend([1], filter=filter),
        lambda items, filter: items.delete([9], filter=filter),
    ],
)
def test_a_name_that_no_row_has_is_warned_of(shared_db, call):
    items = shared_db.create_collection("books", 1, sketches=False, exist_ok=True)
    items.upsert(range(3), [[0], [1], [2]], [{}, {}, {"by": [{"name": "Ada"}], "year": 1}])
    for wrong, right in {"yaer": "year", "by.nmae": "by.name", "ID": "id"}.items():
        with pytest.warns(UserWarning, match=f'"{wrong}".* nearest name is "{right}"') as caught:
            call(items, {"$or": [{"year": 1}, {wrong: {"$ne": 1}}]})
        assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        call(items, {"year": {"$ne": 1}, "by.name": {"$exists": False}})


def test_a_large_table_is_scanned_for_a_name_only_now_and_then(db, monkeypatch):
    items = db.create_collection("c", 1, sketches=False)
    with warnings.catch_warnings(action="error"):
        assert items.search([0], filter={"gone": True}) == []
        items.upsert(range(1500), np.ones((1500, 1)), [{}] * 1499 + [{"rare": 1}])
        items.search([0], filter={"rare": {"$ne": 1}})
    for _ in range(2):  # the second time, the key is there, but is not looked for
        with pytest.warns(UserWarning, match='"gone"'):
            items.search([0], filter={"gone": {"$ne": True}})
        items.update_metadata([7], [{"gone": True}])
    later = time.monotonic() + 61
    monkeypatch.setattr(misspellings, "time", SimpleNamespace(monotonic=lambda: later))
    with warnings.catch_warnings(action="error"):
        items.search([0], filter={"gone": {"$ne": True}})


def test_a_misspelt_name_deletes_nothing(items):
    for test in {"$ne": 2020}, {"$nin": [2020]}, {"$exists": False}, {"$in": [1, None]}:
        for filter in {"yaer": test}, {"tags": "x", "metadata": {"yaer": test}}:
            with pytest.raises(InvalidInputError, match=r'"year".*nothing was deleted'):
                items.delete(filter=filter)
    with pytest.warns(UserWarning, match='"yaer"'):
        assert items.delete(filter={"$or": [{"yaer": 2020}, {"year": 2021}]}) == 1
    assert len(items) == 3


def test_a_misspelt_group_is_warned_of(items):
    with pytest.warns(UserWarning, match='"yaer"; the nearest name is "year"'):
        items.search([0], group_by="yaer")


def test_a_group_may_be_a_dotted_path(db):
    db.connection.execute(
        "CREATE TABLE chunks AS SELECT n AS id, ARRAY[n]::vector(1) AS v,"
        " json_build_object('of', json_build_object('book', n / 4)) AS more,"
        " jsonb_build_object('of', jsonb_build_object('page', n / 3), 'a.b', n / 5) AS metadata"
        " FROM generate_series(0, 29) AS n; ALTER TABLE chunks ADD PRIMARY KEY (id)"
    )
    chunks = db.column("chunks", "v")
    with warnings.catch_warnings(action="error"):
        for name, size in {
            "of.page": 3,
            "metadata.of.page": 3,
            "more.of.book": 4,
            "a.b": 5,
        }.items():
            hits = chunks.search([0], limit=2, group_by=name, per_group=2)
            assert ids(hits) == [0, 1, size, size + 1]
            hits = chunks.search([0], limit=2, group_by=name, after=hits[-1])
            assert ids(hits) == [2 * size, 3 * size]
    with pytest.warns(UserWarning, match='nearest name is "more.of.book"'):
        chunks.search([0], group_by="more.of.boko")


def test_where_args_without_where_is_warned_of(items):
    with pytest.warns(UserWarning, match="no effect without where"):
        items.search([0], where_args={"year": 2020})


def test_a_types_own_operators_serve_from_any_schema(db, conn):
    conn.execute("""
        CREATE SCHEMA aside; CREATE EXTENSION citext SCHEMA aside; CREATE EXTENSION intarray;
        CREATE TABLE shoes (
            id int PRIMARY KEY, v vector(1), make aside.citext, aka aside.citext[], sizes int2[]);
        INSERT INTO shoes VALUES (1, '[1]', 'Acme', '{AC}', '{40,NULL}'),
            (2, '[2]', 'b', '{}', NULL)
    """)
    shoes, others = db.column("shoes", "v"), [str(n) for n in range(100)]
    for filter in (
        {"make": "ACME", "aka": "ac", "sizes": 40},
        {"make": {"$in": ["ACME", *others]}, "aka": {"$in": ["ac", *others]}, "sizes": [40]},
    ):
        assert ids(shoes.search([0], filter=filter)) == [1]


@pytest.mark.parametrize(
    ("name", "wanted"),
    [("whole", [*range(99), 2**40, 2.5]), ("day", [date(2020, 1, n + 1) for n in range(20)])],
)
def test_a_long_list_has_its_columns_type_and_so_can_be_hashed(table, name, wanted):
    plan = table.explain([0], filter={name: {"$nin": wanted}}, exact=True).plan
    assert re.search(rf"\({name} = ANY \('[^']*'::(smallint|date)\[\]\)", plan)


def test_a_change_of_metadata_alone(items):
    assert items.update_metadata([0, 9, 0], [{"a": 1}, {}, {"a": 2}]) == 1
    assert items.update_metadata([1], [{"year": 1, "a": None}], merge=True) == 1
    with pytest.raises(InvalidInputError, match="JSON"):
        items.update_metadata([0, 1], [{}, {"a": {1}}])
    with pytest.raises(InvalidInputError, match="same length"):
        items.update_metadata([0, 1], [{}])
    assert items.update_metadata([], []) == 0
    first, second = items.get([0, 1])
    assert first.metadata == {"a": 2}
    assert second.metadata == {"id": 2, "year": 1, "tags": ["x", "1"], "a": None}
    assert (second.vector.tolist(), second.sketch.tolist()) == ([1], [1])
