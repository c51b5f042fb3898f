"""Turning what users pass as weights into one value for each coordinate."""

from collections.abc import Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.inputs import Floats, as_vector, is_sparse

if TYPE_CHECKING:
    from cdr_pg.sketch.matrix import Matrix

# None, a vector, {field name: weight} or {index: weight}.
WeightsLike: TypeAlias = Any

_PEAK_RANGE = (1e-50, 1e50)
_FIELDS_SHOWN = 20


def expand_weights(matrix: "Matrix", weights: WeightsLike) -> Floats:
    """Fields that are not named weigh 1; indexes that are not given weigh 0."""
    if weights is None:
        return np.ones(matrix.dims)
    if isinstance(weights, Mapping):
        weights = _from_mapping(matrix, weights)
    full = as_vector(weights, "weights", matrix.dims, matrix._label)
    if (full < 0).any():
        raise InvalidInputError("weights must not be negative")
    if not full.any():
        raise InvalidInputError("weights must not all be zero")
    if not _PEAK_RANGE[0] <= full.max() <= _PEAK_RANGE[1]:
        raise InvalidInputError("the largest weight must be from 1e-50 to 1e50; rescale them")
    return full


def weight_sets(weights: WeightsLike) -> list[WeightsLike]:
    """One set of weights, or a list or matrix of them, as a list."""
    if getattr(weights, "ndim", 1) == 2:
        return list(weights.tocsr() if is_sparse(weights) else weights)
    if isinstance(weights, list | tuple) and weights and not np.isscalar(weights[0]):
        return list(weights)
    return [weights]


def _from_mapping(matrix: "Matrix", weights: Mapping[Any, Any]) -> Floats:
    values = as_vector(list(weights.values()), "weights", len(weights), matrix._label)
    if all(isinstance(key, str) for key in weights):
        fields = matrix.fields
        for name in weights:
            if name not in fields:
                known = ", ".join(list(fields)[:_FIELDS_SHOWN]) or "none"
                raise InvalidInputError(
                    f'{matrix._label} has no field "{name}"; its fields are: {known}'
                )
        if not fields:
            return np.ones(matrix.dims)
        named = dict(zip(weights, values, strict=True))
        return np.repeat([named.get(name, 1.0) for name in fields], list(fields.values()))
    for key in weights:
        if not isinstance(key, Integral) or not 0 <= int(key) < matrix.dims:
            raise InvalidInputError(
                f"weights has the key {key!r}; use only field names, "
                f"or only indexes from 0 to {matrix.dims - 1}"
            )
    full = np.zeros(matrix.dims)
    full[list(weights)] = values
    return full
