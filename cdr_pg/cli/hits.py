"""Showing search results, with each field's value and what it added to the distance."""

from argparse import Namespace
from typing import Any

import numpy as np

from cdr_pg.cli import filtering, finding, output, spelling
from cdr_pg.cli.files import cells
from cdr_pg.cli.files.source import listed
from cdr_pg.store.results import Hit
from cdr_pg.store.search.options import RecommendOptions
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space

# More fields, or more metadata keys, than this would not fit a terminal as a column each.
_MOST_COLUMNS = 8
_FEW_KEYS = 4
_LONGEST_TEXT = 60
_LARGEST_PARTS = _NAMING_FIELDS = 3


class Display:
    """What the options ask to see of each hit."""

    def __init__(self, target: Searchable, options: Namespace) -> None:
        self._target, self._options = target, options
        # The columns of each field that is worth showing. An embedding would tell a reader nothing.
        fields = target.definition if isinstance(target, Space) else {}
        self._value_columns = {
            field: spec.get("columns") or [spec["column"]]
            for field, spec in fields.items()
            if spec["kind"] not in ("l2", "cosine")
        }
        # The text that it was made of does, unless another field shows that.
        shown = [None, *(name for names in self._value_columns.values() for name in names)]
        self._value_columns |= {f: [s["of"]] for f, s in fields.items() if s.get("of") not in shown}
        self._texts = [f for f in spelling.word_fields(target) if f in self._value_columns]
        self._labels = [field for field, spec in fields.items() if spec["kind"] == "category"]
        self._has_numbers = not isinstance(target, Space) and 1 in target.fields.values()
        self._included = {name: self._locate(name) for name in options.include}
        telling = len(target.fields) > 1 or self._value_columns or self._has_numbers
        # Only the squared Euclidean distance is a sum of parts.
        adds_up = options.metric in (None, "l2")
        asked = options.parts or (options.format == "table" and telling and adds_up)
        self._has_parts = bool(asked and target.fields and target.keeps_originals)
        if options.parts and not self._has_parts:
            output.note("--parts needs named fields and the original values.")

    def _locate(self, name: str) -> tuple[str, str]:
        if name in self._target._table.columns:
            return "column", name
        if name in self._value_columns:
            return "field", name
        return filtering.locate(self._target, name)

    def wanted(self) -> RecommendOptions:
        """What the search must bring along."""
        columns = [name for place, name in self._included.values() if place == "column"]
        if self._needs_values():
            columns += [name for names in self._value_columns.values() for name in names]
            columns += [self._target._name] * self._has_numbers
        return {"parts": self._has_parts, "include": list(dict.fromkeys(columns))}

    def _needs_values(self) -> bool:
        places = [place for place, _ in self._included.values()]
        asked = self._has_parts or self._options.flat or "field" in places
        return bool(asked and self._target.keeps_originals)

    def _values(self, hit: Hit) -> dict[str, Any]:
        if not self._needs_values():
            return {}
        if not self._has_numbers:
            found = {f: [hit.columns[c] for c in names] for f, names in self._value_columns.items()}
            return {f: None if None in v else v if v[1:] else v[0] for f, v in found.items()}
        fields, vector = self._target.fields, cells.vector(hit.columns[self._target._name])
        sizes = zip(fields.items(), np.cumsum(list(fields.values())), strict=True)
        return {field: float(vector[end - 1]) for (field, size), end in sizes if size == 1}

    def _chosen(self, hit: Hit) -> dict[str, Any]:
        places = {"column": hit.columns, "key": _keys(hit), "field": self._values(hit)}
        return {name: places[place].get(key) for name, (place, key) in self._included.items()}

    def show(self, hits: list[Hit]) -> None:
        options = self._options
        if options.format == "table":
            output.table(list(zip(*self._for_people(hits), strict=True)))
            return
        always = ["id", "distance", *["estimated"] * any(hit.estimated for hit in hits)]
        rows = [{name: getattr(hit, name) for name in always} for hit in hits]
        names = [*always, *["metadata"] * any(hit.metadata for hit in hits)]
        names += ["columns"] * bool(options.include) + ["values", "parts"] * self._has_parts
        for row, hit in zip(rows, hits, strict=True):
            row |= {"metadata": hit.metadata, "columns": self._chosen(hit)}
            row |= {"values": self._values(hit), "parts": hit.parts if self._has_parts else {}}
        if options.flat:
            rows = [_flat(row, always) for row in rows]
            names = list(dict.fromkeys([*always, *(name for row in rows for name in row)]))
            rows = [dict.fromkeys(names) | row for row in rows]
        output.show(rows, names, options.format, flat=options.flat)

    def _for_people(self, hits: list[Hit]) -> list[list[Any]]:
        """Each column, with its name on top."""
        fields = self._target.fields
        names = ["id", "distance", *["estimated"] * any(hit.estimated for hit in hits)]
        columns = [[name, *(getattr(hit, name) for hit in hits)] for name in names]
        chosen = list(map(self._chosen, hits))
        columns += [[name, *(row[name] for row in chosen)] for name in self._included]
        columns += [[key, *(_keys(h).get(key) for h in hits)] for key in self._shown_keys(hits)]
        if self._has_parts:
            described = list(map(self._described, hits))
            if self._options.parts or len(fields) <= _MOST_COLUMNS:
                columns += [[field, *(row[field] for row in described)] for field in fields]
            else:
                is_named = self._included or any(finding.is_name(c[0]) for c in columns)
                for field in [] if is_named else self._naming_fields():
                    columns.append([field, *(self._spelled(hit)[field] for hit in hits)])
                columns.append(["largest parts", *map(_largest_parts, hits, described)])
        return columns

    def _naming_fields(self) -> list[str]:
        """Where text is compared and not kept as metadata, it is what tells the rows apart."""
        texts = [*self._labels, *self._texts]
        names = sorted(texts, key=finding.is_name, reverse=True)
        if not texts or texts[_NAMING_FIELDS:]:
            output.note("--include chooses the fields to show, and --parts shows them all.")
        return names[:_NAMING_FIELDS]

    def _shown_keys(self, hits: list[Hit]) -> list[str]:
        """None where --include has picked some, and a few where there are too many."""
        if any(place == "key" for place, _ in self._included.values()):
            return []
        found = dict.fromkeys(key for hit in hits for key in _keys(hit))
        keys = sorted(found, key=finding.is_name, reverse=True)
        if len(keys) <= _MOST_COLUMNS:
            return keys
        output.note(f"Not shown: {listed(keys[_FEW_KEYS:])}. --include chooses the columns.")
        return keys[:_FEW_KEYS]

    def _spelled(self, hit: Hit) -> dict[str, str]:
        """Each field's value. A long text is cut to fit a line; --include shows it whole."""
        found = self._values(hit)
        for field in self._texts:
            if (text := found.get(field)) is not None:
                text = " ".join(str(text).split())
                found[field] = (
                    text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."
                )
        return {f: "missing" if v is None else output.for_people(v) for f, v in found.items()}

    def _described(self, hit: Hit) -> dict[str, str]:
        """Each field's value, and its share of the squared distance if it has one."""
        values, total, described = self._spelled(hit), sum(hit.parts.values()), {}
        for field in self._target.fields:
            text = values.get(field, "")
            if (part := hit.parts.get(field)) and (len(self._target.fields) > 1 or not text):
                text += " (<1%)" if part <= total / 200 else f" ({part / total:.0%})"
            described[field] = text.lstrip()
        return described


def _keys(hit: Hit) -> dict[str, Any]:
    """In a table of the user's own, the metadata may be any JSON."""
    found: Any = hit.metadata
    return found if isinstance(found, dict) else {"metadata": found}


def _flat(row: dict[str, Any], always: list[str]) -> dict[str, Any]:
    """A name that is taken already gets its origin in front, as in metadata.distance."""
    flat = {name: row[name] for name in always}
    for group in ["columns"] if row["columns"] else ["metadata", "values"]:
        members = row[group] if isinstance(row[group], dict) else {group: row[group]}
        flat |= {f"{group}.{k}" if k in flat else k: value for k, value in members.items()}
    return flat | {f"parts.{field}": part for field, part in row["parts"].items()}


def _largest_parts(hit: Hit, described: dict[str, str]) -> str:
    largest = sorted(hit.parts, key=hit.parts.__getitem__, reverse=True)[:_LARGEST_PARTS]
    return ", ".join(f"{field} {described[field]}" for field in largest if hit.parts[field])
