"""The statement that `search` builds must also suit Citus's planner."""

import uuid

import numpy as np
import pytest
import sqlalchemy as sa
from pgvector.sqlalchemy import VECTOR

from cdr_pg.sqlalchemy import Weighted
from tests.adapters.support import engine_of
from tests.support import nearest

ROWS = np.float32(np.random.default_rng(0).normal(size=(600, 4)))


def test_a_distributed_table(request):
    if not (dsn := request.config.getoption("--citus-dsn")):
        pytest.skip("Citus is in no package registry; pass a coordinator's DSN as --citus-dsn")
    table = sa.Table(
        f"cdr_test_{uuid.uuid4().hex[:8]}",
        sa.MetaData(),
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("v", VECTOR(4)),
    )
    search = Weighted("v", index=True).add_to(table).search
    with engine_of(dsn, isolation_level="AUTOCOMMIT").connect() as connection:
        table.create(connection)
        try:
            connection.exec_driver_sql(f"SELECT create_distributed_table('{table.name}', 'id')")
            connection.execute(table.insert(), [{"id": n, "v": v} for n, v in enumerate(ROWS)])
            for count, group_by in (300, None), (8, None), (300, table.c.id):
                statement = sa.select(table.c.id).where(table.c.id < count)
                found = connection.scalars(search(statement, ROWS[0], group_by=group_by))
                assert found.all() == nearest(ROWS[:count], ROWS[0])
        finally:
            table.drop(connection)
