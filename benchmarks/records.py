"""Tables of several kinds of column: loading them, searching a space, and the true answers."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import cdr_pg
from benchmarks import families, harness, methods
from benchmarks.datasets import Records
from benchmarks.trials import Case, Connection, Method

SPACE = "alike"
EXACT = "cdr.search, `exact => true`"
EARTH_RADIUS_KM = 6371
_TYPES = {
    **dict.fromkeys(["cosine", "l2"], "vector"),
    **dict.fromkeys(["log", "number", "count"], "float8"),
    "time": "timestamp",
    "category": "text",
    "tags": "text[]",
}


@dataclass(frozen=True)
class Query:
    """`if_missing` is the squared distance, in each field, to a row that lacks that field."""

    values: dict[str, Any]
    if_missing: dict[str, float]


def _python_value(kind: str, value: Any) -> Any:
    if kind == "tags":
        return [f"tag {number}" for number in np.flatnonzero(value)]
    return value if isinstance(value, np.ndarray) else value.item()


def _columns(data: Records) -> dict[str, tuple[str, str, NDArray[Any]]]:
    """Each column's field, kind and values. A place takes two columns of numbers."""
    columns = {}
    for name, kind in data.kinds.items():
        if kind == "geo":
            columns[f"{name}_lat"] = name, "number", data.rows[name][:, 0]
            columns[f"{name}_lon"] = name, "number", data.rows[name][:, 1]
        else:
            columns[name] = name, kind, data.rows[name]
    return columns


def append(db: cdr_pg.Database, table: str, data: Records, numbers: range) -> None:
    columns = _columns(data).values()
    with db.connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT binary)") as copy:
        copy.set_types(["int8", *(_TYPES[kind] for _, kind, _ in columns)])
        for number in numbers:
            row = (
                None if data.missing[name][number] else _python_value(kind, values[number])
                for name, kind, values in columns
            )
            copy.write_row([number, *row])
    harness.settle(db, table)


def load(db: cdr_pg.Database, table: str, data: Records, rows: int | None = None) -> None:
    columns = (
        f"{name} vector({values.shape[1]}) STORAGE PLAIN"
        if _TYPES[kind] == "vector"
        else f"{name} {_TYPES[kind]}"
        for name, (_, kind, values) in _columns(data).items()
    )
    db.connection.execute(f"CREATE TABLE {table} (id bigint PRIMARY KEY, {', '.join(columns)})")
    append(db, table, data, range(rows or len(data)))


def create_space(
    db: cdr_pg.Database, table: str, data: Records, scales: Mapping[str, float] | None = None
) -> dict[str, float]:
    """Returns the scales, which are fitted unless they are given."""
    fields: dict[str, dict[str, Any]] = {name: {"kind": kind} for name, kind in data.kinds.items()}
    for name, field in fields.items():
        if field["kind"] == "geo":
            field["columns"] = [f"{name}_lat", f"{name}_lon"]
        if name in data.caps:
            field["cap"] = data.caps[name]
        if scales:
            field["scale"] = scales[name]
    harness.value(db, "SELECT cdr.create_space(%s, %s, %s)", table, SPACE, json.dumps(fields))
    return scales_of(db, table)


def scales_of(db: cdr_pg.Database, table: str) -> dict[str, float]:
    statement = "SELECT scales FROM cdr.spaces WHERE table_name = %s::regclass"
    return dict(harness.value(db, statement, table))


def describe(data: Records) -> str:
    caps = {name: f", capped at {cap:g}" for name, cap in data.caps.items()}
    kinds = ", ".join(f"`{name}` ({kind}{caps.get(name, '')})" for name, kind in data.kinds.items())
    return f"The table has {len(data):,} rows, and the fields are {kinds}."


def _coordinates(kind: str, values: NDArray[Any]) -> NDArray[np.float64]:
    """Points whose Euclidean distance is the kind's."""
    if kind == "time":
        values = (values - np.datetime64("2013-01-01")) / np.timedelta64(1, "D")
    points = values.astype(np.float64).reshape(len(values), -1)
    if kind in ("cosine", "tags"):
        return points / np.linalg.norm(points, axis=1, keepdims=True)
    if kind == "geo":
        lat, lon = np.radians(points).T
        directions = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        return EARTH_RADIUS_KM * np.column_stack(directions)
    return np.log(points + (kind == "count")) if kind in ("log", "count") else points


class Truth:
    """The squared distance in each field, from each of the first queries to each row."""

    def __init__(self, data: Records, scales: Mapping[str, float], count: int) -> None:
        self.data, self.scales, self.count = data, scales, count
        self.squares = {name: self._squares(name) for name in data.kinds}

    def _squares(self, name: str) -> NDArray[np.float64]:
        data = self.data
        kind, rows, queries = data.kinds[name], data.rows[name], data.queries[name][: self.count]
        if kind == "category":
            squares = (queries[:, None] != rows).astype(np.float64)
        else:
            rows, queries = _coordinates(kind, rows), _coordinates(kind, queries)
            squares = families.squared_distances(rows, queries, np.ones_like(queries))
        squares = np.minimum(squares, data.caps.get(name, np.inf) ** 2)
        missing = data.missing[name]
        squares[:, missing] = squares[:, ~missing].mean(axis=1, keepdims=True)
        return squares

    def case(self, number: int, weights: dict[str, float], sides: Mapping[str, str]) -> Case:
        """`sides` has `at_most` or `at_least` for some fields, which no row may lack."""
        values, if_missing, distances = {}, {}, np.zeros(len(self.data))
        for name, weight in weights.items():
            value, squares = self.data.queries[name][number], self.squares[name][number]
            values[name] = _python_value(self.data.kinds[name], value)
            if_missing[name] = float(squares.mean())
            if side := sides.get(name):
                beyond = np.greater if side == "at_most" else np.less
                squares = squares * beyond(self.data.rows[name], value)
                values[name] = {side: values[name]}
            distances += (weight / self.scales[name]) ** 2 * squares
        return Case(Query(values, if_missing), weights, families.neighbours(distances))

    def cases(
        self, family: str, names: Sequence[str], sides: Mapping[str, str] | None = None
    ) -> list[Case]:
        """Queries on these fields, with new weights for each."""
        rng = np.random.default_rng(0)
        drawn = (families.draw_for_fields(family, len(names), rng) for _ in range(self.count))
        return [
            self.case(number, dict(zip(names, weights.tolist(), strict=True)), sides or {})
            for number, weights in enumerate(drawn)
        ]


def ours(table: str, options: str = "") -> Method:
    """Writing the query as JSON is part of the time."""
    arguments = f"'{table}', '{SPACE}', %(q)s::jsonb, %(w)s::jsonb{options and ', '}{options}"
    statement = f"SELECT id, distance FROM cdr.search({arguments})"

    def spell(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray) else value.isoformat()

    def search(conn: Connection, query: Query, weights: dict[str, float]) -> list[int]:
        values = {name: value for name, value in query.values.items() if weights[name]}
        q, w = json.dumps(values, default=spell), json.dumps(weights)
        return methods.ids(conn, statement, q=q, w=w)

    return Method(search)
