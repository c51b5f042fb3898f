"""A query that joins `cdr.search`, and hands it its own conditions as the filter.

`nearest` only puts an `IsHit` among the conditions. The call is written when the query is
compiled, because only then are all of its filters and its slice known.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from django.core.exceptions import EmptyResultSet, FullResultSet
from django.db import NotSupportedError
from django.db.models import BooleanField, Expression
from django.db.models.expressions import Col, Ref
from django.db.models.lookups import IsNull, LessThan, LessThanOrEqual
from django.db.models.sql import Query
from django.db.models.sql.constants import INNER
from django.db.models.sql.where import AND, WhereNode

from cdr_pg.errors import InvalidInputError
from cdr_pg.orm.searches import Options, hits_sql
from cdr_pg.store.search.options import MAX_LIMIT, Arguments, given

DISTANCE, RANK = "cdr_hit.cdr_distance", "cdr_hit.cdr_rank"


@dataclass(frozen=True, eq=False)
class Search:
    """`model` owns the searched table. A space has no `field`, and `ask` gives its question."""

    model: Any
    field: Any
    options: Options
    arguments: Arguments
    ask: Callable[[Any], Arguments] | None


class HitColumn(Expression):
    def __init__(self, sql: str, output_field: Any) -> None:
        super().__init__(output_field)
        self.sql = sql

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, list[Any]]:
        return self.sql, []


class IsHit(Expression):
    """The condition that joins a row to its hit."""

    output_field = BooleanField()

    def __init__(self, search: Search, keys: list[Any]) -> None:
        super().__init__()
        self.search = search
        self.keys = keys

    def get_source_expressions(self) -> list[Any]:
        return self.keys

    def set_source_expressions(self, keys: list[Any]) -> None:
        self.keys = keys

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, list[Any]]:
        if getattr(compiler, "search", None) is not self.search:
            raise NotSupportedError(
                "a queryset from nearest() cannot be merged into another; "
                "merge first, or use union() or filter(pk__in=...)"
            )
        matches, columns = [], []
        for key, field in zip(self.keys, self.search.model._meta.pk_fields, strict=True):
            kind = field.rel_db_type(connection)
            matches.append(f"{compiler.compile(key)[0]} = (cdr_hit.cdr_data ->> %s)::{kind}")
            columns.append(field.column)
        return " AND ".join(matches), columns


class SearchQuery(Query):
    def get_compiler(self, *arguments: Any, **options: Any) -> Any:
        compiler = super().get_compiler(*arguments, **options)
        if not self.combinator and (search := search_in(self)):
            compiler.__class__ = _with_search(compiler.__class__)
            compiler.search = search
        return compiler

    def get_count(self, using: str) -> int:
        """Every row that passes the filters is a hit, as a rule, so no search is needed."""
        search = search_in(self)
        if search is None or self.combinator or not _finds_every_row(self, search):
            return int(super().get_count(using))
        rows = _without_search(self, _Conditions(self).early)
        if search.field:
            rows.where.add(IsNull(rows.resolve_ref(search.field.name), False), AND)
        return int(rows.get_count(using))


def search_in(query: Any) -> Search | None:
    return next((part.search for part in _conjuncts(query.where) if isinstance(part, IsHit)), None)


@cache
def _with_search(compiler: type) -> type:
    return type("SearchCompiler", (_Compiler, compiler), {})


class _Compiler:
    """Mixed into the backend's compiler."""

    query: Any
    connection: Any
    search: Search

    def as_sql(self, with_limits: bool = True, with_col_aliases: bool = False) -> Any:
        # Django adds joins to the query while it compiles it, so this comes first.
        self._hits = _hits(self.query, self.search, self.connection, with_limits)
        return super().as_sql(with_limits, with_col_aliases)  # type: ignore[misc]

    def get_from_clause(self) -> tuple[list[str], list[Any]]:
        tables, params = super().get_from_clause()  # type: ignore[misc]
        sql, more = self._hits
        return [*tables, f"CROSS JOIN {sql}"], [*params, *more]


def _hits(query: Any, search: Search, connection: Any, with_limits: bool) -> tuple[str, list[Any]]:
    options, conditions = search.options, _Conditions(query)
    if conditions.late and (options.limit or options.chooses_rows):
        raise InvalidInputError(
            "with limit, group_by or diversity, a filter cannot depend on an outer query, a window "
            "or the distance, unless it is distance__lt or distance__lte"
        )
    limit = options.limit
    if limit is None and with_limits and not conditions.late and _shows_first_hits(query):
        limit = query.high_mark if 0 < (query.high_mark or 0) <= MAX_LIMIT else None
    if options.diversity and not options.limit and (limit is None or query.low_mark):
        raise InvalidInputError(
            "with diversity, the rows depend on how many are asked for; give nearest() a limit"
        )
    arguments = search.arguments | given(
        table_name=("regclass", connection.ops.quote_name(search.model._meta.db_table)),
        filter=("text", _filter(query, conditions.early, search, connection)),
    )
    arguments["max_results"] = "integer", limit
    # A search without a limit needs a radius, if only an infinite one.
    radius = min(
        conditions.radius, math.inf if options.max_distance is None else options.max_distance
    )
    if limit is None or radius < math.inf:
        arguments["max_distance"] = "float8", float(radius)
    if limit and options.candidates:
        arguments["candidates"] = "integer", max(limit, options.candidates)
    if search.ask:
        arguments |= search.ask(connection)

    sql = hits_sql({name: f"%({name})s::{kind}" for name, (kind, _) in arguments.items()})
    names = re.findall(r"%\((\w+)\)s", sql)
    return sql % dict.fromkeys(names, "%s"), [arguments[name][1] for name in names]


class _Conditions:
    """A query's conditions: the `early` ones can filter the search, and `late` ones only its hits.

    An upper bound on the distance is neither, since it only ends the list of hits.
    """

    def __init__(self, query: Any) -> None:
        self.early: list[Any] = []
        self.late: list[Any] = []
        self.radius = math.inf
        for part in _conjuncts(query.where):
            if isinstance(part, IsHit):
                continue
            if (bound := _upper_bound(part)) is not None:
                self.radius = min(self.radius, max(bound, 0))
            elif (
                part.contains_over_clause
                or (part.contains_aggregate and not _keeps_rows_apart(query))
                or not _reads_only(part, set(query.alias_map))
            ):
                self.late.append(part)
            else:
                self.early.append(part)


def _conjuncts(node: Any) -> Iterator[Any]:
    if isinstance(node, WhereNode) and node.connector == AND and not node.negated:
        for child in node.children:
            yield from _conjuncts(child)
    else:
        yield node


def _upper_bound(condition: Any) -> float | None:
    if not isinstance(condition, LessThan | LessThanOrEqual):
        return None
    left = condition.lhs.source if isinstance(condition.lhs, Ref) else condition.lhs
    is_bound = _is_hits(left, DISTANCE) and isinstance(condition.rhs, int | float)
    return float(condition.rhs) if is_bound else None


def _is_hits(expression: Any, column: str) -> bool:
    return isinstance(expression, HitColumn) and expression.sql == column


def _reads_only(expression: Any, tables: set[str]) -> bool:
    """Whether it needs neither the hit nor an outer query."""
    if isinstance(expression, HitColumn):
        return "cdr_hit" in tables
    if isinstance(expression, Col):
        return expression.alias in tables
    if isinstance(expression, Query):
        tables = {*tables, *expression.alias_map, *(["cdr_hit"] if search_in(expression) else [])}
        parts = [expression.where, *expression.annotations.values(), *expression.combined_queries]
    else:
        parts = getattr(expression, "get_source_expressions", list)()
    return all(_reads_only(part, tables) for part in parts)


def _keeps_rows_apart(query: Any) -> bool:
    """Whether no GROUP BY merges two rows of the model."""
    if not isinstance(query.group_by, tuple):
        return True
    grouped = {(part.alias, part.target) for part in query.group_by if isinstance(part, Col)}
    return all((query.base_table, key) in grouped for key in query.get_meta().pk_fields)


def _shows_first_hits(query: Any) -> bool:
    """Whether the first n hits are enough for the first n rows of the query."""
    if (
        query.distinct_fields
        or query.select_for_update_skip_locked
        or query.extra_order_by
        or any(annotation.contains_over_clause for annotation in query.annotations.values())
    ):
        return False
    if not query.order_by:
        return not (query.default_ordering or query.distinct) and _keeps_rows_apart(query)
    first, *others = query.order_by
    if isinstance(first, str):
        is_nearest_first = _is_hits(query.annotations.get(first), DISTANCE)
    else:
        is_nearest_first = _is_hits(first, RANK)
    return bool(query.standard_ordering and not others and is_nearest_first)


def _finds_every_row(query: Any, search: Search) -> bool:
    options, conditions = search.options, _Conditions(query)
    return not (
        options.limit
        or options.max_distance is not None
        or options.chooses_rows
        or options.is_later_page
        or len(conditions.early) + 1 < len(list(_conjuncts(query.where)))
        or query.distinct_fields
        or not _keeps_rows_apart(query)
        or (query.distinct and not query.default_cols)
        # Where widths may differ, only the rows of the query's width are hits.
        or (search.field and not getattr(search.field, "dimensions", None))
    )


def _without_search(query: Any, conditions: list[Any]) -> Any:
    rows = query.chain(Query)
    rows.where = WhereNode(conditions)
    rows.clear_ordering(force=True)
    own = set(query.alias_map)
    if isinstance(rows.group_by, tuple):
        parts = (part.source if isinstance(part, Ref) else part for part in rows.group_by)
        rows.group_by = tuple(part for part in parts if _reads_only(part, own))
    rows.annotations = {name: a for name, a in rows.annotations.items() if _reads_only(a, own)}
    rows.set_annotation_mask(rows.annotations.keys() & query.annotation_select.keys())
    rows.selected = None
    return rows


def _filter(query: Any, conditions: list[Any], search: Search, connection: Any) -> str | None:
    """The conditions as SQL about a row of the searched table. The driver quotes their values."""
    where, table = WhereNode(conditions), search.model._meta.db_table
    joins = [alias for alias, uses in query.alias_refcount.items() if uses and alias != table]
    is_narrowed = query.get_meta().db_table != table or any(
        query.alias_map[alias].join_type == INNER for alias in joins
    )
    if not (conditions or is_narrowed):
        return None
    try:
        if not (joins or query.extra_tables or where.contains_aggregate):
            sql, params = query.get_compiler(connection=connection).compile(where)
        else:
            sql, params = _keys(query, conditions).get_compiler(connection=connection).as_sql()
            keys = (connection.ops.quote_name(key.column) for key in search.model._meta.pk_fields)
            sql = f"({', '.join(keys)}) IN ({sql})"
    except EmptyResultSet:
        return "false"
    except FullResultSet:
        return None
    return str(connection.ops.compose_sql(sql, params))


def _keys(query: Any, conditions: list[Any]) -> Any:
    """The query for the keys of all rows that meet the conditions."""
    rows = _without_search(query, conditions)
    rows.clear_limits()
    rows.clear_select_clause()
    rows.select = tuple(next(p for p in _conjuncts(query.where) if isinstance(p, IsHit)).keys)
    rows.distinct, rows.distinct_fields = False, ()
    rows.select_for_update, rows.explain_info = False, None
    if not rows.where.contains_aggregate:
        rows.group_by = None
    elif rows.group_by is True:
        rows.group_by = rows.select
    return rows
