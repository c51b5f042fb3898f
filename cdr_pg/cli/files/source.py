"""What every file format turns into: named columns and numbered rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from cdr_pg.errors import InvalidInputError

# A line or row number, and the values by column name.
Row: TypeAlias = tuple[int, dict[str, Any]]

SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Source:
    """`rows` starts again on each call. `decimal` is set when every value is untyped text."""

    path: Path
    rows: Callable[[], Iterator[Row]]
    unit: str = "line"
    decimal: str | None = None
    has_header: bool = True
    notes: tuple[str, ...] = ()

    def error(self, place: int, cause: str) -> InvalidInputError:
        return error_at(self.path, place, cause, self.unit)


def error_at(path: Path, place: int, cause: str, unit: str = "line") -> InvalidInputError:
    return InvalidInputError(f"{path}, {unit} {place}: {cause}")


def shown(value: object) -> str:
    """A value for a message: quoted, and cut short."""
    text = repr(value[:60] if isinstance(value, str | list) else value)
    return text if len(text) <= 50 else text[:47] + "..."
