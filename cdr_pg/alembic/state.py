"""What the models declare and what the database holds, in one shape."""

from dataclasses import dataclass, field
from typing import TypeAlias

from sqlalchemy import Connection, Table, text

from cdr_pg.errors import ConflictError
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sqlalchemy.declaration import declared
from cdr_pg.store.schema import registry

# A schema, None for the default one, and a table.
TableKey: TypeAlias = tuple[str | None, str]

_ATTACHMENTS = """
SELECT nullif(n.nspname, current_schema()), c.relname, a.column_name, a.matrix,
    a.has_originals AND NOT a.is_move_target, a.re_column, a.im_column,
    ARRAY(SELECT x.relname::text FROM cdr._indexes i JOIN pg_class x ON x.oid = i.name
          WHERE i.relation = a.table_name AND i.column_name = a.re_column)
FROM cdr.attachments a
JOIN pg_class c ON c.oid = a.table_name JOIN pg_namespace n ON n.oid = c.relnamespace
ORDER BY 1, 2, 3
"""


@dataclass(frozen=True)
class Attachment:
    matrix: str
    indexed: bool


@dataclass
class State:
    """`owned` names each table's columns and indexes that belong to cdr_pg."""

    installed: bool = False
    matrices: dict[str, Matrix] = field(default_factory=dict)
    attachments: dict[tuple[TableKey, str], Attachment] = field(default_factory=dict)
    owned: dict[TableKey, set[str]] = field(default_factory=dict)
    # Matrices that sketch-only columns and unfinished moves use; autogenerate leaves those alone.
    pinned: set[str] = field(default_factory=set)

    def add_matrix(self, matrix: Matrix) -> None:
        if self.matrices.setdefault(str(matrix.name), matrix) != matrix:
            raise ConflictError(
                f'matrix "{matrix.name}" already exists with another definition; '
                "give the changed matrix a new name"
            )


def table_key(connection: Connection, schema: str | None, name: str) -> TableKey:
    return None if schema == connection.dialect.default_schema_name else schema, name


def from_models(connection: Connection, tables: list[Table]) -> State:
    state = State()
    for table in tables:
        key = table_key(connection, table.schema, table.name)
        for sketch in declared(table):
            state.add_matrix(sketch.matrix)
            state.attachments[key, sketch.column] = Attachment(
                str(sketch.matrix.name), sketch.index
            )
            state.owned.setdefault(key, set()).update(sketch.column_names)
    return state


def from_database(connection: Connection) -> State:
    state = State(
        installed=connection.scalar(text("SELECT to_regclass('cdr._version') IS NOT NULL"))
    )
    if not state.installed:
        return state
    for row in connection.execute(text(registry.SELECT_MATRICES)):
        state.add_matrix(registry.matrix_from_row(*row))
    for row in connection.execute(text(_ATTACHMENTS)):
        schema, table, column, matrix, managed, re, im, indexes = row
        if managed:
            state.attachments[(schema, table), column] = Attachment(matrix, bool(indexes))
        else:
            state.pinned.add(matrix)
        state.owned.setdefault((schema, table), set()).update([re, im, *indexes])
    return state
