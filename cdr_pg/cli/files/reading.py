"""From a file to a stream of batches, with every fault traced to its line."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from cdr_pg.cli.files import cells, columns, delimited, keys, typed
from cdr_pg.cli.files.columns import Columns
from cdr_pg.cli.files.source import Source, error_at
from cdr_pg.errors import InvalidInputError, NotFoundError
from cdr_pg.sketch import inputs
from cdr_pg.sketch.inputs import Floats
from cdr_pg.store.collections import values
from cdr_pg.store.collections.batches import Batch, batch_rows
from cdr_pg.store.collections.collection import Collection

_READERS = {
    ".csv": delimited.read,
    ".tsv": delimited.read,
    ".txt": delimited.read,
    ".jsonl": typed.read_json_lines,
    ".ndjson": typed.read_json_lines,
    ".parquet": typed.read_parquet,
}


@dataclass(frozen=True)
class Contents:
    dims: int
    rows: int | None
    id_type: type
    has_ids: bool
    batches: Iterator[Batch]
    summary: str
    fields: dict[str, int] | None = None
    sparse: bool = False

    @property
    def is_short(self) -> bool:
        return self.dims <= columns.SHORT_DIMS


def open_file(options: Namespace) -> Callable[[Collection | None], Contents]:
    """Opens the file now, and returns a function that reads it for a collection, or a new one."""
    path: Path = options.file
    if not path.is_file():
        raise NotFoundError(f"there is no file {path}")
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return partial(_array_contents, _open_array(path), options)
    if suffix not in _READERS:
        raise InvalidInputError(f"{path} must end in .npy, {', '.join(_READERS)}")
    return partial(_table_contents, _READERS[suffix](path, options), options)


def _id_type(options: Namespace, existing: Collection | None) -> type | None:
    return existing.id_type if existing else keys.TYPE_NAMES.get(options.id_type)


def _open_array(path: Path) -> Any:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise InvalidInputError(f"{path} cannot be read as an array of numbers: {error}") from None
    if array.ndim != 2 or array.dtype.kind not in "biuf" or not array.size:
        raise InvalidInputError(
            f"{path} must hold real numbers with one row for each vector, "
            f"not {array.dtype} of shape {array.shape}"
        )
    return array


def _array_contents(array: Any, options: Namespace, existing: Collection | None) -> Contents:
    count, dims = array.shape
    id_type = _id_type(options, existing) or int
    first = options.first_id or 0

    def batches() -> Iterator[Batch]:
        for start in range(0, count, batch_rows(dims)):
            # A new map for each batch lets the pages that were read leave memory.
            rows = _open_array(options.file)[start : start + batch_rows(dims)]
            if len(bad := np.flatnonzero(~np.isfinite(rows).all(axis=1))):
                cause = "vector must not contain NaN or infinity"
                raise error_at(options.file, start + int(bad[0]), cause, "row")
            ids = range(first + start, first + start + len(rows))
            yield ids if id_type is int else list(map(str, ids)), rows, None

    summary = f"Key: row numbers from {first}."
    return Contents(dims, count, id_type, False, batches(), summary)


def _table_contents(source: Source, options: Namespace, existing: Collection | None) -> Contents:
    chosen = columns.choose(source, options, existing.matrix if existing else None)
    id_type, count = _id_type(options, existing), None
    first = options.first_id or 0
    if chosen.key is None:
        id_type = id_type or int
    else:
        id_type, count = keys.survey(source, chosen.key, id_type)
    key_type: type = id_type
    # In JSON Lines, a key may first appear on any line.
    with_metadata = bool(chosen.metadata or chosen.packed_metadata) or (
        source.unit == "line"
        and source.decimal is None
        and any(len(row) > len(chosen.parts) + bool(chosen.key) for _, row in source.rows())
    )

    def parsed() -> Iterator[tuple[Any, Floats, dict[str, Any]]]:
        for number, (place, row) in enumerate(source.rows(), start=first):
            key = row.pop(chosen.key) if chosen.key else str(number)
            try:
                vector = _vector(source, chosen, row)
                inputs.check_magnitude(vector, "vector")
                metadata = _metadata(source, chosen, row)
            except ValueError as error:
                raise source.error(place, str(error)) from None
            yield keys.read_id(source, place, key, key_type), vector, metadata

    def batches() -> Iterator[Batch]:
        stream = parsed()
        while chunk := list(islice(stream, batch_rows(chosen.dims))):
            ids, vectors, metadata = zip(*chunk, strict=True)
            yield ids, np.array(vectors), metadata if with_metadata else None

    type_name = next(name for name, kind in keys.TYPE_NAMES.items() if kind is id_type)
    kept = [*filter(None, [chosen.packed_metadata]), *chosen.metadata]
    summary = (
        f"Key: {f'{chosen.key} ({type_name})' if chosen.key else f'row numbers from {first}'}. "
        f"Vector: {columns.listed(list(chosen.parts))}. "
        f"Metadata: {columns.listed(kept) or 'none'}."
    )
    return Contents(
        chosen.dims,
        count,
        id_type,
        chosen.key is not None,
        batches(),
        "\n".join([*source.notes, summary]),
        chosen.fields,
        chosen.sparse,
    )


def _vector(source: Source, chosen: Columns, row: dict[str, Any]) -> Floats:
    """Takes the vector's columns out of the row."""
    found = [row.pop(name, None) for name in chosen.parts]
    if not any(chosen.parts.values()):
        # All at once is quicker; the loop below is what names a bad column.
        with suppress(ValueError):
            return cells.numbers(found, source.decimal)
    pieces = []
    for (name, size), value in zip(chosen.parts.items(), found, strict=True):
        try:
            pieces.append(cells.vector(value) if size else cells.numbers([value], source.decimal))
            if size and len(pieces[-1]) != size:
                raise ValueError(f"has {len(pieces[-1])} values, but {size} in the first row")
        except ValueError as error:
            raise ValueError(
                f'column "{name}" {error}. Correct it, or name the column in --metadata'
            ) from None
    return np.concatenate(pieces)


def _metadata(source: Source, chosen: Columns, rest: dict[str, Any]) -> dict[str, Any]:
    packed = rest.pop(chosen.packed_metadata, None) if chosen.packed_metadata else None
    if source.decimal is not None:
        rest = {name: value.strip() for name, value in rest.items()}
    if not cells.is_blank(packed):
        packed = typed.parse_json(packed) if isinstance(packed, str) else packed
        if not isinstance(packed, dict):
            raise ValueError(f'column "{chosen.packed_metadata}" must hold a JSON object')
        if both := packed.keys() & rest.keys():
            raise ValueError(f'"{min(both)}" is both a column and a key of the metadata')
        rest = packed | rest
    if rest:
        values.json_object(rest, "metadata")
    return rest
