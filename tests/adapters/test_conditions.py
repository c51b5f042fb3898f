"""Whatever a statement selects when run plainly, `search` ranks: for any column type and key."""

import datetime as dt
import decimal
import enum
import operator
import uuid

import numpy as np
import pytest
import sqlalchemy as sa
from hypothesis import given, settings
from hypothesis import strategies as st
from pgvector.sqlalchemy import VECTOR
from sqlalchemy.dialects import postgresql as pg

from cdr_pg.sqlalchemy import Weighted
from tests.adapters.support import engine_of
from tests.support import distances, nearest

pytestmark = pytest.mark.filterwarnings("error::sqlalchemy.exc.SAWarning")

ROWS = np.float32(np.random.default_rng(0).normal(size=(700, 4)))
START = dt.datetime(2020, 1, 1)
EAST = dt.timezone(dt.timedelta(hours=2))
Size = enum.Enum("Size", "s m l")


class Shouted(sa.TypeDecorator):
    impl = sa.CHAR(3)
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return value and value.upper()


# For each column: its type, and its value as a function of a number.
KINDS = {
    "integer": (sa.Integer, lambda n: n),
    "big": (sa.BigInteger, lambda n: 2**60 + n),
    "real": (sa.REAL, lambda n: n / 10),
    "double": (sa.Double, lambda n: n / 10),
    "numeric": (sa.Numeric(9, 2), lambda n: decimal.Decimal(n) / 8),
    "boolean": (sa.Boolean, lambda n: n % 2 == 0),
    "text": (sa.Text, lambda n: f"it's {n}% \\\"{{,}} $1 :x"),
    "collated": (sa.String(9, collation="C"), lambda n: f"{'aB'[n % 2]}{n}"),
    "char": (sa.CHAR(5), lambda n: f"c{n}"),
    "decorated": (Shouted, lambda n: f"d{n % 100}"),
    "enum": (sa.Enum(Size), lambda n: Size(1 + n % 3)),
    "bytes": (sa.LargeBinary, lambda n: b"\0\\" + n.to_bytes(2)),
    "uuid": (sa.Uuid, lambda n: uuid.UUID(int=n)),
    "date": (sa.Date, lambda n: START.date() + dt.timedelta(n)),
    "naive": (sa.DateTime, lambda n: START + dt.timedelta(hours=n, microseconds=1)),
    "aware": (sa.DateTime(True), lambda n: START.replace(tzinfo=EAST) + dt.timedelta(hours=n)),
    "interval": (sa.Interval, lambda n: dt.timedelta(hours=7 * n)),
    "inet": (pg.INET, lambda n: f"192.0.2.{n % 256}"),
    "bits": (pg.BIT(4), lambda n: f"{n % 16:04b}"),
    "array": (pg.ARRAY(sa.CHAR(2)), lambda n: [f"a{n % 5}", f"b{n % 7}"]),
    "range": (pg.INT4RANGE, lambda n: pg.Range(n, n + 5)),
    "json": (pg.JSONB, lambda n: {"n": n, "path": [n % 3]}),
}
COMPARISONS = [operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge]

metadata = sa.MetaData()
table = sa.Table(
    "everything",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("v", VECTOR(4)),
    *(sa.Column(name, kind) for name, (kind, _) in KINDS.items()),
)
searchable = Weighted("v", index=True).add_to(table)
c = table.c
numbers = st.integers(0, 40)


def compare(name, comparison, n):
    kind, value = KINDS[name]
    return comparison(c[name], sa.literal(value(n), kind))


conditions = st.recursive(
    st.one_of(
        st.builds(compare, st.sampled_from(list(KINDS)), st.sampled_from(COMPARISONS), numbers),
        st.builds(
            lambda name, some: c[name].in_([KINDS[name][1](n) for n in some]),
            st.sampled_from([name for name in KINDS if name not in ("array", "json")]),
            st.lists(numbers, max_size=4),
        ),
        st.sampled_from(list(KINDS)).map(lambda name: c[name].is_(None)),
        numbers.map(lambda n: c.real <= n / 10),
        numbers.map(lambda n: c.naive >= KINDS["aware"][1](n)),
        numbers.map(lambda n: c.text.contains(f"{n}%", autoescape=True)),
        numbers.map(lambda n: c.array.contains([f"a{n % 5}"])),
        numbers.map(lambda n: c.range.overlaps(pg.Range(n, n + 3))),
        numbers.map(lambda n: c.json["path", 0].as_integer() == n % 3),
        numbers.map(lambda n: c.json.path_exists(sa.cast(f"$.n ? (@ > {n})", pg.JSONPATH))),
    ),
    lambda inner: st.one_of(
        st.builds(sa.and_, inner, inner), st.builds(sa.or_, inner, inner), inner.map(sa.not_)
    ),
    max_leaves=3,
)


@pytest.fixture(scope="module")
def connection(lasting_database, template):
    rng = np.random.default_rng(1)
    with engine_of(lasting_database(template)).connect() as connection:
        metadata.create_all(connection)
        rows = [
            {"id": n, "v": row}
            | {
                name: None if rng.random() < 0.1 else value(int(rng.integers(41)))
                for name, (_, value) in KINDS.items()
            }
            for n, row in enumerate(ROWS)
        ]
        connection.execute(table.insert(), rows)
        connection.exec_driver_sql("ANALYZE everything")
        connection.commit()
        yield connection


@settings(max_examples=100)
@given(conditions, st.integers(0, 2**32), st.sampled_from([1, 3, 10]), st.booleans())
def test_search_ranks_what_the_statement_selects(connection, condition, seed, limit, exact):
    rng = np.random.default_rng(seed)
    query, weights = rng.normal(size=4), rng.uniform(0.5, 2, size=4)
    statement = sa.select(c.id).where(condition)
    with connection.begin():
        eligible = np.array(connection.scalars(statement).all(), int)
        search = searchable.search(statement, query, weights, limit, exact=exact)
        found = connection.execute(search).all()
    expected = eligible[nearest(ROWS[eligible], query, weights, limit)]
    assert [row.id for row in found] == expected.tolist()
    assert [row.distance for row in found] == pytest.approx(
        distances(ROWS[expected], query, weights), rel=1e-4
    )


@pytest.mark.parametrize(
    "names",
    ["big", "numeric", "text", "collated", "char", "bytes", "uuid", "aware", "enum date char"],
)
def test_any_type_of_key(connection, names):
    names = names.split()
    keyed = sa.Table(
        "keyed",
        sa.MetaData(),
        *(
            sa.Column(f'the "{name}" %', KINDS[name][0], primary_key=True, autoincrement=False)
            for name in names
        ),
        sa.Column("n", sa.Integer),
        sa.Column("v", VECTOR(4)),
    )
    search = Weighted("v", index=True).add_to(keyed).search
    with connection.begin() as transaction:
        keyed.create(connection, checkfirst=True)
        rows = [(*(KINDS[name][1](n) for name in names), n, ROWS[n]) for n in range(60)]
        connection.execute(
            keyed.insert(), [dict(zip(keyed.c.keys(), row, strict=False)) for row in rows]
        )
        # The first is answered by an unfiltered search, and the second by its keys.
        for count in (59, 4):
            statement = search(sa.select(keyed.c.n).where(keyed.c.n < count), ROWS[99], limit=3)
            assert connection.scalars(statement).all() == nearest(ROWS[:count], ROWS[99], limit=3)
        transaction.rollback()
