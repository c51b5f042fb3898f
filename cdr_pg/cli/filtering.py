"""Turning --filter into a condition on fields, columns and metadata."""

import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import cache, partial
from typing import Any

from cdr_pg.cli import output, spelling
from cdr_pg.cli.files import cells, documents, numbers
from cdr_pg.cli.files.source import listed, shown
from cdr_pg.errors import InvalidInputError
from cdr_pg.store.search import conditions, filters, misspellings, on_columns
from cdr_pg.store.search.filters import AllOf, AnyOf, Comparison, Condition, Contains
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space

_OPERATORS = {"=": "$eq", "!=": "$ne"} | {sign: name for name, sign in filters.ORDERINGS.items()}
_COMPARISON = re.compile(r"(.+?)(<=|>=|!=|=|<|>)(.*)", re.DOTALL)
# Python and PostgreSQL read this pattern alike, and all that it matches fits a numeric.
_NUMBER = r"^[-+]?([0-9]{1,99}([.][0-9]{0,99})?|[.][0-9]{1,99})([eE][-+]?[0-9]{1,3})?$"
_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_TIME_TYPES = ("date", "timestamp", "timestamptz")


class Typed(str):
    """A value from KEY=VALUE, whose type is not known until its key is."""


def where(
    target: Searchable, texts: Sequence[str | Condition]
) -> tuple[str | None, dict[str, Any]]:
    """The SQL condition that every one of the `texts` is met, and the values that it reads."""
    if not texts:
        return None, {}
    return _Renderer(target).condition(AllOf(tuple(map(_parsed, texts)))), {}


def _parsed(text: str | Condition) -> Condition:
    if not isinstance(text, str):
        return text
    if re.match(r'\s*\{\s*["}]', text):
        try:
            document = documents.parse_json(text)
        except ValueError as error:
            raise InvalidInputError(f"cannot read --filter {text}: {error}") from None
        if not document:
            raise InvalidInputError("--filter {} has no condition")
        return filters.parse(document)
    if not (match := _COMPARISON.fullmatch(text)):
        raise InvalidInputError(
            f"--filter takes KEY=VALUE or a comparison in quotes, like 'price<=20', not \"{text}\""
        )
    key, sign, value = match.groups()
    if key != key.rstrip():
        key, value = key.strip(), value.strip()
    if sign + value[:1] in ("==", "=<", "=>", "<>") or re.search(r",\s*\w+\s*!?[=<>]", value):
        output.note(f'In --filter, "{key}" is compared by {sign} with "{value}".')
    return Comparison((key,), _OPERATORS[sign], Typed(value))


def locate(target: Searchable, name: str, *, dotted: bool = False) -> tuple[str, str]:
    """Whether a name is a "field" of the vector, a "column" or a "key", and its true spelling.

    If `dotted`, a key may also be a path into JSON, as author.name is.
    """
    table = target._table
    places = {column: ("column", column) for column in target.columns}
    if isinstance(target, Space):
        fields = target.definition.items()
        places |= {
            field: ("column", spec["column"]) for field, spec in fields if spec.get("column")
        }
    else:
        places |= {field: ("field", field) for field in target.fields}
    if table.has_metadata:
        in_metadata = {key: ("key", key) for key in spelling.metadata_keys(target)}
        # With sketches, a filter has always meant the metadata.
        places = places | in_metadata if target.sketched else in_metadata | places
    is_path = dotted and "." in name and bool(table.json_columns)
    problem = None
    if name not in places and (is_path or (table.has_metadata and "." not in name)):
        problem = target._session.run(misspellings.unknown(table, name))
        if problem is None:
            return "key", name
    if known := spelling.known_name(name, places):
        return places[known]
    names = [place for place in places if place != "metadata"]
    unknown = f'no field, column or metadata key is called "{name}"'
    raise InvalidInputError(
        problem
        if is_path
        else unknown + (filters.suggestion(name, names) or f"; there are {listed(names)}")
    )


class _Renderer(conditions.Renderer):
    """Adds what files bring: fields inside a vector, and numbers that a CSV stored as text."""

    def __init__(self, target: Searchable) -> None:
        super().__init__(target._table, metadata_first=False)
        self._target = target
        # A wide filter names the same few things many times.
        self._locate = cache(partial(locate, target, dotted=True))
        self._note_unread = cache(partial(_note_unread, target))

    def condition(self, node: Condition) -> str:
        if isinstance(node, AllOf | AnyOf):
            return super().condition(node)
        if isinstance(node, Comparison) and node.operator in ("$ne", "$nin"):
            return super().condition(node)
        place, name = self._locate(node.path[0])
        node = replace(node, path=(name, *node.path[1:]))
        if place == "key" or name in self._table.json_columns:
            for path in (test.path for test in filters.leaves(node) if len(test.path) > 1):
                if not any("." in key for key in path):
                    self._locate(".".join(path))
        if isinstance(node, Comparison) and node.operator == "$in":
            # A long list is quicker whole, so only items that need reading are taken out of it.
            def is_read(item: Any) -> bool:
                is_number = place == "key" and _number(item) is not None
                return place == "field" or is_number or isinstance(item, Typed)

            tests = [
                self.condition(Comparison(node.path, "$eq", v)) for v in node.value if is_read(v)
            ]
            if rest := [item for item in node.value if not is_read(item)]:
                path = self._key_path(node) if place == "key" else node.path
                tests.append(super().condition(Comparison(path, "$in", rest)))
            return f"({' OR '.join(tests) or 'false'})"
        if place == "column":
            return self._on_typed_column(node)
        return self._on_field(node) if place == "field" else self._on_key(node)

    def _all(self, nodes: Sequence[Contains | Comparison]) -> str:
        return f"({' AND '.join(map(super().condition, nodes))})"

    def _on_typed_column(self, node: Contains | Comparison) -> str:
        name, text = node.path[0], node.value
        kind, what = self._table.columns[name], f'the filter on "{name}"'
        value: Any = str(text)
        if not isinstance(text, Typed):
            value = text
        elif text == "null" and kind.category != "S":
            value = None
        elif kind.category == "N":
            number = _number(text)
            value = (
                value
                if number is None
                else int(number)
                if number.lstrip("-").isdigit()
                else Decimal(number)
            )
        elif kind.name in _TIME_TYPES and (period := spelling.period(text, what)):
            start, end = (spelling.spelled_time(t, kind.name) if t else None for t in period)
            return self._all(_within(node, start, end))
        elif kind.category == "A" and not isinstance(as_json(text), list):
            # genres=Crime,Drama asks for these items, and only a JSON list for the whole value.
            each = self._all([replace(node, value=tag) for tag in cells.tags(text) or [value]])
            whole = kind.name in ("_text", "_varchar") and cells.tags(text) != [value]
            return f"({each} OR {self._all([replace(node, value=value)])})" if whole else each
        elif kind.category in "BA" or kind.name in ("json", "jsonb"):
            value = as_json(text.lower() if kind.category == "B" else text)
        return self._all([replace(node, value=value)])

    def _on_field(self, node: Contains | Comparison) -> str:
        table, fields, name = self._table, self._target.fields, node.path[0]
        sign, number = _sign(node), _number(node.value)
        if table.source is None:
            raise InvalidInputError(f'field "{name}" cannot be filtered, as only sketches are kept')
        if fields[name] > 1 or len(node.path) > 1 or sign is None or number is None:
            raise InvalidInputError(
                f'a filter on field "{name}" must compare one number with another, as in price<=20'
            )
        position = 1 + sum(list(fields.values())[: list(fields).index(name)])
        dense = f"::{table.vector_schema}.vector" * (table.source_type == "sparsevec")
        # The value is rounded as the stored one was, so that price=0.1 finds 0.1.
        return f"({table.source}{dense}::real[])[{position}] {sign} {on_columns.text(number)}::real"

    def _key_path(self, node: Contains | Comparison) -> filters.Path:
        return ("metadata", *node.path) if node.path[0] in self._table.columns else node.path

    def _key_text(self, node: Contains | Comparison) -> str:
        is_there = Comparison(self._key_path(node), "$exists", True)
        [(_, places)] = conditions.json_tests(self._table, is_there, metadata_first=False)
        return f"(coalesce({', '.join(p.value(len(p.keys)) for p in places)}) #>> '{{}}')"

    def _on_key(self, node: Contains | Comparison) -> str:
        path, sign, value = self._key_path(node), _sign(node), node.value
        name, found = node.path[0], self._key_text(node)
        render = super().condition
        if isinstance(value, Typed) and cells.DATE.fullmatch(value):
            is_day = re.fullmatch(_DAY, value)
            if is_day or sign != "=":
                self._note_unread(name, found, f"^{_DAY}", "not written like 2024-01-31", "time")
            if is_day and (period := spelling.period(value, "the filter")) and period[1]:
                end = period[1].date().isoformat()
                return self._all(_within(replace(node, path=path), str(value), end))
        if sign == "=" and isinstance(value, Typed):
            # It matches as text, as a CSV stores it, or as the JSON value that it spells.
            options = [str(value), as_json(value)]
            if (word := value.lower()) in ("true", "false"):
                options = [word, word.title(), word.upper(), word == "true"]
            return f"({' OR '.join(render(Contains(path, option)) for option in options)})"
        if sign is None or (number := _number(value)) is None:
            return render(replace(node, path=path))
        self._note_unread(name, found, _NUMBER, "no plain number", "number")
        as_number = f"CASE WHEN {found} ~ '{_NUMBER}' THEN {found}::numeric END"
        # That reads numbers stored as text. The filter's own test also looks into lists.
        typed = (
            render(replace(node, path=path, value=as_json(number)))
            if as_json(number) != number
            else "false"
        )
        return f"({as_number} {sign} {on_columns.text(number)}::numeric OR {typed})"


def _note_unread(
    target: Searchable, name: str, found: str, pattern: str, fault: str, kind: str
) -> None:
    """Metadata keeps a file's text, and $1,200 there is no number to PostgreSQL."""
    if unread := target._session.value(
        f"SELECT text FROM (SELECT {found} FROM {target._table.name}"
        f" LIMIT {spelling.ROWS_FOR_KEYS}) AS first_rows (text)"
        " WHERE text ~ '[0-9]' AND text !~ $1 LIMIT 1",
        pattern,
    ):
        output.note(
            f'In "{name}", text such as {shown(unread)} is {fault}, so this filter cannot '
            f"compare it. Loading with --kind {name}={kind} reads it."
        )


def _within(node: Contains | Comparison, start: str | None, end: str | None) -> list[Comparison]:
    """A comparison with a moment, or with the whole of a day, month or year that has an `end`."""
    operator = node.operator if isinstance(node, Comparison) else "$eq"
    whole = {"$eq": {"$gte": start, "$lt": end}, "$lte": {"$lt": end}, "$gt": {"$gte": end}}
    bounds = whole[operator] if end and operator in whole else {operator: start}
    return [Comparison(node.path, name, bound) for name, bound in bounds.items()]


def _sign(node: Contains | Comparison) -> str | None:
    operator = node.operator if isinstance(node, Comparison) else "$eq"
    return "=" if operator == "$eq" else filters.ORDERINGS.get(operator)


def _number(value: Any) -> str | None:
    if isinstance(value, Typed):
        with suppress(ValueError):
            value = Typed(numbers.typed(value))
    is_number = type(value) in (int, float, Decimal, Typed) and re.match(_NUMBER, str(value))
    return str(value) if is_number else None


def as_json(text: str) -> Any:
    """The JSON value that a text spells, or else the text."""
    try:
        value = json.loads(text, parse_constant=str)
    except (ValueError, RecursionError):
        return str(text)
    return str(text) if isinstance(value, float) and math.isinf(value) else value
