"""The complex random map g, defined by a shape and a seed."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import estimators, generator, inputs, layout
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.entries import Entries
from cdr_pg.sketch.estimators import Unbiased
from cdr_pg.sketch.inputs import Floats, Rows, VectorsLike
from cdr_pg.sketch.vectors import as_batch
from cdr_pg.sketch.weights import WeightsLike, expand_weights

# Values in a chunk of input: few enough to stay in the processor's cache.
_CHUNK = 2**18
# A large matrix is expanded again for each chunk, so its chunks are larger.
_LARGE_CHUNK = 2**24


def _label_for(name: str | None) -> str:
    return "the matrix" if name is None else f'matrix "{name}"'


class Matrix(Coordinates):
    """Sketches vectors, and estimates ‖x − y‖²_w = Σ w_j² (x_j − y_j)² from two sketches.

    Give `blocks` or `compression` (default 4). `blocks=1` is the paper's dense map, and
    `compression=1` is lossless. `fields` names consecutive runs of coordinates, and `permute`
    shuffles coordinates within each field before they are cut into blocks. `name` is the
    matrix's name in a database. A matrix never changes.
    """

    def __init__(
        self,
        dims: int,
        blocks: int | None = None,
        rows_per_block: int = 1,
        seed: int = 0,
        *,
        compression: float | None = None,
        fields: Mapping[str, int] | None = None,
        permute: bool = False,
        name: str | None = None,
    ) -> None:
        super().__init__(dims, fields, _label_for(name))
        self.rows_per_block = layout.whole_number(
            "rows_per_block", rows_per_block, 1, layout.MAX_ENTRIES // self.dims
        )
        self.seed = layout.whole_number("seed", seed, 0, layout.MAX_SEED)
        self.permute = bool(permute)
        self.name = name
        self.lossless = compression == 1
        self.blocks = self._count_blocks(blocks, compression)
        self._frozen = True

    def _count_blocks(self, blocks: int | None, compression: float | None) -> int:
        least = max(1, len(self._fields))
        if blocks is not None:
            if compression is not None:
                raise InvalidInputError("give blocks or compression, not both")
            return layout.whole_number("blocks", blocks, least, self.dims)
        if self.lossless:
            if self.rows_per_block != 1 or self.permute:
                raise InvalidInputError("a lossless matrix has one row per block and no permute")
            return (self.dims + 1) // 2
        if compression is None:
            compression = layout.DEFAULT_COMPRESSION
        return layout.blocks_for_compression(self.dims, compression, self.rows_per_block, least)

    @property
    def width(self) -> int:
        """The number of complex values in a sketch."""
        return self.blocks * self.rows_per_block

    @cached_property
    def checksum(self) -> str:
        """A digest of the expanded entries, equal to the one in `cdr.matrices`."""
        return self._entries.checksum(self.lossless)

    def sketch(self, vectors: VectorsLike) -> NDArray[np.complexfloating[Any, Any]]:
        """g(x) for one vector, or for each row of a batch.

        float32 and narrower input gives complex64, and the rest gives complex128.
        """
        rows, single = as_batch(vectors, "vector", self)
        narrow = np.can_cast(rows.dtype, np.float32)
        count = rows.shape[0]
        out = np.empty(
            (count, self.blocks, 2 * self.rows_per_block), np.float32 if narrow else np.float64
        )
        values_per_row = self.width if inputs.is_sparse(rows) else self.dims
        step = max(1, (_LARGE_CHUNK if self._entries.is_large else _CHUNK) // values_per_row)
        for start in range(0, count, step):
            self._sketch_chunk(rows[start : start + step], out[start : start + step])
        sketches = out.reshape(count, 2 * self.width).view(np.complex64 if narrow else complex)
        return np.asarray(sketches[0] if single else sketches)

    def _sketch_chunk(self, rows: Rows, out: NDArray[Any]) -> None:
        with np.errstate(all="ignore"):
            if inputs.is_sparse(rows):
                self._entries.project_sparse(rows, out)
            else:
                self._entries.project_dense(np.ascontiguousarray(rows, out.dtype), out)
        # NaN, infinity and extreme sizes all show in the sketch, which is cheaper to inspect.
        peak = np.abs(out).max(axis=(1, 2))
        for row in np.flatnonzero(~((peak > inputs.SMALLEST * self.dims) & (peak < 1e30))):
            suspect = rows[row : row + 1]
            values = np.append(suspect.data, 0) if inputs.is_sparse(rows) else suspect
            inputs.check_magnitude(values, "vector")
            if not peak[row] <= inputs.LARGEST:
                raise inputs.too_large("vector")

    def rho(self, delta: ArrayLike, weights: WeightsLike = None) -> Floats:
        """The paper's ρ for `delta` = g(x) − g(y): unbiased for ‖x − y‖²_w, and noisy."""
        return self._coefficients("rho", weights).apply(self._delta(delta))

    def rho_centered(self, delta: ArrayLike, weights: WeightsLike = None) -> Floats:
        """Unbiased for ‖x − y‖²_w too, and far less noisy for weights that are level in a block."""
        return self._coefficients("rho_centered", weights).apply(self._delta(delta))

    def distance(self, delta: ArrayLike, weights: WeightsLike = None) -> Floats:
        """An estimate of ‖x − y‖_w, not squared. It is biased, never negative, and ranks best."""
        return np.sqrt(self._coefficients("distance", weights).apply(self._delta(delta)))

    def standard_error(
        self, delta: ArrayLike, weights: WeightsLike = None, estimator: Unbiased = "rho_centered"
    ) -> Floats:
        """The standard error of `rho` or `rho_centered`, estimated from the sketches alone."""
        estimators.check_unbiased(estimator)
        squared = expand_weights(self, weights) ** 2
        error = estimators.standard_error(self._entries, self._delta(delta), squared, estimator)
        return error * (not self.lossless)

    def variance(
        self,
        difference: VectorsLike,
        weights: WeightsLike = None,
        estimator: Unbiased = "rho_centered",
    ) -> Floats:
        """An estimator's exact variance over seeds, for the original `difference` = x − y."""
        estimators.check_unbiased(estimator)
        rows, single = as_batch(difference, "difference", self)
        rows = inputs.dense(rows).astype(np.float64)
        inputs.check_finite(rows, "difference")
        squared = expand_weights(self, weights) ** 2
        result = estimators.variance(self._entries, rows[0] if single else rows, squared, estimator)
        return result * (not self.lossless)

    def _coefficients(self, estimator: str, weights: WeightsLike) -> estimators.Coefficients:
        squared = expand_weights(self, weights) ** 2
        return estimators.coefficients(
            self._entries, squared, "distance" if self.lossless else estimator
        )

    def _delta(self, delta: ArrayLike) -> NDArray[Any]:
        array = np.atleast_1d(delta)
        if array.dtype.kind not in "biufc":
            raise InvalidInputError("sketch must hold complex numbers")
        if array.shape[-1] != self.width:
            raise InvalidInputError(
                f"sketch has {array.shape[-1]} values, but {self._label} makes {self.width}"
            )
        inputs.check_finite(array, "sketch")
        return array

    @cached_property
    def _entries(self) -> Entries:
        if self.lossless:
            sizes = layout.block_sizes([self.dims], self.blocks)
            return Entries((np.arange(self.dims) % 2).astype(np.uint8)[None], sizes, None)
        field_sizes = [size for _, size in self._fields] or [self.dims]
        return Entries(
            generator.codes(self.seed, self.rows_per_block, self.dims),
            layout.block_sizes(field_sizes, self.blocks),
            generator.permutation(self.seed, field_sizes) if self.permute else None,
        )

    def _arguments(self) -> dict[str, Any]:
        """The keyword arguments that define this matrix, without its name."""
        arguments: dict[str, Any] = {"dims": self.dims}
        if self.lossless:
            arguments["compression"] = 1
        else:
            arguments |= {"blocks": self.blocks, "rows_per_block": self.rows_per_block}
        arguments["seed"] = self.seed
        if self._fields:
            arguments["fields"] = self.fields
        if self.permute:
            arguments["permute"] = True
        return arguments

    def __setattr__(self, name: str, value: object) -> None:
        if "_frozen" in self.__dict__:
            raise AttributeError("a Matrix cannot be changed; make a new one")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A matrix that the first release pickled has no label."""
        vars(self).update(state, _label=_label_for(state["name"]))

    def __eq__(self, other: object) -> bool:
        """Matrices are equal when their definitions are, whatever their names."""
        if not isinstance(other, Matrix):
            return NotImplemented
        return self._arguments() == other._arguments() and self._fields == other._fields

    def __hash__(self) -> int:
        return hash((self.dims, self.blocks, self.rows_per_block, self.seed, self._fields))

    def __repr__(self) -> str:
        arguments = self._arguments() | ({} if self.name is None else {"name": self.name})
        return f"Matrix({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"
