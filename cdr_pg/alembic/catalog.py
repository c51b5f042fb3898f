"""Reading the database for autogenerate, in any format: it runs before the upgrade is applied."""

import json
from typing import Any

from sqlalchemy import Connection, text

from cdr_pg._version import __version__
from cdr_pg.alembic.state import Attachment, State, TableKey
from cdr_pg.orm.definitions import IndexOptions, full_definition
from cdr_pg.store.schema import registry, scripts

_VISIBLE_TABLES = """
SELECT c.relname, n.nspname FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p', 'm', 'f') AND pg_table_is_visible(c.oid)
"""

_VERSION = """
SELECT format, release, digest, EXISTS (SELECT FROM pg_extension WHERE extname = 'cdr_pg')
FROM cdr._version
"""

_NATIVE = "SELECT 1 FROM pg_extension WHERE extname = 'cdr_native'"

_ATTACHMENTS = """
SELECT n.nspname, c.relname, a.column_name, a.matrix, a.re_column, a.im_column,
    a.has_originals AND NOT a.is_move_target
FROM cdr.attachments a
JOIN pg_class c ON c.oid = a.table_name JOIN pg_namespace n ON n.oid = c.relnamespace
ORDER BY 1, 2, 3
"""

# Each index with the arguments that would build it again, in the order of `IndexOptions`. The
# layout of format 1 has no graphs, and is asked for by giving no source. Format 2 has no column
# `compact`, and format 3 none `portable`.
_INDEXES = """
SELECT n.nspname, c.relname, i.column_name,
    CASE WHEN i.source <> 'space' AND d.graphs IS NOT NULL THEN i.source END,
    CASE WHEN i.source = 'originals' THEN i.fields::text END,
    CASE WHEN i.source = 'originals' AND a.atttypmod < 0 THEN i.dims END,
    d.field_graphs, i.m, i.ef_construction, nullif((to_jsonb(i) ->> 'compact')::boolean, false),
    (to_jsonb(i) ->> 'portable')::boolean
FROM cdr.indexes i JOIN cdr._described_indexes d ON d.members = i.members
JOIN pg_class c ON c.oid = i.table_name JOIN pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname = i.column_name
WHERE i.valid
ORDER BY 1, 2, 3, 6
"""

_INDEXES_OF_FORMAT_1 = """
SELECT n.nspname, c.relname, i.column_name, NULL, NULL, NULL, NULL, o.m, o.ef_construction
FROM cdr.indexes i CROSS JOIN cdr._index_options(i.index_name) AS o
JOIN pg_class c ON c.oid = i.table_name JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE i.valid
ORDER BY 1, 2, 3
"""

_SPACES = """
SELECT n.nspname, c.relname, s.name, s.fields::text
FROM cdr.spaces s
JOIN pg_class c ON c.oid = s.table_name JOIN pg_namespace n ON n.oid = c.relnamespace
ORDER BY 1, 2, 3
"""

# The members of our indexes, and the copies of these on partitions. Format 1 has no column
# `members`. The others are known by the functions that they call, because a copy of a table gives
# its indexes new names: those that record a space, watch a partitioned table, or are set aside.
_OWN_INDEXES = """
WITH own (index) AS (
    SELECT index_name FROM cdr.indexes
    UNION SELECT member::regclass FROM cdr.indexes i,
        jsonb_array_elements_text(nullif(to_jsonb(i) -> 'members', 'null')) AS member
    UNION SELECT indexrelid::regclass FROM pg_index
    JOIN pg_depend ON (classid, objid, refclassid)
        = ('pg_class'::regclass, indexrelid, 'pg_proc'::regclass)
    JOIN pg_proc f ON f.oid = refobjid JOIN pg_type result ON result.oid = f.prorettype
    WHERE f.pronamespace = 'cdr'::regnamespace AND f.proname ^@ '_'
        OR f.proname ~ '^cdr_(point|stale)_'
        OR f.pronargs = 0 AND result.typnamespace = 'cdr'::regnamespace
)
SELECT n.nspname, c.relname FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.oid IN (SELECT index FROM own UNION SELECT relid FROM own, pg_partition_tree(index))
"""


class Catalog:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._schema_of: dict[str, str] = dict(self._rows(_VISIBLE_TABLES))
        self.installed = self._has("cdr._version")

    def _rows(self, query: str) -> list[Any]:
        return list(self._connection.execute(text(query)))

    def _has(self, relation: str) -> bool:
        query = text("SELECT to_regclass(:name) IS NOT NULL")
        return bool(self._connection.scalar(query, {"name": relation}))

    def key(self, schema: str | None, table: str) -> TableKey:
        """Where a table is, or will be made. Without a schema, the search_path decides."""
        default = self._connection.dialect.default_schema_name
        return schema or self._schema_of.get(table) or str(default), table

    def is_outdated(self) -> bool:
        """Whether the install script has work to do. An extension has its own way to upgrade."""
        ((stored_format, release, digest, is_extension),) = self._rows(_VERSION)
        is_newer = stored_format > scripts.format_version() or _numbers(release) > _numbers(
            __version__
        )
        return digest != scripts.digest() and not (is_newer or is_extension)

    def own_indexes(self) -> set[tuple[str, str]]:
        """The schema and name of each PostgreSQL index that cdr_pg manages."""
        return set(map(tuple, self._rows(_OWN_INDEXES))) if self.installed else set()

    def state(self) -> State:
        state = State(has_native=bool(self._rows(_NATIVE)))
        if not self.installed:
            return state
        for row in self._rows(registry.SELECT_MATRICES):
            state.add_matrix(registry.matrix_from_row(*row))
        is_format_1 = not self._has("cdr.spaces")
        if not is_format_1:
            for schema, table, name, fields in self._rows(_SPACES):
                state.spaces[(schema, table), name] = full_definition(json.loads(fields))
        for schema, table, name, matrix, re, im, is_managed in self._rows(_ATTACHMENTS):
            place = (schema, table), name
            if is_managed and place not in state.spaces:
                state.attachments[place] = Attachment(matrix, (re, im))
            else:
                state.pinned.add(matrix)
            state.owned.setdefault((schema, table), set()).update([re, im])
        indexes = _INDEXES_OF_FORMAT_1 if is_format_1 else _INDEXES
        for schema, table, name, source, fields, *settings in self._rows(indexes):
            place = (schema, table), name
            # An index on sketches that no model can declare is left alone, like those sketches.
            if source == "originals" or place in state.attachments or place in state.spaces:
                options = IndexOptions(source, fields and json.loads(fields), *settings)
                state.indexes.setdefault(place, []).append(options)
        return state


def _numbers(release: str) -> list[int]:
    return [int(part) for part in release.split(".")]
