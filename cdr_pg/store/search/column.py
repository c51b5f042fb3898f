"""A vector column of any table, with or without sketches."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from cdr_pg.errors import ConflictError, InvalidInputError
from cdr_pg.sketch import frames, inputs, vectors
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.weights import WeightsLike, expand_weights
from cdr_pg.store.connection import wire
from cdr_pg.store.connection.session import Session
from cdr_pg.store.results import OnProgress
from cdr_pg.store.search.options import Arguments, StoredQuery
from cdr_pg.store.search.searchable import Searchable, fields_json
from cdr_pg.store.search.table import Table


class Column(Searchable):
    """Get one from `Database.column` or `Database.attach`."""

    def __init__(
        self, session: Session, table: Table, name: str, fields: Mapping[str, int] | None = None
    ) -> None:
        self._own_fields: dict[str, int] = json.loads(fields_json(fields)) if fields else {}
        if fields and table.fields and list(fields.items()) != list(table.fields.items()):
            raise ConflictError(
                f'column "{name}" already has the fields {table.fields}, from its index or matrix'
            )
        super().__init__(session, table, name)

    def _adopt(self, table: Table) -> None:
        super()._adopt(table)
        fields = table.fields or self._own_fields
        dims = table.dims if table.has_fixed_width else sum(fields.values())
        self._coordinates: Coordinates | None = None
        if self._matrix and self._matrix.fields == fields:
            self._coordinates = self._matrix
        elif dims:
            self._coordinates = Coordinates(dims, fields or None, self._label)

    @property
    def _label(self) -> str:
        return f'column "{self._name}"'

    @property
    def fields(self) -> dict[str, int]:
        return dict(self._table.fields or self._own_fields)

    def field_values(self, id: Any) -> dict[str, Any]:
        table = self._table
        if table.source is None or table.source_type is None:
            raise ConflictError(f"{table.name} keeps only sketches, so its values are not known")
        data = self._of_row(table.as_bytes(table.source, table.source_type), id, binary=True)
        vector, fields = wire.decode_vector(data, table.source_type), self.fields
        if not fields:
            return {}
        inputs.check_length(f"row {id!r}", len(vector), sum(fields.values()), self._label)
        return dict(zip(fields, np.split(vector, np.cumsum([*fields.values()])[:-1]), strict=True))

    def _question(self, query: VectorsLike, weights: WeightsLike, shares: WeightsLike) -> Arguments:
        coordinates = self._coordinates_for(query)
        if shares is None and _is_ordinary(weights, coordinates.dims, lowest=0):
            full = weights
        elif weights is not None or shares is not None:
            full = expand_weights(coordinates, weights, shares)
        else:
            full = None
        if isinstance(query, StoredQuery):
            spelled: tuple[str, Any] = query.type_name, query.text
        elif _is_ordinary(query, coordinates.dims, lowest=-inputs.LARGEST):
            spelled = "real[]", wire.real_array(query)
        else:
            spelled = "real[]", wire.real_array(vectors.as_query(query, coordinates, full))
        return {
            "query": spelled,
            "weights": ("float8[]", None if full is None else wire.double_array(full)),
        }

    def _coordinates_for(self, query: VectorsLike) -> Coordinates:
        """Where the rows may differ in width, the query's own width counts."""
        known = self._coordinates
        if known and (self._table.has_fixed_width or isinstance(query, Mapping)):
            return known
        width = _width(query)
        if known and (width == known.dims or _is_labelled(query)):
            return known
        return Coordinates(width, None, "the query")

    def _split(self, queries: VectorsLike) -> list[VectorsLike]:
        if self._coordinates and (self._table.has_fixed_width or _is_labelled(queries)):
            rows, _ = vectors.as_batch(queries, "query", self._coordinates, gaps=True)
        elif inputs.is_sparse(queries):
            rows = queries.tocsr()
        else:
            listed = list(inputs.unwrap(queries))
            return [queries] if any(map(_is_number, listed)) else listed
        return [rows[n : n + 1] for n in range(rows.shape[0])]

    def _stored_query(self, id: Any) -> StoredQuery:
        table = self._table
        if table.source:
            return StoredQuery(self._of_row(f"{table.source}::text", id))
        pair = f"CASE WHEN {table.re} IS NOT NULL THEN ROW({table.re}, {table.im})::text END"
        return StoredQuery(self._of_row(pair, id), "cdr.sketch_pair")

    def _parts_arguments(self, asked_for: bool) -> Arguments:
        if not (asked_for and self._table.source and (self._table.fields or self._own_fields)):
            return {}
        return {"parts": ("boolean", True)} | self._own_fields_argument()

    def _own_fields_argument(self) -> Arguments:
        """The fields that only this object knows."""
        if self._table.fields or not self._own_fields:
            return {}
        return {"fields": ("json", json.dumps(self._own_fields, ensure_ascii=False))}

    @property
    def _filters_metadata_first(self) -> bool:
        return self.sketched

    def _build_index(
        self, settings: Arguments, concurrently: bool, progress: OnProgress | None
    ) -> None:
        super()._build_index(self._own_fields_argument() | settings, concurrently, progress)


def _is_ordinary(values: object, dims: int, lowest: float) -> bool:
    """Whether a query or its weights can be sent as they are, which spares the full checks."""
    return (
        type(values) is np.ndarray
        and values.shape == (dims,)
        and values.dtype.char in "fd"
        and float(values.min()) >= lowest
        and inputs.SMALLEST <= float(values.max()) <= inputs.LARGEST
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
