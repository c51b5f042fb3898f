"""What the models declare and what the database holds, in one shape."""

from dataclasses import dataclass, field
from typing import TypeAlias

from sqlalchemy import Table

from cdr_pg.errors import ConflictError
from cdr_pg.orm.definitions import Definition, IndexOptions
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sqlalchemy.declaration import Sketch, Space, declared

# The schema that a table is really in, and its name.
TableKey: TypeAlias = tuple[str, str]
# A table, and one of its columns or spaces.
Place: TypeAlias = tuple[TableKey, str]


@dataclass(frozen=True)
class Attachment:
    matrix: str
    column_names: tuple[str, str]


@dataclass
class State:
    matrices: dict[str, Matrix] = field(default_factory=dict)
    attachments: dict[Place, Attachment] = field(default_factory=dict)
    spaces: dict[Place, Definition] = field(default_factory=dict)
    # A column whose type has no width may have an index for each width.
    indexes: dict[Place, list[IndexOptions]] = field(default_factory=dict)
    # Each table's sketch columns.
    owned: dict[TableKey, set[str]] = field(default_factory=dict)
    # The matrices of sketch-only columns, of spaces and of unfinished moves. No model declares
    # those, so autogenerate leaves them alone.
    pinned: set[str] = field(default_factory=set)
    has_native: bool = False

    def add_matrix(self, matrix: Matrix) -> None:
        if self.matrices.setdefault(str(matrix.name), matrix) != matrix:
            raise ConflictError(
                f'matrix "{matrix.name}" already exists with another definition; '
                "give the changed matrix a new name"
            )


def from_models(tables: dict[TableKey, Table]) -> State:
    state = State()
    for key, table in tables.items():
        for declaration in declared(table):
            place = key, declaration.column
            if isinstance(declaration, Sketch):
                matrix, names = declaration.matrix, declaration.column_names
                state.add_matrix(matrix)
                state.attachments[place] = Attachment(str(matrix.name), names)
                state.owned.setdefault(key, set()).update(names)
            elif isinstance(declaration, Space):
                state.spaces[place] = declaration.fields
            if declaration.index:
                state.indexes.setdefault(place, []).append(declaration._index_options(table))
    return state
