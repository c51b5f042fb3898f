"""Declaring that a vector column has sketches."""

from typing import Any

from pgvector.sqlalchemy import VECTOR
from sqlalchemy import Column, Connection, FromClause, Table, event, inspect
from sqlalchemy.orm import Mapper

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sqlalchemy.elements import Script, TableName
from cdr_pg.sqlalchemy.expressions import SketchColumns
from cdr_pg.store.connection.session import check_name, literal
from cdr_pg.store.schema import registry, scripts

_INFO_KEY = "cdr_pg.sketch"


class Sketch:
    """The sketches of `column` under a named matrix and, with `index`, their index.

    As an attribute of a model, it reads as that model's `SketchColumns`. For a Core table, call
    `add_to`. The paired columns join the table but not the mapper: the database fills them, and
    loading an object never fetches them.
    """

    def __init__(self, column: str, matrix: Matrix, *, index: bool = False) -> None:
        if matrix.name is None:
            raise InvalidInputError("a matrix needs a name to be registered: pass name=…")
        check_name("column", f"{column}_re")
        self.column = column
        self.matrix = matrix
        self.index = index

    @property
    def column_names(self) -> tuple[str, str]:
        return f"{self.column}_re", f"{self.column}_im"

    def add_to(self, table: Table) -> SketchColumns:
        """Add the paired columns to a table, and have `create_all` attach them."""
        if all(column.name != self.column for column in table.columns):
            raise InvalidInputError(f'table "{table.name}" has no column "{self.column}"')
        if self not in declared(table):
            for name in self.column_names:
                paired = Column(name, VECTOR(self.matrix.width), info={_INFO_KEY: self})
                table.append_column(paired, replace_existing=True)
            event.listen(table, "before_create", self._before_create)
            event.listen(table, "after_create", self._after_create)
        return self._bound(table, None)

    def _bound(self, table: Table, mapper: Mapper[Any] | None) -> SketchColumns:
        return SketchColumns(
            table, self.column, self.column_names, self.matrix, _entity=mapper, _indexed=self.index
        )

    def _before_create(self, table: Table, connection: Connection, **_: Any) -> None:
        connection.execute(Script(scripts.install_script()))
        connection.execute(Script(registry.create_matrix_statement(self.matrix)))

    def _after_create(self, table: Table, connection: Connection, **_: Any) -> None:
        name, column = TableName(table), literal(self.column)
        connection.execute(
            Script("SELECT cdr.attach(", name, f", {column}, {literal(self.matrix.name)})")
        )
        if self.index:
            connection.execute(Script("SELECT cdr.create_index(", name, f", {column})"))

    def __set_name__(self, owner: type, name: str) -> None:
        def add(mapper: Mapper[Any], _: type) -> None:
            # A subclass with a table of its own leaves the column to its parent.
            is_inherited = mapper.inherits is not None and issubclass(mapper.inherits.class_, owner)
            if not is_inherited:
                assert isinstance(mapper.local_table, Table)
                self.add_to(mapper.local_table)

        event.listen(owner, "after_mapper_constructed", add, propagate=True)

    def __get__(self, instance: object, owner: Any) -> SketchColumns:
        mapper = inspect(owner, raiseerr=False)
        for table in getattr(mapper, "tables", ()):
            if self in declared(table):
                return self._bound(table, mapper)
        # Declarative reads class attributes before there is a table.
        return self  # type: ignore[return-value]


def declared(table: FromClause) -> list[Sketch]:
    sketches = (getattr(column, "info", {}).get(_INFO_KEY) for column in table.columns)
    return list(dict.fromkeys(filter(None, sketches)))
