"""How coordinates are cut into fields and blocks, and the limits on a matrix's shape."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real

import numpy as np
from numpy.typing import NDArray

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.inputs import from_tensor

MAX_DIMS = 2**21
MAX_ENTRIES = 2**28
MAX_SEED = 2**63 - 1
DEFAULT_COMPRESSION = 4


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int, or an error that names its range."""
    value = from_tensor(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InvalidInputError(f"{name} must be a whole number from {low} to {high}, not {value}")
    return int(value)


def checked_fields(fields: Mapping[str, int] | None, dims: int) -> tuple[tuple[str, int], ...]:
    if fields is None:
        return ()
    if not isinstance(fields, Mapping) or not all(isinstance(f, str) and f for f in fields):
        raise InvalidInputError("fields must map names to sizes")
    checked = tuple(
        (name, whole_number(f'the size of field "{name}"', size, 1, MAX_DIMS))
        for name, size in fields.items()
    )
    total = sum(size for _, size in checked)
    if total != dims:
        raise InvalidInputError(f"the fields cover {total} dimensions, but dims is {dims}")
    return checked


def blocks_for_compression(dims: int, compression: float, rows: int, field_count: int) -> int:
    """The fewest blocks that store dims/compression real numbers and give each field one."""
    if not isinstance(compression, Real) or not 1 <= compression <= MAX_DIMS:
        raise InvalidInputError(f"compression must be from 1 to {MAX_DIMS}, not {compression}")
    return max(field_count, math.ceil(dims / (2 * rows * float(compression))))


def block_sizes(field_sizes: Sequence[int], blocks: int) -> NDArray[np.intp]:
    """Each field gets one block and its share of the rest; its longer blocks come first."""
    sizes = np.asarray(field_sizes, np.int64)
    room = np.cumsum(sizes - 1)
    shares = 1 + np.diff((blocks - len(sizes)) * room // max(room[-1], 1), prepend=0)
    field = np.repeat(np.arange(len(sizes)), shares)
    rank = np.arange(blocks) - (np.cumsum(shares) - shares)[field]
    return np.asarray((sizes // shares)[field] + (rank < (sizes % shares)[field]), np.intp)
