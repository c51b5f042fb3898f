"""The nearest rows among those that a statement selects.

`cdr.search` takes its filter as text, but only SQLAlchemy can compile and bind the user's
statement. So the statement stays a subquery, and the database tries two ways in turn:

1. Search without a filter, for a few times the limit, and keep the hits that the statement
   selects. If too few are left, search deeper. This serves a broad filter, through the index.
2. Collect the keys that the statement selects, and give them to `cdr.search` as its filter.
   This serves a narrow filter, and always returns the limit.

The two are the arguments of a COALESCE, so the second runs only when the first gave up.
"""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    ARRAY,
    Boolean,
    ColumnElement,
    Double,
    FromClause,
    Integer,
    ScalarSelect,
    Select,
    Subquery,
    TableValuedAlias,
    Text,
    and_,
    cast,
    column,
    func,
    literal,
    literal_column,
    or_,
    select,
    true,
)
from sqlalchemy.dialects.postgresql import JSONB, aggregate_order_by

from cdr_pg.errors import InvalidInputError
from cdr_pg.sqlalchemy.elements import TableName, named_arguments
from cdr_pg.sqlalchemy.target import Target
from cdr_pg.store.connection.session import quote

# The limits of cdr.search.
MAX_LIMIT = 1_000_000
MAX_CANDIDATES = 2_000_000
# The depths of the unfiltered searches, in multiples of the limit. The first is nearly always
# enough for a filter that keeps half of the rows, and the last for one that keeps 2%.
_DEPTHS = [4, 20, 100]
# A hit from the index costs about as much as scoring this many rows that are found by key.
_KEYS_PER_HIT = 10
# Stands in for the limit of a search that has only a radius.
_EXPECTED_IN_RADIUS = 64

Arguments = dict[str, ColumnElement[Any]]
_NO_HITS = literal_column("'[]'", JSONB)


@dataclass(frozen=True, eq=False)
class Request:
    """A search. The dicts hold named arguments of `cdr.search`.

    `scoring` decides the distances. `selection` decides which of the ranked rows are returned.
    """

    target: Target
    column: str
    limit: int | None
    candidates: int | None
    exact: bool
    indexed: bool
    scoring: Arguments
    selection: Arguments


def nearest(statement: Select[Any], request: Request) -> Subquery:
    """The hits, with the columns `distance` and `data` of `cdr.search`."""
    eligible = _eligible(statement, request.target)
    is_narrowed = statement.whereclause is not None or bool(statement._setup_joins)
    found = func.coalesce(
        _by_going_deeper(request, eligible, is_narrowed), _by_keys(request, eligible)
    )
    hit = func.jsonb_array_elements(found).table_valued(column("value", JSONB)).c.value
    distance = cast(hit["distance"].astext, Double).label("distance")
    return select(distance, hit["data"].label("data")).limit(request.limit).subquery()


def is_hit(target: Target, keys: list[ColumnElement[Any]], hits: FromClause) -> ColumnElement[bool]:
    """Whether the row with these key values is the one that a hit names."""
    pairs = zip(keys, target.key(), strict=True)
    return and_(*(key == cast(hits.c.data[c.name].astext, c.type) for key, c in pairs))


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
    keyed = statement.order_by(None).add_columns(*(target.own(c).label(None) for c in target.key()))
    # Only the hits are to be locked, and DISTINCT would make PostgreSQL read every eligible row.
    keyed._for_update_arg, keyed._distinct = None, False
    return keyed.subquery()


def _is_distinct_on(statement: Select[Any]) -> bool:
    # SQLAlchemy 2.1 also has it as an extension, which goes before the columns.
    return (
        bool(statement._distinct_on) or getattr(statement, "_pre_columns_clause", None) is not None
    )


def _keys(rows: FromClause, target: Target) -> list[ColumnElement[Any]]:
    return [*list(rows.c)[-len(target.key()) :]]


def _by_going_deeper(request: Request, eligible: Subquery, is_narrowed: bool) -> ScalarSelect[Any]:
    """The hits of the first depth that yields enough of them, or NULL."""
    attempts = _attempts(request, is_narrowed)
    found = _attempt(request, eligible, attempts)
    is_enough = found.c.fetched < attempts.c.depth
    if request.limit is not None:
        is_enough |= func.jsonb_array_length(found.c.hits) >= request.limit
    outcome = select(found.c.hits).where(is_enough).correlate(attempts).scalar_subquery()
    has_many_rows = select(1).select_from(eligible).offset(attempts.c.worth_from).exists()
    outcomes = _once_for_each_row(
        select(outcome.label("hits")).where(or_(attempts.c.worth_from == 0, has_many_rows))
    )
    return select(outcomes.c.hits).where(outcomes.c.hits.is_not(None)).limit(1).scalar_subquery()


def _once_for_each_row(rows: Select[Any]) -> Subquery:
    """OFFSET keeps PostgreSQL from computing a column again wherever it is used.

    LATERAL would do too, but SQLAlchemy then warns of cartesian products that are none.
    """
    return rows.offset(literal_column("0")).subquery()


def _attempts(request: Request, is_narrowed: bool) -> TableValuedAlias:
    """A row for each search to try: its depth, its candidates, and the number of eligible rows
    from which it is cheaper than a search by keys."""
    limit = request.limit or _EXPECTED_IN_RADIUS
    # A statement that shows no filter may still get one from the session's criteria.
    multiples = _DEPTHS if is_narrowed or "group_by" in request.selection else [1, *_DEPTHS]
    if request.exact:  # reads every row whatever the depth, so one attempt is enough
        multiples = multiples[-1:]
    depths = sorted({min(limit * multiple, MAX_LIMIT) for multiple in multiples})
    worth_from = [_KEYS_PER_HIT * depth for depth in depths]
    if request.indexed and not request.exact:
        # One walk of the index may well cost less than counting the eligible rows.
        worth_from[0] = 0
    # A deeper search keeps the margin of candidates that the caller chose.
    margin = None if request.candidates is None else request.candidates - (request.limit or 0)
    candidates = [None if margin is None else min(d + margin, MAX_CANDIDATES) for d in depths]
    columns = {"depth": depths, "candidates": candidates, "worth_from": worth_from}
    rows = func.unnest(*(cast(values, ARRAY(Integer)) for values in columns.values()))
    return rows.table_valued(*(column(name, Integer) for name in columns)).render_derived()


def _attempt(request: Request, eligible: Subquery, attempts: FromClause) -> Subquery:
    """One row: the eligible `hits` of an unfiltered search, and how many it `fetched` in all."""
    target = request.target
    # A group's best eligible row may come before the page, so groups are formed from the start.
    is_grouped = "group_by" in request.selection
    hits = _search(
        request,
        max_results=attempts.c.depth,
        candidates=attempts.c.candidates,
        **({} if is_grouped else request.selection),
    )
    keys = _keys(eligible, target)
    checked = (
        select(hits.c.position, hits.c.distance, hits.c.data, *keys)
        .select_from(hits.outerjoin(eligible, is_hit(target, keys, hits)))
        .distinct()
        .subquery()
    )
    keys = _keys(checked, target)
    is_eligible = keys[0].is_not(None)
    fetched = func.count().label("fetched")
    if not is_grouped:
        return select(_as_array(checked, is_eligible).label("hits"), fetched).subquery()
    passed = select(_as_filter(target, keys, is_eligible).label("filter"), fetched).subquery()
    best = _filtered_hits(request, passed.c.filter).label("hits")
    return _once_for_each_row(select(best).add_columns(passed.c.fetched))


def _by_keys(request: Request, eligible: Subquery) -> ScalarSelect[Any]:
    condition = _as_filter(request.target, _keys(eligible, request.target), true())
    return _filtered_hits(request, select(condition).scalar_subquery())


def _filtered_hits(request: Request, condition: ColumnElement[Any]) -> ScalarSelect[Any]:
    hits = _search(
        request,
        max_results=cast(request.limit, Integer),
        candidates=cast(request.candidates, Integer),
        filter=condition,
        **request.selection,
    )
    return select(_as_array(hits, true())).scalar_subquery()


def _search(request: Request, **arguments: ColumnElement[Any]) -> TableValuedAlias:
    target = request.target
    call = func.cdr.search(
        TableName(target.table),
        literal(request.column, Text),
        *named_arguments(
            **request.scoring,
            **arguments,
            exact=cast(request.exact, Boolean),
            include=cast([c.name for c in target.key()], ARRAY(Text)),
        ),
    )
    columns = "id", column("distance", Double), "estimated", column("data", JSONB)
    return call.table_valued(*columns, with_ordinality="position").render_derived()


def _as_array(hits: FromClause, wanted: ColumnElement[bool]) -> ColumnElement[Any]:
    """An aggregate: the wanted hits as a JSON array, nearest first."""
    hit = func.jsonb_build_object(
        literal_column("'distance'"), hits.c.distance, literal_column("'data'"), hits.c.data
    )
    array = func.jsonb_agg(aggregate_order_by(hit, hits.c.position)).filter(wanted)
    return func.coalesce(array, _NO_HITS)


def _as_filter(
    target: Target, keys: list[ColumnElement[Any]], wanted: ColumnElement[bool]
) -> ColumnElement[Any]:
    """An aggregate: the text of a condition that only the wanted rows meet.

    The server quotes the keys as constants, so that the planner can count them, hash them and
    prune partitions by them.
    """
    names = [quote(c.name).replace("%", "%%") for c in target.key()]
    values: list[ColumnElement[Any]] = []
    for key in keys:
        array = func.array_agg(key).filter(wanted)
        # With -1, an array of char(n) is named without the length 1 that would cut its values.
        values += [array, func.format_type(func.pg_typeof(array), literal_column("-1"))]
    arrays = [f"%{2 * n + 1}$L::%{2 * n + 2}$s" for n in range(len(keys))]
    conditions = [f"{name} = ANY({array})" for name, array in zip(names, arrays, strict=True)]
    if len(keys) > 1:
        conditions.append(f"({', '.join(names)}) IN (SELECT * FROM unnest({', '.join(arrays)}))")
    return func.format(literal(" AND ".join(conditions), Text), *values)
