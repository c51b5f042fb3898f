"""Changing the width of a vector column, which PostgreSQL refuses without a USING clause."""

from typing import Any

from alembic.autogenerate import renderers
from alembic.autogenerate.api import AutogenContext
from alembic.operations.ops import AlterColumnOp
from pgvector.sqlalchemy import HALFVEC, VECTOR

from cdr_pg.store.connection.session import quote


class ChangeWidth(AlterColumnOp):
    """Alembic's `alter_column`, written so that stored vectors are cut or padded with zeros."""

    def reverse(self) -> AlterColumnOp:
        return with_conversion(super().reverse())


def _width(kind: Any) -> int | None:
    return kind.dim if isinstance(kind, VECTOR | HALFVEC) else None


def with_conversion(change: AlterColumnOp) -> AlterColumnOp:
    """A `ChangeWidth` if the change is one, and otherwise the change itself."""
    old, new = _width(change.existing_type), _width(change.modify_type)
    if not old or not new or old == new:
        return change
    converting = ChangeWidth(change.table_name, change.column_name)
    vars(converting).update(vars(change))
    return converting


@renderers.dispatch_for(ChangeWidth)
def _render(context: AutogenContext, change: ChangeWidth) -> list[str]:
    column, width = quote(change.column_name), _width(change.modify_type)
    padded = f"{column}::real[] || array_fill(0::real, ARRAY[{width}])"
    using = f"CASE WHEN {column} IS NOT NULL THEN ({padded})[1:{width}] END"
    call = renderers.dispatch(AlterColumnOp)(context, change).removesuffix(")")
    return [
        "# Stored vectors are cut or padded with zeros. postgresql_using='NULL' discards them.",
        f"{call},\n           postgresql_using={using!r})",
    ]
