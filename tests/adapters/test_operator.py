"""`<@>` as an expression of SQLAlchemy."""

import asyncio

import numpy as np
import pytest
import sqlalchemy as sa
from pgvector.sqlalchemy import HALFVEC, VECTOR
from sqlalchemy.ext.asyncio import create_async_engine

from cdr_pg import InvalidInputError
from cdr_pg.sqlalchemy import weighted_distance
from tests.adapters.support import url
from tests.support import distances, nearest

ROWS = np.float32(np.float16(np.random.default_rng(0).normal(size=(200, 4))))
QUERY, WEIGHTS = ROWS[0] + 0.1, np.array([3, 1, 1e-60, 0])


@pytest.mark.parametrize(("driver", "kind"), [("psycopg", VECTOR), ("asyncpg", HALFVEC)])
def test_an_order_by_uses_the_index(db, native, driver, kind):
    key, v = sa.Column("id", sa.Integer, primary_key=True), sa.Column("v", kind(4))
    table, classes = sa.Table("t", sa.MetaData(), key, v), f"{kind.__name__.lower()}_weighted_ops"
    sa.Index("own", v, postgresql_using="hnsw", postgresql_ops={"v": classes})

    def check(connection):
        table.create(connection)
        connection.execute(table.insert(), [{"id": n, "v": row} for n, row in enumerate(ROWS)])
        connection.exec_driver_sql("SET LOCAL enable_sort = off")
        distance = weighted_distance(v, QUERY, WEIGHTS)
        found = connection.execute(sa.select(key, distance).order_by(distance).limit(10)).all()
        assert [n for n, _ in found] == nearest(ROWS, QUERY, WEIGHTS)
        assert found[3][1] == pytest.approx(distances(ROWS[found[3][0]], QUERY, WEIGHTS), rel=1e-5)
        assert connection.scalar(sa.text("SELECT pg_stat_get_xact_numscans('own'::regclass)")) == 1

        other = table.alias()
        stored = sa.select(other.c.v).where(other.c.id == 3)
        doubled = sa.select(2 * weighted_distance(v, stored, metric="l1")).where(key == 4)
        assert connection.scalar(doubled) == pytest.approx(2 * np.abs(ROWS[3] - ROWS[4]).sum())

    async def run():
        engine = create_async_engine(url(db.dsn, driver), poolclass=sa.NullPool)
        async with engine.begin() as connection:
            await connection.run_sync(check)

    asyncio.run(run())


@pytest.mark.parametrize(
    ("query", "weights", "message"),
    [(None, None, "its query"), (QUERY, {"a": 1}, "its weights"), (QUERY, -WEIGHTS, "negative")],
)
def test_bad_input(query, weights, message):
    with pytest.raises(InvalidInputError, match=message):
        weighted_distance(sa.column("v"), query, weights)
