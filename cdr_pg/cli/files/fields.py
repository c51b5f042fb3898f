"""Grouping a file's columns into fields, and lining them up with the fields of a table."""

import re
from dataclasses import dataclass, field
from itertools import accumulate, groupby
from typing import TypeAlias

from cdr_pg.cli.files.source import File, listed
from cdr_pg.errors import InvalidInputError

# Up to here, compressing saves little and costs much accuracy.
SHORT_DIMS = 128
# A vector column with one of these names is the whole vector, and no field.
PLAIN_NAMES = ("embedding", "vector")
# A column called field:NAME is a field, whatever its name suggests. `export` writes these.
FIELD_MARK = "field:"
# The one group of a vector that has no fields.
UNNAMED = ""

# Each field's columns, in order.
Groups: TypeAlias = dict[str, list[str]]
# The length of each column's vectors, or None where it holds one number.
Lengths: TypeAlias = dict[str, int | None]

_NUMBERED = re.compile(r"(.*?)_?(\d+)", re.DOTALL)


@dataclass(frozen=True)
class Layout:
    """What a table holds: `dims` numbers, cut into `fields`, and in a space some other columns."""

    dims: int
    fields: dict[str, int]
    # The kind, one of `columns.LABEL_KINDS`, of each field that is not made of numbers.
    labels: dict[str, str] = field(default_factory=dict)


def stem(name: str) -> str:
    return match[1] if (match := _NUMBERED.fullmatch(name)) else name


def number(name: str) -> int:
    return int(match[2]) if (match := _NUMBERED.fullmatch(name)) else -1


def sizes(groups: Groups, lengths: Lengths) -> dict[str, int]:
    return {name: sum(lengths[c] or 1 for c in columns) for name, columns in groups.items()}


def grouped(lengths: Lengths, *, named: bool, keep_names: bool) -> Groups:
    names, has_vectors = list(lengths), any(lengths.values())
    if not named or (has_vectors and len(names) == 1 and names[0].casefold() in PLAIN_NAMES):
        return {UNNAMED: names}
    each = {name.removeprefix(FIELD_MARK): [name] for name in names}
    if keep_names or has_vectors or len(names) <= SHORT_DIMS:
        return each
    # title_0 … title_255 is one field: a field for each column would forbid compression.
    runs = [(name, list(run)) for name, run in groupby(names, stem)]
    if len(runs) == 1:
        return {UNNAMED: names}
    return dict(runs) if all(dict(runs)) and len(dict(runs)) == len(runs) else each


def in_number_order(file: File, groups: Groups, stored: Layout | None) -> Groups:
    """A tool that sorts names puts e10 before e2, and the table does not record their names."""
    ordered = {
        name: sorted(columns, key=number) if len({*map(stem, columns)}) == 1 else columns
        for name, columns in groups.items()
    }
    if ordered == groups:
        return groups
    spans = ",".join(f"{run[0]}..{run[-1]}" if run[1:] else run[0] for run in ordered.values())
    if stored:
        raise InvalidInputError(
            f"the numbered columns of {file.name} are out of order; "
            f"--columns {spans} takes them by number, as a new collection does"
        )
    file.note(f"The numbered columns are out of order, and are taken by number: {spans}.")
    return ordered


def lined_up(file: File, groups: Groups, lengths: Lengths, stored: Layout, chosen: bool) -> Groups:
    """Fields go by name. Columns that the user has `chosen` may have other names."""
    found = sizes(groups, lengths)
    if stored.fields and UNNAMED not in groups:
        folded = {name.casefold(): name for name in groups} | {name: name for name in groups}
        matches = [folded.get(name) or folded.get(name.casefold()) for name in stored.fields]
        if len(matches) == len(groups) and set(matches) == set(groups):
            groups = {name: groups[name] for name in matches if name}
            found = sizes(groups, lengths)
        ours, theirs = _spans(found), _spans(stored.fields)
        clash = any(ours[name] != theirs[name] for name in ours.keys() & theirs.keys())
        if clash or not (chosen or ours == theirs):
            raise InvalidInputError(
                f"{file.name} has the fields {_described(found)}, but the collection has "
                f"{_described(stored.fields)}; --columns names the ones to use, in the "
                "collection's order"
            )
    elif len(groups) > 1 and not chosen:
        file.note("The collection has no named fields, so the columns are taken in their order.")
    if sum(found.values()) != stored.dims:
        raise InvalidInputError(
            f"{file.name} has {sum(found.values())} dimensions in {listed(list(lengths))}, "
            f"but the collection has {stored.dims}"
        )
    return groups


def _spans(fields: dict[str, int]) -> dict[str, tuple[int, int]]:
    ends = accumulate(fields.values())
    return {name.casefold(): (end, fields[name]) for name, end in zip(fields, ends, strict=True)}


def _described(fields: dict[str, int]) -> str:
    return listed([name if size == 1 else f"{name} ({size})" for name, size in fields.items()])
