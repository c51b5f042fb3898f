"""The meaning of one cell: numbers, vectors, and text that a spreadsheet must leave alone."""

import ast
import json
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from cdr_pg.cli.files.source import shown
from cdr_pg.sketch import layout
from cdr_pg.sketch.inputs import Floats

CORRECT_IT = "Correct it, or name the column in --metadata"
CURRENCY = r"[A-Z]{0,3}[$¢-¥₠-⃀฿]"
# Also what a spreadsheet makes of a number: 1,200.50  -$5  (3)  3-  12%  1 000 €  CHF 5  12 km/h
_AMOUNT = re.compile(
    rf"(?P<before>[-+−–(\s]*(?:(?:{CURRENCY}|[A-Z]{{3}}\s|kr\.?|Rs\.?|%)[-+−–(\s]*)?)"
    r"(?P<digits>[.,]?\d(?:[\d.,'’\s]*\d)?[.,]?)(?P<exponent>[eE][-+]?\d+)?"
    r"(?P<after>[-)\s]*(?:[^-+−–()\d\s.,'’_][^-()\d\s]{0,11}[23]?[-)\s]*)?)"
)
_SIGNS = re.compile(r"[-+−–()\s]")
_MONTH = r"(jan|ene|f[eé][bv]|m[aä][ryi]|a[pbv]r|ju[nli]|a[uog]|sep|o[ck]t|nov|d[eéi][cz])[^\W\d]*"
# 2021-03, 3/2021, 2021/3/1, 1.3.21, "Mon, 1st Mar 2021" or "March 1, 2021", and perhaps a time.
DATE = re.compile(
    r"\s*(\d{4}[-/](0[1-9]|1[0-2])|(?:0?[1-9]|1[0-2])/(?:19|20)\d\d"
    r"|(\d{4}([-/.])\d\d?\4\d\d?|\d\d?([-/.])\d\d?\5(\d\d){1,2}"
    rf"|(\w+,? )?(\d\d?\w*[-. ]+(de )?)?{_MONTH}[-. ]+(de |\d\d?\w*,? )?(\d\d){{1,2}})"
    r"(,?[ T]\d\d?:\d\d.*)?)\s*",
    re.IGNORECASE,
)
_VECTOR_START = re.compile(
    r"((array|tensor)\(\[?)?[\[{]\s*([-+.\d]|nan|inf|np\.|tensor\()|\{\}/\d", re.IGNORECASE
)
# How NumPy, PyTorch and R print a vector, and how the first two print one of its values.
_PRINTED_VECTOR = re.compile(r"(?:array|tensor)\((\[.*\])[^\[\]]*\)|c(\(.*\))", re.DOTALL)
_PRINTED_VALUE = re.compile(r"(?:np\.\w+|tensor)\(([^()]*)\)")
# What a spreadsheet shows where a formula failed, in its commonest languages.
_ERRORS = (
    "#div/0! #value! #ref! #name? #num! #null! #spill! #calc! #error! #n/a err:502 err:503 err:504 "
    "#wert! #bezug! #zahl! #nv #valeur! #nom? #nombre! #¡div/0! #¡valor! #¡ref! #¡num! #¿nombre? "
    "#valor! #valore! #rif! #nome? #núm! #n/d #deel/0! #waarde! #verw! #naam? #getal! #n/b"
)
_MISSING = {"", "na", "n/a", "<na>", "nan", "null", "\\n", *_ERRORS.split()}
# These stand for a missing number too, but may be the name of a category.
_MISSING_NUMBER = _MISSING | {"none", "n.a.", "?", "-", "--", "–", "—", ".", "..", "...", ":"}
_SPARSE = re.compile(r"\{([^{}]*)\}/(\d{1,9})")
# Spreadsheets run some of these as formulas, and turn the others into numbers or dates.
_AT_RISK = re.compile(
    r"[\W\d_].*|.*\s|true|false|"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/., ]*\d.*",
    re.IGNORECASE | re.DOTALL,
)


class MissingError(ValueError):
    """A number is left out, as opposed to miswritten."""


class Exact(str):
    """A number that a workbook held as one, and so has no thousands mark."""


class Amount(NamedTuple):
    sign: str
    digits: str
    exponent: str
    unit: str


def amount(cell: Any) -> Amount | None:
    match = isinstance(cell, str) and len(cell) < 100 and _AMOUNT.fullmatch(cell)
    if not match or DATE.fullmatch(cell):
        return None
    around = match["before"] + match["after"]
    sign = re.sub(r"[−–]|\(\)", "-", re.sub(r"[^-+−–()]", "", around))
    return Amount(sign, match["digits"], match["exponent"] or "", _SIGNS.sub("", around))


def is_plain(cell: str) -> bool:
    return re.fullmatch(r"\s*[-+−]?\d*\.?\d*([eE][-+]?\d+)?\s*", cell) is not None


def protect(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would not keep as it is."""
    return f"'{text}" if not text or _AT_RISK.fullmatch(text) else text


def flat_cell(value: Any) -> Any:
    """A value as its file had it. Only what a spreadsheet would run gets an apostrophe."""
    if isinstance(value, list | dict):
        value = json.dumps(value, ensure_ascii=False)
    if (
        isinstance(value, str)
        and re.match(r"\s*[-+=@]", value)
        and not looks_like_number(value, True)
    ):
        return f"'{value}"
    return int(value) if isinstance(value, float) and value.is_integer() else value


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
        return value.strip()[:12].lower() in marks
    if isinstance(value, np.ndarray):
        return bool(np.isnan(value).all())
    return value is None or value == [] or (isinstance(value, float) and value != value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | Decimal) and not isinstance(value, bool)


def looks_like_number(value: Any, untyped: bool) -> bool:
    """A unit in letters is not enough: 12B may be a seat."""
    if isinstance(value, str):
        found = amount(value) if untyped else None
        return found is not None and re.fullmatch(f"({CURRENCY}|%)?", found.unit) is not None
    return _is_number(value)


def looks_like_vector(value: Any) -> bool:
    if isinstance(value, str):
        return _VECTOR_START.match(value.lstrip()) is not None
    return isinstance(value, np.ndarray) or (
        isinstance(value, list) and any(map(_is_number, value[:10]))
    )


def is_sparse(value: Any) -> bool:
    return isinstance(value, str) and _SPARSE.fullmatch(value.strip()) is not None


def numbers(values: Sequence[Any], untyped: bool) -> Floats:
    """Plain numbers, or if `untyped` their text. A ValueError describes the first bad value."""
    with suppress(TypeError, ValueError, OverflowError):
        return _convert(values, untyped)
    for value in values:
        try:
            _convert([value], untyped)
        except (TypeError, ValueError, OverflowError):
            if is_missing(value):
                raise missing(value, "which is not a number") from None
            raise ValueError(f"has {shown(value)}, which is not a finite number") from None
    raise ValueError("is not a list of numbers")


def missing(value: Any, remark: str) -> MissingError:
    return MissingError("is empty" if is_blank(value) else f"has {shown(value)}, {remark}")


def _convert(values: Sequence[Any], untyped: bool) -> Floats:
    if untyped:
        # Python would read 1_0 as ten.
        values = "\0".join(values).replace("−", "-").replace("_", "?").split("\0")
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
        return numbers(value[0] if len(value) == 1 and type(value[0]) is list else value, False)
    if is_missing(value):
        raise missing(value, "and no vector")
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
    return numbers(text.replace("'", " ").replace('"', " ").split(separator), True)


def _from_sparse(pairs: str, dims: int) -> Floats:
    if dims > layout.MAX_DIMS:
        raise ValueError(f"has more than {layout.MAX_DIMS} values")
    result = np.zeros(dims)
    if pairs.strip():
        flat = numbers(re.split("[,:]", pairs), True)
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


def label(value: Any) -> str:
    """A category or a tag. An accent is the same whether it is a character of its own or not."""
    return unicodedata.normalize("NFC", category(value))


def text(value: Any) -> str:
    """JSON may hold a text as a list of its paragraphs."""
    parts = value if isinstance(value, list) else [value]
    try:
        return "\n".join(map(label, parts))
    except ValueError:
        raise ValueError(f"has {shown(value)}, which cannot be stored as text") from None


def folded(text: str) -> str:
    """What is left of a label without its letter case, accents, widths and spaces."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return re.sub(r"[\s\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]", "", letters)


def tags(value: Any) -> list[str]:
    """A list, its text as JSON, Python or PostgreSQL print it, or words apart by , ; or |."""
    if isinstance(value, str) and value.lstrip().startswith("["):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            value = ast.literal_eval(re.sub(r"(?<=')\s+(?=')", ",", value.strip()))
    if not isinstance(value, list | np.ndarray):
        value = [
            tag.strip().strip('"') for tag in re.split("[,;|]", category(value).strip("{[]} "))
        ]
    return list(dict.fromkeys(label(tag) for tag in value if not is_blank(tag)))
