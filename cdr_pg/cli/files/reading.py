"""From a file's rows to a stream of batches, with every fault traced to its line."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from cdr_pg.cli.files import cells, columns, dates, keys, metadata, numbers
from cdr_pg.cli.files.fields import Layout
from cdr_pg.cli.files.sample import Sample
from cdr_pg.cli.files.source import listed, shown
from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import inputs
from cdr_pg.sketch.inputs import Floats
from cdr_pg.store.collections.batches import batch_rows

_MOST_REPORTED = 100
_LABEL_READERS: dict[str, Callable[[Any], Any]] = {
    "category": cells.label,
    "tags": cells.tags,
    "text": cells.text,
}
_MISSING_ADVICE = (
    "--missing skip leaves such rows out, and --missing keep compares them by what they have; "
    "or name the column in --metadata"
)


@dataclass(frozen=True)
class Batch:
    """A missing number is NaN, and a missing label None. Without `metadata`, rows keep theirs."""

    ids: tuple[Any, ...]
    numbers: Floats
    labels: tuple[list[Any], ...]
    metadata: tuple[dict[str, Any], ...] | None


class Contents:
    """A file's rows as a table of the layout `stored` would hold them, or as a new table would."""

    def __init__(
        self, sample: Sample, options: Namespace, stored: Layout | None, id_type: type | None
    ) -> None:
        source = self._source = sample.source
        self.file_name = source.file.name
        self._missing, self._first = options.missing, options.first_id or 0
        self._columns = columns.choose(sample, options, stored)
        self._verbatim = set(map(sample.require, options.verbatim))
        embedded = set(map(sample.require, options.embed))
        self._embedded = [field for field, name in self._columns.labels.items() if name in embedded]
        self.layout, self.sparse = self._columns.layout, self._columns.sparse
        self._choose_readers(sample, options)
        self.rows: int | None = None
        # How many missing values were kept, by column.
        self._gaps: Counter[str] = Counter()
        self.id_type: type = id_type or int
        # Whether the ids identify the rows beyond this file, as row numbers do not.
        self.has_ids = self._columns.key is not None
        if self._columns.key is not None:
            self.id_type, self.rows = keys.survey(source, self._columns.key, id_type)
            if options.first_id is not None:
                source.file.note("--first-id does not apply, as the rows have ids.")
        elif options.first_id is None:
            self._try_index_as_key(id_type)
        if source.open_ended:
            self._add_late_columns()
        source.file.note(self._summary())

    @property
    def key(self) -> str | None:
        return self._columns.key

    def _choose_readers(self, sample: Sample, options: Namespace) -> None:
        self._numbers: dict[str, Callable[[Any], Any]] = {}
        self._labels: dict[str, Callable[[Any], Any]] = {}
        kinds = {name: "number" for name, size in self._columns.parts.items() if not size}
        kinds |= {name: self.layout.labels[field] for field, name in self._columns.labels.items()}
        times = [name for name, kind in kinds.items() if kind == "time"]
        if others := [name for name in options.past if sample.require(name) not in times]:
            raise InvalidInputError(f"--past {others[0]} needs --kind {others[0]}=time")
        if options.date_format and not times:
            self._source.file.note("--date-format does not apply, as no column has the kind time.")
        notation = numbers.Numbers(sample, options, self._source.file.note)
        for name, kind in kinds.items():
            try:
                if kind == "time":
                    self._labels[name] = dates.reader(sample, name, options, self._source.file.note)
                elif kind != "number":
                    self._labels[name] = _LABEL_READERS[kind]
                elif read := notation.reader(name):
                    self._numbers[name] = read
            except InvalidInputError as error:
                sample.problems.append(error)
        if sample.problems:
            raise InvalidInputError("\n".join(map(str, sample.problems[:_MOST_REPORTED])))
        examples = [
            f"{shown(cell)} in {name} as {float(read(cell)):.12g}"
            for name, read in self._numbers.items()
            if not (cell := notation.example(name)).strip().isdigit()
        ]
        if examples:
            self._source.file.note(f"Read {listed(examples)}.")

    def _try_index_as_key(self, id_type: type | None) -> None:
        index, others = self._source.index, self._columns.metadata
        if len(index) != 1 or index[0] not in others:
            return
        try:
            self.id_type, self.rows = keys.survey(self._source, index[0], id_type)
        except keys.BadIdError as error:
            self._source.file.note(f'Column "{index[0]}" cannot be the key: {error.cause}.')
            return
        others = [name for name in others if name != index[0]]
        self._columns = replace(self._columns, key=index[0], metadata=others)
        self.has_ids = self.id_type is not int or not index[0].strip("_").startswith("index")

    def _add_late_columns(self) -> None:
        chosen = self._columns
        used = {chosen.key, chosen.packed_metadata, *chosen.parts, *chosen.labels.values()}
        names = dict.fromkeys(name for _, row in self._source.rows() for name in row)
        self._columns = replace(chosen, metadata=[name for name in names if name not in used])

    def _summary(self) -> str:
        chosen = self._columns
        type_name = next(name for name, kind in keys.TYPE_NAMES.items() if kind is self.id_type)
        key = f"{chosen.key} ({type_name})" if chosen.key else f"row numbers from {self._first}"
        kept = [*filter(None, [chosen.packed_metadata]), *chosen.metadata]
        labels = self.layout.labels | dict.fromkeys(self._embedded, "text, embedded")
        compared = [*chosen.parts, *(f"{name} ({kind})" for name, kind in labels.items())]
        compared_text, kept_text = listed(compared, _MOST_REPORTED), listed(kept, _MOST_REPORTED)
        return f"Key: {key}. Compared: {compared_text}. Metadata: {kept_text or 'none'}."

    def batches(self) -> Iterator[Batch]:
        stream, chosen = self._parsed(), self._columns
        while chunk := list(islice(stream, batch_rows(max(1, self.layout.dims)))):
            places, ids, vectors, labels, documents = zip(*chunk, strict=True)
            values = np.array(vectors)
            del chunk, vectors
            self._check_magnitude(places, values)
            has_metadata = chosen.metadata or chosen.packed_metadata
            yield Batch(ids, values, labels, documents if has_metadata else None)

    def _parsed(self) -> Iterator[tuple[int, Any, Floats, list[Any], dict[str, Any]]]:
        source, chosen = self._source, self._columns
        kept, skipped, first_skipped = 0, 0, ""
        for number, (place, row) in enumerate(source.rows(), start=self._first):
            if chosen.key is None and self.id_type is int and number < 2**63:
                key: Any = number
            else:
                key = row.pop(chosen.key) if chosen.key else str(number)
                key = keys.read_id(source, place, key, self.id_type)
            try:
                vector = self._vector(row)
                labels = [self._label(name, row) for name in chosen.labels]
                document = metadata.of_row(source, chosen.packed_metadata, row) if row else {}
            except cells.MissingError as error:
                if self._missing != "skip":
                    raise source.error(place, f"{error}. {_MISSING_ADVICE}") from None
                skipped += 1
                first_skipped = first_skipped or f"{source.unit} {place}, where {error}"
            except ValueError as error:
                raise source.error(place, str(error)) from None
            else:
                kept += 1
                yield place, key, vector, labels, document
        if not kept:
            raise InvalidInputError(
                f"every row of {source.file.name} misses a value, as in {first_skipped}; "
                "pass --missing keep, or name that column in --metadata"
            )
        if self._gaps:
            counts = listed([f"{count} in {name}" for name, count in self._gaps.items()])
            source.file.note(f"Missing values: {counts}.")
        if skipped:
            rows = "1 row" if skipped == 1 else f"{skipped} rows"
            source.file.note(f"Skipped {rows} with a missing value, first at {first_skipped}.")

    def _vector(self, row: dict[str, Any]) -> Floats:
        """Takes the vector's columns out of the row."""
        parts, untyped = self._columns.parts, self._source.untyped
        found = [row.pop(name, None) for name in parts]
        if not parts:
            return np.empty(0)
        if not any(parts.values()):
            # All at once is quicker; the loop below is what names a bad column.
            with suppress(ValueError):
                return cells.numbers(self._plain(parts, found), untyped)
        pieces = []
        for (name, size), value in zip(parts.items(), found, strict=True):
            try:
                pieces.append(
                    cells.vector(value)
                    if size
                    else cells.numbers(self._plain([name], [value]), untyped)
                )
                if size and len(pieces[-1]) != size:
                    raise ValueError(f"has {len(pieces[-1])} values, but {size} in the first row")
            except cells.MissingError as error:
                if self._missing != "keep":
                    raise cells.MissingError(f'column "{name}" {error}') from None
                if not cells.is_missing(value):
                    cause = f'column "{name}" {error}; a vector can only be missing as a whole'
                    raise ValueError(cause) from None
                self._gaps[name] += 1
                pieces.append(np.full(size or 1, np.nan))
            except ValueError as error:
                raise ValueError(f'column "{name}" {error}. {cells.CORRECT_IT}') from None
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _plain(self, names: Iterable[str], found: list[Any]) -> list[Any]:
        if not (readers := self._numbers):
            return found
        return [readers[n](v) if n in readers else v for n, v in zip(names, found, strict=True)]

    def _label(self, field: str, row: dict[str, Any]) -> Any:
        """Takes a category, a time, tags or a text out of the row."""
        name, kind = self._columns.labels[field], self.layout.labels[field]
        value = row.pop(name, None)
        if isinstance(value, str) and self._source.untyped:
            value, protected = cells.unprotect(value)
            if protected and kind in ("category", "text"):
                return value
        is_missing = cells.is_missing(value, category=kind in ("category", "text"))
        if cells.is_blank(value) if name in self._verbatim else is_missing:
            # To have no tags, or no text, is ordinary.
            if self._missing == "keep" or kind in ("tags", "text"):
                self._gaps[name] += 1
                return None
            remark = f"which is missing unless you pass --verbatim {name}"
            raise cells.MissingError(f'column "{name}" {cells.missing(value, remark)}')
        try:
            return self._labels[name](value)
        except ValueError as error:
            raise ValueError(f'column "{name}" {error}') from None

    def _check_magnitude(self, places: tuple[int, ...], values: Floats) -> None:
        if values.dtype.kind != "f" or not values.size:
            return
        peaks = np.nan_to_num(np.fmax.reduce(np.abs(values), axis=1).astype(np.float64))
        for row in np.flatnonzero((peaks > inputs.LARGEST) | (peaks < inputs.SMALLEST)):
            try:
                inputs.check_magnitude(peaks[row : row + 1], "vector")
            except InvalidInputError as error:
                raise self._source.error(places[row], str(error)) from None
