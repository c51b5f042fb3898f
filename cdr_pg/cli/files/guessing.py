"""Which columns are worth comparing, where the user has not said."""

import re
from argparse import Namespace
from typing import Any

from cdr_pg.cli.files import cells
from cdr_pg.cli.files.fields import FIELD_MARK, PLAIN_NAMES
from cdr_pg.cli.files.sample import EMBEDDING_NAME, Sample
from cdr_pg.cli.files.source import listed, shown

# What other tools call the one vector of a row. Numbers beside it describe it.
_WHOLE_NAMES = (*PLAIN_NAMES, "embeddings", "vectors", "emb", "vec", "values")
_ID_NAME = re.compile(r"(?i:(.*[\W_])?ids?|id[\W_].*)|.*[a-z]I[dD]s?")
_COUNTER_NAME = re.compile(
    r"unnamed: 0.*|__index_level_\d+__|\.\.\.1|"
    r"index|idx|level_0|row[\W_]?(names?|num\w*|no)?|#|no\.?",
    re.IGNORECASE,
)
_TIME_NAME = re.compile(
    r".*(time|date|created|updated|modified|epoch).*|(.*_)?(at|ts)", re.IGNORECASE
)
# Unix time from 1995 to 2100, in seconds, and its finer units.
_EPOCH = (8e8, 4.1e9)
_EPOCH_UNITS = (1, 1e3, 1e6, 1e9)
# So many values in a row rarely rise by exactly 1 by chance.
_COUNTER_ROWS = 10


def is_doubtful_name(name: str) -> bool:
    """Whether a field of this name might not be taken for one."""
    patterns = _ID_NAME, _COUNTER_NAME, _TIME_NAME
    return name.casefold() in (*_WHOLE_NAMES, "metadata") or any(
        pattern.fullmatch(name) for pattern in patterns
    )


def guess(sample: Sample, free: list[str], options: Namespace, *, exported: bool) -> list[str]:
    """Those of the `free` columns that make up the vector. `exported` files have no strays."""
    if marked := [name for name in free if name.startswith(FIELD_MARK)]:
        return marked
    note = sample.source.file.note
    vectors = dict.fromkeys(name for name in free if sample.holds_vectors(name))
    numbers = dict.fromkeys(n for n in free if n not in vectors and sample.holds_numbers(n))
    doubts = {name: _doubt_vector(sample, name, [*vectors]) for name in vectors}
    doubts |= {name: _doubt_number(sample, name, exported) for name in numbers}
    # If every column is in doubt, they are what the file is about.
    if all(doubts.values()) and not options.categories:
        doubts = dict.fromkeys(doubts)
    if not any(name in vectors and not doubt for name, doubt in doubts.items()):
        _refuse_unreadable_vectors(sample, [name for name in free if name not in doubts])
    chosen = [name for name in free if name in doubts and not doubts[name]]

    lists = [name for name in chosen if name in vectors]
    plain = [name for name in lists if name.casefold() in PLAIN_NAMES]
    whole = any(name.casefold() in _WHOLE_NAMES for name in lists)
    if lists and not options.scale and (whole or not exported):
        everything, chosen = chosen, plain[:1] or lists
        if beside := [name for name in everything if name not in chosen]:
            example = ",".join(everything) if len(everything) <= 8 else "A,B,..."
            note(f"Not compared: {listed(beside)}. To compare all, pass --columns {example}.")
    else:
        for name in numbers:
            if doubts[name]:
                note(f'Column "{name}" looks like {doubts[name]}; --columns can still compare it.')
    for name in vectors:
        if doubts[name]:
            note(f'Column "{name}" looks like {doubts[name]}; --columns can still compare it.')
    for name in chosen:
        if name in numbers:
            _check_number(sample, name)
    return chosen


def _counts(values: list[int]) -> bool:
    return values == list(range(values[0], values[0] + len(values)))


def _doubt_number(sample: Sample, name: str, exported: bool) -> str | None:
    if not (values := sample.integers(name)):
        return "a time" if _is_unix_time(sample, name) else None
    if _ID_NAME.fullmatch(name):
        return "an id, which --id makes the key"
    if _COUNTER_NAME.fullmatch(name) and (
        len(set(values)) == len(values) or "_" in name or ":" in name
    ):
        return "a row number"
    if not exported and len(values) >= _COUNTER_ROWS and values[0] in (0, 1) and _counts(values):
        return "a row number"
    return "a time" if _is_unix_time(sample, name) else None


def _is_unix_time(sample: Sample, name: str) -> bool:
    if not _TIME_NAME.fullmatch(name):
        return False
    try:
        values = cells.numbers([value for _, value in sample.cells(name)], sample.source.decimal)
    except ValueError:
        return False
    return any(
        _EPOCH[0] <= values.min() / unit <= values.max() / unit <= _EPOCH[1]
        for unit in _EPOCH_UNITS
    )


def _doubt_vector(sample: Sample, name: str, vectors: list[str]) -> str | None:
    if EMBEDDING_NAME.fullmatch(name):
        return None
    lengths = set()
    for _, value in sample.cells(name):
        try:
            vector = cells.vector(value)
        except ValueError:
            continue
        if (vector != vector.astype(float).round()).any():
            return None
        lengths.add(len(vector))
    # Token numbers and masks stand beside an embedding.
    beside_embedding = min(lengths, default=0) > 0 and any(
        v.casefold() in _WHOLE_NAMES for v in vectors
    )
    if _ID_NAME.fullmatch(name) or len(lengths) > 1 or beside_embedding:
        return "a list of ids"
    return None


def _hides_vector(name: str, value: Any) -> bool:
    if isinstance(value, dict):
        return (
            any(
                key.casefold() in _WHOLE_NAMES
                and (cells.looks_like_vector(inner) or _hides_vector(key, inner))
                for key, inner in value.items()
            )
            or name.casefold() in _WHOLE_NAMES[:-1]
        )
    is_long = isinstance(value, str | bytes | list) and len(value) > 20
    return name.casefold() in _WHOLE_NAMES[:-1] or (
        is_long and bool(EMBEDDING_NAME.fullmatch(name))
    )


def _refuse_unreadable_vectors(sample: Sample, others: list[str]) -> None:
    """Otherwise the numbers beside an embedding would be searched in its place."""
    for name in others:
        for place, value in sample.cells(name)[:1] or [(1, None)]:
            if _hides_vector(name, value):
                raise sample.source.error(
                    place,
                    f'column "{name}" has {shown(value)}, which cannot be read as a vector; '
                    "write it like [0.1, 0.2], or name the column in --metadata",
                )


def _check_number(sample: Sample, name: str) -> None:
    for place, value in sample.cells(name):
        if isinstance(value, str) and re.fullmatch(r"\s*0\d+\s*", value):
            raise sample.source.error(
                place,
                f'column "{name}" has {shown(value)}, which may be a code or a number; '
                "name it in --metadata or in --columns",
            )
    if len(values := sample.integers(name)) >= _COUNTER_ROWS // 2 and _counts(values):
        sample.source.file.note(
            f'Column "{name}" rises by 1 in each row. If it only counts rows, name it in '
            "--metadata or --id."
        )
