"""The command line's arguments."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cdr_pg._version import __version__
from cdr_pg.cli import (
    admin,
    changing,
    demo,
    explore,
    exporting,
    kinds,
    listing,
    loading,
    measuring,
    searching,
)
from cdr_pg.cli.files import formats
from cdr_pg.embedding import DEFAULT_MODEL

_WEIGHTS = "1,0.5,2 gives one weight for each dimension; price=2,rooms=0.5 names fields"
_FILTER = "such as city=Oslo or 'price<=20', or JSON with operators; may be repeated"

AddArgument = Callable[..., object]


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _sizes(text: str) -> dict[str, int]:
    pairs = [part.rpartition("=") for part in _names(text)]
    sizes = {name: int(size) for name, _, size in pairs if name and size.isdecimal()}
    if len(sizes) < len(pairs):
        raise argparse.ArgumentTypeError("name each field once, like title=256,body=256")
    return sizes


def _caps(text: str) -> list[tuple[str, float]]:
    try:
        return [(name, float(cap)) for name, _, cap in (p.rpartition("=") for p in _names(text))]
    except ValueError:
        raise argparse.ArgumentTypeError("write FIELD=NUMBER, like area=30") from None


_REPEATED: dict[str, Any] = {"action": "append", "default": []}
_LIST: dict[str, Any] = {"action": "extend", "default": [], "type": _names}
_COUNT: dict[str, Any] = {"type": int, "default": 0}
_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}


def _load_options(add: AddArgument) -> None:
    add("file", metavar="FILE", type=Path, help="a file, a Parquet folder, or - for standard input")
    add("--scale", action="store_true", help="make columns in different units comparable")
    add("--guess", action="store_true", help="with --scale, take the options that load suggests")
    add("--replace", action="store_true", help="load afresh, in place of an existing collection")
    add("--categories", metavar="A,B", help="also compare these, as equal or not", **_LIST)
    add(
        "--kind",
        dest="kinds",
        metavar="A=KIND",
        help="log, count, time, category, tags, text, cosine or number; "
        "or body=text:english, or place=geo:LAT,LON",
        **_LIST | {"type": kinds.parse},
    )
    add("--embed", metavar="A,B", help="compare these texts by their meaning", **_LIST)
    add("--model", help=f"for --embed, a folder or a name on the hub (default: {DEFAULT_MODEL})")
    add(
        "--cap",
        dest="caps",
        metavar="A=D",
        help="differences past D count as D",
        **_LIST | {"type": _caps},
    )
    add("--missing", choices=["skip", "keep"], help="what to do with rows that miss a value")
    add("--verbatim", metavar="A,B", help="categories in which NA is a value", **_LIST)
    add("--columns", metavar="A,B", help="the columns to compare; e0..e9 is a range", **_LIST)
    add("--metadata", metavar="A,B", help="columns to keep, but not compare", **_LIST)
    add("--id", dest="id_column", metavar="COLUMN", help='the key column (default: "id")')
    add("--id-type", choices=["integer", "text", "uuid"], help="default: what the ids look like")
    add("--first-id", type=int, metavar="N", help="number the rows of a file without ids from N")
    add("--compression", type=float, help="default: 1 (lossless) up to 128 dimensions, else 4")
    add("--sketches-only", action="store_true", help="do not keep the original vectors")
    add("--no-sketches", action="store_true", help="keep only the original vectors")
    add("--format", dest="file_format", choices=formats.READERS, help="default: by FILE's ending")
    add("--sheet", help="the sheet of a workbook (default: the first)")
    add("--encoding", help="such as cp1252 (default: UTF-8 or UTF-16)")
    add("--delimiter", help="default: detected")
    add("--quoting", choices=["csv", "none", "backslash"], help="default: detected")
    add("--decimal", choices=[".", ","], help="the decimal mark (default: detected)")
    add(
        "--date-format",
        metavar="F",
        help="DMY, MDY, YMD or a pattern like %%d.%%m.%%Y",
        **_REPEATED,
    )
    add("--past", metavar="A,B", help="dates whose two-digit years are never ahead", **_LIST)
    add("--skip-first", metavar="N", help="leave out the first rows, such as units", **_COUNT)
    add("--skip-last", metavar="N", help="leave out the last rows, such as totals", **_COUNT)
    add("--header", help="default: detected", **_SWITCH)


def _search_options(add: AddArgument) -> None:
    add(
        "--like",
        metavar="ROW",
        help="an id, a name or COLUMN=VALUE; repeat it to learn weights",
        **_REPEATED,
    )
    add(
        "--unlike",
        metavar="ROW",
        help="a row that is not wanted, to learn weights from",
        **_REPEATED,
    )
    add(
        "--query",
        help="price=3,rooms=2 names fields, and 'price<=3' asks for at most 3; "
        "3,2 is the whole vector (--query=-3,2 for a minus)",
        **_REPEATED,
    )
    add("--text", help="words for every field of text, and every field with a model", **_REPEATED)
    add("--weights", help=_WEIGHTS, **_REPEATED)
    add("--shares", help="squared weights; a field that is not named has none", **_REPEATED)
    add("--limit", type=int, help="default: 10, or no limit with --max-distance")
    add("--max-distance", type=float, metavar="D")
    add("--filter", help=_FILTER, **_REPEATED)
    add("--after", metavar="ID", help="the next page: the rows that come after this one")
    add("--group-by", metavar="KEY", help="only the nearest row for each value of a key or column")
    add("--per-group", type=int, metavar="N", help="with --group-by, up to N rows of each group")
    add("--diversity", type=float, metavar="D", help="from 0 to 1: prefer rows unlike each other")
    _effort_options(add)
    add("--exact", action="store_true", help="score every row")


def _effort_options(add: AddArgument) -> None:
    add("--metric", choices=["l2", "l1", "cosine", "ip"], help="of a vector column (default: l2)")
    add("--recall", type=float, metavar="R", help="the share of true neighbours to aim at")
    add("--candidates", type=int, metavar="N", help="rows to re-rank (default: calibrated)")


def _row_options(add: AddArgument) -> None:
    add("--id", help="a row's id; may be repeated", **_REPEATED)
    add("--filter", help=_FILTER, **_REPEATED)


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
    ) -> AddArgument:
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
            sub.add_argument("name", metavar="NAME", help="a collection, or another table")
        if "column" in shared:
            sub.add_argument("--column", help="its vector column or space, if it has several")
            sub.add_argument("--schema", help="its schema")
        if "fields" in shared:
            sub.add_argument(
                "--fields", type=_sizes, metavar="A=N,B=N", help="name the parts of a vector column"
            )
            sub.add_argument("--key", metavar="A,B", help="the key columns of a view", **_LIST)
        if "format" in shared:
            sub.add_argument("--format", choices=["table", "json", "csv"], default="table")
        return sub.add_argument

    add = command("install", admin.install, "db")
    add("--plpython", action="store_true", help="also install the PL/Python functions")
    add("--native", action="store_true", help="also create the extension cdr_native")
    add("--portable", action="store_true", help="convert its indexes, and drop cdr_native")

    add = command("sql", admin.sql)
    add("--plpython", action="store_true", help="also install the PL/Python functions")
    add("--extension", metavar="DIR", type=Path, help="write the files for CREATE EXTENSION here")

    _load_options(command("load", loading.load, "db", "name"))

    add = command("search", searching.search, "db", "name", "column", "fields", "format")
    _search_options(add)
    add("--include", metavar="A,B", help="show these columns, or keys of the metadata", **_LIST)
    add("--flat", action="store_true", help="in CSV and JSON, a column for each value")
    add("--parts", action="store_true", help="give every field's value and term, in any format")

    _search_options(
        command("explain", searching.explain, "db", "name", "column", "fields", "format")
    )

    add = command("index", admin.index, "db", "name", "column", "fields")
    add("--concurrently", action="store_true", help="do not block writes")
    add("--rebuild", action="store_true", help="replace an existing index")
    add("--drop", action="store_true", help="drop the index instead")
    add("--portable", action="store_true", help="an index that needs no cdr_native")
    add("--source", choices=["originals", "sketches"], help="what to index")
    add("--compact", help="a far smaller index, for embeddings (default: by the width)", **_SWITCH)
    add("--field-graphs", help="a further graph for each field (default: by the data)", **_SWITCH)
    add("--dims", type=int, metavar="N", help="the width to index, if the column declares none")

    command("refit", admin.refit, "db", "name", "column")

    command("embed", admin.embed, "db", "name", "column")

    add = command("maintain", admin.maintain, "db", "format")
    add("--dry-run", action="store_true", help="only say what is due")

    add = command("evaluate", measuring.evaluate, "db", "name", "column", "fields", "format")
    add("--weights", help=f"typical weights; repeat it for more sets. {_WEIGHTS}", **_REPEATED)
    add("--shares", help="typical shares, in place of weights", **_REPEATED)
    add("--limit", type=int, default=10, help="neighbours for each query (default: 10)")
    add(
        "--queries",
        default="100",
        metavar="N_OR_FILE",
        help="how many stored rows to try (default: 100), or a file of your own searches",
    )
    add("--filter", help=_FILTER, **_REPEATED)
    _effort_options(add)

    add = command("fit-weights", measuring.fit_weights, "db", "name", "column", "fields", "format")
    add("log", metavar="FILE", type=Path, help="a row for each search: query, chosen and shown")

    add = command("tune", measuring.tune, "db", "name", "column", "fields", "format")
    add("--weights", help=f"typical weights; repeat it for more sets. {_WEIGHTS}", **_REPEATED)
    add("--target", type=float, default=0.95, help="the recall to reach (default: 0.95)")
    add("--limit", type=int, default=10, help="neighbours for each query (default: 10)")
    add("--sample-rows", type=int, default=50_000, metavar="N")
    add("--plot", type=Path, metavar="FILE", help="draw recall against time")
    add("--evaluate", action="store_true", help="do what the command `evaluate` does")

    add = command("update", changing.update, "db", "name")
    _row_options(add)
    add("--set", metavar="KEY=VALUE", help="a JSON value, or else text", **_REPEATED)
    add("--unset", metavar="KEY", help="remove this key", **_REPEATED)

    _row_options(command("delete", changing.delete, "db", "name"))

    command("drop", changing.drop, "db", "name")

    add = command("export", exporting.export, "db", "name")
    add("file", metavar="FILE", type=Path, help=".csv, .tsv, .jsonl, .parquet or .npy")
    add("--flat", action="store_true", help="a column for each key of the metadata, for people")
    add("--force", action="store_true", help="replace an existing file")

    add = command("info", listing.info, "db", "format")
    add("name", metavar="NAME", nargs="?", help="only this table")

    add = command("doctor", admin.doctor, "db", "format")
    add("--thorough", action="store_true", help="check every sketch, not a sample")

    add = command("explore", explore.run, "db", "name", "column", "fields")
    add("--port", type=int, default=0, help="the port on 127.0.0.1 (default: any free one)")
    add("--title", metavar="COLUMN", help="the column that names a row (default: the likeliest)")

    add = command("demo", demo.run)
    add("--db", metavar="DIR_OR_DSN", default=demo.DEFAULT_FOLDER, help="default: %(default)s")
    add("--picture", type=Path, default=Path("cdr-pg-demo.png"), metavar="FILE")

    add = command("psql", admin.psql, "db")
    add("arguments", nargs="*", metavar="ARG", help="passed on to psql; put -- before them")
    return parser
