"""CSV and TSV as people save them. What a file leaves open is asked for, not guessed."""

import csv
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from cdr_pg.cli.files import cells, text
from cdr_pg.cli.files.source import SAMPLE_ROWS, Row, Source, error_at, shown
from cdr_pg.errors import InvalidInputError

Record = tuple[int, list[str]]

# In order of preference: a file of semicolons may hold as many decimal commas.
_DELIMITERS = "\t;|,"
_SAMPLE_CELLS = 200_000
_WITH_MARK = re.compile(r"\s*[-+−]?\d*([.,])\d+([eE][-+]?\d+)?\s*")
_MAYBE_THOUSANDS = re.compile(r"\s*[-+−]?[1-9]\d{0,2}[.,]\d{3}\s*")


def _records(path: Path, encoding: str | None, delimiter: str) -> Iterator[Record]:
    """Each record that is not blank, with the line that it starts on."""
    csv.field_size_limit(text.MAX_LINE)
    lines = text.lines(path, encoding)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        line = reader.line_num + 1
        try:
            record = next(reader, None)
        except csv.Error as error:
            raise error_at(path, line, f"the quotation marks do not match ({error})") from None
        if record is None:
            return
        if any(map(str.strip, record)) and not (line == 1 and record[0].startswith("sep=")):
            yield line, record


def _sample(records: Iterator[Record]) -> Iterator[Record]:
    size = 0
    for record in islice(records, SAMPLE_ROWS):
        yield record
        size += len(record[1]) + len(record[1][-1]) // 10
        if size > _SAMPLE_CELLS and record[0] > 3:
            return


def _delimiter(path: Path, encoding: str | None) -> str:
    """The one that gives the most records the same number of cells."""
    first_line = next(text.lines(path, encoding), "")
    if declared := re.match(r'"?sep=(.)', first_line):
        return declared[1]

    def agreement(delimiter: str) -> int:
        widths: Counter[int] = Counter()
        # A wrong delimiter may trip over quotes. A real fault is reported by the next reading.
        with suppress(InvalidInputError):
            widths.update(len(record) for _, record in _sample(_records(path, encoding, delimiter)))
        return max((count for width, count in widths.items() if width > 1), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else "\t" if path.suffix.lower() == ".tsv" else ","


def _filled(record: list[str]) -> int:
    return sum(1 for cell in record if cell.strip())


def _is_header(path: Path, first: Record, id_column: str) -> bool:
    line, record = first
    names = [cell.strip() for cell in record if cell.strip()]
    numeric = [n for n in names if cells.looks_like_number(n, True) or cells.looks_like_vector(n)]
    if not numeric or id_column.casefold() in map(str.casefold, names):
        return True
    if len(numeric) == len(names) and (len(names) < 2 or names != [*map(str, range(len(names)))]):
        return False
    raise error_at(path, line, "this may be a header or data; pass --header or --no-header")


def _names(path: Path, header: Record) -> list[str]:
    line, record = header
    names = [cells.unprotect(cell)[0] for cell in record]
    counts = Counter(name.casefold() for name in names if name)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise error_at(path, line, f'two columns are called "{repeated[0]}"')
    return names


def _decimal(path: Path, sample: list[Record], delimiter: str) -> str:
    """1,234 and 1.234 are each a thousand in some countries, so another cell must settle it."""
    marked = [
        (line, cell, match[1])
        for line, record in sample
        for cell in record
        if (match := _WITH_MARK.fullmatch(cell))
    ]
    votes = Counter(mark for _, cell, mark in marked if not _MAYBE_THOUSANDS.fullmatch(cell))
    if votes:
        return votes.most_common(1)[0][0]
    for line, cell, mark in marked:
        if mark == "," or delimiter == ";":
            raise error_at(
                path,
                line,
                f'in {shown(cell)}, "{mark}" may mark decimals or thousands; '
                f"pass --decimal {mark} or remove the thousands separators",
            )
    return "."


def read(path: Path, options: Namespace) -> Source:
    delimiter = {"\\t": "\t", "tab": "\t"}.get(options.delimiter, options.delimiter)
    if delimiter is None:
        delimiter = _delimiter(path, options.encoding)
    elif len(delimiter) != 1 or delimiter in '\r\n"':
        raise InvalidInputError(f"--delimiter must be one character, not {shown(delimiter)}")
    sample = list(_sample(_records(path, options.encoding, delimiter)))
    if not sample:
        raise InvalidInputError(f"{path} is empty")

    # A title has one cell, or fewer than the table below it.
    width, _ = max(Counter(len(r) for _, r in sample).items(), key=lambda item: item[::-1])
    start = next(
        (n for n, (_, r) in enumerate(sample) if len(r) >= width and _filled(r) >= min(2, width)), 0
    )
    has_header = options.header
    if has_header is None:
        has_header = _is_header(path, sample[start], options.id_column or "id")
    if not has_header or any(_filled(record) > 2 for _, record in sample[:start]):
        start = 0
        if options.header is None:
            has_header = _is_header(path, sample[0], options.id_column or "id")
    names = _names(path, sample[start]) if has_header else [str(n + 1) for n in range(width)]
    skipped = start + has_header

    def rows() -> Iterator[Row]:
        unnamed = [n for n, name in enumerate(names) if not name]
        needed = max(n + 1 for n, name in enumerate(names) if name)
        for line, record in islice(_records(path, options.encoding, delimiter), skipped, None):
            if len(record) < needed or _filled(record[len(names) :]):
                raise error_at(path, line, f"there are {len(record)} cells, but {needed} columns")
            for n in unnamed:
                if n < len(record) and record[n].strip():
                    raise error_at(path, line, f"column {n + 1} has a value, but no name")
            row = dict(zip(names, record, strict=False))
            row.pop("", None)
            yield line, row

    return Source(
        path,
        rows,
        decimal=options.decimal or _decimal(path, sample[skipped:], delimiter),
        has_header=has_header,
        notes=tuple(f"Skipped line {line}, above the header." for line, _ in sample[:start]),
    )
