"""The SQL and the Python that repeat a search of the page."""

import json
import uuid
from pathlib import Path
from typing import Any

from cdr_pg.store.collections.collection import Collection
from cdr_pg.store.connection.session import literal
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space

# Names as PostgreSQL would print them: quoted and qualified only where they must be.
_NAMES = """
SELECT relname::text, CASE WHEN NOT pg_table_is_visible(c.oid) THEN nspname::text END,
    c.oid::regclass::text, quote_ident($2), ARRAY(SELECT quote_ident(unnest($3::text[])))
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = $1::regclass
"""


class Snippets:
    """Weights go by name where the database knows the fields, and are otherwise spelled out."""

    def __init__(self, target: Searchable, folder: Path | None) -> None:
        self._target, self._folder = target, folder
        [names] = target._session.rows(_NAMES, target._table.name, target._name, target.key_columns)
        self.table, self._schema, self._sql_table, self._sql_column, self._sql_keys = names

    def sql(self, row_id: Any, weights: dict[str, float], sizes: dict[str, int], limit: int) -> str:
        target, table = self._target, self._target._table
        if isinstance(target, Space):
            query = f"cdr.space_values(picked, {literal(target.name)})"
        elif table.source:
            query = self._sql_column
        else:
            query = f"ROW({table.re}, {table.im})::cdr.sketch_pair"
        keys = zip(self._sql_keys, table.key_values(row_id).values(), strict=True)
        match = " AND ".join(f"{name} = {literal(value)}" for name, value in keys)
        if isinstance(target, Space) or table.fields:
            spelled = literal(json.dumps(weights, ensure_ascii=False))
        elif max(sizes.values()) == 1:
            spelled = f"ARRAY{list(weights.values())}::float8[]"
        else:
            runs = [f"array_fill({weights[run]}::float8, ARRAY[{n}])" for run, n in sizes.items()]
            spelled = "\n        || ".join(runs)
        return (
            "SELECT id, distance\n"
            f"FROM cdr.search({literal(self._sql_table)}, {literal(target._name)},\n"
            f"    (SELECT {query} FROM {self._sql_table} AS picked WHERE {match}),\n"
            f"    {spelled},\n"
            f"    max_results => {limit});"
        )

    def python(
        self, row_id: Any, weights: dict[str, float], sizes: dict[str, int], limit: int
    ) -> str:
        imports = []
        if self._folder is None:
            # A DSN may hold a password, so it never reaches the page.
            imports.append("import os")
        if any(isinstance(p, uuid.UUID) for p in self._target._table.key_values(row_id).values()):
            imports.append("from uuid import UUID")
        if self._target.fields:
            spelled = repr(weights)
        elif max(sizes.values()) == 1:
            spelled = repr(list(weights.values()))
        else:
            spelled = " + ".join(f"[{weights[run]}] * {size}" for run, size in sizes.items())
        place = "os.environ['CDR_PG_DB']" if self._folder is None else repr(str(self._folder))
        return "\n".join(
            [
                *imports,
                "import cdr_pg\n",
                f"db = cdr_pg.connect({place})",
                f"weights = {spelled}",
                f"hits = {self._opening()}.search_like({row_id!r}, weights, limit={limit})",
            ]
        )

    def _opening(self) -> str:
        target = self._target
        if isinstance(target, Collection):
            return f"db.collection({target.name!r})"
        schema = "" if self._schema is None else f", schema={self._schema!r}"
        if isinstance(target, Space):
            return f"db.space({self.table!r}, {target.name!r}{schema})"
        is_ours = target.fields and not target._table.fields
        fields = f", fields={target.fields!r}" if is_ours else ""
        return f"db.column({self.table!r}, {target._name!r}{schema}{fields})"
