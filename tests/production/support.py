"""A small shop: a table with a space, and what searches of it must give."""

import numpy as np

from tests.support import column

HOMES = """
CREATE TABLE {table} (id int PRIMARY KEY, price float8, district text);
INSERT INTO {table}
SELECT i, CASE WHEN i % 10 <> 0 THEN {spread} * (i * 7919 % 500) END,
    CASE WHEN i % 9 <> 0 THEN 'secret ' || i * i % 7 END
FROM generate_series(1, 60) AS i;
SELECT cdr.create_space('{table}', 'alike', '{{"price": "number", "district": "category"}}');
"""
QUERY = '{"price": 200, "district": "secret 1"}'


def create_homes(conn, table="homes", spread=1):
    """The fit is of the first rows alone, so a space that has lost it gives other distances."""
    conn.execute(HOMES.format(table=table, spread=spread))
    conn.execute(f"SELECT cdr.create_index('{table}', 'alike')")
    conn.execute(f"DELETE FROM {table} WHERE id > 50")


def assert_fitted(conn, table="homes", spread=1):
    """Distances follow the fit that `create_homes` made, and the index serves."""
    keys = np.arange(1, 61)
    price = np.where(keys % 10, spread * (keys * 7919 % 500), np.nan)
    district = np.where(keys % 9, keys * keys % 7, -1)
    shares = np.bincount(district[district >= 0]) / (district >= 0).sum()
    mean, variance = np.nanmean(price), np.nanvar(price)
    squares = np.nan_to_num((price - 200) ** 2, nan=(mean - 200) ** 2 + variance) / (2 * variance)
    squares += np.where(district < 0, 1 - shares[1], district != 1) / (1 - shares @ shares)

    search = "SELECT distance FROM cdr.search(%s, 'alike', %s::jsonb, max_results => 50)"
    found = column(conn, search, table, QUERY)
    np.testing.assert_allclose(found, np.sort(np.sqrt(squares[:50])), rtol=1e-5)
    explain = """SELECT path, reason
        FROM cdr.explain(%s, 'alike', %s::jsonb, max_results => 3, candidates => 10)"""
    path, reason = conn.execute(explain, [table, QUERY]).fetchone()
    assert path != "exact", reason


def repair(db):
    """Runs doctor's remedies, and returns the problems that they were for."""
    findings = db.doctor()
    for finding in findings:
        db.connection.execute(finding.remedy)
    assert db.doctor(thorough=True) == []
    return [finding.problem for finding in findings]
