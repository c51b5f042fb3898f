"""A Parquet file, or a folder of them, read a few pages at a time."""

from argparse import Namespace
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from cdr_pg.cli.files.source import File, Row, Source, library, listed
from cdr_pg.errors import InvalidInputError

_BATCH_ROWS = 512
# With a buffer and no pre-buffering, pyarrow holds a page of each column, not a whole row group.
_BUFFER_BYTES = 2**16


def import_pyarrow() -> Any:
    library("pyarrow.parquet", "Parquet files", "parquet")
    return library("pyarrow", "Parquet files", "parquet")


def _with_times_as_text(kind: Any) -> Any:
    """JSON has no type for times, and Python's cannot hold all of Parquet's."""
    arrow = import_pyarrow()
    if arrow.types.is_temporal(kind):
        return arrow.string()
    if arrow.types.is_struct(kind):
        return arrow.struct([field.with_type(_with_times_as_text(field.type)) for field in kind])
    if arrow.types.is_map(kind):
        return arrow.map_(_with_times_as_text(kind.key_type), _with_times_as_text(kind.item_type))
    if hasattr(kind, "value_field"):
        items = _with_times_as_text(kind.value_type)
        return kind if items == kind.value_type else arrow.large_list(items)
    return kind


def _values(column: Any) -> list[Any]:
    kind = _with_times_as_text(column.type)
    if kind != column.type:
        column = column.cast(kind)
    # An extension type, such as a tensor, is stored as a list.
    if hasattr(getattr(kind, "storage_type", None), "value_field"):
        column, kind = column.storage, kind.storage_type
    if hasattr(kind, "value_field") and import_pyarrow().types.is_floating(kind.value_type):
        # Views of one array spare a Python object for every number.
        lengths = column.value_lengths().to_pylist()
        if None not in lengths:
            flat = column.flatten().to_numpy(zero_copy_only=False)
            return np.split(flat, np.cumsum(lengths)[:-1])
    return list(column.to_pylist())


def _parts(file: File) -> list[Path]:
    """Spark and others begin the names of files that hold no rows with _ or a dot."""
    if not file.path.is_dir():
        return [file.path]
    parts = [
        path
        for path in sorted(file.path.rglob("*"))
        if path.is_file() and not any(p[0] in "._" for p in path.relative_to(file.path).parts)
    ]
    for path in [path for path in parts if path.suffix.lower() not in (".parquet", ".pq", "")]:
        file.note(f"Skipped {path}, which is not Parquet.")
        parts.remove(path)
    if not parts:
        raise InvalidInputError(f"the folder {file.name} has no Parquet files")
    return parts


def _partition(file: File, path: Path) -> dict[str, Any]:
    """The columns that a folder such as year=2020 stands for."""
    found: dict[str, Any] = {}
    for folder in path.relative_to(file.path).parts[:-1]:
        name, equals, text = map(unquote, folder.partition("="))
        if equals:
            is_integer = text.isdecimal() and text == str(int(text))
            value = int(text) if is_integer else text
            found[name] = None if text == "__HIVE_DEFAULT_PARTITION__" else value
    return found


def _pandas_index(schema: Any) -> tuple[list[str], dict[str, Any] | None]:
    """The index's columns. pandas stores a range as its start and step, and not as a column."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = [item for item in index if isinstance(item, dict) and item.get("name") is not None]
    named = next((r for r in ranges if str(r["name"]) not in schema.names), None)
    columns = [name for name in index if name in schema.names]
    return [str(named["name"])] if named else columns, named


def read(file: File, options: Namespace) -> Source:
    arrow, parts = import_pyarrow(), _parts(file)

    def unreadable(path: Path, error: Exception) -> InvalidInputError:
        name = file.name if path == file.path else path
        return InvalidInputError(f"{name} cannot be read as Parquet: {error}")

    def part_rows(path: Path, only: str | None) -> Iterator[dict[str, Any]]:
        with arrow.parquet.ParquetFile(path, pre_buffer=False, buffer_size=_BUFFER_BYTES) as part:
            constants, (_, index) = _partition(file, path), _pandas_index(part.schema_arrow)
            labels = range(index["start"], index["stop"], index["step"]) if index else range(0)
            if index and len(labels) != part.metadata.num_rows:
                raise InvalidInputError(f'{path} has lost rows of its index "{index["name"]}"')
            label = iter(labels)
            wanted = [only] if only in part.schema_arrow.names else None
            for batch in part.iter_batches(_BATCH_ROWS, columns=wanted, use_threads=False):
                names = batch.schema.names
                for values in zip(*map(_values, batch.columns), strict=True):
                    row = dict(zip(names, values, strict=True))
                    if index:
                        row[str(index["name"])] = next(label)
                    yield constants | row

    def rows(only: str | None = None) -> Iterator[Row]:
        number = count(1)
        for path in parts:
            try:
                for row in part_rows(path, only):
                    yield next(number), row
            except (arrow.ArrowException, OSError) as error:
                raise unreadable(path, error) from None

    schemas = []
    for path in parts:
        try:
            schemas.append(arrow.parquet.read_schema(path))
        except (arrow.ArrowException, OSError) as error:
            raise unreadable(path, error) from None
        names = schemas[-1].names
        if len(set(names)) < len(names):
            raise InvalidInputError(f"{path} has two columns of the same name")
        if set(names) != set(schemas[0].names):
            raise InvalidInputError(
                f"{path} has the columns {listed(names)}, "
                f"but {parts[0]} has {listed(schemas[0].names)}"
            )
    for field in schemas[0]:
        if _with_times_as_text(field.type) != field.type:
            file.note(f'The times in column "{field.name}" ({field.type}) are read as text.')
    return Source(file, rows, "row", index=tuple(_pandas_index(schemas[0])[0]), column=rows)
