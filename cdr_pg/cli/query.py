"""The commands that search, and that measure how well search does."""

import json
from argparse import Namespace
from contextlib import suppress
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from cdr_pg import SketchedColumn, evaluate
from cdr_pg.cli import opening, output
from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.store.collections import values
from cdr_pg.store.results import Measurement
from cdr_pg.store.search.options import SearchOptions
from cdr_pg.store.upkeep import tuning


def _number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InvalidInputError(f'{what} must hold real numbers, not "{text}"') from None


def _numbers(text: str, what: str) -> list[float]:
    return [_number(part, what) for part in text.strip("[] ").split(",")]


def _weights(text: str | None, matrix: Matrix) -> WeightsLike:
    if text is None or "=" not in text:
        return None if text is None else _numbers(text, "weights")
    by_folded_name = {name.casefold(): name for name in matrix.fields}
    weights = {}
    for part in text.split(","):
        name, equals, value = (piece.strip() for piece in part.rpartition("="))
        if name not in matrix.fields:
            name = by_folded_name.get(name.casefold(), name)
        if not equals or name in weights:
            raise InvalidInputError(
                f'cannot read "{part}" in the weights: name each field once, like price=2,rooms=0.5'
            )
        weights[name] = _number(value, "weights")
    return weights


def _filters(pairs: list[str]) -> SearchOptions:
    """A value matches as text, as a CSV stores it, or as the JSON value that it spells."""
    conditions, arguments = [], {}
    for number, pair in enumerate(pairs):
        key, equals, text = pair.partition("=")
        if not equals:
            raise InvalidInputError(f'--filter takes KEY=VALUE, not "{pair}"')
        arguments[f"text{number}"] = arguments[f"json{number}"] = {key: text}
        with suppress(ValueError, RecursionError):
            arguments[f"json{number}"] = {key: json.loads(text, parse_constant=str)}
        conditions.append(
            f"(metadata @> ($1 -> 'text{number}') OR metadata @> ($1 -> 'json{number}'))"
        )
    return {"where": " AND ".join(conditions), "where_args": arguments}


def _id(text: str, column: SketchedColumn) -> Any:
    kinds = [values.SUPPORTED_ID_TYPES.get(k) for k in (column._table.key_types or {}).values()]
    if kinds == [int]:
        with suppress(ValueError):
            return int(text)
    return text


def search(options: Namespace) -> None:
    """Find the nearest rows under the given weights."""
    if (options.like is None) == (options.query is None):
        raise InvalidInputError("give either --like ID or --query X,Y,Z")
    limit = 10 if options.limit is None and options.max_distance is None else options.limit
    more: SearchOptions = {
        **_filters(options.filter),
        "max_distance": options.max_distance,
        "candidates": options.candidates,
        "exact": options.exact,
    }
    with opening.existing_database(options) as db:
        column = opening.column(db, options)
        weights = _weights(options.weights, column.matrix)
        if options.like is None:
            hits = column.search(_numbers(options.query, "query"), weights, limit, **more)
        else:
            hits = column.search_like(_id(options.like, column), weights, limit, **more)
    extras = [name for name in ("estimated", "metadata") if any(getattr(h, name) for h in hits)]
    output.show([asdict(hit) for hit in hits], ["id", "distance", *extras], options.format)


def _typical_weights(matrix: Matrix) -> list[WeightsLike]:
    output.note("No --weights given: using random ones from 0.1 to 1.2.")
    rng = np.random.default_rng(0)
    sizes = list(matrix.fields.values()) or [1] * matrix.dims
    return [np.repeat(rng.uniform(0.1, 1.2, len(sizes)), sizes) for _ in range(20)]


def tune(options: Namespace) -> None:
    """Find the smallest compression and number of candidates that reach a recall."""
    columns = [field.name for field in fields(Measurement)]
    with opening.existing_database(options) as db, output.progress_bar() as progress:
        column = opening.column(db, options)
        weights = [_weights(text, column.matrix) for text in options.weights or []]
        weights = weights or _typical_weights(column.matrix)
        if options.evaluate:
            found = evaluate(column, weights, limit=options.limit)
            output.show([asdict(found)], columns, options.format)
            return
        result = tuning.tune(
            column,
            weights,
            options.target,
            limit=options.limit,
            sample_rows=options.sample_rows,
            progress=progress,
        )
    if options.format == "table":
        print(result)
    else:
        rows = [{**asdict(m), "recommended": m == result.recommended} for m in result.measurements]
        output.show(rows, [*columns, "recommended"], options.format)
    if options.plot:
        result.plot(options.plot)
