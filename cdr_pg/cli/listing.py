"""The `info` command."""

from argparse import Namespace
from typing import Any

import numpy as np

from cdr_pg.cli import opening, output
from cdr_pg.errors import NotFoundError
from cdr_pg.store.collections.batches import batch_rows
from cdr_pg.store.connection import wire
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space

_COLUMNS = [
    *("table", "column", "rows", "originals", "dims", "fields"),
    *("compression", "index", "size_mb", "spreads", "compact"),
]
_LISTED = f"""
SELECT relation::text, schema, relname, name, visible, prepared,
    (SELECT min(index_name::text) FROM cdr.indexes i
     WHERE (i.table_name, i.column_name) = (relation, name) AND valid),
    (SELECT bool_or(compact) FROM cdr.indexes i
     WHERE (i.table_name, i.column_name) = (relation, name) AND valid),
    (SELECT round(sum(pg_total_relation_size(part)) / 1e6, 1)::float8 FROM (
        SELECT relation UNION SELECT relid FROM pg_partition_tree(relation)) AS parts (part))
FROM ({opening.SEARCHABLES}) AS found
WHERE relname = coalesce($1, relname) AND relkind NOT IN ('v', 'f') ORDER BY 1, 4
"""
# A field of too few values is not fitted, and is measured anew for each search.
_SPACE_SPREADS = """
SELECT f.name, sqrt(2 * CASE WHEN f.fitted THEN (f.fit).variance
    ELSE (cdr._measure_field(s.home, f)).variance END)
FROM cdr._usable_space($1::regclass, $2) AS s, unnest(s.fields) AS f
"""
_FIELDS_SHOWN = 40


def info(options: Namespace) -> None:
    """List collections, spaces and indexed columns, with the spread of each field."""
    found = []
    with opening.existing_database(options) as db:
        collections = db.list_collections()
        for (
            table,
            schema,
            relname,
            name,
            visible,
            prepared,
            index,
            compact,
            size,
        ) in db._session.rows(_LISTED, options.name):
            if visible and relname in collections and name == "embedding":
                target: Searchable = db.collection(relname)
            elif prepared or options.name:
                target = db.column(relname, name, schema=schema)
            else:
                continue
            row = {
                "table": table,
                "column": name,
                "index": index,
                "size_mb": size,
                "compact": compact,
            }
            found.append((target, row | _described(target)))
    if options.name is not None and not found:
        raise NotFoundError(f'there is no collection or searchable table "{options.name}"')
    rows = [row for _, row in found]
    if options.format != "table":
        output.show(rows, _COLUMNS, options.format)
        return
    output.show(rows, [name for name in _COLUMNS if name not in ("fields", "spreads")], "table")
    for target, row in found:
        if target.fields:
            _show_fields(target, row)


def _described(target: Searchable) -> dict[str, Any]:
    count, compression = len(target), None
    if target.sketched:
        matrix = target.matrix
        compression = 1.0 if matrix.lossless else round(matrix.dims / (2 * matrix.width), 2)
    return {
        "rows": count,
        "originals": target.keeps_originals,
        "dims": target.dims,
        "fields": target.fields or None,
        "compression": compression,
        "spreads": _spreads(target, count),
    }


def _spreads(target: Searchable, count: int) -> dict[str, float | None] | None:
    """For each field, the root mean square of the difference between two rows."""
    table, fields = target._table, target.fields
    if isinstance(target, Space):
        return dict(target._session.rows(_SPACE_SPREADS, table.name, target._name))
    if not (fields and count and table.source and table.source_type):
        return None
    dims = sum(fields.values())
    sample = target._session.rows(
        f"SELECT {table.as_bytes(table.source, table.source_type)} FROM {table.name}"
        f" TABLESAMPLE BERNOULLI ($1::real) REPEATABLE (0) WHERE {table.source} IS NOT NULL",
        min(100.0, 100 * max(10, batch_rows(dims)) / count),
        binary=True,
    )
    vectors = [wire.decode_vector(data, table.source_type) for (data,) in sample]
    if not (vectors := [v for v in vectors if len(v) == dims and np.isfinite(v).all()]):
        return None
    starts = np.cumsum([0, *fields.values()])[:-1]
    variances = np.add.reduceat(np.var(vectors, axis=0, dtype=np.float64), starts)
    return dict(zip(fields, np.sqrt(2 * variances).tolist(), strict=True))


def _show_fields(target: Searchable, row: dict[str, Any]) -> None:
    kinds = (
        {f: s["kind"] for f, s in target.definition.items()} if isinstance(target, Space) else {}
    )
    lines: list[list[Any]] = [
        [
            field,
            kinds.get(field, "number" if size == 1 else "l2"),
            size,
            (row["spreads"] or {}).get(field),
        ]
        for field, size in target.fields.items()
    ]
    print()
    output.table([[f"field of {row['table']}", "kind", "size", "spread"], *lines[:_FIELDS_SHOWN]])
    if len(lines) > _FIELDS_SHOWN:
        print(f"and {len(lines) - _FIELDS_SHOWN} more, which --format json lists")
