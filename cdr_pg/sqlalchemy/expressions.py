"""The estimators as SQLAlchemy expressions."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    ARRAY,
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
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.sqlalchemy.columns import vector_arguments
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

    def probe(
        self, query: VectorsLike = None, weights: WeightsLike = None, *, shares: WeightsLike = None
    ) -> Probe:
        """Without a query, the probe only carries weights, for scoring row against row."""
        arguments = self._scoring(query, weights, shares)
        if "shares" in arguments:
            raise InvalidInputError("a probe takes shares only as Python values, not as SQL")
        given = arguments.get("weights", cast(null(), ARRAY(Double)))
        # The database names the matrix, so a program that outlives a move stays right.
        matrix = func.cdr.matrix_of(TableName(self.table), literal(self.column, Text))
        if query is None:
            call = func.cdr.weights(matrix, given)
        else:
            call = func.cdr.probe(matrix, arguments["query"], given)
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

    def _scoring(self, query: VectorsLike, weights: WeightsLike, shares: WeightsLike) -> Arguments:
        return vector_arguments(self.matrix, query, weights, shares)

    def _score(self, name: str, probe: Probe, other: "SketchColumns | None") -> Score:
        for matrix in [probe.matrix, *([other.matrix] if other else [])]:
            if matrix != self.matrix:
                raise InvalidInputError(
                    f"sketches from {self.matrix._label} and {matrix._label} cannot be compared"
                )
        columns = [self.re, self.im, *([other.re, other.im] if other else [])]
        return Score(getattr(func.cdr, name)(*columns, probe._alias.table_valued()), probe._alias)
