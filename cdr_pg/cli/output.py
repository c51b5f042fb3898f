"""Results on standard output, for people or programs; notes and progress on standard error."""

import codecs
import csv
import io
import json
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from cdr_pg.cli.files.cells import flat_cell, protect
from cdr_pg.store.results import OnProgress, Progress

_MIDNIGHT = re.compile(r"^(\d{4}-\d\d-\d\d)T00:00:00$")


def note(message: str) -> None:
    print(message, file=sys.stderr)


def show(
    rows: Sequence[Mapping[str, Any]],
    columns: Sequence[str],
    output_format: str,
    *,
    flat: bool = False,
) -> None:
    if output_format == "json":
        print(json.dumps([{c: row[c] for c in columns} for row in rows], default=str))
    elif output_format == "csv":
        # An escape would change the data, so a program gets UTF-8 in place of bare ASCII.
        if isinstance(sys.stdout, io.TextIOWrapper):
            is_ascii = codecs.lookup(sys.stdout.encoding).name == "ascii"
            sys.stdout.reconfigure(encoding="utf-8" if is_ascii else None, errors="strict")
        writer = csv.writer(sys.stdout, lineterminator="\n")
        spell = flat_cell if flat else _for_csv
        writer.writerow(map(spell, columns) if flat else columns)
        writer.writerows([spell(row[c]) for c in columns] for row in rows)
    else:
        table([columns, *([row[c] for c in columns] for row in rows)])


def table(lines: Sequence[Sequence[Any]]) -> None:
    """Columns that line up. The first line is their names."""
    spelled = [list(map(for_people, line)) for line in lines]
    widths = [max(map(len, column)) for column in zip(*spelled, strict=True)]
    for line in spelled:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count} rows"


def _for_csv(value: Any) -> Any:
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    return protect(value) if isinstance(value, str) else value


def for_people(value: Any) -> str:
    if isinstance(value, tuple):
        # A key of several columns, as --like takes it.
        return ",".join(map(for_people, value))
    if isinstance(value, float):
        return f"{value:.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"
    if isinstance(value, list):
        return ", ".join(map(_nested, value))
    if isinstance(value, dict):
        return ", ".join(f"{for_people(key)}: {_nested(item)}" for key, item in value.items())
    text = "" if value is None else _MIDNIGHT.sub(r"\1", str(value))
    # Stored text must not be able to move the cursor or recolour the terminal.
    text, encoding = text if text.isprintable() else repr(text), sys.stdout.encoding or "utf-8"
    # A letter that the terminal lacks is escaped here, so that the columns still line up.
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _nested(value: Any) -> str:
    return f"({for_people(value)})" if isinstance(value, list | dict) else for_people(value)


def allow_any_letter() -> None:
    """Where the locale cannot write a letter, it is escaped."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")


@contextmanager
def progress_bar() -> Iterator[OnProgress]:
    """Drawn only on a terminal, and only once the work has taken a second."""
    with tqdm(disable=None, delay=1, leave=False, unit="", unit_scale=True) as bar:

        def report(progress: Progress) -> None:
            bar.total = progress.total
            bar.set_description(progress.phase, refresh=False)
            bar.update(progress.done - bar.n)

        yield report
