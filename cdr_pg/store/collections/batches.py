"""Cutting the arguments of `upsert` into batches, and encoding each for the server."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any, TypeAlias

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import inputs
from cdr_pg.sketch.inputs import Rows, VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.store.collections import values
from cdr_pg.store.connection import wire
from cdr_pg.store.search.table import Table

Metadata: TypeAlias = Mapping[str, Any] | None
Batch: TypeAlias = tuple[Sequence[Any], VectorsLike, Sequence[Metadata] | None]

_JSONB_VERSION = b"\x01"


def batch_rows(dims: int) -> int:
    """About two million values, so that memory does not depend on the width."""
    return max(1, min(4096, 2**21 // dims))


def _chunks(items: Any, size: int, what: str) -> Iterator[Any]:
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


def split(ids: Any, vectors: Any, metadata: Any, size: int) -> Iterator[Batch]:
    """Arrays are sliced and other iterables are consumed, one batch at a time."""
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
    matrix: Matrix
    id_type: str
    with_metadata: bool

    @property
    def columns(self) -> list[str]:
        wanted = ["metadata" if self.with_metadata else None, self.table.source]
        return ["id", *filter(None, wanted), self.table.re, self.table.im]

    def rows(self, batch: Batch) -> dict[Any, tuple[Any, ...]]:
        """By id, so that the last of a repeated id wins."""
        ids = [values.checked_id(value, self.id_type) for value in batch[0]]
        vectors, single = inputs.as_rows(batch[1], "vector", self.matrix.dims, self.matrix._label)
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
        sketches = self._sketch(ids, vectors)
        if self.table.source_type is not None:
            columns.append(wire.encode_vectors(vectors, self.table.source_type))
            if self.table.source_type == "halfvec":
                sketches = self._sketch(ids, inputs.dense(vectors).astype("float16"))
        columns += wire.encode_sketches(sketches)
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

    def _sketch(self, ids: list[Any], vectors: Rows) -> Any:
        try:
            return self.matrix.sketch(vectors)
        except InvalidInputError:
            for position, row_id in enumerate(ids):
                try:
                    self.matrix.sketch(vectors[position : position + 1])
                except InvalidInputError as error:
                    raise InvalidInputError(f"{error} (id {row_id!r})") from None
            raise
