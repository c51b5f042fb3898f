"""The table of `load --scale`: an id, a column for each field, JSON metadata, and a space."""

import json
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from cdr_pg import embedding
from cdr_pg.cli import spelling
from cdr_pg.cli.files.columns import LABEL_KINDS
from cdr_pg.cli.files.fields import Layout
from cdr_pg.cli.files.reading import Batch
from cdr_pg.cli.files.writing import Row
from cdr_pg.cli.kinds import SPACE, Kind
from cdr_pg.errors import Error
from cdr_pg.store import values
from cdr_pg.store.collections.batches import batch_rows
from cdr_pg.store.collections.writer import id_order
from cdr_pg.store.connection import wire
from cdr_pg.store.connection.session import quote
from cdr_pg.store.database import Database

# This constraint tells the table from a user's own, which `load` and `drop` must leave alone.
_MARK = "cdr_loaded_metadata"
_STAGE = "pg_temp.cdr_load"
_LABEL_TYPES = {"category": "text", "time": "timestamp", "tags": "text[]", "text": "text"}
_JSONB_VERSION = b"\x01"


def exists(db: Database, name: str) -> bool:
    marked = "SELECT true FROM pg_constraint WHERE conrelid = to_regclass($1) AND conname = $2"
    return bool(db._session.value(marked, quote(name), _MARK))


class ScaledTable:
    """The caller holds the transaction."""

    def __init__(
        self,
        db: Database,
        name: str,
        id_type: type,
        layout: Layout,
        fields: dict[str, dict[str, Any]],
    ) -> None:
        self.name, self.id_type, self.layout, self.fields = name, id_type, layout, fields
        self._db, self._session, self._table = db, db._session, quote(name)
        # The two columns of a place, and a text that is only embedded, keep their names.
        self._columns = [
            quote(fields.get(name, {}).get("column") or name)
            for name in [*layout.fields, *layout.labels]
        ]
        # The fields that a model fills, each with the file's column that it reads.
        names = {spec.get("column"): name for name, spec in fields.items()}
        self.embedded = {f: names.get(s["of"], s["of"]) for f, s in fields.items() if s.get("of")}

    @classmethod
    def open(cls, db: Database, name: str) -> "ScaledTable":
        space = db.space(name, SPACE)
        # As they were declared: only a scale that was given is among them.
        declared = "SELECT fields FROM cdr.spaces WHERE table_name = $1::regclass AND name = $2"
        fields = db._session.value(declared, quote(name), SPACE)
        labels = {
            field: spec["kind"] for field, spec in fields.items() if spec["kind"] in LABEL_KINDS
        }
        columns = [spec.get("column") for spec in fields.values()]
        labels |= {s["of"]: "text" for s in fields.values() if s.get("of") not in (None, *columns)}
        sizes = {
            column: 1 if spec["kind"] == "geo" else space.fields[field]
            for field, spec in fields.items()
            if field not in labels and not spec.get("of")
            for column in Kind.declared(field, spec).columns
        }
        id_type = values.SUPPORTED_ID_TYPES[space._table.key_types["id"]]
        return cls(db, name, id_type, Layout(sum(sizes.values()), sizes, labels), fields)

    def __len__(self) -> int:
        return int(self._session.value(f"SELECT count(*) FROM {self._table}"))

    @property
    def is_scaled(self) -> bool:
        return not any("scale" in spec for spec in self.fields.values())

    @property
    def _vector_schema(self) -> str:
        found = "SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'vector'"
        return str(self._session.value(found))

    def create(self, batches: Iterable[Batch]) -> int:
        """Makes the table, fills it, and fits the space to its rows. Returns their number."""
        vector = f"{self._vector_schema}.vector"
        types = [f"{vector}({n})" if n > 1 else "float8" for n in self.layout.fields.values()]
        types += [_LABEL_TYPES[kind] for kind in self.layout.labels.values()]
        columns = dict(zip(self._columns, types, strict=True))
        for spec in (self.fields[field] for field in self.embedded):
            columns[quote(spec["column"])] = f"{vector}({embedding.load(spec['model']).dims})"
        self._session.rows(
            f"CREATE TABLE {self._table} (id {values.ID_TYPES[self.id_type]} PRIMARY KEY, "
            + "".join(f"{column} {kind}, " for column, kind in columns.items())
            + f"metadata jsonb NOT NULL DEFAULT '{{}}' CONSTRAINT {_MARK}"
            " CHECK (jsonb_typeof(metadata) = 'object'))"
        )
        count = sum(self._copy(self._table, batch) for batch in batches)
        self._session.rows(f"ANALYZE {self._table}")
        self._db.create_space(self.name, SPACE, self.fields)
        return count

    def upsert(self, batches: Iterable[Batch], *, only_again: Error | None = None) -> int:
        """Rows are merged in id order, so two loads cannot deadlock.

        `only_again` is raised unless the table has all these rows already, just as they are.
        """
        names = ", ".join(["id", *self._columns, "metadata"])
        self._session.rows(
            f"CREATE TABLE {_STAGE} AS SELECT {names} FROM {self._table} WITH NO DATA"
        )
        count, changed = 0, self._columns
        for batch in batches:
            count += self._copy(_STAGE, batch)
            changed = self._columns if batch.metadata is None else [*self._columns, "metadata"]
        new = f"SELECT EXISTS (TABLE {_STAGE} EXCEPT SELECT {names} FROM {self._table})"
        if only_again and self._session.value(new):
            raise only_again
        self._session.rows(
            f"INSERT INTO {self._table} ({names}) SELECT {names} FROM {_STAGE}"
            f" ORDER BY {id_order(values.ID_TYPES[self.id_type])} ON CONFLICT (id) DO UPDATE SET "
            + ", ".join(f"{column} = excluded.{column}" for column in changed)
        )
        self._session.rows(f"DROP TABLE {_STAGE}")
        return count

    def _copy(self, table: str, batch: Batch) -> int:
        # bytea passes the values that are encoded here through to the server.
        types, columns, start = [values.ID_TYPES[self.id_type]], [list(batch.ids)], 0
        for size in self.layout.fields.values():
            run = batch.numbers[:, start : start + size].astype(np.float64)
            found = (
                run[:, 0].tolist()
                if size == 1
                else wire.encode_vectors(np.nan_to_num(run), "vector")
            )
            gaps = np.isnan(run[:, 0])
            columns.append([None if gap else value for gap, value in zip(gaps, found, strict=True)])
            types.append("float8" if size == 1 else "bytea")
            start += size
        columns += map(list, zip(*batch.labels, strict=True))
        documents = batch.metadata or ({},) * len(batch.ids)
        columns.append(
            [_JSONB_VERSION + values.json_object(item, "metadata") for item in documents]
        )
        types += [*(_LABEL_TYPES[kind] for kind in self.layout.labels.values()), "bytea"]
        statement = (
            f"COPY {table} (id, {', '.join(self._columns)}, metadata) FROM STDIN (FORMAT binary)"
        )
        with self._session.cursor() as cursor, cursor.copy(statement) as copy:
            copy.set_types(types)
            for row in zip(*columns, strict=True):
                copy.write_row(row)
        return len(batch.ids)

    def drift(self) -> list[tuple[Any, ...]]:
        """Each field, its rows with a value that its kind cannot use, and whether to refit."""
        return self._session.rows(
            "SELECT field, unusable_rows, needs_refit FROM cdr.space_drift($1::regclass, $2)",
            *(self._table, SPACE),
        )

    def variants(self) -> Iterator[tuple[str, list[str]]]:
        """For categories and tags, one set of values that a reader would take for the same."""
        for field, kind in self.layout.labels.items():
            if kind in ("category", "tags"):
                column = quote(self.fields[field]["column"])
                groups = spelling.alike(self._session, self._table, column, is_list=kind == "tags")
                yield from islice(((field, same) for same in groups.values() if same[1:]), 1)

    def rows(self) -> Iterator[Row]:
        """Every row in id order, fetched a page at a time."""
        sizes, send = list(self.layout.fields.values()), f"{self._vector_schema}.vector_send"
        selected = [
            f"{send}({c})" if size > 1 else c for c, size in zip(self._columns, sizes, strict=False)
        ]
        selected += [f"to_jsonb({column}) #>> '{{}}'" for column in self._columns[len(sizes) :]]
        select = f"SELECT id, metadata::text, {', '.join(selected)} FROM {self._table}"
        page = f"ORDER BY id LIMIT {batch_rows(max(1, self.layout.dims))}"
        found = self._session.rows(f"{select} {page}", binary=True)
        while found:
            for key, metadata, *parts in found:
                decoded = [
                    wire.decode_vector(p, "vector") if isinstance(p, bytes) else p for p in parts
                ]
                yield key, decoded, json.loads(metadata)
            found = self._session.rows(f"{select} WHERE id > $1 {page}", found[-1][0], binary=True)

    def drop(self) -> None:
        self._db.drop_space(self.name, SPACE)
        self._session.rows(f"DROP TABLE {self._table}")
