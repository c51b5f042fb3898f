"""Cutting the arguments of `upsert` into batches, and encoding each for the server."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any, TypeAlias

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import frames, inputs, labels
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.inputs import Rows, VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.vectors import as_batch
from cdr_pg.store import values
from cdr_pg.store.connection import wire
from cdr_pg.store.search.table import Table

Metadata: TypeAlias = Mapping[str, Any] | None
Batch: TypeAlias = tuple[Sequence[Any], VectorsLike, Sequence[Metadata] | None]

_JSONB_VERSION = b"\x01"


def batch_rows(dims: int) -> int:
    """About two million values, so that memory does not depend on the width."""
    return max(1, min(4096, 2**21 // dims))


def _chunks(items: Any, size: int, what: str) -> Iterator[Any]:
    items = inputs.from_tensor(items)
    if inputs.is_sparse(items):
        items = items.tocsr()
    elif hasattr(items, "to_numpy"):
        items = items.to_numpy()
    if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
        raise InvalidInputError(f"{what} must be a list, with one item for each row")
    if shape := getattr(items, "shape", None):
        array: Any = items
        return (array[start : start + size] for start in range(0, shape[0], size))
    iterator = iter(items)
    return iter(lambda: list(islice(iterator, size)), [])


def split(ids: Any, vectors: Any, metadata: Any, coordinates: Coordinates) -> Iterator[Batch]:
    """Arrays are sliced and other iterables are consumed, one batch at a time."""
    frames.check_same_order(ids=ids, vectors=vectors, metadata=metadata)
    if not isinstance(vectors, Iterator):
        vectors = labels.arrange(vectors, "vector", coordinates)
    size = batch_rows(coordinates.dims)
    parts = [_chunks(ids, size, "ids"), _chunks(vectors, size, "vectors")]
    if metadata is not None:
        parts.append(_chunks(metadata, size, "metadata"))
    for chunk in zip_longest(*parts, fillvalue=[]):
        lengths = {part.shape[0] if hasattr(part, "shape") else len(part) for part in chunk}
        if len(lengths) > 1:
            names = "ids and vectors" if metadata is None else "ids, vectors and metadata"
            raise InvalidInputError(f"{names} must have the same length")
        yield chunk[0], chunk[1], None if metadata is None else chunk[2]


@dataclass(frozen=True)
class Encoder:
    """Turns batches into rows of an id and binary values, in the order of `columns`."""

    table: Table
    coordinates: Coordinates
    matrix: Matrix | None
    id_type: str
    with_metadata: bool

    @property
    def columns(self) -> list[str]:
        metadata = "metadata" if self.with_metadata else None
        return ["id", *filter(None, [metadata, self.table.source, self.table.re, self.table.im])]

    def rows(self, batch: Batch) -> dict[Any, tuple[Any, ...]]:
        """By id, so that the last of a repeated id wins."""
        ids = [values.checked_id(value, self.id_type) for value in batch[0]]
        vectors, single = as_batch(batch[1], "vector", self.coordinates)
        if single:
            raise InvalidInputError("vectors must be a list of vectors, with one for each id")
        columns: list[list[Any]] = [ids]
        if self.with_metadata:
            columns.append(
                [
                    _JSONB_VERSION
                    + (b"{}" if item is None else values.json_object(item, "metadata"))
                    for item in ([None] * len(ids) if batch[2] is None else batch[2])
                ]
            )
        elif batch[2] is not None:
            raise InvalidInputError("a batch has metadata, so the first batch must have it too")
        columns += self._naming_the_row(ids, vectors)
        return dict(zip(ids, zip(*columns, strict=True), strict=True))

    def stream(self, first: Batch, rest: Iterator[Batch]) -> Iterator[dict[Any, tuple[Any, ...]]]:
        """Each batch is encoded in a thread, while the caller sends the one before it.

        The source is read only in the caller's thread, and only between encodings, so it may
        reuse its buffers.
        """
        ready = self.rows(first)
        with ThreadPoolExecutor(1) as pool:
            for batch in rest:
                pending = pool.submit(self.rows, batch)
                yield ready
                ready = pending.result()
        yield ready

    def _vector_columns(self, vectors: Rows) -> list[list[bytes]]:
        source_type, matrix = self.table.source_type, self.matrix
        if matrix is None:
            inputs.check_finite(vectors.data if inputs.is_sparse(vectors) else vectors, "vector")
        sketches = None if matrix is None else matrix.sketch(vectors)
        columns = [wire.encode_vectors(vectors, source_type)] if source_type else []
        if matrix is not None and source_type == "halfvec":
            sketches = matrix.sketch(inputs.dense(vectors).astype("float16"))
        return columns if sketches is None else columns + wire.encode_sketches(sketches)

    def _naming_the_row(self, ids: list[Any], vectors: Rows) -> list[list[bytes]]:
        """`_vector_columns`, with the id of the first bad row in its error."""
        try:
            return self._vector_columns(vectors)
        except InvalidInputError:
            for position, row_id in enumerate(ids):
                try:
                    self._vector_columns(vectors[position : position + 1])
                except InvalidInputError as error:
                    raise InvalidInputError(f"{error} (id {row_id!r})") from None
            raise
