"""Writing a table as a file: the id, a column for each field, and the metadata as JSON."""

import csv
import json
import os
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from cdr_pg.cli.files import cells, guessing, parquet
from cdr_pg.cli.files.fields import FIELD_MARK, Layout
from cdr_pg.errors import InvalidInputError
from cdr_pg.store.collections.batches import batch_rows

# An id, a value for each of `Table.sizes` and then for each label, and the metadata.
Row: TypeAlias = tuple[Any, list[Any], dict[str, Any]]


@dataclass(frozen=True)
class Table:
    layout: Layout
    id_type: type
    total: int
    rows: Iterator[Row]
    sparse: bool = False
    # Whether fields of one number are float64, and not a part of a float32 vector.
    double: bool = False
    # The metadata's keys have become labels, and values are spelled as people write them.
    flat: bool = False

    @property
    def sizes(self) -> dict[str, int]:
        return self.layout.fields or ({"embedding": self.layout.dims} if self.layout.dims else {})


class _Writer:
    def __init__(self, table: Table) -> None:
        self._table = table
        names = [*table.sizes, *table.layout.labels]
        if table.layout.fields and not table.flat and any(map(guessing.is_doubtful_name, names)):
            names = [FIELD_MARK + name for name in names]
        self._names = ["id", *names, *["metadata"] * (not table.flat)]

    def _rows(self) -> Iterator[tuple[Any, list[Any], list[str]]]:
        for key, parts, metadata in self._table.rows:
            key = str(key) if isinstance(key, uuid.UUID) else key
            yield (
                key,
                [*map(self._part, parts)],
                [json.dumps(metadata, ensure_ascii=False)][self._table.flat :],
            )

    def _part(self, values: Any) -> Any:
        if not isinstance(values, np.ndarray):
            return values
        if self._table.layout.fields and len(values) == 1:
            return values[0]
        if self._table.sparse:
            pairs = ",".join(f"{n + 1}:{values[n]!s}" for n in np.flatnonzero(values))
            return f"{{{pairs}}}/{len(values)}"
        return values

    def delimited(self, path: Path, delimiter: str) -> None:
        first_label = len(self._table.sizes)
        # The byte-order mark is how Excel recognises UTF-8.
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file, delimiter=delimiter)
            protect = cells.flat_cell if self._table.flat else cells.protect
            writer.writerow(map(protect, self._names))
            for key, parts, metadata in self._rows():
                key = protect(key) if self._table.id_type is str else key
                numbers = [None if p is None else _spelled(p) for p in parts[:first_label]]
                if self._table.flat:
                    numbers = [number and number.removesuffix(".0") for number in numbers]
                labels = [label and protect(label) for label in parts[first_label:]]
                writer.writerow([key, *numbers, *labels, *metadata])

    def json_lines(self, path: Path) -> None:
        names = [json.dumps(name) for name in self._names]
        with path.open("w", encoding="utf-8") as file:
            for key, parts, metadata in self._rows():
                spelled = [
                    json.dumps(p) if not isinstance(p, np.ndarray | np.generic) else _spelled(p)
                    for p in parts
                ]
                pairs = zip(names, [json.dumps(key), *spelled, *metadata], strict=True)
                file.write("{" + ", ".join(f"{name}: {value}" for name, value in pairs) + "}\n")

    def parquet(self, path: Path) -> None:
        arrow, table = parquet.import_pyarrow(), self._table
        vector = arrow.string() if table.sparse else arrow.list_(arrow.float32())
        number = arrow.float64() if table.double else arrow.float32()
        kinds = [
            arrow.int64() if table.id_type is int else arrow.string(),
            *(number if table.layout.fields and n == 1 else vector for n in table.sizes.values()),
            *[arrow.string()] * (len(table.layout.labels) + (not table.flat)),
        ]
        schema = arrow.schema(zip(self._names, kinds, strict=True))
        rows = ([key, *parts, *metadata] for key, parts, metadata in self._rows())
        with arrow.parquet.ParquetWriter(path, schema) as writer:
            while chunk := list(islice(rows, batch_rows(max(1, table.layout.dims)))):
                writer.write_batch(
                    arrow.record_batch([*map(list, zip(*chunk, strict=True))], schema)
                )

    def array(self, path: Path) -> None:
        table = self._table
        kind = "<f8" if table.double else "<f4"
        with path.open("wb") as file:
            header = {
                "descr": kind,
                "fortran_order": False,
                "shape": (table.total, table.layout.dims),
            }
            np.lib.format.write_array_header_1_0(file, header)
            for number, (key, parts, metadata) in enumerate(table.rows):
                if (
                    key != number
                    or metadata
                    or table.layout.labels
                    or any(p is None for p in parts)
                ):
                    raise InvalidInputError(
                        ".npy holds only whole rows of numbers, so ids, metadata or fields "
                        "would be lost; use another format"
                    )
                file.write(np.hstack(parts).astype(kind).tobytes())


def _spelled(part: Any) -> str:
    """The shortest text that reads back as the same float."""
    return f"[{','.join(map(str, part))}]" if isinstance(part, np.ndarray) else str(part)


def write(path: Path, table: Table) -> None:
    """The file appears whole or not at all."""
    writer = _Writer(table)
    formats: dict[str, Callable[[Path], None]] = {
        ".csv": partial(writer.delimited, delimiter=","),
        ".tsv": partial(writer.delimited, delimiter="\t"),
        ".jsonl": writer.json_lines,
        ".parquet": writer.parquet,
        ".npy": writer.array,
    }
    if path.suffix.lower() not in formats:
        raise InvalidInputError(f"{path} must end in {', '.join(formats)}")
    if not path.parent.is_dir():
        raise InvalidInputError(f"there is no folder {path.parent}")
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        formats[path.suffix.lower()](draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
