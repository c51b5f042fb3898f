"""Searching a vector column: its query and weights as SQL."""

import json
from dataclasses import dataclass
from typing import Any

from pgvector.sqlalchemy import VECTOR
from sqlalchemy import ARRAY, JSON, REAL, ColumnElement, Double, Text, cast, func, literal

from cdr_pg.orm.vectors import coordinates_of, operand
from cdr_pg.sketch import vectors
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.weights import WeightsLike, expand_weights
from cdr_pg.sqlalchemy.elements import as_expression, expressions_among
from cdr_pg.sqlalchemy.nearest import Arguments
from cdr_pg.sqlalchemy.searchable import Searchable


@dataclass(frozen=True, eq=False)
class WeightedColumn(Searchable):
    """A vector column of one table, or of an alias of it."""

    # None where neither the type nor the declaration has a width: each query then sets it.
    _coordinates: Coordinates | None

    def _scoring(self, query: VectorsLike, weights: WeightsLike, shares: WeightsLike) -> Arguments:
        coordinates = self._coordinates or self._coordinates_of(query, weights, shares)
        arguments = vector_arguments(coordinates, query, weights, shares)
        if coordinates and coordinates.fields:
            arguments["fields"] = cast(literal(json.dumps(coordinates.fields), Text), JSON)
        return arguments

    def _coordinates_of(self, *given: Any) -> Coordinates | None:
        """The width of the first vector among the arguments."""
        known = (v for v in given if v is not None and as_expression(v) is None)
        return next((coordinates_of(values, self.column) for values in known), None)


def weighted_distance(
    column: Any, query: VectorsLike, weights: WeightsLike = None, metric: str = "l2"
) -> ColumnElement[float]:
    """`column <@> weighted(query, weights, metric)`, of the extension cdr_native.

    An HNSW index with one of its operator classes serves an ORDER BY of this. The query and the
    weights may be SQL.
    """
    given = expressions_among({"query": query, "weights": weights})
    for name, values in {"query": query, "weights": weights}.items():
        if name not in given:
            numbers = operand(name, values, str(column))
            given[name] = cast(None if numbers is None else numbers.tolist(), ARRAY(Double))
    weighted = func.weighted(
        cast(given["query"], VECTOR()), given["weights"], literal(metric, Text)
    )
    distance: ColumnElement[float] = column.op("<@>", return_type=Double)(weighted)
    return distance


def vector_arguments(
    coordinates: Coordinates | None, query: VectorsLike, weights: WeightsLike, shares: WeightsLike
) -> Arguments:
    """Values are checked here, and sent as arrays, which need no adapter under any driver.

    SQL expressions are left for the server to check.
    """
    arguments = expressions_among({"query": query, "weights": weights, "shares": shares})
    if coordinates is None:
        return arguments
    expanded = None
    if (weights is not None or shares is not None) and not arguments.keys() - {"query"}:
        expanded = expand_weights(coordinates, weights, shares)
        arguments["weights"] = cast(expanded.tolist(), ARRAY(Double))
    if query is not None and "query" not in arguments:
        vector = vectors.as_query(query, coordinates, expanded)
        arguments["query"] = cast(vector.astype("float32").tolist(), ARRAY(REAL))
    return arguments
