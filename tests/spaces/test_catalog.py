"""A space follows its table through DDL and dumps, and belongs to the table's owner."""

import numpy as np
import psycopg
import pytest

from tests.spaces.homes import (
    COLUMNS,
    FIELDS,
    Formula,
    create_homes,
    create_space,
    findings,
    insert,
    make_rows,
    sql_distances,
)
from tests.support import column, one

ROWS = make_rows(np.random.default_rng(6), 30)
QUERY = make_rows(np.random.default_rng(7), 1, missing=0)[0]
EXPECTED = Formula(ROWS).distances(QUERY)
POINT_FUNCTIONS = "SELECT count(*) FROM pg_proc WHERE proname ^@ 'cdr_point_'"


@pytest.fixture
def conn(shared_db):
    with shared_db.connection.transaction(force_rollback=True):
        create_homes(shared_db.connection, ROWS)
        yield shared_db.connection


def assert_unchanged(conn, table="homes", rows=slice(None)):
    np.testing.assert_allclose(sql_distances(conn, QUERY, table=table), EXPECTED[rows], rtol=1e-4)


def refused(conn, message, statement):
    with pytest.raises(psycopg.Error, match=message), conn.transaction():
        conn.execute(statement)


def test_a_space_adds_no_column_and_leaves_nothing_behind(conn):
    columns = "SELECT count(*) FROM pg_attribute WHERE attrelid = 'homes'::regclass AND attnum > 0"
    assert one(conn, columns) == 1 + len(FIELDS)
    create_space(conn, {"size": {"kind": "log", "column": "rooms"}}, name="second")
    assert column(conn, "SELECT name FROM cdr.spaces ORDER BY name") == ["alike", "second"]
    for name in ("alike", "second"):
        conn.execute("SELECT cdr._fit_space('homes', %s)", [name])
        conn.execute("SELECT cdr.drop_space('homes', %s)", [name])
    assert one(conn, "SELECT count(*) FROM pg_indexes WHERE tablename = 'homes'") == 1
    assert one(conn, "SELECT count(*) FROM cdr._space_fits_stored") == 0
    assert one(conn, POINT_FUNCTIONS) == 0
    conn.execute("SELECT cdr.drop_space('homes', 'alike', if_exists => true)")
    refused(conn, 'has no space "alike"', "SELECT cdr.drop_space('homes', 'alike')")


def test_drop_table_takes_the_space_with_it(conn):
    conn.execute("SELECT cdr._fit_space('homes', 'alike'); DROP TABLE homes")
    assert findings(conn) == column(conn, "SELECT name FROM cdr.spaces") == []
    create_homes(conn, ROWS)
    assert one(conn, "SELECT count(*) FROM cdr._space_fits_stored") == 1
    assert one(conn, POINT_FUNCTIONS) == 0


def test_renames_break_nothing(conn):
    conn.execute(
        """SELECT cdr._fit_space('homes', 'alike');
        ALTER TABLE homes RENAME price TO "it's, a ""(price)"" \\";
        ALTER TABLE homes RENAME TO flats;
        CREATE SCHEMA a; ALTER TABLE flats SET SCHEMA a; ALTER SCHEMA a RENAME TO "B";
        SET LOCAL search_path = ''; SET LOCAL quote_all_identifiers = on"""
    )
    assert_unchanged(conn, '"B".flats')
    fields, fitted = conn.execute("SELECT fields, fitted FROM cdr.spaces").fetchone()
    assert fitted
    assert fields["price"] == {"kind": "log", "column": 'it\'s, a "(price)" \\'}
    assert fields["rooms"] == {"kind": "number", "column": "rooms", "scale": 2}
    create_space(conn, fields, '"B".flats')
    point = one(conn, """SELECT point FROM cdr._space_source('"B".flats', 'alike')""")
    assert one(conn, f'SELECT count({point}) FROM "B".flats') == len(ROWS)


def test_awkward_names(conn):
    name, field = 'it\'s \\ "é" %s', "a'b\\\"$1%s"
    create_space(conn, {field: {"kind": "number", "column": "id", "scale": 1}}, name=name)
    assert sql_distances(conn, {field: 0}, name=name).tolist() == list(range(len(ROWS)))


def test_a_hundred_fields(conn):
    names = [f"measurement_number_{number}" for number in range(100)]
    listed = ", ".join(f"id + {number} AS {name}" for number, name in enumerate(names))
    conn.execute(f"CREATE TABLE wide AS SELECT id, {listed} FROM generate_series(0, 9) id")
    create_space(conn, {name: {"kind": "number", "scale": 10} for name in names}, "wide")
    conn.execute("SELECT cdr._fit_space('wide', 'alike')")
    query = one(conn, "SELECT cdr.space_values(wide, 'alike') FROM wide WHERE id = 0")
    np.testing.assert_allclose(sql_distances(conn, query, table="wide"), np.arange(10))


def test_a_dropped_column_is_reported(conn):
    conn.execute("ALTER TABLE homes DROP price")
    [problem] = findings(conn)
    assert "one of its columns" in problem
    assert "price (log)" in problem
    refused(conn, "one of its columns", "SELECT cdr.space_query('homes', 'alike', '{}')")
    conn.execute("SELECT cdr.drop_space('homes', 'alike')")
    assert findings(conn) == []


def test_a_column_of_a_type_that_no_longer_suits_is_reported(conn):
    conn.execute("ALTER TABLE homes ALTER rooms TYPE text")
    assert "now has type text" in findings(conn)[0]
    refused(conn, "has type text", "SELECT cdr.space_query('homes', 'alike', '{}')")
    conn.execute("SELECT cdr.drop_space('homes', 'alike')")


def test_partitions_share_the_space_of_their_table(conn):
    conn.execute(
        f"CREATE TABLE parts ({COLUMNS}) PARTITION BY RANGE (id);"
        " CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (100)"
    )
    insert(conn, ROWS, "parts")
    create_space(conn, table="parts")
    conn.execute(
        f"CREATE TABLE high (gone integer, {COLUMNS}); ALTER TABLE high DROP gone;"
        " ALTER TABLE parts ATTACH PARTITION high DEFAULT"
    )
    insert(conn, ROWS[:5], "parts", first=100)
    assert_unchanged(conn, "parts", [*range(30), *range(5)])
    assert_unchanged(conn, "high", slice(5))
    assert sorted(column(conn, "SELECT table_name::text FROM cdr.spaces")) == ["homes", "parts"]
    refused(conn, "change it there", "SELECT cdr.refit_space('high', 'alike')")
    refused(conn, "change it there", "SELECT cdr.drop_space('high', 'alike')")

    conn.execute("ALTER TABLE parts DETACH PARTITION low; SELECT cdr.drop_space('parts', 'alike')")
    assert_unchanged(conn, "low")


def test_a_materialised_view(conn):
    conn.execute("CREATE MATERIALIZED VIEW copy AS SELECT * FROM homes WITH NO DATA")
    create_space(conn, table="copy")
    assert findings(conn) == []
    conn.execute("REFRESH MATERIALIZED VIEW copy; SELECT cdr.refit_space('copy', 'alike')")
    conn.execute("REFRESH MATERIALIZED VIEW copy; CREATE VIEW plain AS SELECT * FROM homes")
    assert_unchanged(conn, "copy")
    refused(conn, "is not a table or a", "SELECT cdr.create_space('plain', 'alike', '{}')")


def become(conn, name, *grants):
    """A role that the test's transaction takes away again."""
    conn.execute(f"RESET ROLE; CREATE ROLE {name}")
    for grant in grants:
        conn.execute(f"GRANT {grant} TO {name}")
    conn.execute(f"SET LOCAL ROLE {name}")


def test_a_reader_can_measure_distances_and_change_nothing(conn):
    become(conn, "space_reader", "SELECT, UPDATE ON homes", "CREATE ON SCHEMA public")
    assert_unchanged(conn)
    assert findings(conn) == []
    for call in ("refit_space('homes', 'alike')", "drop_space('homes', 'alike')"):
        refused(conn, "only its owner", f"SELECT cdr.{call}")
    refused(conn, "only its owner", "SELECT cdr.create_space('homes', 'mine', '{}')")
    refused(conn, "permission denied", "DELETE FROM cdr._space_fits_stored")
    assert conn.execute("DELETE FROM cdr._own_space_fits").rowcount == 0
    refused(conn, "check option", "INSERT INTO cdr._own_space_fits VALUES ('homes', 'x', '', '{}')")


def test_statistics_are_hidden_from_a_role_that_cannot_read_every_column(conn):
    become(conn, "space_outsider", "SELECT (id, rooms) ON homes")
    listed = "SELECT name, scales, spreads FROM cdr.spaces"
    assert conn.execute(listed).fetchall() == [("alike", None, None)]
    seen = "SELECT variance, mean, label_keys, frequencies FROM cdr._space_fits, unnest(fits)"
    seen = dict(zip(FIELDS, conn.execute(seen), strict=True))
    assert [name for name, fit in seen.items() if any(fit)] == ["rooms"]
    assert column(conn, "SELECT fits FROM cdr._own_space_fits") == findings(conn) == []
    assert one(conn, POINT_FUNCTIONS) == 0
    refused(conn, "permission denied", "SELECT * FROM cdr._space_fits_stored")
    refused(conn, "permission denied", "SELECT * FROM cdr.space_drift('homes', 'alike')")

    become(conn, "space_insider", f"SELECT ({', '.join(FIELDS)}) ON homes")
    assert one(conn, "SELECT scales FROM cdr.spaces") == pytest.approx(Formula(ROWS).scales)


def test_the_values_of_a_category_are_stored_nowhere(conn):
    conn.execute("SELECT cdr._fit_space('homes', 'alike')")
    for catalog in ("pg_proc", "pg_index", "cdr._space_fits_stored"):
        assert one(conn, f"SELECT count(*) FROM {catalog} c WHERE c::text ~ 'district [0-9]'") == 0


def test_row_level_security_hides_rows_and_leaves_the_scales(conn):
    conn.execute(
        "ALTER TABLE homes ENABLE ROW LEVEL SECURITY; CREATE POLICY low ON homes USING (id < 12)"
    )
    become(conn, "space_tenant", "SELECT ON homes")
    assert_unchanged(conn, rows=slice(12))
    assert findings(conn) == []


def test_a_new_owner_takes_over(conn):
    become(conn, "space_first", "CREATE ON SCHEMA public")
    conn.execute("RESET ROLE; ALTER TABLE homes OWNER TO space_first; SET LOCAL ROLE space_first")
    conn.execute("SELECT cdr._fit_space('homes', 'alike')")
    become(conn, "space_heir", "CREATE ON SCHEMA public")
    conn.execute("RESET ROLE; ALTER TABLE homes OWNER TO space_heir; SET LOCAL ROLE space_heir")
    # The former owner could rewrite its point function, so no new index is built on it.
    assert one(conn, "SELECT point FROM cdr._space_source('homes', 'alike')") is None
    conn.execute("SELECT cdr.refit_space('homes', 'alike'), cdr._fit_space('homes', 'alike')")
    assert_unchanged(conn)
    conn.execute("SELECT cdr.drop_space('homes', 'alike')")
