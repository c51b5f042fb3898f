"""The SQL and the Python that repeat a search of the page."""

import json
import uuid
from pathlib import Path
from typing import Any

from cdr_pg.cli.explore.search import Search
from cdr_pg.store.collections.collection import Collection
from cdr_pg.store.connection.session import literal
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space
from cdr_pg.store.search.space_reader import question_json

# Names as PostgreSQL would print them: quoted and qualified only where they must be.
_NAMES = """
SELECT relname::text, CASE WHEN NOT pg_table_is_visible(c.oid) THEN nspname::text END,
    c.oid::regclass::text, quote_ident($2), ARRAY(SELECT quote_ident(unnest($3::text[])))
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = $1::regclass
"""


class Snippets:
    """Weights go by name where the database knows the fields, and are otherwise spelled out.

    `sizes` has the number of values that each slider weighs.
    """

    def __init__(self, target: Searchable, sizes: dict[str, int], folder: Path | None) -> None:
        self._target, self._sizes, self._folder = target, sizes, folder
        [names] = target._session.rows(_NAMES, target._table.name, target._name, target.key_columns)
        self.table, self._schema, self._sql_table, self._sql_column, self._sql_keys = names

    def leaving_out(self, ids: list[Any]) -> str:
        """The SQL condition that a row is none of these."""
        return f"{_row(self._sql_keys)} NOT IN ({', '.join(map(self._sql_id, ids))})"

    def _parts(self, row_id: Any) -> list[Any]:
        return list(self._target._table.key_values(row_id).values())

    def _sql_id(self, row_id: Any) -> str:
        return _row([literal(p if type(p) is int else str(p)) for p in self._parts(row_id)])

    def sql(self, search: Search) -> str:
        target = f"{literal(self._sql_table)}, {literal(self._target._name)}"
        options = [f"max_results => {search.limit}"]
        if search.where:
            options.append(f"filter => {_quoted_sql(search.where)}")
        if search.where_args:
            options.append(f"filter_args => {_json_literal(search.where_args)}")
        query, source = self._sql_query(search), ""
        if search.has_marks:
            marks = [
                f"{name} => {_json_literal(ids)}::jsonb"
                for name, ids in [("liked", search.examples), ("disliked", search.disliked)]
            ] + [f"query => {query}"] * search.has_query
            query, source = "taste.query", f"{_call('cdr.learn', target, *marks)} AS taste,\n"
        if search.weights is None:
            call = _call("cdr.recommend", target, *marks, *options)
        else:
            weights = self._sql_weights(search.weights)
            call = source + _call("cdr.search", target, query, weights, *options)
        return f"SELECT id, distance\nFROM {call};"

    def _sql_query(self, search: Search) -> str:
        target, table = self._target, self._target._table
        if isinstance(target, Space):
            query = f"cdr.space_values(picked, {literal(target.name)})"
        elif table.source:
            query = self._sql_column
        else:
            query = f"ROW({table.re}, {table.im})::cdr.sketch_pair"
        pieces = [f"{_json_literal(piece)}::jsonb" for piece in self._typed_pieces(search)]
        if not search.words:
            match = f"{_row(self._sql_keys)} = {self._sql_id(search.picked)}"
            pieces.insert(0, f"(SELECT {query} FROM {self._sql_table} AS picked WHERE {match})")
        return "\n        || ".join(pieces)

    def _typed_pieces(self, search: Search) -> list[dict[str, Any]]:
        """SQL embeds no text, so a model's vector is spelled out, as a piece of its own."""
        target, typed = self._target, search.typed_query(self._target)
        if not isinstance(target, Space):
            return []
        embedded = [field for field in typed if target.definition[field].get("model")]
        as_sent = question_json(typed, search.weights, None, target.definition)["query"]
        vectors = json.loads(as_sent or "{}")
        plain = {field: value for field, value in typed.items() if field not in embedded}
        return [plain] * bool(plain) + [{field: vectors[field]} for field in embedded]

    def _sql_weights(self, weights: dict[str, float]) -> str:
        if isinstance(self._target, Space) or self._target._table.fields:
            return _json_literal(weights)
        if max(self._sizes.values()) == 1:
            return f"ARRAY{list(weights.values())}::float8[]"
        runs = [f"array_fill({weights[run]}::float8, ARRAY[{n}])" for run, n in self._sizes.items()]
        return "\n        || ".join(runs)

    def python(self, search: Search) -> str:
        # A DSN may hold a password, so it never reaches the page.
        lines = ["import os"] * (self._folder is None)
        ids = [*search.liked, *search.disliked] + [search.picked] * (not search.words)
        if any(isinstance(part, uuid.UUID) for row_id in ids for part in self._parts(row_id)):
            lines.append("from uuid import UUID")
        place = "os.environ['CDR_PG_DB']" if self._folder is None else repr(str(self._folder))
        lines += ["import cdr_pg\n", f"db = cdr_pg.connect({place})", f"rows = {self._opening()}"]
        method, first = "search_like", repr(search.picked)
        if search.has_query:
            typed = search.typed_query(self._target) if search.wanted else search.words
            row = "" if search.words else f"rows.field_values({search.picked!r}) | "
            lines.append(f"query = {row}{typed!r}")
            method, first = "search", "query"
        if search.has_marks:
            marks = f"liked={search.examples!r}, disliked={search.disliked!r}"
            marks += ", query=query" * search.has_query
            lines.append(f"taste = rows.learn({marks})")
            method, first = "search", "taste.query"
        if search.weights is None:
            lines.insert(-1, "# The sliders show taste.weights.")
            method, first = "recommend", marks
        else:
            lines.append(f"weights = {self._python_weights(search.weights)}")
            first += ", weights"
        options = [f"where={_quoted_python(search.where)}"] if search.where else []
        options += [f"where_args={search.where_args!r}"] * bool(search.where_args)
        call = _call(f"rows.{method}", f"{first}, limit={search.limit}", *options)
        return "\n".join([*lines, f"hits = {call}"])

    def _python_weights(self, weights: dict[str, float]) -> str:
        if self._target.fields:
            return repr(weights)
        if max(self._sizes.values()) == 1:
            return repr(list(weights.values()))
        return " + ".join(f"[{weights[run]}] * {size}" for run, size in self._sizes.items())

    def _opening(self) -> str:
        target = self._target
        if isinstance(target, Collection):
            return f"db.collection({target.name!r})"
        schema = "" if self._schema is None else f", schema={self._schema!r}"
        if isinstance(target, Space):
            return f"db.space({self.table!r}, {target.name!r}{schema})"
        is_ours = target.fields and not target._table.fields
        fields = f", fields={target.fields!r}" if is_ours else ""
        return f"db.column({self.table!r}, {target._name!r}{schema}{fields})"


def _call(function: str, *lines: str) -> str:
    return function + "(" + ",\n    ".join(lines) + ")"


def _row(parts: list[str]) -> str:
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"


def _json_literal(value: Any) -> str:
    return literal(json.dumps(value, ensure_ascii=False, default=str))


def _quoted_sql(text: str) -> str:
    """Dollar quotes spare the reader doubled apostrophes."""
    return f"$${text}$$" if "'" in text and "$$" not in f"{text}$" else literal(text)


def _quoted_python(text: str) -> str:
    """Triple quotes spare the reader backslashes."""
    is_plain = text.isprintable() and "\\" not in text and "'''" not in f"{text}''"
    return f"'''{text}'''" if "'" in text and is_plain else repr(text)
