"""From rows of text cells to named columns. What a file leaves open is asked for, not guessed."""

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import count, islice, takewhile

from cdr_pg.cli.files import cells
from cdr_pg.cli.files.source import SAMPLE_ROWS, File, Row, Source
from cdr_pg.errors import InvalidInputError

# The line that a record starts on, and its cells.
Record = tuple[int, list[str]]

_SAMPLE_CELLS = 200_000
_YEAR = re.compile(r"(1[89]|2[01])\d\d")


def sampled(records: Iterable[Record]) -> Iterator[Record]:
    size = 0
    for record in islice(records, SAMPLE_ROWS):
        yield record
        size += len(record[1]) + len(record[1][-1]) // 10
        if size > _SAMPLE_CELLS and record[0] > 3:
            return


def usual_width(sample: list[Record]) -> int:
    return max(Counter(len(r) for _, r in sample).items(), key=lambda item: item[::-1])[0]


def is_value(cell: str) -> bool:
    """Whether a cell is more likely data than a column's name."""
    return cells.looks_like_number(cell, untyped=True) or cells.looks_like_vector(cell)


def _filled(record: list[str]) -> int:
    return sum(1 for cell in record if cell.strip())


def _names_years(record: list[str], below: list[Record]) -> bool:
    """Whether a row's numbers are years in order, above numbers that are no years."""
    places = [n for n, cell in enumerate(record) if is_value(cell)]
    years = [int(record[n]) for n in places if _YEAR.fullmatch(record[n].strip())]
    under = [cell.strip() for _, row in below for n in places for cell in row[n : n + 1]]
    in_order = years in (sorted(set(years)), sorted(set(years), reverse=True))
    is_run = 1 < len(years) == len(places) and in_order and abs(years[1] - years[0]) <= 10
    return is_run and 2 * len(list(filter(_YEAR.fullmatch, under))) < len(under)


def _is_header(file: File, records: list[Record], id_column: str) -> bool:
    """Whether the first of the records is."""
    (line, record), *below = records
    names = [cell.strip() for cell in record if cell.strip()]
    numeric = list(filter(is_value, names))
    if not numeric or id_column.casefold() in map(str.casefold, names):
        return True
    # pandas numbers the columns that have no names, and leaves the index's name empty.
    counted = names == [*map(str, range(len(names)))]
    if counted and not record[0].strip():
        return True
    if len(numeric) < len(names) and _names_years(record, below):
        file.note(f"Line {line} names years, so it is the header; --no-header makes it data.")
        return True
    years = all(map(_YEAR.fullmatch, names)) and names == sorted(set(names))
    if len(numeric) == len(names) and (len(names) < 2 or not (counted or years)):
        file.note(f"Line {line} holds only numbers, so it is data; --header makes it the header.")
        return False
    raise file.error(line, "this may be a header or data; pass --header or --no-header")


def _names(file: File, header: Record) -> list[str]:
    line, record = header
    names = [cells.unprotect(cell)[0] for cell in record]
    counts = Counter(name.casefold() for name in names if name)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise file.error(line, f'two columns are called "{repeated[0]}"')
    return names


def _header(file: File, sample: list[Record], options: Namespace) -> int | None:
    """The header's position in the sample, below any title."""
    width, id_column = usual_width(sample), options.id_column or "id"

    def is_title(record: list[str], below: list[str]) -> bool:
        unnamed_index = width == 2 and not record[0].strip()
        if len(record) < width or _filled(record) + unnamed_index < min(2, width):
            return True
        # A spreadsheet pads a subtitle to the table's width, so look for names that reach further.
        reach = max(n for n, cell in enumerate(record, start=1) if cell.strip())
        return _filled(record) == 2 and _filled(below[reach:]) > 0 and not any(map(is_value, below))

    records = [record for _, record in sample]
    below = [next((r for r in records[n:] if _filled(r) > 2), []) for n in range(len(records))]
    start = next((n for n, record in enumerate(records) if not is_title(record, below[n])), 0)
    # A title has one or two cells. More are taken for a row that has lost some.
    if any(_filled(record) > 2 for _, record in sample[:start]):
        start = 0
    if options.header is not None:
        return start if options.header else None
    if _is_header(file, sample[start:], id_column):
        return start
    return 0 if start and _is_header(file, sample, id_column) else None


def _name_index(names: list[str], sample: list[Record]) -> tuple[str, ...]:
    """Names the leading columns that have values but no name: the row labels of pandas and R."""
    taken = set(map(str.casefold, names))
    free = (n for n in (f"index_{k}" if k > 1 else "index" for k in count(1)) if n not in taken)
    index = []
    for position in takewhile(lambda n: not names[n], range(len(names))):
        if any(record[position].strip() for _, record in sample if position < len(record)):
            names[position] = next(free)
            index.append(names[position])
    return tuple(index)


def table(
    file: File,
    records: Callable[[], Iterator[Record]],
    options: Namespace,
    delimiter: str | None = None,
) -> Source:
    """`records` starts again on each call, and leaves out blank ones."""
    sample = list(sampled(records()))
    if not sample:
        raise InvalidInputError(f"{file.name} is empty")
    header = _header(file, sample, options)
    if header is None:
        names, skipped = [str(n + 1) for n in range(usual_width(sample))], 0
    else:
        names, skipped = _names(file, sample[header]), header + 1
        for line, _ in sample[:header]:
            file.note(f"Skipped line {line}, above the header.")
    index = _name_index(names, sample[skipped:])

    def rows() -> Iterator[Row]:
        unnamed = [n for n, name in enumerate(names) if not name]
        needed = max((n + 1 for n, name in enumerate(names) if name), default=0)
        for line, record in islice(records(), skipped, None):
            if len(record) < needed or _filled(record[len(names) :]):
                raise file.error(line, f"there are {len(record)} cells, but {needed} columns")
            for n in unnamed:
                if n < len(record) and record[n].strip():
                    raise file.error(line, f"column {n + 1} has a value, but no name")
            row = dict(zip(names, record, strict=False))
            row.pop("", None)
            yield line, row

    return Source(file, rows, "line", True, header is not None, delimiter, index)
