"""What the page asks for: the fields and columns, rows to pick from, and a row's neighbours."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cdr_pg.cli import spelling
from cdr_pg.cli.explore import display, filters
from cdr_pg.cli.explore.columns import UserColumn
from cdr_pg.cli.explore.rows import Row, Rows, field_columns
from cdr_pg.cli.explore.search import Search
from cdr_pg.cli.explore.snippets import Snippets
from cdr_pg.cli.explore.view import MOST_RESULTS, View
from cdr_pg.cli.explore.wanted import Wanted
from cdr_pg.errors import InvalidInputError
from cdr_pg.store.search.column import Column
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space
from cdr_pg.store.search.space_reader import word_fields

# By the name of the field.
Values = dict[str, Any]

# A column without fields gets a slider for each dimension, or else for each of a few runs.
_MOST_SINGLE_SLIDERS = 16
_RUNS = 8
# Requests take turns, so a slow one must not hold the page up for ever.
_TIMEOUT = "30s"


def _runs(dims: int) -> dict[str, int]:
    if dims <= _MOST_SINGLE_SLIDERS:
        return {f"[{n}]": 1 for n in range(dims)}
    return {f"[{r[0]}:{r[-1] + 1}]": len(r) for r in np.array_split(np.arange(dims), _RUNS)}


class Explorer:
    """Every answer is ready for JSON. `title` is the column that names a row."""

    def __init__(self, target: Searchable, folder: Path | None, title: str | None = None) -> None:
        self._session, self._table = target._session, target._table
        self._table.require_key()
        self._target, self._usable = target, "true"
        self._definition = target.definition if isinstance(target, Space) else {}
        with self._reading():
            if not isinstance(target, Space):
                self._prepare_column(target)
            self._rows = Rows(self._target, self._usable)
        self._snippets = Snippets(target, self._target.fields, folder)
        self._given_title = title and self._title(title)

    def _prepare_column(self, column: Searchable) -> None:
        table, dims = self._table, column.dims
        self._usable = f"{table.source or table.re} IS NOT NULL"
        if not table.has_fixed_width:
            # Only rows of one width can be compared: the index's, or else the first row's.
            width = (
                f"split_part({table.source}::text, '/', 2)::integer"
                if table.source_type == "sparsevec"
                else f"cardinality({table.source}::real[])"
            )
            dims = dims or self._session.value(
                f"SELECT {width} FROM {table.name} WHERE {self._usable} LIMIT 1"
            )
            self._usable = f"{width} = {dims or 0}"
        if dims and not column.fields:
            self._target = Column(self._session, table, column._name, _runs(dims))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with self._session.transaction():
            self._session.rows("SET TRANSACTION READ ONLY")
            self._session.rows("SELECT set_config('statement_timeout', $1, true)", _TIMEOUT)
            yield

    def _title(self, name: str | None) -> str:
        names = self._rows.columns
        if known := spelling.known_name(
            name or self._given_title or self._rows.likeliest_title, names
        ):
            return known
        raise InvalidInputError(f'there is no column "{name}"; there are {", ".join(names)}')

    def _filterable(self) -> dict[str, UserColumn]:
        """To a filter, a field of one number inside a vector is a column too."""
        sizes = self._target.fields if self._table.source else {}
        inside = {name: UserColumn((name,), "number", []) for name in sizes if sizes[name] == 1}
        return {n: c for n, c in (self._rows.columns | inside).items() if c.sort in filters.WORDS}

    def overview(self) -> dict[str, Any]:
        with self._reading():
            # Loading the page again picks up the keys and values of new rows.
            self._rows = Rows(self._target, self._usable)
        return {
            "table": self._snippets.table,
            "name": self._target._name,
            "fields": list(self._target.fields),
            "definitions": {
                name: {"kind": f["kind"], "cap": f.get("cap"), "column": field_columns(f)[0]}
                for name, f in self._definition.items()
            },
            "word_fields": word_fields(self._definition),
            "title": self._title(None),
            "titles": list(self._rows.columns),
            "columns": [
                {"name": n, "sort": c.sort, "words": filters.WORDS[c.sort], "choices": c.choices()}
                for n, c in self._filterable().items()
            ],
            "learns": self._target.keeps_originals,
        }

    def find(self, text: str, title: str | None = None) -> list[dict[str, str]]:
        title = self._title(title)
        with self._reading():
            return [self._rows.caption(row, title) for row in self._rows.find(text, title)]

    def _wanted(self, view: View, own: Values) -> Wanted | None:
        if not isinstance(self._target, Space):
            if view.wanted or view.words:
                raise InvalidInputError("only the query of a space can be changed")
            return None
        if view.words and not word_fields(self._definition):
            raise InvalidInputError("no field of this space takes words")
        if unknown := view.wanted.keys() - self._definition.keys():
            raise InvalidInputError(f'there is no field "{min(unknown)}"')
        # A value whose weight is 0 is not read, and so cannot be in the way.
        weights = dict(zip(self._definition, view.weights or [], strict=False))
        typed = {n: None if weights.get(n) == 0 else value for n, value in view.wanted.items()}
        lists = [column.items() for column in self._rows.columns.values() if column.sort == "list"]
        lists += [own[n] or [] for n in own if self._definition[n]["kind"] == "tags"]
        return Wanted(self._target, typed, {str(tag) for tags in lists for tag in tags})

    def _search(self, view: View, wanted: Values, note: spelling.Note) -> Search:
        fields, row_id = self._target.fields, self._rows.row_id
        picked = [] if view.words else [row_id(view.key)]
        liked, disliked = list(map(row_id, view.liked)), list(map(row_id, view.disliked))
        weights = view.weights or (None if liked or disliked else [1] * len(fields))
        where, where_args = filters.where(self._target, self._filterable(), view.filters, note)
        conditions = [where] if where else []
        # Where the weights are learned, `recommend` leaves the examples out by itself.
        if left_out := [*picked, *liked, *disliked] if weights else picked * bool(wanted):
            conditions.append(self._snippets.leaving_out(left_out))
        return Search(
            picked=picked[0] if picked else None,
            words=view.words,
            wanted=wanted,
            liked=liked,
            disliked=disliked,
            weights=dict(zip(fields, weights, strict=True)) if weights else None,
            where=" AND ".join(conditions) or None,
            where_args=where_args,
            limit=view.limit,
        )

    def neighbours(self, view: View) -> dict[str, Any]:
        """If rows are gone, the answer is only their places among the marks and the picked row."""
        rows, title, fields = self._rows, self._title(view.title), self._target.fields
        if view.weights is not None and len(view.weights) != len(fields):
            raise InvalidInputError(f"weights must be a JSON array of {len(fields)} values")
        keys = [*view.liked, *view.disliked] + [view.key] * (not view.words)
        remarks: list[str] = []
        with self._reading():
            found = [rows.row(rows.row_id(key)) for key in keys]
            if gone := [place for place, row in enumerate(found) if row is None]:
                return {"gone": gone}
            marked = [row for row in found if row is not None]
            picked = None if view.words else marked.pop()
            own = self._values(rows.row_id(view.key)) if picked else dict.fromkeys(fields)
            wanted = self._wanted(view, own)
            search = self._search(view, wanted.values if wanted else {}, remarks.append)
            start = time.perf_counter()
            hits, taste = search.run(self._target, rows.stored)
            seconds = time.perf_counter() - start
            query = own | search.typed_query(self._target)
            if taste:
                query = {n: display.rounded(v) for n, v in self._by_field(taste.query).items()}

            def shown(row: Row, values: Values) -> dict[str, Any]:
                return rows.caption(row, title) | self._shown(values, query, own)

            neighbours = [
                shown(hit.columns, self._values(hit.id))
                | {
                    "distance": display.finite(hit.distance),
                    "parts": [display.finite(hit.parts[name]) for name in fields if hit.parts],
                }
                for hit in hits
            ]
        learned = search.weights is None
        has_more = len(hits) == view.limit < MOST_RESULTS
        return {
            "picked": picked and shown(picked, own),
            "own": self._as_typed(own),
            "query": self._shown(query, query, own) if taste or search.has_query else None,
            "absent": [name for name, value in query.items() if value is None],
            "tags": {name: tags for name, tags in wanted.tags.items() if tags} if wanted else {},
            "notes": wanted.notes if wanted else {},
            "remarks": remarks,
            "weights": self._sliders(taste.weights if taste and learned else search.weights),
            "learned": learned,
            "groups": 1 + len(taste.others) if taste and learned else 1,
            "marked": [rows.caption(row, title) for row in marked],
            "neighbours": neighbours,
            "next_limit": min(MOST_RESULTS, 2 * view.limit) if has_more else None,
            "milliseconds": 1000 * seconds,
            "estimated": any(hit.estimated for hit in hits),
            "sql": self._snippets.sql(search),
            "python": self._snippets.python(search),
        }

    def _values(self, row_id: Any) -> Values:
        return self._target.field_values(row_id) if self._target.keeps_originals else {}

    def _by_field(self, values: Any) -> Values:
        """A query or weights for a column, which have a number for each coordinate."""
        fields = self._target.fields
        if isinstance(values, Mapping):
            return {name: values.get(name) for name in fields}
        ends = np.cumsum([*fields.values()])[:-1]
        return dict(zip(fields, np.split(np.asarray(values), ends), strict=True))

    def _sliders(self, weights: Any) -> list[float]:
        """Where a field's coordinates have their own weights, the root mean square of those."""
        runs = self._by_field(weights).values()
        return [0 if run is None else float(np.sqrt(np.mean(np.square(run)))) for run in runs]

    def _shown(self, values: Values, query: Values, own: Values) -> dict[str, Any]:
        """A row's values, or the query's. `own` are the picked row's."""
        kinds = {name: declared["kind"] for name, declared in self._definition.items()}
        picture = None
        if values and not kinds:
            picture = display.picture(*(np.concatenate([*v.values()]) for v in (values, own)))
        return {
            "values": [display.cell(kinds.get(n), value, query[n]) for n, value in values.items()],
            "picture": picture,
        }

    def _as_typed(self, values: Values) -> dict[str, Any]:
        """The values that a person can change, as the text or the texts of their controls."""
        return {
            name: list(map(display.as_typed, value))
            if isinstance(value, list | tuple)
            else display.as_typed(value)
            for name, declared in self._definition.items()
            if declared["kind"] not in display.EMBEDDINGS and (value := values[name]) is not None
        }
