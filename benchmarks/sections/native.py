"""Plain SQL on one graph of cdr_native, with every side tuned to a recall."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import psycopg

from benchmarks import families, harness, methods, tables, trials
from benchmarks.datasets import Dataset
from benchmarks.methods import BINARY, EXACT, PLAIN, SCALED, UNIT
from benchmarks.pages import Page, Run
from benchmarks.study import LADDER, PEER, Study
from benchmarks.tables import Build
from benchmarks.trials import QUERIES_FOR_MISSES, Case, Method, Series
from benchmarks.verdicts import judge_ratio, judge_search

WALK = "weighted walk"
OPTIONS = "m = 20, ef_construction = 100"
SORTED_AGAIN = (10, 15, 20, 30, 40)
METRICS = ("l2", "l1", "cosine", "ip")
METRIC_RECALL = 0.98
LOOPS = ("portable", "avx2", "avx512")
QUERIES_FOR_A_SCAN = 10
# Few enough to stay in the processor's cache while every query is compared with them.
ROWS_AT_ONCE = 100


@dataclass(frozen=True)
class Target:
    """Times are limits, as multiples of the quickest peer's and of U."""

    recall: float
    peer: float | None = None
    units: float | None = None
    under_half: float = 1


def _targets(mild_units: float | None) -> dict[str, Target]:
    """A set that has no limit in U for mild weights has none for the others."""
    return {
        **dict.fromkeys(["near", "wide"], Target(0.99, 0.9, mild_units)),
        "fields": Target(0.98, 0.5),
        "mask": Target(0.98, 0.5, mild_units and 1),
        **dict.fromkeys(["one", "region"], Target(0.95, None, mild_units and 1.5, 0.01)),
    }


@dataclass(frozen=True)
class Graph:
    """`order` has a place for the query."""

    name: str
    key: str
    order: str
    table: str = PEER

    @contextmanager
    def built(self, study: Study) -> Iterator[Build]:
        create = f"CREATE INDEX walk ON {self.table} USING hnsw ({self.key}) WITH ({OPTIONS})"
        _, seconds = harness.timed(study.conn.execute, create)
        harness.settle(study.db, self.table)
        size = tables.megabytes(study.db, "walk")
        yield Build(seconds, size, size)
        study.conn.execute("DROP INDEX walk")

    def method(self, width: int, sorted_again: int, metric: str = "l2") -> Method:
        query = f"weighted(%(q)b, %(w)b, '{metric}')"
        statement = (
            f"SELECT id, distance FROM (SELECT id, embedding <@> {query} AS distance"
            f" FROM {self.table} ORDER BY {self.order.format(query)} LIMIT {sorted_again}) AS found"
            " ORDER BY distance + 0 LIMIT 10"
        )
        settings = {"hnsw.ef_search": width, "enable_seqscan": "off"}
        return Method(lambda conn, q, w: methods.ids(conn, statement, q=q, w=w), settings)

    def tuned(
        self, study: Study, cases: Sequence[Case], target: Target, metric: str = "l2"
    ) -> tuple[Method, str]:
        """The narrowest walk that meets the target, and then the fewest rows to sort again."""
        conn, method = study.conn, partial(self.method, metric=metric)
        most = partial(method, sorted_again=SORTED_AGAIN[-1])
        width = int(trials.tune(conn, most, LADDER, cases, target.recall))
        if target.under_half < 1:
            while width < LADDER[-1] and (
                trials.measure(conn, most(width), cases, len(cases)).under_half > target.under_half
            ):
                width = LADDER[LADDER.index(width) + 1]
        rows = int(trials.tune(conn, partial(method, width), SORTED_AGAIN, cases, target.recall))
        return method(width, rows), f"{width}, {min(rows, width)}"


COMPACT = Graph("compact", "embedding vector_compact_ops", "embedding <@> {}")


def _mixed(study: Study) -> Graph:
    sizes = f"ARRAY{study.data.field_sizes}" if study.data.fields else "NULL"
    code = f"compact_code(embedding, {sizes}, mixed => true)"
    bits = harness.value(study.db, f"SELECT length({code}) FROM {PEER} LIMIT 1")
    code = f"{code}::bit({bits})"
    order = f"{code} <@> compact_query({{}}, {bits})"
    return Graph("mixed edges", f"({code}) bit_compact_ops", order)


def _peers(study: Study, cases: Sequence[Case], recall: float, is_text: bool) -> dict[str, Method]:
    """Those that reach the recall, each with its fewest candidates."""
    sides: dict[str, Callable[[int], Method]] = {
        PLAIN: partial(methods.plain, PEER, study.data.dims),
        SCALED: partial(methods.scaled, PEER, study.data.rows.mean(axis=0)),
    } | ({BINARY: study.binary_peer} if is_text else {})
    # Tuning never tries the last rung, so one past the ladder means that none was enough.
    counts = {
        name: int(trials.tune(study.conn, side, [*LADDER, 0], cases, recall))
        for name, side in sides.items()
    }
    return {f"{name}, {count}": sides[name](count) for name, count in counts.items() if count}


def _family(
    study: Study, page: Page, graph: Graph, family: str, target: Target, is_text: bool
) -> list[object]:
    cases, what = study.cases(family)[:QUERIES_FOR_MISSES], f"{graph.name}: {family}"
    method, setting = graph.tuned(study, cases, target)
    peers = _peers(study, cases, target.recall, is_text) if target.peer else {}
    results = trials.compare(
        study.conn, {WALK: method, UNIT: study.unit} | peers, cases, len(cases)
    )
    ours, unit = results.pop(WALK), results.pop(UNIT)
    name, peer = min((results | {EXACT: study.scan}).items(), key=lambda item: item[1].ms)

    if target.peer:
        judge_search(page, what, ours, target.recall, peer, target.peer, "× the quickest peer")
    else:
        met = ours.recall >= target.recall and ours.under_half <= target.under_half
        aim = f"recall ≥ {target.recall}, at most {target.under_half:.0%} under 0.5"
        page.judge(what, aim, f"{ours.recall:.3f}, {ours.under_half:.0%}", met)
    if target.units:
        judge_search(page, what, ours, target.recall, unit, target.units, "U")
    judge_ratio(page, f"{what}: 95th percentile", ours.slow_ms / ours.ms, 2, "× the median")
    return [
        *(family, graph.name, setting, f"{ours.recall:.3f}", f"{ours.under_half:.0%}"),
        *(f"{ours.ms:.2f}", f"{ours.slow_ms:.2f}", f"{ours.ms / unit.ms:.2f}"),
        f"{ours.ms / peer.ms:.2f} ({name})" if target.peer else "–",
    ]


def _distances(rows: Any, queries: Any, weights: Any, metric: str) -> Any:
    """One row for each query, in the metric's order."""
    x = rows.astype(np.float64)
    if metric == "l1":
        return [np.abs(x - q) @ w for q, w in zip(queries, weights, strict=True)]
    if metric == "l2":
        return families.squared_distances(x, queries, weights)
    lengths = np.sqrt(weights**2 @ x.T**2) if metric == "cosine" else 1
    return -(queries * weights**2) @ x.T / lengths


def _metric_cases(data: Dataset, wide: Sequence[Case], metric: str) -> list[Case]:
    queries, weights = data.queries[: len(wide)], np.array([case.weights for case in wide])
    parts = np.array_split(data.rows, len(data.rows) // ROWS_AT_ONCE)
    distances = np.hstack([_distances(x, queries, np.float64(weights), metric) for x in parts])
    distances -= distances.min(axis=1, keepdims=True)
    return list(map(Case, queries, weights, map(families.neighbours, distances)))


def _metrics(study: Study, page: Page, graph: Graph, data: Dataset, even: bool) -> list[object]:
    """Each metric takes turns with l2, on its own true neighbours."""
    wide, target = study.cases("wide")[:QUERIES_FOR_MISSES], Target(METRIC_RECALL)
    row: list[object] = ["the same" if even else "uneven"]
    l2 = None
    for metric in METRICS:
        cases = _metric_cases(data, wide, metric)
        method, setting = graph.tuned(study, cases, target, metric)
        l2 = l2 or method
        results = trials.compare(study.conn, {"l2": l2, metric: method}, cases, len(cases))
        ours = results[metric]
        row.append(f"{ours.recall:.3f}, {ours.ms / results['l2'].ms:.2f} ({setting})")
        if even and metric != "l2":
            judge_search(page, metric, ours, METRIC_RECALL, results["l2"], 1.5, "× l2")
    return row


def _metrics_at_length_one(study: Study, page: Page) -> list[object]:
    rows, queries = (
        vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        for vectors in (study.data.rows, study.data.queries)
    )
    data, graph = replace(study.data, rows=rows, queries=queries), replace(COMPACT, table="even")
    tables.load(study.db, graph.table, data)
    with graph.built(study):
        row = _metrics(study, page, graph, data, even=True)
    study.conn.execute(f"DROP TABLE {graph.table}")
    return row


def _loops(study: Study, page: Page) -> None:
    names = []
    for name in LOOPS:
        with suppress(psycopg.errors.InvalidParameterValue):
            study.conn.execute(f"SET cdr_native.loops = {name}; RESET cdr_native.loops")
            names.append(name)

    def with_each(method: Method) -> dict[str, Method]:
        return {
            n: replace(method, settings={**method.settings, "cdr_native.loops": n}) for n in names
        }

    statement = f"SELECT id, embedding <@> weighted(%(q)b, %(w)b) FROM {PEER} ORDER BY 2 LIMIT 10"
    scan = Method(
        lambda conn, q, w: methods.ids(conn, statement, q=q, w=w), {"enable_indexscan": "off"}
    )
    cases = study.cases("wide")
    walks = trials.compare(study.conn, with_each(COMPACT.method(100, 20)), cases)
    scans = with_each(scan) | {EXACT: methods.exact(PEER)}
    scanned = trials.compare(study.conn, scans, cases[:QUERIES_FOR_A_SCAN])
    theirs = scanned.pop(EXACT)
    judge_search(page, EXACT, scanned[names[-1]], 1, theirs, 1, "× pgvector's operators")

    def cells(results: dict[str, Series]) -> list[str]:
        return [f"{s.ms:.2f} ({results['portable'].ms / s.ms:.2f})" for s in results.values()]

    page.add_table(
        "Vector instructions",
        "The median time in milliseconds, and in brackets the gain over the portable loop.",
        ["search", *names, "pgvector's operators"],
        [
            ["a walk of 100", *cells(walks), "–"],
            ["an exact scan with `<@>`", *cells(scanned), f"{theirs.ms:.2f}"],
        ],
    )


def measure(
    make_data: Callable[[], Dataset], run: Run, *, is_text: bool, mild_units: float | None = None
) -> None:
    study, page = Study.shared(run, make_data), run.page
    targets, plain = _targets(mild_units), study.plain[0]
    mixed = _mixed(study)
    builds: dict[str, Build] = {}

    with COMPACT.built(study) as builds[COMPACT.name]:
        searches = [_family(study, page, COMPACT, f, t, is_text) for f, t in targets.items()]
        # Each field of a text has length 1, so its rows have one length already.
        metrics = [_metrics(study, page, COMPACT, study.data, even=is_text)]
        _loops(study, page)
    with mixed.built(study) as builds[mixed.name]:
        searches += [_family(study, page, mixed, f, targets[f], is_text) for f in ("one", "region")]
    if not is_text:
        metrics.append(_metrics_at_length_one(study, page))

    page.add_table(
        "Tuned to a recall",
        f"The graphs are `vector_compact_ops`, and `bit_compact_ops` with mixed edges, both with "
        f"`{OPTIONS}`. A setting is the width of the walk, then the rows that are sorted "
        "again. The peer is the quickest that reaches the recall, with its candidates.",
        [
            *("weights", "graph", "setting", "recall@10", "under 0.5", "median, ms"),
            *("95th percentile", "U", "× the peer"),
        ],
        searches,
    )
    page.add_table(
        "Metrics",
        f"With wide weights, tuned to recall {METRIC_RECALL}. A cell is recall@10, the time as a "
        "multiple of that of l2, and the setting.",
        ["lengths of the rows", *METRICS],
        metrics,
    )
    for (name, build), limit in zip(builds.items(), (1.5, 2.5), strict=True):
        judge_ratio(page, f"{name}: size", build.megabytes / plain.megabytes, 0.45, f"× {PLAIN}")
        judge_ratio(page, f"{name}: build", build.seconds / plain.seconds, limit, f"× {PLAIN}")
    page.add_table(
        "What the graphs cost",
        "Plain HNSW is on `halfvec`, with pgvector's defaults.",
        ["index", "MB", "build, s"],
        [
            [n, f"{b.megabytes:.0f}", f"{b.seconds:.1f}"]
            for n, b in ({PLAIN: plain} | builds).items()
        ],
    )
