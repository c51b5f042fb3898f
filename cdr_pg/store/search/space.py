"""A space: several columns of a table, compared field by field."""

import json
import math
import uuid
from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np

from cdr_pg.errors import InvalidInputError, NotFoundError
from cdr_pg.sketch import frames, inputs
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.weights import WeightsLike, by_name, weight_sets
from cdr_pg.store.collections import values
from cdr_pg.store.connection.session import Session, literal
from cdr_pg.store.search.options import Arguments, StoredQuery
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.table import Table, describe

_EMBEDDINGS = ("l2", "cosine")
_DEFINITION = """
SELECT relname::text, fields::text, scales::text
FROM cdr.spaces JOIN pg_class c ON c.oid = $1::regclass
WHERE name = $2
    AND (table_name = $1::regclass OR table_name IN (SELECT pg_partition_ancestors($1::regclass)))
"""
_LIST = """
SELECT cdr._qualified(table_name), name FROM cdr.spaces
WHERE has_schema_privilege(cdr._schema_of(table_name), 'USAGE')
    AND has_any_column_privilege(table_name, 'SELECT')
ORDER BY 1, 2
"""


class Space(Searchable):
    """Get one from `Database.create_space` or `Database.space`."""

    def _adopt(self, table: Table) -> None:
        rows = self._session.read(_DEFINITION, table.name, self._name)
        if not rows:
            raise NotFoundError(f'{table.name} has no space "{self._name}"')
        super()._adopt(table)
        self._table_name: str = rows[0][0]
        scales = json.loads(rows[0][2] or "{}")
        self._definition: dict[str, dict[str, Any]] = {
            field: {**declared, "scale": scales.get(field) or declared.get("scale")}
            for field, declared in json.loads(rows[0][1]).items()
        }

    @property
    def name(self) -> str:
        return self._name

    @property
    def table(self) -> str:
        """The table's name, without its schema."""
        return self._table_name

    @property
    def definition(self) -> dict[str, dict[str, Any]]:
        """Each field's `kind`, `column` and `scale`. A scale that is not yet measured is None."""
        return {field: dict(declared) for field, declared in self._definition.items()}

    @property
    def fields(self) -> dict[str, int]:
        # The index gives each field one more coordinate, for rows that lack it.
        return {
            field: self._table.fields.get(field, 1) - 1 if declared["kind"] in _EMBEDDINGS else 1
            for field, declared in self._definition.items()
        }

    def refit(self) -> None:
        """Measure the scales that were not given again, and rebuild the index and sketches."""
        self._call("refit_space")
        self._reload()

    def field_values(self, id: Any) -> dict[str, Any]:
        """A row's value for each field, or None. The result can be changed and searched for."""
        found = json.loads(self._stored_query(id).text)
        return {field: self._as_python(field, found.get(field)) for field in self._definition}

    def _as_python(self, field: str, value: Any) -> Any:
        if value is None or self._definition[field]["kind"] not in _EMBEDDINGS:
            return value
        return np.array(json.loads(value) if isinstance(value, str) else value, np.float32)

    def _question(self, query: VectorsLike, weights: WeightsLike, shares: WeightsLike) -> Arguments:
        texts = question_json(query, weights, shares)
        return {name: ("jsonb", text) for name, text in texts.items()}

    def _split(self, queries: VectorsLike) -> list[VectorsLike]:
        return weight_sets(queries)

    def _stored_query(self, id: Any) -> StoredQuery:
        row = f"cdr.space_values(cdr_row, {literal(self._name)})::text"
        return StoredQuery(self._of_row(row, id))

    def _parts_arguments(self, asked_for: bool) -> Arguments:
        return {"parts": ("boolean", True)}

    def _counts_anything(
        self, query: StoredQuery, weights: WeightsLike, shares: WeightsLike
    ) -> bool:
        weights, shares = _by_field(weights, "weights"), _by_field(shares, "shares")
        present = [field for field, value in json.loads(query.text).items() if value is not None]
        return any(_counts(field, weights, shares) for field in present)


def list_all(session: Session) -> list[Space]:
    listed = session.read(_LIST)
    return [Space(session, describe(session, table, name), name) for table, name in listed]


def question_json(
    query: VectorsLike, weights: WeightsLike, shares: WeightsLike
) -> dict[str, str | None]:
    """The `query`, `weights` and `shares` of a search in a space, as JSON text."""
    weights, shares = _by_field(weights, "weights"), _by_field(shares, "shares")
    if isinstance(query, StoredQuery):
        spelled = query.text
    else:
        members = [
            f"{_json(field)}: "
            + (_field_json(field, value) if _counts(field, weights, shares) else "null")
            for field, value in _as_query(query).items()
        ]
        spelled = "{" + ", ".join(members) + "}"
    return {
        "query": spelled,
        "weights": None if weights is None else _json(weights),
        "shares": None if shares is None else _json(shares),
    }


def _as_query(query: VectorsLike) -> dict[str, Any]:
    if (table := frames.as_table(query)) is not None and len(rows := table.rows()) == 1:
        query = rows[0]
    row = frames.as_row(query)
    if row is None or not all(isinstance(label, str) for label in row.labels):
        raise InvalidInputError(
            f"a query on a space is a dict by field name, not {type(query).__name__}"
        )
    if len(set(row.labels)) < len(row.labels):
        raise InvalidInputError("the query names a field more than once")
    return dict(zip(row.labels, row.values, strict=True))


def _by_field(given: WeightsLike, what: str) -> dict[str, float] | None:
    if given is None:
        return None
    if not isinstance(named := by_name(given), Mapping):
        raise InvalidInputError(
            f"the {what} of a space are a dict by field name, not {type(given).__name__}"
        )
    for field, value in named.items():
        if not isinstance(value, Real | Decimal) or not math.isfinite(value):
            raise InvalidInputError(f'{what} must be finite numbers, but "{field}" has {value!r}')
    return {field: float(value) for field, value in named.items()}


def _counts(field: str, weights: dict[str, float] | None, shares: dict[str, float] | None) -> bool:
    return bool((weights or {}).get(field, 1) if shares is None else shares.get(field, 0))


def _json(value: Any) -> str:
    return values.json_text(value, "the query and its weights").decode()


def _field_json(field: str, value: Any) -> str:
    """None, NaN and NaT all say that the field is unknown, as they do in a data frame."""
    if isinstance(value, Enum):
        value = value.value
    if inputs.is_missing(value):
        return "null"
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    elif isinstance(value, np.floating):
        # Its shortest digits, which are what the server reads from a column of the same type.
        value = float(str(value))
    elif isinstance(value, np.generic):
        value = value.item()
    if not isinstance(value, str | int | float | Decimal | date | uuid.UUID | None):
        return _vector_json(field, value)
    if value is None or value != value:
        return "null"
    if isinstance(value, float | Decimal):
        if math.isinf(value):
            raise InvalidInputError(f'field "{field}" of the query must not be infinite')
        return str(value)
    return _json(str(value) if isinstance(value, date | uuid.UUID) else value)


def _vector_json(field: str, value: Any) -> str:
    what = f'field "{field}" of the query'
    vector = inputs.as_array(inputs.unwrap(value), what, gaps=True)
    if vector.dtype.kind not in "biuf" or vector.ndim != 1:
        raise InvalidInputError(f"{what} must be one value, or a flat list of numbers")
    vector = vector.astype(np.float64)
    if len(vector) and np.isnan(vector).all():
        return "null"
    inputs.check_finite(vector, what)
    return json.dumps(vector.tolist())
