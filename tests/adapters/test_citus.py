"""The statements that the helpers build must also suit Citus's planner."""

import numpy as np
import pytest
import sqlalchemy as sa
from pgvector.sqlalchemy import VECTOR
from psycopg import connect

from cdr_pg import Taste
from cdr_pg.sqlalchemy import Space, Weighted
from tests.support import distances, nearest
from tests.test_citus import cluster, coordinator  # noqa: F401

ROWS = np.float32(np.random.default_rng(0).normal(size=(600, 4)))


def test_a_distributed_table(cluster):  # noqa: F811
    key = sa.Column("id", sa.Integer, primary_key=True, autoincrement=False)
    table = sa.Table("t", sa.MetaData(), key, sa.Column("v", VECTOR(4)))
    search = Weighted("v", index=True).add_to(table).search
    space = Space("alike", {"v": {"kind": "l2", "scale": 1}}).add_to(table)
    options = {"poolclass": sa.NullPool, "isolation_level": "AUTOCOMMIT"}
    engine = sa.create_engine("postgresql+psycopg://", creator=lambda: connect(cluster), **options)
    with engine.connect() as connection:
        table.create(connection)
        connection.exec_driver_sql("SELECT create_distributed_table('t', 'id')")
        connection.execute(table.insert(), [{"id": n, "v": v} for n, v in enumerate(ROWS)])
        for count, group_by in (300, None), (8, None), (300, table.c.id):
            statement = sa.select(table.c.id).where(table.c.id < count)
            found = connection.scalars(search(statement, ROWS[0], group_by=group_by))
            assert found.all() == nearest(ROWS[:count], ROWS[0])

        taste = Taste(ROWS[0].tolist(), [1] * 4, (Taste(ROWS[1].tolist(), [1] * 4),))
        least = np.minimum(distances(ROWS, ROWS[0]), distances(ROWS, ROWS[1]))
        found = connection.scalars(search(sa.select(table.c.id), taste))
        assert set(found) == set(least.argsort()[:10])

        found = connection.scalars(sa.select(space.distance({"v": ROWS[0]})).order_by(table.c.id))
        assert found.all() == pytest.approx(distances(ROWS, ROWS[0]), abs=1e-5)
