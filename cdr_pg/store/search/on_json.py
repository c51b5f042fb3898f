"""A filter's test of a value inside a JSON column, as SQL.

A test is met by a value that the keys lead to, looking into each list on the way, or by an item
of that value.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from cdr_pg.store import values
from cdr_pg.store.connection.session import quote
from cdr_pg.store.search import filters
from cdr_pg.store.search.filters import Comparison, Path, Test
from cdr_pg.store.search.on_columns import LONG_LIST, array_literal, text


class Place(NamedTuple):
    """`start` is SQL for the JSON, all or part of `column`, from which the keys lead."""

    column: str
    start: str
    keys: Path

    @property
    def is_there(self) -> str:
        return f"{self.start} @? {self.path()}"

    def path(self, ending: str = "") -> str:
        """A JSON path, which in lax mode looks into every list that it meets."""
        steps = "".join(f".{_json(key)}" for key in self.keys)
        return f"{text(f'lax ${steps}{ending}')}::jsonpath"

    def value(self, depth: int) -> str:
        """What the first keys lead to through objects alone."""
        return f"({' -> '.join([self.start, *map(text, self.keys[:depth])])})"


def places(column: str, keys: Path, *, is_dotted: bool = False) -> list[Place]:
    """The keys as they are written; then cut at their dots; then with numbers as positions."""
    whole = f"{quote(column)}::jsonb"
    found = [Place(column, whole, keys)]
    parts = tuple(part for key in keys for part in key.split("."))
    if parts != keys:
        found.append(Place(column, whole, parts))
    numbers = [n for n, part in enumerate(parts, start=1) if part.isascii() and part.isdigit()]
    if numbers and (is_dotted or parts != keys):
        start = f"({whole} #> {text(array_literal(parts[: numbers[-1]]))}::text[])"
        found.append(Place(column, start, parts[numbers[-1] :]))
    return found


def is_there(places: Sequence[Place]) -> str:
    return f"({' OR '.join(place.is_there for place in places)})"


def condition(places: Sequence[Place], test: Test) -> str:
    """The test is not a negation."""
    operator = test.operator if isinstance(test, Comparison) else None
    if operator == "$exists":
        return f"{is_there(places)} IS {'NOT ' * (not test.value)}TRUE"
    options = [
        f"{is_there(places[:n])} IS NOT TRUE AND " * (n > 0) + _at(place, operator, test.value)
        for n, place in enumerate(places)
    ]
    if filters.is_met_by_nothing(test):
        options.append(f"{is_there(places)} IS NOT TRUE")
    return f"({' OR '.join(options)})"


def _at(place: Place, operator: str | None, value: Any) -> str:
    """Only the rows that have a list on the way pay for a JSON path."""
    wanted = value if operator == "$in" else [value]
    depth, tests = len(place.keys), [_through_objects(place, operator, value)]
    if singles := [item for item in wanted if _is_single(item)]:
        tests.append(f"{_has_list(place, depth + 1)} AND {_on_items(place, operator, singles)}")
    if depth and (wholes := [item for item in wanted if not _is_single(item)]):
        met = _one_of(wholes) if operator else f"@> {_jsonb(value)}"
        tests.append(f"{_has_list(place, depth)} AND {_any_reached(place, '', met)}")
    return f"({' OR '.join(tests)})"


def _through_objects(place: Place, operator: str | None, value: Any) -> str:
    if operator is None or (operator == "$eq" and _is_single(value)):
        # A GIN index serves containment, which for a single value is equality.
        for key in reversed(place.keys):
            value = {key: value}
        return f"{place.start} @> {_jsonb(value)}"
    found = place.value(len(place.keys))
    if operator in ("$eq", "$in"):
        return f"{found} {_one_of(value if operator == '$in' else [value])}"
    sign = filters.ORDERINGS[operator]
    if isinstance(value, str):
        compared = f"({found} #>> '{{}}') COLLATE \"C\" {sign} {text(value)}"
        return f"(jsonb_typeof({found}) = 'string' AND {compared})"
    return f"(jsonb_typeof({found}) = 'number' AND {found} {sign} {_jsonb(value)})"


def _on_items(place: Place, operator: str | None, wanted: list[Any]) -> str:
    if len(wanted) > LONG_LIST:
        return _any_reached(place, "[*]", _one_of(wanted))
    sign = filters.ORDERINGS.get(operator or "", "==")
    options = " || ".join(f"@ {sign} {_json(item)}" for item in wanted)
    # A comparison would otherwise look into a list inside the list.
    test = f' ? (@.type() != "array" && ({options}))'
    return f"{place.start} @? {place.path(test)}"


def _any_reached(place: Place, ending: str, met: str) -> str:
    reached = f"jsonb_path_query({place.start}, {place.path(ending)})"
    return f"EXISTS (SELECT FROM {reached} AS cdr_item WHERE cdr_item {met})"


def _has_list(place: Place, steps: int) -> str:
    """In jsonb's order, lists lie between true and objects. An index on the key can serve that.

    The metadata is an object. To ask whether it is a list would keep such an index from serving.
    """
    is_object = place.start == '"metadata"::jsonb' and bool(place.keys)
    on_the_way = map(place.value, range(is_object, steps))
    tests = " OR ".join(f"{found} > 'true' AND {found} < '{{}}'" for found in on_the_way)
    return f"({tests or 'false'})"


def _one_of(items: list[Any]) -> str:
    if len(items) == 1:
        return f"= {_jsonb(items[0])}"
    return f"= ANY ({text(array_literal([_json(item) for item in items]))}::jsonb[])"


def _is_single(value: Any) -> bool:
    return isinstance(value, str | int | float | None)


def _jsonb(value: Any) -> str:
    return f"{text(_json(value))}::jsonb"


def _json(value: Any) -> str:
    return values.json_text(value, "filter").decode()
