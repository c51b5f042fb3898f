"""What of a query can be left to the search: its conditions, its slice and its count."""

import math
from typing import Any

from django.core.exceptions import EmptyResultSet, FullResultSet
from django.db.models.expressions import Col, Ref
from django.db.models.lookups import LessThan, LessThanOrEqual
from django.db.models.sql import Query
from django.db.models.sql.constants import INNER
from django.db.models.sql.where import WhereNode

from cdr_pg.django.hits import (
    DISTANCE,
    RANK,
    HitColumn,
    IsHit,
    Search,
    conjuncts,
    is_hit_column,
    search_in,
)


class Conditions:
    """A query's conditions: the `early` ones can filter the search, and `late` ones only its hits.

    An upper bound on the distance is neither, since it only ends the list of hits.
    """

    def __init__(self, query: Any) -> None:
        self.early: list[Any] = []
        self.late: list[Any] = []
        self.radius = math.inf
        for part in conjuncts(query.where):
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


def _upper_bound(condition: Any) -> float | None:
    if not isinstance(condition, LessThan | LessThanOrEqual):
        return None
    left = condition.lhs.source if isinstance(condition.lhs, Ref) else condition.lhs
    is_bound = is_hit_column(left, DISTANCE) and isinstance(condition.rhs, int | float)
    return float(condition.rhs) if is_bound else None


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


def shows_first_hits(query: Any) -> bool:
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
        is_nearest_first = is_hit_column(query.annotations.get(first), DISTANCE)
    else:
        is_nearest_first = is_hit_column(first, RANK)
    return bool(query.standard_ordering and not others and is_nearest_first)


def finds_every_row(query: Any, search: Search) -> bool:
    options, conditions = search.options, Conditions(query)
    return not (
        options.limit
        or options.max_distance is not None
        or options.chooses_rows
        or options.is_later_page
        or len(conditions.early) + 1 < len(list(conjuncts(query.where)))
        or query.distinct_fields
        or not _keeps_rows_apart(query)
        or (query.distinct and not query.default_cols)
        # Where widths may differ, only the rows of the query's width are hits.
        or (search.field and not getattr(search.field, "dimensions", None))
    )


def without_search(query: Any, conditions: list[Any]) -> Any:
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


def filter_sql(query: Any, conditions: list[Any], search: Search, connection: Any) -> str | None:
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
    rows = without_search(query, conditions)
    rows.clear_limits()
    rows.clear_select_clause()
    rows.select = tuple(next(p for p in conjuncts(query.where) if isinstance(p, IsHit)).keys)
    rows.distinct, rows.distinct_fields = False, ()
    rows.select_for_update, rows.explain_info = False, None
    if not rows.where.contains_aggregate:
        rows.group_by = None
    elif rows.group_by is True:
        rows.group_by = rows.select
    return rows
