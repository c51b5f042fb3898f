"""A query and its weights for a vector column, checked before they are sent."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import inputs, vectors
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.weights import expand_weights


def coordinates_of(values: Any, column: str) -> Coordinates:
    """For a column whose type has no width, that of a query or of its weights."""
    label = f'column "{column}"'
    shape = values.shape if inputs.is_sparse(values) else np.shape(inputs.unwrap(values))
    if not shape:
        raise InvalidInputError(
            f"{label} has no known width; give a list of numbers, or declare dims"
        )
    return Coordinates(shape[-1], None, label)


def operand(name: str, values: Any, column: str) -> inputs.Floats | None:
    """The "query" or the "weights" of `<@>`. Only the weights may be None."""
    if name == "weights" and values is None:
        return None
    if values is None or isinstance(values, Mapping):
        raise InvalidInputError(f"<@> takes its {name} as one number for each dimension")
    coordinates = coordinates_of(values, column)
    if name == "weights":
        return expand_weights(coordinates, values)
    return vectors.as_query(values, coordinates).astype(np.float32).astype(np.float64)
