"""A query that joins `cdr.search`, and hands it its own conditions as the filter.

`nearest` only puts an `IsHit` among the conditions. The call is written when the query is
compiled, because only then are all of its filters and its slice known.
"""

import math
import re
from functools import cache
from typing import Any

from django.db.models.lookups import IsNull
from django.db.models.sql import Query
from django.db.models.sql.where import AND

from cdr_pg.django.conditions import (
    Conditions,
    filter_sql,
    finds_every_row,
    shows_first_hits,
    without_search,
)
from cdr_pg.django.hits import (
    Search,
    search_in,
)
from cdr_pg.errors import InvalidInputError
from cdr_pg.orm.searches import hits_sql
from cdr_pg.store.search.options import MAX_LIMIT, given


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
        if search is None or self.combinator or not finds_every_row(self, search):
            return int(super().get_count(using))
        rows = without_search(self, Conditions(self).early)
        if search.field:
            rows.where.add(IsNull(rows.resolve_ref(search.field.name), False), AND)
        return int(rows.get_count(using))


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
    options, conditions = search.options, Conditions(query)
    if conditions.late and (options.limit or options.chooses_rows):
        raise InvalidInputError(
            "with limit, group_by or diversity, a filter cannot depend on an outer query, a window "
            "or the distance, unless it is distance__lt or distance__lte"
        )
    limit = options.limit
    if limit is None and with_limits and not conditions.late and shows_first_hits(query):
        limit = query.high_mark if 0 < (query.high_mark or 0) <= MAX_LIMIT else None
    if options.diversity and not options.limit and (limit is None or query.low_mark):
        raise InvalidInputError(
            "with diversity, the rows depend on how many are asked for; give nearest() a limit"
        )
    arguments = search.arguments | given(
        table_name=("regclass", connection.ops.quote_name(search.model._meta.db_table)),
        filter=("text", filter_sql(query, conditions.early, search, connection)),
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
