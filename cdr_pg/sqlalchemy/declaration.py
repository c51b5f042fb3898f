"""Declaring what can be searched: a vector column, its sketches, or a space."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic, TypeVar

from pgvector.sqlalchemy import VECTOR
from sqlalchemy import Column, Connection, FromClause, Table, event, inspect
from sqlalchemy.orm import Mapper

from cdr_pg.errors import InvalidInputError
from cdr_pg.orm.definitions import IndexOptions, columns_of, full_definition
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sqlalchemy.columns import WeightedColumn
from cdr_pg.sqlalchemy.elements import Script, TableName
from cdr_pg.sqlalchemy.expressions import SketchColumns
from cdr_pg.sqlalchemy.searchable import Searchable
from cdr_pg.sqlalchemy.spaces import SpaceColumns
from cdr_pg.sqlalchemy.target import Target
from cdr_pg.store.connection.session import check_name, literal
from cdr_pg.store.schema import registry, scripts

_INFO_KEY = "cdr_pg.declarations"
_Bound = TypeVar("_Bound", bound=Searchable)


class Declaration(Generic[_Bound]):
    """As an attribute of a model, it reads as an object with `search`. For a Core table, `add_to`
    returns that object."""

    def __init__(self, column: str, index: bool, options: IndexOptions) -> None:
        self.column = column
        self.index = index
        self._options = options

    def add_to(self, table: Table) -> _Bound:
        """Declare this on a table, for `create_all` and Alembic."""
        first, *_ = [Target(table).column_named(name) for name in self._source_columns()]
        bound = self._bind(table, None)
        if self not in declared(table):
            self._check_one_index(table)
            # A column's info, unlike a table's, goes along when the table is copied.
            first.info[_INFO_KEY] = (*first.info.get(_INFO_KEY, ()), self)
            self._extend(table)
            event.listen(table, "before_create", self._before_create)
            event.listen(table, "after_create", self._after_create)
        return bound

    def _source_columns(self) -> list[str]:
        return [self.column]

    def _bind(self, table: Table, mapper: Mapper[Any] | None) -> _Bound:
        raise NotImplementedError

    def _extend(self, table: Table) -> None:
        """Add any columns of our own."""

    def _index_options(self, table: Table) -> IndexOptions:
        return self._options

    def _check_one_index(self, table: Table) -> None:
        dims = self._index_options(table).dims
        for other in declared(table):
            is_same = (other.column, other._index_options(table).dims) == (self.column, dims)
            if is_same and self.index and other.index:
                raise InvalidInputError(
                    f'"{self.column}" of table "{table.name}" can have only one index; '
                    "give index=True to one of its declarations"
                )

    def _before_create(self, table: Table, connection: Connection, **_: Any) -> None:
        connection.execute(Script(scripts.install_script()))

    def _after_create(self, table: Table, connection: Connection, **_: Any) -> None:
        if self.index:
            connection.execute(
                self._call("create_index", table, self._index_options(table).as_sql())
            )

    def _call(self, function: str, table: Table, more: str) -> Script:
        return Script(
            f"SELECT cdr.{function}(", TableName(table), f", {literal(self.column)}{more})"
        )

    def __set_name__(self, owner: type, name: str) -> None:
        def add(mapper: Mapper[Any], _: type) -> None:
            # The first mapped class has the columns; its subclasses leave them to it.
            if mapper.inherits is None or not issubclass(mapper.inherits.class_, owner):
                assert isinstance(mapper.local_table, Table)
                self.add_to(mapper.local_table)

        event.listen(owner, "after_mapper_constructed", add, propagate=True)

    def __get__(self, instance: object, owner: Any) -> _Bound:
        mapper = inspect(owner, raiseerr=False)
        for table in getattr(mapper, "tables", ()):
            if self in declared(table):
                return self._bind(table, mapper)
        # Declarative reads class attributes before there is a table.
        return self  # type: ignore[return-value]


class Weighted(Declaration[WeightedColumn]):
    """Weighted search on a vector column as it is and, with `index`, an index on its vectors.

    `fields` names consecutive runs of the vector. `dims` is for a column whose type has no width.
    The other options are those of `cdr.create_index`.
    """

    def __init__(
        self,
        column: str,
        *,
        fields: Mapping[str, int] | None = None,
        index: bool = False,
        dims: int | None = None,
        field_graphs: bool | None = None,
        m: int | None = None,
        ef_construction: int | None = None,
        compact: bool | None = None,
        portable: bool | None = None,
    ) -> None:
        self.fields = dict(fields) if fields else None
        self.dims = dims
        options = IndexOptions(
            "originals", self.fields, None, field_graphs, m, ef_construction, compact, portable
        )
        super().__init__(column, index, options)

    def _type_width(self, table: Table) -> int | None:
        return getattr(Target(table).column_named(self.column).type, "dim", None)

    def _coordinates(self, table: Table) -> Coordinates | None:
        label, width = f'column "{self.column}"', self._type_width(table)
        if width and self.dims not in (None, width):
            raise InvalidInputError(f"dims is {self.dims}, but {label} has {width} dimensions")
        dims = width or self.dims or (self.fields and sum(self.fields.values()))
        return Coordinates(dims, self.fields, label) if dims else None

    def _bind(self, table: Table, mapper: Mapper[Any] | None) -> WeightedColumn:
        coordinates = self._coordinates(table)
        return WeightedColumn(table, self.column, coordinates, _entity=mapper, _indexed=self.index)

    def _index_options(self, table: Table) -> IndexOptions:
        coordinates = self._coordinates(table)
        if coordinates is None or self._type_width(table):
            return self._options
        return replace(self._options, dims=coordinates.dims)


class Sketch(Declaration[SketchColumns]):
    """The sketches of `column` under a named matrix and, with `index`, their index.

    The paired columns join the table but not the mapper: the database fills them, and loading an
    object never fetches them.
    """

    def __init__(
        self, column: str, matrix: Matrix, *, index: bool = False, portable: bool | None = None
    ) -> None:
        if matrix.name is None:
            raise InvalidInputError("a matrix needs a name to be registered: pass name=…")
        check_name("column", f"{column}_re")
        super().__init__(column, index, IndexOptions(portable=portable))
        self.matrix = matrix

    @property
    def column_names(self) -> tuple[str, str]:
        return f"{self.column}_re", f"{self.column}_im"

    def _bind(self, table: Table, mapper: Mapper[Any] | None) -> SketchColumns:
        return SketchColumns(
            table, self.column, self.column_names, self.matrix, _entity=mapper, _indexed=self.index
        )

    def _extend(self, table: Table) -> None:
        for name in self.column_names:
            table.append_column(Column(name, VECTOR(self.matrix.width)), replace_existing=True)

    def _before_create(self, table: Table, connection: Connection, **_: Any) -> None:
        super()._before_create(table, connection)
        connection.execute(Script(registry.create_matrix_statement(self.matrix)))

    def _after_create(self, table: Table, connection: Connection, **_: Any) -> None:
        connection.execute(self._call("attach", table, f", {literal(self.matrix.name)}"))
        super()._after_create(table, connection)


class Space(Declaration[SpaceColumns]):
    """A space over some of the table's columns and, with `index`, its index.

    `fields` is what `cdr.create_space` takes. The other options are those of `cdr.create_index`.
    """

    def __init__(
        self,
        name: str,
        fields: Mapping[str, str | Mapping[str, Any]],
        *,
        index: bool = False,
        field_graphs: bool | None = None,
        m: int | None = None,
        ef_construction: int | None = None,
        compact: bool | None = None,
        portable: bool | None = None,
    ) -> None:
        options = IndexOptions(
            field_graphs=field_graphs,
            m=m,
            ef_construction=ef_construction,
            compact=compact,
            portable=portable,
        )
        super().__init__(check_name("space", name), index, options)
        self.fields = full_definition(fields)

    def _source_columns(self) -> list[str]:
        return [name for field in self.fields.values() for name in columns_of(field)]

    def _bind(self, table: Table, mapper: Mapper[Any] | None) -> SpaceColumns:
        return SpaceColumns(table, self.column, self.fields, _entity=mapper, _indexed=self.index)

    def _after_create(self, table: Table, connection: Connection, **_: Any) -> None:
        connection.execute(
            self._call("create_space", table, f", {literal(json.dumps(self.fields))}")
        )
        super()._after_create(table, connection)


def declared(table: FromClause) -> list[Declaration[Any]]:
    return [found for c in table.columns for found in getattr(c, "info", {}).get(_INFO_KEY, ())]
