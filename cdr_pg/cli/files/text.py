"""The one place where bytes become lines."""

import codecs
import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from cdr_pg.cli.files.source import error_at
from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.layout import MAX_DIMS

# Enough for the widest vector, written out in full.
MAX_LINE = 2**26

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


def _encoding(path: Path, chosen: str | None) -> str:
    """A code page leaves no mark, so it is never guessed."""
    with path.open("rb") as file:
        start = file.read(64)
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    if chosen is not None:
        try:
            b"ab".decode(chosen, "replace")
        except LookupError:
            raise InvalidInputError(f'there is no text encoding called "{chosen}"') from None
        return chosen
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def lines(path: Path, chosen_encoding: str | None) -> Iterator[str]:
    """Each line with its ending, without byte-order marks or DOS's end-of-file mark."""
    encoding = _encoding(path, chosen_encoding)
    with path.open(encoding=encoding, errors="surrogateescape", newline="") as file:
        for number in count(1):
            try:
                line = file.readline(MAX_LINE + 1)
            except UnicodeError:
                raise error_at(path, number, f"the text from here on is not {encoding}") from None
            if not line:
                return
            if len(line) > MAX_LINE:
                raise error_at(path, number, f"a line may have at most {MAX_LINE} characters")
            # Parsing would turn each value into an object. Half of the commas may be decimal ones.
            if len(line) > MAX_DIMS and max(map(line.count, ",;\t|")) > 2 * MAX_DIMS:
                raise error_at(path, number, f"a vector may have at most {MAX_DIMS} values")
            if "\0" in line:
                raise error_at(path, number, "there is a NUL character; is this a text file?")
            if not line.isascii() and _UNDECODED.search(line):
                raise error_at(
                    path,
                    number,
                    f"this is not {encoding} text; name the file's encoding, "
                    "as in --encoding cp1252 for Western Windows",
                )
            yield line.lstrip("\ufeff").removesuffix("\x1a")
