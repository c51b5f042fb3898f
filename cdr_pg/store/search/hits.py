"""Reading the rows of `cdr.search` as hits, and fetching their parts when they are first used."""

import json
import math
from typing import Any

from cdr_pg.errors import ConflictError
from cdr_pg.store.connection.session import Session, quote
from cdr_pg.store.results import Hit, detailed_hit
from cdr_pg.store.search.options import Arguments, call
from cdr_pg.store.search.table import Table

# Two paths may round a distance differently, but by far less than this share of it.
_SAME_DISTANCE = 1e-3


def statement(arguments: Arguments) -> tuple[str, list[Any]]:
    search, params = call("search", arguments)
    # One JSON document is quicker to read than one for each row.
    document = "json_agg(json_build_array(s.distance, s.estimated, s.data))::text"
    return f"SELECT {document} FROM {search} AS s", params


def read(
    table: Table,
    fields: dict[str, int],
    rows: list[tuple[Any, ...]],
    include: list[str],
    later: "LaterParts | None",
) -> list[Hit]:
    found, has_metadata = json.loads(rows[0][0] or "[]"), table.has_metadata
    if later:
        later.rows = found
    return [
        detailed_hit(
            table.key(data),
            float(distance),
            (has_metadata and data.get("metadata")) or {},
            estimated,
            {name: data[name] for name in include},
            _in_order(data["cdr_parts"], fields) if "cdr_parts" in data else later or {},
        )
        for distance, estimated, data in found
    ]


def _in_order(parts: dict[str, Any], fields: dict[str, int]) -> dict[str, float]:
    """jsonb sorts its keys, so the fields' own order is put back."""
    return dict.fromkeys(fields, 0.0) | {field: float(term) for field, term in parts.items()}


class LaterParts:
    """Scores the rows of one search again, by field. One statement serves all of them."""

    def __init__(
        self, session: Session, table: Table, fields: dict[str, int], arguments: Arguments
    ) -> None:
        self._session = session
        self._fields = fields
        self._table = table
        self._arguments = arguments
        self.rows: list[Any] = []
        self._by_id: dict[str, Hit] | None = None

    def __call__(self, hit: Hit) -> dict[str, float]:
        if self._by_id is None:
            self._by_id = {repr(found.id): found for found in self._fetch()}
        now = self._by_id.get(repr(hit.id))
        if now is None or not math.isclose(now.distance, hit.distance, rel_tol=_SAME_DISTANCE):
            raise ConflictError(
                f"row {hit.id!r} has changed since the search; search with parts=True to get the "
                "parts together with the hits"
            )
        return now.parts

    def _fetch(self) -> list[Hit]:
        table = self._table
        keys = ", ".join(map(quote, table.key_types))
        typed = ", ".join(f"{quote(name)} {table.columns[name].sql}" for name in table.key_types)
        wanted = [{name: data[name] for name in table.key_types} for *_, data in self.rows]
        chosen: Arguments = {
            "filter": (
                "text",
                f"({keys}) IN (SELECT * FROM jsonb_to_recordset($1) AS k ({typed}))",
            ),
            "filter_args": ("jsonb", json.dumps(wanted, ensure_ascii=False)),
            "max_results": ("integer", len(wanted)),
            "exact": ("boolean", True),
        }
        text, params = statement(self._arguments | chosen)
        return read(table, self._fields, self._session.read(text, *params), [], None)
