import numpy as np
import psycopg
import pytest

import cdr_pg
from cdr_pg import SchemaError
from cdr_pg.cli import main
from cdr_pg.store.schema import scripts
from cdr_pg.store.schema.spelling import in_ascii
from tests.support import column, needs_matching_programs, one, run_program


def test_a_second_install_changes_nothing(db, conn):
    versions = (
        "SELECT xmin::text FROM pg_proc WHERE pronamespace = 'cdr'::regnamespace ORDER BY oid"
    )
    before = column(conn, versions)
    conn.execute("SET default_transaction_read_only = on")
    db.install()
    assert column(conn, versions) == before


def test_a_failed_install_leaves_nothing(new_database):
    with cdr_pg.connect(new_database()) as db:
        db.connection.execute("CREATE SCHEMA cdr; CREATE TABLE cdr.indexes ()")
        with pytest.raises(cdr_pg.Error, match="is not a view"):
            db.install()
        assert one(db.connection, "SELECT to_regclass('cdr._matrices')") is None
        with pytest.raises(SchemaError, match="not installed"):
            db.list_collections()


def test_an_upgrade_applies_the_functions_again_and_keeps_the_data(db, conn):
    items = db.create_collection("t", 4)
    items.upsert([1], [[1, 2, 3, 4]])
    items.create_index()
    conn.execute("UPDATE cdr._version SET release = '0.0.9', digest = ''; DROP FUNCTION cdr.add")
    with cdr_pg.connect(db.dsn) as other:
        with pytest.raises(SchemaError, match="run `cdr-pg install`"):
            other.collection("t")
        other.install()
        assert other.collection("t").search([1, 2, 3, 4])[0].id == 1
    assert one(conn, "SELECT to_regproc('cdr.add')::text") == "cdr.add"


def test_a_newer_schema_is_refused(db, conn):
    conn.execute("UPDATE cdr._version SET format = 99, release = '9.0.0', digest = ''")
    with cdr_pg.connect(db.dsn) as other:
        for attempt in (other.install, other.list_collections):
            with pytest.raises(SchemaError, match=r"9\.0\.0 \(format 99\), which is newer"):
                attempt()


def test_an_upgrade_drops_private_routines_and_views_that_nothing_uses(db, conn, caplog):
    routines = (
        "SELECT oid::regprocedure::text FROM pg_proc WHERE pronamespace = 'cdr'::regnamespace"
    )
    current = set(column(conn, routines))
    conn.execute("""
        CREATE FUNCTION cdr._inner() RETURNS int RETURN 1;
        CREATE VIEW cdr._listing AS SELECT cdr._inner();
        CREATE FUNCTION cdr._outer() RETURNS bigint RETURN (SELECT count(*) FROM cdr._listing);
        CREATE FUNCTION cdr._lock_id(overload int) RETURNS int RETURN 1;
        CREATE FUNCTION cdr._in_use() RETURNS int RETURN 7;
        CREATE VIEW mine AS SELECT cdr._in_use();
        CREATE FUNCTION cdr.not_private() RETURNS int RETURN 1;
        UPDATE cdr._version SET digest = ''""")
    db.install()
    assert set(column(conn, routines)) == current | {"cdr._in_use()", "cdr.not_private()"}
    assert one(conn, "SELECT to_regclass('cdr._listing')") is None
    assert one(conn, "TABLE mine") == 7
    assert "cdr._in_use() is no longer part of cdr_pg" in caplog.text


@pytest.mark.parametrize("encoding", ["LATIN1", "WIN1252", "SQL_ASCII"])
def test_a_database_in_another_encoding(new_database, encoding):
    dsn = new_database(f"template0 ENCODING '{encoding}' LOCALE 'C'")
    with psycopg.connect(dsn, autocommit=True, client_encoding="UTF8") as conn:
        conn.execute(scripts.install_script())
        conn.execute("""
            CREATE TABLE "größe" (id int PRIMARY KEY, v vector(2));
            INSERT INTO "größe" VALUES (1, '[0,0]'), (2, '[3,4]');
            SELECT cdr.create_matrix('é', 2, compression => 1), cdr.attach('"größe"', 'v', 'é');
            SELECT cdr.create_index('"größe"', 'v')""")
        found = column(conn, """SELECT distance FROM cdr.search('"größe"', 'v', '[0,0]')""")
        assert found == [0, 5]


def test_every_script_is_ascii():
    others = scripts.plpython_script(), scripts.uninstall_script()
    assert all(script.isascii() for script in (*scripts.extension_files().values(), *others))
    assert in_ascii("Σ α·(y − q)² ∞") == "sum alpha*(y - q)^2 infinity"


def test_default_privileges_without_types_lock_nobody_out(new_database, new_role):
    with cdr_pg.connect(new_database()) as db:
        conn, role = db.connection, new_role()
        conn.execute("CREATE EXTENSION vector")
        conn.execute("ALTER DEFAULT PRIVILEGES REVOKE USAGE ON TYPES FROM PUBLIC")
        db.install()
        conn.execute(f"GRANT CREATE ON SCHEMA public TO {role}; SET ROLE {role}")
        conn.execute("CREATE TABLE kept (sketch cdr.sketch_pair)")
        items = db.create_collection("t", 4, 2)
        items.upsert(range(20), np.arange(80).reshape(20, 4))
        conn.execute("SELECT cdr.create_index('t', 'embedding')")
        assert items.search([4, 5, 6, 7], candidates=20)[0].id == 1


@pytest.mark.parametrize(
    ("version", "faults"),
    [("0.8.0", 3), ("0.8.2", 2), ("0.8.3", 1), ("0.8.4", 0), ("0.8.10", 0), ("1.0.0", 0)],
)
def test_pgvector_versions_with_known_faults(shared_db, version, faults):
    query = "SELECT problem FROM cdr._pgvector_findings(%s)"
    problems = column(shared_db.connection, query, version)
    assert [len(problem.split("; ")) for problem in problems] == ([faults] if faults else [])
    assert any("corrupt" in problem for problem in problems) == (faults >= 2)


def test_the_printed_script_installs_through_psql(new_database, capsys):
    dsn = new_database()
    assert main(["sql"]) == 0
    script = capsys.readouterr().out
    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", dsn, input=script + script)
    with cdr_pg.connect(dsn) as db:
        assert db.doctor() == []


def test_uninstall_takes_nothing_of_the_users(db, conn):
    table = """
        CREATE TABLE t (id int PRIMARY KEY, v vector(2));
        INSERT INTO t SELECT i, ARRAY[i, i % 7] FROM generate_series(1, 50) AS i"""
    functions = """
        SELECT proname FROM pg_proc WHERE pronamespace = 'public'::regnamespace
            AND oid NOT IN (SELECT objid FROM pg_depend WHERE deptype = 'e')"""
    conn.execute("CREATE FUNCTION my_frame() RETURNS int RETURN 1")
    for create, drop in (
        ("SELECT cdr.create_matrix('m', 4)", "SELECT cdr.drop_matrix('m')"),
        ("CREATE VIEW v AS SELECT cdr.matrix_of(0, '')", "DROP VIEW v"),
        ("CREATE TABLE t (s cdr.sketch_pair)", "DROP TABLE t"),
        (f"{table}; SELECT cdr.create_index('t', 'v')", "DROP TABLE t"),
        (
            f"""{table}; SELECT cdr.create_space('t', 's', '{{"v": "l2"}}')""",
            "SELECT cdr.create_index('t', 's'); DROP TABLE t",
        ),
        (
            f"""{table}; SELECT cdr.create_matrix('m', 2, compression => 1);
            SELECT cdr.attach('t', 'v', 'm'), cdr.create_index('t', 'v')""",
            "DROP TABLE t; SELECT cdr.drop_matrix('m')",
        ),
    ):
        conn.execute(create)
        with pytest.raises(psycopg.errors.DependentObjectsStillExist):
            conn.execute(scripts.uninstall_script())
        conn.execute(drop)
    conn.execute(scripts.uninstall_script())
    assert one(conn, "SELECT to_regnamespace('cdr')") is None
    assert column(conn, functions) == ["my_frame"]
    conn.execute(scripts.uninstall_script())


@pytest.mark.parametrize("custom", [False, True])
def test_dump_and_restore(db, conn, new_database, tmp_path, rng, custom):
    needs_matching_programs(conn)
    rows, w = rng.normal(size=(2500, 16)), rng.random(16)
    items = db.create_collection("t", 16, 2)
    conn.execute("ALTER TABLE t ADD gone int; ALTER TABLE t DROP gone")
    items.upsert(range(2500), rows)
    items.move_to(cdr_pg.Matrix(16, 4, seed=9, permute=True, name="next"))
    items.create_index()
    db.create_collection("lean", 16, keep_originals=False).upsert(range(50), rows[:50])
    copy, path = new_database(), tmp_path / "dump"
    run_program("pg_dump", "-Fc" if custom else "-Fp", "-f", path, db.dsn)
    if custom:
        run_program("pg_restore", "--exit-on-error", "-j", "3", "-d", copy, path)
    else:
        run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", "-f", path, copy)

    with cdr_pg.connect(copy) as restored:
        again = restored.collection("t")
        assert again.search(rows[0], w, candidates=900) == items.search(rows[0], w, candidates=900)
        assert restored.collection("lean").search(rows[0], w) == db.collection("lean").search(
            rows[0], w
        )
        calibration = "SELECT calibration FROM cdr.indexes WHERE calibration IS NOT NULL"
        assert one(restored.connection, calibration) == one(conn, calibration)
        found = again.explain(rows[0], w, candidates=200)
        assert found.path == "index"
        assert "Index Scan" in found.plan
        restored.connection.execute("INSERT INTO t (id, embedding) VALUES (-1, %s)", [w.tolist()])
        assert again.search(w)[0].id == -1
        assert restored.doctor(thorough=True) == []
