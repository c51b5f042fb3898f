"""The migration operations. Each is one statement with literal values, so all work offline."""

from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self, TypeVar

from alembic.autogenerate import renderers
from alembic.autogenerate.api import AutogenContext
from alembic.operations import MigrateOperation, Operations

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.store.connection.session import literal, quote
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
class Uninstall(CdrOp, method="cdr_uninstall"):
    def statement(self) -> str:
        return scripts.uninstall_script()

    def reverse(self) -> CdrOp:
        return Install()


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
        return f"SELECT cdr.drop_matrix({literal(self.name)})"

    def reverse(self) -> CdrOp:
        return CreateMatrix(_known(self.existing))


@dataclass
class _ColumnOp(CdrOp):
    table: str
    column: str
    schema: str | None = field(default=None, kw_only=True)

    def _call(self, function: str, *more: object) -> str:
        values = quote(self.schema, self.table), self.column, *more
        return f"SELECT cdr.{function}({', '.join(map(literal, values))})"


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
    def statement(self) -> str:
        return self._call("create_index")

    def reverse(self) -> CdrOp:
        return DropIndex(self.table, self.column, schema=self.schema)


@dataclass
class DropIndex(_ColumnOp, method="cdr_drop_index"):
    def statement(self) -> str:
        return self._call("drop_index")

    def reverse(self) -> CdrOp:
        return CreateIndex(self.table, self.column, schema=self.schema)


def _known(matrix: _T | None) -> _T:
    if matrix is None:
        raise InvalidInputError("this operation cannot be reversed without its existing matrix")
    return matrix
