"""Searching a vector column: its query and weights as SQL."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import ARRAY, JSON, REAL, Double, Text, cast, literal

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import inputs, vectors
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
        label = f'column "{self.column}"'
        for values in given:
            if values is not None and as_expression(values) is None:
                shape = (
                    values.shape if inputs.is_sparse(values) else np.shape(inputs.unwrap(values))
                )
                if not shape:
                    raise InvalidInputError(
                        f"{label} has no known width; give a list of numbers, or declare dims"
                    )
                return Coordinates(shape[-1], None, label)
        return None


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
