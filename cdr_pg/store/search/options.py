"""The options of a search, and the arguments of `cdr.search` that they become."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, Literal, TypeAlias, TypedDict

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import inputs, layout
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.store.connection.session import literal
from cdr_pg.store.results import Hit
from cdr_pg.store.search import conditions, on_columns
from cdr_pg.store.search.table import Table

MAX_LIMIT = 1_000_000

# A function's arguments by name, each as its SQL type and its value.
Arguments: TypeAlias = dict[str, tuple[str, Any]]
Filter: TypeAlias = Mapping[str, Any] | None


class _CommonOptions(TypedDict, total=False):
    where: str | None
    where_args: Mapping[str, Any] | None
    max_distance: float | None
    after: Hit | None
    group_by: str | None
    recall: float | None
    candidates: int | None
    exact: bool
    confidence: float | None
    include: Sequence[str] | None
    parts: bool


class RecommendOptions(_CommonOptions, total=False):
    filter: Filter


class _QueryOptions(TypedDict, total=False):
    shares: WeightsLike
    metric: Literal["l2", "l1", "cosine", "ip"] | None
    per_group: int | None
    diversity: float | None
    shortlist: int | None


class SearchOptions(RecommendOptions, _QueryOptions, total=False):
    """The keyword arguments of a search; docs/reference.md describes them."""


class BatchOptions(_CommonOptions, _QueryOptions, total=False):
    filter: Filter | list[Any] | tuple[Filter, ...]


@dataclass(frozen=True)
class StoredQuery:
    """A row of the table as a query, in the server's own spelling."""

    text: str
    type_name: str = "text"


def call(function: str, arguments: Arguments) -> tuple[str, list[Any]]:
    """A call of a function in `cdr`, and its parameters."""
    types, params = zip(*arguments.values(), strict=True)
    return _call_text(function, tuple(arguments), types), list(params)


@lru_cache(maxsize=64)
def _call_text(function: str, names: tuple[str, ...], types: tuple[str, ...]) -> str:
    numbered = enumerate(zip(names, types, strict=True), start=1)
    return f"cdr.{function}({', '.join(f'{name} => ${n}::{kind}' for n, (name, kind) in numbered)})"


def given(**arguments: tuple[str, Any]) -> Arguments:
    """Those that are not None. The rest are left to the function's defaults."""
    return {name: typed for name, typed in arguments.items() if typed[1] is not None}


def as_arguments(
    table: Table, limit: int | None, options: SearchOptions, *, metadata_first: bool
) -> Arguments:
    """All that a column and a space have in common: not the query, weights or shares."""
    if limit is not None:
        limit = layout.whole_number("the limit", limit, 1, MAX_LIMIT)
    arguments: Arguments = {"max_results": ("integer", limit)}
    if table.has_metadata:
        arguments["include"] = _and_metadata(table.name), "{}"
    arguments |= packed(table, options)
    if not options:
        return arguments
    if unknown := options.keys() - SearchOptions.__optional_keys__:
        raise TypeError(f"search got an unexpected keyword argument {min(unknown)!r}")
    if (candidates := options.get("candidates")) is not None:
        candidates = layout.whole_number("candidates", candidates, limit or 1, 2 * MAX_LIMIT)
    condition, condition_values = conditions.render(
        table,
        options.get("filter"),
        options.get("where"),
        options.get("where_args"),
        metadata_first=metadata_first,
    )
    if not isinstance(group_by := options.get("group_by"), str | None):
        raise InvalidInputError(f"group_by takes one column or metadata key, not {group_by!r}")
    for name in (include := included(options.get("include"))):
        if name not in table.columns:
            raise InvalidInputError(f'{table.name} has no column "{name}" to include')
    return arguments | given(
        filter=("text", condition),
        filter_args=("jsonb", condition_values),
        max_distance=("float8", inputs.plain(options.get("max_distance"))),
        after=("jsonb", _after(table, options.get("after"))),
        group_by=("text", group_by),
        recall=("float8", inputs.plain(options.get("recall"))),
        candidates=("integer", candidates),
        exact=("boolean", bool(options.get("exact")) or None),
        confidence=("float8", inputs.plain(options.get("confidence"))),
        include=(_and_metadata(table.name) if table.has_metadata else "text[]", include or None),
    )


def packed(table: Table, options: SearchOptions, also: Any = None) -> Arguments:
    """The argument `options`, if it would hold anything. The server checks what goes together.

    `also` is the id of a row to score even if the index misses it.
    """
    chosen: dict[str, Any] = {}
    if (metric := options.get("metric")) is not None:
        if not isinstance(metric, str):
            raise InvalidInputError(f"metric must be l2, l1, cosine or ip, not {metric!r}")
        chosen["metric"] = metric
    for name in ("per_group", "shortlist"):
        if (count := options.get(name)) is not None:
            chosen[name] = layout.whole_number(name, count, 1, MAX_LIMIT)
    if (diversity := inputs.plain(options.get("diversity"))) is not None:
        if isinstance(diversity, bool) or not isinstance(diversity, Real):
            raise InvalidInputError(f"diversity must be a number from 0 to 1, not {diversity!r}")
        if not 0 <= float(diversity) <= 1:
            raise InvalidInputError(f"diversity must be from 0 to 1, not {diversity}")
        chosen["diversity"] = float(diversity)
    if table.given_key:
        chosen["key"] = table.given_key
    if also is not None:
        chosen["also"] = spelled_key(table, also)
    return {"options": ("jsonb", json.dumps(chosen, default=str))} if chosen else {}


@lru_cache(maxsize=64)
def _and_metadata(table: str) -> str:
    """The type of `include`, and SQL that adds the metadata for a role that may read it."""
    may_read = f"has_column_privilege({literal(table)}::regclass, 'metadata', 'SELECT')"
    return f"text[] || CASE WHEN {may_read} THEN '{{metadata}}'::text[] END"


def included(names: Sequence[str] | None) -> list[str]:
    if names is None:
        return []
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InvalidInputError(f"include takes a list of column names, not {names!r}")
    return list(names)


def _after(table: Table, hit: Hit | None) -> str | None:
    if hit is None:
        return None
    if not isinstance(hit, Hit) or not isinstance(hit.distance, Real):
        raise InvalidInputError(f"after takes the last Hit of the page before, not {hit!r}")
    place = {"distance": float(hit.distance), "data": spelled_key(table, hit.id)}
    return json.dumps(place, default=str)


def spelled_key(table: Table, id: Any) -> dict[str, Any]:
    """Each key column's value, with an array as the text that its type reads."""
    return {
        name: on_columns.array_literal(part)
        if table.columns[name].category == "A" and isinstance(part, list | tuple)
        else part
        for name, part in table.key_values(id).items()
    }
