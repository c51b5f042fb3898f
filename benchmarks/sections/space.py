"""A space over six columns, against its exact scan and one HNSW index for each embedding."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pgvector import HalfVector

import cdr_pg
from benchmarks import datasets, families, harness, methods, tables, trials
from benchmarks.datasets import Records
from benchmarks.families import FIELD_FAMILIES
from benchmarks.methods import DEFAULT
from benchmarks.pages import Run
from benchmarks.study import judge_misses, misses_cell
from benchmarks.trials import Case, Connection, Method

EXACT = "cdr.search, `exact => true`"
BY_HAND = "exact scan, written by hand"
QUERIES_FOR_SCANS = 20
MERGED_CANDIDATES = (100, 1000)
_OPERATORS = {"cosine": "<=>", "l2": "<->"}
_TYPES = {"log": "float8", "number": "float8", "time": "timestamp", "category": "text"}
# The squared distance in one field, as a user would write it by hand.
_SQUARES = {
    "cosine": "2 * ({column} <=> {value})",
    "l2": "vector_l2_squared_distance({column}, {value})",
    "log": "ln({column} / {value}) ^ 2",
    "number": "({column} - {value}) ^ 2",
    "time": "(date_part('epoch', {column} - {value}) / 86400) ^ 2",
    "category": "({column} <> {value})::int",
}


@dataclass(frozen=True)
class Query:
    """`if_missing` is the squared distance, in each field, to a row that lacks that field."""

    values: dict[str, Any]
    if_missing: dict[str, float]


def _python_value(value: Any) -> Any:
    return value if isinstance(value, np.ndarray) else value.item()


def _load(db: cdr_pg.Database, table: str, data: Records) -> None:
    types = {name: _TYPES.get(kind, "vector") for name, kind in data.kinds.items()}
    columns = (
        f"{name} vector({data.rows[name].shape[1]}) STORAGE PLAIN"
        if kind == "vector"
        else f"{name} {kind}"
        for name, kind in types.items()
    )
    db.connection.execute(f"CREATE TABLE {table} (id bigint PRIMARY KEY, {', '.join(columns)})")
    with db.connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT binary)") as copy:
        copy.set_types(["int8", *types.values()])
        for number, row in enumerate(zip(*data.rows.values(), strict=True)):
            values = zip(row, data.missing.values(), strict=True)
            copy.write_row([number, *(None if m[number] else _python_value(v) for v, m in values)])
    harness.settle(db, table)


def _coordinates(kind: str, values: NDArray[Any]) -> NDArray[np.float64]:
    if kind == "time":
        values = (values - np.datetime64("2013-01-01")) / np.timedelta64(1, "D")
    points = values.astype(np.float64).reshape(len(values), -1)
    if kind == "cosine":
        return points / np.linalg.norm(points, axis=1, keepdims=True)
    return np.log(points) if kind == "log" else points


def _squares(data: Records, name: str, count: int) -> NDArray[np.float64]:
    """The squared distances in one field, from each query to each row."""
    kind, rows, queries = data.kinds[name], data.rows[name], data.queries[name][:count]
    if kind == "category":
        squares = (queries[:, None] != rows).astype(np.float64)
    else:
        rows, queries = _coordinates(kind, rows), _coordinates(kind, queries)
        squares = families.squared_distances(rows, queries, np.ones_like(queries))
    missing = data.missing[name]
    squares[:, missing] = squares[:, ~missing].mean(axis=1, keepdims=True)
    return squares


def _cases(data: Records, scales: Mapping[str, float], count: int) -> dict[str, list[Case]]:
    squares = {name: _squares(data, name, count) for name in data.kinds}
    rng, cases = np.random.default_rng(0), {family: [] for family in FIELD_FAMILIES}
    for number in range(count):
        query = Query(
            {name: _python_value(values[number]) for name, values in data.queries.items()},
            {name: float(field[number].mean()) for name, field in squares.items()},
        )
        for family, drawn in cases.items():
            values = families.draw_for_fields(family, len(squares), rng).tolist()
            weights = dict(zip(squares, values, strict=True))
            distances = sum((w / scales[f]) ** 2 * squares[f][number] for f, w in weights.items())
            drawn.append(Case(query, weights, families.neighbours(distances)))
    return cases


def _ours(options: str = "") -> Method:
    """Writing the query as JSON is part of the time."""
    statement = "SELECT id, distance FROM cdr.search('trips', 'alike', %(q)s::jsonb, %(w)s::jsonb"

    def spell(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray) else value.isoformat()

    def search(conn: Connection, query: Query, weights: dict[str, float]) -> list[int]:
        values = {name: value for name, value in query.values.items() if weights[name]}
        q, w = json.dumps(values, default=spell), json.dumps(weights)
        return methods.ids(conn, f"{statement}{options})", q=q, w=w)

    return Method(search)


def _by_hand(data: Records, scales: Mapping[str, float], candidates: int | None) -> Method:
    """Scores the rows that the embeddings' indexes give, or all if no embedding counts."""

    def search(conn: Connection, query: Query, weights: dict[str, float]) -> list[int]:
        terms, walks, parameters = [], [], dict(query.values)
        for name, kind in data.kinds.items():
            if not weights[name]:
                continue
            square = _SQUARES[kind].format(column=name, value=f"%({name})b")
            terms.append(f"%({name}_factor)b * coalesce({square}, %({name}_missing)b)")
            parameters[f"{name}_factor"] = (weights[name] / scales[name]) ** 2
            parameters[f"{name}_missing"] = query.if_missing[name]
            if candidates and kind in _OPERATORS:
                parameters[f"{name}_half"] = HalfVector(query.values[name])
                key = f"{name}::halfvec({len(query.values[name])})"
                order = f"{key} {_OPERATORS[kind]} %({name}_half)b"
                walks.append(f"(SELECT ctid FROM peer ORDER BY {order} LIMIT {candidates})")
        found = f"WHERE ctid = ANY(ARRAY({' UNION ALL '.join(walks)}))" if walks else ""
        statement = f"SELECT id, {' + '.join(terms)} FROM peer {found} ORDER BY 2 LIMIT 10"
        return methods.ids(conn, statement, **parameters)

    return Method(search, {"hnsw.ef_search": candidates} if candidates else {})


def measure(run: Run) -> None:
    db, data = run.db, datasets.records(run.rows)
    for table in ("trips", "peer"):
        _load(db, table, data)
    harness.value(db, "SELECT cdr.create_space('trips', 'alike', %s)", json.dumps(data.kinds))
    builds = {"the space": tables.build_ours(db, "trips", column="alike")}
    for name, kind in data.kinds.items():
        if kind in _OPERATORS:
            dims = data.rows[name].shape[1]
            builds[f"HNSW on `{name}`"] = tables.build_hnsw(db, "peer", dims, name, kind)

    scales = harness.value(db, "SELECT scales FROM cdr.spaces")
    indexed = {DEFAULT: _ours()} | {
        f"an index for each embedding, {count:,} candidates": _by_hand(data, scales, count)
        for count in MERGED_CANDIDATES
    }
    scans = {EXACT: _ours(", exact => true"), BY_HAND: _by_hand(data, scales, None)}
    results = {
        family: trials.compare(db.connection, indexed, cases)
        | trials.compare(db.connection, scans, cases[:QUERIES_FOR_SCANS])
        for family, cases in _cases(data, scales, run.queries).items()
    }

    judge_misses(run.page, "worst family", {f: series[DEFAULT] for f, series in results.items()})
    for family, series in results.items():
        ratio, by_hand = (series[scan].ms / series[DEFAULT].ms for scan in scans)
        measured = f"{ratio:.1f} × ({by_hand:.1f} × the scan written by hand)"
        run.page.judge(f"speed: {family}", "≥ 20 × `exact => true`", measured, ratio >= 20)
    kinds = ", ".join(f"`{name}` ({kind})" for name, kind in data.kinds.items())
    run.page.add_table(
        "Search",
        f"The table has {len(data.rows['photo']):,} rows, and the fields are {kinds}. A cell is "
        f"recall@10, the share of queries under 0.5, and the median time. It is of {run.queries} "
        "queries, unless it names another number.",
        ["method", *results],
        [
            [
                name,
                *(
                    f"{misses_cell(series[name], run.queries)}, {series[name].ms:.1f} ms"
                    for series in results.values()
                ),
            ]
            for name in indexed | scans
        ],
    )
    run.page.add_table(
        "What the indexes cost",
        "The space's figures cover all the parts of its index, and its calibration.",
        ["index", "MB", "build, s"],
        [[name, f"{b.megabytes:.0f}", f"{b.seconds:.1f}"] for name, b in builds.items()],
    )
