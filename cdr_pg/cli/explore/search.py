"""One search of the page. snippets.py spells out what `Search.run` does."""

from dataclasses import dataclass
from typing import Any

from cdr_pg.store.results import Hit, Taste
from cdr_pg.store.search.options import RecommendOptions
from cdr_pg.store.search.searchable import Searchable


@dataclass(frozen=True)
class Search:
    """The rows like a picked one, or like that row with some `wanted` values in place of its own.

    With marks the query is learned, and so are the weights if they are None.
    """

    picked: Any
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
    def examples(self) -> list[Any]:
        """The liked rows. The picked row is one of them, unless its values were changed."""
        return self.liked if self.wanted else [self.picked, *self.liked]

    def run(self, target: Searchable, include: list[str]) -> tuple[list[Hit], Taste | None]:
        """The hits, and the taste if there are marks."""
        options: RecommendOptions = {
            "where": self.where,
            "where_args": self.where_args,
            "include": include,
            "parts": True,
        }
        query = target.field_values(self.picked) | self.wanted if self.wanted else None
        if not self.has_marks:
            if query is None:
                return target.search_like(self.picked, self.weights, self.limit, **options), None
            return target.search(query, self.weights, self.limit, **options), None
        marks: dict[str, Any] = {"liked": self.examples, "disliked": self.disliked, "query": query}
        taste = target.learn(**marks)
        if self.weights is None:
            return target.recommend(**marks, limit=self.limit, **options), taste
        return target.search(taste.query, self.weights, self.limit, **options), taste
