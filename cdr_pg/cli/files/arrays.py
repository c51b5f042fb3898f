"""Binary arrays: NumPy's .npy and .npz, and the .fvecs family. All are mapped, not read whole."""

import zipfile
import zlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cdr_pg.cli.files.fields import SHORT_DIMS
from cdr_pg.cli.files.source import File, Row, Source, listed
from cdr_pg.errors import InvalidInputError
from cdr_pg.store.collections.batches import batch_rows

# Each opens its array anew. A new map for each batch lets the pages that were read leave memory.
Arrays = dict[str, Callable[[], Any]]

_VECS_TYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}


def _mapped(path: Path, name: str) -> Any:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise InvalidInputError(f"{name} cannot be read as an array: {error}") from None


def _is_matrix(array: Any) -> bool:
    return bool(array.ndim == 2 and array.dtype.kind in "biuf" and array.size)


def _cells(array: Any) -> list[Any]:
    if _is_matrix(array):
        return list(np.array(array))
    if array.dtype.kind == "S":
        return [value.decode(errors="surrogateescape") for value in array.tolist()]
    return list((array.astype(str) if array.dtype.kind in "Mm" else array).tolist())


def _rows(arrays: Arrays) -> Iterator[Row]:
    count = len(next(iter(arrays.values()))())
    size = batch_rows(sum(array()[0].size for array in arrays.values()))
    for start in range(0, count, size):
        columns = [_cells(array()[start : start + size]) for array in arrays.values()]
        for number, row in enumerate(zip(*columns, strict=True), start=start):
            yield number, dict(zip(arrays, row, strict=True))


def _matrix(file: File, array: Callable[[], Any], options: Namespace) -> Source:
    """One vector, or columns numbered from 1 if the options speak of columns."""
    found = array()
    if not _is_matrix(found):
        raise InvalidInputError(
            f"{file.name} must hold real numbers with one row for each vector, "
            f"not {found.dtype} of shape {found.shape}"
        )
    by_column = options.columns or options.metadata or options.id_column or options.categories
    by_column = by_column or (
        (options.scale or options.missing == "keep") and found.shape[1] <= SHORT_DIMS
    )
    names = [str(n + 1) for n in range(found.shape[1])] if by_column else []

    def rows() -> Iterator[Row]:
        for number, row in _rows({"embedding": array}):
            yield number, dict(zip(names, row["embedding"].tolist(), strict=True)) if names else row

    return Source(file, rows, "row", has_header=False)


def read_npy(file: File, options: Namespace) -> Source:
    return _matrix(file, partial(_mapped, file.path, file.name), options)


def read_npz(file: File, options: Namespace) -> Source:
    """Each array is a column."""
    try:
        with zipfile.ZipFile(file.path) as archive:
            paths = {m: Path(archive.extract(m, file.scratch / "npz")) for m in archive.namelist()}
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InvalidInputError(f"{file.name} cannot be read as .npz: {error}") from None
    arrays: Arrays = {
        member.removesuffix(".npy"): partial(_mapped, path, f"{member} in {file.name}")
        for member, path in paths.items()
    }
    if {"format", "shape", "data"} <= arrays.keys():
        raise InvalidInputError(
            f"{file.name} holds a SciPy sparse matrix; pass that to `upsert` in Python"
        )
    matrices = [name for name, array in arrays.items() if _is_matrix(array())]
    wanted = [name for name in options.columns or () if name in arrays and arrays[name]().ndim]
    lengths = {len(arrays[name]()) for name in wanted or matrices}
    if len(lengths) != 1:
        shapes = listed([f"{name} {array().shape}" for name, array in arrays.items()])
        raise InvalidInputError(
            f"{file.name} has {shapes or 'no arrays'}; --columns names those that hold the vectors"
        )
    for name in [name for name, array in arrays.items() if array().shape[:1] != (*lengths,)]:
        file.note(f'Array "{name}" is left out, as it does not have one item for each vector.')
        del arrays[name]
    if [*arrays] == matrices[:1] and not options.columns:
        return _matrix(file, arrays[matrices[0]], options)
    index = tuple(name for name in arrays if name.casefold() == "ids")
    return Source(file, partial(_rows, arrays), "row", index=index)


def read_vecs(file: File, options: Namespace) -> Source:
    """Each row is its length as a 32-bit integer, and then its values."""
    size, value_type = file.path.stat().st_size, np.dtype(_VECS_TYPES[file.format])
    with file.path.open("rb") as stream:
        dims = int.from_bytes(stream.read(4), "little", signed=True)
    if dims < 1 or size % (4 + dims * value_type.itemsize):
        raise InvalidInputError(
            f"{file.name} is cut short or is not .{file.format}: "
            f"its {size} bytes are no whole number of rows of {dims} values"
        )

    def mapped() -> Any:
        return np.memmap(file.path, [("dims", "<i4"), ("values", value_type, (dims,))], "r")

    for start in range(0, len(mapped()), batch_rows(dims)):
        lengths = mapped()["dims"][start : start + batch_rows(dims)]
        for wrong in np.flatnonzero(lengths != dims)[:1]:
            cause = f"there are {lengths[wrong]} values, but {dims} in the first row"
            raise file.error(start + int(wrong), cause, "row")
    return _matrix(file, lambda: mapped()["values"], options)
