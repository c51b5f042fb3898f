"""A matrix's expanded entries, and the sums that are taken over them."""

import hashlib
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdr_pg.sketch.inputs import Floats, Rows

# i**code as (real part, imaginary part).
_PARTS = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]], np.float32)
# Entries that are turned into floats at one time; this bounds the working memory.
_SLAB = 2**22


@dataclass(frozen=True)
class _Run:
    """Neighbouring blocks of one size, which multiply as one stack of small matrices."""

    blocks: slice
    positions: slice
    size: int


@dataclass(frozen=True, eq=False)
class Entries:
    """`codes[r, p]` is the exponent of i in row r of the block that holds position p."""

    codes: NDArray[np.uint8]
    block_sizes: NDArray[np.intp]
    order: NDArray[np.intp] | None

    @cached_property
    def _edges(self) -> NDArray[np.intp]:
        return np.concatenate([[0], np.cumsum(self.block_sizes)])

    @cached_property
    def _positions(self) -> NDArray[np.intp]:
        return np.arange(self.codes.shape[1]) if self.order is None else np.argsort(self.order)

    @cached_property
    def _block_of_coordinate(self) -> NDArray[np.intp]:
        return np.repeat(np.arange(len(self.block_sizes)), self.block_sizes)[self._positions]

    @cached_property
    def _runs(self) -> list[_Run]:
        cuts = [0, *(np.flatnonzero(np.diff(self.block_sizes)) + 1), len(self.block_sizes)]
        return [
            _Run(slice(a, b), slice(self._edges[a], self._edges[b]), int(self.block_sizes[a]))
            for a, b in pairwise(cuts)
        ]

    @property
    def is_large(self) -> bool:
        """Whether the factors are too big to keep, and are made again for each chunk."""
        return self.codes.size > _SLAB

    def _slabs(self) -> Iterator[slice]:
        rows, dims = self.codes.shape
        step = max(1, _SLAB // dims)
        return (slice(start, min(start + step, rows)) for start in range(0, rows, step))

    def _make_factors(self) -> Iterator[tuple[_Run, slice, NDArray[np.float32]]]:
        for rows in self._slabs():
            for run in self._runs:
                parts = _PARTS.take(self.codes[rows, run.positions].T, axis=0)
                yield run, rows, parts.reshape(-1, run.size, 2 * (rows.stop - rows.start))

    @cached_property
    def _kept_factors(self) -> list[tuple[_Run, slice, NDArray[np.float32]]]:
        return list(self._make_factors())

    def project_dense(self, x: NDArray[Any], out: NDArray[Any]) -> None:
        """Write Ax/√k to `out`, whose shape is (vectors, blocks, 2·rows)."""
        if self.order is not None:
            x = x.take(self.order, axis=1)
        for run, rows, factors in self._make_factors() if self.is_large else self._kept_factors:
            stack = x[:, run.positions].reshape(len(x), -1, run.size).transpose(1, 0, 2)
            target = out[:, run.blocks, 2 * rows.start : 2 * rows.stop].transpose(1, 0, 2)
            np.matmul(stack, factors.astype(x.dtype, copy=False), out=target)
        if len(self.codes) > 1:
            out /= math.sqrt(len(self.codes))

    def project_sparse(self, x: Rows, out: NDArray[Any]) -> None:
        """As `project_dense`, in time that depends on the non-zero values alone."""
        count, blocks, _ = out.shape
        vector = np.repeat(np.arange(count), np.diff(x.indptr))
        cell = 2 * (vector * blocks + self._block_of_coordinate[x.indices])
        positions = self._positions[x.indices]
        values = x.data.astype(np.float64) / math.sqrt(len(self.codes))
        for row, row_codes in enumerate(self.codes):
            code = row_codes[positions]
            sums = np.bincount(
                cell + (code & 1), np.where(code & 2, -values, values), 2 * count * blocks
            )
            out[:, :, 2 * row : 2 * row + 2] = sums.reshape(count, blocks, 2)

    def block_sums(self, values: Floats) -> Floats:
        """Sums of per-coordinate values over each block, along the last axis."""
        if self.order is not None:
            values = values[..., self.order]
        return np.add.reduceat(values, self._edges[:-1], axis=-1)

    def spread(self, per_block: Floats) -> Floats:
        """Each block's value, repeated for its coordinates."""
        return per_block[..., self._block_of_coordinate]

    def part_sums(self, values: Floats) -> Floats:
        """Sums over each row's real and its imaginary entries, with shape (2, blocks·rows)."""
        if self.order is not None:
            values = values[self.order]
        sums = np.empty((2, len(self.block_sizes), len(self.codes)))
        for rows in self._slabs():
            for run in self._runs:
                imaginary = (self.codes[rows, run.positions] & 1).view(bool)
                imaginary = imaginary.reshape(len(imaginary), -1, run.size)
                blocks = values[run.positions].reshape(-1, run.size)
                for part, chosen in enumerate([~imaginary, imaginary]):
                    sums[part, run.blocks, rows] = np.einsum("rbs,bs->br", chosen, blocks)
        return sums.reshape(2, -1)

    @cached_property
    def part_counts(self) -> Floats:
        return self.part_sums(np.ones(self.codes.shape[1]))

    def checksum(self, lossless: bool) -> str:
        """SHA-256 of the shape and of the signed slots (docs/formats.md)."""
        rows, dims = self.codes.shape
        blocks = len(self.block_sizes)
        digest = hashlib.sha256(struct.pack(">4i", dims, blocks, rows, lossless))
        for row, row_codes in enumerate(self.codes):
            code = row_codes[self._positions].astype(np.int64)
            slot = self._block_of_coordinate * rows + row + 1 + (code & 1) * blocks * rows
            digest.update(np.where(code & 2, -slot, slot).astype(">i4").tobytes())
        return digest.hexdigest()
