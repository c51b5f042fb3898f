"""`cdr.search` with default settings: on the weighted walk, on the portable index, and before."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from benchmarks import earlier, harness, methods, tables, trials
from benchmarks.datasets import Dataset
from benchmarks.families import FAMILIES
from benchmarks.methods import DEFAULT, PLAIN, PORTABLE, UNIT
from benchmarks.pages import CELLS, CELLS_IN_U, Page, Run
from benchmarks.sections import clients
from benchmarks.study import FEW_QUERIES, OURS, PEER, Results, Study, in_units
from benchmarks.tables import Build
from benchmarks.trials import WORKLOADS, Method
from benchmarks.verdicts import judge_misses, judge_ratio, judge_search, judge_slowdown

# For each family, the least recall and the most time in U.
TARGETS = {
    **dict.fromkeys(["near", "wide"], (0.98, 0.7)),
    "fields": (0.98, 1),
    **dict.fromkeys(["one", "region", "mask"], (0.97, 1.5)),
}
PATHS = {DEFAULT: OURS, PORTABLE: "portable"}
THIRD = """metadata @> '{"shop": 0}'"""
ASKED_RECALLS = (0.8, 0.9)
RECALL_MARGIN = 0.07
PICKING = {
    "`per_group`": "max_results => 5, group_by => 'doc', options => '{\"per_group\": 2}'",
    "`diversity`": "options => '{\"diversity\": 0.5}'",
}


def main_set(make_data: Callable[[], Dataset], run: Run, *, is_in_units: bool) -> None:
    """A set whose limits are not in U must take half the earlier release's time."""
    study, page = Study.shared(run, make_data), run.page
    results, builds = _both_paths(study, page, with_earlier=True)
    for family, (recall, units) in TARGETS.items():
        ours, unit, before = (results[family][name] for name in (DEFAULT, UNIT, earlier.NAME))
        if is_in_units:
            judge_search(page, family, ours, recall, unit, units, "U")
            judge_ratio(page, f"{family}: 95th percentile", ours.slow_ms / unit.ms, 3, "U")
        else:
            judge_search(page, family, ours, recall, before, 0.5, f"× {earlier.NAME}")
    ours, plain = builds[DEFAULT], builds[PLAIN]
    what = "with field graphs" if ours.field_graphs else "one graph"
    judge_ratio(page, f"{what}: size", ours.megabytes / plain.megabytes, 0.8, f"× {PLAIN}")
    judge_ratio(page, f"{what}: build", ours.seconds / plain.seconds, 2.5, f"× {PLAIN}")
    judge_slowdown(page, results)
    page.add_table(
        f"Against {earlier.NAME}",
        "The median time as a multiple of that release's: on the weighted walk, then portable.",
        FAMILIES,
        [
            [
                ", ".join(f"{found[path].ms / found[earlier.NAME].ms:.2f}" for path in PATHS)
                for found in map(results.__getitem__, FAMILIES)
            ]
        ],
    )
    _filter(study, page)
    _lower_recalls(study, page)
    if is_in_units:
        clients.measure(study, page)


def hard_set(make_data: Callable[[], Dataset], run: Run, *, is_chunked: bool = False) -> None:
    """A set on which a graph tends to look in the wrong place."""
    study, page = Study.shared(run, make_data), run.page
    _both_paths(study, page, with_earlier=False)
    if is_chunked:
        _answered_by_index(study, page)
        _picking(study, page)


def _both_paths(study: Study, page: Page, with_earlier: bool) -> tuple[Results, dict[str, Build]]:
    db, data = study.db, study.data
    tables.load(db, PATHS[PORTABLE], data)
    builds = {
        DEFAULT: study.build(),
        PORTABLE: tables.build_ours(db, PATHS[PORTABLE], data.fields, "portable => true"),
        PLAIN: study.plain[0],
    }
    sides = {path: methods.ours(table) for path, table in PATHS.items()} | {UNIT: study.unit}
    with ExitStack() as stack:
        if with_earlier:
            before = stack.enter_context(earlier.database(db))
            tables.load(before, OURS, data)
            tables.build_ours(before, OURS, data.fields)
            sides[earlier.NAME] = earlier.asking(before, study.ours)
        results = {workload: study.compare(sides, workload) for workload in WORKLOADS}
    for path in PATHS:
        judge_misses(page, path, {workload: found[path] for workload, found in results.items()})
    _add_searches(study, page, results)
    page.add_table(
        "What an index costs",
        "Megabytes, then seconds to build. Ours cover every graph, and the calibration. A star"
        " marks an index with field graphs.",
        list(builds),
        [[f"{b.megabytes:.0f}, {b.seconds:.0f}{' ★' * b.field_graphs}" for b in builds.values()]],
    )
    return results, builds


def _add_searches(study: Study, page: Page, results: Results) -> None:
    def worst(path: str) -> str:
        tail = max(found[path].slow_ms / found[UNIT].ms for found in results.values())
        return f"{tail:.1f} U, {max(found[path].under_half for found in results.values()):.0%}"

    for path, title in {DEFAULT: "On the weighted walk", PORTABLE: "On the portable index"}.items():
        cells = [in_units(found[path], found[UNIT]) for found in results.values()]
        page.add_table(title, CELLS_IN_U, list(results), [cells])
    unit = np.median([found[UNIT].ms for found in results.values()])
    recalls = [f"{results[family][UNIT].recall:.3f}" for family in FAMILIES]
    page.add_table(
        "Plain HNSW, and the exact scan",
        "The times of both in milliseconds, and plain HNSW's recall@10 at a cost of 1 U.",
        ["U", "exact scan", *FAMILIES],
        [[f"{unit:.2f}", f"{study.scan.ms:.0f}", *recalls]],
    )
    page.add_table(
        "The worst family",
        "The highest 95th percentile of any family, and the largest share of its queries that"
        " found under half of their neighbours.",
        list(PATHS),
        [list(map(worst, PATHS))],
    )


def _filter(study: Study, page: Page) -> None:
    kept = tables.shops(np.arange(len(study.data.rows))) == 0
    cases = trials.draw_cases(study.data, "wide", study.queries, kept)
    sides = {path: methods.ours(table, f"filter => $${THIRD}$$") for path, table in PATHS.items()}
    sides["pgvector's iterative scan"] = methods.plain(PEER, study.data.dims, where=THIRD)
    results = trials.compare(study.conn, sides | {"": study.ours}, cases, len(cases))
    unfiltered = results.pop("")
    judge_search(page, "a filter", results[DEFAULT], 0.97, unfiltered, 2.5, "× no filter")
    page.add_table(
        "A filter that keeps a third of the rows",
        f"It is `{THIRD}`, with wide weights. {CELLS}",
        [*results, "no filter, ms"],
        [[*results.values(), f"{unfiltered.ms:.1f}"]],
    )


def _lower_recalls(study: Study, page: Page) -> None:
    """A search may pass the margin where even the narrowest walk finds as much."""
    sides: dict[str, Method] = {
        "`candidates => 10`": methods.ours(OURS, "candidates => 10"),
        **{f"`recall => {r}`": methods.ours(OURS, f"recall => {r}") for r in ASKED_RECALLS},
        "default": study.ours,
    }
    rows = []
    for family in ("wide", "fields", "one"):
        narrowest, *lower, default = results = study.compare(sides, family).values()
        rows.append([family, *results])
        for asked, found in zip(ASKED_RECALLS, lower, strict=True):
            most = max(asked + RECALL_MARGIN, narrowest.recall)
            page.judge(
                f"{family}: recall => {asked}",
                f"from {asked} to {most:.3f}, and quicker than the default",
                f"{found.recall:.3f}, {found.ms / default.ms:.2f} × its time",
                asked <= found.recall <= most and found.ms < default.ms,
            )
    page.add_table("Asking for less", f"On the weighted walk. {CELLS}", ["weights", *sides], rows)


def _answered_by_index(study: Study, page: Page) -> None:
    cases = [case for family in FAMILIES for case in study.cases(family)[:FEW_QUERIES]]
    statement, shares = "SELECT path = 'index' FROM cdr.explain(%s, 'embedding', %b, %b)", []
    for path, table in PATHS.items():
        share = np.mean(
            [harness.value(study.db, statement, table, c.query, c.weights) for c in cases]
        )
        page.judge(f"{path}: answered by the index", "≥ 90%", f"{share:.0%}", bool(share >= 0.9))
        shares.append(f"{share:.0%}")
    note = f"Of {len(cases)} searches, from the families near to mask. The others end in a scan."
    page.add_table("Searches that the index answers", note, list(PATHS), [shares])


def _picking(study: Study, page: Page) -> None:
    def found(table: str, options: str) -> list[set[int]]:
        search = methods.ours(table, options).search
        return [set(search(study.conn, c.query, c.weights)) for c in study.cases("wide")]

    rows = []
    for name, options in PICKING.items():
        truths, row = found(OURS, f"{options}, exact => true"), [name]
        for path, table in PATHS.items():
            pairs = zip(found(table, options), truths, strict=True)
            recall = float(np.mean([len(hits & truth) / len(truth) for hits, truth in pairs]))
            page.judge(f"{path}: {name}", "recall ≥ 0.95", f"{recall:.3f}", recall >= 0.95)
            row.append(f"{recall:.3f}")
        rows.append(row)
    page.add_table(
        "Groups and diversity",
        "Recall against `exact => true`, with wide weights: two rows from each of five groups of"
        f" {tables.ROWS_IN_A_DOC} chunks, and ten rows at a diversity of 0.5.",
        ["option", *PATHS],
        rows,
    )


def against_scan(make_data: Callable[[], Dataset], run: Run) -> None:
    """A set that plain HNSW cannot hold, or would not be used for."""
    study, page = Study(run, make_data(), storage="DEFAULT"), run.page
    rows = []
    for path, options in {DEFAULT: "", PORTABLE: "portable => true"}.items():
        build = study.build(options)
        results = {
            f: trials.measure(study.conn, study.ours, study.cases(f), FEW_QUERIES) for f in FAMILIES
        }
        judge_misses(page, path, results)
        rows.append([path, f"{build.megabytes:.0f}", *results.values(), f"{study.scan.ms:.0f}"])
    note = f"With pgvector's default storage. {CELLS}"
    page.add_table(
        "Very wide and very narrow", note, ["index", "MB", *FAMILIES, "exact scan"], rows
    )
