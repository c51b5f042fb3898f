"""Migration operations. They leave Django's model state alone, so `makemigrations` is quiet.

No argument is keyword-only, because `squashmigrations` would silently leave it out.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias, TypeVar

from django.core.exceptions import FieldDoesNotExist
from django.db import NotSupportedError, router
from django.db.migrations.operations.base import Operation, OperationCategory

from cdr_pg.orm import statements
from cdr_pg.orm.definitions import IndexOptions, full_definition
from cdr_pg.store.connection.session import check_name
from cdr_pg.store.schema import scripts

_T = TypeVar("_T")
# The order of fields matters, and Django sorts a dict when it writes a migration. So it gets pairs.
_Ordered: TypeAlias = Mapping[str, _T] | Iterable[tuple[str, _T]]


class Install(Operation):
    """Installs the schema `cdr` and, with `native`, the extension cdr_native.

    It also upgrades. Say `upgrade=True` in all but the first, so that going back keeps the schema.
    """

    category = OperationCategory.ADDITION

    def __init__(self, native: bool = False, upgrade: bool = False) -> None:
        self.native = native
        self.upgrade = upgrade

    def describe(self) -> str:
        return f"{'Upgrade' if self.upgrade else 'Install'} cdr_pg"

    def state_forwards(self, app_label: str, state: Any) -> None:
        pass

    def database_forwards(
        self, app_label: str, editor: Any, from_state: Any, to_state: Any
    ) -> None:
        if router.allow_migrate(editor.connection.alias, app_label):
            _run(editor, [scripts.install_script()])
            _run(editor, [statements.INSTALL_NATIVE] if self.native else [])

    def database_backwards(
        self, app_label: str, editor: Any, from_state: Any, to_state: Any
    ) -> None:
        if router.allow_migrate(editor.connection.alias, app_label) and not self.upgrade:
            _run(editor, [scripts.uninstall_script()])
            _run(editor, [statements.UNINSTALL_NATIVE] if self.native else [])


class _OnModel(Operation):
    """Creates something on a model's table or, if its category is REMOVAL, drops it."""

    category = OperationCategory.ADDITION
    what: str

    def __init__(self, model_name: str, name: str) -> None:
        self.model_name = model_name
        self.name = name

    def describe(self) -> str:
        verb = "Create" if self.category == OperationCategory.ADDITION else "Drop"
        return f"{verb} {self.what} {self.name} on model {self.model_name}"

    def state_forwards(self, app_label: str, state: Any) -> None:
        pass

    def database_forwards(
        self, app_label: str, editor: Any, from_state: Any, to_state: Any
    ) -> None:
        self._apply(app_label, editor, to_state, self.category == OperationCategory.ADDITION)

    def database_backwards(
        self, app_label: str, editor: Any, from_state: Any, to_state: Any
    ) -> None:
        self._apply(app_label, editor, to_state, self.category == OperationCategory.REMOVAL)

    def _apply(self, app_label: str, editor: Any, state: Any, creates: bool) -> None:
        model = state.apps.get_model(app_label, self.model_name)
        if self.allow_migrate_model(editor.connection.alias, model):
            table = editor.quote_name(model._meta.db_table)
            _run(
                editor, self._create(editor, model, table) if creates else self._drop(model, table)
            )

    def _create(self, editor: Any, model: Any, table: str) -> list[str]:
        raise NotImplementedError

    def _drop(self, model: Any, table: str) -> list[str]:
        raise NotImplementedError


class CreateSpace(_OnModel):
    """`fields` is what `cdr.create_space` takes, and may name the model's fields for columns."""

    what = "space"

    def __init__(
        self, model_name: str, name: str, fields: _Ordered[str | Mapping[str, Any]]
    ) -> None:
        super().__init__(model_name, check_name("space", name))
        self.fields = dict(fields)

    def deconstruct(self) -> tuple[str, list[Any], dict[str, Any]]:
        return type(self).__name__, [self.model_name, self.name, list(self.fields.items())], {}

    def _create(self, editor: Any, model: Any, table: str) -> list[str]:
        definition = full_definition(self.fields)
        for field in definition.values():
            for key in field.keys() & {"column", "of"}:
                field[key] = column_of(model, field[key])
            if "columns" in field:
                field["columns"] = [column_of(model, name) for name in field["columns"]]
        return [statements.call("create_space", table, self.name, json.dumps(definition))]

    def _drop(self, model: Any, table: str) -> list[str]:
        return [statements.call("drop_space", table, self.name)]


class DropSpace(CreateSpace):
    """Drops a space and its index. `fields` is for the way back."""

    category = OperationCategory.REMOVAL


class CreateIndex(_OnModel):
    """The index of a vector field or a space. The options are those of `cdr.create_index`.

    `concurrently` lets writes go on, and needs a migration with `atomic = False`.
    """

    what = "search index for"

    def __init__(
        self,
        model_name: str,
        name: str,
        fields: _Ordered[int] | None = None,
        dims: int | None = None,
        field_graphs: bool | None = None,
        m: int | None = None,
        ef_construction: int | None = None,
        compact: bool | None = None,
        portable: bool | None = None,
        concurrently: bool = False,
    ) -> None:
        super().__init__(model_name, name)
        self.concurrently = concurrently
        self.options = IndexOptions(
            None,
            dict(fields) if fields else None,
            dims,
            field_graphs,
            m,
            ef_construction,
            compact,
            portable,
        )

    def deconstruct(self) -> tuple[str, list[Any], dict[str, Any]]:
        options = self.options.given() | ({"concurrently": True} if self.concurrently else {})
        if self.options.fields:
            options["fields"] = list(self.options.fields.items())
        return type(self).__name__, [self.model_name, self.name], options

    def _create(self, editor: Any, model: Any, table: str) -> list[str]:
        target, named = (table, column_of(model, self.name)), self.options.as_sql()
        # The steps of a concurrent build depend on the data, so `sqlmigrate` cannot show them.
        if not self.concurrently or editor.collect_sql:
            return [statements.call("create_index", *target, named=named)]
        if editor.connection.in_atomic_block:
            raise NotSupportedError("a concurrent build needs a migration with atomic = False")
        with editor.connection.cursor() as cursor:
            cursor.execute(statements.call("index_statements", *target, named=named))
            return [step for (step,) in cursor.fetchall()]

    def _drop(self, model: Any, table: str) -> list[str]:
        return [statements.call("drop_index", table, column_of(model, self.name))]


class DropIndex(CreateIndex):
    """The options are for the way back."""

    category = OperationCategory.REMOVAL


def column_of(model: Any, name: str) -> str:
    """The column of a model's field. Any other name, such as a space's, stands for itself."""
    try:
        return getattr(model._meta.get_field(name), "column", None) or name
    except FieldDoesNotExist:
        return name


def _run(editor: Any, steps: Iterable[str]) -> None:
    for step in steps:
        editor.execute(step.rstrip(), params=None)
