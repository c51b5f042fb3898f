"""Starting, sharing and stopping the server of one data folder.

Three file locks coordinate processes, and none survives a crash:
    clients.lock    shared by every client; whoever holds it alone stops the server
    start.lock      held by the one client that is starting the server
    server.lock     inherited by every server process, so it is free only when all are gone
"""

import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO
from weakref import WeakSet

from psycopg import pq

from cdr_pg.errors import ServerError
from cdr_pg.store.embedded import binaries

_PORT = "5432"
# Seconds to wait for a server, which may be recovering from a crash.
_PATIENCE = 600
_OWN_NAMES = {"pgdata", "pgdata.new", "server.log", "clients.lock", "start.lock", "server.lock"}
# Written once into postgresql.conf, where users may change them.
_SETTINGS = """
shared_buffers = 512MB
maintenance_work_mem = 1GB
work_mem = 16MB
max_wal_size = 2GB
random_page_cost = 1.1
timezone = 'UTC'
log_timezone = 'UTC'
"""
# A parallel index build would overflow the small /dev/shm of a container. The check interval
# ends the work of a client that was killed.
_LINUX_SETTINGS = """\
dynamic_shared_memory_type = sysv
client_connection_check_interval = 500ms
"""


def _try_lock(file: BinaryIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


# A child that is forked while another thread holds one of these would keep it locked for life.
_brief_locks: WeakSet[BinaryIO] = WeakSet()


def _close_brief_locks() -> None:
    for file in _brief_locks:
        file.close()


os.register_at_fork(after_in_child=_close_brief_locks)


class EmbeddedServer:
    """One client's hold on a folder's server, which runs while any hold is open.

    A forked child shares the hold, so the server stays until both it and its parent have left.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.expanduser().absolute()
        self._cluster = self.folder / "pgdata"
        try:
            self._bin = binaries.bin_folder()
            self._claim_folder()
            self._hold = (self.folder / "clients.lock").open("ab")
            try:
                fcntl.flock(self._hold, fcntl.LOCK_SH)
                self.locate()
            except BaseException:
                self._hold.close()
                raise
        except OSError as error:
            raise ServerError(f"cannot use {self.folder} as a data folder: {error}") from error

    def locate(self) -> str:
        """The server's DSN. A server that has stopped is started again, under a new one."""
        try:
            with self._open_lock("start") as start:
                fcntl.flock(start, fcntl.LOCK_EX)
                self.dsn = self._ensure_running()
        except OSError as error:
            raise ServerError(f"cannot use {self.folder} as a data folder: {error}") from error
        return self.dsn

    def close(self) -> None:
        """Leave. The last client returns only when the server has stopped."""
        if self._hold.closed:
            return
        self._hold.close()
        with suppress(FileNotFoundError), self._open_lock("clients") as clients:
            if not _try_lock(clients):
                # Other clients remain, or the supervisor is stopping the server: wait for that.
                fcntl.flock(clients, fcntl.LOCK_SH)
                return
            with self._open_lock("server") as running:
                if not _try_lock(running):
                    self._signal_stop()
                    fcntl.flock(running, fcntl.LOCK_EX)

    def _signal_stop(self) -> None:
        with suppress(ProcessLookupError, IndexError):
            os.kill(int(self._state()[0]), signal.SIGINT)

    def _open_lock(self, name: str) -> BinaryIO:
        file = (self.folder / f"{name}.lock").open("ab", buffering=0)
        _brief_locks.add(file)
        return file

    def _claim_folder(self) -> None:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        names = {path.name for path in self.folder.iterdir()} - {"lost+found"}
        if "pgdata" not in names and not names <= _OWN_NAMES:
            raise ServerError(f"{self.folder} holds other files; name a new or empty folder")

    def _state(self) -> list[str]:
        """The lines of postmaster.pid: 0 is the pid, 4 the socket's folder and 7 the status."""
        try:
            return (self._cluster / "postmaster.pid").read_text().splitlines()
        except FileNotFoundError:
            return []

    def _ensure_running(self) -> str:
        started = False
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            with self._open_lock("server") as running:
                if _try_lock(running):
                    if started:
                        log = (self.folder / "server.log").read_text(errors="replace")
                        raise ServerError(f"PostgreSQL did not start:\n{log[-1500:]}")
                    self._start(running)
                    started = True
                elif len(state := self._state()) > 4 and state[4]:
                    dsn = f"postgresql://postgres@/postgres?host={state[4]}&port={_PORT}"
                    if pq.PGconn.ping(dsn.encode()) == pq.Ping.OK:
                        return dsn
                    if state[7:] == ["ready   "] and not Path(state[4]).is_dir():
                        self._signal_stop()  # a cleaner of /tmp took the socket; start afresh
            time.sleep(0.01)
        raise ServerError(f"PostgreSQL is not answering; see {self.folder / 'server.log'}")

    @contextmanager
    def _launching(self, cluster: Path, running: BinaryIO) -> Iterator[tuple[str, dict[str, Any]]]:
        """The path that the server knows its data by, and arguments for Popen."""
        account = binaries.server_account(cluster)
        environment = {
            name: value
            for name, value in binaries.environment(self._bin).items()
            if not name.startswith("PG")
        }
        if account:
            environment["HOME"] = "/"
        # PostgreSQL 15's programs must be able to return to their working directory by its name.
        options: dict[str, Any] = {"cwd": "/", "env": environment, "pass_fds": [running.fileno()]}
        if not (account and Path("/proc/self/fd").exists()):
            yield str(cluster), options | account
            return
        # The account may be barred from a parent folder, such as root's home. A process can
        # always reach a folder that it holds open, so no permission has to be loosened.
        descriptor = os.open(cluster, os.O_RDONLY | os.O_DIRECTORY)
        try:
            options["pass_fds"].append(descriptor)
            yield f"/proc/self/fd/{descriptor}", options | account
        finally:
            os.close(descriptor)

    def _create_cluster(self, running: BinaryIO) -> None:
        draft = self.folder / "pgdata.new"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(mode=0o700)
        # Trust is safe here: the only way in is a socket in a private folder.
        arguments = ["-U", "postgres", "-E", "UTF8", "--locale=C", "--auth-local=trust"]
        with self._launching(draft, running) as (path, options):
            if "user" in options:
                os.chown(draft, options["user"], options["group"])
            result = subprocess.run(
                [self._bin / "initdb", "-D", path, *arguments, "--auth-host=reject"],
                capture_output=True,
                text=True,
                **options,
            )
        if result.returncode:
            raise ServerError(f"could not create a database in {self.folder}: {result.stderr}")
        with (draft / "postgresql.conf").open("a") as conf:
            conf.write(_SETTINGS + (_LINUX_SETTINGS if sys.platform == "linux" else ""))
        draft.rename(self._cluster)

    def _start(self, running: BinaryIO) -> None:
        if not self._cluster.exists():
            self._create_cluster(running)
        # No server process is left, so a pid file is stale even if its number is in use again.
        (self._cluster / "postmaster.pid").unlink(missing_ok=True)
        with self._launching(self._cluster, running) as (path, options):
            self._supervise(path, options)

    def _supervise(self, path: str, options: dict[str, Any]) -> None:
        # A socket's path is limited to about 100 bytes, which rules out the data folder.
        sockets = tempfile.mkdtemp(prefix="cdr-pg-", dir="/tmp")
        if "user" in options:
            os.chown(sockets, options["user"], options["group"])
        command = [str(self._bin / "postgres"), "-D", path, "-p", _PORT, "-k", sockets, "-h", ""]
        job = {
            "command": command,
            "options": options,
            "clients_lock": str(self.folder / "clients.lock"),
            "socket_folder": sockets,
        }
        with (self.folder / "server.log").open("wb") as log:
            subprocess.run(
                [sys.executable, "-I", "-S", Path(__file__).with_name("supervisor.py")],
                input=json.dumps(job).encode(),
                stdout=log,
                stderr=log,
                pass_fds=options["pass_fds"],
                cwd="/",
            )
