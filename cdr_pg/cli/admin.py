"""The commands that set a database up and look after it."""

import os
import signal
import subprocess
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict

from psycopg.conninfo import conninfo_to_dict, make_conninfo
from psycopg.errors import Diagnostic

from cdr_pg.cli import opening, output
from cdr_pg.errors import Error, InvalidInputError
from cdr_pg.store.connection.target import as_folder
from cdr_pg.store.database import Database, connect
from cdr_pg.store.schema import scripts
from cdr_pg.store.search.space import Space

_COMPACT = "SELECT index_name::text FROM cdr.indexes WHERE compact ORDER BY 1"


def install(options: Namespace) -> None:
    """Create or upgrade the cdr schema."""
    with connect(options.db) as db:
        db.install(plpython=options.plpython, native=options.native, portable=options.portable)
    output.note("The cdr schema is up to date.")


def sql(options: Namespace) -> None:
    """Print the install and upgrade script, for psql or a migration tool."""
    if options.extension is None:
        print(scripts.install_script() + (scripts.plpython_script() if options.plpython else ""))
        return
    options.extension.mkdir(parents=True, exist_ok=True)
    for name, text in scripts.extension_files().items():
        (options.extension / name).write_text(text, encoding="utf-8")
        output.note(f"Wrote {options.extension / name}")


@contextmanager
def _notices(db: Database) -> Iterator[None]:
    """Passes on what the server says, such as which index it chose and why."""

    def tell(notice: Diagnostic) -> None:
        parts = notice.message_primary, notice.message_detail, notice.message_hint
        # PostgreSQL's own "does not exist, skipping" tells the user nothing.
        if not (parts[0] or "").endswith("skipping"):
            output.note("\n".join(filter(None, parts)))

    with db._session.hold() as connection:
        connection.add_notice_handler(tell)
    try:
        yield
    finally:
        connection.remove_notice_handler(tell)


def index(options: Namespace) -> None:
    """Build the index that serves all weights."""
    switches = options.concurrently, options.rebuild, options.portable
    settings = options.source, options.compact, options.field_graphs, options.dims
    if options.drop and (any(switches) or any(value is not None for value in settings)):
        output.note("The options that say how to build an index do not apply to --drop.")
    with opening.existing_database(options) as db, output.progress_bar() as progress, _notices(db):
        target = opening.target(db, options)
        if options.drop:
            target.drop_index()
        else:
            target.create_index(
                concurrently=options.concurrently,
                rebuild=options.rebuild,
                progress=progress,
                source=options.source,
                field_graphs=options.field_graphs,
                dims=options.dims,
                compact=options.compact,
                portable=options.portable or None,
            )
    output.note(f"{options.name} has {'no' if options.drop else 'an'} index.")


def refit(options: Namespace) -> None:
    """Measure the scales of a space again, and rebuild its index."""
    with opening.existing_database(options) as db:
        if not isinstance(space := opening.target(db, options), Space):
            raise InvalidInputError(f"{options.name} has no scales; `load --scale` gives it some")
        space.refit()
    output.note(f"The scales of {options.name} fit its rows.")


def embed(options: Namespace) -> None:
    """Make the vectors of texts that are new or have changed."""
    with opening.existing_database(options) as db:
        if not isinstance(space := opening.target(db, options), Space):
            raise InvalidInputError(f"{options.name} has no space; `load --embed` makes one")
        fill_vectors(space)


def fill_vectors(space: Space) -> None:
    try:
        with output.progress_bar() as progress:
            count = space.embed(progress=progress)
    except KeyboardInterrupt:
        output.note(f"What is embedded is kept, and `cdr-pg embed {space.table}` does the rest.")
        raise
    output.note(f"Embedded {count} text{'s' * (count != 1)}.")


def maintain(options: Namespace) -> int:
    """Do the upkeep that is due, such as fitting and indexing. It is safe to run from cron."""
    with opening.existing_database(options) as db, output.progress_bar() as progress:
        repairs = db.maintain(dry_run=options.dry_run, progress=progress)
    if options.format != "table":
        columns = ["subject", "problem", "action", "error"]
        output.show([asdict(repair) for repair in repairs], columns, options.format)
    else:
        for repair in repairs:
            verb = "would run" if options.dry_run else "tried" if repair.error else "ran"
            print(f"{repair.subject}: {repair.problem}\n    {verb}: {repair.action}")
            if repair.error:
                print(f"    failed: {repair.error}")
    return int(any(repair.error for repair in repairs))


def doctor(options: Namespace) -> int:
    """Look for stale sketches, unfit indexes and other problems, and give the remedies."""
    with opening.existing_database(options) as db:
        findings = db.doctor(thorough=options.thorough)
        # Doctor also examines a database whose schema is missing, or of an older release.
        with suppress(Error):
            for (name,) in db._session.rows(_COMPACT):
                output.note(f"Index {name} is compact.")
    if options.format != "table":
        output.show([asdict(f) for f in findings], ["subject", "problem", "remedy"], options.format)
    else:
        lines = [f"{f.subject}: {f.problem}\n    remedy: {f.remedy}" for f in findings]
        print("\n".join(lines) or "No problems found.")
    return 3 if findings else 0


def psql(options: Namespace) -> int:
    """Open psql on the database; an embedded server runs until psql ends."""
    with opening.existing_database(options) as db:
        program, environment = "psql", dict(os.environ)
        if as_folder(options.db) is not None:
            from cdr_pg.store.embedded import binaries

            program = str(binaries.bin_folder() / "psql")
            environment = binaries.environment(binaries.bin_folder())
        # Other users can read a process's arguments, but not its environment.
        parts = conninfo_to_dict(db.dsn)
        if password := parts.pop("password", None):
            environment["PGPASSWORD"] = str(password)
        command = [program, "-d", make_conninfo("", **parts), *options.arguments]
        with subprocess.Popen(command, env=environment) as process:
            # Ctrl-C is psql's: it cancels a query.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            return process.wait()
