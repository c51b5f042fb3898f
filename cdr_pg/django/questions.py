"""A query and its weights, as arguments of `cdr.search`."""

import json
from collections.abc import Mapping
from typing import Any

from django.db.models import Model

from cdr_pg.errors import InvalidInputError
from cdr_pg.orm.definitions import Definition, full_definition, lexemes, row_as_query
from cdr_pg.orm.searches import Question
from cdr_pg.orm.vectors import coordinates_of
from cdr_pg.sketch import vectors
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.inputs import Floats
from cdr_pg.sketch.weights import by_name, expand_weights
from cdr_pg.store.search.options import Arguments, given
from cdr_pg.store.search.space_reader import question_json

_DEFINITION = "SELECT fields::text FROM cdr.spaces WHERE table_name = %s::regclass AND name = %s"
# For each database, table and space: the fields that were last seen to have no model.
_plain_fields: dict[tuple[str, str, str], set[str]] = {}


def for_column(
    field: Any, fields: Mapping[str, int] | None, query: Any, weights: Any, shares: Any
) -> Arguments:
    if isinstance(query, Model):
        if (query := getattr(query, field.attname)) is None:
            raise InvalidInputError(f'the object that is the query has no "{field.name}"')
    elif isinstance(query, str):
        raise InvalidInputError(
            f'"{field.name}" takes a vector; to search by text, name a space with a text field'
        )
    dims = getattr(field, "dimensions", None) or (fields and sum(fields.values()))
    label = f'column "{field.column}"'
    coordinates = Coordinates(dims, fields, label) if dims else coordinates_of(query, field.column)

    arguments = given(fields=("json", json.dumps(fields) if fields else None))
    expanded = None
    if not fields and (_is_by_field(weights) or _is_by_field(shares)):
        # Only the index knows the fields.
        texts = question_json({}, weights, shares)
        arguments |= given(weights=("jsonb", texts["weights"]), shares=("jsonb", texts["shares"]))
    elif weights is not None or shares is not None:
        expanded = expand_weights(coordinates, weights, shares)
        arguments["weights"] = "float8[]", spelled(expanded)
    vector = vectors.as_query(query, coordinates, expanded).astype("float32")
    return arguments | {"query": ("real[]", spelled(vector))}


def _is_by_field(weights: Any) -> bool:
    return isinstance(named := by_name(weights), Mapping) and any(isinstance(k, str) for k in named)


def spelled(values: Floats) -> str:
    """An array's text. Nine digits hold any float32, and are far quicker to write than all."""
    return "{" + ("%.9g," * len(values) % tuple(values.tolist()))[:-1] + "}"


def for_space(connection: Any, model: Any, name: str, question: Question) -> Arguments:
    """A model does not declare its spaces, so this may have to read one from the database."""
    query, weights, shares = question
    table, definition = connection.ops.quote_name(model._meta.db_table), None
    if isinstance(query, Model):
        query = _values_of(connection, query, model, _definition(connection, table, name))
    elif isinstance(query, Mapping):
        query = {key: v.pk if isinstance(v, Model) else v for key, v in query.items()}
        texts = {key for key, value in query.items() if isinstance(value, str)}
        # This spares a category or a date the round trip. If the space has since been given a
        # model, the server refuses the text.
        if not texts <= _plain_fields.get((connection.alias, table, name), set()):
            definition = _definition(connection, table, name)
    elif isinstance(query, str):
        definition = _definition(connection, table, name)
    documents = question_json(query, weights, shares, definition)
    return given(**{argument: ("jsonb", text) for argument, text in documents.items()})


def _definition(connection: Any, table: str, name: str) -> Definition:
    with connection.cursor() as cursor:
        cursor.execute(_DEFINITION, [table, name])
        row = cursor.fetchone()
    if row is None:
        raise InvalidInputError(f'table {table} has no vector field or space "{name}"')
    definition = full_definition(json.loads(row[0]))
    plain = {field for field, declared in definition.items() if "model" not in declared}
    _plain_fields[connection.alias, table, name] = plain
    return definition


def _values_of(connection: Any, row: Any, model: Any, definition: Definition) -> dict[str, Any]:
    if not isinstance(row, model):
        raise InvalidInputError(f"the query is a {type(row).__name__}, not a {model.__name__}")
    fields = {field.column: field for field in model._meta.concrete_fields}

    def value_of(column: str) -> Any:
        value = getattr(row, fields[column].attname)
        is_tsvector = fields[column].db_parameters(connection)["type"] == "tsvector"
        return lexemes(value) if is_tsvector else value

    return row_as_query(definition, value_of)
