"""Turning the cells that are not compared into a JSON object."""

import math
import uuid
from decimal import Decimal
from typing import Any

import numpy as np

from cdr_pg.cli.files import cells, documents
from cdr_pg.cli.files.source import Source
from cdr_pg.errors import InvalidInputError
from cdr_pg.store import values


def of_row(source: Source, packed_column: str | None, rest: dict[str, Any]) -> dict[str, Any]:
    """A ValueError names the column at fault."""
    packed = rest.pop(packed_column, None) if packed_column else None
    if source.untyped:
        rest = {name: value and value.strip() for name, value in rest.items()}
    if not cells.is_missing(packed):
        packed = documents.parse_json(packed) if isinstance(packed, str) else packed
        if not isinstance(packed, dict):
            raise ValueError(f'column "{packed_column}" must hold a JSON object')
        if both := packed.keys() & rest.keys():
            raise ValueError(f'"{min(both)}" is both a column and a key of the metadata')
        rest = packed | rest
    try:
        if rest:
            values.json_object(rest, "metadata")
    except InvalidInputError:
        # Most rows are JSON as they stand, so only the others are gone through value by value.
        rest = {name: _as_json(source, name, value) for name, value in rest.items()}
        for name, value in rest.items():
            values.json_object({name: value}, f'column "{name}"')
    return rest


def _as_json(source: Source, column: str, value: Any, depth: int = 0) -> Any:
    if depth > values.MAX_NESTING:
        return value
    if isinstance(value, dict):
        return {key: _as_json(source, column, item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        items = value.tolist() if isinstance(value, np.ndarray) else value
        return [_as_json(source, column, item, depth + 1) for item in items]
    if isinstance(value, bytes):
        source.file.note(f'The bytes in column "{column}" are left out, as JSON cannot hold them.')
        return None
    if isinstance(value, Decimal):
        if value == value.to_integral_value():
            return int(value)
        if Decimal(str(float(value))) == value:
            return float(value)
        source.file.note(f'Numbers in column "{column}" that a float would round are kept as text.')
        return str(value)
    if isinstance(value, float) and math.isinf(value):
        source.file.note(f'Infinities in column "{column}" are kept as text.')
        return "Infinity" if value > 0 else "-Infinity"
    if isinstance(value, float) and math.isnan(value):
        return None
    return str(value) if isinstance(value, uuid.UUID) else value
