"""Checking ids and metadata before they are sent."""

import json
import uuid
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import inputs

MAX_NESTING = 32
# A B-tree entry must fit in a third of a page.
MAX_ID_BYTES = 2000

ID_TYPES: dict[type, str] = {int: "bigint", str: "text", uuid.UUID: "uuid"}
INTEGER_BITS = {"int2": 15, "int4": 31, "int8": 63}
SUPPORTED_ID_TYPES: dict[str, type] = {
    **dict.fromkeys(INTEGER_BITS, int),
    **{"text": str, "varchar": str, "uuid": uuid.UUID},
}


def checked_id(value: Any, type_name: str) -> Any:
    if bits := INTEGER_BITS.get(type_name):
        value = value if type(value) is int else inputs.from_tensor(value)
        if type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool)):
            if -(1 << bits) <= (number := int(value)) < 1 << bits:
                return number
            raise InvalidInputError(f"id {value} does not fit in a {bits + 1}-bit integer")
        raise InvalidInputError(f"id {value!r} is not an integer, as this table's ids are")
    if type_name == "uuid":
        try:
            return value if isinstance(value, uuid.UUID) else uuid.UUID(value)
        except (AttributeError, TypeError, ValueError):
            raise InvalidInputError(f"id {value!r} is not a UUID") from None
    if not isinstance(value, str):
        raise InvalidInputError(f"id {value!r} is not text, as this table's ids are")
    if "\0" in value or len(_utf8(value, "an id")) > MAX_ID_BYTES:
        raise InvalidInputError(f"an id must have at most {MAX_ID_BYTES} bytes, and no NUL")
    return str(value)


def _utf8(text: str, what: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise InvalidInputError(f"{what} holds text that is not valid Unicode") from None


def checked_text(text: str, what: str) -> str:
    """As a plain str that PostgreSQL can hold."""
    if "\0" in text:
        raise InvalidInputError(f"{what} must not contain NUL, which PostgreSQL cannot store")
    return _utf8(text, what).decode()


def _check_tree(value: Any, what: str, depth: int) -> None:
    if isinstance(value, str):
        if "\0" in value:
            raise InvalidInputError(f"{what} must not contain NUL, which jsonb cannot store")
    elif isinstance(value, Mapping | list | tuple) and value:
        if depth >= MAX_NESTING:
            raise InvalidInputError(f"{what} is nested more than {MAX_NESTING} levels deep")
        if isinstance(value, Mapping):
            if not all(isinstance(key, str) for key in value):
                raise InvalidInputError(f"the keys of {what} must be text")
            value = [*value, *value.values()]
        for child in value:
            _check_tree(child, what, depth + 1)


def _plain(value: Any) -> Any:
    if isinstance(array := inputs.from_tensor(value), np.generic | np.ndarray):
        return array.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{type(value).__name__} is not a JSON type")


def json_object(value: Any, what: str) -> bytes:
    if not isinstance(value, Mapping):
        raise InvalidInputError(f"{what} must be a dict, not {type(value).__name__}")
    return json_text(value, what)


def json_text(value: Any, what: str) -> bytes:
    _check_tree(value, what, 0)
    try:
        text = json.dumps(value, allow_nan=False, ensure_ascii=False, default=_plain)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"{what} cannot be stored as JSON: {error}") from None
    return _utf8(text, what)
