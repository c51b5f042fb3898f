"""A database that an earlier release filled is upgraded by script, by Alembic and by opening it."""

import re

import numpy as np
import psycopg
import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations

import cdr_pg
import cdr_pg.alembic
from cdr_pg.store.schema import scripts
from tests.adapters.support import engine_of
from tests.production.test_schema_tools import push
from tests.sql.test_owners import WITNESS, witnesses
from tests.support import clustered, column, mean_recall, needs, one, run_program
from tests.upgrade import checks


def test_by_script(release, old_db, fresh_schema):
    conn = old_db.connection
    before = checks.users_relations(conn)
    with pytest.raises(cdr_pg.SchemaError, match=f"{release.version}; run `cdr-pg install`"):
        old_db.list_collections()

    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", old_db.dsn, input=scripts.install_script())

    assert before <= checks.users_relations(conn)
    assert checks.schema(conn) == fresh_schema
    checks.assert_everything_works(old_db)
    assert old_db.doctor(thorough=True) == []

    # The upgrade has put the definitions out of a schema tool's reach.
    spaces = column(conn, "SELECT fields::text FROM cdr.spaces ORDER BY name")
    indexes = one(conn, "SELECT count(*) FROM cdr.indexes")
    push(conn)
    assert column(conn, "SELECT fields::text FROM cdr.spaces ORDER BY name") == spaces
    assert sum("index is missing" in found.problem for found in old_db.doctor()) == indexes


def test_by_alembic(old_db, fresh_schema):
    before = checks.users_relations(old_db.connection)
    with engine_of(old_db.dsn).begin() as connection:
        Operations(MigrationContext.configure(connection)).cdr_install()
    assert before <= checks.users_relations(old_db.connection)
    assert checks.schema(old_db.connection) == fresh_schema


CALIBRATED_PROGRAM = """
import sys, numpy, cdr_pg
with cdr_pg.connect(sys.argv[1]) as db:
    db.install()
    rows = numpy.load(sys.argv[2])
    items = db.create_collection("items", rows.shape[1], compression=4)
    items.upsert(range(len(rows)), rows)
    db.connection.execute("ANALYZE items")
    items.create_index()
"""


def test_a_calibrated_index_goes_on_serving(release, new_database, tmp_path, rng):
    dsn, rows, queries = new_database(), clustered(rng, 5100, 96), clustered(rng, 10, 96)
    np.save(tmp_path / "rows.npy", rows)
    release.python("-c", CALIBRATED_PROGRAM, dsn, tmp_path / "rows.npy")
    with cdr_pg.connect(dsn) as db:
        conn = db.connection
        noted = one(conn, "SELECT calibration FROM cdr.indexes")
        db.install()
        # Format 1's trials were easier than new queries, so its efforts are doubled.
        walks = dict(conn.execute("SELECT weights, walk FROM cdr.calibrations").fetchall())
        for kind in ("level", "region"):
            assert walks[kind] <= max(100, 2 * int(re.search(rf"{kind} (\d+)", noted)[1]))
        items = db.collection("items")
        for weights in (np.ones(96), np.repeat([1, 0.3], [24, 72])):
            found = items.explain(queries[0], weights)
            # Twice the effort can cost more than a scan of so small a table.
            is_cheaper = release.format == 1 and "quicker to scan" in found.reason
            assert found.path == "index" or is_cheaper, found.reason
            assert mean_recall(items.search, rows, queries, [weights] * 10) >= 0.9
        causes = ["calibrated by release 0.1" in found.problem for found in db.doctor()]
        assert causes == ([True] if release.format == 1 else [])


def test_every_released_call_is_still_understood(old_db):
    old_db.install()
    calls = column(old_db.connection, "TABLE calls")
    assert len(calls) > 40
    for call in calls:
        old_db.connection.execute(f"PREPARE released AS {call}; DEALLOCATE released")


def test_a_session_that_was_open_during_the_upgrade(old_db):
    with psycopg.connect(old_db.dsn, autocommit=True) as running:
        search = (
            "SELECT id FROM cdr.search('items', 'embedding', '[1,1,1,1,1,1,1,1]', NULL::text, 3)"
        )
        insert = "INSERT INTO items (id, embedding) VALUES (%s, '[1,1,1,1,1,1,1,1]')"
        running.execute(insert, [-1], prepare=True)
        running.execute(search, prepare=True)
        old_db.install()
        running.execute(insert, [-2], prepare=True)
        assert {("-1",), ("-2",)} < set(running.execute(search, prepare=True))


def test_the_plpython_functions_of_the_release(release, old_db):
    conn = old_db.connection
    try:
        conn.execute(release.python("-m", "cdr_pg", "sql", "--plpython"))
    except psycopg.errors.FeatureNotSupported as error:
        needs(False, str(error))
    conn.execute("""
        CREATE VIEW in_numpy AS
        SELECT cdr_py.rho(re, im, cdr_py.probe('whole', '[0,0,0,0,0,0,0,0]'))
        FROM cdr_py.sketch('whole', '[1,0,1,0,1,0,1,0]')""")
    old_db.install()
    assert one(conn, "TABLE in_numpy") == pytest.approx(4)
    old_db.install(plpython=True)
    assert one(conn, "TABLE in_numpy") == pytest.approx(4)


def test_a_failed_upgrade_changes_nothing(old_db):
    conn = old_db.connection
    conn.execute("DROP FUNCTION IF EXISTS cdr._grant_to_all")
    conn.execute("CREATE FUNCTION cdr._grant_to_all() RETURNS int RETURN 1")
    before = checks.schema(conn)
    with pytest.raises(cdr_pg.Error, match="cannot change return type"):
        old_db.install()
    assert checks.schema(conn) == before
    assert len(column(conn, "TABLE nearest")) == 10


def give_the_schema(conn, role):
    conn.execute(f"ALTER SCHEMA cdr OWNER TO {role}")
    for statement in column(
        conn,
        f"""SELECT format('ALTER ROUTINE %s OWNER TO {role}', oid::regprocedure)
        FROM pg_proc WHERE pronamespace = 'cdr'::regnamespace
        UNION ALL
        SELECT format('ALTER %s %s OWNER TO {role}',
            CASE relkind WHEN 'c' THEN 'TYPE' ELSE 'TABLE' END, oid::regclass)
        FROM pg_class WHERE relnamespace = 'cdr'::regnamespace AND relkind <> 'i'""",
    ):
        conn.execute(statement)


def test_by_an_owner_of_the_schema_who_does_not_own_the_tables(release, old_db, new_role):
    conn, role = old_db.connection, new_role()
    give_the_schema(conn, role)
    conn.execute(f"SET ROLE {role}")
    old_db.install()
    conn.execute("RESET ROLE")
    checks.finish_the_upgrade(old_db, release)
    checks.assert_everything_works(old_db)


def test_an_administrator_runs_no_code_of_a_tables_owner_and_keeps_nothing(old_db, new_role):
    conn, installer, tenant = old_db.connection, new_role(), new_role()
    give_the_schema(conn, installer)
    conn.execute(f"CREATE SCHEMA theirs; {WITNESS}")
    for table in column(conn, "SELECT DISTINCT table_name::text FROM cdr.attachments"):
        conn.execute(f"CREATE INDEX ON {table} (id) WHERE theirs.witness()")
        conn.execute(f"ALTER TABLE {table} OWNER TO {tenant}")
    seen = witnesses(conn)
    old_db.install()
    assert seen == set()
    owners = """
        SELECT proowner::regrole::text FROM pg_proc WHERE pronamespace = 'cdr'::regnamespace UNION
        SELECT relowner::regrole::text FROM pg_class WHERE relnamespace = 'cdr'::regnamespace"""
    assert column(conn, owners) == [installer]


def test_an_embedded_folder_is_upgraded_when_it_is_opened(release, open_folder):
    release.populate(open_folder / "data")
    with cdr_pg.connect(open_folder / "data") as db:
        assert one(db.connection, "SELECT release FROM cdr._version") == cdr_pg.__version__
        # A relation's first file is named after its oid.
        rewritten = """
            SELECT relname FROM pg_class
            WHERE relnamespace = 'public'::regnamespace AND relfilenode NOT IN (0, oid)"""
        assert column(db.connection, rewritten) == []
        checks.assert_everything_works(db)
