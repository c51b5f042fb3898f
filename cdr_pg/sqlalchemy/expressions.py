"""The estimators as SQLAlchemy expressions."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    ARRAY,
    REAL,
    ColumnElement,
    Double,
    TableValuedAlias,
    Text,
    cast,
    func,
    literal,
    null,
)

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import inputs
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike, expand_weights
from cdr_pg.sqlalchemy.elements import Score, TableName
from cdr_pg.sqlalchemy.nearest import Arguments
from cdr_pg.sqlalchemy.searchable import Searchable


@dataclass(frozen=True, eq=False)
class Probe:
    """A query and its weights. However it is used, a statement computes it once."""

    matrix: Matrix
    _alias: TableValuedAlias


@dataclass(frozen=True, eq=False)
class SketchColumns(Searchable):
    """The sketches of one table, or of an alias of it."""

    _names: tuple[str, str]
    matrix: Matrix

    @property
    def re(self) -> ColumnElement[Any]:
        return self._target.own(self._target.column_named(self._names[0]))

    @property
    def im(self) -> ColumnElement[Any]:
        return self._target.own(self._target.column_named(self._names[1]))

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

    def _scoring(self, query: VectorsLike, weights: WeightsLike) -> Arguments:
        return {"query": self._query(query), "weights": self._weights(weights)}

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
