"""The one place where bytes become lines."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from cdr_pg.cli.files.source import File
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


def beginning(path: Path, chosen_encoding: str | None) -> str:
    """Enough of the text to tell its format by."""
    with path.open(encoding=_encoding(path, chosen_encoding), errors="replace") as stream:
        return stream.read(4096).lstrip("\ufeff")


def pieces(file: File, chosen_encoding: str | None, size: int) -> Iterator[str]:
    """Each line with its ending, cut into pieces of at most `size` characters."""
    encoding = _encoding(file.path, chosen_encoding)
    with file.path.open(encoding=encoding, errors="surrogateescape", newline="") as stream:
        number = 1
        while True:
            try:
                piece = stream.readline(size)
            except UnicodeError:
                raise file.error(number, f"the text from here on is not {encoding}") from None
            if not piece:
                return
            if "\0" in piece:
                raise file.error(number, "there is a NUL character; is this a text file?")
            if not piece.isascii() and _UNDECODED.search(piece):
                raise file.error(
                    number,
                    f"this is not {encoding} text; name the file's encoding, "
                    "as in --encoding cp1252 for Western Windows",
                )
            number += piece.endswith(("\n", "\r"))
            # Byte-order marks and DOS's end-of-file mark are no part of the text.
            yield piece.lstrip("\ufeff").removesuffix("\x1a")


def lines(file: File, chosen_encoding: str | None) -> Iterator[str]:
    # A piece that was cut short must still be too long once a mark is taken off it.
    for number, line in enumerate(pieces(file, chosen_encoding, MAX_LINE + 8), start=1):
        if len(line) > MAX_LINE:
            raise file.error(number, f"a line may have at most {MAX_LINE} characters")
        # Parsing would turn each value into an object. Half of the commas may be decimal ones.
        if len(line) > MAX_DIMS and max(map(line.count, ",;\t|")) > 2 * MAX_DIMS:
            raise file.error(number, f"a vector may have at most {MAX_DIMS} values")
        yield line
