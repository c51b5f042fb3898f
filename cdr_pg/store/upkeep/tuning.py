"""Choosing a compression and a number of candidates for an index on sketches."""

import math
import os
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, tee
from typing import Any

from cdr_pg.errors import ConflictError, Error, InvalidInputError
from cdr_pg.sketch import layout
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.store.collections import collection
from cdr_pg.store.collections.batches import batch_rows
from cdr_pg.store.collections.collection import Collection
from cdr_pg.store.connection import wire
from cdr_pg.store.connection.session import quote
from cdr_pg.store.results import Measurement, OnProgress, Progress
from cdr_pg.store.search import indexing
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.upkeep.evaluation import Trial, make_trials, measure

# The most values that a pgvector column holds.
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


def tune(
    column: Searchable,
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
    if column._table.is_space or not (dims := column.dims):
        raise ConflictError("tune needs a vector column of one known width; use evaluate instead")
    total = len(column)
    ladder = [2 * limit << step for step in range(20) if 2 * limit << step <= max_candidates]
    matrices = _matrices(column, dims, compressions)
    measurements = []
    trials: list[Trial] = []
    for done, (compression, matrix) in enumerate(matrices.items()):
        if progress:
            progress(Progress(f"trying compression {compression:g}", done, len(matrices)))
        with column._session.transaction(roll_back=True):
            sample = _sample(column, dims, queries + sample_rows)
            held_out: list[tuple[Any, list[str]]] = [
                (query, []) for query in islice(sample, min(queries, total // 5))
            ]
            scratch = _scratch_copy(column, matrix, sample)
            trials = trials or make_trials(scratch, held_out, weights, None, limit)
            growth = max(1, (total - len(held_out)) / len(scratch))
            for candidates in ladder:
                found = measure(scratch, trials, limit, candidates)
                measurements.append(
                    replace(
                        found,
                        compression=compression,
                        # More rows crowd in between the true neighbours.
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
                    found = measure(scratch, trials, limit, None)
                    size = measurements[-1].size
                    measurements.append(replace(found, size=size))
    good = [m for m in measurements if m.recall - m.recall_error >= target]
    return Tuning(target, measurements, min(good, key=lambda m: m.size, default=None))


def _matrices(column: Searchable, dims: int, compressions: Sequence[float]) -> dict[float, Matrix]:
    """The compressions that can be stored and that reduce, each width once."""
    by_width: dict[int, tuple[float, Matrix]] = {}
    for compression in sorted(compressions, reverse=True):
        matrix = Matrix(
            dims,
            seed=column.matrix.seed if column.sketched else 0,
            compression=compression,
            fields=column.fields or None,
            permute=column.sketched and column.matrix.permute and compression != 1,
            name=f"cdr_tune_{uuid.uuid4().hex}",
        )
        if matrix.width <= _MAX_WIDTH and (matrix.lossless or 2 * matrix.width < matrix.dims):
            by_width.setdefault(matrix.width, (compression, matrix))
    if not by_width:
        raise InvalidInputError(f"none of these compressions suits {dims} dimensions")
    return dict(by_width.values())


def _scratch_copy(column: Searchable, matrix: Matrix, vectors: Iterator[Any]) -> Collection:
    session, name = column._session, str(matrix.name)
    sparse = column._table.source_type == "sparsevec"
    collection.create_table(session, name, matrix, id_type=int, keep_originals=True, sparse=sparse)
    scratch = Collection(session, name)
    for_ids, for_vectors = tee(vectors)
    scratch.upsert((number for number, _ in enumerate(for_ids)), for_vectors)
    try:
        steps = session.write(
            "SELECT cdr.index_statements("
            "$1::regclass, $2, concurrent => false, source => 'sketches')",
            *(scratch._table.name, collection.COLUMN),
        )
    except InvalidInputError as error:
        if error.sqlstate != indexing.TOO_WIDE:
            raise
        # Sketches that are too wide for an index are measured by a scan.
        steps = []
    for (step,) in steps:
        # Calibration would only repeat what is about to be measured.
        if step.startswith("CREATE"):
            session.rows(step)
    return scratch


def _sample(column: Searchable, dims: int, count: int) -> Iterator[Any]:
    """The same stored vectors on every call, a page at a time, in the caller's transaction."""
    table = column._table
    if table.source is None or table.source_type is None:
        raise ConflictError(f"{table.name} keeps no originals, so there is no exact answer")
    keys = ", ".join(map(quote, table.key_types)) or "ctid"
    cursor = f"cdr_{uuid.uuid4().hex}"
    column._session.rows(
        f"DECLARE {cursor} BINARY CURSOR FOR SELECT {table.as_bytes('v', table.source_type)}"
        f" FROM (SELECT {table.source} FROM {table.name} WHERE {table.source} IS NOT NULL"
        f" ORDER BY hashtext(ROW({keys})::text) LIMIT {count}) AS sample (v)"
    )
    page = f"FETCH {batch_rows(dims)} FROM {cursor}"
    while rows := column._session.rows(page, binary=True):
        vectors = (wire.decode_vector(data, table.source_type) for (data,) in rows)
        yield from (vector for vector in vectors if len(vector) == dims)
    column._session.rows(f"CLOSE {cursor}")
