"""Showing search results, with each field's value and what it added to the distance."""

from argparse import Namespace
from typing import Any

import numpy as np

from cdr_pg.cli import output
from cdr_pg.cli.files import cells
from cdr_pg.store.results import Hit
from cdr_pg.store.search.options import SearchOptions
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space

# More fields, or more metadata keys, than this would not fit a terminal as a column each.
_MOST_COLUMNS = 8
_LARGEST_PARTS = 3


def _has_parts(target: Searchable, options: Namespace) -> bool:
    asked = options.parts or (options.format == "table" and len(target.fields) > 1)
    return bool(asked and target.fields and target.keeps_originals)


def wanted(target: Searchable, options: Namespace) -> SearchOptions:
    """What the search must bring along, to be shown as the options ask."""
    if not _has_parts(target, options):
        if options.parts:
            output.note("--parts needs named fields and the original values.")
        return {"include": options.include}
    if isinstance(target, Space):
        columns = list(_value_columns(target).values())
    else:
        columns = [target._name] if 1 in target.fields.values() else []
    return {"parts": True, "include": list(dict.fromkeys([*options.include, *columns]))}


def _value_columns(space: Space) -> dict[str, str]:
    fields = space.definition.items()
    return {name: spec["column"] for name, spec in fields if spec["kind"] not in ("l2", "cosine")}


def _values(target: Searchable, hit: Hit) -> dict[str, Any]:
    """The fields that are one value each. An embedding's numbers would tell a reader nothing."""
    if isinstance(target, Space):
        return {field: hit.columns[column] for field, column in _value_columns(target).items()}
    if 1 not in target.fields.values():
        return {}
    vector = cells.vector(hit.columns[target._name])
    ends = np.cumsum(list(target.fields.values()))
    sizes = zip(target.fields.items(), ends, strict=True)
    return {field: float(vector[end - 1]) for (field, size), end in sizes if size == 1}


def show(target: Searchable, hits: list[Hit], options: Namespace) -> None:
    has_parts = _has_parts(target, options)
    if options.format == "table":
        output.table(_for_people(target, hits, options, has_parts))
        return
    names = [name for name in ("estimated", "metadata") if any(getattr(h, name) for h in hits)]
    names = ["id", "distance", *names]
    rows = [{name: getattr(hit, name) for name in names} for hit in hits]
    for row, hit in zip(rows, hits, strict=True):
        row["columns"] = {name: hit.columns[name] for name in options.include}
        if has_parts:
            row |= {"values": _values(target, hit), "parts": hit.parts}
    names += ["columns"] * bool(options.include) + ["values", "parts"] * has_parts
    output.show(rows, names, options.format)


def _for_people(
    target: Searchable, hits: list[Hit], options: Namespace, has_parts: bool
) -> list[list[Any]]:
    columns: list[list[Any]] = [
        ["id", *(h.id for h in hits)],
        ["distance", *(h.distance for h in hits)],
    ]
    if any(hit.estimated for hit in hits):
        columns.append(["estimated", *(hit.estimated for hit in hits)])
    columns += [[name, *(hit.columns[name] for hit in hits)] for name in options.include]
    are_objects = all(isinstance(hit.metadata, dict) for hit in hits)
    keys = dict.fromkeys(key for hit in hits for key in hit.metadata) if are_objects else {}
    if are_objects and len(keys) <= _MOST_COLUMNS:
        columns += [[key, *(hit.metadata.get(key) for hit in hits)] for key in keys]
    else:
        columns.append(["metadata", *(hit.metadata for hit in hits)])
    if has_parts:
        described = [_described_fields(target, hit) for hit in hits]
        if options.parts or len(target.fields) <= _MOST_COLUMNS:
            columns += [[field, *(row[field] for row in described)] for field in target.fields]
        else:
            columns.append(["largest parts", *map(_largest_parts, hits, described)])
    return [list(line) for line in zip(*columns, strict=True)]


def _described_fields(target: Searchable, hit: Hit) -> dict[str, str]:
    """Each field's value, and its share of the squared distance if it has one."""
    values, total, described = _values(target, hit), sum(hit.parts.values()), {}
    for field in target.fields:
        value = values.get(field, "")
        text = "missing" if value is None else output.for_people(value)
        if part := hit.parts.get(field):
            text += " (<1%)" if part <= total / 200 else f" ({part / total:.0%})"
        described[field] = text.lstrip()
    return described


def _largest_parts(hit: Hit, described: dict[str, str]) -> str:
    largest = sorted(hit.parts, key=hit.parts.__getitem__, reverse=True)[:_LARGEST_PARTS]
    return ", ".join(f"{field} {described[field]}" for field in largest if hit.parts[field])
