"""The SQL that finds the nearest rows among those that a statement selects.

`cdr.search` takes its filter as text, but only SQLAlchemy can compile and bind the user's
statement. So the statement stays a subquery, `eligible`, and the database tries two ways in turn:

1. Search without a filter, for a few times the limit, and keep the hits that are eligible. If too
   few are left, search deeper. This serves a broad filter, through the index.
2. Give the eligible keys to `cdr.search` as its filter. This serves a narrow filter, and always
   returns the limit.

It is a template because SQLAlchemy fills that in once and caches the result, whereas a tree of
expressions would be built again for every search.
"""

from typing import Any

from sqlalchemy import ARRAY, ColumnElement, Subquery, Text, and_, cast, literal, literal_column
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement
from sqlalchemy.sql.visitors import InternalTraversal

from cdr_pg.orm.searches import hits_sql
from cdr_pg.store.connection.session import quote

# COALESCE takes the second way only if the first gave up, and LIMIT 1 ends the first way at the
# first attempt that has enough hits or has run out of rows. PostgreSQL inlines the WITH
# query; Citus, which cannot, collects its rows first.
_HITS = """(
WITH cdr_eligible ({keys}) AS NOT MATERIALIZED (SELECT {eligible_keys} FROM {eligible})
SELECT * FROM jsonb_to_recordset(coalesce(
    (
        SELECT cdr_found.hits
        FROM unnest({depths}, {deeper_candidates}, {worth_from})
                AS cdr_attempt (cdr_depth, cdr_candidates, cdr_worth_from),
            LATERAL ({attempt}) AS cdr_found (hits, fetched)
        WHERE (cdr_worth_from = 0 OR EXISTS (SELECT FROM cdr_eligible OFFSET cdr_worth_from))
            AND (jsonb_array_length(cdr_found.hits) >= {limit} OR cdr_found.fetched < cdr_depth)
        LIMIT 1
    ),
    ({search_by_keys})
)) AS cdr_hit (cdr_distance float8, cdr_data jsonb)
LIMIT {limit})"""

# The hits of one unfiltered search. Those that are not eligible have NULL keys.
_CHECKED = """(
    SELECT DISTINCT cdr_rank, cdr_distance, cdr_data, cdr_eligible.*
    FROM {search} LEFT JOIN cdr_eligible ON {is_hit}
) AS cdr_checked"""

_ATTEMPT = "SELECT {array}, count(*) FROM {checked}"

# Only eligible rows may stand for a group, so a second search forms the groups among them.
_GROUPED_ATTEMPT = """
    SELECT ({regroup}), cdr_passed.fetched
    FROM (SELECT {filter}, count(*) FROM {checked}) AS cdr_passed (filter, fetched)
    OFFSET 0"""

_ARRAY = """coalesce(jsonb_agg(
        jsonb_build_object('cdr_distance', cdr_distance, 'cdr_data', cdr_data) ORDER BY cdr_rank
    ) FILTER (WHERE {wanted}), '[]')"""

# The values that steer the attempts. All others but `tastes` are arguments of cdr.search.
_OWN = ("depths", "deeper_candidates", "worth_from", "limit", "candidates")


class Hits(FunctionElement[Any]):
    """A table with the columns `cdr_distance` and `cdr_data`, for the FROM of the statement.

    The last columns of `eligible` are the key, whose names in the table are `key_names`.
    """

    inherit_cache = True
    _traverse_internals = [  # noqa: RUF012
        *FunctionElement._traverse_internals,
        ("eligible", InternalTraversal.dp_clauseelement),
        ("key_names", InternalTraversal.dp_string_list),
        ("value_names", InternalTraversal.dp_string_list),
    ]

    def __init__(
        self, eligible: Subquery, key_names: list[str], values: dict[str, ColumnElement[Any]]
    ) -> None:
        super().__init__(*values.values())
        self.eligible = eligible
        self.key_names = key_names
        self.value_names = list(values)


def is_hit(keys: dict[str, ColumnElement[Any]], data: ColumnElement[Any]) -> ColumnElement[bool]:
    """Whether the row with these key values is the one that a hit's `data` names."""
    return and_(*(key == cast(data[name].astext, key.type) for name, key in keys.items()))


@compiles(Hits)
def _compile_hits(hits: Hits, compiler: SQLCompiler, **options: Any) -> str:
    # The copy of the statement may take from an outer query just what the statement itself does.
    statement = compiler.stack[-1]
    outer = statement["correlate_froms"] - statement["asfrom_froms"]
    compiler.stack[-1] = {**statement, "correlate_froms": outer, "asfrom_froms": set()}
    try:
        return _Writer(hits, compiler, options).write()
    finally:
        compiler.stack[-1] = statement


class _Writer:
    def __init__(self, hits: Hits, compiler: SQLCompiler, options: dict[str, Any]) -> None:
        self._compiler = compiler
        self._options = {name: options[name] for name in options.keys() & {"literal_binds"}}
        self._eligible = compiler.process(hits.eligible, asfrom=True, **self._options)
        self._key_columns = list(hits.eligible.c)[-len(hits.key_names) :]
        self._key_names = hits.key_names
        self._keys = [f"cdr_key_{n}" for n in range(len(hits.key_names))]
        values = dict(zip(hits.value_names, map(self._sql, hits.clauses), strict=True))
        self._own = {name: values.pop(name) for name in _OWN}
        self._arguments = values | {"include": self._sql(cast(hits.key_names, ARRAY(Text)))}

    def _sql(self, element: ColumnElement[Any]) -> str:
        return self._compiler.process(element, **self._options)

    def write(self) -> str:
        condition = f"(SELECT {self._filter('true')} FROM cdr_eligible)"
        return _HITS.format(
            **self._own,
            keys=", ".join(self._keys),
            eligible_keys=", ".join(map(self._sql, self._key_columns)),
            eligible=self._eligible,
            attempt=self._attempt(),
            search_by_keys=self._filtered_search(condition),
        )

    def _attempt(self) -> str:
        arguments = self._arguments | {"max_results": "cdr_depth", "candidates": "cdr_candidates"}
        is_grouped = arguments.pop("group_by", None) is not None
        if is_grouped:  # a group's best row may come before the page, so begin at the start
            arguments.pop("after", None)
        keys = zip(self._key_names, self._keys, self._key_columns, strict=True)
        named: dict[str, Any] = {name: literal_column(key, c.type) for name, key, c in keys}
        matches = self._sql(is_hit(named, literal_column("cdr_data", JSONB)))
        checked = _CHECKED.format(search=hits_sql(arguments), is_hit=matches)
        is_eligible = f"{self._keys[0]} IS NOT NULL"
        if not is_grouped:
            return _ATTEMPT.format(array=_ARRAY.format(wanted=is_eligible), checked=checked)
        return _GROUPED_ATTEMPT.format(
            regroup=self._filtered_search("cdr_passed.filter"),
            filter=self._filter(is_eligible),
            checked=checked,
        )

    def _filtered_search(self, condition: str) -> str:
        own = {"max_results": self._own["limit"], "candidates": self._own["candidates"]}
        search = hits_sql(self._arguments | own | {"filter": condition})
        return f"SELECT {_ARRAY.format(wanted='true')} FROM {search}"

    def _filter(self, wanted: str) -> str:
        """An aggregate: the text of a condition that only the wanted rows meet.

        The server quotes the keys as constants, so that the planner can count them, hash them
        and prune partitions by them.
        """
        names = [quote(name).replace("%", "%%") for name in self._key_names]
        arrays = [f"%{2 * n + 1}$L::%{2 * n + 2}$s" for n in range(len(names))]
        conditions = [f"{name} = ANY({array})" for name, array in zip(names, arrays, strict=True)]
        if len(names) > 1:
            together = f"SELECT * FROM unnest({', '.join(arrays)})"
            conditions.append(f"({', '.join(names)}) IN ({together})")
        arguments = [self._sql(literal(" AND ".join(conditions), Text))]
        for key in self._keys:
            array = f"array_agg({key}) FILTER (WHERE {wanted})"
            # With -1, an array of char(n) is named without the length 1 that would cut its values.
            arguments += [array, f"format_type(pg_typeof({array}), -1)"]
        return f"format({', '.join(arguments)})"
