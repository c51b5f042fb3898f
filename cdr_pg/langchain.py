"""A LangChain retriever whose every question may bring its own weights."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

from cdr_pg.errors import InvalidInputError
from cdr_pg.store.aio.client import AsyncSearchable
from cdr_pg.store.results import Hit
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space_reader import SpaceReader, word_fields

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.retrievers import BaseRetriever
    from langchain_core.runnables import run_in_executor
    from pydantic import Field, model_validator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("cdr_pg.langchain needs the `langchain` extra") from error

__all__ = ["WeightedRetriever"]

# LangChain's default.
_LAMBDA_MULT = 0.5
_NAMED_OTHERWISE = {"limit": "k", "include": "metadata_columns", "score_threshold": "max_distance"}


class WeightedRetriever(BaseRetriever):
    """Searches a column or a space, with the question as the query or as some fields of it.

    `invoke` takes `k`, `weights`, `values` (the other fields, by name), `search_type` and the
    options of `search`. They replace those in `search_kwargs`, except that a row must meet both
    filters.
    """

    target: Searchable | AsyncSearchable
    # A space that has text fields, or fields with a model, needs none.
    embeddings: Embeddings | None = None
    content_column: str
    # A JSON column whose keys become a document's metadata, and columns to add to them.
    metadata_json_column: str | None = None
    metadata_columns: list[str] = Field(default_factory=list)
    # The field that holds the text's embedding. Without it, the embedding is the whole query.
    field: str | None = None
    k: int = 4
    search_type: str = "similarity"
    search_kwargs: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_arguments(cls, given: Any) -> Any:
        """LangChain would drop them, and with them a tenant's filter."""
        if isinstance(given, Mapping) and (unknown := given.keys() - cls.model_fields.keys()):
            raise InvalidInputError(
                f"the retriever has no argument {', '.join(sorted(unknown))};"
                " a filter, weights and the other options of a search go in search_kwargs"
            )
        return given

    @model_validator(mode="after")
    def _check_arguments(self) -> Self:
        fields = self.target.fields
        if self.embeddings is None:
            if not self._word_fields:
                raise InvalidInputError(
                    "the retriever needs embeddings, since no field of its target takes words"
                )
            if self.field is not None:
                raise InvalidInputError("field says where the embedding goes, and needs embeddings")
        elif self.field not in fields and (self.field or self.target._table.is_space):
            raise InvalidInputError(
                f"field must name the one that holds the text's embedding, out of {list(fields)}"
            )
        for name in self._columns:
            if name not in self.target.columns:
                raise InvalidInputError(f'there is no column "{name}" among {self.target.columns}')
        _with_diversity({"search_type": self.search_type})
        return self

    def _get_relevant_documents(
        self, query: str, *, run_manager: Any, **options: Any
    ) -> list[Document]:
        if isinstance(self.target, AsyncSearchable):
            raise InvalidInputError("this retriever's target is async, so use ainvoke")
        embedding = None if self.embeddings is None else self.embeddings.embed_query(query)
        arguments = self._arguments(query, embedding, options)
        return self._documents(self.target.search(**arguments), arguments)

    async def _aget_relevant_documents(
        self, query: str, *, run_manager: Any, **options: Any
    ) -> list[Document]:
        embedding = None if self.embeddings is None else await self.embeddings.aembed_query(query)
        arguments = self._arguments(query, embedding, options)
        if isinstance(self.target, AsyncSearchable):
            hits = await self.target.search(**arguments)
        else:
            hits = await run_in_executor(None, self.target.search, **arguments)
        return self._documents(hits, arguments)

    @property
    def _columns(self) -> list[str]:
        names = [self.content_column, self.metadata_json_column, *self.metadata_columns]
        return list(dict.fromkeys(filter(None, names)))

    @property
    def _word_fields(self) -> list[str]:
        reader = self.target._reader
        return word_fields(reader.definition) if isinstance(reader, SpaceReader) else []

    def _arguments(
        self, question: str, embedding: list[float] | None, given: dict[str, Any]
    ) -> dict[str, Any]:
        standing = self.search_kwargs
        if given.keys() & {"weights", "shares"}:
            standing = {**standing, "weights": None, "shares": None}
        if "where" in standing and "where" in given:
            raise InvalidInputError("search_kwargs has a `where` already; narrow it with `filter`")
        options = {"k": self.k, "search_type": self.search_type, **standing, **given}
        options.pop("verbose", None)  # LangChain's own
        for name, instead in _NAMED_OTHERWISE.items():
            if name in options:
                raise InvalidInputError(f"the retriever takes no {name}; use {instead}")
        if filters := [side["filter"] for side in (standing, given) if side.get("filter")]:
            options["filter"] = self._placed({"$and": filters})
        query = self._query(question, embedding, options.pop("values", None) or {})
        limit = options.pop("k")
        return dict(**_with_diversity(options), query=query, limit=limit, include=self._columns)

    def _query(self, question: str, embedding: list[float] | None, values: dict[str, Any]) -> Any:
        """The question also goes to each field that takes words, unless `values` names it."""
        if embedding is not None and self.field is None:
            if values:
                raise InvalidInputError("values needs a retriever with a `field` for the question")
            return embedding
        if self.field in values:
            raise InvalidInputError(f'values cannot hold "{self.field}", which takes the question')
        embedded = {} if self.field is None else {self.field: embedding}
        return {**dict.fromkeys(self._word_fields, question), **values, **embedded}

    def _placed(self, filter: Any) -> Any:
        """A name that is no column is a key of the metadata, whatever that column is called."""
        if not (self.metadata_json_column and isinstance(filter, Mapping) and filter):
            return filter
        kept = ("$", *(f"{column}." for column in self.target._table.json_columns))
        entries: list[dict[str, Any]] = []
        for name, test in filter.items():
            if name in ("$and", "$or") and isinstance(test, list | tuple):
                entries.append({name: [self._placed(part) for part in test]})
            elif not isinstance(name, str) or name in self.target.columns or name.startswith(kept):
                entries.append({name: test})
            else:
                entries.append({f"{self.metadata_json_column}.{name}": test})
        return {"$and": entries}

    def _documents(self, hits: list[Hit], arguments: dict[str, Any]) -> list[Document]:
        return [
            Document(
                id=str(hit.id),
                page_content=str(hit.columns[self.content_column] or ""),
                metadata=self._metadata(hit, bool(arguments.get("parts"))),
            )
            for hit in hits
        ]

    def _metadata(self, hit: Hit, with_parts: bool) -> dict[str, Any]:
        """The row's own `distance`, if it has one, is kept."""
        name = self.metadata_json_column
        stored = hit.columns[name] if name else hit.metadata
        return {
            "distance": hit.distance,
            **({"parts": hit.parts} if with_parts else {}),
            **(stored if isinstance(stored, Mapping) else {}),
            **{name: hit.columns[name] for name in self.metadata_columns},
        }


def _with_diversity(options: dict[str, Any]) -> dict[str, Any]:
    """The options, with LangChain's names for maximal marginal relevance turned into ours."""
    options = dict(options)
    search_type = options.pop("search_type")
    relevance, fetch_k = options.pop("lambda_mult", None), options.pop("fetch_k", None)
    if search_type not in ("similarity", "mmr"):
        raise InvalidInputError(
            f'search_type must be "similarity" or "mmr", not {search_type!r};'
            " for a threshold, use max_distance"
        )
    if search_type == "similarity":
        if relevance is not None or fetch_k is not None:
            raise InvalidInputError('lambda_mult and fetch_k need search_type="mmr"')
        return options
    if relevance is not None and not (isinstance(relevance, Real) and 0 <= float(relevance) <= 1):
        raise InvalidInputError(f"lambda_mult must be from 0 to 1, not {relevance!r}")
    ours = {"diversity": None if relevance is None else 1 - relevance, "shortlist": fetch_k}
    for name, value in ours.items():
        if value is not None and options.setdefault(name, value) != value:
            raise InvalidInputError(f"give {name}, or LangChain's name for it, but not both")
    if options.get("diversity") is None:
        options["diversity"] = 1 - _LAMBDA_MULT
    return options
