"""Spaces, on both paths, against their exact scan and one HNSW index for each embedding."""

from collections.abc import Mapping

from pgvector import HalfVector

import cdr_pg
from benchmarks import datasets, earlier, methods, records, tables, trials
from benchmarks.datasets import Records
from benchmarks.families import FIELD_FAMILIES
from benchmarks.methods import DEFAULT, PORTABLE
from benchmarks.pages import CELLS, Run
from benchmarks.records import EXACT, SPACE, Query, Truth
from benchmarks.study import Results, add_costs
from benchmarks.tables import Build
from benchmarks.trials import FEWEST_QUERIES, Case, Connection, Method
from benchmarks.verdicts import judge_misses, judge_search, judge_slowdown

ROWS = 60_000
CANDIDATES = 100
PATHS = {DEFAULT: ("trips", ""), PORTABLE: ("portable", "portable => true")}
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


def _by_hand(data: Records, scales: Mapping[str, float]) -> Method:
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
            if kind in _OPERATORS:
                parameters[f"{name}_half"] = HalfVector(query.values[name])
                key = f"{name}::halfvec({len(query.values[name])})"
                order = f"{key} {_OPERATORS[kind]} %({name}_half)b"
                walks.append(f"(SELECT ctid FROM peer ORDER BY {order} LIMIT {CANDIDATES})")
        found = f"WHERE ctid = ANY(ARRAY({' UNION ALL '.join(walks)}))" if walks else ""
        statement = f"SELECT id, {' + '.join(terms)} FROM peer {found} ORDER BY 2 LIMIT 10"
        return methods.ids(conn, statement, **parameters)

    return Method(search, {"hnsw.ef_search": CANDIDATES})


def _indexed(db: cdr_pg.Database, table: str, data: Records, options: str = "") -> Build:
    records.load(db, table, data)
    records.create_space(db, table, data)
    return tables.build_ours(db, table, options=options, column=SPACE)


def _on_both_paths(run: Run, data: Records, name: str) -> Truth:
    builds = {path: _indexed(run.db, table, data, how) for path, (table, how) in PATHS.items()}
    add_costs(run.page, {f"{name}, {path}": (build, None) for path, build in builds.items()})
    return Truth(data, records.scales_of(run.db, "trips"), run.queries)


def _compare(
    run: Run,
    workloads: Mapping[str, list[Case]],
    rivals: Mapping[str, Method],
    slow: Mapping[str, Method],
) -> Results:
    """Rivals take turns with us. The slow methods get as many cases as they have time for."""
    conn, results = run.db.connection, {}
    ours = {path: records.ours(table) for path, (table, _) in PATHS.items()}
    for name, cases in workloads.items():
        results[name] = trials.compare(conn, ours | rivals, cases, len(cases))
        results[name] |= trials.compare(conn, slow, cases)
        exact = records.ours("trips", "exact => true")
        results[name][EXACT] = trials.measure(conn, exact, cases[:FEWEST_QUERIES])
    for path in PATHS:
        judge_misses(run.page, path, {name: found[path] for name, found in results.items()})
    return results


def _add(run: Run, title: str, note: str, results: Results) -> None:
    header = ["weights", *next(iter(results.values()))]
    rows = [[name, *found.values()] for name, found in results.items()]
    run.page.add_table(title, f"{note} {CELLS}", header, rows)


def measure(run: Run) -> None:
    db, data = run.db, datasets.trips(run.capped(ROWS))
    truth = _on_both_paths(run, data, "six kinds")
    records.load(db, "peer", data)
    for name, kind in data.kinds.items():
        if kind in _OPERATORS:
            tables.build_hnsw(db, "peer", data.rows[name].shape[1], name, kind)
    workloads = {family: truth.cases(family, list(data.kinds)) for family in FIELD_FAMILIES}
    by_hand = {"an index for each embedding": _by_hand(data, truth.scales)}
    with earlier.database(db) as before:
        _indexed(before, "trips", data)
        rival = {earlier.NAME: earlier.asking(before, records.ours("trips"))}
        results = _compare(run, workloads, rival, by_hand)
    for family in ("fields", "one", "only two"):
        ours, theirs = results[family][DEFAULT], results[family][earlier.NAME]
        judge_search(run.page, family, ours, 0.97, theirs, 0.5, f"× {earlier.NAME}")
    judge_slowdown(run.page, results)
    _add(run, "A space of six kinds", records.describe(data), results)


def kinds(run: Run) -> None:
    """A place, tags and a count; then also with a capped time, one-sided values, or both."""
    data = datasets.tagged_trips(run.capped(ROWS))
    truth = _on_both_paths(run, data, "places and tags")
    every, sides = list(data.kinds), {"miles": "at_most", "outings": "at_least"}
    uncapped = [name for name in every if name not in data.caps]
    workloads = {
        "fields": truth.cases("fields", uncapped),
        "one": truth.cases("one", uncapped),
        "fields, with a cap": truth.cases("fields", every),
        "fields, one-sided": truth.cases("fields", uncapped, sides),
        "one, with a cap and one-sided": truth.cases("one", every, sides),
    }
    note = "A one-sided query gives `miles` as `at_most`, and `outings` as `at_least`."
    results = _compare(run, workloads, {}, {})
    _add(run, "Places, tags, counts and budgets", f"{records.describe(data)} {note}", results)
