"""The extension is updated, dumped and restored, and carried through pg_upgrade.

With CDR_PG_BIN set to an earlier, relocatable PostgreSQL, pg_upgrade crosses major versions.
"""

import os
import re
import subprocess

import cdr_pg
from cdr_pg.cli import main
from cdr_pg.store.embedded import binaries
from tests.support import column, run_program, with_parts
from tests.upgrade import checks, first_release, third_release
from tests.upgrade.populate import FORMAT_2

MEMBERS = """
SELECT pg_describe_object(classid, objid, 0) FROM pg_depend
WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'cdr_pg')"""


def database(server, name, *, extension=False):
    server.connection.execute(f"CREATE DATABASE {name} TEMPLATE template0")
    db = cdr_pg.connect(with_parts(server.dsn, dbname=name))
    if extension:
        db.connection.execute("CREATE EXTENSION cdr_pg CASCADE")
    return db


def restore(dump, db):
    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", db.dsn, input=dump)


def test_update_dump_and_restore(release, open_folder, extension_folder):
    release.write_extension(extension_folder)
    with (
        cdr_pg.connect(open_folder / "data") as server,
        database(server, "old", extension=True) as db,
    ):
        release.populate(db.dsn)
        before, old_dump = checks.users_relations(db.connection), run_program("pg_dump", db.dsn)

        assert main(["sql", "--extension", str(extension_folder)]) == 0
        db.connection.execute("ALTER EXTENSION cdr_pg UPDATE")

        assert before <= checks.users_relations(db.connection)
        with database(server, "fresh", extension=True) as fresh:
            fresh.install()
            assert checks.schema(db.connection) == checks.schema(fresh.connection)
            assert set(column(db.connection, MEMBERS)) == set(column(fresh.connection, MEMBERS))
        if release.format < 2:
            db.connection.execute(FORMAT_2)
        new_dump = run_program("pg_dump", db.dsn)
        assert "CREATE FUNCTION cdr." not in new_dump
        assert "COPY cdr._calibrations" in new_dump
        checks.assert_everything_works(db)

        # A dump names no version of the extension, so the old one meets the new routines too.
        for name, dump in (("from_old", old_dump), ("from_new", new_dump)):
            with database(server, name) as restored:
                restore(dump, restored)
                if dump is old_dump:
                    checks.finish_the_upgrade(restored, release)
                checks.assert_everything_works(restored)
                if dump is old_dump and release is first_release:
                    assert any("from cdr_pg 0.1" in found.problem for found in restored.doctor())


def test_an_old_pgvector_is_reported(open_folder, extension_folder, caplog):
    with cdr_pg.connect(open_folder / "data") as server, database(server, "a") as db:
        db.connection.execute("CREATE EXTENSION vector")
        control = extension_folder / "vector.control"
        control.write_text(re.sub(r"(default_version =).*", r"\1 '0.8.2'", control.read_text()))
        db.install()
        assert "pgvector 0.8.2 has known faults" in caplog.text
        [finding] = db.doctor()
        assert "VACUUM can corrupt an index" in finding.problem


def pg_upgrade(old_programs, old_folder, new_folder):
    """Upgrades one data folder into another, which then opens with the embedded server."""
    programs, old, new = binaries.bin_folder(), old_folder / "pgdata", new_folder / "pgdata"
    account = binaries.server_account(old)
    new_folder.mkdir()
    for folder in (old_folder, new_folder):
        os.chown(folder, account.get("user", -1), account.get("group", -1))
    environment = binaries.environment(programs) | {"HOME": str(new_folder)}
    if old_programs != programs:
        environment["LD_LIBRARY_PATH"] += f"{os.pathsep}{old_programs.parent / 'lib'}"

    def run(*command):
        result = subprocess.run(
            command, cwd=new_folder, env=environment, capture_output=True, text=True, **account
        )
        logs = "".join(log.read_text() for log in new.glob("pg_upgrade_output.d/*/log/*.log"))
        errors = re.findall(r".*(?:from TOC entry|ERROR:).*", logs)
        assert result.returncode == 0, "\n".join([*errors, result.stderr, result.stdout[-500:]])
        return result.stdout

    control = run(old_programs / "pg_controldata", old)
    checksums = control.split("checksum version:")[1].split()[0] != "0"
    same = ["-U", "postgres", "--no-sync"]
    run(
        *(programs / "initdb", "-D", new, "-E", "UTF8", "--locale=C", *same),
        *("--auth-local=trust", "--auth-host=reject"),
        "--data-checksums" if checksums else "--no-data-checksums",
    )
    run(programs / "pg_upgrade", "-b", old_programs, "-d", old, "-D", new, *same)


def test_pg_upgrade(open_folder, extension_folder, monkeypatch):
    """The first release is upgraded as an extension, and the third by script."""
    old_programs = binaries.bin_folder()
    first_release.write_extension(extension_folder)
    third_release.populate(open_folder / "old")
    with (
        cdr_pg.connect(open_folder / "old") as scripted,
        database(scripted, "extension", extension=True) as extension,
    ):
        first_release.populate(extension.dsn)
        assert main(["sql", "--extension", str(extension_folder)]) == 0
        extension.connection.execute("ALTER EXTENSION cdr_pg UPDATE")
        extension.connection.execute(FORMAT_2)

    monkeypatch.delenv("CDR_PG_BIN")
    pg_upgrade(old_programs, open_folder / "old", open_folder / "new")

    with cdr_pg.connect(open_folder / "new") as server:
        for name in ("postgres", "extension"):
            with cdr_pg.connect(with_parts(server.dsn, dbname=name)) as db:
                checks.assert_everything_works(db)
