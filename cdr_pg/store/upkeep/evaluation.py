"""Measuring the recall of search against exact answers."""

import json
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, Literal

import numpy as np

from cdr_pg.errors import ConflictError
from cdr_pg.sketch import layout
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.weights import WeightsLike, weight_sets
from cdr_pg.store.results import Measurement
from cdr_pg.store.search.options import (
    MAX_LIMIT,
    Arguments,
    Filter,
    SearchOptions,
    StoredQuery,
    call,
)
from cdr_pg.store.search.searchable import Searchable

# Distances that differ by less than this share are a tie: it is a hundred float32 roundings.
_TIE = 1e-5
_INDEX_SIZE = """
SELECT sum(pg_relation_size(part)) FROM cdr.indexes, unnest(members) AS member, LATERAL (
    SELECT member UNION SELECT relid FROM pg_partition_tree(member)) AS parts (part)
WHERE table_name = $1::regclass AND column_name = $2
"""


@dataclass(frozen=True)
class Trial:
    """A query with its weights and filter, the ids that do not count, and its true distances."""

    question: Arguments
    options: SearchOptions
    left_out: frozenset[str]
    truth: list[float]


def evaluate(
    column: Searchable,
    weights: WeightsLike = None,
    queries: VectorsLike | int = 100,
    *,
    limit: int = 10,
    candidates: int | None = None,
    recall: float | None = None,
    shares: WeightsLike = None,
    filter: Filter | list[Filter] = None,
    where: str | None = None,
    where_args: Mapping[str, Any] | None = None,
    metric: Literal["l2", "l1", "cosine", "ip"] | None = None,
) -> Measurement:
    """The recall of a column's or a space's `search` against an exact scan.

    `weights`, `shares` and `filter` are one for all, or a list that is cycled through. `queries` is
    a batch, or the number of queries to make up from stored rows, as calibration does.
    """
    if not column.keeps_originals:
        raise ConflictError(f"{column._table.name} keeps no originals, so there is no exact answer")
    limit = layout.whole_number("the limit", limit, 1, MAX_LIMIT)
    if candidates is not None:
        candidates = layout.whole_number("candidates", candidates, limit, 2 * MAX_LIMIT)
    if isinstance(queries, int | np.integer):
        stored = column._session.read(
            "SELECT query, leave_out::text FROM cdr._trial_queries($1::regclass, $2, $3::integer)",
            *(column._table.name, column._name),
            layout.whole_number("queries", queries, 1, 100_000),
        )
        asked = [(StoredQuery(text), json.loads(ids or "[]")) for text, ids in stored]
    else:
        asked = [(query, []) for query in column._reader.split(queries)]
    filters = filter if isinstance(filter, list | tuple) else [filter]
    column._session.run(column._reader.check_names(filters))
    options: list[SearchOptions] = [
        {"filter": each, "where": where, "where_args": where_args, "metric": metric}
        for each in filters
    ]
    trials = make_trials(column, asked, weights, shares, limit, options)
    return measure(column, trials, limit, candidates, recall)


def make_trials(
    column: Searchable,
    asked: Sequence[tuple[Any, list[str]]],
    weights: WeightsLike,
    shares: WeightsLike,
    limit: int,
    all_options: Sequence[SearchOptions] = ({},),
) -> list[Trial]:
    """`asked` pairs each query with the ids to leave out of its answers."""
    trials = []
    cycled = cycle(weight_sets(weights)), cycle(weight_sets(shares)), cycle(all_options)
    for (query, ids), w, s, options in zip(asked, *cycled, strict=False):
        if isinstance(query, StoredQuery) and not column._reader.counts_anything(query, w, s):
            continue
        question, left_out = column._reader.question(query, w, s), frozenset(map(str, ids))
        if truth := _distances(column, question, left_out, limit, options | {"exact": True}):
            trials.append(Trial(question, options, left_out, truth))
    if not trials:
        raise ConflictError(
            "there are too few rows to measure recall with these weights and filters"
        )
    return trials


def measure(
    column: Searchable,
    trials: list[Trial],
    limit: int,
    candidates: int | None,
    recall: float | None = None,
) -> Measurement:
    recalls, seconds = [], []
    for trial in trials:
        # The rows that are left out must not use up candidates.
        wider = candidates and candidates + len(trial.left_out)
        options = trial.options | {"candidates": wider, "recall": recall}
        start = time.perf_counter()
        found = _distances(column, trial.question, trial.left_out, limit, options)
        seconds.append(time.perf_counter() - start)
        recalls.append(_recall(found, trial.truth))
    size = int(column._session.value(_INDEX_SIZE, column._table.name, column._name) or 0)
    compression = 1.0
    if column.sketched:
        matrix = column.matrix
        size += len(column) * 2 * (8 + 4 * matrix.width)
        compression = 1 if matrix.lossless else matrix.dims / (2 * matrix.width)
    return Measurement(
        compression=compression,
        candidates=candidates,
        recall=float(np.mean(recalls)),
        recall_error=float(np.std(recalls) / math.sqrt(len(recalls))),
        milliseconds=1000 * float(np.median(seconds)),
        size=size,
        share_under_half=float(np.mean(np.array(recalls) < 0.5)),
        milliseconds_95=1000 * float(np.percentile(seconds, 95)),
    )


def _distances(
    column: Searchable,
    question: Arguments,
    left_out: frozenset[str],
    limit: int,
    options: SearchOptions,
) -> list[float]:
    search, params = call(
        "search", question | column._reader.search_arguments(limit + len(left_out), options)
    )
    rows = column._session.read(f"SELECT id, distance FROM {search}", *params)
    return [distance for id, distance in rows if id not in left_out][:limit]


def _recall(found: list[float], truth: list[float]) -> float:
    """Rows that tie for the last places may stand in for each other, but not for a nearer row."""
    low, high = truth[-1] - _TIE * abs(truth[-1]), truth[-1] + _TIE * abs(truth[-1])
    last_places = sum(distance >= low for distance in truth)
    nearer = sum(distance < low for distance in found)
    tied = sum(low <= distance <= high for distance in found)
    return min(1, (nearer + min(tied, last_places)) / len(truth))
