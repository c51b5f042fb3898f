"""Which columns are worth comparing, where the user has not said."""

import re
from argparse import Namespace
from typing import Any

from cdr_pg.cli.files import cells
from cdr_pg.cli.files.fields import FIELD_MARK, PLAIN_NAMES
from cdr_pg.cli.files.sample import EMBEDDING_NAME, Sample
from cdr_pg.cli.files.source import listed, shown

_VECTOR_NAMES = (*PLAIN_NAMES, "embeddings", "vectors", "emb", "vec")
# What other tools call the one vector of a row. Numbers beside it only describe it.
_WHOLE_NAMES = (*_VECTOR_NAMES, "values")
_ID_NAME = re.compile(r"(?i:(.*[\W_])?ids?|id[\W_].*)|.*[a-z]I[dD]s?")
# What pandas and R call an index that was saved and read again. Its values may repeat.
_OLD_INDEX_NAME = re.compile(r"Unnamed: 0.*|__index_level_\d+__|level_0|\.\.\.1")
_COUNTER_NAME = re.compile(r"index|idx|row[\W_]?(names?|num\w*|no)?|#|no\.?", re.IGNORECASE)
_CODE_NAME = re.compile(
    r"(.*[\W_])?(zip|post(al)?[\W_]?code|plz|(tele)?phone|tel|fax|isbn|fips)[\W_]?(code|no|number)?",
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
# The years 2000 to 2034, as a spreadsheet counts days.
_SERIAL_DATES = range(36526, 49310)
# A value longer than this is no flag or model name, as in has_embedding, but an encoded vector.
_LONGEST_LABEL = 20


def is_doubtful_name(name: str) -> bool:
    """Whether a field of this name might not be taken for one."""
    patterns = _ID_NAME, _OLD_INDEX_NAME, _COUNTER_NAME, _TIME_NAME, _CODE_NAME
    return name.casefold() in (*_WHOLE_NAMES, "metadata") or any(
        pattern.fullmatch(name) for pattern in patterns
    )


def is_id_name(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in (_ID_NAME, _CODE_NAME))


def guess(sample: Sample, free: list[str], options: Namespace, *, exported: bool) -> list[str]:
    """Those of the `free` columns that make up the vector. A file may look `exported` by us."""
    if marked := [name for name in free if name.startswith(FIELD_MARK)]:
        return marked
    note = sample.source.file.note
    vectors = [name for name in free if sample.holds_vectors(name)]
    # Each column of numbers or vectors, and what else it may be.
    doubts = {
        name: _doubt_vector(sample, name, vectors)
        if name in vectors
        else doubt_number(sample, name, exported)
        for name in free
        if name in vectors or sample.holds_numbers(name)
    }
    # A column that is given a kind is compared, whatever it looks like.
    asked = {sample.find(name) for kind in options.kinds for name in kind.columns}
    doubts = {n: None if n in asked else doubts[n] for n in free if n in doubts or n in asked}
    if all(doubts[name] for name in vectors):
        _check_others(sample, [name for name in free if name not in doubts])
    # If every column is in doubt, they are what the file is about.
    has_words = options.embed or any(kind.name == "text" for kind in options.kinds)
    has_labels = has_words or options.categories or (options.guess and options.kinds)
    if all(doubts.values()) and not has_labels:
        doubts = dict.fromkeys(doubts)
    chosen = [name for name, doubt in doubts.items() if not doubt]

    lists = [name for name in vectors if not doubts[name]]
    has_whole = any(name.casefold() in _WHOLE_NAMES for name in lists)
    if lists and not options.scale and (has_whole or not exported):
        plain = [name for name in lists if name.casefold() in PLAIN_NAMES]
        everything, chosen = chosen, plain[:1] or lists
        if beside := [name for name in everything if name not in chosen]:
            example = ",".join(everything) if len(everything) <= 8 else "A,B,..."
            note(f"Not compared: {listed(beside)}. To compare all, pass --columns {example}.")
        return chosen
    for name, doubt in doubts.items():
        if doubt:
            note(f'Column "{name}" looks like {doubt}; --columns can still compare it.')
        elif name not in vectors and name not in asked:
            _check_number(sample, name)
    return chosen


def rises_by_one(values: list[int]) -> bool:
    return values == list(range(values[0], values[0] + len(values)))


def doubt_number(sample: Sample, name: str, exported: bool) -> str | None:
    # A short number under such a name is a flag or a count.
    if _CODE_NAME.fullmatch(name) and any(len(str(cell)) > 3 for _, cell in sample.cells(name)):
        return "a code"
    if not (values := sample.integers(name)):
        return "a time" if _is_unix_time(sample, name) else None
    if _ID_NAME.fullmatch(name):
        return "an id, which --id makes the key"
    named = _COUNTER_NAME.fullmatch(name) and len(set(values)) == len(values)
    counts = len(values) >= _COUNTER_ROWS and values[0] in (0, 1) and rises_by_one(values)
    if _OLD_INDEX_NAME.fullmatch(name) or named or (counts and not exported):
        return "a row number"
    return "a time" if _is_unix_time(sample, name) else None


def _is_unix_time(sample: Sample, name: str) -> bool:
    if not _TIME_NAME.fullmatch(name):
        return False
    try:
        values = cells.numbers([value for _, value in sample.cells(name)], sample.source.untyped)
    except ValueError:
        return False
    return any(
        _EPOCH[0] <= values.min() / unit <= values.max() / unit <= _EPOCH[1]
        for unit in _EPOCH_UNITS
    )


def _doubt_vector(sample: Sample, name: str, vectors: list[str]) -> str | None:
    if EMBEDDING_NAME.fullmatch(name) or name.casefold() in _WHOLE_NAMES:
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
    # Whole numbers beside an embedding are its tokens or their mask.
    beside_embedding = any(other.casefold() in _WHOLE_NAMES for other in vectors)
    is_ids = _ID_NAME.fullmatch(name) or len(lengths) > 1 or beside_embedding
    return "a list of ids" if is_ids else None


def _hides_vector(name: str, value: Any) -> bool:
    if name.casefold() in _VECTOR_NAMES:
        return True
    if isinstance(value, dict):
        inside = [inner for key, inner in value.items() if key.casefold() in _WHOLE_NAMES]
        return any(map(cells.looks_like_vector, inside))
    is_long = isinstance(value, str | bytes | list) and len(value) > _LONGEST_LABEL
    return is_long and bool(EMBEDDING_NAME.fullmatch(name))


def _check_others(sample: Sample, others: list[str]) -> None:
    """A column that was meant to be compared must not quietly give way to the ones beside it."""
    for name in others:
        [(place, value)] = sample.cells(name)[:1] or [(1, None)]
        if _hides_vector(name, value):
            raise sample.source.error(
                place,
                f'column "{name}" has {shown(value)}, which cannot be read as a vector; '
                "write it like [0.1, 0.2], or name the column in --metadata",
            )
        if sample.holds_numbers(name, as_text=True):
            sample.source.file.note(
                f'Column "{name}" has its numbers stored as text, so it is not compared.'
            )


def _check_number(sample: Sample, name: str) -> None:
    for place, value in [c for c in sample.cells(name) if re.fullmatch(r"\s*0\d+\s*", str(c[1]))][
        :1
    ]:
        cause = f'column "{name}" has {shown(value)}, which may be a code or a number'
        advice = "name it in --metadata or in --columns"
        sample.problems.append(sample.source.error(place, f"{cause}; {advice}"))
    values, note = sample.integers(name), sample.source.file.note
    if len(values) > 1 and all(value in _SERIAL_DATES for value in values):
        note(f'Column "{name}" may hold dates as a spreadsheet counts them; it is read as numbers.')
