"""Search and upkeep for an attached column of any table."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

from cdr_pg.errors import InvalidInputError, NotFoundError
from cdr_pg.sketch import inputs, layout
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike, expand_weights, weight_sets
from cdr_pg.store.collections import values
from cdr_pg.store.connection import wire
from cdr_pg.store.connection.session import Session, quote
from cdr_pg.store.results import Explanation, Hit, OnProgress, Progress
from cdr_pg.store.schema import registry
from cdr_pg.store.search import conditions
from cdr_pg.store.search.table import describe
from cdr_pg.store.upkeep.indexing import watching_build

MAX_LIMIT = 1_000_000
_CALL = (
    "cdr.{function}($1::regclass, $2::text, {query}, $3::float8[], $4::integer, $5::text,"
    " $6::jsonb, $7::float8, $8::integer, $9::boolean, $10::float8, $11::text[])"
)
# One JSON document is quicker to read than one for each row.
_HITS = "SELECT json_agg(json_build_array(s.distance, s.estimated, s.data))::text FROM "
_SEARCH = _HITS + _CALL.format(function="search", query="$12::real[]") + " AS s"
_EXPLAIN = "SELECT * FROM " + _CALL.format(function="explain", query="$12::real[]")


class SearchOptions(TypedDict, total=False):
    """The keyword arguments that every form of search takes; docs/python.md describes them."""

    filter: Mapping[str, Any] | None
    where: str | None
    where_args: Mapping[str, Any] | None
    max_distance: float | None
    candidates: int | None
    exact: bool
    confidence: float | None


class SketchedColumn:
    """A vector column with sketches. Get one from `Database.attach` or `Database.column`."""

    def __init__(self, session: Session, table: str, column: str) -> None:
        self._session = session
        self._column = column
        self._reload(table)

    def _reload(self, table: str) -> None:
        self._table = describe(self._session, table, self._column)
        self._matrix = registry.read_matrix(self._session, self._table.matrix)

    @property
    def matrix(self) -> Matrix:
        return self._matrix

    @property
    def keeps_originals(self) -> bool:
        return self._table.source is not None

    def __len__(self) -> int:
        return int(self._session.value(f"SELECT count(*) FROM {self._table.name}"))

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._table.name}.{self._column}>"

    def search(
        self,
        query: VectorsLike,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[SearchOptions],
    ) -> list[Hit]:
        """The rows nearest to `query` under `weights`, nearest first, in one round trip.

        `limit=None` returns every row within `max_distance`.
        """
        params = self._params(weights, limit, options)
        return self._hits(self._session.rows(_SEARCH, *params, self._query(query)))

    def search_many(
        self,
        queries: VectorsLike,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[SearchOptions],
    ) -> list[list[Hit]]:
        """`search` for a batch, with one set of weights for all or a list with one for each."""
        if isinstance(queries, Sequence) and not queries:
            return []
        rows, _ = inputs.as_rows(queries, "query", self.matrix.dims, self.matrix._label)
        count, sets = rows.shape[0], weight_sets(weights)
        if len(sets) not in (1, count):
            raise InvalidInputError(f"there are {count} queries, but {len(sets)} sets of weights")
        shared = [self._params(w, limit, options) for w in sets]
        calls = [[*shared[i % len(sets)], self._query(rows[i : i + 1])] for i in range(count)]
        return [self._hits(found) for found in self._session.pipeline(_SEARCH, calls)]

    def search_like(
        self,
        id: Any,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[SearchOptions],
    ) -> list[Hit]:
        """`search` with a stored row as the query. That row is among the results."""
        table = self._table
        keys = table.key_types or {}
        parts = id if len(keys) > 1 and isinstance(id, tuple) else (id,)
        if len(parts) != len(keys):
            raise InvalidInputError(f"the primary key of {table.name} has {len(keys)} columns")
        parts = tuple(
            values.checked_id(part, kind) if kind in values.SUPPORTED_ID_TYPES else part
            for part, kind in zip(parts, keys.values(), strict=True)
        )
        match = " AND ".join(f"{quote(name)} = ${n}" for n, name in enumerate(keys, start=1))
        stored = table.source or f"ROW({table.re}, {table.im})"
        spelled = self._session.value(
            f"SELECT {stored}::text FROM {table.name} WHERE {match} AND {table.source or table.re}"
            " IS NOT NULL",
            *parts,
        )
        if spelled is None:
            raise NotFoundError(f"{table.name} has no vector with id {id!r}")
        query = "$12::text" if table.source else "$12::cdr.sketch_pair"
        statement = _HITS + _CALL.format(function="search", query=query) + " AS s"
        params = self._params(weights, limit, options)
        return self._hits(self._session.rows(statement, *params, spelled))

    def explain(
        self,
        query: VectorsLike,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[SearchOptions],
    ) -> Explanation:
        """Run a search, and say which path it took and why."""
        params = self._params(weights, limit, options)
        return Explanation(*self._session.rows(_EXPLAIN, *params, self._query(query))[0])

    def _query(self, query: VectorsLike) -> bytes:
        return wire.real_array(inputs.as_query(query, self.matrix.dims, self.matrix._label))

    def _params(self, weights: WeightsLike, limit: int | None, options: SearchOptions) -> list[Any]:
        if unknown := options.keys() - SearchOptions.__optional_keys__:
            raise TypeError(f"search got an unexpected keyword argument {min(unknown)!r}")
        if limit is not None:
            limit = layout.whole_number("the limit", limit, 1, MAX_LIMIT)
        if (candidates := options.get("candidates")) is not None:
            candidates = layout.whole_number("candidates", candidates, limit or 1, 2 * MAX_LIMIT)
        condition, arguments = conditions.render(
            self._table,
            options.get("filter"),
            options.get("where"),
            options.get("where_args"),
            metadata_first=True,
        )
        return [
            self._table.name,
            self._column,
            None if weights is None else wire.double_array(expand_weights(self.matrix, weights)),
            limit,
            condition,
            arguments,
            options.get("max_distance"),
            candidates,
            bool(options.get("exact")),
            options.get("confidence"),
            "{metadata}" if self._table.has_metadata else None,
        ]

    def _hits(self, rows: list[tuple[Any, ...]]) -> list[Hit]:
        return [
            Hit(self._table.key(data), float(distance), data.get("metadata") or {}, estimated)
            for distance, estimated, data in json.loads(rows[0][0] or "[]")
        ]

    def create_index(
        self,
        *,
        concurrently: bool = False,
        rebuild: bool = False,
        m: int = 16,
        ef_construction: int = 64,
        progress: OnProgress | None = None,
    ) -> None:
        """Build the HNSW index that serves all weights. An existing one stays, unless `rebuild`.

        `progress` is called from another thread.
        """
        arguments = "$1::regclass, $2, $3, $4::integer, $5::integer"
        params = self._table.name, self._column, rebuild, m, ef_construction
        if concurrently:
            self._session.require_autocommit("a concurrent build")
        with watching_build(self._session, self._table.name, progress):
            if not concurrently:
                self._session.write(f"SELECT cdr.create_index({arguments})", *params)
                return
            for (step,) in self._session.rows(f"SELECT cdr.index_statements({arguments})", *params):
                self._session.rows(step)

    def drop_index(self) -> None:
        self._call("drop_index")

    def calibrate(self) -> None:
        """Measure again how many candidates the index needs, after the table has grown."""
        self._call("calibrate")

    def backfill(
        self, *, batch_rows: int = 1000, recheck: bool = False, progress: OnProgress | None = None
    ) -> int:
        """Make missing sketches, and with `recheck` stale ones too; returns how many.

        Each batch commits, so writers are barely delayed and an interrupted run loses nothing.
        """
        self._session.require_autocommit("a backfill")
        total = len(self) if progress else None
        resume: list[str] | None = []
        visited = updated = 0
        while resume is not None:
            [(resume, read, written)] = self._session.rows(
                "SELECT * FROM cdr._backfill_batch($1::regclass, $2, $3::integer, $4, $5::text[])",
                *(self._table.name, self._column, batch_rows, recheck, resume),
            )
            visited, updated = visited + read, updated + written
            if progress:
                progress(Progress("sketching", visited, max(total or 0, visited)))
        return updated

    def move_to(self, matrix: Matrix, *, progress: OnProgress | None = None) -> None:
        """Switch to another matrix while the table stays in use. Call it again to resume."""
        self._session.require_autocommit("a move")
        with self._session.transaction():
            self._session.rows(registry.create_matrix_statement(matrix))
            self._call("start_move", matrix.name)
        self.backfill(progress=progress)
        options = self._session.rows(
            "SELECT (cdr._index_options(index_name)).* FROM cdr.indexes"
            " WHERE table_name = $1::regclass AND column_name = $2 AND valid",
            *(self._table.name, self._column),
        )
        for m, ef_construction in options[:1]:
            self.create_index(
                concurrently=True, m=m, ef_construction=ef_construction, progress=progress
            )
        self._call("finish_move")
        self._reload(self._table.name)

    def _call(self, function: str, *more: Any) -> None:
        places = "".join(f", ${n}" for n in range(3, 3 + len(more)))
        self._session.write(
            f"SELECT cdr.{function}($1::regclass, $2{places})",
            self._table.name,
            self._column,
            *more,
        )
