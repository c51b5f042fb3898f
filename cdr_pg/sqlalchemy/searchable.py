"""`search`, which vector columns, sketched columns and spaces share."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from sqlalchemy import (
    ColumnClause,
    ColumnElement,
    FromClause,
    Select,
    Table,
    func,
)
from sqlalchemy.dialects.postgresql import JSONB

from cdr_pg.errors import InvalidInputError
from cdr_pg.orm.searches import Options, unpack
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.layout import whole_number
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.sqlalchemy.elements import as_expression, typed
from cdr_pg.sqlalchemy.hits import is_hit
from cdr_pg.sqlalchemy.nearest import Arguments, Request, nearest
from cdr_pg.sqlalchemy.pages import position
from cdr_pg.sqlalchemy.target import Target
from cdr_pg.store.results import Taste
from cdr_pg.store.search.options import MAX_LIMIT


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
        metric: str | None = None,
        per_group: int | None = None,
        diversity: float | None = None,
        shortlist: int | None = None,
    ) -> Select[Any]:
        """`statement`, narrowed to the nearest rows that pass its filters and joins.

        It gains a column `distance`, and is ordered by it. With `parts`, a column `parts` follows:
        each field's term of the squared distance. `after` is the last row of the page before.
        `group_by` keeps the best row for each value of a column. A `Taste` brings its own weights.
        With `per_group` or `diversity`, the rows come in the order in which they were chosen.
        """
        if max_distance is None:
            limit = whole_number("the limit", limit, 1, MAX_LIMIT)
        options = Options(
            limit=limit,
            max_distance=max_distance,
            candidates=candidates,
            exact=exact,
            recall=recall,
            group_by=None if group_by is None else self._group_name(group_by),
            parts=parts,
            metric=metric,
            per_group=per_group,
            diversity=diversity,
            shortlist=shortlist,
            is_later_page=after is not None,
        )
        target = self._target
        question, tastes = unpack(query, weights, shares, options)
        arguments = self._scoring(*question)
        if tastes:
            arguments["tastes"] = typed("jsonb", tastes)
        if after is not None:
            arguments["after"] = position(after, statement, target)

        hits = nearest(statement, Request(target, self.column, options, self._indexed, arguments))
        added: list[ColumnElement[Any]] = [hits.c.cdr_distance.label("distance")]
        if parts:
            terms = func.coalesce(
                hits.c.cdr_data["cdr_parts"], func.jsonb_build_object(), type_=JSONB
            )
            added.append(terms.label("parts"))
        keys = {column.name: target.own(column) for column in target.key()}
        order = [hits.c.cdr_distance, *_tie_breakers(statement, list(keys.values()))]
        return (
            statement.add_columns(*added)
            .where(is_hit(keys, hits.c.cdr_data))
            .order_by(None)
            .order_by(*([hits.c.cdr_rank] if options.reorders else order))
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
