"""The estimators and search as SQLAlchemy expressions."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from sqlalchemy import (
    ARRAY,
    REAL,
    Boolean,
    Column,
    ColumnElement,
    Double,
    FromClause,
    Integer,
    Select,
    Table,
    TableValuedAlias,
    Text,
    cast,
    column,
    func,
    literal,
    null,
)
from sqlalchemy.dialects.postgresql import JSONB

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import inputs
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike, expand_weights
from cdr_pg.sqlalchemy.elements import Score, TableName
from cdr_pg.sqlalchemy.filters import as_filter


@dataclass(frozen=True, eq=False)
class Probe:
    """A query and its weights. However it is used, a statement computes it once."""

    matrix: Matrix
    _alias: TableValuedAlias


@dataclass(frozen=True, eq=False)
class SketchColumns:
    """The sketches of one table, or of an alias of it."""

    table: Table
    column: str
    _names: tuple[str, str]
    matrix: Matrix
    _alias: FromClause | None = field(default=None, repr=False)

    @property
    def re(self) -> ColumnElement[Any]:
        return self._own(self.table.c[self._names[0]])

    @property
    def im(self) -> ColumnElement[Any]:
        return self._own(self.table.c[self._names[1]])

    def _own(self, table_column: Column[Any]) -> ColumnElement[Any]:
        owner = self.table if self._alias is None else self._alias
        found = owner.corresponding_column(table_column)
        if found is None:
            raise InvalidInputError(f'this is not an alias of table "{self.table.name}"')
        return found

    def on(self, alias: FromClause) -> Self:
        """The same sketches on a Core alias. An ORM alias does this by itself."""
        return replace(self, _alias=alias)

    def adapt_to_entity(self, entity: Any) -> Self:
        """SQLAlchemy calls this for the attributes of `aliased(Model)`."""
        return self.on(entity.selectable)

    def probe(self, query: VectorsLike = None, weights: WeightsLike = None) -> Probe:
        """Without a query, the probe only carries weights, for scoring row against row."""
        # The database names the matrix, so a program that outlives a move stays right.
        matrix = func.cdr.matrix_of(TableName(self.table), literal(self.column, Text))
        if query is None:
            call = func.cdr.weights(matrix, self._weights(weights))
        else:
            call = func.cdr.probe(matrix, self._query(query), self._weights(weights))
        return Probe(self.matrix, call.table_valued(joins_implicitly=True))

    def distance(self, probe: Probe, other: "SketchColumns | None" = None) -> ColumnElement[float]:
        """`cdr.distance` to the probe's query, or to `other` under the probe's weights."""
        return self._score("distance", probe, other)

    def rho(self, probe: Probe, other: "SketchColumns | None" = None) -> ColumnElement[float]:
        return self._score("rho", probe, other)

    def rho_centered(
        self, probe: Probe, other: "SketchColumns | None" = None
    ) -> ColumnElement[float]:
        return self._score("rho_centered", probe, other)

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
        keys = {key.name: self._own(key) for key in self.table.primary_key}
        where, arguments = as_filter(statement, self.table, keys)
        hits = func.cdr.search(
            TableName(self.table),
            literal(self.column, Text),
            self._query(query),
            self._weights(weights),
            cast(limit, Integer),
            cast(where, Text),
            cast(arguments, JSONB),
            cast(max_distance, Double),
            cast(candidates, Integer),
            cast(exact, Boolean),
        ).table_valued(column("distance", Double), column("data", JSONB))
        matches = (key == cast(hits.c.data[name].astext, key.type) for name, key in keys.items())
        return (
            statement.add_columns(hits.c.distance)
            .where(*matches)
            .order_by(None)
            .order_by(hits.c.distance, *keys.values())
        )

    def _score(self, name: str, probe: Probe, other: "SketchColumns | None") -> Score:
        for matrix in [probe.matrix, *([other.matrix] if other else [])]:
            if matrix != self.matrix:
                raise InvalidInputError(
                    f"sketches from {self.matrix._label} and {matrix._label} cannot be compared"
                )
        columns = [self.re, self.im, *([other.re, other.im] if other else [])]
        return Score(getattr(func.cdr, name)(*columns, probe._alias.table_valued()), probe._alias)

    # Arrays need no adapter, so they work the same under every driver.
    def _query(self, query: VectorsLike) -> ColumnElement[Any]:
        vector = inputs.as_query(query, self.matrix.dims, self.matrix._label)
        return cast(vector.astype("float32").tolist(), ARRAY(REAL))

    def _weights(self, weights: WeightsLike) -> ColumnElement[Any]:
        values = null() if weights is None else expand_weights(self.matrix, weights).tolist()
        return cast(values, ARRAY(Double))
