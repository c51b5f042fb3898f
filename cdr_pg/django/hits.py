"""The expressions by which a query holds a search, and reads its hits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from django.db import NotSupportedError
from django.db.models import BooleanField, Expression
from django.db.models.sql.where import AND, WhereNode

from cdr_pg.orm.searches import Options
from cdr_pg.store.search.options import Arguments

DISTANCE, RANK = "cdr_hit.cdr_distance", "cdr_hit.cdr_rank"


@dataclass(frozen=True, eq=False)
class Search:
    """`model` owns the searched table. A space has no `field`, and `ask` gives its question."""

    model: Any
    field: Any
    options: Options
    arguments: Arguments
    ask: Callable[[Any], Arguments] | None


class HitColumn(Expression):
    def __init__(self, sql: str, output_field: Any) -> None:
        super().__init__(output_field)
        self.sql = sql

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, list[Any]]:
        return self.sql, []


class IsHit(Expression):
    """The condition that joins a row to its hit."""

    output_field = BooleanField()

    def __init__(self, search: Search, keys: list[Any]) -> None:
        super().__init__()
        self.search = search
        self.keys = keys

    def get_source_expressions(self) -> list[Any]:
        return self.keys

    def set_source_expressions(self, keys: list[Any]) -> None:
        self.keys = keys

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, list[Any]]:
        if getattr(compiler, "search", None) is not self.search:
            raise NotSupportedError(
                "a queryset from nearest() cannot be merged into another; "
                "merge first, or use union() or filter(pk__in=...)"
            )
        matches, columns = [], []
        for key, field in zip(self.keys, self.search.model._meta.pk_fields, strict=True):
            kind = field.rel_db_type(connection)
            matches.append(f"{compiler.compile(key)[0]} = (cdr_hit.cdr_data ->> %s)::{kind}")
            columns.append(field.column)
        return " AND ".join(matches), columns


def search_in(query: Any) -> Search | None:
    return next((part.search for part in conjuncts(query.where) if isinstance(part, IsHit)), None)


def conjuncts(node: Any) -> Iterator[Any]:
    if isinstance(node, WhereNode) and node.connector == AND and not node.negated:
        for child in node.children:
            yield from conjuncts(child)
    else:
        yield node


def is_hit_column(expression: Any, column: str) -> bool:
    return isinstance(expression, HitColumn) and expression.sql == column
