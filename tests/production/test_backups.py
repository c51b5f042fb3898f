"""Whatever restores without cdr_pg restores with it, and fits travel with their tables."""

import numpy as np
import pytest

import cdr_pg
from tests.production.support import assert_fitted, create_homes, repair
from tests.support import (
    assert_in_step,
    column,
    needs_matching_programs,
    one,
    run_program,
)


@pytest.fixture
def restore(conn, new_database, tmp_path):
    """Dumps a database with these options, and restores it without an error."""
    needs_matching_programs(conn)

    def run(dsn, *options, restoring=()):
        copy = new_database()
        run_program("pg_dump", "-Fc", "-f", tmp_path / "dump", *options, dsn)
        run_program("pg_restore", "--exit-on-error", *restoring, "-d", copy, tmp_path / "dump")
        return cdr_pg.connect(copy)

    return run


def test_the_ordinary_owner_of_the_database_can_dump_it(db, conn, new_role, restore):
    owner = new_role()
    conn.execute(f"ALTER DATABASE {conn.info.dbname} OWNER TO {owner}; SET ROLE {owner}")
    create_homes(conn)
    db.create_collection("items", 4, 2).upsert([1], [[1, 2, 3, 4]])
    with restore(db.dsn, f"--role={owner}") as copy:
        assert_fitted(copy.connection)
        assert copy.doctor() == []


def test_no_table_costs_another_its_fit(db, conn, restore):
    conn.execute("CREATE SCHEMA other")
    for spread, table in enumerate(["homes", "left_out", "other.homes", "dropped", "flats"], 1):
        create_homes(conn, table, spread)
    # pg_dump creates this view after the data, because it depends on the primary key.
    conn.execute("""
        CREATE MATERIALIZED VIEW grouped AS SELECT id, price, count(*) FROM homes GROUP BY id;
        SELECT cdr.create_space('grouped', 'alike', '{"price": "number"}');
        DROP TABLE dropped; ALTER TABLE flats RENAME TO dropped""")
    conn.execute("REINDEX TABLE CONCURRENTLY homes")
    with restore(db.dsn, "-T", "left_out", "-N", "other", restoring=["-j2"]) as copy:
        assert_fitted(copy.connection)
        assert_fitted(copy.connection, "dropped", 5)
        assert column(copy.connection, "SELECT fitted FROM cdr.spaces") == [True] * 3
        copy.connection.execute("SELECT cdr.drop_space('grouped', 'alike')")
        assert one(copy.connection, "SELECT count(*) FROM cdr._space_fits_stored") == 2


def test_fits_follow_new_names_and_owners(db, conn, new_role, restore):
    first, second = new_role(), new_role()
    conn.execute(f"GRANT CREATE ON SCHEMA public TO {first}, {second}; SET ROLE {first}")
    for spread, table in enumerate(["a", "b", "sold"], 1):
        create_homes(conn, table, spread)
    conn.execute(f"""RESET ROLE; ALTER TABLE sold OWNER TO {second};
        ALTER TABLE a RENAME TO c; ALTER TABLE b RENAME TO a; ALTER TABLE c RENAME TO b""")
    with restore(db.dsn) as copy:
        for spread, table in enumerate(["b", "a", "sold"], 1):
            assert_fitted(conn, table, spread)
            assert_fitted(copy.connection, table, spread)
    with restore(db.dsn, restoring=["--no-owner"]) as copy:
        assert_fitted(copy.connection, "sold", 3)


def test_the_schema_alone_and_then_the_data(db, conn, restore):
    create_homes(conn)
    items = db.create_collection("items", 4, 2)
    items.upsert([1], [[1, 2, 3, 4]])
    with restore(db.dsn, "--schema-only") as copy:
        copy.install()
        [matrix, fit] = copy.doctor()
        assert "matrix of these sketches did not come" in matrix.problem
        assert "came without its fit" in fit.problem

        data = run_program("pg_dump", "--data-only", db.dsn)
        run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", copy.dsn, input=data)
        assert_fitted(copy.connection)
        assert_in_step(copy.connection, "items", items.matrix)
        assert copy.doctor() == []


def test_doctor_repairs_what_the_schema_alone_lacks(db, conn, restore):
    create_homes(conn)
    db.create_collection("items", 4, 2)
    with restore(db.dsn, "--schema-only") as copy:
        dump, _, load = copy.doctor()[0].remedy.partition(" | ")
        assert load == "psql THIS_DATABASE"
        matrices = run_program(*dump.replace("SOURCE_DATABASE", db.dsn).split())
        run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", copy.dsn, input=matrices)
        copy.connection.execute(
            "INSERT INTO homes SELECT i, i, i % 3 FROM generate_series(1, 30) i"
        )
        assert len(repair(copy)) == 1
        assert copy.space("homes", "alike").search({"price": 7}, candidates=20)[0].id == 7


def test_a_copy_that_takes_a_tables_place_takes_its_fit(db, conn):
    create_homes(conn)
    conn.execute("CREATE TABLE staging (LIKE homes INCLUDING ALL); INSERT INTO staging TABLE homes")
    assert ["came without its fit" in found.problem for found in db.doctor()] == [True]
    conn.execute("ALTER TABLE homes RENAME TO old; ALTER TABLE staging RENAME TO homes")
    assert_fitted(conn)
    assert_fitted(conn, "old")

    conn.execute("UPDATE old SET price = 3 * price; SELECT cdr.refit_space('old', 'alike')")
    assert_fitted(conn)
    conn.execute("SELECT cdr.drop_space('old', 'alike'); DROP TABLE old")
    assert_fitted(conn)


def test_a_copy_that_is_fitted_leaves_the_original_alone(db, conn):
    create_homes(conn)
    conn.execute("""
        CREATE TABLE staging (LIKE homes INCLUDING ALL);
        INSERT INTO staging SELECT id, 9 * price, district FROM homes""")
    repair(db)
    assert_fitted(conn)
    spread = np.sqrt(2 * one(conn, "SELECT var_pop(price) FROM staging"))
    conn.execute("DROP TABLE homes; ALTER TABLE staging RENAME TO homes")
    assert one(conn, "SELECT spreads FROM cdr.spaces")["price"] == pytest.approx(spread)
    assert db.doctor() == []


def test_a_role_that_cannot_read_a_column_finds_no_label_and_no_hash(db, conn, new_role):
    create_homes(conn)
    outsider = new_role()
    key = one(conn, "SELECT cdr._label_key('secret 1', 0)")
    anchor = one(conn, "SELECT pg_get_indexdef(anchor) FROM cdr._space_anchors")
    conn.execute(f"CREATE SCHEMA mine AUTHORIZATION {outsider}; SET ROLE {outsider}")
    # A table of its own with the same name and the same anchor gives it no claim to the fit.
    conn.execute("CREATE TABLE mine.homes (price float8, district text)")
    conn.execute(anchor.replace("public.homes", "mine.homes"))

    readable = """SELECT oid::regclass::text FROM pg_class WHERE relnamespace = 'cdr'::regnamespace
        AND relkind IN ('r', 'v') AND has_table_privilege(oid, 'SELECT')"""
    for source in (*column(conn, readable), "pg_proc", "pg_index", "pg_description"):
        leaks = f"SELECT count(*) FROM {source} AS r WHERE r::text ~ 'secret [0-9]|{key}'"
        assert one(conn, leaks) == 0, source
    conn.execute("RESET ROLE")
    assert one(conn, f"SELECT count(*) FROM cdr._space_fits f WHERE f::text ~ '{key}'") == 1
