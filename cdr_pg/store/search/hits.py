"""Reading the rows of `cdr.search` as hits, and fetching their parts when they are first used."""

import json
import math
import struct
from collections.abc import Callable
from typing import Any

from cdr_pg.errors import ConflictError, ServerError
from cdr_pg.store.connection.session import quote
from cdr_pg.store.connection.steps import Statement
from cdr_pg.store.results import Hit, detailed_hit
from cdr_pg.store.search.options import Arguments, call
from cdr_pg.store.search.table import Table

# Two paths may round a distance differently, but by far less than this share of it.
_SAME_DISTANCE = 1e-3


def statement(function: str, arguments: Arguments) -> Statement:
    """The next page needs every bit of a distance, and extra_float_digits can round its text."""
    search, params = call(function, arguments)
    return Statement(
        f"SELECT float8send(distance), estimated, data::text FROM {search}", params, repeats=True
    )


def read(
    table: Table,
    fields: dict[str, int],
    rows: list[tuple[Any, ...]],
    include: list[str],
    search_again: Callable[[Arguments], list[Hit]] | None,
) -> list[Hit]:
    """`search_again` repeats the search with parts and further arguments, if parts can be had."""
    if not rows:
        return []
    packed, estimates, documents = zip(*rows, strict=True)
    distances = struct.unpack(f">{len(rows)}d", b"".join(packed))
    found = table.read_rows(documents)
    later = search_again and _LaterParts(table, found, search_again)
    has_metadata = table.has_metadata
    return [
        detailed_hit(
            table.key(data),
            distance,
            (has_metadata and data.get("metadata")) or {},
            estimated,
            {name: data[name] for name in include} if include else {},
            _in_order(data["cdr_parts"], fields) if "cdr_parts" in data else later or {},
        )
        for distance, estimated, data in zip(distances, estimates, found, strict=True)
    ]


def _in_order(parts: dict[str, Any], fields: dict[str, int]) -> dict[str, float]:
    """jsonb sorts its keys, so the fields' own order is put back."""
    return dict.fromkeys(fields, 0.0) | {field: float(term) for field, term in parts.items()}


class _LaterParts:
    """Scores the rows of one search again, by field. One statement serves all of them."""

    def __init__(
        self,
        table: Table,
        rows: list[dict[str, Any]],
        search_again: Callable[[Arguments], list[Hit]],
    ) -> None:
        self._table = table
        self._rows = rows
        self._search_again = search_again
        self._by_id: dict[str, Hit] | None = None

    def __call__(self, hit: Hit) -> dict[str, float]:
        way_out = "search with parts=True to get the parts together with the hits"
        if self._by_id is None:
            try:
                self._by_id = {repr(now.id): now for now in self._search_again(self._these_rows())}
            except ServerError as error:
                error.add_note(way_out)
                raise
        now = self._by_id.get(repr(hit.id))
        if now is None or not math.isclose(now.distance, hit.distance, rel_tol=_SAME_DISTANCE):
            raise ConflictError(f"row {hit.id!r} has changed since the search; {way_out}")
        return now.parts

    def _these_rows(self) -> Arguments:
        table = self._table
        keys = ", ".join(map(quote, table.key_types))
        typed = ", ".join(f"{quote(name)} {table.columns[name].sql}" for name in table.key_types)
        wanted = [{name: data[name] for name in table.key_types} for data in self._rows]
        return {
            "filter": (
                "text",
                f"({keys}) IN (SELECT * FROM jsonb_to_recordset($1) AS k ({typed}))",
            ),
            "filter_args": ("jsonb", json.dumps(wanted, ensure_ascii=False, default=str)),
            "max_results": ("integer", len(wanted)),
            "exact": ("boolean", True),
        }
