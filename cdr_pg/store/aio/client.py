"""The async client's entry point, and the columns, collections and spaces that it opens."""

from collections.abc import Iterable, Mapping
from typing import Any, Self, Unpack

from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.store.aio.session import AsyncSession
from cdr_pg.store.aio.sources import Target, open_source
from cdr_pg.store.connection.session import check_name
from cdr_pg.store.connection.steps import Result, Steps
from cdr_pg.store.results import Explanation, Hit, OnProgress, Taste, WeightFit
from cdr_pg.store.schema import installation
from cdr_pg.store.search import fitting, opening
from cdr_pg.store.search.options import BatchOptions, RecommendOptions, SearchOptions
from cdr_pg.store.search.reader import Described, Reader
from cdr_pg.store.search.table import Key, describe


async def connect_async(target: Target) -> "AsyncDatabase":
    """Open a DSN, or use your psycopg AsyncConnection or AsyncConnectionPool, for reading."""
    return AsyncDatabase(AsyncSession(await open_source(target)))


class AsyncDatabase:
    """Get one from `connect_async`. Its methods are those of `Database`."""

    def __init__(self, session: AsyncSession) -> None:
        self._session = session
        self._checked = False

    async def close(self) -> None:
        await self._session.source.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def column(
        self,
        table: str,
        column: str,
        *,
        schema: str | None = None,
        fields: Mapping[str, int] | None = None,
        key: Key = None,
    ) -> "AsyncSearchable":
        name = check_name("column", column)
        found = await self._run(describe(opening.table_name(schema, table), name, key))
        return await self._open(opening.column_or_space(found, name, None, fields))

    async def space(self, table: str, name: str, *, schema: str | None = None) -> "AsyncSearchable":
        name = check_name("space", name)
        found = await self._run(describe(opening.table_name(schema, table), name))
        return await self._open(opening.space(found, name, None))

    async def collection(self, name: str) -> "AsyncSearchable":
        found = await self._run(opening.collection_table(name))
        return await self._open(opening.collection(found, None))

    async def _open(self, job: Steps[Reader]) -> "AsyncSearchable":
        return AsyncSearchable(self._session, await self._run(job))

    async def _run(self, job: Steps[Result]) -> Result:
        if not self._checked:
            await self._session.run(installation.check())
            self._checked = True
        return await self._session.run(job)


class AsyncSearchable(Described):
    """A column, a collection or a space. Its methods are the reading ones of `Searchable`."""

    def __init__(self, session: AsyncSession, reader: Reader) -> None:
        self._session = session
        self._reader = reader

    async def search(
        self,
        query: VectorsLike,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[SearchOptions],
    ) -> list[Hit]:
        return await self._run(self._reader.search(query, weights, limit, options))

    async def search_many(
        self,
        queries: VectorsLike,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[BatchOptions],
    ) -> list[list[Hit]]:
        return await self._run(self._reader.search_many(queries, weights, limit, options))

    async def search_like(
        self,
        id: Any,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[SearchOptions],
    ) -> list[Hit]:
        return await self._run(self._reader.search_like(id, weights, limit, options))

    async def explain(
        self,
        query: VectorsLike,
        weights: WeightsLike = None,
        limit: int | None = 10,
        **options: Unpack[SearchOptions],
    ) -> Explanation:
        return await self._run(self._reader.explain(query, weights, limit, options))

    async def learn(
        self, liked: Iterable[Any] = (), disliked: Iterable[Any] = (), query: VectorsLike = None
    ) -> Taste:
        return await self._run(self._reader.learn(liked, disliked, query))

    async def recommend(
        self,
        liked: Iterable[Any] = (),
        disliked: Iterable[Any] = (),
        query: VectorsLike = None,
        limit: int | None = 10,
        **options: Unpack[RecommendOptions],
    ) -> list[Hit]:
        job = self._reader.recommend(liked, disliked, query, limit, options)
        return await self._run(job)

    async def fit_weights(
        self, log: fitting.Log, *, progress: OnProgress | None = None
    ) -> WeightFit:
        return await self._run(fitting.fit_weights(self._reader, log, progress), is_slow=True)

    async def field_values(self, id: Any) -> dict[str, Any]:
        return await self._run(self._reader.field_values(id))

    async def _run(self, job: Steps[Result], *, is_slow: bool = False) -> Result:
        return await self._session.run(job, is_slow=is_slow or self._reader.runs_models)
