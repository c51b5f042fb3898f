"""Turning what users pass as vectors into arrays. The messages match sql/common/inputs.sql."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cdr_pg.errors import InvalidInputError

# A list, an array, a tensor, pgvector's object or a SciPy sparse matrix; one vector or a batch.
VectorsLike: TypeAlias = Any
# A 2-D NumPy array or a SciPy CSR matrix. SciPy is optional, so its types cannot be named.
Rows: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float64]

LARGEST = float(np.finfo(np.float32).max)
SMALLEST = 1e-20


def is_sparse(values: object) -> bool:
    return hasattr(values, "tocsr")


def is_missing(value: object) -> bool:
    """None, a masked value, or pandas' NA."""
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"


def from_tensor(value: Any) -> Any:
    """A torch tensor as NumPy's array or number. Anything else is returned as it is."""
    if not hasattr(type(value), "__torch_function__"):
        return value
    tensor = value.detach().cpu().to_dense()
    # NumPy has no bfloat16 or float8, and float32 holds all their values.
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    return tensor.numpy(force=True)[()]


def plain(value: Any) -> Any:
    """NumPy's and torch's values as Python's."""
    if not isinstance(value := from_tensor(value), np.generic | np.ndarray):
        return value
    # Nanoseconds would come out as integers.
    return (value.astype("datetime64[us]") if value.dtype.kind == "M" else value).tolist()


def unwrap(values: Any) -> Any:
    """A library's array as NumPy's, with NaN for what is masked."""
    values = from_tensor(values)
    if isinstance(values, np.ma.MaskedArray):
        if values.dtype.kind not in "biuf" or not np.ma.is_masked(values):
            return values.data
        return np.where(values.mask, np.nan, values.data)
    if hasattr(values, "__arrow_c_array__"):  # its to_numpy refuses nulls
        return np.asarray(values)
    return values.to_numpy() if hasattr(values, "to_numpy") else values


def check_length(what: str, length: int, dims: int, matrix_label: str) -> None:
    if length != dims:
        raise InvalidInputError(
            f"{what} has {length} values, but {matrix_label} has {dims} dimensions"
        )


def as_rows(
    values: VectorsLike, what: str, dims: int, matrix_label: str, *, gaps: bool = False
) -> tuple[Rows, bool]:
    """A batch of the right width, without copying an array, and whether it was one vector.

    Values are read by position; `vectors.as_batch` follows labels first. With `gaps`, None is
    read as NaN.
    """
    if is_sparse(values):
        single = values.ndim == 1
        rows = (values.reshape(1, -1) if single else values).tocsr()
    else:
        values = unwrap(values)
        if isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1:
            values = list(values)  # a DataFrame's column of vectors
        if isinstance(values, list | tuple) and values:
            values = _without_tensors(values)
            if is_sparse(values[0]):
                values = [row.toarray().ravel() if is_sparse(row) else row for row in values]
            is_nested = hasattr(values[0], "__len__") or hasattr(values[0], "to_numpy")
            if is_nested and values[0] is not np.ma.masked:
                values = [unwrap(row) for row in values]
                for row in values:
                    check_length(what, np.size(row), dims, matrix_label)
        rows = as_array(values, what, gaps=gaps)
        single = rows.ndim == 1
        if rows.ndim not in (1, 2):
            raise InvalidInputError(f"{what} must be a flat list of numbers")
        rows = np.atleast_2d(rows)
    if rows.dtype.kind not in "biuf":
        raise InvalidInputError(f"{what} must hold real numbers")
    check_length(what, rows.shape[1], dims, matrix_label)
    return rows, single


def as_array(values: Any, what: str, *, gaps: bool) -> NDArray[Any]:
    try:
        array = np.asarray(_without_tensors(values))
        if array.dtype == object and not any(isinstance(v, str) for v in array.flat):
            if not gaps and any(map(is_missing, array.flat)):
                return array
            numbers = [np.nan if is_missing(v) else v for v in array.flat]
            return np.array(numbers, np.float64).reshape(array.shape)
    except (TypeError, ValueError, OverflowError):
        raise InvalidInputError(f"{what} must hold real numbers") from None
    return array


def _without_tensors(values: Any) -> Any:
    """Looking at the types first spares a long list of numbers a call for each."""
    if isinstance(values, list | tuple) and not set(map(type, values)) <= {float, int}:
        return [_without_tensors(value) for value in values]
    return from_tensor(values)


def dense(rows: Rows) -> NDArray[Any]:
    return np.asarray(rows.toarray() if is_sparse(rows) else rows)


def as_vector(values: VectorsLike, what: str, dims: int, matrix_label: str) -> Floats:
    """One finite, dense vector."""
    rows, _ = as_rows(values, what, dims, matrix_label)
    if rows.shape[0] != 1:
        raise InvalidInputError(f"{what} must be a flat list of numbers")
    vector: Floats = dense(rows)[0].astype(np.float64)
    check_finite(vector, what)
    return vector


def check_finite(values: NDArray[Any], what: str) -> None:
    if not np.isfinite(values).all():
        raise InvalidInputError(f"{what} must not contain NaN or infinity")


def too_large(what: str) -> InvalidInputError:
    return InvalidInputError(
        f"{what} is too large: its values and its sketch must stay below 3.4e38; rescale the data"
    )


def check_magnitude(rows: NDArray[Any], what: str) -> None:
    """Refuse vectors that float32 sketches cannot represent."""
    check_finite(rows, what)
    peak = np.abs(rows.astype(np.float64)).max(axis=-1)
    if (peak > LARGEST).any():
        raise too_large(what)
    if ((peak > 0) & (peak < SMALLEST)).any():
        raise InvalidInputError(
            f"{what} is too small: its largest value must be 0 or reach 1e-20; rescale the data"
        )
