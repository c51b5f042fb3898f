"""The command line's arguments."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

from cdr_pg._version import __version__
from cdr_pg.cli import admin, demo, exporting, loading, query
from cdr_pg.cli.files import formats

_WEIGHTS = "1,0.5,2 gives one weight for each dimension; price=2,rooms=0.5 names fields"


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cdr-pg",
        description="Nearest-neighbour search in PostgreSQL where every query brings its weights.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cdr-pg {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(
        name: str, run: Callable[[argparse.Namespace], int | None], *shared: str
    ) -> Callable[..., object]:
        """Adds a command with some shared arguments, and returns its `add_argument`."""
        sub = commands.add_parser(
            name, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        sub.set_defaults(run=run)
        if "db" in shared:
            sub.add_argument(
                "--db",
                metavar="DIR_OR_DSN",
                default=os.environ.get("CDR_PG_DB", ""),
                help="a data folder or a DSN (default: $CDR_PG_DB, then the PG* variables)",
            )
        if "name" in shared:
            sub.add_argument("name", metavar="NAME", help="the collection")
        if "column" in shared:
            sub.add_argument("--column", help="take NAME as any table, with this attached column")
            sub.add_argument("--schema", help="that table's schema")
        if "format" in shared:
            sub.add_argument("--format", choices=["table", "json", "csv"], default="table")
        return sub.add_argument

    add = command("install", admin.install, "db")
    add("--plpython", action="store_true", help="also install the PL/Python functions")

    add = command("sql", admin.sql)
    add("--plpython", action="store_true", help="also install the PL/Python functions")
    add("--extension", metavar="DIR", type=Path, help="write the files for CREATE EXTENSION here")

    add = command("load", loading.load, "db", "name")
    add(
        "file",
        metavar="FILE",
        type=Path,
        help="a file, a folder of Parquet files, or - for standard input",
    )
    add("--missing", choices=["skip"], help="leave out the rows that miss a value")
    add("--compression", type=float, help="default: 1 (lossless) up to 128 dimensions, else 4")
    add("--sketches-only", action="store_true", help="do not keep the original vectors")
    add("--id", dest="id_column", metavar="COLUMN", help='the key column (default: "id")')
    add("--id-type", choices=["integer", "text", "uuid"], help="default: what the ids look like")
    add("--first-id", type=int, metavar="N", help="number the rows of a file without ids from N")
    add("--columns", type=_names, metavar="A,B", help="the columns to compare; e0..e9 is a range")
    add("--metadata", type=_names, metavar="A,B", default=[], help="columns to keep as metadata")
    add(
        "--format",
        dest="file_format",
        choices=formats.READERS,
        help="default: by the file's ending",
    )
    add("--sheet", help="the sheet of a workbook (default: the first)")
    add("--encoding", help="such as cp1252 (default: UTF-8 or UTF-16)")
    add("--delimiter", help="default: detected")
    add("--quoting", choices=["csv", "none", "backslash"], help="default: detected")
    add("--decimal", choices=[".", ","], help="the decimal mark (default: detected)")
    add("--header", action=argparse.BooleanOptionalAction, help="default: detected")

    commands.choices["load"].set_defaults(scale=False, categories=[], kinds={})

    add = command("search", query.search, "db", "name", "column", "format")
    add("--like", metavar="ID", help="use this stored row as the query")
    add("--query", metavar="X,Y,Z", help="the query vector; write --query=-1,2 for a leading minus")
    add("--weights", help=_WEIGHTS)
    add("--limit", type=int, help="default: 10, or no limit with --max-distance")
    add("--max-distance", type=float, metavar="D")
    add("--filter", action="append", default=[], metavar="KEY=VALUE", help="match metadata")
    add("--candidates", type=int, metavar="N", help="rows to re-rank (default: calibrated)")
    add("--exact", action="store_true", help="score every original vector")

    add = command("index", admin.index, "db", "name", "column")
    add("--concurrently", action="store_true", help="do not block writes")
    add("--rebuild", action="store_true", help="replace an existing index")
    add("--drop", action="store_true", help="drop the index instead")

    add = command("tune", query.tune, "db", "name", "column", "format")
    add("--weights", action="append", help=f"typical weights; may be repeated. {_WEIGHTS}")
    add("--target", type=float, default=0.95, help="the recall to reach (default: 0.95)")
    add("--limit", type=int, default=10, help="neighbours for each query (default: 10)")
    add("--sample-rows", type=int, default=50_000, metavar="N")
    add("--plot", type=Path, metavar="FILE", help="draw recall against time")
    add("--evaluate", action="store_true", help="only measure the column and index as they are")

    add = command("export", exporting.export, "db", "name")
    add("file", metavar="FILE", type=Path, help=".csv, .tsv, .jsonl, .parquet or .npy")
    add("--force", action="store_true", help="replace an existing file")

    add = command("info", admin.info, "db", "format")
    add("name", metavar="NAME", nargs="?", help="only this table")

    add = command("doctor", admin.doctor, "db", "format")
    add("--thorough", action="store_true", help="check every sketch, not a sample")

    add = command("demo", demo.run)
    add("--db", metavar="DIR_OR_DSN", help="default: a temporary folder")
    add("--picture", type=Path, default=Path("cdr-pg-demo.png"), metavar="FILE")

    add = command("psql", admin.psql, "db")
    add("arguments", nargs="*", metavar="ARG", help="passed on to psql; put -- before them")
    return parser
