"""Turning a statement's filters and joins into the `filter` argument of `cdr.search`."""

import re
from typing import Any

from psycopg.adapt import PyFormat, Transformer
from sqlalchemy import JSON, ColumnElement, Enum, Select, String, Table, select
from sqlalchemy.dialects.postgresql.base import PGCompiler, PGDialect
from sqlalchemy.types import NullType, TypeEngine

from cdr_pg.errors import InvalidInputError
from cdr_pg.store.connection.session import quote

_DIALECT = PGDialect(paramstyle="named")  # type: ignore[no-untyped-call]
_DIALECT.supports_native_decimal = True


class _FilterCompiler(PGCompiler):
    """Each value becomes a reference into $1, the filter's JSON argument, never SQL text."""

    def __init__(self, clause: Any, arguments: dict[str, str | None]) -> None:
        self._arguments = arguments
        super().__init__(_DIALECT, clause, compile_kwargs={"literal_binds": True})

    def render_literal_value(self, value: Any, type_: TypeEngine[Any]) -> str:
        if process := type_.dialect_impl(self.dialect).bind_processor(self.dialect):
            value = process(value)
        key = str(len(self._arguments))
        if value is None or isinstance(value, str):
            self._arguments[key] = value
        else:
            spelled = Transformer().get_dumper(value, PyFormat.TEXT).dump(value)
            self._arguments[key] = bytes(spelled or b"").decode()
        return f"CAST($1 ->> '{key}' AS {self._type_name(type_)})"

    def _type_name(self, type_: TypeEngine[Any]) -> str:
        if isinstance(type_, JSON.JSONIntIndexType):
            return "INTEGER"
        if isinstance(type_, JSON.JSONPathType):
            return "TEXT[]"
        if isinstance(type_, NullType | JSON.JSONElementType):
            return "TEXT"
        if isinstance(type_, String) and not isinstance(type_, Enum):
            return "CITEXT" if type_.__visit_name__ == "CITEXT" else "VARCHAR"
        # A length or precision would cut or round the value before it is compared.
        return re.sub(r"\([\d, ]+\)", "", type_.compile(self.dialect))


def as_filter(
    statement: Select[Any], table: Table, keys: dict[str, ColumnElement[Any]]
) -> tuple[str | None, dict[str, str | None]]:
    if not keys:
        raise InvalidInputError(f'table "{table.name}" has no primary key, which search needs')
    if statement._has_row_limiting_clause or statement._group_by_clauses:
        raise InvalidInputError("search takes a statement without LIMIT, OFFSET or GROUP BY")
    arguments: dict[str, str | None] = {}
    matching = statement.with_only_columns(*keys.values(), maintain_column_froms=True)
    matching = matching.order_by(None)
    text = _FilterCompiler(matching, arguments).string
    # A filter on the table alone is passed bare, so that it can prune partitions and shards.
    bare = _FilterCompiler(select(*keys.values()).select_from(table), {}).string
    if text == bare:
        return None, {}
    if text.startswith(bare + " \nWHERE "):
        return text.removeprefix(bare + " \nWHERE "), arguments
    return f"({', '.join(map(quote, keys))}) IN ({text})", arguments
