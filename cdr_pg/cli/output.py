"""Results on standard output, for people or programs; notes and progress on standard error."""

import csv
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from cdr_pg.cli.files.cells import protect
from cdr_pg.store.results import OnProgress, Progress


def note(message: str) -> None:
    print(message, file=sys.stderr)


def show(rows: Sequence[Mapping[str, Any]], columns: Sequence[str], output_format: str) -> None:
    if output_format == "json":
        print(json.dumps([{c: row[c] for c in columns} for row in rows], default=str))
    elif output_format == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_for_csv(row[c]) for c in columns] for row in rows)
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
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, dict | list) else str(value)
    # Stored text must not be able to move the cursor or recolour the terminal.
    return "" if value is None else text if text.isprintable() else repr(text)


@contextmanager
def progress_bar() -> Iterator[OnProgress]:
    """Drawn only on a terminal, and only once the work has taken a second."""
    with tqdm(disable=None, delay=1, leave=False, unit="", unit_scale=True) as bar:

        def report(progress: Progress) -> None:
            bar.total = progress.total
            bar.set_description(progress.phase, refresh=False)
            bar.update(progress.done - bar.n)

        yield report
