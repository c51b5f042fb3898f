"""What every file format turns into: named columns and numbered rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

from cdr_pg.errors import Error, InvalidInputError

# A line or row number, and the values by column name.
Row: TypeAlias = tuple[int, dict[str, Any]]

SAMPLE_ROWS = 200


@dataclass(frozen=True)
class File:
    """`path` can be read many times, and may be a copy of the input that the user calls `name`."""

    path: Path
    name: str
    format: str
    # A folder for unpacked copies, which is removed after the load.
    scratch: Path
    # Tells the user something, once.
    note: Callable[[str], None]

    def error(self, place: int, cause: str, unit: str = "line") -> InvalidInputError:
        return InvalidInputError(f"{self.name}, {unit} {place}: {cause}")


@dataclass(frozen=True)
class Source:
    """`rows` starts again on each call."""

    file: File
    rows: Callable[[], Iterator[Row]]
    unit: str = "line"
    # Every value is text, as in a CSV file.
    untyped: bool = False
    has_header: bool = True
    delimiter: str | None = None
    # The columns that the file marks as labels of its rows, as pandas and R do.
    index: tuple[str, ...] = ()
    # The ids are a vocabulary, to be kept letter for letter.
    ids_are_words: bool = False
    # A column may first appear in any row.
    open_ended: bool = False
    # The rows with one column only, where that is quicker to read.
    column: Callable[[str], Iterator[Row]] | None = None

    def error(self, place: int, cause: str) -> InvalidInputError:
        return self.file.error(place, cause, self.unit)


def library(module: str, needed_for: str, extra: str = "files") -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise Error(
            f"{needed_for} need {module}: install cdr-pg with its `{extra}` extra"
        ) from None


def shown(value: object) -> str:
    """A value for a message: quoted, and cut short."""
    text = repr(value[:60] if isinstance(value, str | bytes | list) else value)
    return text if len(text) <= 50 else text[:47] + "..."


def listed(names: Sequence[str], most: int = 8) -> str:
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more} more" if more > 0 else "")
