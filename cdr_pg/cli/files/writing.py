"""Writing a collection as a file: the id, a column for each field, and the metadata as JSON."""

import csv
import json
import os
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from cdr_pg.cli.files import cells, typed
from cdr_pg.cli.files.columns import PLAIN_NAMES
from cdr_pg.errors import InvalidInputError
from cdr_pg.store.collections.batches import batch_rows
from cdr_pg.store.collections.collection import Collection
from cdr_pg.store.results import Record


class _Writer:
    def __init__(self, items: Collection, records: Iterator[Record], total: int) -> None:
        self._items, self._records, self._total = items, records, total
        self._sparse = items._table.source_type == "sparsevec"
        fields = items.matrix.fields
        folded = {name.casefold() for name in fields}
        # Fields whose names would be misread go out as one column; the values are all there.
        if len(folded) < len(fields) or folded & {"id", "metadata", *PLAIN_NAMES}:
            fields = {}
        self._named = bool(fields)
        self._sizes = fields or {"embedding": items.matrix.dims}
        self._names = ["id", *self._sizes, "metadata"]

    def _rows(self) -> Iterator[list[Any]]:
        cuts = np.cumsum(list(self._sizes.values()))[:-1]
        for record in self._records:
            parts = np.split(np.asarray(record.vector), cuts)
            key = str(record.id) if isinstance(record.id, uuid.UUID) else record.id
            yield [key, *map(self._part, parts), json.dumps(record.metadata, ensure_ascii=False)]

    def _part(self, values: Any) -> Any:
        if self._named and len(values) == 1:
            return values[0]
        if self._sparse:
            pairs = ",".join(f"{n + 1}:{values[n]!s}" for n in np.flatnonzero(values))
            return f"{{{pairs}}}/{len(values)}"
        return values

    def delimited(self, path: Path, delimiter: str) -> None:
        # The byte-order mark is how Excel recognises UTF-8.
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file, delimiter=delimiter)
            writer.writerow(map(cells.protect, self._names))
            for key, *parts, metadata in self._rows():
                key = cells.protect(key) if self._items.id_type is str else key
                writer.writerow([key, *map(_spelled, parts), metadata])

    def json_lines(self, path: Path) -> None:
        names = [json.dumps(name) for name in self._names]
        with path.open("w", encoding="utf-8") as file:
            for key, *parts, metadata in self._rows():
                spelled = [json.dumps(p) if isinstance(p, str) else _spelled(p) for p in parts]
                pairs = zip(names, [json.dumps(key), *spelled, metadata], strict=True)
                file.write("{" + ", ".join(f"{name}: {value}" for name, value in pairs) + "}\n")

    def parquet(self, path: Path) -> None:
        arrow = typed.import_pyarrow()
        vector = arrow.string() if self._sparse else arrow.list_(arrow.float32())
        kinds = [
            arrow.int64() if self._items.id_type is int else arrow.string(),
            *(arrow.float32() if self._named and n == 1 else vector for n in self._sizes.values()),
            arrow.string(),
        ]
        schema = arrow.schema(zip(self._names, kinds, strict=True))
        rows = self._rows()
        with arrow.parquet.ParquetWriter(path, schema) as writer:
            while chunk := list(islice(rows, batch_rows(self._items.matrix.dims))):
                writer.write_batch(
                    arrow.record_batch([*map(list, zip(*chunk, strict=True))], schema)
                )

    def array(self, path: Path) -> None:
        with path.open("wb") as file:
            shape = self._total, self._items.matrix.dims
            header = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for number, record in enumerate(self._records):
                if record.id != number or record.metadata:
                    raise InvalidInputError(
                        ".npy holds no ids or metadata, so they would be lost; use another format"
                    )
                file.write(np.asarray(record.vector, "<f4").tobytes())


def _spelled(part: Any) -> str:
    """The shortest text that reads back as the same float32."""
    return f"[{','.join(map(str, part))}]" if isinstance(part, np.ndarray) else str(part)


def write(path: Path, items: Collection, records: Iterator[Record], total: int) -> None:
    """The file appears whole or not at all."""
    writer = _Writer(items, records, total)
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
