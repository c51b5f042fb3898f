"""Giving each column its role: the key, a part of the vector, a label, or metadata."""

import re
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

from cdr_pg.cli.files import cells, fields, guessing
from cdr_pg.cli.files.fields import UNNAMED, Groups, Layout, Lengths
from cdr_pg.cli.files.sample import Sample
from cdr_pg.cli.files.source import listed
from cdr_pg.errors import ConflictError, InvalidInputError

LABEL_KINDS = ("category", "time", "tags", "text")


@dataclass(frozen=True)
class Columns:
    key: str | None
    # The columns of numbers, in the vector's order.
    parts: Lengths
    # The column of each of the layout's labels.
    labels: dict[str, str]
    # A column of JSON objects, which are the metadata itself.
    packed_metadata: str | None
    metadata: list[str]
    layout: Layout
    sparse: bool


def choose(sample: Sample, options: Namespace, stored: Layout | None) -> Columns:
    """`stored` is the layout of the table, if that exists already."""
    file = sample.source.file
    key = sample.require(options.id_column) if options.id_column else _plain(sample, "id")
    packed = _plain(sample, "metadata")
    if packed and not all(_is_object(value) for _, value in sample.cells(packed)):
        packed = None
    kinds = stored.labels if stored else _label_kinds(sample, options)
    labels = {name: sample.require(name) for name in kinds}
    as_metadata = set(map(sample.require, options.metadata))
    reserved = {key, packed, *as_metadata, *labels.values(), *sample.source.index}

    groups = _stored_groups(sample, stored) if stored and not options.columns else None
    if groups is not None:
        chosen = [name for group in groups.values() for name in group]
    elif options.columns:
        given = _spelled_out(sample, options.columns)
        chosen = [name for name in given if name not in labels.values()]
    else:
        free = [name for name in sample.names if name not in reserved]
        chosen = guessing.guess(sample, free, options, exported=packed is not None)
    if not chosen and not labels:
        spaced = len(sample.names) == 1 and file.format in ("csv", "tsv")
        raise InvalidInputError(
            f"{file.name} has no column of numbers; it has {listed(sample.names)}"
            + (". If spaces part its columns, pass --delimiter ' '" if spaced else "")
        )
    for name in [*chosen, *labels.values()]:
        if name == key or name in as_metadata:
            role = "the key" if name == key else "metadata"
            owner = "the collection has that field" if stored else "it is also to be compared"
            raise ConflictError(f'column "{name}" cannot be {role}, as {owner}')

    lengths = {name: sample.length(name) for name in chosen}
    if len(lengths) < len(chosen):
        raise InvalidInputError("--columns must name each column once")
    if groups is None:
        # A space needs fields, so the columns of a narrow file go by their numbers if need be.
        is_new_space = not stored and (options.scale or options.missing == "keep")
        named = sample.source.has_header or (is_new_space and len(chosen) <= fields.SHORT_DIMS)
        groups = fields.grouped(lengths, named=named, keep_names=packed is not None)
    if not options.columns:
        groups = fields.in_number_order(file, groups, stored)
    if stored:
        groups = fields.lined_up(file, groups, lengths, stored, chosen=bool(options.columns))
    sizes = fields.sizes(groups, lengths)
    used = {key, packed, *chosen, *labels.values()}
    return Columns(
        key,
        {name: lengths[name] for group in groups.values() for name in group},
        labels,
        packed,
        [name for name in sample.names if name not in used],
        stored or Layout(sum(sizes.values()), {} if UNNAMED in sizes else sizes, kinds),
        sparse=any(cells.is_sparse(sample.cells(name)[0][1]) for name in chosen if lengths[name]),
    )


def _plain(sample: Sample, name: str) -> str | None:
    """The column of this name, passing over a field that is called the same."""
    alike = [found for found in sample.names if found.casefold() == name]
    return name if name in alike else next(iter(alike), None)


def _is_object(value: Any) -> bool:
    return isinstance(value, dict) or (
        isinstance(value, str) and bool(re.match(r'\s*\{\s*["}]', value))
    )


def _label_kinds(sample: Sample, options: Namespace) -> dict[str, str]:
    def field(name: str) -> str:
        return sample.require(name).removeprefix(fields.FIELD_MARK)

    kinds = dict.fromkeys(map(field, options.categories), "category")
    kinds |= {field(kind.field): kind.name for kind in options.kinds if kind.name != "geo"}
    for name in map(field, options.embed):
        if kinds.setdefault(name, "text") not in ("text", "category"):
            raise InvalidInputError(f'--embed takes text, but "{name}" has the kind {kinds[name]}')
    return {name: kind for name, kind in kinds.items() if kind in LABEL_KINDS}


def _spelled_out(sample: Sample, names: list[str]) -> list[str]:
    """e0..e9 stands for the numbered columns from e0 to e9."""
    found = []
    for name in names:
        first, dots, last = name.partition("..")
        if not dots or sample.find(name):
            found.append(sample.require(name))
            continue
        first, last = sample.require(first), sample.require(last)
        run = sorted(sample.numbered(fields.stem(first)), key=fields.number)
        if first not in run or last not in run[run.index(first) :]:
            raise InvalidInputError(f'"{name}" is no rising range of numbered columns, like e0..e9')
        found += run[run.index(first) : run.index(last) + 1]
    return found


def _stored_groups(sample: Sample, stored: Layout) -> Groups | None:
    """The file's columns for each of the table's fields, if it has them all."""
    groups = {}
    for name, size in stored.fields.items():
        run = sample.numbered(name) if size > 1 else []
        groups[name] = [column] if (column := sample.find(name)) else run
    return groups if all(groups.values()) and (groups or not stored.dims) else None
