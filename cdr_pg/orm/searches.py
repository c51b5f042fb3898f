"""A search's options, and the call of `cdr.search` that a statement joins."""

from typing import Any

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.store.results import Taste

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


def questions(query: Any, weights: WeightsLike, shares: WeightsLike) -> list[tuple[Any, Any, Any]]:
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
