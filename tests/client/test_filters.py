"""Filter operators, against a plain Python reading of their definition."""

import operator
import uuid
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from psycopg.types.json import Jsonb

import cdr_pg
from cdr_pg import InvalidInputError
from tests.support import ids

MISSING = object()
TEXTS = ["", "a", "B", "a,b", "10", "9", "é", 'it\'s "x" \\ $1 %s', "NULL"]
NUMBERS = [-1, 0, 1, 1.0, 2.5, 9, 10, 2**40]
JSON_VALUES = [*TEXTS, *NUMBERS, True, False, None, {"k": 1}]
JSON_VALUES += [[], [1, "a"], ["a"], ["B", 10, None], [True, 2.5]]
COLUMNS = {
    "whole": [-1, 0, 1, 9, 10],
    "fraction": [0.1, 1.0, 2.5],
    "word": TEXTS,
    "flag": [True, False],
    "day": [date(2020, 1, 1), date(2021, 6, 1), date(2023, 1, 1)],
}
ORDERINGS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def kind(value):
    return float if type(value) is int else type(value)


def equal(found, wanted):
    found = None if found is MISSING else found
    return kind(found) is kind(wanted) and found == wanted


def items_of(found):
    return [item for value in found if isinstance(value, list) for item in value]


def holds(found, name, wanted):
    """`found` are the values that the keys so far lead to. A list also stands for its items."""
    items = items_of(found)
    if name in ORDERINGS:
        return any(kind(v) is kind(wanted) and ORDERINGS[name](v, wanted) for v in found + items)
    if name == "$exists":
        return (found != [MISSING]) == wanted
    if name in ("$eq", "$ne", "$in", "$nin"):
        options = wanted if name.endswith("in") else [wanted]
        pairs = [(value, option) for value in found for option in options]
        pairs += [(v, o) for v in items for o in options if not isinstance(o, list | dict)]
        return any(equal(*pair) for pair in pairs) != name.startswith("$n")
    inner = [v[name] for v in found + items if isinstance(v, dict) and name in v]
    return all(holds(inner or [MISSING], *test) for test in wanted.items())


def meets(row, filter):
    def entry(key, value):
        if key in ("$and", "$or"):
            return (all if key == "$and" else any)(meets(row, part) for part in value)
        return all(holds([row.get(key, MISSING)], *test) for test in value.items())

    return all(entry(*item) for item in filter.items())


def comparisons_of(choices):
    value = st.sampled_from([*choices, None])
    options = dict.fromkeys(["$eq", "$ne"], value) | {"$exists": st.booleans()}
    options |= dict.fromkeys(["$in", "$nin"], st.lists(value, max_size=4))
    if ordered := [c for c in choices if kind(c) in (float, str, date)]:
        options |= dict.fromkeys(ORDERINGS, st.sampled_from(ordered))
    return entries_of(options)


def entries_of(options):
    names = st.lists(st.sampled_from(sorted(options)), min_size=1, max_size=2, unique=True)
    return names.flatmap(lambda chosen: st.fixed_dictionaries({n: options[n] for n in chosen}))


SUBJECTS = {name: comparisons_of(choices) for name, choices in COLUMNS.items()} | {
    "whole": comparisons_of(NUMBERS),
    "key": comparisons_of(JSON_VALUES),
    "it's": comparisons_of(JSON_VALUES),
    "nest": st.fixed_dictionaries({"0": comparisons_of(JSON_VALUES)}),
}
FILTERS = st.recursive(
    entries_of(SUBJECTS),
    lambda inner: entries_of(
        dict.fromkeys(["$and", "$or"], st.lists(inner, min_size=1, max_size=3))
    ),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def table(shared_db):
    """The column, and each row as one dict of the values that it has."""
    rng, conn, rows = np.random.default_rng(1), shared_db.connection, []

    def some(choices):
        return {k: v[rng.integers(len(v))] for k, v in choices.items() if rng.random() < 0.8}

    conn.execute(
        "CREATE TABLE t (id int PRIMARY KEY, v vector(1), metadata jsonb,"
        ' whole smallint, fraction real, word text COLLATE "C", flag boolean, day date)'
    )
    for number in range(150):
        columns = some(COLUMNS)
        nests = [[1], "a", *({"0": value} for value in JSON_VALUES)]
        nests += [[{"0": "a"}, {"0": 9}, {}], [{"0": None}], [{"0": 2.5}]] * 2
        metadata = some({"key": JSON_VALUES, "it's": JSON_VALUES, "nest": nests})
        conn.execute(
            "INSERT INTO t VALUES (%s, %s, %s, %s, %s, %s, %s, %s)",
            [number, f"[{number}]", Jsonb(metadata) if metadata else None]
            + [columns.get(name) for name in COLUMNS],
        )
        rows.append(columns | metadata)
    shared_db.create_matrix(cdr_pg.Matrix(1, compression=1, name="m"))
    return shared_db.attach("t", "v", "m"), rows


@settings(max_examples=300)
@given(FILTERS)
def test_operators_agree_with_python(table, filter):
    column, rows = table
    expected = [number for number, row in enumerate(rows) if meets(row, filter)]
    assert ids(column.search([0], limit=200, filter=filter)) == expected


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
    ],
)
def test_a_bad_filter_is_refused(table, filter, message):
    with pytest.raises(InvalidInputError, match=message):
        table[0].search([0], filter=filter)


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
