"""The SQL that finds the nearest rows among those that a statement selects.

`cdr.search` takes its filter as text, but SQLAlchemy binds a statement's values, and expands its
lists, only after it has compiled it. So a statement that narrows its table stays a subquery,
`eligible`, and the database tries two ways in turn:

1. Search without a filter, for a few times the limit, and keep the hits that are eligible. If too
   few are left, search deeper. This serves a broad filter, through the index.
2. Give the eligible keys to `cdr.search` as its filter. This serves a narrow filter, and always
   returns the limit.

It is a template because SQLAlchemy fills that in once and caches the result, whereas a tree of
expressions would be built again for every search.
"""

import re
from typing import Any

from sqlalchemy import (
    ARRAY,
    ColumnElement,
    Subquery,
    Table,
    Text,
    and_,
    cast,
    literal,
    literal_column,
)
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement
from sqlalchemy.sql.visitors import InternalTraversal

from cdr_pg.orm.searches import hits_sql
from cdr_pg.store.connection.session import quote

# COALESCE takes the second way only if the first gave up. PostgreSQL inlines the WITH query; Citus,
# which cannot, collects its rows first.
_HITS = """(
WITH cdr_eligible ({keys}) AS NOT MATERIALIZED (SELECT {eligible_keys} FROM {eligible})
SELECT * FROM jsonb_to_recordset(coalesce(({attempts}), ({search_by_keys})))
    AS cdr_hit (cdr_distance float8, cdr_data jsonb, cdr_rank bigint)
LIMIT {limit})"""

# LIMIT 1 ends the first way at the first attempt that has enough hits or has run out of rows.
_ATTEMPTS = """
    SELECT cdr_found.hits
    FROM unnest({depths}, {deeper_candidates}, {worth_from})
            AS cdr_attempt (cdr_depth, cdr_candidates, cdr_worth_from),
        LATERAL ({attempt}) AS cdr_found (hits, passed, fetched)
    WHERE (cdr_worth_from = 0 OR EXISTS (SELECT FROM cdr_eligible OFFSET cdr_worth_from))
        AND ({found} >= {enough} OR cdr_found.fetched < cdr_depth)
    LIMIT 1"""

# The hits of one unfiltered search. Those that are not eligible have NULL keys.
_CHECKED = """(
    SELECT DISTINCT cdr_rank, cdr_distance, cdr_data, cdr_eligible.*
    FROM {search} LEFT JOIN cdr_eligible ON {is_hit}
) AS cdr_checked"""

_ATTEMPT = "SELECT {result}, count(*) FILTER (WHERE {is_eligible}), count(*) FROM {checked}"

# Only eligible rows may stand for a group or crowd out another, so a second search chooses.
_CHOOSING_ATTEMPT = """
    SELECT ({choice}), cdr_passed.passed, cdr_passed.fetched
    FROM ({attempt}) AS cdr_passed (filter, passed, fetched)
    OFFSET 0"""

_ARRAY = """coalesce(jsonb_agg(
        jsonb_build_object('cdr_distance', cdr_distance, 'cdr_data', cdr_data, 'cdr_rank', cdr_rank)
        ORDER BY cdr_rank
    ) FILTER (WHERE {wanted}), '[]')"""

# The values that steer the attempts. All others but `tastes` are arguments of cdr.search.
_OWN = ("depths", "deeper_candidates", "worth_from", "enough", "plain_options")
# In compiled SQL, which has the session's criteria too: whatever could leave a row out.
_NARROWS = re.compile(r"\b(WHERE|JOIN|HAVING|LIMIT|FETCH|OFFSET|DISTINCT|TABLESAMPLE)\b")


class Hits(FunctionElement[Any]):
    """A table with the columns `cdr_distance`, `cdr_data` and `cdr_rank`, for a statement's FROM.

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
        self._reads_all = not _NARROWS.search(self._eligible) and _reads_one_table(hits.eligible)
        self._key_names = hits.key_names
        self._keys = [f"cdr_key_{n}" for n in range(len(hits.key_names))]
        values = dict(zip(hits.value_names, hits.clauses, strict=True))
        # These are compiled only if they are used, since asyncpg refuses a spare parameter.
        self._own = {name: values.pop(name) for name in _OWN if name in values}
        values["include"] = cast(hits.key_names, ARRAY(Text))
        self._arguments = {name: self._sql(value) for name, value in values.items()}

    def _sql(self, element: ColumnElement[Any]) -> str:
        return self._compiler.process(element, **self._options)

    def write(self) -> str:
        if self._reads_all:
            return f"(SELECT cdr_distance, cdr_data, cdr_rank FROM {hits_sql(self._arguments)})"
        condition = f"(SELECT {self._filter('true')} FROM cdr_eligible)"
        return _HITS.format(
            keys=", ".join(self._keys),
            eligible_keys=", ".join(map(self._sql, self._key_columns)),
            eligible=self._eligible,
            attempts=self._attempts() if "depths" in self._own else "NULL",
            search_by_keys=self._filtered_search(condition),
            limit="ALL" if "plain_options" in self._own else self._arguments["max_results"],
        )

    def _attempts(self) -> str:
        own = {name: self._sql(value) for name, value in self._own.items()}
        arguments = self._arguments | {"max_results": "cdr_depth", "candidates": "cdr_candidates"}
        is_grouped = arguments.pop("group_by", None) is not None
        if is_grouped:  # a group's best row may come before the page, so begin at the start
            arguments.pop("after", None)
        if is_diverse := "plain_options" in self._own:
            arguments["options"] = own["plain_options"]
        keys = zip(self._key_names, self._keys, self._key_columns, strict=True)
        named: dict[str, Any] = {name: literal_column(key, c.type) for name, key, c in keys}
        matches = self._sql(is_hit(named, literal_column("cdr_data", JSONB)))
        is_eligible, chooses = f"{self._keys[0]} IS NOT NULL", is_grouped or is_diverse
        attempt = _ATTEMPT.format(
            result=self._filter(is_eligible) if chooses else _ARRAY.format(wanted=is_eligible),
            is_eligible=is_eligible,
            checked=_CHECKED.format(search=hits_sql(arguments), is_hit=matches),
        )
        if chooses:
            choice = self._filtered_search("cdr_passed.filter")
            attempt = _CHOOSING_ATTEMPT.format(choice=choice, attempt=attempt)
        found = "jsonb_array_length(cdr_found.hits)" if is_grouped else "cdr_found.passed"
        return _ATTEMPTS.format(**own, attempt=attempt, found=found)

    def _filtered_search(self, condition: str) -> str:
        search = hits_sql(self._arguments | {"filter": condition})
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


def _reads_one_table(eligible: Subquery) -> bool:
    """A view or a CTE under an alias may hold fewer rows than the table."""
    sources = eligible.element.get_final_froms()  # type: ignore[attr-defined]
    return len(sources) == 1 and isinstance(getattr(sources[0], "element", sources[0]), Table)
