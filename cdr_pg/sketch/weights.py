"""Turning what users pass as weights or shares into one weight for each coordinate."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import frames, labels
from cdr_pg.sketch.coordinates import Coordinates, no_such_field
from cdr_pg.sketch.inputs import Floats, as_vector, from_tensor, is_missing, is_sparse

# None, a vector, {field name: weight}, {index: weight}, or a labelled row such as a Series.
WeightsLike: TypeAlias = Any

# Squares of weights, times squares of float32 values, must stay within float64.
_PEAK_RANGE = (1e-50, 1e50)


def expand_weights(
    coordinates: Coordinates, weights: WeightsLike, shares: WeightsLike = None
) -> Floats:
    """One weight for each coordinate, from `weights` or from `shares`, which are their squares.

    A field that is not named has weight 1, but share 0. An index that is not given has 0.
    """
    if shares is None:
        if weights is None:
            return np.ones(coordinates.dims)
        full = _expand(coordinates, weights, "weights", unnamed=1.0)
    elif weights is None:
        full = np.sqrt(_expand(coordinates, shares, "shares", unnamed=0.0))
    else:
        raise InvalidInputError("give weights or shares, not both")
    if not _PEAK_RANGE[0] <= full.max() <= _PEAK_RANGE[1]:
        raise InvalidInputError(
            "the largest weight must be from 1e-50 to 1e50; rescale them"
            if shares is None
            else "the largest share must be from 1e-100 to 1e100; rescale them"
        )
    return full


def weight_sets(weights: WeightsLike) -> list[WeightsLike]:
    """One set of weights or shares, or a list, matrix or data frame of them, as a list."""
    weights = from_tensor(weights)
    if (table := frames.as_table(weights)) is not None:
        return list(table.rows())
    if getattr(weights, "ndim", 1) == 2:
        return list(weights.tocsr() if is_sparse(weights) else weights)
    if isinstance(weights, list | tuple) and weights and not np.isscalar(from_tensor(weights[0])):
        return list(weights)
    return [weights]


def by_name(weights: WeightsLike) -> WeightsLike:
    """A labelled row, or a table of one row, as a dict. Anything else is returned as it is."""
    row = _as_row(weights)
    if row is None or isinstance(weights, Mapping):
        return weights
    named = dict(zip(row.labels, row.values, strict=True))
    if len(named) < len(row.labels):
        repeated = next(label for label in named if row.labels.count(label) > 1)
        raise InvalidInputError(f'the label "{repeated}" is given more than once')
    return {
        label: None if is_missing(value) else value.item() if hasattr(value, "item") else value
        for label, value in named.items()
    }


def _as_row(weights: WeightsLike) -> frames.Row | None:
    if (table := frames.as_table(weights)) is not None and len(rows := table.rows()) == 1:
        return rows[0]
    return frames.as_row(weights)


def _expand(coordinates: Coordinates, given: WeightsLike, what: str, unnamed: float) -> Floats:
    if isinstance(given, Mapping):
        given = _from_mapping(coordinates, given, what, unnamed)
    elif (row := _as_row(given)) is not None and _is_one_for_each_field(row, coordinates):
        given = _from_mapping(coordinates, by_name(row), what, unnamed)
    else:
        given = labels.arrange(given, what, coordinates)
    full = as_vector(given, what, coordinates.dims, coordinates._label)
    if full.min() < 0:
        raise InvalidInputError(f"{what} must not be negative")
    if not full.any():
        raise InvalidInputError(f"{what} must not all be zero")
    return full


def _is_one_for_each_field(row: frames.Row, coordinates: Coordinates) -> bool:
    if len(row.labels) == coordinates.dims and not set(row.labels) <= set(coordinates.fields):
        return False
    return all(isinstance(label, str) for label in row.labels) and not any(map(np.ndim, row.values))


def _from_mapping(
    coordinates: Coordinates, given: Mapping[Any, Any], what: str, unnamed: float
) -> Floats:
    dims, fields = coordinates.dims, coordinates.fields
    values = as_vector(list(given.values()), what, len(given), coordinates._label)
    if all(isinstance(key, str) for key in given):
        for name in given:
            if name not in fields:
                raise no_such_field(coordinates, name)
        if not fields:
            return np.full(dims, unnamed)
        named = dict(zip(given, values, strict=True))
        return np.repeat([named.get(name, unnamed) for name in fields], list(fields.values()))
    for key in given:
        if not isinstance(key, Integral) or not 0 <= int(key) < dims:
            raise InvalidInputError(
                f"{what} has the key {key!r}; use only field names, "
                f"or only indexes from 0 to {dims - 1}"
            )
    full = np.zeros(dims)
    full[list(given)] = values
    return full
