"""The migration operations. Each is one statement with literal values, so all work offline."""

import json
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self, TypeVar

from alembic.autogenerate import renderers
from alembic.autogenerate.api import AutogenContext
from alembic.operations import MigrateOperation, Operations
from alembic.operations.ops import AlterColumnOp

from cdr_pg.errors import InvalidInputError
from cdr_pg.orm import statements
from cdr_pg.orm.definitions import IndexOptions
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.store.connection.session import quote
from cdr_pg.store.schema import registry, scripts

_T = TypeVar("_T")


class CdrOp(MigrateOperation):
    """`method` is the operation's name on `op`."""

    method: ClassVar[str]

    def statement(self) -> str:
        raise NotImplementedError

    def arguments(self) -> dict[str, Any]:
        """What autogenerate writes: the fields that differ from their defaults."""
        pairs = ((f, getattr(self, f.name)) for f in fields(self))  # type: ignore[arg-type]
        return {f.name: value for f, value in pairs if value != f.default}

    def to_diff_tuple(self) -> tuple[str, dict[str, Any]]:
        return self.method, self.arguments()

    @classmethod
    def from_call(cls, *arguments: Any, **keywords: Any) -> Self:
        return cls(*arguments, **keywords)

    def __init_subclass__(cls, method: str | None = None) -> None:
        if method is None:
            return

        def call(
            cls: type[CdrOp], operations: Operations, *arguments: Any, **keywords: Any
        ) -> None:
            operations.invoke(cls.from_call(*arguments, **keywords))

        cls.method = call.__name__ = method
        setattr(cls, method, classmethod(call))
        Operations.register_operation(method)(cls)


@Operations.implementation_for(CdrOp)
def _run(operations: Operations, operation: CdrOp) -> None:
    context = operations.get_context()
    if context.as_sql:
        context.impl.static_output(operation.statement().rstrip(";\n") + ";")
    else:
        operations.get_bind().exec_driver_sql(
            operation.statement(), execution_options={"no_parameters": True}
        )


@renderers.dispatch_for(CdrOp)
def _render(context: AutogenContext, operation: CdrOp) -> str:
    context.imports.add("import cdr_pg.alembic  # noqa: F401")
    arguments = ", ".join(f"{name}={value!r}" for name, value in operation.arguments().items())
    prefix = context.opts.get("alembic_module_prefix") or ""
    return f"{prefix}{operation.method}({arguments})"


@dataclass
class Install(CdrOp, method="cdr_install"):
    def statement(self) -> str:
        return scripts.install_script()

    def reverse(self) -> CdrOp:
        return Uninstall()


@dataclass
class Upgrade(Install):
    """The same script. A downgrade keeps the newer schema, which serves every earlier revision."""

    def reverse(self) -> MigrateOperation:  # type: ignore[override]
        return _KeepSchema()


class _KeepSchema(MigrateOperation):
    def reverse(self) -> MigrateOperation:
        return Upgrade()

    def to_diff_tuple(self) -> tuple[str]:
        return ("cdr_keep_schema",)


@renderers.dispatch_for(_KeepSchema)
def _render_nothing(context: AutogenContext, _: _KeepSchema) -> list[str]:
    return []


@dataclass
class Uninstall(CdrOp, method="cdr_uninstall"):
    def statement(self) -> str:
        return scripts.uninstall_script()

    def reverse(self) -> CdrOp:
        return Install()


@dataclass
class InstallNative(CdrOp, method="cdr_install_native"):
    def statement(self) -> str:
        return statements.INSTALL_NATIVE

    def reverse(self) -> CdrOp:
        return UninstallNative()


@dataclass
class UninstallNative(CdrOp, method="cdr_uninstall_native"):
    def statement(self) -> str:
        return statements.UNINSTALL_NATIVE

    def reverse(self) -> CdrOp:
        return InstallNative()


@dataclass
class CreateMatrix(CdrOp, method="cdr_create_matrix"):
    matrix: Matrix

    @classmethod
    def from_call(cls, name: str, **definition: Any) -> Self:
        return cls(Matrix(name=name, **definition))

    def arguments(self) -> dict[str, Any]:
        return {"name": self.matrix.name, **self.matrix._arguments()}

    def statement(self) -> str:
        return registry.create_matrix_statement(self.matrix)

    def reverse(self) -> CdrOp:
        return DropMatrix(str(self.matrix.name), self.matrix)


@dataclass
class DropMatrix(CdrOp, method="cdr_drop_matrix"):
    name: str
    existing: Matrix | None = None

    def arguments(self) -> dict[str, Any]:
        return {"name": self.name}

    def statement(self) -> str:
        return statements.call("drop_matrix", self.name)

    def reverse(self) -> CdrOp:
        return CreateMatrix(_known(self.existing))


@dataclass
class _ColumnOp(CdrOp):
    table: str
    column: str
    schema: str | None = field(default=None, kw_only=True)

    def _call(self, function: str, *more: object, named: str = "") -> str:
        return statements.call(
            function, quote(self.schema, self.table), self.column, *more, named=named
        )


@dataclass
class Attach(_ColumnOp, method="cdr_attach"):
    matrix: str
    fill: bool = True

    def statement(self) -> str:
        return self._call("attach", self.matrix, self.fill)

    def reverse(self) -> CdrOp:
        return Detach(self.table, self.column, self.matrix, schema=self.schema)


@dataclass
class Detach(_ColumnOp, method="cdr_detach"):
    existing_matrix: str | None = None

    def statement(self) -> str:
        return self._call("detach")

    def reverse(self) -> CdrOp:
        return Attach(self.table, self.column, _known(self.existing_matrix), schema=self.schema)


@dataclass
class Move(_ColumnOp, method="cdr_move"):
    matrix: str
    existing_matrix: str | None = None

    def statement(self) -> str:
        return self._call("move", self.matrix)

    def reverse(self) -> CdrOp:
        back = _known(self.existing_matrix)
        return Move(self.table, self.column, back, self.matrix, schema=self.schema)


@dataclass
class CreateIndex(_ColumnOp, method="cdr_create_index"):
    options: IndexOptions = field(default_factory=IndexOptions)

    @classmethod
    def from_call(
        cls, table: str, column: str, *, schema: str | None = None, **options: Any
    ) -> Self:
        return cls(table, column, IndexOptions(**options), schema=schema)

    def arguments(self) -> dict[str, Any]:
        return _without(super().arguments(), "options") | self.options.given()

    def statement(self) -> str:
        return self._call("create_index", named=self.options.as_sql())

    def reverse(self) -> CdrOp:
        return DropIndex(self.table, self.column, self.options, schema=self.schema)


@dataclass
class DropIndex(_ColumnOp, method="cdr_drop_index"):
    existing: IndexOptions = field(default_factory=IndexOptions)

    def arguments(self) -> dict[str, Any]:
        return _without(super().arguments(), "existing")

    def statement(self) -> str:
        return self._call("drop_index")

    def reverse(self) -> CdrOp:
        return CreateIndex(self.table, self.column, self.existing, schema=self.schema)


@dataclass
class CreateSpace(CdrOp, method="cdr_create_space"):
    table: str
    name: str
    fields: dict[str, Any]
    schema: str | None = field(default=None, kw_only=True)

    def statement(self) -> str:
        values = quote(self.schema, self.table), self.name, json.dumps(self.fields)
        return statements.call("create_space", *values)

    def reverse(self) -> CdrOp:
        return DropSpace(self.table, self.name, self.fields, schema=self.schema)


@dataclass
class DropSpace(CdrOp, method="cdr_drop_space"):
    table: str
    name: str
    existing_fields: dict[str, Any] | None = None
    schema: str | None = field(default=None, kw_only=True)

    def arguments(self) -> dict[str, Any]:
        return _without(super().arguments(), "existing_fields")

    def statement(self) -> str:
        return statements.call("drop_space", quote(self.schema, self.table), self.name)

    def reverse(self) -> CdrOp:
        return CreateSpace(self.table, self.name, _known(self.existing_fields), schema=self.schema)


class RenameColumn(AlterColumnOp):
    """Alembic never writes a rename itself, so its own operation cannot reverse one."""

    def reverse(self) -> AlterColumnOp:
        return RenameColumn(
            self.table_name, str(self.modify_name), modify_name=self.column_name, schema=self.schema
        )

    def to_diff_tuple(self) -> Any:
        return "rename_column", self.schema, self.table_name, self.column_name, self.modify_name


def _without(arguments: dict[str, Any], left_out: str) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name != left_out}


def _known(existing: _T | None) -> _T:
    if existing is None:
        raise InvalidInputError("this operation cannot be reversed without what it replaces")
    return existing
