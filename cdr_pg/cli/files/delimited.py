"""Cutting text into cells: CSV, TSV and columns apart by spaces, as their writers spell them."""

import csv
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice

from cdr_pg.cli.files import cells, grid, text
from cdr_pg.cli.files.grid import Record
from cdr_pg.cli.files.source import File, Row, Source, shown
from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.layout import MAX_DIMS

# In order of preference: a file of semicolons may hold as many decimal commas.
_DELIMITERS = "\t;|,"
# The escapes of PostgreSQL's and MySQL's text format. No line holds NUL, so it can stand for null.
_ESCAPES = {"b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "v": "\v", "\\": "\\"}
_ESCAPE = re.compile(r"\\([bfnrtv\\])")
_NULL = "\0"


@dataclass(frozen=True)
class _Dialect:
    file: File
    encoding: str | None
    delimiter: str
    # "csv", "none" or "backslash", as for --quoting.
    quoting: str = "csv"

    def split(self, lines: Iterator[str]) -> Iterator[Record]:
        """Each record that is not blank."""
        csv.field_size_limit(text.MAX_LINE)
        reader = csv.reader(
            lines,
            delimiter=self.delimiter,
            quoting=csv.QUOTE_MINIMAL if self.quoting == "csv" else csv.QUOTE_NONE,
            skipinitialspace=True,
            strict=True,
        )
        while True:
            line = reader.line_num + 1
            try:
                record = next(reader, None)
            except csv.Error as error:
                cause = f"the quotation marks do not match ({error}); --quoting none keeps them"
                raise self.file.error(line, f"{cause} as text") from None
            if record is None:
                return
            if self.delimiter == " " and record[-1:] == [""]:
                record.pop()
            if self.quoting == "backslash":
                record = list(map(_unescaped, record))
            if any(map(str.strip, record)) and not (line == 1 and record[0].startswith("sep=")):
                yield line, record

    def records(self) -> Iterator[Record]:
        return self.split(text.lines(self.file, self.encoding))

    def agreement(self) -> int:
        """How many of the first records have the same number of cells."""
        widths: Counter[int] = Counter()
        # A wrong delimiter may trip over quotes. A real fault is reported by the next reading.
        with suppress(InvalidInputError):
            widths.update(len(record) for _, record in grid.sampled(self.records()))
        return max((count for width, count in widths.items() if width > 1), default=0)


def _unescaped(cell: str) -> str:
    return _NULL if cell == "\\N" else _ESCAPE.sub(lambda match: _ESCAPES[match[1]], cell)


def _check_width(file: File, first_line: str) -> None:
    """Refuses a vector past the limit before millions of cells are examined one by one."""
    if len(first_line) > MAX_DIMS:
        marks = max(map(first_line.count, "\t;|")) or first_line.count(",")
        width = marks + 1 if marks else len(first_line.split())
        beside_vector = sum(name in first_line.lower() for name in ("id", "metadata"))
        if width - beside_vector > MAX_DIMS:
            raise file.error(1, f"a vector may have at most {MAX_DIMS} values")


def _delimiter(file: File, options: Namespace) -> str:
    """The one that gives the most records the same number of cells."""
    first_line = next(text.lines(file, options.encoding), "")
    _check_width(file, first_line)
    if (given := {"\\t": "\t", "tab": "\t"}.get(options.delimiter, options.delimiter)) is not None:
        if len(given) != 1 or given in '\r\n"':
            raise InvalidInputError(f"--delimiter must be one character, not {shown(given)}")
        return str(given)
    if declared := re.match(r'"?sep=(.)', first_line):
        return declared[1]

    def score(delimiter: str) -> int:
        unquoted = delimiter in "\t " and file.format != "csv"
        quotings = ["csv", "none"] if unquoted else ["csv"]
        return max(_Dialect(file, options.encoding, delimiter, q).agreement() for q in quotings)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    # Spaces also stand inside cells, so they must do clearly better than any other delimiter.
    spaced = file.format in ("txt", "vec") and not first_line.lstrip().startswith(("[", "{"))
    if spaced and score(" ") >= max(1, 2 * scores[best] + (scores[best] > 1)):
        return " "
    return best if scores[best] else "\t" if file.format == "tsv" else ","


def _quoting(dialect: _Dialect) -> str:
    """Some writers of tabs and spaces quote as CSV does, and some never quote.

    A quotation mark is plain text if CSV's rules stumble over one line by itself, while every line
    that has one is a whole row without those rules.
    """
    plain = replace(dialect, quoting="none")
    if dialect.delimiter not in "\t " or not (sample := list(grid.sampled(plain.records()))):
        return "csv"
    width, stumbles, whole_rows, escaped = grid.usual_width(sample), False, True, None
    for number, line in enumerate(text.lines(dialect.file, dialect.encoding), start=1):
        if dialect.delimiter == "\t" and "\\" in line:
            if "\\N" in line.rstrip("\r\n").split("\t"):
                dialect.file.note(
                    f"Line {number} has \\N, so this is a database's text format: "
                    "\\N is null and \\n a line break. --quoting overrides that."
                )
                return "backslash"
            if '"' not in line and _ESCAPE.search(line):
                escaped = escaped or number
        if '"' in line:
            whole_rows &= all(len(record) == width for _, record in plain.split(iter([line])))
            try:
                list(dialect.split(iter([line])))
            except InvalidInputError:
                stumbles = True
    if escaped:
        dialect.file.note(
            f"Backslashes, as on line {escaped}, are kept; --quoting backslash reads \\n as a "
            "line break."
        )
    return "none" if stumbles and whole_rows else "csv"


def _word_vectors(dialect: _Dialect, options: Namespace) -> Source | None:
    """GloVe has a word and its numbers on each line. word2vec puts the two counts above them."""
    head = [record for _, record in islice(dialect.records(), 2)]
    if dialect.delimiter != " " or options.header or not head:
        return None
    first, last = head[0], head[-1]
    counted = len(first) == 2 < len(last) and first[0].isdigit() and first[1] == str(len(last) - 1)
    word, *values = last if counted else first
    if not counted and (cells.looks_like_number(word, True) or "." not in "".join(values)):
        return None
    if not all(cells.looks_like_number(value, True) for value in values):
        return None
    names = [str(n + 1) for n in range(len(values) + 1)]

    def rows() -> Iterator[Row]:
        for line, record in islice(dialect.records(), counted, None):
            if len(record) != len(names):
                cause = f"there are {len(record)} cells, but {len(names)} columns"
                raise dialect.file.error(line, cause)
            yield line, dict(zip(names, record, strict=True))

    return Source(dialect.file, rows, "line", True, False, index=("1",), ids_are_words=True)


def _uncommented(dialect: _Dialect, options: Namespace) -> Iterator[Record]:
    """numpy.savetxt writes "# " before its header, and before any lines above that."""
    records, comments = dialect.records(), []
    for line, record in records:
        if dialect.delimiter == " " and record[0] == "#":
            comments.append((line, record[1:]))
        # "# of rooms" is a column's name.
        elif record[0].startswith("# ") and not record[0].startswith("# of "):
            comments.append((line, [record[0][2:], *record[1:]]))
        else:
            if comments and options.header is not False:
                names = comments[-1][1]
                is_header = options.header or not any(map(grid.is_value, names))
                if is_header and len(names) == len(record) and any(map(grid.is_value, record)):
                    yield comments.pop()
            for skipped, _ in comments:
                dialect.file.note(f"Skipped line {skipped}, a comment.")
            yield line, record
            break
    yield from records


def _lacks_index_name(dialect: _Dialect, sample: list[Record]) -> bool:
    """R's write.table has no cell in the header for the row names, and quotes both."""
    if len(sample) < 2 or any(map(grid.is_value, sample[0][1])) or not sample[1][1][-1].strip():
        return False
    quoted = all(line[:1] == '"' for line in islice(text.lines(dialect.file, dialect.encoding), 2))
    widths = {len(record) - 1 for _, record in sample[1:]}
    return quoted and widths == {len(sample[0][1])} and any(map(grid.is_value, sample[1][1]))


def read(file: File, options: Namespace) -> Source:
    dialect = _Dialect(file, options.encoding, _delimiter(file, options))
    dialect = replace(dialect, quoting=options.quoting or _quoting(dialect))
    if words := _word_vectors(dialect, options):
        return words
    sample = list(grid.sampled(_uncommented(dialect, options)))
    pad_header = options.header is not False and _lacks_index_name(dialect, sample)
    may_merge = dialect.delimiter == "\t" and dialect.quoting == "csv" and not options.quoting

    def records() -> Iterator[Record]:
        stream = _uncommented(dialect, options)
        header = [(line, ["", *names]) for line, names in islice(stream, pad_header)]
        for line, record in chain(header, stream):
            if may_merge and any("\t" in cell and "\n" in cell for cell in record):
                raise file.error(
                    line,
                    "a quotation mark opens a cell that may have swallowed other rows; "
                    "pass --quoting none, or --quoting csv if it is one cell",
                )
            yield line, record

    source = grid.table(file, records, options, dialect.delimiter)
    if dialect.quoting != "backslash":
        return source

    def with_nulls() -> Iterator[Row]:
        for line, row in source.rows():
            yield line, {name: None if cell == _NULL else cell for name, cell in row.items()}

    return replace(source, rows=with_nulls)
