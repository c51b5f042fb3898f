import shutil

import numpy as np
import psycopg
import pytest

import cdr_pg
from cdr_pg import SchemaError
from cdr_pg.cli import main
from cdr_pg.store.embedded import binaries
from cdr_pg.store.schema import scripts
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


def test_the_printed_script_installs_through_psql(new_database, capsys):
    dsn = new_database()
    assert main(["sql"]) == 0
    script = capsys.readouterr().out
    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", dsn, input=script + script)
    with cdr_pg.connect(dsn) as db:
        assert db.doctor() == []


def test_uninstall_takes_nothing_of_the_users(db, conn):
    for create, drop in (
        ("SELECT cdr.create_matrix('m', 4)", "SELECT cdr.drop_matrix('m')"),
        ("CREATE VIEW v AS SELECT cdr.matrix_of(0, '')", "DROP VIEW v"),
        ("CREATE TABLE t (s cdr.sketch_pair)", "DROP TABLE t"),
    ):
        conn.execute(create)
        with pytest.raises(psycopg.errors.DependentObjectsStillExist):
            conn.execute(scripts.uninstall_script())
        conn.execute(drop)
    conn.execute(scripts.uninstall_script())
    assert one(conn, "SELECT to_regnamespace('cdr')") is None


def test_the_extension_and_its_dump(open_folder, monkeypatch):
    # A private copy of the server, since the extension's files go among its own.
    home = shutil.copytree(binaries.bin_folder().parent, open_folder / "server", symlinks=True)
    assert main(["sql", "--extension", str(next(home.glob("**/vector.control")).parent)]) == 0
    monkeypatch.setenv("CDR_PG_BIN", str(home / "bin"))
    rows = np.random.default_rng(0).normal(size=(600, 8))
    with cdr_pg.connect(open_folder / "data") as server:
        server.connection.execute("CREATE DATABASE a")
        server.connection.execute("CREATE DATABASE b")
        first, second = (server.dsn.replace("/postgres?", f"/{name}?") for name in "ab")
        with cdr_pg.connect(first) as db:
            db.connection.execute("CREATE EXTENSION cdr_pg CASCADE")
            db.install()
            items = db.create_collection("t", 8, 2)
            items.upsert(range(600), rows)
            items.create_index()
            expected = items.search(rows[0])
        dump = run_program("pg_dump", first)
        assert "CREATE FUNCTION cdr." not in dump
        run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", second, input=dump)
        with cdr_pg.connect(second) as db:
            assert db.collection("t").search(rows[0]) == expected
            assert db.doctor() == []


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
