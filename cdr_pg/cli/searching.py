"""The `search` and `explain` commands."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from cdr_pg.cli import filtering, finding, hits, opening, output, spelling
from cdr_pg.cli.files.source import listed
from cdr_pg.errors import InvalidInputError
from cdr_pg.store.connection.session import quote
from cdr_pg.store.results import Hit, Taste
from cdr_pg.store.search.options import RecommendOptions
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space

# A search that lacks only its limit and options.
_Search = Callable[..., list[Hit]]
_MOST_WEIGHTS = 100


def search(options: Namespace) -> None:
    """Find the nearest rows under the given weights."""
    _check_query(options)
    with opening.existing_database(options) as db:
        target = opening.target(db, options)
        display = hits.Display(target, options)
        if _learns(options):
            liked, disliked, query = _marks(target, options)
            taste = target.learn(liked, disliked, query)
            run: _Search = partial(target.recommend, liked, disliked, query)
        else:
            query, weights, shares = _question(target, options)
            taste, run = (
                None,
                partial(target.search, query, weights, shares=shares, metric=options.metric),
            )
        found = run(
            _limit(options), **_more(target, options, run) | display.wanted(), **_spread(options)
        )
        if taste:
            _note_weights(target, taste)
        display.show(found)


def explain(options: Namespace) -> None:
    """Run a search, and say which path it took and why."""
    _check_query(options)
    with opening.existing_database(options) as db:
        target = opening.target(db, options)
        if _learns(options):
            taste = target.learn(*_marks(target, options))
            _note_weights(target, taste)
            query, weights, shares = taste.query, taste.weights, None
        else:
            query, weights, shares = _question(target, options)
        asked: dict[str, Any] = {"shares": shares, "metric": options.metric}
        more = _more(target, options, partial(target.search, query, weights, **asked))
        asked |= {**more, **_spread(options)}
        found = asdict(target.explain(query, weights, _limit(options), **asked))
    if options.format != "table":
        output.show([found], list(found), options.format)
        return
    plan = found.pop("plan")
    for name, value in found.items():
        if value is not None:
            print(f"{name}: {output.for_people(value)}")
    print("", *map(output.for_people, (plan or "").splitlines()), sep="\n")


def _learns(options: Namespace) -> bool:
    return bool(options.unlike) or len(options.like) + bool(options.query or options.text) > 1


def _check_query(options: Namespace) -> None:
    if not (options.like or options.query or options.text):
        raise InvalidInputError("give --like ID, --query X,Y,Z or --text WORDS")
    if options.per_group is not None and options.group_by is None:
        raise InvalidInputError("--per-group needs --group-by")
    if _learns(options) and (_spread(options) or options.metric not in (None, "l2")):
        raise InvalidInputError(
            "a search by examples takes no --metric, --per-group or --diversity; "
            "give one --like, with the learned weights as --weights"
        )
    if _learns(options) and (options.weights or options.shares):
        raise InvalidInputError(
            "the weights are learned from --like and --unlike; leave out --weights and --shares"
        )


def _spread(options: Namespace) -> dict[str, Any]:
    given = {"per_group": options.per_group, "diversity": options.diversity}
    return {name: value for name, value in given.items() if value is not None}


def _typed_query(target: Searchable, options: Namespace) -> Any:
    """--text goes to the fields of words that --query does not name."""
    query: Any = spelling.query(target, options.query) if options.query else None
    if not options.text:
        return query
    words, named = spelling.words(target, " ".join(options.text)), query or {}
    if words.keys() <= named.keys():
        raise InvalidInputError("--query names every field that --text would go to")
    return words | named


def _marks(target: Searchable, options: Namespace) -> tuple[list[Any], list[Any], Any]:
    """The liked ids, the disliked ids, and the query or None."""
    query = _typed_query(target, options)
    if (
        isinstance(query, dict)
        and not isinstance(target, Space)
        and len(query) < len(target.fields)
    ):
        raise InvalidInputError(
            f"beside --like or --unlike, --query must give every field: {listed([*target.fields])}"
        )
    find = partial(finding.row, target)
    return list(map(find, options.like)), list(map(find, options.unlike)), query


def _note_weights(target: Searchable, taste: Taste) -> None:
    """As --weights takes them. A field of a vector has the root mean square of its coordinates'."""
    for group in (taste, *taste.others):
        weights: Any = group.weights
        if not isinstance(weights, dict) and target.fields:
            runs = np.split(np.square(weights), np.cumsum([*target.fields.values()])[:-1])
            weights = {f: np.sqrt(run.mean()) for f, run in zip(target.fields, runs, strict=True)}
        if isinstance(weights, dict):
            spelled = ",".join(
                f"{output.for_people(f)}={weights[f]:.3g}" for f in target.fields if f in weights
            )
        elif len(weights) <= _MOST_WEIGHTS:
            spelled = ",".join(f"{weight:.3g}" for weight in weights)
        else:
            spelled = f"{len(weights)} values from {min(weights):.3g} to {max(weights):.3g}"
        which = "" if group is taste else " for another group of liked rows"
        output.note(f"Learned weights{which}: {spelled}")


def _question(target: Searchable, options: Namespace) -> tuple[Any, Any, Any]:
    """The query, the weights and the shares."""
    weights = spelling.weights(target, options.weights, "weights")
    shares = spelling.weights(target, options.shares, "shares")
    if options.like:
        id = finding.row(target, options.like[0])
        if isinstance(target, Space):
            _note_unusable(target, id)
        stored = target._session.run(target._reader.stored_query(id))
        if not target._reader.counts_anything(stored, weights, shares):
            raise InvalidInputError(f"no field counts: row {id} has no value in one with a weight")
        return stored, weights, shares
    if isinstance(query := _typed_query(target, options), dict):
        weights, shares = _without_left_out_fields(target, query, weights, shares)
    return query, weights, shares


def _note_unusable(space: Space, id: Any) -> None:
    """A value that its kind cannot use, such as 0 under log, drops out of the query."""
    values, key = space.field_values(id), space._table.key_values(id)
    row = " AND ".join(f"{quote(name)} = ${n}" for n, name in enumerate(key, start=1))
    for field, spec in space.definition.items():
        if values[field] is None and spec["kind"] in ("log", "count", "geo"):
            columns = ", ".join(map(quote, spec.get("columns") or [spec["column"]]))
            [stored] = space._session.rows(
                f"SELECT {columns} FROM {space._table.name} WHERE {row}", *key.values()
            )
            if None not in stored:
                output.note(
                    f'Field "{field}" does not count, as the kind {spec["kind"]} cannot use this '
                    f"row's value, {output.for_people(stored)}."
                )


def _limit(options: Namespace) -> int | None:
    return 10 if options.limit is None and options.max_distance is None else options.limit


def _more(target: Searchable, options: Namespace, run: _Search) -> RecommendOptions:
    where, where_args = filtering.where(target, options.filter)
    more: RecommendOptions = {
        "where": where,
        "where_args": where_args,
        "max_distance": options.max_distance,
        "recall": options.recall,
        "candidates": options.candidates,
        "exact": options.exact,
    }
    if options.group_by is not None:
        place, more["group_by"] = filtering.locate(target, options.group_by, dotted=True)
        if place == "field":
            raise InvalidInputError("--group-by takes a column or a metadata key, not a field")
    if options.after is not None:
        more["after"] = _as_hit(target, opening.row_id(target, options.after), run)
    return more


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


def _as_hit(target: Searchable, id: Any, run: _Search) -> Hit:
    """The row that ended the page before, with the distance that it had there."""
    key = {name: {"$eq": value} for name, value in target._table.key_values(id).items()}
    for hit in run(1, filter=key):
        return hit
    raise InvalidInputError(f"--after takes the last id of the page before, but there is no {id!r}")
