"""Queries and weights for a vector column, with or without sketches."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from cdr_pg.errors import ConflictError, InvalidInputError
from cdr_pg.sketch import frames, inputs, layout, vectors
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike, expand_weights
from cdr_pg.store.connection import wire
from cdr_pg.store.connection.steps import Steps
from cdr_pg.store.search.options import Arguments, StoredQuery
from cdr_pg.store.search.reader import Reader, Run
from cdr_pg.store.search.table import Table


class ColumnReader(Reader):
    """`own_fields` are fields that neither an index nor a matrix need know."""

    def __init__(
        self,
        table: Table,
        name: str,
        matrix: Matrix | None,
        run: Run | None,
        own_fields: Mapping[str, int] | None,
    ) -> None:
        super().__init__(table, name, matrix, run)
        self.filters_metadata_first = matrix is not None
        self.own_fields: dict[str, int] = json.loads(fields_json(own_fields)) if own_fields else {}
        self._label = f'column "{name}"'
        fields = self.fields
        dims = table.dims if table.has_fixed_width else sum(fields.values())
        self.coordinates: Coordinates | None = None
        if matrix and matrix.fields == fields:
            self.coordinates = matrix
        elif dims:
            self.coordinates = Coordinates(dims, fields or None, self._label)

    @property
    def fields(self) -> dict[str, int]:
        return self.table.fields or self.own_fields

    def field_values(self, id: Any) -> Steps[dict[str, Any]]:
        table = self.table
        if table.source is None or table.source_type is None:
            raise ConflictError(f"{table.name} keeps only sketches, so its values are not known")
        data = yield from self._of_row(
            table.as_bytes(table.source, table.source_type), id, binary=True
        )
        vector, fields = wire.decode_vector(data, table.source_type), self.fields
        if not fields:
            return {}
        inputs.check_length(f"row {id!r}", len(vector), sum(fields.values()), self._label)
        return dict(zip(fields, np.split(vector, np.cumsum([*fields.values()])[:-1]), strict=True))

    def question(self, query: VectorsLike, weights: WeightsLike, shares: WeightsLike) -> Arguments:
        coordinates = self._coordinates_for(query)
        dims = coordinates.dims
        if shares is None and _is_ordinary(weights, dims, lowest=0):
            full = weights
        elif weights is not None or shares is not None:
            full = expand_weights(coordinates, weights, shares)
        else:
            full = None
        if isinstance(query, StoredQuery):
            spelled: tuple[str, Any] = query.type_name, query.text
        elif dims <= wire.MAX_VECTOR_DIMS and _is_ordinary(query, dims, lowest=-inputs.LARGEST):
            spelled = f"{self.table.vector_schema}.vector", wire.vector(query)
        else:
            spelled = "real[]", wire.real_array(vectors.as_query(query, coordinates, full))
        return {
            "query": spelled,
            "weights": ("float8[]", None if full is None else wire.double_array(full)),
        }

    def _coordinates_for(self, query: VectorsLike) -> Coordinates:
        """Where the rows may differ in width, the query's own width counts."""
        known = self.coordinates
        if known and (self.table.has_fixed_width or isinstance(query, Mapping)):
            return known
        width = _width(query)
        if known and (width == known.dims or _is_labelled(query)):
            return known
        return Coordinates(width, None, "the query")

    def split(self, queries: VectorsLike) -> list[VectorsLike]:
        if self.coordinates and (self.table.has_fixed_width or _is_labelled(queries)):
            rows, _ = vectors.as_batch(queries, "query", self.coordinates, gaps=True)
        elif inputs.is_sparse(queries):
            rows = queries.tocsr()
        else:
            listed = list(inputs.unwrap(queries))
            return [queries] if any(map(_is_number, listed)) else listed
        return [rows[n : n + 1] for n in range(rows.shape[0])]

    def stored_query(self, id: Any) -> Steps[StoredQuery]:
        table = self.table
        if table.source:
            return StoredQuery((yield from self._of_row(f"{table.source}::text", id)))
        pair = f"CASE WHEN {table.re} IS NOT NULL THEN ROW({table.re}, {table.im})::text END"
        return StoredQuery((yield from self._of_row(pair, id)), "cdr.sketch_pair")

    def _parts_arguments(self, asked_for: bool) -> Arguments:
        if not (asked_for and self.table.source and self.fields):
            return {}
        return {"parts": ("boolean", True)} | self.own_fields_argument()

    def own_fields_argument(self) -> Arguments:
        """The fields that only this object knows."""
        if self.table.fields or not self.own_fields:
            return {}
        return {"fields": ("json", json.dumps(self.own_fields, ensure_ascii=False))}


def fields_json(fields: Mapping[str, int]) -> str:
    """Checked, and in their order."""
    if not isinstance(fields, Mapping):
        raise InvalidInputError("fields must map names to sizes")
    sizes = [
        layout.whole_number(f'the size of field "{name}"', size, 1, layout.MAX_DIMS)
        for name, size in fields.items()
    ]
    return json.dumps(dict(layout.checked_fields(fields, sum(sizes))), ensure_ascii=False)


def _is_ordinary(values: object, dims: int, lowest: float) -> bool:
    """Whether a query or its weights can be sent as they are, which spares the full checks."""
    return (
        type(values) is np.ndarray
        and values.shape == (dims,)
        and values.dtype.char in "fd"
        # These are several times quicker than min and max, and find a NaN too.
        and values.item(values.argmin()) >= lowest
        and inputs.SMALLEST <= values.item(values.argmax()) <= inputs.LARGEST
    )


def _is_labelled(values: VectorsLike) -> bool:
    return frames.as_table(values) is not None


def _is_number(value: object) -> bool:
    return np.isscalar(value) or inputs.is_missing(value)


def _width(query: VectorsLike) -> int:
    if isinstance(query, StoredQuery):
        # A sparsevec ends in its width, and the other types list every value.
        _, is_sparse, ending = query.text.rpartition("/")
        return int(ending) if is_sparse else query.text.count(",") + 1
    if inputs.is_sparse(query):
        return int(query.shape[-1])
    if isinstance(query, Mapping):
        raise InvalidInputError("a query by field name needs a column with fields")
    if not (width := inputs.as_array(inputs.unwrap(query), "query", gaps=True).size):
        raise InvalidInputError("query must be a flat list of numbers")
    return width
