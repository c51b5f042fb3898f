"""Search and upkeep, which are the same for a vector column and for a space."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Unpack

from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.store.connection.session import Session
from cdr_pg.store.connection.steps import Steps
from cdr_pg.store.results import Explanation, Hit, OnProgress, Taste, WeightFit
from cdr_pg.store.search import fitting, indexing, opening, sketching
from cdr_pg.store.search.column_reader import fields_json
from cdr_pg.store.search.options import (
    Arguments,
    BatchOptions,
    RecommendOptions,
    SearchOptions,
    given,
)
from cdr_pg.store.search.reader import Described, Reader
from cdr_pg.store.search.table import Key, Table, describe


class Searchable(Described):
    """A column, a collection or a space. It knows its table as that was when it was opened."""

    def __init__(
        self, session: Session, table: Table | str, name: str = "", *, column: str = ""
    ) -> None:
        # Release 0.1 calls the name `column`.
        self._session, name = session, name or column
        if isinstance(table, str):
            table = describe_table(session, table, name)
        self._reader = session.run(self._open(table, name))

    def _open(self, table: Table, name: str) -> Steps[Reader]:
        return opening.column_or_space(table, name, self._session.run)

    def _reload(self) -> None:
        table = describe_table(self._session, self._table.name, self._name, self._table.given_key)
        self._reader = self._session.run(self._open(table, self._name))

    def __len__(self) -> int:
        return int(self._session.read(f"SELECT count(*) FROM {self._table.name}")[0][0])

    def __bool__(self) -> bool:
        return True

    def field_values(self, id: Any) -> dict[str, Any]:
        """A row's value for each field. The result can be changed and searched for."""
        return self._session.run(self._reader.field_values(id))

    def sample_ids(self, count: int = 10) -> list[Any]:
        """The first ids, in key order, of rows that can serve as a query."""
        return self._session.run(self._reader.sample_ids(count))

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
        return self._session.run(self._reader.search(query, weights, limit, options))

    def search_many(
        self,
        queries: VectorsLike,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[BatchOptions],
    ) -> list[list[Hit]]:
        """`search` for a batch. Weights, shares and `filter` are one for all, or one for each."""
        return self._session.run(self._reader.search_many(queries, weights, limit, options))

    def search_like(
        self,
        id: Any,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[SearchOptions],
    ) -> list[Hit]:
        """`search` with a stored row as the query. That row is among the results."""
        return self._session.run(self._reader.search_like(id, weights, limit, options))

    def explain(
        self,
        query: VectorsLike,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[SearchOptions],
    ) -> Explanation:
        """Run a search, and say which path it took and why."""
        return self._session.run(self._reader.explain(query, weights, limit, options))

    def learn(
        self, liked: Iterable[Any] = (), disliked: Iterable[Any] = (), query: VectorsLike = None
    ) -> Taste:
        """The query and weights that lead towards the liked ids, and away from the disliked."""
        return self._session.run(self._reader.learn(liked, disliked, query))

    def recommend(
        self,
        liked: Iterable[Any] = (),
        disliked: Iterable[Any] = (),
        query: VectorsLike = None,
        limit: int | None = 10,
        **options: Unpack[RecommendOptions],
    ) -> list[Hit]:
        """`search` with what `learn` gives, in one round trip. The marked rows are left out."""
        return self._session.run(self._reader.recommend(liked, disliked, query, limit, options))

    def fit_weights(self, log: fitting.Log, *, progress: OnProgress | None = None) -> WeightFit:
        """The weights of the fields that best explain a log of (query, chosen id, shown ids)."""
        return self._session.run(fitting.fit_weights(self._reader, log, progress))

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
        compact: bool | None = None,
        portable: bool | None = None,
    ) -> None:
        """Build the index that serves all weights. An existing one stays, unless `rebuild`.

        A rebuild keeps the settings that are not given. `portable` builds an index that needs no
        cdr_native. `progress` is called from another thread.
        """
        settings = given(
            rebuild=("boolean", bool(rebuild)),
            m=("integer", m),
            ef_construction=("integer", ef_construction),
            fields=("json", None if fields is None else fields_json(fields)),
            source=("text", source),
            field_graphs=("boolean", field_graphs),
            dims=("integer", dims),
            compact=("boolean", compact),
            portable=("boolean", portable),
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

    def _build_index(
        self, settings: Arguments, concurrently: bool, progress: OnProgress | None
    ) -> None:
        indexing.build(self._session, self._reader.target | settings, concurrently, progress)

    def _call(self, function: str) -> None:
        self._session.write(
            f"SELECT cdr.{function}($1::regclass, $2)", self._table.name, self._name
        )


def describe_table(session: Session, table: str, name: str, key: Key = None) -> Table:
    """A name that is not found leaves the user's transaction usable."""
    with session.transaction():
        return session.run(describe(table, name, key))
