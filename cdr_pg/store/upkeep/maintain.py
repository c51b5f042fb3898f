"""Doing the upkeep that `doctor` describes, while the tables stay in use."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from cdr_pg.errors import Error
from cdr_pg.store.connection.session import Session, literal
from cdr_pg.store.results import Finding, OnProgress, Progress
from cdr_pg.store.schema import installation, notices
from cdr_pg.store.search import sketching
from cdr_pg.store.upkeep import doctor

# Writes queue behind a step that waits for a lock, so it gives way after each of these. PostgreSQL
# cancels an autovacuum that is in the way after one second.
_LOCK_WAITS = (0.1, 0.25, 0.5, 1.25, 1.25)
_LOCK_NOT_AVAILABLE = "55P03"
_BATCH_ROWS = 1000
_LOCK_KEY = "hashtextextended('cdr_pg maintain ' || $1::oid, 0)"
# Someone's concurrent build looks like one that was interrupted.
_IS_OURS_TO_DO = """
SELECT cdr._owns_table($1::oid) AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_stat_progress_create_index
    WHERE datname = current_database() AND relid = ANY (cdr._with_descendants($1::oid)))
"""
_MATRIX = """
SELECT matrix FROM cdr.attachments
WHERE table_name = $1::regclass AND column_name = $2 AND NOT is_move_target
"""


@dataclass(frozen=True, slots=True)
class Repair:
    """What `maintain` did about a problem. `action` is the SQL that has the same effect.

    `error` says why it failed, and is None if it did not.
    """

    subject: str
    problem: str
    action: str
    error: str | None = None


@dataclass(frozen=True, slots=True)
class _Job:
    """A remedy only chooses what is done. It is never run, since the owner has a say in it."""

    session: Session
    table: str
    finding: Finding
    progress: OnProgress | None

    @property
    def name(self) -> str:
        return self.finding.subject.removeprefix(f"{self.table}.")

    def briefly(self, statement: str, *params: object) -> list[tuple[str, ...]]:
        """One transaction, tried again later if it cannot soon have its locks."""
        waits = list(_LOCK_WAITS)
        while True:
            wait = waits.pop(0)
            try:
                with self.session.transaction():
                    self.session.rows("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
                    self.session.rows(f"SET LOCAL lock_timeout = {round(1000 * wait)}")
                    self.session.rows("SELECT cdr._prepare_citus($1::regclass)", self.table)
                    return self.session.rows(statement, *params)
            except Error as error:
                if error.sqlstate != _LOCK_NOT_AVAILABLE or not waits:
                    raise
            time.sleep(4 * wait)

    def reclaim(self) -> None:
        self.briefly("SELECT cdr.reclaim($1::regclass)", self.table)

    def add_constraint(self) -> None:
        dropped = "SELECT unnest(statements) FROM cdr._dropped_constraints($1::regclass)"
        for (statement,) in self.session.rows(dropped, self.table):
            self.briefly(statement)

    def refit(self) -> None:
        self.briefly("SELECT cdr._refit_alone($1::regclass, $2)", self.table, self.name)

    def attach(self) -> None:
        attach = f"SELECT cdr.attach($1::regclass, $2, ({_MATRIX}), fill => false)"
        self.briefly(attach, self.table, self.name)
        if "recheck => true" in self.finding.remedy:
            self.backfill()

    def backfill(self) -> None:
        recheck = "recheck => true" in self.finding.remedy
        sketching.backfill(self.session, self.table, self.name, _BATCH_ROWS, recheck, self.progress)

    def build(self) -> None:
        dropped = "SELECT arguments FROM cdr._dropped_indexes($1::regclass) WHERE name = $2"
        options = re.findall(
            r", (?:dims => \d+|rebuild => true|portable => true|source => 'sketches')",
            self.finding.remedy,
        )
        arguments = self.session.value(dropped, self.table, self.name) or (
            f"{literal(self.table)}, {literal(self.name)}{''.join(options)}"
        )
        steps = self.briefly(f"SELECT cdr.index_statements({arguments})")
        for done, (step,) in enumerate(steps):
            if self.progress:
                self.progress(Progress(f"indexing {self.finding.subject}", done, len(steps)))
            if step.startswith("CREATE INDEX CONCURRENTLY"):
                self.session.rows(step)
            else:
                self.briefly(step)

    def calibrate(self) -> None:
        self.briefly("SELECT cdr.calibrate($1::regclass, $2)", self.table, self.name)


# How each remedy is carried out, in the order in which they are best done.
_ACTIONS: dict[str, Callable[[_Job], None]] = {
    r"SELECT cdr\.reclaim\(.*": _Job.reclaim,
    r"ALTER TABLE .* ADD CONSTRAINT .*": _Job.add_constraint,
    r"SELECT cdr\.refit_space\(.*": _Job.refit,
    r"SELECT cdr\.attach\(.*": _Job.attach,
    r"CALL cdr\.backfill\(.*\);": _Job.backfill,
    r"SELECT cdr\.create_index\(.*": _Job.build,
    r"SELECT cdr\.calibrate\(.*": _Job.calibrate,
}


def run(session: Session, dry_run: bool, progress: OnProgress | None) -> list[Repair]:
    installation.require(session)
    if not dry_run:
        session.require_autocommit("maintain")
    if found := doctor.impostors(session):
        return [Repair(each.subject, each.problem, "", each.remedy) for each in found]
    repairs: list[Repair] = []
    with session.hold(), notices.logged(session, "WARNING"):
        for table, oid in doctor.tables(session):
            with _turn(session, oid) as is_ours:
                if is_ours:
                    repairs += _of_table(session, table, oid, dry_run, progress)
    return repairs


@contextmanager
def _turn(session: Session, oid: int) -> Iterator[bool]:
    """Whether the table is the caller's, and nobody else is at work on it."""
    if not session.value(f"SELECT pg_try_advisory_lock({_LOCK_KEY})", oid):
        yield False
        return
    try:
        yield session.value(_IS_OURS_TO_DO, oid)
    finally:
        # A lost connection has released it.
        with suppress(Error):
            session.rows(f"SELECT pg_advisory_unlock({_LOCK_KEY})", oid)


def _due(findings: list[Finding]) -> Iterator[tuple[Finding, Callable[[_Job], None]]]:
    # A new fit would hide a fault in what writes a field, and whoever disabled a trigger meant it.
    faulty = {found.subject for found in findings if found.remedy.startswith("/*")}
    paused = {found.subject for found in findings if "trigger is disabled" in found.problem}
    for pattern, action in _ACTIONS.items():
        for found in findings:
            is_held = found.subject in paused or (found.subject in faulty and action is _Job.refit)
            if re.fullmatch(pattern, found.remedy, re.DOTALL) and not is_held:
                yield found, action


def _of_table(
    session: Session, table: str, oid: int, dry_run: bool, progress: OnProgress | None
) -> Iterator[Repair]:
    """One repair may call for the next, or cure others, so the table is examined after each."""
    tried: set[tuple[str, str]] = set()
    failed: set[str] = set()
    findings = doctor.of_table(session, table, oid, thorough=False)
    for found in findings:
        if found.problem.startswith(doctor.UNCHECKED):
            yield Repair(found.subject, doctor.UNCHECKED, "", found.problem)
    while due := [
        (found, action)
        for found, action in _due(findings)
        if (found.subject, found.remedy) not in tried and found.subject not in failed
    ]:
        found, action = due[0]
        tried.add((found.subject, found.remedy))
        error = None
        if not dry_run:
            try:
                action(_Job(session, table, found, progress))
                findings = doctor.of_table(session, table, oid, thorough=False)
            except Error as cause:
                error = str(cause)
                failed.add(found.subject)
        yield Repair(found.subject, found.problem, found.remedy, error)
