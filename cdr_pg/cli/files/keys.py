"""The ids of a file: their type, and that none repeats."""

import re
import uuid
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from cdr_pg.cli.files import cells
from cdr_pg.cli.files.source import Source, shown
from cdr_pg.errors import InvalidInputError
from cdr_pg.store import values

TYPE_NAMES: dict[str, type] = {"integer": int, "text": str, "uuid": uuid.UUID}

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_DAMAGED = re.compile(r"\d+[.,]0+|\d[.,]\d+E\+\d+|\d{1,3}(,\d{3})+")


class BadIdError(InvalidInputError):
    def __init__(self, source: Source, place: int, cause: str) -> None:
        super().__init__(str(source.error(place, cause)))
        self.cause = f"in {source.unit} {place}, {cause.partition(';')[0]}"


def _natural(source: Source, place: int, value: Any) -> Any:
    """An int where the file plainly has one, and otherwise text."""
    if source.ids_are_words:
        return value
    if value is None or (source.untyped and cells.is_blank(value)):
        raise BadIdError(source, place, "the id is empty")
    if isinstance(value, uuid.UUID):
        return str(value)
    if type(value) not in (int, str):
        raise BadIdError(source, place, f"the id {shown(value)} is neither an integer nor text")
    if not source.untyped:
        return value
    text, protected = cells.unprotect(value)
    if not protected and _INTEGER.fullmatch(text) and -(2**63) <= int(text) < 2**63:
        return int(text)
    return text


def read_id(source: Source, place: int, value: Any, id_type: type) -> Any:
    natural = _natural(source, place, value)
    if id_type is int and isinstance(natural, str) and _INTEGER.fullmatch(natural):
        natural = int(natural)
    try:
        type_name = "int8" if id_type is int else values.ID_TYPES[id_type]
        return values.checked_id(natural if id_type is int else str(natural), type_name)
    except InvalidInputError as error:
        raise BadIdError(source, place, str(error)) from None


def _ids(source: Source, column: str, id_type: type | None) -> Iterator[tuple[int, Any]]:
    for place, row in source.column(column) if source.column else source.rows():
        value = row.get(column)
        if id_type is not None:
            yield place, read_id(source, place, value, id_type)
            continue
        key = _natural(source, place, value)
        if source.untyped and isinstance(key, str) and _DAMAGED.fullmatch(row[column].strip()):
            raise BadIdError(
                source,
                place,
                f"the id {shown(key)} looks like an integer that was reformatted; "
                "correct it, or pass --id-type text",
            )
        yield place, key


def survey(source: Source, column: str, id_type: type | None) -> tuple[type, int]:
    """Read every id once, for the type that fits them all and the number of rows."""
    id_type = id_type or (str if source.ids_are_words else None)
    hashes = array("q")
    integers = uuids = 0
    first_word: tuple[int, str] | None = None
    for place, key in _ids(source, column, id_type):
        hashes.append(hash(str(key)))
        if isinstance(key, int):
            integers += 1
        elif id_type is None:
            uuids += _UUID.fullmatch(key) is not None
            if not key.isdigit():
                first_word = first_word or (place, key)

    # Hashes, sorted where they lie, keep this to 8 bytes a row.
    ordered = np.frombuffer(hashes, np.int64)
    ordered.sort()
    if suspects := set(ordered[1:][ordered[1:] == ordered[:-1]].tolist()):
        seen: dict[str, int] = {}
        for place, key in _ids(source, column, id_type):
            if hash(str(key)) in suspects and (first := seen.setdefault(str(key), place)) != place:
                raise BadIdError(source, place, f"the id repeats that of {source.unit} {first}")
    if first_word and 2 * integers > len(hashes):
        raise BadIdError(
            source,
            first_word[0],
            f"the id {shown(first_word[1])} is not an integer, as most are; "
            "remove this row, or pass --id-type text",
        )
    guess = int if integers == len(hashes) else uuid.UUID if uuids == len(hashes) else str
    return id_type or guess, len(hashes)
