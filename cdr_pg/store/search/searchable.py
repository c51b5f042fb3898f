"""Search and upkeep, which are the same for a vector column and for a space."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, Unpack

from cdr_pg.errors import ConflictError, InvalidInputError, NotFoundError
from cdr_pg.sketch import frames, layout
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike, weight_sets
from cdr_pg.store.connection.session import Session, quote
from cdr_pg.store.results import Explanation, Hit, OnProgress
from cdr_pg.store.schema import registry
from cdr_pg.store.search import hits
from cdr_pg.store.search.options import (
    MAX_LIMIT,
    Arguments,
    SearchOptions,
    StoredQuery,
    as_arguments,
    call,
    given,
    included,
)
from cdr_pg.store.search.table import Table, describe
from cdr_pg.store.upkeep import indexing, sketching


class Searchable(ABC):
    """A column, a collection or a space. It knows its table as that was when it was opened."""

    def __init__(self, session: Session, table: Table, name: str) -> None:
        self._session = session
        self._name = name
        self._adopt(table)

    def _adopt(self, table: Table) -> None:
        self._matrix = registry.read_matrix(self._session, table.matrix) if table.matrix else None
        self._table = table

    def _reload(self) -> None:
        self._adopt(describe(self._session, self._table.name, self._name))

    @property
    @abstractmethod
    def fields(self) -> dict[str, int]:
        """Each field's number of values, in order. Empty if there are no fields."""

    @property
    def dims(self) -> int | None:
        """The number of values in a row, or None for a column that does not declare it."""
        return sum(self.fields.values()) or self._table.dims

    @property
    def columns(self) -> list[str]:
        """The table's columns that are not vectors."""
        return self._table.plain_columns

    @property
    def key_columns(self) -> list[str]:
        return list(self._table.key_types)

    @property
    def keeps_originals(self) -> bool:
        return self._table.is_space or self._table.source is not None

    @property
    def sketched(self) -> bool:
        return self._matrix is not None

    @property
    def matrix(self) -> Matrix:
        if self._matrix is None:
            raise ConflictError(f'"{self._name}" of {self._table.name} has no sketches; see attach')
        return self._matrix

    def __len__(self) -> int:
        return int(self._session.read(f"SELECT count(*) FROM {self._table.name}")[0][0])

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._table.name}.{self._name}>"

    @abstractmethod
    def field_values(self, id: Any) -> dict[str, Any]:
        """A row's value for each field."""

    def sample_ids(self, count: int = 10) -> list[Any]:
        """The first ids, in key order, of rows that can serve as a query."""
        table, keys = self._table, ", ".join(map(quote, self._table.key_types))
        self._table.require_key()
        usable = "true" if table.is_space else f"{table.source or table.re} IS NOT NULL"
        rows = self._session.read(
            f"SELECT to_jsonb(cdr_key)::text FROM (SELECT {keys} FROM {table.name}"
            f" WHERE {usable} ORDER BY {keys} LIMIT $1) AS cdr_key",
            layout.whole_number("count", count, 0, MAX_LIMIT),
        )
        return [table.key(row) for row in table.read_rows(text for (text,) in rows)]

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
        question = self._question(query, weights, options.get("shares"))
        statement, params = hits.statement(question | self._search_arguments(limit, options))
        return self._hits(self._session.read(statement, *params), question, options)

    def search_many(
        self,
        queries: VectorsLike,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[SearchOptions],
    ) -> list[list[Hit]]:
        """`search` for a batch, with one set of weights or shares for all, or one for each."""
        shares = options.get("shares")
        frames.check_same_order(queries=queries, weights=weights, shares=shares)
        if isinstance(queries, Sequence) and not queries:
            return []
        if isinstance(queries, Real | str | None):
            raise InvalidInputError(f"queries must be a list of queries, not {queries!r}")
        batch = self._split(queries)
        questions = [
            self._question(*parts)
            for parts in zip(
                batch,
                _one_for_each(weights, len(batch), "weights"),
                _one_for_each(shares, len(batch), "shares"),
                strict=True,
            )
        ]
        shared = self._search_arguments(limit, options)
        calls = [hits.statement(question | shared) for question in questions]
        if not calls:
            return []
        answers = self._session.pipeline(calls[0][0], [p for _, p in calls], read_only=True)
        return [self._hits(*pair, options) for pair in zip(answers, questions, strict=True)]

    def search_like(
        self,
        id: Any,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[SearchOptions],
    ) -> list[Hit]:
        """`search` with a stored row as the query. That row is among the results."""
        return self.search(self._stored_query(id), weights, limit, **options)

    def explain(
        self,
        query: VectorsLike,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[SearchOptions],
    ) -> Explanation:
        """Run a search, and say which path it took and why."""
        question = self._question(query, weights, options.get("shares"))
        explain, params = call("explain", question | self._search_arguments(limit, options))
        return Explanation(*self._session.read(f"SELECT * FROM {explain}", *params)[0])

    def create_index(
        self,
        *,
        concurrently: bool = False,
        rebuild: bool = False,
        m: int | None = None,
        ef_construction: int | None = None,
        progress: OnProgress | None = None,
        fields: Mapping[str, int] | None = None,
        source: Literal["originals", "sketches"] | None = None,
        field_graphs: bool | None = None,
        dims: int | None = None,
    ) -> None:
        """Build the index that serves all weights. An existing one stays, unless `rebuild`.

        A rebuild keeps the settings that are not given. `progress` is called from another thread.
        """
        settings = given(
            rebuild=("boolean", bool(rebuild)),
            m=("integer", m),
            ef_construction=("integer", ef_construction),
            fields=("json", None if fields is None else fields_json(fields)),
            source=("text", source),
            field_graphs=("boolean", field_graphs),
            dims=("integer", dims),
        )
        self._build_index(settings, concurrently, progress)
        self._reload()

    def drop_index(self) -> None:
        self._call("drop_index")
        self._reload()

    def calibrate(self) -> None:
        """Measure again how many candidates the index needs, after the table has grown."""
        self._call("calibrate")

    def backfill(
        self, *, batch_rows: int = 1000, recheck: bool = False, progress: OnProgress | None = None
    ) -> int:
        """Make missing sketches, and with `recheck` stale ones too; returns how many.

        Each batch commits, so writers are barely delayed and an interrupted run loses nothing.
        """
        return sketching.backfill(
            self._session, self._table.name, self._name, batch_rows, recheck, progress
        )

    def move_to(self, matrix: Matrix, *, progress: OnProgress | None = None) -> None:
        """Switch to another matrix while the table stays in use. Call it again to resume."""
        sketching.move(self._session, self._table.name, self._name, matrix, progress)
        self._reload()

    @abstractmethod
    def _question(self, query: VectorsLike, weights: WeightsLike, shares: WeightsLike) -> Arguments:
        """A query and its weights, checked, as arguments. Their types must not vary in a batch."""

    @abstractmethod
    def _split(self, queries: VectorsLike) -> list[VectorsLike]:
        """A batch as single queries."""

    @abstractmethod
    def _stored_query(self, id: Any) -> StoredQuery: ...

    @abstractmethod
    def _parts_arguments(self, asked_for: bool) -> Arguments:
        """What makes `cdr.search` give each field's term. Empty where it need not or cannot."""

    def _counts_anything(
        self, query: StoredQuery, weights: WeightsLike, shares: WeightsLike
    ) -> bool:
        """Whether a stored row has a value that the weights count, and so can be a query."""
        return True

    @property
    def _filters_metadata_first(self) -> bool:
        return False

    def _search_arguments(self, limit: int | None, options: SearchOptions) -> Arguments:
        return {
            **self._target(),
            **as_arguments(
                self._table, limit, options, metadata_first=self._filters_metadata_first
            ),
            **self._parts_arguments(bool(options.get("parts"))),
        }

    def _target(self) -> Arguments:
        return {"table_name": ("regclass", self._table.name), "column_name": ("text", self._name)}

    def _hits(
        self, rows: list[tuple[Any, ...]], question: Arguments, options: SearchOptions
    ) -> list[Hit]:
        def search_again(chosen: Arguments) -> list[Hit]:
            parts = self._parts_arguments(True)
            statement, params = hits.statement(self._target() | question | parts | chosen)
            return hits.read(table, fields, self._session.read(statement, *params), [], None)

        table, fields = self._table, self.fields
        has_parts = bool(fields) and self.keeps_originals
        return hits.read(
            table, fields, rows, included(options), search_again if has_parts else None
        )

    def _of_row(self, expression: str, id: Any, *, binary: bool = False) -> Any:
        """The value of an expression for one row, which it may call `cdr_row`."""
        keys = self._table.key_values(id)
        match = " AND ".join(f"{quote(name)} = ${n}" for n, name in enumerate(keys, start=1))
        rows = self._session.read(
            f"SELECT {expression} FROM {self._table.name} AS cdr_row WHERE {match}",
            *keys.values(),
            binary=binary,
        )
        if not rows or rows[0][0] is None:
            what = "row" if self._table.is_space else "vector"
            raise NotFoundError(f"{self._table.name} has no {what} with id {id!r}")
        return rows[0][0]

    def _build_index(
        self, settings: Arguments, concurrently: bool, progress: OnProgress | None
    ) -> None:
        indexing.build(self._session, self._target() | settings, concurrently, progress)

    def _call(self, function: str) -> None:
        self._session.write(
            f"SELECT cdr.{function}($1::regclass, $2)", self._table.name, self._name
        )


def fields_json(fields: Mapping[str, int]) -> str:
    """Checked, and in their order."""
    if not isinstance(fields, Mapping):
        raise InvalidInputError("fields must map names to sizes")
    sizes = [
        layout.whole_number(f'the size of field "{name}"', size, 1, layout.MAX_DIMS)
        for name, size in fields.items()
    ]
    return json.dumps(dict(layout.checked_fields(fields, sum(sizes))), ensure_ascii=False)


def _one_for_each(weights: WeightsLike, count: int, what: str) -> list[WeightsLike]:
    sets = weight_sets(weights)
    if len(sets) not in (1, count):
        raise InvalidInputError(f"there are {count} queries, but {len(sets)} sets of {what}")
    return sets * count if len(sets) == 1 else sets
