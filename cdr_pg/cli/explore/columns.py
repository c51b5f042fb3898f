"""A table's columns as a user sees them, among which are the keys of its JSON columns."""

import re
import statistics
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from cdr_pg.cli.explore import display

Sort = Literal["text", "number", "time", "boolean", "list", "other"]

_CHOICES = 100
_NUMBER = re.compile(r"[-+]?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9].*)?")
_TITLE_WORDS = {"name", "title", "label", "caption", "headline", "subject"}
# An address, a file's name, or a code: no spaces, and digits, punctuation or only capitals.
_CODE = re.compile(r"\S*[0-9/@_]\S*|[A-Z]{1,5}")
# A longer text is cut short in a line of the results.
_LONGEST_TITLE = 60


@dataclass(frozen=True)
class UserColumn:
    """`path` is a column and perhaps a key in it. `sample` has its values in some of the rows."""

    path: tuple[str, ...]
    sort: Sort
    sample: list[Any]

    def items(self) -> list[Any]:
        """The sample's values, with lists taken apart."""
        lists = (value if isinstance(value, list) else [value] for value in self.sample)
        return [item for values in lists for item in values if item is not None]

    def choices(self) -> list[str]:
        """The commonest values, to suggest where one is typed."""
        if self.sort == "boolean":
            return ["true", "false"]
        if self.sort not in ("text", "list"):
            return []
        counts = Counter(map(display.as_typed, self.items()))
        return sorted(value for value, _ in counts.most_common(_CHOICES))


def value_at(row: dict[str, Any], path: tuple[str, ...]) -> Any:
    value: Any = row
    for step in path:
        value = value.get(step) if isinstance(value, dict) else None
    return value


def values_at(rows: Iterable[dict[str, Any]], path: tuple[str, ...]) -> list[Any]:
    return [value for row in rows if (value := value_at(row, path)) not in (None, "")]


def sort_of(values: list[Any]) -> Sort:
    """For JSON, which declares no type. A CSV's numbers may have been stored as text."""
    if all(isinstance(value, bool) for value in values):
        return "boolean" if values else "other"
    if all(isinstance(value, list) for value in values):
        return "list"
    if any(isinstance(value, list | dict) for value in values):
        return "other"
    if all(_NUMBER.fullmatch(str(value)) for value in values):
        return "number"
    return "time" if all(_TIME.fullmatch(str(value)) for value in values) else "text"


def likeliest_title(columns: dict[str, UserColumn]) -> str | None:
    """The text that best tells rows apart for a person. Of equals, the first wins."""
    texts = [name for name, column in columns.items() if column.sort == "text" and column.sample]
    return max(texts, key=lambda name: _merit(name, columns[name].sample), default=None)


def _merit(name: str, values: list[Any]) -> float:
    """The number of different values, of which a code counts a quarter. A name that says what
    the column is counts for more, and long texts for less."""
    different = set(map(str, values))
    merit = sum(0.25 if _CODE.fullmatch(value) else 1 for value in different)
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if _TITLE_WORDS.intersection(words):
        merit *= 8 if len(words) == 1 else 2
    return merit * min(1, _LONGEST_TITLE / statistics.median(map(len, different)))
