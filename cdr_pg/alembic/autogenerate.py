"""Autogenerate: Alembic's own comparison runs first, and this one amends its result."""

import re
from collections.abc import Iterator
from typing import Any

from alembic.autogenerate import comparators, renderers
from alembic.autogenerate.api import AutogenContext
from alembic.operations import MigrateOperation, ops
from alembic.util import DispatchPriority, PriorityDispatchResult
from sqlalchemy import Connection

from cdr_pg.alembic import operations, state
from cdr_pg.alembic.operations import CdrOp
from cdr_pg.alembic.state import State, TableKey

_CONSTRAINT = re.compile(r"cdr_[0-9a-f]{16}_\d+")


class _ImportPgvector(MigrateOperation):
    """Alembic writes pgvector's types by their full names, but does not import them."""

    def reverse(self) -> MigrateOperation:
        return self

    def to_diff_tuple(self) -> tuple[str]:
        return ("import_pgvector",)


@renderers.dispatch_for(_ImportPgvector)
def _render_import(context: AutogenContext, _: _ImportPgvector) -> list[str]:
    context.imports.add("import pgvector.sqlalchemy")
    return []


@comparators.dispatch_for("autogenerate", qualifier="postgresql", priority=DispatchPriority.LAST)
def _amend(context: AutogenContext, upgrade: ops.UpgradeOps) -> PriorityDispatchResult:
    connection = context.connection
    assert connection is not None
    tables = [
        t
        for t in context.sorted_tables
        if context.run_object_filters(t, t.name, "table", False, None)
    ]
    wanted, found = state.from_models(connection, tables), state.from_database(connection)
    for matrix in found.matrices.values():
        if matrix.name in wanted.matrices:
            wanted.add_matrix(matrix)

    in_scope = {state.table_key(connection, table.schema, table.name) for table in tables} | {
        state.table_key(connection, op.schema, op.table_name)
        for op in upgrade.ops
        if isinstance(op, ops.DropTableOp)
    }
    theirs = [op for op in upgrade.ops if _strip(connection, op, wanted, found)]
    upgrade.ops[:] = [*_before(wanted, found, in_scope), *theirs, *_after(wanted, found, in_scope)]
    if any(type(kind).__module__.startswith("pgvector.") for kind in _column_types(theirs)):
        upgrade.ops.append(_ImportPgvector())
    return PriorityDispatchResult.CONTINUE


def _strip(connection: Connection, op: Any, *states: State) -> bool:
    """Take what cdr_pg manages out of one of Alembic's operations; False if nothing is left."""
    if not isinstance(op, ops.CreateTableOp | ops.DropTableOp | ops.ModifyTableOps):
        return True
    key = state.table_key(connection, op.schema, op.table_name)
    owned = set().union(*(s.owned.get(key, ()) for s in states))

    def is_ours(item: Any) -> bool:
        item = getattr(item, "column", item)
        attributes = "name", "column_name", "index_name", "constraint_name"
        names = (str(getattr(item, attribute, "")) for attribute in attributes)
        return any(name in owned or _CONSTRAINT.fullmatch(name) for name in names)

    if isinstance(op, ops.ModifyTableOps):
        op.ops[:] = [inner for inner in op.ops if not is_ours(inner)]
        return bool(op.ops)
    if creation := (op if isinstance(op, ops.CreateTableOp) else op._reverse):
        creation.columns = [item for item in creation.columns if not is_ours(item)]
    return True


def _column_types(changes: list[Any]) -> Iterator[Any]:
    for op in changes:
        if isinstance(op, ops.ModifyTableOps):
            yield from _column_types(op.ops)
        elif isinstance(op, ops.AlterColumnOp):
            yield from (op.existing_type, op.modify_type)
        else:
            adding = op.reverse() if isinstance(op, ops.DropTableOp | ops.DropColumnOp) else op
            for column in getattr(adding, "columns", [getattr(adding, "column", None)]):
                kind = getattr(column, "type", None)
                yield getattr(kind, "item_type", kind)


def _before(wanted: State, found: State, in_scope: set[TableKey]) -> Iterator[CdrOp]:
    if wanted.attachments and not found.installed:
        yield operations.Install()
    for ((schema, table), column), old in found.attachments.items():
        if (schema, table) in in_scope:
            new = wanted.attachments.get(((schema, table), column))
            if old.indexed and not (new and new.indexed):
                yield operations.DropIndex(table, column, schema=schema)
            if new is None:
                yield operations.Detach(table, column, old.matrix, schema=schema)


def _after(wanted: State, found: State, in_scope: set[TableKey]) -> Iterator[CdrOp]:
    for name, matrix in wanted.matrices.items():
        if name not in found.matrices:
            yield operations.CreateMatrix(matrix)
    for ((schema, table), column), new in wanted.attachments.items():
        old = found.attachments.get(((schema, table), column))
        if old is None:
            yield operations.Attach(table, column, new.matrix, schema=schema)
        elif old.matrix != new.matrix:
            yield operations.Move(table, column, new.matrix, old.matrix, schema=schema)
        if new.indexed and not (old and old.indexed):
            yield operations.CreateIndex(table, column, schema=schema)

    # Only a matrix that this migration leaves unused is dropped.
    ours = {old.matrix for (key, _), old in found.attachments.items() if key in in_scope}
    others = {old.matrix for (key, _), old in found.attachments.items() if key not in in_scope}
    for name in sorted(ours - others - found.pinned - wanted.matrices.keys()):
        yield operations.DropMatrix(name, found.matrices[name])
