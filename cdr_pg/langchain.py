"""A LangChain retriever whose every question may bring its own weights."""

from collections.abc import Mapping
from typing import Any, Self

from cdr_pg.errors import InvalidInputError
from cdr_pg.store.aio.client import AsyncSearchable
from cdr_pg.store.results import Hit
from cdr_pg.store.search.searchable import Searchable

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.retrievers import BaseRetriever
    from langchain_core.runnables import run_in_executor
    from pydantic import Field, model_validator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("cdr_pg.langchain needs the `langchain` extra") from error

__all__ = ["WeightedRetriever"]


class WeightedRetriever(BaseRetriever):
    """Searches a column or a space, with the embedded question as the query or as one field of it.

    `invoke` takes `k`, `weights`, `values` (the other fields, by name) and the options of `search`.
    They replace those in `search_kwargs`, except that a row must meet both filters.
    """

    target: Searchable | AsyncSearchable
    embeddings: Embeddings
    content_column: str
    # A JSON column whose keys become a document's metadata, and columns to add to them.
    metadata_json_column: str | None = None
    metadata_columns: list[str] = Field(default_factory=list)
    # The field that holds the text's embedding. Without it, the embedding is the whole query.
    field: str | None = None
    k: int = 4
    search_kwargs: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        fields = self.target.fields
        if self.field not in fields and (self.field or self.target._table.is_space):
            raise InvalidInputError(
                f"field must name the one that holds the text's embedding, out of {list(fields)}"
            )
        for name in self._columns:
            if name not in self.target.columns:
                raise InvalidInputError(f'there is no column "{name}" among {self.target.columns}')
        return self

    def _get_relevant_documents(
        self, query: str, *, run_manager: Any, **options: Any
    ) -> list[Document]:
        if isinstance(self.target, AsyncSearchable):
            raise InvalidInputError("this retriever's target is async, so use ainvoke")
        arguments = self._arguments(self.embeddings.embed_query(query), options)
        return self._documents(self.target.search(**arguments))

    async def _aget_relevant_documents(
        self, query: str, *, run_manager: Any, **options: Any
    ) -> list[Document]:
        arguments = self._arguments(await self.embeddings.aembed_query(query), options)
        if isinstance(self.target, AsyncSearchable):
            return self._documents(await self.target.search(**arguments))
        return self._documents(await run_in_executor(None, self.target.search, **arguments))

    @property
    def _columns(self) -> list[str]:
        names = [self.content_column, self.metadata_json_column, *self.metadata_columns]
        return list(dict.fromkeys(filter(None, names)))

    def _arguments(self, embedding: list[float], given: dict[str, Any]) -> dict[str, Any]:
        standing = self.search_kwargs
        if given.keys() & {"weights", "shares"}:
            standing = {**standing, "weights": None, "shares": None}
        if "where" in standing and "where" in given:
            raise InvalidInputError("search_kwargs has a `where` already; narrow it with `filter`")
        options = {"k": self.k, **standing, **given}
        options.pop("verbose", None)  # LangChain's own
        if filters := [side["filter"] for side in (standing, given) if side.get("filter")]:
            options["filter"] = self._placed({"$and": filters})
        values, limit = options.pop("values", None) or {}, options.pop("k")
        if values and self.field is None:
            raise InvalidInputError("values needs a retriever with a `field` for the question")
        query = embedding if self.field is None else {**values, self.field: embedding}
        return dict(**options, query=query, limit=limit, include=self._columns)

    def _placed(self, filter: Any) -> Any:
        """A name that is no column is a key of the metadata, whatever that column is called."""
        if not (self.metadata_json_column and isinstance(filter, Mapping) and filter):
            return filter
        entries: list[dict[str, Any]] = []
        for name, test in filter.items():
            if name in ("$and", "$or") and isinstance(test, list | tuple):
                entries.append({name: [self._placed(part) for part in test]})
            elif name in self.target.columns or str(name).startswith("$"):
                entries.append({name: test})
            else:
                entries.append({self.metadata_json_column: {name: test}})
        return {"$and": entries}

    def _documents(self, hits: list[Hit]) -> list[Document]:
        return [
            Document(
                id=str(hit.id),
                page_content=str(hit.columns[self.content_column] or ""),
                metadata=self._metadata(hit),
            )
            for hit in hits
        ]

    def _metadata(self, hit: Hit) -> dict[str, Any]:
        """The row's own `distance`, if it has one, is kept."""
        name = self.metadata_json_column
        stored = hit.columns[name] if name else hit.metadata
        return {
            "distance": hit.distance,
            **(stored if isinstance(stored, Mapping) else {}),
            **{name: hit.columns[name] for name in self.metadata_columns},
        }
