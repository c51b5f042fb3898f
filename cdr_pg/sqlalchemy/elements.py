"""Two small constructs that SQLAlchemy lacks."""

from typing import Any

from sqlalchemy import ColumnElement, Table
from sqlalchemy.dialects.postgresql import REGCLASS
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.schema import ExecutableDDLElement
from sqlalchemy.sql.compiler import DDLCompiler, SQLCompiler
from sqlalchemy.sql.visitors import InternalTraversal


class TableName(ColumnElement[Any]):
    """A table as a regclass value, which follows `schema_translate_map`."""

    inherit_cache = True
    type = REGCLASS()
    _traverse_internals = [("_table", InternalTraversal.dp_plain_obj)]  # noqa: RUF012

    def __init__(self, table: Table) -> None:
        self._table = table


@compiles(TableName)
def _compile_table_name(element: TableName, compiler: SQLCompiler, **_: Any) -> str:
    name = compiler.preparer.format_table(element._table)
    return "'{}'::regclass".format(name.replace("'", "''"))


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
