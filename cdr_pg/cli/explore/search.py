"""One search of the page. snippets.py spells out what `Search.run` does."""

from dataclasses import dataclass
from typing import Any

from cdr_pg.store.results import Hit, Taste
from cdr_pg.store.search.options import RecommendOptions
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space
from cdr_pg.store.search.space_reader import word_fields


@dataclass(frozen=True)
class Search:
    """The rows like a picked one, or like that row with some `wanted` values in place of its own.

    With `words` no row is picked. With marks the query is learned, and so are the weights if they
    are None.
    """

    picked: Any
    words: str | None
    wanted: dict[str, Any]
    liked: list[Any]
    disliked: list[Any]
    weights: dict[str, float] | None
    where: str | None
    where_args: dict[str, Any]
    limit: int

    @property
    def has_marks(self) -> bool:
        return bool(self.liked or self.disliked)

    @property
    def has_query(self) -> bool:
        """Whether the query is anything but a stored row."""
        return bool(self.words or self.wanted)

    @property
    def examples(self) -> list[Any]:
        """The liked rows. The picked row is one of them, unless its values were changed."""
        return self.liked if self.has_query else [self.picked, *self.liked]

    def typed_query(self, target: Searchable) -> dict[str, Any]:
        """The part of the query that does not come from the picked row."""
        takers = word_fields(target.definition) if isinstance(target, Space) and self.words else []
        return dict.fromkeys(takers, self.words) | self.wanted

    def run(self, target: Searchable, include: list[str]) -> tuple[list[Hit], Taste | None]:
        """The hits, and the taste if there are marks."""
        options: RecommendOptions = {
            "where": self.where,
            "where_args": self.where_args,
            "include": include,
            "parts": True,
        }
        query = self.typed_query(target) if self.has_query else None
        if query and not self.words:
            query = target.field_values(self.picked) | query
        if not self.has_marks:
            if query is None:
                return target.search_like(self.picked, self.weights, self.limit, **options), None
            return target.search(query, self.weights, self.limit, **options), None
        marks: dict[str, Any] = {"liked": self.examples, "disliked": self.disliked, "query": query}
        taste = target.learn(**marks)
        if self.weights is None:
            return target.recommend(**marks, limit=self.limit, **options), taste
        return target.search(taste.query, self.weights, self.limit, **options), taste
