"""A search's options, and the call of `cdr.search` that a statement joins."""

import json
from dataclasses import dataclass
from typing import Any, TypeAlias

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.inputs import plain
from cdr_pg.sketch.layout import whole_number
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.store.results import Taste
from cdr_pg.store.search.options import MAX_LIMIT, Arguments, given

MAX_CANDIDATES = 2 * MAX_LIMIT
# A query, its weights and its shares.
Question: TypeAlias = tuple[Any, WeightsLike, WeightsLike]

_SEARCH = """cdr.search({arguments})
        WITH ORDINALITY AS cdr_hit (cdr_id, cdr_distance, cdr_estimated, cdr_data, cdr_rank)"""

# One search for each pair of a query and its weights. A row has the least of its distances.
_MERGED_SEARCH = """(
    SELECT cdr_distance, cdr_data, row_number() OVER (ORDER BY cdr_distance, cdr_id) AS cdr_rank
    FROM (
        SELECT DISTINCT ON (cdr_id) cdr_id, cdr_distance, cdr_data
        FROM jsonb_array_elements({tastes}) AS cdr_taste, {search}
        ORDER BY cdr_id, cdr_distance
    ) AS cdr_nearest
    ORDER BY cdr_rank LIMIT {limit}
) AS cdr_hit"""


@dataclass(frozen=True, kw_only=True)
class Options:
    """What a search takes beside its question. The server checks what is not checked here."""

    limit: int | None = None
    max_distance: Any = None
    candidates: int | None = None
    exact: bool = False
    recall: Any = None
    group_by: str | None = None
    parts: bool = False
    metric: str | None = None
    per_group: int | None = None
    diversity: float | None = None
    shortlist: int | None = None
    is_later_page: bool = False

    def __post_init__(self) -> None:
        def check(name: str, least: int, most: int, label: str | None = None) -> None:
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(label or name, value, least, most))

        check("limit", 1, MAX_LIMIT, "the limit")
        check("candidates", self.limit or 1, MAX_CANDIDATES)
        check("per_group", 1, MAX_LIMIT)
        check("shortlist", self.limit or 1, MAX_LIMIT)

    @property
    def reorders(self) -> bool:
        """Whether the rows come in another order than that of their distances."""
        return self.per_group is not None or bool(self.diversity)

    @property
    def chooses_rows(self) -> bool:
        """Whether a row may be left out although a farther one is kept."""
        return self.group_by is not None or self.reorders

    def arguments(self) -> Arguments:
        """All that are given but the limit, as arguments of `cdr.search`."""
        names = "metric", "per_group", "diversity", "shortlist"
        packed = {name: plain(v) for name in names if (v := getattr(self, name)) is not None}
        return given(
            max_distance=("float8", plain(self.max_distance)),
            recall=("float8", plain(self.recall)),
            candidates=("integer", self.candidates),
            exact=("boolean", bool(self.exact) or None),
            group_by=("text", self.group_by),
            parts=("boolean", bool(self.parts) or None),
            options=("jsonb", json.dumps(packed, default=str) if packed else None),
        )


def unpack(
    query: Any, weights: WeightsLike, shares: WeightsLike, options: Options
) -> tuple[Question, str | None]:
    """The question and, for a taste that has several, all of them as JSON for `hits_sql`."""
    if query is None:
        raise InvalidInputError("search needs a query, not None")
    if weights is not None and shares is not None:
        raise InvalidInputError("give weights or shares, not both")
    first, *others = questions(query, weights, shares)
    if not others:
        return first, None
    if options.is_later_page or options.chooses_rows:
        raise InvalidInputError(
            "this taste has several groups of liked rows, so it takes neither after nor group_by, "
            "nor diversity; raise the limit, or search one group with taste.query, taste.weights"
        )
    return first, json.dumps([question[:2] for question in (first, *others)])


def questions(query: Any, weights: WeightsLike, shares: WeightsLike) -> list[Question]:
    """Each query with its weights and shares. A taste has one for each group of its liked rows."""
    if not isinstance(query, Taste):
        return [(query, weights, shares)]
    if weights is not None or shares is not None:
        raise InvalidInputError("a taste has its own weights; pass taste.query to use others")
    return [(taste.query, taste.weights, None) for taste in (query, *query.others)]


def hits_sql(arguments: dict[str, str]) -> str:
    """An item for FROM, `cdr_hit`, with the columns `cdr_distance`, `cdr_data` and `cdr_rank`.

    `arguments` are those of `cdr.search` as SQL, and may have `tastes` for several questions.
    """
    if "tastes" in arguments:
        each = arguments | {"query": "cdr_taste -> 0", "weights": "cdr_taste -> 1"}
        tastes = each.pop("tastes")
        return _MERGED_SEARCH.format(
            tastes=tastes, search=hits_sql(each), limit=each["max_results"]
        )
    named = ", ".join(f"{name} => {value}" for name, value in arguments.items())
    return _SEARCH.format(arguments=named)
