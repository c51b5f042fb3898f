"""The commands that set a database up and look after it."""

import os
import signal
import subprocess
from argparse import Namespace
from dataclasses import asdict

from psycopg.conninfo import conninfo_to_dict, make_conninfo

from cdr_pg.cli import opening, output
from cdr_pg.errors import NotFoundError
from cdr_pg.store.connection.target import as_folder
from cdr_pg.store.database import connect
from cdr_pg.store.schema import scripts

_INFO = """
SELECT a.table_name::text, a.column_name, a.has_originals, m.dims, m.fields,
    CASE WHEN m.lossless THEN 1
        ELSE round(m.dims / (2.0 * m.blocks * m.rows_per_block), 2) END::float8,
    (SELECT min(index_name::text) FROM cdr.indexes i
     WHERE (i.table_name, i.column_name) = (a.table_name, a.column_name) AND valid),
    (SELECT round(sum(pg_total_relation_size(part)) / 1e6, 1)::float8 FROM (
        SELECT a.table_name UNION SELECT relid FROM pg_partition_tree(a.table_name)
    ) AS parts (part))
FROM cdr.attachments a JOIN cdr.matrices m ON m.name = a.matrix
JOIN pg_class c ON c.oid = a.table_name
WHERE NOT a.is_move_target AND c.relname = coalesce($1::name, c.relname)
    AND has_schema_privilege(c.relnamespace, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
ORDER BY 1, 2
"""


def install(options: Namespace) -> None:
    """Create or upgrade the cdr schema."""
    with connect(options.db) as db:
        db.install(plpython=options.plpython)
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


def index(options: Namespace) -> None:
    """Build the index that serves all weights."""
    with opening.existing_database(options) as db, output.progress_bar() as progress:
        column = opening.column(db, options)
        if options.drop:
            column.drop_index()
        else:
            column.create_index(
                concurrently=options.concurrently, rebuild=options.rebuild, progress=progress
            )
    output.note(f"{options.name} has {'no' if options.drop else 'an'} index.")


def info(options: Namespace) -> None:
    """List collections and attached columns."""
    columns = ["table", "column", "originals", "dims", "fields", "compression", "index", "size_mb"]
    with opening.existing_database(options) as db:
        rows = [dict(zip(columns, r, strict=True)) for r in db._session.rows(_INFO, options.name)]
        for row in rows:
            row["rows"] = db._session.value(f"SELECT count(*) FROM {row['table']}")
    if options.name is not None and not rows:
        raise NotFoundError(f'there is no collection or attached table "{options.name}"')
    output.show(rows, [*columns[:2], "rows", *columns[2:]], options.format)


def doctor(options: Namespace) -> int:
    """Look for stale sketches, unfit indexes and other problems, and give the remedies."""
    with opening.existing_database(options) as db:
        findings = db.doctor(thorough=options.thorough)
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
