"""`search`, which vector columns, sketched columns and spaces share."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from sqlalchemy import ColumnElement, Double, FromClause, Select, Table, cast

from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.layout import whole_number
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.sqlalchemy.nearest import MAX_CANDIDATES, MAX_LIMIT, Arguments, Request, is_hit, nearest
from cdr_pg.sqlalchemy.target import Target


@dataclass(frozen=True, eq=False)
class Searchable:
    """A vector column or a space, of one table or of an alias of it."""

    table: Table
    column: str
    _alias: FromClause | None = field(default=None, repr=False, kw_only=True)
    _entity: Any = field(default=None, repr=False, kw_only=True)
    _indexed: bool = field(default=True, repr=False, kw_only=True)

    @property
    def _target(self) -> Target:
        return Target(self.table, self._alias, self._entity)

    def on(self, alias: FromClause) -> Self:
        """The same on a Core alias. An ORM alias does this by itself."""
        return replace(self, _alias=alias, _entity=None)

    def adapt_to_entity(self, entity: Any) -> Self:
        """SQLAlchemy calls this for the attributes of `aliased(Model)`."""
        return replace(self, _alias=entity.selectable, _entity=entity)

    def search(
        self,
        statement: Select[Any],
        query: VectorsLike,
        weights: WeightsLike = None,
        limit: int | None = 10,
        *,
        max_distance: float | None = None,
        candidates: int | None = None,
        exact: bool = False,
    ) -> Select[Any]:
        """`statement`, narrowed to the nearest rows that pass its filters and joins.

        It gains a last column, `distance`, and is ordered by it.
        """
        if limit is not None or max_distance is None:
            limit = whole_number("the limit", limit, 1, MAX_LIMIT)
        if candidates is not None:
            candidates = whole_number("candidates", candidates, limit or 1, MAX_CANDIDATES)
        target = self._target
        scoring = self._scoring(query, weights)
        if max_distance is not None:
            scoring["max_distance"] = cast(max_distance, Double)
        request = Request(target, self.column, limit, candidates, exact, self._indexed, scoring, {})
        hits = nearest(statement, request)
        keys = [target.own(column) for column in target.key()]
        return (
            statement.add_columns(hits.c.distance)
            .where(is_hit(target, keys, hits))
            .order_by(None)
            .order_by(hits.c.distance, *_tie_breakers(statement, keys))
        )

    def _scoring(self, query: VectorsLike, weights: WeightsLike) -> Arguments:
        """The query and its weights, as named arguments of `cdr.search`."""
        raise NotImplementedError


def _tie_breakers(
    statement: Select[Any], keys: list[ColumnElement[Any]]
) -> list[ColumnElement[Any]]:
    """Under DISTINCT, PostgreSQL orders only by what is selected."""
    if not statement._distinct:
        return keys
    return [key for key in keys if any(key.shares_lineage(c) for c in statement.selected_columns)]
