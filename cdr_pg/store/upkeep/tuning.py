"""Measuring recall, and choosing a compression and a number of candidates for a target."""

import math
import os
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice, tee
from typing import Any

import numpy as np

from cdr_pg.errors import ConflictError, Error, InvalidInputError
from cdr_pg.sketch import inputs, layout
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike, expand_weights, weight_sets
from cdr_pg.store.collections import collection
from cdr_pg.store.collections.batches import batch_rows
from cdr_pg.store.collections.collection import Collection
from cdr_pg.store.connection import wire
from cdr_pg.store.connection.session import quote
from cdr_pg.store.results import Measurement, OnProgress, Progress
from cdr_pg.store.search.column import SketchedColumn

_MAX_INDEX_WIDTH = 1000
_MAX_WIDTH = 16_000


@dataclass(frozen=True)
class Tuning:
    """`recommended` is the smallest setting that meets `target`, or None if none does."""

    target: float
    measurements: list[Measurement]
    recommended: Measurement | None

    def __str__(self) -> str:
        lines = ["compression  candidates  recall        ms   size MB"]
        lines += [
            f"{m.compression:>11g}  {m.candidates or 'no index':>10}  {m.recall:>6.3f}"
            f"  {m.milliseconds:>8.1f}"
            f"  {m.size / 1e6:>8.1f}{'  <- recommended' if m == self.recommended else ''}"
            for m in self.measurements
        ]
        if self.recommended is None:
            lines.append(f"No setting reaches recall {self.target:g}; search with exact=True.")
        return "\n".join(lines)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw recall against time, with one line for each compression."""
        try:
            from matplotlib.figure import Figure
        except ImportError:
            raise Error("plots need matplotlib: install cdr-pg with its `plot` extra") from None
        figure = Figure(figsize=(7, 4.5), layout="constrained")
        axes = figure.subplots()
        for compression in dict.fromkeys(m.compression for m in self.measurements):
            line = [m for m in self.measurements if m.compression == compression]
            name = "lossless" if compression == 1 else f"compression {compression:g}"
            axes.plot(
                [m.milliseconds for m in line],
                [m.recall for m in line],
                "o-",
                label=f"{name}, {line[0].size / 1e6:.1f} MB",
            )
        if best := self.recommended:
            label = "recommended: " + (
                f"{best.candidates} candidates" if best.candidates else "a scan"
            )
            axes.plot(best.milliseconds, best.recall, "k*", markersize=15, label=label)
        axes.axhline(self.target, color="grey", linestyle=":", label="target")
        axes.set(xlabel="median milliseconds per query", ylabel="recall")
        axes.legend()
        figure.savefig(os.fspath(path), dpi=110)


@dataclass(frozen=True)
class _Trial:
    query: Any
    weights: WeightsLike
    # Recall is judged by distance, so that a tie for the last place is no miss.
    worst_distance: float
    neighbours: int


def evaluate(
    column: SketchedColumn,
    weights: WeightsLike = None,
    queries: VectorsLike | int = 100,
    *,
    limit: int = 10,
    candidates: int | None = None,
) -> Measurement:
    """The recall of `column.search` against an exact scan.

    `weights` is one set or a list that is cycled through. `queries` is a batch of vectors, or the
    number of stored rows to use; a stored row's match with itself is left out.
    """
    if isinstance(queries, int):
        with column._session.transaction():
            stored = list(_sample(column, layout.whole_number("queries", queries, 1, 100_000)))
        trials = _trials(column, stored, weights, limit + 1)
        return _measure(column, trials, limit + 1, candidates, free_hits=1)
    rows, _ = inputs.as_rows(queries, "query", column.matrix.dims, column.matrix._label)
    trials = _trials(column, [rows[i : i + 1] for i in range(rows.shape[0])], weights, limit)
    return _measure(column, trials, limit, candidates)


def tune(
    column: SketchedColumn,
    weights: WeightsLike = None,
    target: float = 0.95,
    *,
    limit: int = 10,
    sample_rows: int = 50_000,
    queries: int = 200,
    compressions: Sequence[float] = (16, 8, 4, 2, 1),
    max_candidates: int = 640,
    progress: OnProgress | None = None,
) -> Tuning:
    """Try each compression on a sample of the table, in a transaction that is rolled back.

    The queries are rows that are held out of the sample. Sizes and candidates are scaled to the
    whole table, and times are not.
    """
    if not 0 < target <= 1:
        raise InvalidInputError(f"target must be above 0 and at most 1, not {target}")
    layout.whole_number("queries", queries, 2, 100_000)
    layout.whole_number("sample_rows", sample_rows, 100, 10**8)
    layout.whole_number("max_candidates", max_candidates, 2 * limit, 1_000_000)
    total = len(column)
    ladder = [2 * limit << step for step in range(20) if 2 * limit << step <= max_candidates]
    matrices = _matrices(column.matrix, compressions)
    measurements = []
    trials: list[_Trial] = []
    for done, (compression, matrix) in enumerate(matrices.items()):
        if progress:
            progress(Progress(f"trying compression {compression:g}", done, len(matrices)))
        with column._session.transaction(roll_back=True):
            sample = _sample(column, queries + sample_rows)
            held_out = list(islice(sample, min(queries, total // 5)))
            scratch = _scratch_copy(column, matrix, sample)
            trials = trials or _trials(scratch, held_out, weights, limit)
            growth = max(1, (total - len(held_out)) / len(scratch))
            for candidates in ladder:
                found = _measure(scratch, trials, limit, candidates)
                measurements.append(
                    replace(
                        found,
                        compression=compression,
                        # More rows crowd in between the true neighbours (docs/accuracy.md).
                        candidates=round(candidates * math.sqrt(growth)),
                        size=round(found.size * growth),
                    )
                )
                if found.recall - found.recall_error >= max(target, 0.995):
                    break
            else:
                if matrix.lossless:
                    # A scan of lossless sketches is exact, whatever the index can do.
                    scratch.drop_index()
                    found = _measure(scratch, trials, limit, None)
                    size = measurements[-1].size
                    measurements.append(replace(found, size=size))
    good = [m for m in measurements if m.recall - m.recall_error >= target]
    return Tuning(target, measurements, min(good, key=lambda m: m.size, default=None))


def _matrices(current: Matrix, compressions: Sequence[float]) -> dict[float, Matrix]:
    """The compressions that can be stored and that reduce, each width once."""
    by_width: dict[int, tuple[float, Matrix]] = {}
    for compression in sorted(compressions, reverse=True):
        matrix = Matrix(
            current.dims,
            seed=current.seed,
            compression=compression,
            fields=current.fields or None,
            permute=current.permute and compression != 1,
            name=f"cdr_tune_{uuid.uuid4().hex}",
        )
        if matrix.width <= _MAX_WIDTH and (matrix.lossless or 2 * matrix.width < matrix.dims):
            by_width.setdefault(matrix.width, (compression, matrix))
    if not by_width:
        raise InvalidInputError(f"none of these compressions suits {current.dims} dimensions")
    return dict(by_width.values())


def _scratch_copy(column: SketchedColumn, matrix: Matrix, vectors: Iterator[Any]) -> Collection:
    session, name = column._session, str(matrix.name)
    sparse = column._table.source_type == "sparsevec"
    collection.create_table(session, name, matrix, id_type=int, keep_originals=True, sparse=sparse)
    scratch = Collection(session, name)
    for_ids, for_vectors = tee(vectors)
    scratch.upsert((number for number, _ in enumerate(for_ids)), for_vectors)
    if matrix.width <= _MAX_INDEX_WIDTH:
        for (step,) in session.rows(
            "SELECT cdr.index_statements($1::regclass, $2, concurrent => false)",
            *(scratch._table.name, collection.COLUMN),
        ):
            # Calibration would only repeat what is about to be measured.
            if step.startswith("CREATE"):
                session.rows(step)
    return scratch


def _sample(column: SketchedColumn, count: int) -> Iterator[Any]:
    """The same stored vectors on every call, a page at a time, in the caller's transaction."""
    table = column._table
    if table.source is None or table.source_type is None:
        raise ConflictError(f"{table.name} keeps no originals, so there is no exact answer")
    keys = ", ".join(map(quote, table.key_types or {})) or "ctid"
    cursor = f"cdr_{uuid.uuid4().hex}"
    column._session.rows(
        f"DECLARE {cursor} BINARY CURSOR FOR SELECT {table.as_bytes('v', table.source_type)}"
        f" FROM (SELECT {table.source} FROM {table.name} WHERE {table.source} IS NOT NULL"
        f" ORDER BY hashtext(ROW({keys})::text) LIMIT {count}) AS sample (v)"
    )
    page = f"FETCH {batch_rows(column.matrix.dims)} FROM {cursor}"
    while rows := column._session.rows(page, binary=True):
        yield from (wire.decode_vector(data, table.source_type) for (data,) in rows)
    column._session.rows(f"CLOSE {cursor}")


def _trials(
    column: SketchedColumn, queries: list[Any], weights: WeightsLike, limit: int
) -> list[_Trial]:
    sets = [expand_weights(column.matrix, w) for w in weight_sets(weights)]
    trials = []
    for query, w in zip(queries, cycle(sets)):
        if len(truth := column.search(query, w, limit, exact=True)) > 1 or (truth and limit == 1):
            trials.append(_Trial(query, w, truth[-1].distance * (1 + 1e-5), len(truth)))
    if not trials:
        raise ConflictError("the table has too few rows to measure recall")
    return trials


def _measure(
    column: SketchedColumn,
    trials: list[_Trial],
    limit: int,
    candidates: int | None,
    free_hits: int = 0,
) -> Measurement:
    recalls, seconds = [], []
    for trial in trials:
        start = time.perf_counter()
        hits = column.search(trial.query, trial.weights, limit, candidates=candidates)
        seconds.append(time.perf_counter() - start)
        right = sum(hit.distance <= trial.worst_distance for hit in hits)
        recalls.append(max(0, right - free_hits) / (trial.neighbours - free_hits))
    matrix = column.matrix
    index_size = column._session.value(
        "SELECT sum(pg_relation_size(i)) FROM cdr.indexes, LATERAL ("
        " SELECT index_name UNION SELECT relid FROM pg_partition_tree(index_name)) AS parts (i)"
        " WHERE table_name = $1::regclass AND column_name = $2",
        *(column._table.name, column._column),
    )
    return Measurement(
        compression=1 if matrix.lossless else matrix.dims / (2 * matrix.width),
        candidates=candidates,
        recall=float(np.mean(recalls)),
        recall_error=float(np.std(recalls) / math.sqrt(len(recalls))),
        milliseconds=1000 * float(np.median(seconds)),
        size=int(index_size or 0) + len(column) * 2 * (8 + 4 * matrix.width),
    )
