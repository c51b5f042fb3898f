"""A space on a distributed table, in a scratch database of the cluster."""

import numpy as np
import psycopg
import pytest

import cdr_pg
from tests.spaces.homes import (
    COLUMNS,
    Formula,
    as_json,
    create_space,
    findings,
    insert,
    make_rows,
    sql_distances,
)
from tests.support import column, one, with_parts
from tests.test_citus import coordinator, database_without_citus, start_citus  # noqa: F401

ROWS = make_rows(np.random.default_rng(12), 200)
QUERY = make_rows(np.random.default_rng(13), 1, missing=0)[0]
EXPECTED = Formula(ROWS).distances(QUERY)


@pytest.fixture
def conn(coordinator, database_without_citus):  # noqa: F811
    name, nodes = database_without_citus
    with cdr_pg.connect(with_parts(coordinator, dbname=name)) as db:
        start_citus(db, nodes)
        db.install()
        db.connection.execute(f"SET citus.shard_count = 4; CREATE TABLE homes ({COLUMNS})")
        yield db.connection


@pytest.mark.parametrize("distribute_first", [False, True])
def test_a_distributed_space(conn, distribute_first):
    steps = [
        lambda: create_space(conn),
        lambda: conn.execute("SELECT cdr.distribute('homes', 'id')"),
    ]
    for step in reversed(steps) if distribute_first else steps:
        step()
    insert(conn, ROWS)
    np.testing.assert_allclose(sql_distances(conn, QUERY), EXPECTED, rtol=1e-4)
    conn.execute("SELECT cdr.refit_space('homes', 'alike')")
    assert one(conn, "SELECT scales FROM cdr.spaces") == pytest.approx(Formula(ROWS).scales)
    assert findings(conn) == []
    own = one(conn, "SELECT cdr.space_values(h, 'alike') FROM homes h WHERE id = 3")
    assert sql_distances(conn, own)[3] == 0

    one_shard = "SELECT cdr.space_distance(h, {}) FROM homes h WHERE id = 3"
    prepare = "cdr.space_query('homes', 'alike', %s)"
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="only on the Citus coordinator"):
        one(conn, one_shard.format(f"(SELECT q FROM {prepare} q)"), as_json(own))
    target = one(conn, f"SELECT {prepare}::text", as_json(own))
    assert one(conn, one_shard.format("%s::cdr.space_target"), target) == 0

    conn.execute("SELECT cdr.create_index('homes', 'alike')")
    conn.execute("SELECT cdr.refit_space('homes', 'alike')")
    arguments = "('homes', 'alike', %s::jsonb, candidates => 100, parts => true)"
    assert one(conn, f"SELECT path FROM cdr.explain{arguments}", as_json(QUERY)) == "index"
    found = column(conn, f"SELECT distance FROM cdr.search{arguments}", as_json(QUERY))
    np.testing.assert_allclose(found, np.sort(EXPECTED)[:10], rtol=1e-4)

    conn.execute("SELECT cdr.create_space_matrix('homes', 'alike', 'm', compression => 1)")
    conn.execute("SELECT cdr.attach('homes', 'alike', 'm')")
    insert(conn, ROWS[:1], first=200)
    estimate = (
        "SELECT cdr.distance(alike_re, alike_im, p)"
        " FROM homes, cdr.space_probe('homes', 'alike', %s) p WHERE id IN (0, 200)"
    )
    assert column(conn, estimate, as_json(QUERY)) == pytest.approx([EXPECTED[0]] * 2, rel=1e-4)
    conn.execute("SELECT cdr.drop_space('homes', 'alike')")
