"""Deciding which columns make up the vector, which is the key, and which are metadata."""

import re
from argparse import Namespace
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from cdr_pg.cli.files import cells
from cdr_pg.cli.files.source import SAMPLE_ROWS, Row, Source, shown
from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.matrix import Matrix

# Up to here, compressing saves little and costs much accuracy.
SHORT_DIMS = 128
# A vector column with one of these names is the whole vector, and no field.
PLAIN_NAMES = ("embedding", "vector")

_SAMPLE_VALUES = 500_000


@dataclass(frozen=True)
class Columns:
    """`parts` maps each vector column to its length, or to None if it holds one number."""

    key: str | None
    parts: dict[str, int | None]
    fields: dict[str, int] | None
    packed_metadata: str | None
    metadata: list[str]
    sparse: bool

    @property
    def dims(self) -> int:
        return sum(size or 1 for size in self.parts.values())


def choose(source: Source, options: Namespace, existing: Matrix | None) -> Columns:
    sample = _sample(source)
    names = list(dict.fromkeys(name for _, row in sample for name in row))
    folded = {name.casefold(): name for name in names} | {name: name for name in names}

    def find(name: str) -> str | None:
        return folded.get(name) or folded.get(name.casefold())

    def require(name: str) -> str:
        if (found := find(name)) is None:
            raise InvalidInputError(f'{source.path} has no column "{name}"; it has {listed(names)}')
        return found

    key = require(options.id_column) if options.id_column else find("id")
    packed = find("metadata")
    if packed and not all(_is_object(row.get(packed)) for _, row in sample):
        packed = None
    reserved = {key, packed, *map(require, options.metadata)}
    free = [name for name in names if name not in reserved]

    stored = existing.fields if existing else {}
    if options.columns:
        chosen = [require(name) for name in options.columns]
    elif stored and all(map(find, stored)):
        chosen = [require(name) for name in stored]
    else:
        chosen = [name for name in free if _share(sample, name, cells.looks_like_vector) > 0]
        if plain := [name for name in chosen if name.casefold() in PLAIN_NAMES]:
            chosen = plain[:1]
        elif packed or not chosen:
            lists = set(chosen)
            chosen = [name for name in free if name in lists or _is_numeric(source, sample, name)]
    if not chosen:
        raise InvalidInputError(f"{source.path} has no column of numbers; it has {listed(names)}")

    parts = {name: _length(source, sample, name) for name in chosen}
    fields = _fields(parts, keep_names=packed is not None) if source.has_header else None
    if stored and fields and not options.columns and _folded(fields) != _folded(stored):
        raise InvalidInputError(
            f"{source.path} has the fields {listed(list(fields))}, but the collection has "
            f"{listed(list(stored))}; --columns names the ones to use, in the collection's order"
        )
    return Columns(
        key,
        parts,
        fields,
        packed,
        [name for name in names if name not in parts and name not in (key, packed)],
        sparse=any(cells.is_sparse(sample[0][1].get(name)) for name in parts),
    )


def listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def _folded(fields: dict[str, int]) -> list[tuple[str, int]]:
    return [(name.casefold(), size) for name, size in fields.items()]


def _sample(source: Source) -> list[Row]:
    sample, size = [], 0
    for place, row in source.rows():
        sample.append((place, row))
        size += sum(len(v) // 10 + 1 if hasattr(v, "__len__") else 1 for v in row.values())
        if len(sample) == SAMPLE_ROWS or size > _SAMPLE_VALUES:
            break
    if not sample:
        raise InvalidInputError(f"{source.path} has no rows")
    return sample


def _is_object(value: Any) -> bool:
    text = value.strip() if isinstance(value, str) else None
    return (
        cells.is_blank(value) or isinstance(value, dict) or bool(re.match(r'\{\s*["}]', text or ""))
    )


def _share(sample: list[Row], name: str, test: Any) -> float:
    """The share of a column's values that pass a test, or 0 if that is less than half."""
    values = [row[name] for _, row in sample if not cells.is_blank(row.get(name))]
    share = sum(map(test, values)) / max(1, len(values))
    return float(share) if share >= 0.5 else 0


def _is_numeric(source: Source, sample: list[Row], name: str) -> bool:
    """Mostly numbers is enough: the other cells then stop the load, and are not hidden."""
    untyped = source.decimal is not None
    if not _share(sample, name, lambda value: cells.looks_like_number(value, untyped)):
        return False
    for place, row in sample if untyped else ():
        if re.fullmatch(r"\s*0\d+\s*", row[name]):
            raise source.error(
                place,
                f'column "{name}" has {shown(row[name])}, which may be a code or a number; '
                "name it in --metadata or in --columns",
            )
    return True


def _length(source: Source, sample: list[Row], name: str) -> int | None:
    for place, row in sample:
        if cells.looks_like_vector(row.get(name)):
            try:
                return len(cells.vector(row[name]))
            except ValueError as error:
                raise source.error(place, f'column "{name}" {error}') from None
    return None


def _fields(parts: dict[str, int | None], keep_names: bool) -> dict[str, int] | None:
    fields = {name: size or 1 for name, size in parts.items()}
    if len(parts) == 1 and any(parts.values()) and next(iter(parts)).casefold() in PLAIN_NAMES:
        return None
    if keep_names or any(parts.values()) or len(parts) <= SHORT_DIMS:
        return fields
    # title_0 … title_255 is one field: a field for each column would forbid compression.
    runs = [
        (stem, len(list(run))) for stem, run in groupby(parts, lambda n: re.sub(r"_?\d+$", "", n))
    ]
    if len(runs) == 1:
        return None
    return dict(runs) if all(dict(runs)) and len(dict(runs)) == len(runs) else fields
