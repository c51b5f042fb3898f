"""Autogenerate: Alembic's own comparison runs first, and this one amends its result."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

from alembic.autogenerate import comparators, renderers
from alembic.autogenerate.api import AutogenContext
from alembic.operations import MigrateOperation, ops
from alembic.util import DispatchPriority, PriorityDispatchResult
from sqlalchemy import Table

from cdr_pg.alembic import operations
from cdr_pg.alembic.catalog import Catalog
from cdr_pg.alembic.changes import Changes
from cdr_pg.alembic.state import Place, State, from_models
from cdr_pg.alembic.widths import with_conversion
from cdr_pg.embedding import is_digest_column
from cdr_pg.sqlalchemy.declaration import declared

_CONSTRAINT = re.compile(r"cdr_[0-9a-f]{16}_\d+")
_NATIVE_CLASS = re.compile(r"\b(vector|halfvec)_(weighted|compact)_ops\b")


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


@comparators.dispatch_for("autogenerate", qualifier="postgresql", priority=DispatchPriority.FIRST)
def _hide(context: AutogenContext, _: ops.UpgradeOps) -> PriorityDispatchResult:
    """Keep Alembic from seeing our tables and indexes, as an `include_name` hook would."""
    assert context.connection is not None
    catalog = Catalog(context.connection)
    own_indexes = catalog.own_indexes()

    def is_shown(name: str | None, kind: str, parents: Any) -> bool:
        if kind == "schema":
            return name != "cdr"
        if kind == "table":  # the search_path may show them as tables of the default schema
            return catalog.key(parents["schema_name"], str(name))[0] != "cdr"
        if kind == "index":
            schema, _ = catalog.key(parents["schema_name"], parents["table_name"])
            return (schema, name) not in own_indexes
        return True

    context._name_filters = [*context._name_filters, is_shown]
    return PriorityDispatchResult.CONTINUE


@comparators.dispatch_for("autogenerate", qualifier="postgresql", priority=DispatchPriority.LAST)
def _amend(context: AutogenContext, upgrade: ops.UpgradeOps) -> PriorityDispatchResult:
    assert context.connection is not None
    catalog = Catalog(context.connection)
    tables = {
        catalog.key(table.schema, table.name): table
        for table in context.sorted_tables
        if context.run_object_filters(table, table.name, "table", False, None)
    }
    wanted, found = from_models(tables), catalog.state()
    for matrix in found.matrices.values():
        if matrix.name in wanted.matrices:
            wanted.add_matrix(matrix)

    theirs = [op for op in upgrade.ops if _strip(catalog, op, wanted, found)]
    retyped = set()
    for place, steps, number in _alterations(catalog, theirs):
        retyped.add(place)
        if any(place[1] in ours._source_columns() for ours in declared(tables[place[0]])):
            steps[number] = with_conversion(steps[number])
    dropped = [op for op in theirs if isinstance(op, ops.DropTableOp)]
    schemas = {catalog.key(op.schema, op.table_name): op.schema for op in dropped}
    schemas |= {key: table.schema for key, table in tables.items()}
    changes = Changes(wanted, found, schemas, retyped)
    before, after = list(changes.before()), list(changes.after())

    if before or any(map(declared, tables.values())):
        if not catalog.installed:
            before.insert(0, operations.Install())
        elif catalog.is_outdated():
            before.insert(0, operations.Upgrade())
    if any(map(_needs_native, tables.values())) and not found.has_native:
        before.insert(0, operations.InstallNative())
    upgrade.ops[:] = [*before, *theirs, *after]
    if any(type(kind).__module__.startswith("pgvector.") for kind in _column_types(theirs)):
        upgrade.ops.append(_ImportPgvector())
    return PriorityDispatchResult.CONTINUE


def _needs_native(table: Table) -> bool:
    """Whether an index of the model's own names one of cdr_native's operator classes."""
    classes = (index.dialect_options["postgresql"]["ops"].values() for index in table.indexes)
    return any(map(_NATIVE_CLASS.search, chain.from_iterable(classes)))


def _alterations(catalog: Catalog, theirs: list[Any]) -> Iterator[tuple[Place, list[Any], int]]:
    """Each column that changes its type, and the list and position of its operation."""
    for op in theirs:
        for number, inner in enumerate(op.ops if isinstance(op, ops.ModifyTableOps) else ()):
            if isinstance(inner, ops.AlterColumnOp) and inner.modify_type is not None:
                yield (catalog.key(op.schema, op.table_name), inner.column_name), op.ops, number


def _strip(catalog: Catalog, op: Any, *states: State) -> bool:
    """Take the sketch columns and their constraint out of an operation; False if nothing is left.

    They cannot be hidden like indexes, because the models have these columns too.
    """
    if not isinstance(op, ops.CreateTableOp | ops.DropTableOp | ops.ModifyTableOps):
        return True
    key = catalog.key(op.schema, op.table_name)
    owned = set().union(*(s.owned.get(key, ()) for s in states))

    def is_ours(item: Any) -> bool:
        item = getattr(item, "column", item)
        attributes = "name", "column_name", "constraint_name"
        names = (str(getattr(item, attribute, "")) for attribute in attributes)
        return any(name in owned or _CONSTRAINT.fullmatch(name) for name in names)

    def is_digest_dropped(item: Any) -> bool:
        """`embed` adds such a column, and a model need not declare it."""
        return isinstance(item, ops.DropColumnOp) and is_digest_column(item.column_name)

    if isinstance(op, ops.ModifyTableOps):
        op.ops[:] = [inner for inner in op.ops if not (is_ours(inner) or is_digest_dropped(inner))]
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
