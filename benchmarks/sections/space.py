"""Spaces, against their exact scan and against one HNSW index for each embedding."""

from collections.abc import Mapping

from pgvector import HalfVector

from benchmarks import datasets, methods, records, tables, trials
from benchmarks.datasets import Records
from benchmarks.methods import DEFAULT
from benchmarks.pages import Run
from benchmarks.records import EXACT, SPACE, Query, Truth
from benchmarks.study import FEW_QUERIES, add_costs, add_searches
from benchmarks.trials import QUERIES_FOR_MISSES, Case, Connection, Method, Series
from benchmarks.verdicts import judge_misses, judge_search

ROWS = 60_000
# How many times quicker than the exact search each family should be.
SPEEDUPS = {"fields": 15, "one": 15, "only one": 8, "only two": 8}
BY_HAND = "exact scan, written by hand"
MERGED_CANDIDATES = (100, 1000)
_OPERATORS = {"cosine": "<=>", "l2": "<->"}
# The squared distance in one field, as a user would write it by hand.
_SQUARES = {
    "cosine": "2 * ({column} <=> {value})",
    "l2": "vector_l2_squared_distance({column}, {value})",
    "log": "ln({column} / {value}) ^ 2",
    "number": "({column} - {value}) ^ 2",
    "time": "(date_part('epoch', {column} - {value}) / 86400) ^ 2",
    "category": "({column} <> {value})::int",
}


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


def _compare(run: Run, cases: list[Case], others: Mapping[str, Method]) -> dict[str, Series]:
    """The slow methods get the first few cases."""
    conn, exact = run.db.connection, records.ours("trips", "exact => true")
    ours = trials.measure(conn, records.ours("trips"), cases, QUERIES_FOR_MISSES)
    return {DEFAULT: ours} | trials.compare(conn, {EXACT: exact, **others}, cases[:FEW_QUERIES])


def measure(run: Run) -> None:
    db, data = run.db, datasets.trips(run.capped(ROWS))
    for table in ("trips", "peer"):
        records.load(db, table, data)
    scales = records.create_space(db, "trips", data)
    builds = {"the space": tables.build_ours(db, "trips", column=SPACE)}
    for name, kind in data.kinds.items():
        if kind in _OPERATORS:
            dims = data.rows[name].shape[1]
            builds[f"HNSW on `{name}`"] = tables.build_hnsw(db, "peer", dims, name, kind)

    merged = {
        f"an index for each embedding, {count:,} candidates": _by_hand(data, scales, count)
        for count in MERGED_CANDIDATES
    }
    truth, results = Truth(data, scales, run.queries), {}
    for family, speedup in SPEEDUPS.items():
        cases = truth.cases(family, list(data.kinds))
        found = _compare(run, cases, {BY_HAND: _by_hand(data, scales, None)})
        results[family] = found | trials.compare(db.connection, merged, cases, FEW_QUERIES)
        judge_search(run.page, family, found[DEFAULT], 0.97, found[EXACT], 1 / speedup, "× exact")
    judge_misses(run.page, "space", {family: found[DEFAULT] for family, found in results.items()})
    add_searches(run.page, "Search", records.describe(data), results)
    add_costs(run.page, {name: (build, None) for name, build in builds.items()})


def kinds(run: Run) -> None:
    """A place, tags and a count; then also with a capped time, one-sided values, or both."""
    db, data = run.db, datasets.tagged_trips(run.capped(ROWS))
    records.load(db, "trips", data)
    truth = Truth(data, records.create_space(db, "trips", data), run.queries)
    build = tables.build_ours(db, "trips", column=SPACE)

    every, sides = list(data.kinds), {"miles": "at_most", "outings": "at_least"}
    uncapped = [name for name in every if name not in data.caps]
    workloads = {
        "fields": truth.cases("fields", uncapped),
        "one": truth.cases("one", uncapped),
        "fields, with a cap": truth.cases("fields", every),
        "fields, one-sided": truth.cases("fields", uncapped, sides),
        "fields, with a cap and one-sided": truth.cases("fields", every, sides),
        "one, with a cap and one-sided": truth.cases("one", every, sides),
    }
    results = {name: _compare(run, cases, {}) for name, cases in workloads.items()}
    for name, found in results.items():
        judge_search(run.page, name, found[DEFAULT], 0.95, found[EXACT], 1 / 5, "× exact")
    note = "A one-sided query gives `miles` as `at_most`, and `outings` as `at_least`."
    add_searches(run.page, "Search", f"{records.describe(data)} {note}", results)
    add_costs(run.page, {"the space": (build, None)})
