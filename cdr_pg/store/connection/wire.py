"""PostgreSQL's binary formats for arrays and pgvector's types, a whole batch at a time.

Converting in NumPy is several times quicker than an adapter that is called for each value.
"""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import inputs
from cdr_pg.sketch.inputs import Rows
from cdr_pg.store.connection.session import Encoded

_ELEMENT_OIDS = {">f4": 700, ">f8": 701}
_CELLS = {dtype: np.dtype([("length", ">i4"), ("value", dtype)]) for dtype in _ELEMENT_OIDS}
_ARRAY_HEADER = struct.Struct(">5i")
MAX_VECTOR_DIMS = 16_000
_MAX_NONZERO = 16_000
# See cdr._to_pair.
_FLUSH_BELOW = 1e-30


def _with_header(header: bytes, body: NDArray[Any]) -> list[bytes]:
    return [header + row.tobytes() for row in body]


def _narrow(rows: NDArray[Any], dtype: str) -> NDArray[Any]:
    if np.can_cast(rows.dtype, dtype):
        return rows.astype(dtype)
    with np.errstate(over="ignore", under="ignore"):
        narrow = rows.astype(dtype)
    if np.isinf(narrow).any():
        if dtype == ">f2":
            raise InvalidInputError("vector is too large: halfvec values must stay below 65520")
        raise inputs.too_large("vector")
    return narrow


def _arrays(rows: NDArray[Any], dtype: str) -> list[bytes]:
    cells = np.empty(rows.shape, _CELLS[dtype])
    cells["length"] = cells.itemsize - 4
    cells["value"] = _narrow(rows, dtype)
    return _with_header(_ARRAY_HEADER.pack(1, 0, _ELEMENT_OIDS[dtype], rows.shape[1], 1), cells)


def vector(values: NDArray[Any]) -> Encoded:
    """The values must fit in float32."""
    return Encoded(struct.pack(">2H", len(values), 0) + values.astype(">f4").tobytes())


def real_array(values: NDArray[Any]) -> Encoded:
    return Encoded(_arrays(values[None], ">f4")[0])


def double_array(values: NDArray[Any]) -> Encoded:
    cells = np.empty(len(values), _CELLS[">f8"])
    cells["length"], cells["value"] = 8, values
    return Encoded(_ARRAY_HEADER.pack(1, 0, _ELEMENT_OIDS[">f8"], len(values), 1) + cells.tobytes())


def _sparsevec(dims: int, indexes: NDArray[Any], values: NDArray[Any]) -> bytes:
    values = _narrow(values, ">f4")
    kept = values != 0
    if kept.sum() > _MAX_NONZERO:
        raise InvalidInputError(
            f"vector has {kept.sum()} non-zero values, but a sparsevec holds at most {_MAX_NONZERO}"
        )
    header = struct.pack(">3i", dims, kept.sum(), 0)
    return header + bytes(indexes[kept].astype(">i4").tobytes() + values[kept].tobytes())


def encode_vectors(rows: Rows, type_name: str) -> list[bytes]:
    """Finite vectors as values of the named type."""
    count, dims = rows.shape
    if type_name == "sparsevec":
        if not inputs.is_sparse(rows):
            return [_sparsevec(dims, np.arange(dims), row) for row in rows]
        rows = rows.copy()
        rows.sum_duplicates()
        spans = [slice(rows.indptr[i], rows.indptr[i + 1]) for i in range(count)]
        return [_sparsevec(dims, rows.indices[span], rows.data[span]) for span in spans]
    if type_name == "_float4":
        return _arrays(inputs.dense(rows), ">f4")
    dtype = ">f2" if type_name == "halfvec" else ">f4"
    return _with_header(struct.pack(">2H", dims, 0), _narrow(inputs.dense(rows), dtype))


def encode_sketches(sketches: NDArray[Any]) -> list[list[bytes]]:
    """The re column and the im column."""
    return [
        encode_vectors(np.where(np.abs(part) < _FLUSH_BELOW, 0, part), "vector")
        for part in (sketches.real, sketches.imag)
    ]


def decode_vector(data: bytes, type_name: str) -> NDArray[np.float32]:
    if type_name == "sparsevec":
        dims, count, _ = struct.unpack_from(">3i", data)
        dense = np.zeros(dims, np.float32)
        indexes = np.frombuffer(data, ">i4", count, 12)
        dense[indexes] = np.frombuffer(data, ">f4", count, 12 + 4 * count)
        return dense
    if type_name == "_float4":
        return np.frombuffer(data, ">f4", offset=_ARRAY_HEADER.size)[1::2].astype(np.float32)
    dtype = ">f2" if type_name == "halfvec" else ">f4"
    return np.frombuffer(data, dtype, offset=4).astype(np.float32)
