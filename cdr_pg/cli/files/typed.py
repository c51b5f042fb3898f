"""The formats whose values have types: JSON Lines and Parquet."""

import json
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cdr_pg.cli.files import text
from cdr_pg.cli.files.source import Row, Source, error_at
from cdr_pg.errors import Error, InvalidInputError
from cdr_pg.store.collections.values import MAX_NESTING

_PARQUET_BATCH = 512


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f'the key "{key}" appears twice')
    return result


def parse_json(document: str) -> Any:
    try:
        return json.loads(document, object_pairs_hook=_object)
    except RecursionError:
        raise ValueError(f"the JSON is nested more than {MAX_NESTING} levels deep") from None
    except json.JSONDecodeError as error:
        raise ValueError(
            f"this is not one JSON value: {error.msg} at column {error.colno}"
        ) from None


def read_json_lines(path: Path, options: Namespace) -> Source:
    def rows() -> Iterator[Row]:
        for number, line in enumerate(text.lines(path, options.encoding), start=1):
            if not line.strip():
                continue
            try:
                value = parse_json(line)
            except ValueError as error:
                raise error_at(path, number, str(error)) from None
            if not isinstance(value, dict | list):
                raise error_at(
                    path, number, "a line must hold a JSON object or an array of numbers"
                )
            yield number, value if isinstance(value, dict) else {"embedding": value}

    return Source(path, rows)


def import_pyarrow() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise Error("Parquet needs pyarrow: install cdr-pg with its `parquet` extra") from None
    return pyarrow


def read_parquet(path: Path, options: Namespace) -> Source:
    arrow = import_pyarrow()
    types = arrow.types

    def values(column: Any) -> list[Any]:
        kind = column.type
        if types.is_temporal(kind):
            column = column.cast(arrow.string())
        elif hasattr(kind, "value_field") and types.is_floating(kind.value_type):
            # Views of one array spare a Python object for every number.
            lengths = column.value_lengths().to_pylist()
            if None not in lengths:
                flat = column.flatten().to_numpy(zero_copy_only=False)
                return np.split(flat, np.cumsum(lengths)[:-1])
        return list(column.to_pylist())

    def rows() -> Iterator[Row]:
        number = 0
        try:
            with arrow.parquet.ParquetFile(path) as file:
                for batch in file.iter_batches(_PARQUET_BATCH):
                    for row in zip(*map(values, batch.columns), strict=True):
                        number += 1
                        yield number, dict(zip(batch.schema.names, row, strict=True))
        except arrow.ArrowException as error:
            raise InvalidInputError(f"{path} cannot be read as Parquet: {error}") from None

    try:
        schema = arrow.parquet.read_schema(path)
    except arrow.ArrowException as error:
        raise InvalidInputError(f"{path} cannot be read as Parquet: {error}") from None
    if len(set(schema.names)) < len(schema.names):
        raise InvalidInputError(f"{path} has two columns of the same name")
    notes = tuple(
        f'Column "{field.name}" is stored as text, since JSON has no type for {field.type}.'
        for field in schema
        if types.is_temporal(field.type)
    )
    return Source(path, rows, unit="row", notes=notes)
