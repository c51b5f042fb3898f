"""The `search` and `explain` commands."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np

from cdr_pg.cli import filtering, hits, opening, output, spelling
from cdr_pg.errors import InvalidInputError
from cdr_pg.store.results import Hit
from cdr_pg.store.search.options import SearchOptions
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space


def search(options: Namespace) -> None:
    """Find the nearest rows under the given weights."""
    _check_query(options)
    with opening.existing_database(options) as db:
        target = opening.target(db, options)
        query, weights, limit, more = _request(target, options)
        more |= hits.wanted(target, options)
        hits.show(target, target.search(query, weights, limit, **more), options)


def explain(options: Namespace) -> None:
    """Run a search, and say which path it took and why."""
    _check_query(options)
    with opening.existing_database(options) as db:
        target = opening.target(db, options)
        query, weights, limit, more = _request(target, options)
        found = asdict(target.explain(query, weights, limit, **more))
    if options.format != "table":
        output.show([found], list(found), options.format)
        return
    plan = found.pop("plan")
    for name, value in found.items():
        if value is not None:
            print(f"{name}: {output.for_people(value)}")
    print("", *map(output.for_people, (plan or "").splitlines()), sep="\n")


def _check_query(options: Namespace) -> None:
    if (options.like is None) == (not options.query):
        raise InvalidInputError("give either --like ID or --query X,Y,Z")


def _request(target: Searchable, options: Namespace) -> tuple[Any, Any, int | None, SearchOptions]:
    """The query, the weights, the limit and the other options of a search."""
    weights = spelling.weights(target, options.weights, "weights")
    shares = spelling.weights(target, options.shares, "shares")
    query: Any
    if options.like is not None:
        query = target._stored_query(opening.row_id(target, options.like))
    elif isinstance(query := spelling.query(target, options.query), dict):
        weights, shares = _without_left_out_fields(target, query, weights, shares)
    where, where_args = filtering.where(target, options.filter)
    more: SearchOptions = {
        "where": where,
        "where_args": where_args,
        "shares": shares,
        "max_distance": options.max_distance,
        "recall": options.recall,
        "candidates": options.candidates,
        "exact": options.exact,
    }
    if options.group_by is not None:
        place, more["group_by"] = filtering.locate(target, options.group_by)
        if place == "field":
            raise InvalidInputError("--group-by takes a column or a metadata key, not a field")
    if options.after is not None:
        more["after"] = _as_hit(
            target, opening.row_id(target, options.after), query, weights, shares
        )
    limit = 10 if options.limit is None and options.max_distance is None else options.limit
    return query, weights, limit, more


def _without_left_out_fields(
    target: Searchable, query: dict[str, Any], weights: Any, shares: Any
) -> tuple[Any, Any]:
    """A field that the query leaves out does not count. A space sees to that by itself."""
    given = weights if shares is None else shares
    left_out = [field for field in target.fields if field not in query]
    for field in left_out:
        if isinstance(given, dict) and given.get(field):
            raise InvalidInputError(f'field "{field}" is given a weight, but no value in --query')
    if isinstance(target, Space) or not left_out:
        return weights, shares
    if isinstance(given, list):
        counts = np.repeat([field in query for field in target.fields], [*target.fields.values()])
        given = np.where(counts, given, 0) if len(given) == len(counts) else given
    else:
        given = (given or {}) | dict.fromkeys(left_out, 0)
    return (given, None) if shares is None else (weights, given)


def _as_hit(target: Searchable, id: Any, query: Any, weights: Any, shares: Any) -> Hit:
    """The row that ended the page before, with the distance that it had there."""
    key = {name: {"$eq": value} for name, value in target._table.key_values(id).items()}
    for hit in target.search(query, weights, 1, shares=shares, filter=key):
        return hit
    raise InvalidInputError(f"--after takes the last id of the page before, but there is no {id!r}")
