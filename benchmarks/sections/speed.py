"""Images and text: the time of a search against plain HNSW, and the cost of the index."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import numpy as np
import psycopg
from matplotlib.figure import Figure
from pgvector.psycopg import register_vector

from benchmarks import datasets, harness, methods, tables, trials
from benchmarks.families import FAMILIES, FIELD_FAMILIES
from benchmarks.methods import DEFAULT, UNIT
from benchmarks.pages import CELLS, Run
from benchmarks.study import OURS, PEER, Study, judge_units, misses_cell
from benchmarks.trials import Connection, Method, Series

TUNED_RECALL = 0.95
# pgvector takes an ef_search of at most 1,000.
LADDER = (10, 15, 20, 30, 40, 50, 60, 80, 100, 130, 160, 200, 300, 400, 600, 1000)
RECALL_LADDER = (0.8, 0.85, 0.9, 0.92, 0.94, 0.96, 0.98, 0.99)
BY_RECALL, BY_CANDIDATES = "cdr.search, by recall", "cdr.search, by candidates"
PLAIN, SCALED = "plain HNSW", "scaled query"


def _judge_defaults(study: Study, units_for_masks: float) -> None:
    targets = {
        **dict.fromkeys(["near", "wide"], (0.98, 1.25)),
        **dict.fromkeys(["fields", "one", "region"], (0.97, 3)),
        "mask": (0.95, units_for_masks),
    }
    for family, target in targets.items():
        judge_units(study.page, f"default: {family}", study.results[family], *target)


def _plot(study: Study, tuned: dict[str, dict[str, Series]]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(tuned))
    for number, name in enumerate((BY_RECALL, BY_CANDIDATES, PLAIN, SCALED)):
        points = [results[name] for results in tuned.values()]
        bars = axes.bar(places + 0.21 * (number - 1.5), [p.ms for p in points], 0.21, label=name)
        short = [f"only\n{p.recall:.2f}" if p.recall < TUNED_RECALL else "" for p in points]
        axes.bar_label(bars, short, fontsize=8)
    axes.set_xticks(places, list(tuned))
    axes.set(title=f"{study.data.name}: time to reach recall {TUNED_RECALL}", ylabel="median ms")
    axes.margins(y=0.15)
    axes.legend()
    study.page.folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(study.page.folder / f"{study.page.name}.png", dpi=90)
    study.page.parts.append(f"![The same times as bars]({study.page.name}.png)")


def _tuned(study: Study, ratios: dict[str, float]) -> None:
    """A peer that never reaches the recall settings with its time at the top of the ladder."""
    sides = {
        BY_RECALL: lambda recall: methods.ours(OURS, f"recall => {recall}"),
        BY_CANDIDATES: lambda count: methods.ours(OURS, f"candidates => {count}"),
        PLAIN: partial(methods.plain, PEER, study.data.dims),
        SCALED: partial(methods.scaled, PEER, study.data.rows.mean(axis=0)),
    }
    ladders = dict.fromkeys(sides, LADDER) | {BY_RECALL: RECALL_LADDER}
    tuned, cells = {}, {name: [name] for name in sides}
    for family in FAMILIES:
        cases = study.cases[family][: study.run.queries // 2]
        settings = {
            name: trials.tune(study.conn, side, ladders[name], cases, TUNED_RECALL)
            for name, side in sides.items()
        }
        chosen = {name: side(settings[name]) for name, side in sides.items()}
        tuned[family] = results = trials.compare(study.conn, chosen, cases)
        for name, row in cells.items():
            row.append(f"{results[name]} ({settings[name]})")
        ours = min(
            results[BY_RECALL],
            results[BY_CANDIDATES],
            key=lambda series: (series.recall < TUNED_RECALL, series.ms),
        )
        peer = min(results[PLAIN], results[SCALED], key=lambda series: series.ms)
        ratio, limit = ours.ms / peer.ms, ratios.get(family, 1.25)
        study.page.judge(
            f"tuned to {TUNED_RECALL}: {family}",
            f"≤ {limit} × the quickest peer",
            f"{ratio:.2f} ×"
            + (" at most" if peer.recall < TUNED_RECALL else "")
            + (f", at recall {ours.recall:.3f}" if ours.recall < TUNED_RECALL else ""),
            ours.recall >= TUNED_RECALL and ratio <= limit,
        )
    study.page.add_table(
        f"Every method tuned to recall {TUNED_RECALL}",
        f"{CELLS} In brackets is the recall that was asked for, or the number of candidates.",
        ["method", *FAMILIES],
        cells.values(),
    )
    _plot(study, tuned)


def _queries_per_second(study: Study, method: Method, clients: int) -> float:
    def work(conn: Connection, count: int | None = None) -> None:
        with method.configured(conn):
            for case in study.cases["wide"][:count]:
                method.search(conn, case.query, case.weights)

    with ExitStack() as stack, ThreadPoolExecutor(clients) as pool:
        connect = partial(psycopg.connect, study.db.dsn, autocommit=True)
        connections = [stack.enter_context(connect()) for _ in range(clients)]
        for conn in connections:
            register_vector(conn)
            # A new connection maps each page of shared memory on first use.
            work(conn)
        _, seconds = harness.timed(lambda: list(pool.map(work, connections)))
    return clients * len(study.cases["wide"]) / seconds


def _throughput(study: Study) -> None:
    study.page.add_table(
        "Queries per second",
        "With wide weights. The clients run on the same cores as the server.",
        ["method", "one client", "two clients"],
        [
            [name, *(f"{_queries_per_second(study, method, n):.0f}" for n in (1, 2))]
            for name, method in {DEFAULT: methods.ours(OURS), UNIT: study.unit}.items()
        ],
    )


def _python_client(study: Study) -> None:
    column = study.db.column(OURS, "embedding")
    both = {
        "sql": methods.ours(OURS),
        "python": Method(lambda conn, q, w: [hit.id for hit in column.search(q, w)]),
    }
    results = trials.compare(study.conn, both, study.cases["wide"])
    extra = results["python"].ms - results["sql"].ms
    study.page.judge("the Python client's extra time", "≤ 0.3 ms", f"{extra:.2f} ms", extra <= 0.3)


def _filtered(study: Study) -> None:
    kept = tables.in_stock(len(study.data.rows))
    cases = trials.draw_cases(study.data, "wide", study.run.queries, kept)
    both = {DEFAULT: methods.ours(OURS, "filter => 'in_stock'"), UNIT: study.unit}
    results = trials.compare(study.conn, both, cases)
    what = "a filter that keeps half the rows: wide"
    judge_units(study.page, what, results, 0.97, 2.5)


def _judge_size(study: Study, what: str, build: tables.Build, limit: float) -> None:
    ratio = build.megabytes / study.peer_build.megabytes
    study.page.judge(f"size of {what}", f"≤ {limit} × plain HNSW", f"{ratio:.2f} ×", ratio <= limit)


def _joint_index(study: Study) -> None:
    build = study.first_build
    if build.field_graphs:
        build = study.rebuild("field_graphs => false")
        alone = study.measure(names=FIELD_FAMILIES)
        study.record_cost("cdr_pg, `field_graphs => false`", OURS, build)
        study.page.add_table(
            "With and without field graphs",
            "A cell is recall@10, the share of queries under 0.5, and the median time.",
            ["index", *FIELD_FAMILIES],
            [
                [
                    label,
                    *(
                        f"{misses_cell(results[f], study.run.queries)}, {results[f].ms:.1f} ms"
                        for f in FIELD_FAMILIES
                    ),
                ]
                for label, results in (("with", study.builds[0]), ("without", alone))
            ],
        )
    _judge_size(study, "the joint index", build, 1.1)
    ratio = build.seconds / study.peer_build.seconds
    what = "build time of the joint index"
    study.page.judge(what, "≤ 2 × plain HNSW", f"{ratio:.2f} ×", ratio <= 2)


def _toasted(study: Study) -> None:
    """This is also the second of the builds, because storage does not change recall."""
    if study.run.builds < 2:
        return
    study.rebuild(storage="DEFAULT")
    study.builds.append(study.measure())
    scan = trials.measure(study.conn, methods.exact(OURS), study.cases["wide"][:3])
    study.page.add_table(
        "Default storage",
        "Unless a column has `STORAGE PLAIN`, PostgreSQL moves vectors of this width to a TOAST "
        f"table. The exact scan then takes {scan.ms:.0f} ms. {CELLS}",
        ["method", *study.builds[-1]],
        [[DEFAULT, *study.builds[-1].values()]],
    )


def _sketches(study: Study) -> None:
    db, table = study.db, "sketched"
    tables.create(study.conn, table, study.data.dims)
    harness.value(db, "SELECT cdr.create_matrix('m', %s, compression => 4)", study.data.dims)
    harness.value(db, "SELECT cdr.attach(%s, 'embedding', 'm')", table)
    tables.fill(study.conn, table, study.data.rows)
    harness.settle(db, table)
    build = tables.build_ours(db, table, options="source => 'sketches'")

    both = {DEFAULT: methods.ours(table), UNIT: study.unit}
    results = {f: trials.compare(study.conn, both, study.cases[f]) for f in FAMILIES}
    for family in ("near", "wide", "fields"):
        judge_units(study.page, f"sketch index: {family}", results[family], 0.96, 1.8)
    _judge_size(study, "the sketch index", build, 0.45)
    rows = [[DEFAULT, *(results[family][DEFAULT] for family in FAMILIES)]]
    for estimator in ("distance", "rho"):
        scan = methods.sketch_scan(table, "m", estimator)
        cells = [trials.measure(study.conn, scan, study.cases[f][:10]) for f in FAMILIES[:3]]
        rows.append([f"scan by `cdr.{estimator}`", *cells, *"–" * len(FAMILIES[3:])])
    study.page.add_table(
        "Sketches at compression 4",
        f"The index is built with `source => 'sketches'`. The scans order all rows by an estimate "
        f"and do not re-rank; their recall is of ten queries only. {CELLS}",
        ["method", *FAMILIES],
        rows,
    )
    study.record_cost("cdr_pg, `source => 'sketches'`", table, build)
    study.conn.execute(f"DROP TABLE {table}")


def _searches(study: Study, units_for_masks: float, tuned_ratios: dict[str, float]) -> None:
    _judge_defaults(study, units_for_masks)
    _filtered(study)
    _python_client(study)
    _tuned(study, tuned_ratios)
    _throughput(study)


def _builds(study: Study) -> None:
    study.record_default_costs()
    _joint_index(study)
    study.report_costs()
    _toasted(study)
    study.report_builds()


def images(run: Run) -> None:
    study = Study(run, datasets.fashion())
    _searches(study, units_for_masks=7, tuned_ratios={"one": 0.5, "region": 0.5})
    _sketches(study)
    _builds(study)


def text(run: Run) -> None:
    study = Study(run, datasets.text())
    _searches(study, units_for_masks=12, tuned_ratios={})
    _builds(study)
