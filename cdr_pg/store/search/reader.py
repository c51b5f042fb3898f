"""The reading side of a column or a space: its checks, statements and results, without I/O."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from numbers import Real
from typing import Any, TypeAlias, cast

from psycopg.rows import TupleRow

from cdr_pg.errors import ConflictError, InvalidInputError, NotFoundError
from cdr_pg.sketch import frames, inputs, layout
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike, weight_sets
from cdr_pg.store.connection.session import quote
from cdr_pg.store.connection.steps import Steps, read
from cdr_pg.store.results import Explanation, Hit, Taste
from cdr_pg.store.search import hits
from cdr_pg.store.search.misspellings import SpellChecker
from cdr_pg.store.search.options import (
    MAX_LIMIT,
    Arguments,
    BatchOptions,
    RecommendOptions,
    SearchOptions,
    StoredQuery,
    as_arguments,
    call,
    included,
    packed,
    spelled_key,
)
from cdr_pg.store.search.table import Table

# Drives a job at once. A hit needs one to fetch its parts when they are first used.
Run: TypeAlias = Callable[[Steps[list[Hit]]], list[Hit]]


class Reader(ABC):
    """What `Searchable` and `AsyncSearchable` share. Subclasses know how to spell a query."""

    # See `conditions.render`.
    filters_metadata_first = False
    # Whether `question` may embed a text, which is too slow for an event loop.
    runs_models = False

    def __init__(self, table: Table, name: str, matrix: Matrix | None, run: Run | None) -> None:
        self.table = table
        self.name = name
        self.matrix = matrix
        self.target: Arguments = {
            "table_name": ("regclass", table.name),
            "column_name": ("text", name),
        }
        self._run = run
        self._spelling = SpellChecker(table)

    @property
    @abstractmethod
    def fields(self) -> dict[str, int]: ...

    @abstractmethod
    def question(self, query: VectorsLike, weights: WeightsLike, shares: WeightsLike) -> Arguments:
        """A query and its weights, checked, as arguments."""

    @abstractmethod
    def split(self, queries: VectorsLike) -> list[VectorsLike]:
        """A batch as single queries."""

    @abstractmethod
    def stored_query(self, id: Any) -> Steps[StoredQuery]: ...

    @abstractmethod
    def field_values(self, id: Any) -> Steps[dict[str, Any]]: ...

    @abstractmethod
    def _parts_arguments(self, asked_for: bool) -> Arguments:
        """What makes `cdr.search` give each field's term. Empty where it need not or cannot."""

    def counts_anything(
        self, query: StoredQuery, weights: WeightsLike, shares: WeightsLike
    ) -> bool:
        """Whether a stored row has a value that the weights count, and so can be a query."""
        return True

    def search(
        self, query: VectorsLike, weights: WeightsLike, limit: int | None, options: SearchOptions
    ) -> Steps[list[Hit]]:
        question = self.question(query, weights, options.get("shares"))
        return (yield from self._find("search", question, limit, options))

    def search_like(
        self, id: Any, weights: WeightsLike, limit: int | None, options: SearchOptions
    ) -> Steps[list[Hit]]:
        query = yield from self.stored_query(id)
        question = self.question(query, weights, options.get("shares"))
        return (yield from self._find("search", question, limit, options, also=id))

    def search_many(
        self, queries: VectorsLike, weights: WeightsLike, limit: int | None, options: BatchOptions
    ) -> Steps[list[list[Hit]]]:
        shares, filters = options.get("shares"), options.get("filter")
        frames.check_same_order(queries=queries, weights=weights, shares=shares)
        if isinstance(queries, Sequence) and not queries:
            return []
        if isinstance(queries, Real | str | None):
            raise InvalidInputError(f"queries must be a list of queries, not {queries!r}")
        batch = self.split(queries)
        common: SearchOptions = {**options, "filter": None}
        questions = [
            self.question(*parts)
            for parts in zip(
                batch,
                _one_for_each(weight_sets(weights), len(batch), "sets of weights"),
                _one_for_each(weight_sets(shares), len(batch), "sets of shares"),
                strict=True,
            )
        ]
        filters = filters if isinstance(filters, list | tuple) else [filters]
        settings = [self.search_arguments(limit, {**common, "filter": each}) for each in filters]
        answers = yield [
            hits.statement("search", setting | question)
            for setting, question in zip(
                _one_for_each(settings, len(batch), "filters"), questions, strict=True
            )
        ]
        found = [
            self._hits(rows, "search", question, common)
            for rows, question in zip(answers, questions, strict=True)
        ]
        yield from self.check_names(filters, options.get("group_by"), [*chain(*found)])
        return found

    def explain(
        self, query: VectorsLike, weights: WeightsLike, limit: int | None, options: SearchOptions
    ) -> Steps[Explanation]:
        question = self.question(query, weights, options.get("shares"))
        explain, params = call("explain", self.search_arguments(limit, options) | question)
        [row] = yield from read(
            f"SELECT path, reason, candidates_taken, plan FROM {explain}", *params
        )
        yield from self.check_names([options.get("filter")], options.get("group_by"))
        return Explanation(*row)

    def learn(self, liked: Any, disliked: Any, query: VectorsLike) -> Steps[Taste]:
        learn, params = call("learn", self.target | self._examples(liked, disliked, query))
        [row] = yield from read(
            f"SELECT query::text, weights::text, others::text FROM {learn}", *params
        )
        query, weights, others = map(json.loads, row)
        return Taste(query, weights, tuple(Taste(o["query"], o["weights"]) for o in others))

    def recommend(
        self,
        liked: Any,
        disliked: Any,
        query: VectorsLike,
        limit: int | None,
        options: RecommendOptions,
    ) -> Steps[list[Hit]]:
        if unknown := options.keys() - RecommendOptions.__optional_keys__:
            raise TypeError(f"recommend got an unexpected keyword argument {min(unknown)!r}")
        examples = self._examples(liked, disliked, query)
        return (yield from self._find("recommend", examples, limit, cast(SearchOptions, options)))

    def sample_ids(self, count: int) -> Steps[list[Any]]:
        table, keys = self.table, ", ".join(map(quote, self.table.key_types))
        table.require_key()
        usable = "true" if table.is_space else f"{table.source or table.re} IS NOT NULL"
        rows = yield from read(
            f"SELECT to_jsonb(cdr_key)::text FROM (SELECT {keys} FROM {table.name}"
            f" WHERE {usable} ORDER BY {keys} LIMIT $1) AS cdr_key",
            layout.whole_number("count", count, 0, MAX_LIMIT),
        )
        return [table.key(row) for row in table.read_rows(text for (text,) in rows)]

    def search_arguments(self, limit: int | None, options: SearchOptions) -> Arguments:
        """All but the question."""
        return {
            **self.target,
            **as_arguments(self.table, limit, options, metadata_first=self.filters_metadata_first),
            **self._parts_arguments(bool(options.get("parts"))),
        }

    def check_names(
        self, filters: Iterable[Any], group_by: str | None = None, found: Sequence[Hit] = ()
    ) -> Steps[None]:
        """Warn of a name that no row has. The hits of a search usually show that some row does."""
        seen = [hit.metadata for hit in found]
        return self._spelling.check(filters, group_by, self.filters_metadata_first, seen)

    def _examples(self, liked: Any, disliked: Any, query: VectorsLike) -> Arguments:
        if self.table.given_key:
            raise ConflictError(
                f"learning needs a table with its own key, and {self.table.name} has none;"
                " call learn on its table, and search here with that query and those weights"
            )
        arguments: Arguments = {
            "liked": ("jsonb", self._ids_json(liked, "liked")),
            "disliked": ("jsonb", self._ids_json(disliked, "disliked")),
        }
        if query is not None:
            arguments["query"] = self.question(query, None, None)["query"]
        return arguments

    def _ids_json(self, ids: Any, what: str) -> str:
        ids = () if ids is None else inputs.unwrap(ids)
        if isinstance(ids, str | bytes | Mapping) or not isinstance(ids, Iterable):
            raise InvalidInputError(f"{what} must be a list of ids, not {ids!r}")
        keys = [list(spelled_key(self.table, id).values()) for id in ids]
        spelled = [key[0] if len(key) == 1 else key for key in keys]
        return json.dumps(spelled, default=str)

    def _find(
        self,
        function: str,
        question: Arguments,
        limit: int | None,
        options: SearchOptions,
        also: Any = None,
    ) -> Steps[list[Hit]]:
        arguments = self.search_arguments(limit, options) | question
        if also is not None:
            arguments |= packed(self.table, options, also)
        [rows] = yield [hits.statement(function, arguments)]
        found = self._hits(rows, function, question, options)
        if options.get("filter") or options.get("group_by"):
            yield from self.check_names([options.get("filter")], options.get("group_by"), found)
        return found

    def _hits(
        self, rows: list[TupleRow], function: str, question: Arguments, options: SearchOptions
    ) -> list[Hit]:
        def with_parts(chosen: Arguments) -> Steps[list[Hit]]:
            arguments = self.target | packed(table, {}) | question | chosen
            arguments |= self._parts_arguments(True)
            [rows] = yield [hits.statement(function, arguments)]
            return hits.read(table, fields, rows, [], None)

        def search_again(chosen: Arguments) -> list[Hit]:
            if self._run is None:
                raise ConflictError("an async search gives parts only with parts=True")
            return self._run(with_parts(chosen))

        table, fields = self.table, self.fields
        has_parts = fields and table.keeps_originals and options.get("metric") in (None, "l2")
        include = included(options.get("include"))
        return hits.read(table, fields, rows, include, search_again if has_parts else None)

    def _of_row(self, expression: str, id: Any, *, binary: bool = False) -> Steps[Any]:
        """The value of an expression for one row."""
        table = self.table
        keys = spelled_key(table, id)
        match = " AND ".join(f"{quote(name)} = ${n}" for n, name in enumerate(keys, start=1))
        rows = yield from read(
            f"SELECT {expression} FROM {table.name} WHERE {match}", *keys.values(), binary=binary
        )
        if not rows or rows[0][0] is None:
            what = "row" if table.is_space else "vector"
            raise NotFoundError(f"{table.name} has no {what} with id {id!r}")
        return rows[0][0]


class Described:
    """What a column or a space is, as it was when it was opened."""

    _reader: Reader

    @property
    def fields(self) -> dict[str, int]:
        """Each field's number of values, in order. Empty if there are no fields."""
        return dict(self._reader.fields)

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
        return self._table.keeps_originals

    @property
    def sketched(self) -> bool:
        return self._reader.matrix is not None

    @property
    def matrix(self) -> Matrix:
        if self._reader.matrix is None:
            raise ConflictError(f'"{self._name}" of {self._table.name} has no sketches; see attach')
        return self._reader.matrix

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._table.name}.{self._name}>"

    @property
    def _table(self) -> Table:
        return self._reader.table

    @property
    def _name(self) -> str:
        return self._reader.name


def _one_for_each(given: list[Any], count: int, what: str) -> list[Any]:
    if len(given) not in (1, count):
        raise InvalidInputError(f"there are {count} queries, but {len(given)} {what}")
    return given * count if len(given) == 1 else given
