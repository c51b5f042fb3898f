"""What the page shows, as its address spells it. page/view.js writes such addresses."""

import json
from dataclasses import dataclass, field
from typing import Any, Self
from urllib.parse import parse_qs

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.layout import whole_number

# Every row that is shown is read again for each move of a slider.
MOST_RESULTS = 200


@dataclass(frozen=True)
class View:
    """A row's key is a list of its key columns' values."""

    key: list[Any]
    # One for each slider. Without them, the weights are learned from the marks, or are all 1.
    weights: list[Any] | None = None
    # The values of a space's query that are not the picked row's own, as they were typed.
    wanted: dict[str, Any] = field(default_factory=dict)
    liked: list[list[Any]] = field(default_factory=list)
    disliked: list[list[Any]] = field(default_factory=list)
    # Each is a column, an operator and the value as it was typed.
    filters: list[list[Any]] = field(default_factory=list)
    title: str | None = None
    limit: int = 10
    # They take the picked row's place as the query.
    words: str | None = None

    @classmethod
    def from_address(cls, address: str) -> Self:
        given = parse_qs(address)

        def every(name: str, kind: type) -> list[Any]:
            return [_parsed(name, text, kind) for text in given.get(name, [])]

        def last(name: str, kind: type, default: Any) -> Any:
            return [default, *every(name, kind)][-1]

        return cls(
            key=last("key", list, []),
            words=last("words", str, "").strip() or None,
            weights=last("weights", list, None),
            wanted=last("wanted", dict, {}),
            liked=every("liked", list),
            disliked=every("disliked", list),
            filters=last("filters", list, []),
            title=given.get("title", [None])[-1],
            limit=whole_number("the limit", last("limit", int, cls.limit), 1, MOST_RESULTS),
        )


def _parsed(name: str, text: str, kind: type) -> Any:
    try:
        value = json.loads(text, parse_constant=str)
    except (ValueError, RecursionError):
        value = None
    if not isinstance(value, kind):
        word = {list: "array", dict: "object", int: "integer", str: "string"}[kind]
        raise InvalidInputError(f"{name} must be a JSON {word}")
    return value
