"""Random filters on random rows, against the reference."""

import random
import uuid
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal

import pytest
from psycopg.types.json import Jsonb

from cdr_pg.store.search import on_columns, on_json
from tests.client.filter_reference import ORDERINGS, meets
from tests.support import ids

pytestmark = pytest.mark.filterwarnings("ignore:no row of")

TEXTS = ["", "a", "B", "a,b", "10", "9", "é", 'it\'s "x" \\ $1 $2 %s {}', "NULL", "\\'); --"]
NUMBERS = [-1, 0, 1, 1.0, 2.5, 9, 10, 40_000, 2**40, 2**70]
DAYS = [date(2020, 1, 1), date(2021, 6, 1)]
MOMENTS = [datetime(2020, 1, 1), datetime(2020, 1, 1, 12), datetime(2021, 6, 1, 0, 0, 0, 1)]
INSTANTS = [datetime(2020, 1, 1, 12, tzinfo=UTC), datetime(2020, 1, 1, 17, tzinfo=UTC)]
EAST = datetime(2020, 1, 1, 17, tzinfo=timezone(timedelta(hours=5)))
INTEGER_LISTS = [[], [1], [1, 2], [2, 1], [9, None]]
# For each type: the values that rows hold, and others that filters also ask for.
TYPES = {
    "smallint": ([-1, 0, 1, 9], NUMBERS),
    "integer": ([0, 10, 40_000], [*NUMBERS, Decimal("10.0"), float("inf")]),
    "bigint": ([1, 2**40], NUMBERS),
    "positive": ([1, 9], NUMBERS),
    "numeric(4, 1)": ([Decimal("0.1"), Decimal("2.5")], [*NUMBERS, 0.1, Decimal("0.14")]),
    "real": ([0.1, 1.0, 2.5], NUMBERS),
    "double precision": ([0.1, 2.5, 1e300], NUMBERS),
    'text COLLATE "C"': (TEXTS, []),
    'varchar(2) COLLATE "C"': (["a", "B", "10"], ["10 ", "a,b"]),
    "boolean": ([True, False], []),
    "uuid": ([uuid.UUID(int=n) for n in (1, 2, 2**127)], []),
    "letter": (["a", "b", "c"], []),
    "grade": (["a", "b"], ["c"]),
    "date": (DAYS, MOMENTS),
    "timestamp": (MOMENTS, DAYS),
    "timestamptz": (INSTANTS, [EAST]),
    "time": ([time(1), time(12, 30)], []),
    "smallint[]": (INTEGER_LISTS, [1, 2, 9, 3]),
    "integer[]": (INTEGER_LISTS, [1, 2, 9, 3]),
    "varchar[]": ([[], TEXTS[:3], TEXTS[2:], ["a", None]], TEXTS),
}
COLUMNS = {f"c{n}": type_name for n, type_name in enumerate(TYPES)}
JSON_COLUMNS = {"metadata": "jsonb", "doc": "jsonb", "raw": "json"}
SCALARS = [*TEXTS[:3], *TEXTS[-4:], 0, 1, 1.0, 2.5, 10, True, False, None]
KEYS = ["a", "a", "b", "b", "0", "1", "a.b", "doc.a", 'it\'s "$1"\\']
# Operators that the server would choose over its own, as it does intarray's.
RIVALS = [("=", "varchar"), ("<", "varchar"), ("=", "letter"), (">", "positive")]
RIVALS += [(sign, name) for sign in ("@>", "&&") for name in ("int[]", "varchar[]")]


def any_json(random, depth):
    shape = random.choice([None, list, dict, dict]) if depth else None
    if shape is list:
        return [any_json(random, depth - 1) for _ in range(random.randrange(4))]
    return any_object(random, depth) if shape is dict else random.choice(SCALARS)


def any_object(random, depth):
    return {key: any_json(random, depth - 1) for key in random.sample(KEYS, random.randrange(6))}


def any_test(random, any_value):
    """A plain value, or one or two operators."""
    if random.random() < 0.3:
        return any_value()
    tests = {name: any_value() for name in ("$eq", "$ne")} | {"$exists": random.random() < 0.5}
    tests |= {name: [any_value() for _ in range(random.randrange(6))] for name in ("$in", "$nin")}
    if not isinstance(bound := any_value(), bool | list | dict | None):
        tests |= dict.fromkeys(ORDERINGS, bound)
    return dict(random.sample(list(tests.items()), random.choice([1, 1, 2])))


def any_entry(random):
    if random.random() < 0.4:
        name = random.choice(list(COLUMNS))
        stored, others = TYPES[COLUMNS[name]]
        test = any_test(random, lambda: random.choice([*stored, *stored, *others, None]))
        is_refused = "[]" in COLUMNS[name] and isinstance(test, dict) and test.keys() & ORDERINGS
        return any_entry(random) if is_refused else {name: test}
    path = [*random.choices(KEYS, k=random.choice([1, 1, 2, 2, 3]))]
    if random.random() < 0.5:
        path = [random.choice(list(JSON_COLUMNS)), *path[: random.randrange(4)]]
    entry = any_test(random, lambda: any_json(random, random.choice([0, 0, 0, 1])))
    while path:
        dotted = random.randint(1, len(path))
        path, entry = path[:-dotted], {".".join(path[-dotted:]): entry}
    return entry


def any_filter(random, depth=2):
    if depth and random.random() < 0.25:
        parts = [any_filter(random, depth - 1) for _ in range(random.randint(1, 3))]
        return {random.choice(["$and", "$or"]): parts}
    return any_entry(random) | (any_entry(random) if random.random() < 0.1 else {})


@pytest.fixture(scope="module")
def table(shared_db):
    conn, draw, rows = shared_db.connection, random.Random(0), []
    columns = ", ".join(f"{name} {kind}" for name, kind in (COLUMNS | JSON_COLUMNS).items())
    conn.execute(f"""
        CREATE TYPE letter AS ENUM ('a', 'b', 'c');
        CREATE DOMAIN grade AS letter CHECK (VALUE < 'c');
        CREATE DOMAIN positive AS integer CHECK (VALUE > 0);
        CREATE TABLE t (id int PRIMARY KEY, v vector(1), {columns})""")
    for number in range(120):
        row = {name: draw.choice([*TYPES[kind][0], None]) for name, kind in COLUMNS.items()}
        documents = {"metadata": any_object(draw, 4), "doc": any_json(draw, 3)}
        documents["raw"] = any_json(draw, 2)
        row |= {name: document for name, document in documents.items() if draw.random() < 0.9}
        stored = [Jsonb(value) if name in JSON_COLUMNS else value for name, value in row.items()]
        conn.execute(
            f"INSERT INTO t (id, v, {', '.join(row)}) VALUES (%s, %s{', %s' * len(row)})",
            [number, f"[{number}]", *stored],
        )
        rows.append(row)
    for n, (sign, name) in enumerate(RIVALS):
        conn.execute(f"""
            CREATE FUNCTION rival{n}({name}, {name}) RETURNS boolean RETURN true;
            CREATE OPERATOR {sign} (LEFTARG = {name}, RIGHTARG = {name}, FUNCTION = rival{n})""")
    return shared_db.column("t", "v"), rows


@pytest.mark.parametrize(("seed", "long_list"), [(1, 50), (2, 1)])
def test_a_filter_finds_the_rows_that_the_reference_does(table, monkeypatch, seed, long_list):
    for module in (on_columns, on_json):
        monkeypatch.setattr(module, "LONG_LIST", long_list)
    (column, rows), draw, telling = table, random.Random(seed), 0
    for _ in range(300):
        filter, where, numbers = any_filter(draw), {}, range(len(rows))
        if draw.random() < 0.3:
            # Any other member of $1 would change this condition.
            wanted = {"odd": draw.random() < 0.5}
            where = {"where": "jsonb_build_object('odd', id % 2 = 1) @> $1", "where_args": wanted}
            numbers = numbers[wanted["odd"] :: 2]
        expected = [number for number in numbers if meets(rows[number], filter, JSON_COLUMNS)]
        assert ids(column.search([0], limit=200, filter=filter, **where)) == expected, filter
        telling += 0 < len(expected) < len(numbers)
    assert telling > 150
