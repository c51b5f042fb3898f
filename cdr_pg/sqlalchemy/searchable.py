"""`search`, which vector columns, sketched columns and spaces share."""

import json
from dataclasses import dataclass, field, replace
from typing import Any, Self

from sqlalchemy import (
    ColumnClause,
    ColumnElement,
    Double,
    FromClause,
    Select,
    Table,
    Text,
    cast,
    func,
    literal,
    true,
)
from sqlalchemy.dialects.postgresql import JSONB

from cdr_pg.errors import InvalidInputError
from cdr_pg.orm.searches import questions
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.layout import whole_number
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.sqlalchemy.elements import as_expression
from cdr_pg.sqlalchemy.hits import is_hit
from cdr_pg.sqlalchemy.nearest import MAX_CANDIDATES, MAX_LIMIT, Arguments, Request, nearest
from cdr_pg.sqlalchemy.pages import position
from cdr_pg.sqlalchemy.target import Target
from cdr_pg.store.results import Taste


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
        query: VectorsLike | Taste,
        weights: WeightsLike = None,
        limit: int | None = 10,
        *,
        max_distance: float | None = None,
        candidates: int | None = None,
        exact: bool = False,
        recall: float | None = None,
        shares: WeightsLike = None,
        after: Any = None,
        group_by: Any = None,
        parts: bool = False,
    ) -> Select[Any]:
        """`statement`, narrowed to the nearest rows that pass its filters and joins.

        It gains a column `distance`, and is ordered by it. With `parts`, a column `parts` follows:
        each field's term of the squared distance. `after` is the last row of the page before.
        `group_by` keeps the best row for each value of a column. A `Taste` brings its own weights.
        """
        if limit is not None or max_distance is None:
            limit = whole_number("the limit", limit, 1, MAX_LIMIT)
        if candidates is not None:
            candidates = whole_number("candidates", candidates, limit or 1, MAX_CANDIDATES)
        if query is None:
            raise InvalidInputError("search needs a query, not None")
        if weights is not None and shares is not None:
            raise InvalidInputError("give weights or shares, not both")

        target = self._target
        first, *others = questions(query, weights, shares)
        arguments = self._scoring(*first)
        if others:
            if after is not None or group_by is not None:
                raise InvalidInputError(
                    "this taste has several groups of liked rows, so it takes neither after nor "
                    "group_by; raise the limit, or search one group with taste.query, taste.weights"
                )
            tastes = json.dumps([question[:2] for question in (first, *others)])
            arguments["tastes"] = cast(literal(tastes, Text), JSONB)
        for name, value in {"max_distance": max_distance, "recall": recall}.items():
            if value is not None:
                arguments[name] = cast(value, Double)
        if parts:
            arguments["parts"] = true()
        if after is not None:
            arguments["after"] = position(after, statement, target)
        if group_by is not None:
            arguments["group_by"] = literal(self._group_name(group_by), Text)
        request = Request(target, self.column, limit, candidates, exact, self._indexed, arguments)

        hits = nearest(statement, request)
        added: list[ColumnElement[Any]] = [hits.c.cdr_distance.label("distance")]
        if parts:
            terms = func.coalesce(
                hits.c.cdr_data["cdr_parts"], func.jsonb_build_object(), type_=JSONB
            )
            added.append(terms.label("parts"))
        keys = {column.name: target.own(column) for column in target.key()}
        return (
            statement.add_columns(*added)
            .where(is_hit(keys, hits.c.cdr_data))
            .order_by(None)
            .order_by(hits.c.cdr_distance, *_tie_breakers(statement, list(keys.values())))
        )

    def _scoring(self, query: VectorsLike, weights: WeightsLike, shares: WeightsLike) -> Arguments:
        """The query and its weights, as named arguments of `cdr.search`."""
        raise NotImplementedError

    def _group_name(self, group_by: Any) -> str:
        if isinstance(group_by, str):
            return group_by
        if (expression := as_expression(group_by)) is not None:
            for column in self.table.columns:
                if isinstance(expression, ColumnClause) and expression.shares_lineage(column):
                    return column.name
        raise InvalidInputError(
            f'group_by must be a column of table "{self.table.name}", or a name, not {group_by}'
        )


def _tie_breakers(
    statement: Select[Any], keys: list[ColumnElement[Any]]
) -> list[ColumnElement[Any]]:
    """Under DISTINCT, PostgreSQL orders only by what is selected."""
    if not statement._distinct:
        return keys
    return [key for key in keys if any(key.shares_lineage(c) for c in statement.selected_columns)]
