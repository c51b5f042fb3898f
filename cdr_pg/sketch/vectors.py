"""Vectors and queries as users pass them, labelled or not, checked against their coordinates."""

import numpy as np

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import inputs, labels
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.inputs import Floats, Rows, VectorsLike


def as_batch(
    values: VectorsLike, what: str, coordinates: Coordinates, *, gaps: bool = False
) -> tuple[Rows, bool]:
    """Rows of the right width, and whether `values` was one vector.

    With `gaps`, a value or a field may be missing, and is then NaN.
    """
    arranged = labels.arrange(values, what, coordinates, gaps=gaps)
    return inputs.as_rows(arranged, what, coordinates.dims, coordinates._label, gaps=gaps)


def as_query(
    values: VectorsLike, coordinates: Coordinates, weights: Floats | None = None
) -> Floats:
    """One dense query. Where the expanded `weights` are 0 it may be unknown, and is then NaN."""
    gaps = weights is not None and not weights.all()
    rows, _ = as_batch(values, "query", coordinates, gaps=gaps)
    if rows.shape[0] != 1:
        raise InvalidInputError("query must be a flat list of numbers")
    query: Floats = inputs.dense(rows)[0].astype(np.float64)
    known = query
    if gaps:
        unknown = np.isnan(query)
        if len(needed := np.flatnonzero(unknown * weights)):
            raise InvalidInputError(
                "query must not contain NaN or infinity; a value may be missing only where its"
                f" weight is 0, and {_name_of(int(needed[0]), coordinates)} has a weight"
            )
        known = query[~unknown]
    inputs.check_magnitude(known, "query")
    return query


def _name_of(position: int, coordinates: Coordinates) -> str:
    end = 0
    for name, size in coordinates.fields.items():
        end += size
        if position < end:
            return f'field "{name}"'
    return f"index {position}"
