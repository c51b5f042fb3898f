"""How a database gets cdr_native, and how it does without."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

import cdr_pg
from cdr_pg.store.embedded import binaries, native_build
from tests.native.indexed import (
    CLASSES,
    QUERIES,
    ROWS,
    WEIGHTS,
    assert_whole,
    create_items,
    has_native,
)
from tests.support import column, ids, nearest, one, run_program, text, with_parts

WRITE = "UPDATE items SET embedding = %s WHERE id = 0"
OPERATOR_CLASSES = """
SELECT opcname FROM pg_index JOIN pg_opclass o ON o.oid = indclass[0]
WHERE indrelid = 'items'::regclass AND opcname ~ 'weighted|compact'
"""
on_the_embedded_server = pytest.mark.skipif(
    bool(os.environ.get("CDR_PG_BIN")), reason="only the embedded server compiles cdr_native"
)


@pytest.fixture
def lose_the_compiler(monkeypatch, open_folder):
    """From then on, folders open as on a new machine that has no compiler."""

    def lose():
        stock = binaries.stock_installation()
        shutil.copytree(stock, open_folder / stock.name, symlinks=True)
        monkeypatch.setenv("CDR_PG_CACHE", str(open_folder))
        monkeypatch.setenv("PATH", str(open_folder))

    return lose


def create_indexed_items(db):
    """One index of ours, and one that was written by hand."""
    create_items(db.connection, CLASSES[0])
    db.connection.execute("ALTER TABLE items ADD price int; UPDATE items SET price = id % 50")
    db.column("items", "embedding").create_index(m=12, fields={"front": 8, "back": 16})
    db.create_space("items", "alike", {"embedding": "l2", "price": "number"}).create_index()
    assert column(db.connection, "SELECT portable FROM cdr.indexes") == [False, False]


def assert_portable(db):
    conn, items = db.connection, db.column("items", "embedding")
    assert not has_native(conn)
    assert column(conn, OPERATOR_CLASSES) == []
    conn.execute(WRITE, [text(ROWS[0])])
    assert_whole(conn)
    assert items.fields == {"front": 8, "back": 16}
    assert one(conn, "SELECT m FROM cdr.indexes WHERE column_name = 'embedding'") == 12
    assert items.explain(QUERIES[0], WEIGHTS[0], candidates=100).path == "index"
    found = items.search(QUERIES[0], WEIGHTS[0], candidates=100)
    assert ids(found) == nearest(ROWS, QUERIES[0], WEIGHTS[0])
    space = db.space("items", "alike")
    assert space.explain({"embedding": ROWS[7], "price": 7}, candidates=100).path == "index"


def test_an_existing_database_gets_it_only_when_asked(db, conn, new_role, request):
    db.install()
    assert not has_native(conn)
    with pytest.raises(cdr_pg.InvalidInputError, match="ask for one"):
        db.install(native=True, portable=True)
    request.getfixturevalue("native")
    db.install(native=True)
    db.install()
    assert has_native(conn)

    db.install(portable=True)
    conn.execute(f"SET ROLE {new_role()}")
    with pytest.raises(cdr_pg.SchemaError, match="only a superuser"):
        db.install(native=True)


def test_it_is_not_removed_from_under_a_view(db, conn, native):
    create_items(conn, CLASSES[0])
    conn.execute("CREATE VIEW gaps AS SELECT embedding <@> weighted(embedding) FROM items")
    with pytest.raises(cdr_pg.ConflictError, match="view gaps"):
        db.install(portable=True)
    assert column(conn, OPERATOR_CLASSES) == [CLASSES[0]]


@on_the_embedded_server
def test_a_folder_and_a_dump_that_reach_a_machine_without_a_compiler(
    tmp_path, lose_the_compiler, caplog
):
    with cdr_pg.connect(tmp_path / "moved") as db:
        assert has_native(db.connection)
        create_indexed_items(db)
        assert db.doctor() == []
        dump = run_program("pg_dump", db.dsn)
    lose_the_compiler()

    with cdr_pg.connect(tmp_path / "moved") as db:
        assert_whole(db.connection)
        with pytest.raises(psycopg.errors.UndefinedFile, match="cdr_native"):
            db.connection.execute(WRITE, [text(ROWS[1])])
        with pytest.raises(cdr_pg.ServerError, match=r"No data is lost.*install --portable"):
            db._session.write("UPDATE items SET embedding = $1::vector", text(ROWS[1]))
        assert "cdr-pg install --portable" in db.doctor()[0].remedy
        db.install(portable=True)
        assert "CREATE INDEX walk ON" in caplog.text
        assert_portable(db)

    with cdr_pg.connect(tmp_path / "new") as db:
        [finding] = db.doctor()
        assert "larger and slower (there is no make on the PATH)" in finding.problem
        with pytest.raises(cdr_pg.SchemaError, match="this server lacks cdr_native"):
            db.install(native=True)
        db.connection.execute("CREATE DATABASE restored")
        run_program("psql", "-X", dsn := with_parts(db.dsn, dbname="restored"), input=dump)
        with cdr_pg.connect(dsn) as restored:
            restored.install(portable=True)
            assert_portable(restored)


@on_the_embedded_server
def test_a_folder_from_before_is_not_given_it(tmp_path):
    with cdr_pg.connect(tmp_path) as db:
        db.connection.execute("DROP EXTENSION cdr_native; UPDATE cdr._version SET digest = 'older'")
        with cdr_pg.connect(tmp_path) as upgraded:
            assert not has_native(upgraded.connection)
            assert upgraded.doctor() == []


def test_builds_are_kept_apart_by_their_sources_and_may_race(tmp_path, monkeypatch):
    (stock := tmp_path / "stock").mkdir()
    (stock / "bin").mkdir()

    def build(recipe, racers=1):
        makefile = {"Makefile": f"install:\n\t{recipe}\n".encode()}
        monkeypatch.setattr(native_build, "_sources", lambda: makefile)
        with ThreadPoolExecutor(racers) as pool:
            [outcome] = set(pool.map(native_build.with_native.__wrapped__, [stock] * racers))
        return outcome

    homes = [build(f"sleep 0.1; echo {n} > $(dir $(PG_CONFIG))made", racers=3)[0] for n in (1, 2)]
    assert [(home / "bin" / "made").read_text() for home in homes] == ["1\n", "2\n"]
    home, reason = build("echo no such header >&2; false")
    assert home == stock
    assert "no such header" in reason
    assert set(tmp_path.iterdir()) == {stock, *homes}
