"""Preparing a statement for a search, and choosing how deep to look for its rows."""

import json
from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    ARRAY,
    ColumnElement,
    Double,
    Integer,
    Select,
    Subquery,
    TableValuedAlias,
    Text,
    cast,
    column,
    literal,
)
from sqlalchemy.dialects.postgresql import JSONB

from cdr_pg.errors import InvalidInputError
from cdr_pg.orm.searches import MAX_CANDIDATES, Options
from cdr_pg.sqlalchemy.elements import TableName, typed
from cdr_pg.sqlalchemy.hits import Hits
from cdr_pg.sqlalchemy.target import Target
from cdr_pg.store.search.options import MAX_LIMIT

# The depths of the unfiltered searches, in multiples of the limit. The first is nearly always
# enough for a filter that keeps half of the rows, and the last for one that keeps 2%.
_DEPTHS = [4, 20, 100]
# A hit from the index costs about as much as scoring this many rows that are found by key.
_KEYS_PER_HIT = 10
# Stands in for the limit of a search that has only a radius.
_EXPECTED_IN_RADIUS = 64
# The default shortlist of cdr.search, as a multiple of the limit.
_SHORTLIST = 5

Arguments = dict[str, ColumnElement[Any]]


@dataclass(frozen=True, eq=False)
class Request:
    """A search. `arguments` holds its question and `after`, as named arguments of `cdr.search`."""

    target: Target
    column: str
    options: Options
    indexed: bool
    arguments: Arguments


def nearest(statement: Select[Any], request: Request) -> TableValuedAlias:
    """The hits, as the columns `cdr_distance`, `cdr_data` and `cdr_rank`."""
    target, options = request.target, request.options
    eligible = _eligible(statement, target)
    if options.reorders and statement._distinct:
        raise InvalidInputError(
            "per_group and diversity take a statement without DISTINCT; filter with exists()"
        )
    values = {
        "table_name": TableName(target.table),
        "column_name": literal(request.column, Text),
        "max_results": typed("integer", literal(options.limit, Integer)),
        **request.arguments,
        **_typed(options),
    }
    # No list of nearest rows is sure to hold a group's other rows, or enough groups to choose from.
    if not (options.reorders and options.group_by):
        values |= _attempts(request)
    if options.reorders:
        values["plain_options"] = typed("jsonb", json.dumps({"metric": options.metric or "l2"}))
    hits = Hits(eligible, [key.name for key in target.key()], values)
    return hits.table_valued(
        column("cdr_distance", Double), column("cdr_data", JSONB), column("cdr_rank", Integer)
    )


def _typed(options: Options) -> Arguments:
    return {name: typed(*argument) for name, argument in options.arguments().items()}


def _eligible(statement: Select[Any], target: Target) -> Subquery:
    """The statement, with the table's key as its last columns.

    Its own columns stay, since they tell the ORM which criteria apply. PostgreSQL skips them.
    """
    if not isinstance(statement, Select):
        raise InvalidInputError(f"search takes a select(), not a {type(statement).__name__}")
    if (
        statement._has_row_limiting_clause
        or statement._group_by_clauses
        or _is_distinct_on(statement)
    ):
        raise InvalidInputError(
            "search takes a statement without LIMIT, OFFSET, GROUP BY or DISTINCT ON; "
            "use its arguments limit, after and group_by"
        )
    if statement._for_update_arg is not None and statement._for_update_arg.skip_locked:
        raise InvalidInputError(
            "search cannot return its limit under SKIP LOCKED; lock the hits in a second statement"
        )
    target.check_read_by(statement)
    keyed = statement.order_by(None).add_columns(*(target.own(c).label(None) for c in target.key()))
    # Only the hits are to be locked, and DISTINCT would make PostgreSQL read every eligible row.
    keyed._for_update_arg, keyed._distinct = None, False
    # Where the search is itself a subquery, this copy must see the same outer row.
    return keyed.correlate_except(None).subquery()


def _is_distinct_on(statement: Select[Any]) -> bool:
    # SQLAlchemy 2.1 also has it as an extension, which goes before the columns.
    return (
        bool(statement._distinct_on) or getattr(statement, "_pre_columns_clause", None) is not None
    )


def _attempts(request: Request) -> Arguments:
    """For each unfiltered search to try: its depth, its candidates, and the number of eligible
    rows from which it is cheaper than a search by keys. One must leave `enough` eligible rows."""
    options = request.options
    enough = options.limit
    if options.diversity and enough:
        enough = options.shortlist or min(_SHORTLIST * enough, MAX_LIMIT)
    # An exact search reads every row whatever the depth, so one attempt is enough.
    multiples = _DEPTHS[-1:] if options.exact else _DEPTHS
    depths = sorted({min((enough or _EXPECTED_IN_RADIUS) * m, MAX_LIMIT) for m in multiples})
    worth_from = [_KEYS_PER_HIT * depth for depth in depths]
    if request.indexed and not options.exact:
        # One walk of the index may well cost less than counting the eligible rows.
        worth_from[0] = 0
    # A deeper search keeps the margin of candidates that the caller chose.
    margin = None if options.candidates is None else options.candidates - (options.limit or 0)
    candidates = [None if margin is None else min(d + margin, MAX_CANDIDATES) for d in depths]
    arrays = {"depths": depths, "deeper_candidates": candidates, "worth_from": worth_from}
    return {name: cast(values, ARRAY(Integer)) for name, values in arrays.items()} | {
        "enough": typed("integer", literal(enough, Integer))
    }
