"""The meaning of one cell: numbers, vectors, and text that a spreadsheet must leave alone."""

import datetime
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from cdr_pg.cli.files.source import shown
from cdr_pg.sketch import layout
from cdr_pg.sketch.inputs import Floats

# Also what a spreadsheet makes of a number: 1,200.50  $5  (3)  12%  1 000 €
_NUMBER_LIKE = re.compile(r"[-+−–($€£¥\s]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-)%$€£¥\s]*")
_DOTTED_DATE = re.compile(r"\s*\d{1,4}\.\d{1,2}\.\d{1,4}\s*")
_VECTOR_START = re.compile(
    r"((array|tensor)\(\[?)?[\[{]\s*([-+.\d]|nan|inf|np\.|tensor\()|\{\}/\d", re.IGNORECASE
)
# How NumPy, PyTorch and R print a vector, and how the first two print one of its values.
_PRINTED_VECTOR = re.compile(r"(?:array|tensor)\((\[.*\])[^\[\]]*\)|c(\(.*\))", re.DOTALL)
_PRINTED_VALUE = re.compile(r"(?:np\.\w+|tensor)\(([^()]*)\)")
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"}
# These stand for a missing number too, but may be the name of a category.
_MISSING_NUMBER = _MISSING | {"none", "?", "-", "."}
_SPARSE = re.compile(r"\{([^{}]*)\}/(\d{1,9})")
# Spreadsheets run some of these as formulas, and turn the others into numbers or dates.
_AT_RISK = re.compile(
    r"[\W\d_].*|.*\s|true|false|"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/., ]*\d.*",
    re.IGNORECASE | re.DOTALL,
)


class MissingError(ValueError):
    """A number is left out, as opposed to miswritten."""


def protect(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would not keep as it is."""
    return f"'{text}" if not text or _AT_RISK.fullmatch(text) else text


def unprotect(cell: str) -> tuple[str, bool]:
    """The inverse of `protect`, with the padding taken off, and whether the cell was protected."""
    if cell.startswith("'") and protect(cell[1:]) == cell:
        return cell[1:], True
    return cell.strip(), False


def is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def is_missing(value: Any, *, category: bool = False) -> bool:
    if isinstance(value, str):
        marks = _MISSING if category else _MISSING_NUMBER
        return value.strip()[:8].lower() in marks
    if isinstance(value, np.ndarray):
        return bool(np.isnan(value).all())
    return value is None or value == [] or (isinstance(value, float) and value != value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | Decimal) and not isinstance(value, bool)


def looks_like_number(value: Any, untyped: bool) -> bool:
    if isinstance(value, str):
        is_like = untyped and len(value) < 100 and _NUMBER_LIKE.fullmatch(value)
        return bool(is_like) and not _DOTTED_DATE.fullmatch(value)
    return _is_number(value)


def looks_like_vector(value: Any) -> bool:
    if isinstance(value, str):
        return _VECTOR_START.match(value.lstrip()) is not None
    return isinstance(value, np.ndarray) or (
        isinstance(value, list) and any(map(_is_number, value[:10]))
    )


def is_sparse(value: Any) -> bool:
    return isinstance(value, str) and _SPARSE.fullmatch(value.strip()) is not None


def numbers(values: Sequence[Any], decimal: str | None) -> Floats:
    """Text is accepted only with a decimal mark. A ValueError describes the first bad value."""
    try:
        return _convert(values, decimal)
    except (TypeError, ValueError, OverflowError):
        pass
    for value in values:
        try:
            _convert([value], decimal)
        except (TypeError, ValueError, OverflowError):
            if is_blank(value):
                raise MissingError("is empty") from None
            if is_missing(value):
                raise MissingError(f"has {shown(value)}, which is not a number") from None
            advice = ""
            if decimal and looks_like_number(value, untyped=True):
                advice = f' (write it plainly, with "{decimal}" as the --decimal mark)'
            raise ValueError(f"has {shown(value)}, which is not a finite number{advice}") from None
    raise ValueError("is not a list of numbers")


def _convert(values: Sequence[Any], decimal: str | None) -> Floats:
    if decimal is not None:
        joined = "\0".join(values).replace("−", "-")
        # Python would read 1_0 as ten, and the other mark may be a thousands separator.
        if "_" in joined or ("." if decimal == "," else ",") in joined:
            raise ValueError
        values = joined.replace(",", ".").split("\0")
    elif not (set(map(type, values)) <= {int, float, Decimal}):
        raise ValueError
    result = np.array(values, np.float64)
    if not np.isfinite(result).all():
        raise ValueError
    return result


def vector(value: Any) -> Floats:
    """A list, or its text in any common spelling, or pgvector's sparse {1:0.5}/3."""
    if isinstance(value, np.ndarray) and len(value) and np.isfinite(value).all():
        return value
    if isinstance(value, list | np.ndarray) and len(value):
        value = value.tolist() if isinstance(value, np.ndarray) else value
        # A model's batch of one.
        return numbers(value[0] if len(value) == 1 and type(value[0]) is list else value, None)
    if is_missing(value):
        raise MissingError("is empty" if is_blank(value) else f"has {shown(value)}, and no vector")
    if not isinstance(value, str):
        raise ValueError(f"has {shown(value)}, which is not a vector")
    text = value.strip()
    if sparse := _SPARSE.fullmatch(text):
        return _from_sparse(sparse[1], int(sparse[2]))
    if text.count(" ") > 4 * layout.MAX_DIMS:
        raise ValueError(f"has more than {layout.MAX_DIMS} values")
    if "..." in text:
        raise ValueError('was printed with "..." in place of most of its values')
    if "(" in text:
        printed = _PRINTED_VECTOR.fullmatch(text)
        text = _PRINTED_VALUE.sub(r"\1", printed[1] or printed[2] if printed else text)
    for _ in range(2):
        if text[:1] + text[-1:] in ("[]", "{}", "()"):
            text = text[1:-1].strip()
    if not text:
        raise MissingError("is empty")
    separator = next((mark for mark in ";|," if mark in text), None)
    return numbers(text.replace("'", " ").replace('"', " ").split(separator), ".")


def _from_sparse(pairs: str, dims: int) -> Floats:
    if dims > layout.MAX_DIMS:
        raise ValueError(f"has more than {layout.MAX_DIMS} values")
    result = np.zeros(dims)
    if pairs.strip():
        flat = numbers(re.split("[,:]", pairs), ".")
        indexes = flat[0::2].astype(np.int64)
        if (
            2 * pairs.count(":") != len(flat)
            or (indexes != flat[0::2]).any()
            or not (1 <= indexes.min() <= indexes.max() <= dims)
            or len(set(indexes.tolist())) < len(indexes)
        ):
            raise ValueError(f"must hold index:value pairs, with distinct indexes from 1 to {dims}")
        result[indexes - 1] = flat[1::2]
    return result


def category(value: Any) -> str:
    """As text, spelled alike for 3 and 3.0, since pandas turns integers with gaps into floats."""
    if isinstance(value, list | dict | bytes | np.ndarray) or "\0" in str(value):
        raise ValueError(f"has {shown(value)}, which cannot be a category")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def time(value: Any) -> datetime.datetime:
    """ISO 8601 only, since 01/02/2024 is two different days. Without a zone, it is UTC."""
    try:
        moment = datetime.datetime.fromisoformat(value.strip())
        return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (AttributeError, ValueError, OverflowError):
        raise ValueError(f"has {shown(value)}, which is no time like 2024-01-31 12:00") from None
