"""The constructs that SQLAlchemy lacks."""

from typing import Any

from sqlalchemy import (
    Boolean,
    ColumnElement,
    Double,
    FromClause,
    Integer,
    Select,
    Table,
    TableValuedAlias,
    Text,
    cast,
    literal,
    literal_column,
)
from sqlalchemy.dialects.postgresql import JSONB, REGCLASS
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


def typed(kind: str, value: Any) -> ColumnElement[Any]:
    """A value or an expression, cast to the SQL type with that name. JSON is given as text."""
    if kind == "jsonb":
        return cast(literal(value, Text), JSONB)
    return cast(
        value, {"float8": Double, "integer": Integer, "boolean": Boolean, "text": Text}[kind]
    )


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


class NamedRow(ColumnElement[Any]):
    """A row of some of a table's columns. A whole row would need the right to read them all."""

    inherit_cache = True
    _traverse_internals = [  # noqa: RUF012
        ("names", InternalTraversal.dp_string_list),
        ("values", InternalTraversal.dp_clauseelement_list),
    ]

    def __init__(self, columns: dict[str, ColumnElement[Any]]) -> None:
        self.names, self.values = list(columns), list(columns.values())
        # The columns tell the ORM whose row it is.
        marks = (value._propagate_attrs for value in self.values if value._propagate_attrs)
        self._propagate_attrs = next(marks, self._propagate_attrs)

    @property
    def _from_objects(self) -> list[FromClause]:
        return [source for value in self.values for source in value._from_objects]


@compiles(NamedRow)
def _compile_named_row(row: NamedRow, compiler: SQLCompiler, **options: Any) -> str:
    plain = {name: options[name] for name in options.keys() & {"literal_binds"}}
    columns = ", ".join(
        f"{compiler.process(value, **plain)} AS {compiler.preparer.quote_identifier(name)}"
        for name, value in zip(row.names, row.values, strict=True)
    )
    return f"(SELECT cdr_row FROM (SELECT {columns}) AS cdr_row)"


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
