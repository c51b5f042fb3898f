"""The constructs that SQLAlchemy lacks."""

from typing import Any

from sqlalchemy import (
    ColumnElement,
    Double,
    FromClause,
    Select,
    Table,
    TableValuedAlias,
    literal_column,
)
from sqlalchemy.dialects.postgresql import REGCLASS
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.schema import ExecutableDDLElement
from sqlalchemy.sql.compiler import DDLCompiler, SQLCompiler
from sqlalchemy.sql.visitors import InternalTraversal


def as_expression(value: object) -> ColumnElement[Any] | None:
    """`value` as SQL if it is that already: a parameter, a column or a subquery."""
    if hasattr(value, "__clause_element__"):
        value = value.__clause_element__()
    if isinstance(value, Select):
        return value.scalar_subquery()
    return value if isinstance(value, ColumnElement) else None


def expressions_among(values: dict[str, Any]) -> dict[str, ColumnElement[Any]]:
    found = {name: as_expression(value) for name, value in values.items()}
    return {name: sql for name, sql in found.items() if sql is not None}


def named_arguments(**values: ColumnElement[Any]) -> list[ColumnElement[Any]]:
    """A function's arguments in the form `name => value`."""
    return [literal_column(name).op("=>")(value) for name, value in values.items()]


class TableName(ColumnElement[Any]):
    """A table as a regclass value, which follows `schema_translate_map`."""

    inherit_cache = True
    type = REGCLASS()
    _traverse_internals = [("_name", InternalTraversal.dp_plain_obj)]  # noqa: RUF012

    def __init__(self, table: Table) -> None:
        self._table = table
        self._name = table.schema, table.name


@compiles(TableName)
def _compile_table_name(element: TableName, compiler: SQLCompiler, **_: Any) -> str:
    name = compiler.preparer.format_table(element._table)
    return "'{}'::regclass".format(name.replace("'", "''"))


class WholeRow(ColumnElement[Any]):
    """The row that a column belongs to. The column tells the ORM whose row it is."""

    inherit_cache = True
    _traverse_internals = [("column", InternalTraversal.dp_clauseelement)]  # noqa: RUF012

    def __init__(self, column: ColumnElement[Any]) -> None:
        self.column = column
        self._propagate_attrs = column._propagate_attrs

    @property
    def _from_objects(self) -> list[FromClause]:
        return self.column._from_objects


@compiles(WholeRow)
def _compile_whole_row(element: WholeRow, compiler: SQLCompiler, **options: Any) -> str:
    return compiler.process(element.column.table.table_valued(), **options) + ".*"


class Score(ColumnElement[float]):
    """A call of a scoring function, which reads a probe that belongs in FROM."""

    inherit_cache = True
    type = Double()
    _traverse_internals = [  # noqa: RUF012
        ("call", InternalTraversal.dp_clauseelement),
        ("probe", InternalTraversal.dp_clauseelement),
    ]

    def __init__(self, call: ColumnElement[Any], probe: TableValuedAlias) -> None:
        self.call = call
        self.probe = probe
        # A statement that selects only a score of a model is still an ORM statement.
        self._propagate_attrs = call._propagate_attrs

    @property
    def _from_objects(self) -> list[FromClause]:
        return self.call._from_objects


@compiles(Score)
def _compile_score(element: Score, compiler: SQLCompiler, **options: Any) -> str:
    call = compiler.process(element.call, **options)
    in_from = compiler.stack[-1]["correlate_froms"] if compiler.stack else ()
    if any(getattr(item, "name", None) == element.probe.name for item in in_from):
        return call
    # ORDER BY adds nothing to FROM. In a subquery, the probe is still built only once.
    return f"(SELECT {call} FROM {compiler.process(element.probe, asfrom=True)})"


class Script(ExecutableDDLElement):
    """Finished SQL, in which neither a colon nor a percent sign marks a parameter."""

    def __init__(self, *parts: str | TableName) -> None:
        self.parts = parts


@compiles(Script)
def _compile_script(element: Script, compiler: DDLCompiler, **_: Any) -> str:
    percent = "%%" if compiler.dialect.paramstyle in ("format", "pyformat") else "%"
    return "".join(
        part.replace("%", percent) if isinstance(part, str) else compiler.sql_compiler.process(part)
        for part in element.parts
    )
