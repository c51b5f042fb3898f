import gc
import os
import pwd
import shutil
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import cdr_pg
from tests.support import ROOT, needs, one, wait_for

HOLD = "import cdr_pg, sys; db = cdr_pg.connect(sys.argv[1]); print(db.dsn, flush=True); input()"


def is_running(folder):
    return (folder / "pgdata" / "postmaster.pid").exists()


def test_it_is_durable_private_and_stops(tmp_path):
    secret = tmp_path / "only mine"
    secret.mkdir(mode=0o700)
    folder = secret / ("a long name with spaces, 'quotes' and é " * 4)
    with cdr_pg.connect(str(folder)) as db:
        db.create_collection("c", 2).upsert([1], [[1, 2]])
        conn = db.connection
        assert (one(conn, "SHOW fsync"), one(conn, "SHOW listen_addresses")) == ("on", "")
        sockets = Path(conn.info.host)
        assert stat.S_IMODE(sockets.stat().st_mode) == 0o700
    assert not is_running(folder)
    wait_for(lambda: not sockets.exists())
    assert stat.S_IMODE(secret.stat().st_mode) == 0o700
    with cdr_pg.connect(folder) as db:
        assert len(db.collection("c")) == 1


def test_processes_share_it_and_the_last_one_stops_it_even_if_killed(tmp_path):
    command = [sys.executable, "-c", HOLD, tmp_path]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as other:
        with cdr_pg.connect(tmp_path) as db:
            assert other.stdout.readline().strip() == db.dsn
        assert is_running(tmp_path)
        other.send_signal(signal.SIGKILL)
    wait_for(lambda: not is_running(tmp_path))


def test_clients_may_come_and_go_at_once(tmp_path):
    def visit(number):
        with cdr_pg.connect(tmp_path) as db:
            db.create_collection("c", 2, exist_ok=True).upsert([number], [[1, 2]])

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(visit, range(12)))
    with cdr_pg.connect(tmp_path) as db:
        assert len(db.collection("c")) == 12


def test_a_collection_keeps_its_server_running(tmp_path):
    items = cdr_pg.connect(tmp_path).create_collection("c", 2)
    gc.collect()
    cdr_pg.connect(tmp_path).close()
    assert items.upsert([1], [[1, 2]]) == 1


def test_a_stale_pid_file_does_not_block_it(tmp_path):
    with cdr_pg.connect(tmp_path):
        stale = (tmp_path / "pgdata" / "postmaster.pid").read_text().split("\n", 1)[1]
    (tmp_path / "pgdata" / "postmaster.pid").write_text(f"{os.getpid()}\n{stale}")
    with cdr_pg.connect(tmp_path) as db:
        assert db.list_collections() == []


def test_faults_are_named(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(cdr_pg.ServerError, match="holds other files"):
        cdr_pg.connect(tmp_path)
    with pytest.raises(cdr_pg.ServerError, match="as a data folder"):
        cdr_pg.connect(tmp_path / "thesis.txt")
    cdr_pg.connect(tmp_path / "db").close()
    with (tmp_path / "db" / "pgdata" / "postgresql.conf").open("a") as conf:
        conf.write("no_such_setting = 1\n")
    with pytest.raises(cdr_pg.ServerError, match="no_such_setting"):
        cdr_pg.connect(tmp_path / "db")


@pytest.mark.skipif(os.geteuid() != 0, reason="every other test already runs as an ordinary user")
def test_an_ordinary_user(open_folder):
    """Root's own Python may be out of that user's reach, so the system's runs a copy."""
    python = Path(f"/usr/bin/python3.{sys.version_info.minor}")
    needs(python.exists(), f"{python} is not installed")
    packages = Path(pytest.__file__).parent.parent
    for pattern in ("numpy*", "psycopg*", "pg0*", "tqdm*", "typing_extensions.py"):
        for path in packages.glob(pattern):
            (shutil.copytree if path.is_dir() else shutil.copy)(path, open_folder / path.name)
    for name in ("cdr_pg", "sql", "migrations", "native"):
        shutil.copytree(ROOT / name, open_folder / name)
    user, home = pwd.getpwnam("nobody"), open_folder / "home"
    home.mkdir()
    os.chown(home, user.pw_uid, user.pw_gid)
    job = (
        "import cdr_pg\n"
        "with cdr_pg.connect('my data') as db: print(db.create_collection('c', 2).name)"
    )
    output = subprocess.check_output(
        [python, "-c", job],
        env={"HOME": str(home), "PYTHONPATH": str(open_folder)},
        cwd=home,
        user=user.pw_uid,
        group=user.pw_gid,
        extra_groups=[],
    )
    assert output == b"c\n"
    assert list(home.glob(".cache/cdr-pg/*/bin/postgres"))


def test_debians_postgresql_15_in_a_folder_that_its_account_cannot_reach(tmp_path, monkeypatch):
    if not Path("/usr/share/postgresql/15/extension/vector.control").exists():
        pytest.skip("Debian's PostgreSQL 15 is not installed with pgvector")
    monkeypatch.setenv("CDR_PG_BIN", "/usr/lib/postgresql/15/bin")
    tmp_path.chmod(0o700)
    with cdr_pg.connect(tmp_path / "data") as db:
        assert db.connection.info.server_version // 10000 == 15
        db.create_collection("t", 2).upsert([1], [[3, 4]])
    with cdr_pg.connect(tmp_path / "data") as db:
        assert db.collection("t").search([0, 0])[0].distance == 5
