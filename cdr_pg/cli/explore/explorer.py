"""What the page asks for: the fields, rows to pick from, and a row's neighbours."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cdr_pg.cli.explore import display
from cdr_pg.cli.explore.snippets import Snippets
from cdr_pg.errors import InvalidInputError, NotFoundError
from cdr_pg.store.connection.session import quote
from cdr_pg.store.results import Hit
from cdr_pg.store.search.column import Column
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space

_NEIGHBOURS = 10
_ROWS_TO_PICK = 8
# A column without fields gets a slider for each dimension, or else for each of a few runs.
_MOST_SINGLE_SLIDERS = 16
_RUNS = 8
# Requests take turns, so a slow one must not hold the page up for ever.
_TIMEOUT = "30s"
# pg_type's categories for booleans, dates, enums, numbers and strings.
_READABLE = set("BDENS")


def _runs(dims: int) -> dict[str, int]:
    if dims <= _MOST_SINGLE_SLIDERS:
        return {f"[{n}]": 1 for n in range(dims)}
    return {f"[{r[0]}:{r[-1] + 1}]": len(r) for r in np.array_split(np.arange(dims), _RUNS)}


class Explorer:
    """Every answer is ready for JSON. A row's `key` is text, since JavaScript rounds integers."""

    def __init__(self, target: Searchable, folder: Path | None) -> None:
        self._session, self._table = target._session, target._table
        self._snippets = Snippets(target, folder)
        self._target = target
        self._usable = "true"
        with self._reading():
            self._described_by = self._describing_columns()
            if not isinstance(target, Space):
                self._prepare_column(target)

    def _prepare_column(self, column: Searchable) -> None:
        table, dims = self._table, column.dims
        self._usable = f"{table.source or table.re} IS NOT NULL"
        if not table.has_fixed_width:
            # Only rows of one width can be compared: the index's, or else the first row's.
            width = (
                f"split_part({table.source}::text, '/', 2)::integer"
                if table.source_type == "sparsevec"
                else f"cardinality({table.source}::real[])"
            )
            dims = dims or self._session.value(
                f"SELECT {width} FROM {table.name} WHERE {self._usable} LIMIT 1"
            )
            self._usable = f"{width} = {dims or 0}"
        if dims and not column.fields:
            self._target = Column(self._session, table, column._name, _runs(dims))

    def _describing_columns(self) -> list[str]:
        """The columns that tell a person which row it is, without those that are shown anyway."""
        target, shown = self._target, set(self._table.key_types)
        if isinstance(target, Space):
            shown |= {field["column"] for field in target.definition.values()}
        names = [
            name
            for name, kind in self._table.columns.items()
            if name not in shown and (kind.category in _READABLE or kind.name in ("json", "jsonb"))
        ]
        allowed = (
            "SELECT c FROM unnest($2::text[]) AS c WHERE has_column_privilege($1, c, 'SELECT')"
        )
        return [name for (name,) in self._session.rows(allowed, self._table.name, names)]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with self._session.transaction():
            self._session.rows("SET TRANSACTION READ ONLY")
            self._session.rows("SELECT set_config('statement_timeout', $1, true)", _TIMEOUT)
            yield

    def overview(self) -> dict[str, Any]:
        return {
            "table": self._snippets.table,
            "name": self._target._name,
            "fields": list(self._target.fields),
        }

    def find(self, text: str) -> list[dict[str, Any]]:
        """Rows whose key is `text`, then rows that hold all its words."""
        keys = ", ".join(map(quote, self._table.key_types))
        columns = ", ".join([keys, *map(quote, self._described_by)])
        holds_words = (
            "NOT EXISTS (SELECT FROM unnest($1::text[]) AS cdr_word"
            f" WHERE strpos(lower(concat_ws(' ', {columns})), lower(cdr_word)) = 0)"
        )
        with self._reading():
            rows = self._rows(f"concat_ws(', ', {keys}) = $1", text.strip()) if text else []
            rows += [row for row in self._rows(holds_words, text.split()) if row not in rows]
        return [self._caption(row) for row in rows[:_ROWS_TO_PICK]]

    def _rows(self, condition: str, *params: Any) -> list[dict[str, Any]]:
        keys = list(map(quote, self._table.key_types))
        columns = ", ".join([*keys, *map(quote, self._described_by)])
        found = self._session.rows(
            f"SELECT to_json(cdr_row)::text FROM (SELECT {columns} FROM {self._table.name}"
            f" WHERE {self._usable} AND {condition} ORDER BY {', '.join(keys)}"
            f" LIMIT {_ROWS_TO_PICK}) AS cdr_row",
            *params,
        )
        return [json.loads(text) for (text,) in found]

    def _caption(self, row: dict[str, Any]) -> dict[str, Any]:
        key = [row[name] for name in self._table.key_types]
        described = {name: row[name] for name in self._described_by}
        return {"key": json.dumps(key), **display.caption(key, described)}

    def neighbours(self, key: str, weights: str) -> dict[str, Any]:
        """`key` is as `find` gave it, and `weights` a JSON array with one number a field."""
        target, names = self._target, list(self._table.key_types)
        row_id = self._table.key(dict(zip(names, _array(key, len(names), "key"), strict=True)))
        given = _array(weights, len(target.fields), "weights")
        by_field = dict(zip(target.fields, given, strict=True))
        with self._reading():
            start = time.perf_counter()
            hits = target.search_like(
                row_id, by_field, _NEIGHBOURS + 1, parts=True, include=self._described_by
            )
            seconds = time.perf_counter() - start
            others = [hit for hit in hits if hit.id != row_id][:_NEIGHBOURS]
            picked = self._picked(row_id)
            neighbours = [self._neighbour(hit) for hit in others]
        return {
            "picked": picked,
            "neighbours": neighbours,
            "milliseconds": 1000 * seconds,
            "estimated": any(hit.estimated for hit in hits),
            "sql": self._snippets.sql(row_id, by_field, target.fields, _NEIGHBOURS + 1),
            "python": self._snippets.python(row_id, by_field, target.fields, _NEIGHBOURS + 1),
        }

    def _picked(self, row_id: Any) -> dict[str, Any]:
        keys = self._table.key_values(row_id)
        match = " AND ".join(f"{quote(name)} = ${n}" for n, name in enumerate(keys, start=1))
        if not (rows := self._rows(match, *keys.values())):
            raise NotFoundError(f"row {row_id!r} is no longer there")
        return self._caption(rows[0]) | self._values(row_id)

    def _neighbour(self, hit: Hit) -> dict[str, Any]:
        key = json.loads(json.dumps(self._table.key_values(hit.id), default=str))
        parts = [display.finite(hit.parts[name]) for name in self._target.fields if hit.parts]
        return {
            **self._caption(key | hit.columns),
            **self._values(hit.id),
            "distance": display.finite(hit.distance),
            "parts": parts,
        }

    def _values(self, row_id: Any) -> dict[str, Any]:
        if not self._target.keeps_originals:
            return {"values": [], "picture": None}
        values = list(self._target.field_values(row_id).values())
        is_vector = not isinstance(self._target, Space)
        return {
            "values": [display.cell(value) for value in values],
            "picture": display.picture(np.concatenate(values)) if is_vector else None,
        }


def _array(text: str, length: int, what: str) -> list[Any]:
    try:
        values = json.loads(text)
    except ValueError:
        values = None
    if not isinstance(values, list) or len(values) != length:
        raise InvalidInputError(f"{what} must be a JSON array of {length} values")
    return values
