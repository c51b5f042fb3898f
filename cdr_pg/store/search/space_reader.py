"""Queries and weights for a space, which are JSON objects by field."""

import json
import math
import re
import uuid
from collections.abc import Mapping, Set
from datetime import date
from decimal import Decimal
from enum import Enum
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from cdr_pg import embedding
from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import frames, inputs
from cdr_pg.sketch.inputs import VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike, by_name, weight_sets
from cdr_pg.store import values
from cdr_pg.store.connection.steps import Steps, read
from cdr_pg.store.search.options import Arguments, StoredQuery
from cdr_pg.store.search.reader import Reader, Run
from cdr_pg.store.search.table import Table

# Each field's settings, by its name.
Definition: TypeAlias = Mapping[str, Mapping[str, Any]]

_EMBEDDINGS = ("l2", "cosine")
# What a driver without pgvector's adapter reads from a column.
_SPELLED_VECTOR = re.compile(r"[\[{][-+.\deE ]+(,[-+.\deE ]+)+[\]}]")
# `cdr.space_values` takes a whole row, and so would need the right to read every column.
_VALUES_SQL = (
    "SELECT cdr._row_as_query_sql(cdr._usable_space($1::regclass, $2, needs_fits => false))"
)


class SpaceReader(Reader):
    def __init__(
        self,
        table: Table,
        name: str,
        matrix: Matrix | None,
        run: Run | None,
        definition: dict[str, dict[str, Any]],
    ) -> None:
        super().__init__(table, name, matrix, run)
        self.definition = definition
        self.runs_models = any(declared.get("model") for declared in definition.values())

    @cached_property
    def fields(self) -> dict[str, int]:
        return {field: self._size(field) for field in self.definition}

    def _size(self, field: str) -> int:
        declared = self.definition[field]
        if declared["kind"] in _EMBEDDINGS:
            # The index gives each field one more coordinate, for rows that lack it.
            return self.table.fields.get(field, 1) - 1
        return len(declared.get("columns", [field]))

    def field_values(self, id: Any) -> Steps[dict[str, Any]]:
        found = json.loads((yield from self.stored_query(id)).text)
        return {field: self._as_python(field, found.get(field)) for field in self.definition}

    def _as_python(self, field: str, value: Any) -> Any:
        if value is None or self.definition[field]["kind"] not in _EMBEDDINGS:
            return value
        return np.array(json.loads(value) if isinstance(value, str) else value, np.float32)

    def question(self, query: VectorsLike, weights: WeightsLike, shares: WeightsLike) -> Arguments:
        texts = question_json(query, weights, shares, self.definition)
        return {name: ("jsonb", text) for name, text in texts.items()}

    def split(self, queries: VectorsLike) -> list[VectorsLike]:
        is_list = isinstance(queries, list | tuple | np.ndarray)
        if is_list and any(isinstance(query, str) for query in queries):
            return list(queries)
        return weight_sets(queries)

    def stored_query(self, id: Any) -> Steps[StoredQuery]:
        [(expression,)] = yield from read(_VALUES_SQL, self.table.name, self.name)
        return StoredQuery((yield from self._of_row(f"({expression})::text", id)))

    def _parts_arguments(self, asked_for: bool) -> Arguments:
        return {"parts": ("boolean", True)}

    def counts_anything(
        self, query: StoredQuery, weights: WeightsLike, shares: WeightsLike
    ) -> bool:
        weights, shares = _by_field(weights, "weights"), _by_field(shares, "shares")
        present = [field for field, value in json.loads(query.text).items() if value is not None]
        return any(_counts(field, weights, shares) for field in present)


def word_fields(definition: Definition) -> list[str]:
    """The fields that a query of plain text goes to."""
    return [
        field
        for field, declared in definition.items()
        if declared["kind"] == "text" or declared.get("model")
    ]


def question_json(
    query: VectorsLike,
    weights: WeightsLike,
    shares: WeightsLike,
    definition: Definition | None = None,
) -> dict[str, str | None]:
    """The `query`, `weights` and `shares` of a search in a space, as JSON text.

    With the space's `definition`, the query may be text, and text is embedded where it must be.
    """
    weights, shares = _by_field(weights, "weights"), _by_field(shares, "shares")
    if isinstance(query, StoredQuery):
        spelled = query.text
    else:
        counted = _counted_values(query, weights, shares, definition or {})
        members = [f"{_json(field)}: {_field_json(field, v)}" for field, v in counted.items()]
        spelled = "{" + ", ".join(members) + "}"
    return {
        "query": spelled,
        "weights": None if weights is None else _json(weights),
        "shares": None if shares is None else _json(shares),
    }


def _counted_values(
    query: VectorsLike,
    weights: dict[str, float] | None,
    shares: dict[str, float] | None,
    definition: Definition,
) -> dict[str, Any]:
    """A field that does not count is None, so its model is not even loaded."""
    is_text = isinstance(query, str)
    found = _to_word_fields(query, definition) if is_text else _as_query(query)
    for field, value in found.items():
        model = definition.get(field, {}).get("model")
        if not _counts(field, weights, shares):
            found[field] = None
        elif model and isinstance(value, str) and (is_text or not _SPELLED_VECTOR.fullmatch(value)):
            _json(value)  # refuses what is not Unicode
            found[field] = embedding.load(model).query(value) if value.strip() else None
    return found


def _to_word_fields(text: str, definition: Definition) -> dict[str, Any]:
    if not (fields := word_fields(definition)):
        raise InvalidInputError(
            "a query on a space is a dict by field name, not str,"
            ' unless the space has a field of the kind "text" or with a "model"'
        )
    if not text.strip():
        raise InvalidInputError("the query has no words")
    return dict.fromkeys(fields, text)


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
    named = {field: inputs.from_tensor(value) for field, value in named.items()}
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
    value = value.value if isinstance(value, Enum) else inputs.from_tensor(value)
    if isinstance(value, Mapping):
        return _bounds_json(field, value)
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
        return _list_json(field, value)
    if value is None or value != value:
        return "null"
    if isinstance(value, float | Decimal):
        if math.isinf(value):
            raise InvalidInputError(f'field "{field}" of the query must not be infinite')
        return str(value)
    return _json(str(value) if isinstance(value, date | uuid.UUID) else value)


def _bounds_json(field: str, bounds: Mapping[Any, Any]) -> str:
    """Such as {"at_most": 5}. The server knows which keys a field's kind takes."""
    if any(isinstance(value, Mapping) for value in bounds.values()):
        raise InvalidInputError(f'field "{field}" of the query has a dict inside a dict')
    members = (f"{_json(str(key))}: {_field_json(field, value)}" for key, value in bounds.items())
    return "{" + ", ".join(members) + "}"


def _list_json(field: str, value: Any) -> str:
    """An embedding, a place, or tags."""
    what = f'field "{field}" of the query'
    value = list(value) if isinstance(value, Set) else inputs.unwrap(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        value = value.tolist()
    if isinstance(value, list | tuple) and any(isinstance(tag, str | Enum) for tag in value):
        return "[" + ", ".join(_field_json(field, tag) for tag in value) + "]"
    vector = inputs.as_array(value, what, gaps=True)
    if vector.dtype.kind not in "biuf" or vector.ndim != 1:
        raise InvalidInputError(f"{what} must be one value, or a flat list of numbers")
    if vector.dtype.kind not in "iu":  # a whole number may be a tag, which a float would round
        vector = vector.astype(np.float64)
    if len(vector) and np.isnan(vector).all():
        return "null"
    inputs.check_finite(vector, what)
    return json.dumps(vector.tolist())
