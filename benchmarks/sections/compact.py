"""The compact index, beside the ordinary one, sketches, and pgvector's binary quantisation."""

import json
from collections.abc import Callable, Mapping

from benchmarks import datasets, harness, tables, trials
from benchmarks.datasets import Dataset
from benchmarks.families import ALL_FAMILIES, FAMILIES, MILD_FAMILIES
from benchmarks.methods import BINARY, DEFAULT, EXACT, PLAIN, UNIT
from benchmarks.pages import CELLS, Page, Run
from benchmarks.study import (
    COMPACT,
    FEW_QUERIES,
    LADDER,
    OURS,
    Measured,
    Study,
    add_costs,
    add_searches,
)
from benchmarks.trials import QUERIES_FOR_MISSES, Series
from benchmarks.verdicts import judge_misses, judge_ratio, judge_recall, judge_search, judge_units

TEXT_TARGETS = {
    "near": (0.98, 1.25),
    "wide": (0.97, 1.5),
    "fields": (0.97, 2),
    "one": (0.97, 3),
    "region": (0.97, 3),
}
SKETCHES = "sketches, compression 4"


def _sketches(study: Study, page: Page) -> Measured:
    db, table = study.db, "sketched"
    tables.create(study.conn, table, study.data.dims)
    fields = study.data.fields and json.dumps(study.data.fields)
    matrix = "SELECT cdr.create_matrix('m', %s, compression => 4, fields => %s)"
    harness.value(db, matrix, study.data.dims, fields)
    harness.value(db, "SELECT cdr.attach(%s, 'embedding', 'm')", table)
    tables.fill(study.conn, table, study.data.rows)
    harness.settle(db, table)
    build = tables.build_ours(db, table, options="source => 'sketches'")
    sizes = "sum(pg_column_size(embedding_re) + pg_column_size(embedding_im))"
    added = harness.value(db, f"SELECT {sizes} FROM {table}") / 1e6
    page.parts.append(f"Sketches also add {added:.0f} MB to the table; the other indexes add none.")
    return study.measure(build, FAMILIES, FEW_QUERIES, table)


def _side_by_side(study: Study, page: Page, indexes: Mapping[str, Measured]) -> None:
    def cell(results: Mapping[str, Series]) -> str:
        return f"{results[DEFAULT]} ({results[DEFAULT].ms / results[UNIT].ms:.1f} U)"

    rows = [
        [name, f"{index.build.megabytes:.0f}", *(cell(index.results[f]) for f in FAMILIES)]
        for name, index in indexes.items()
    ]
    unit = (study.ordinary.results[family][UNIT] for family in FAMILIES)
    page.add_table(
        "Size, speed and recall",
        f"With default settings. {CELLS} The exact scan takes {study.scan.ms:.0f} ms.",
        ["index", "MB", *FAMILIES],
        [*rows, [UNIT, f"{study.plain[0].megabytes:.0f}", *unit]],
    )


def _at_equal_recall(study: Study, page: Page, compact: Measured) -> None:
    ours, peer = ["compact"], [BINARY]
    for family in TEXT_TARGETS:
        cases = study.cases(family)[:QUERIES_FOR_MISSES]
        recall = compact.ours[family].recall
        count = trials.tune(study.conn, study.binary_peer, LADDER, cases, recall)
        both = {DEFAULT: study.ours, BINARY: study.binary_peer(int(count))}
        results = trials.compare(study.conn, both, cases, fewest=len(cases))
        ours.append(str(results[DEFAULT]))
        peer.append(f"{results[BINARY]} ({count})")
    page.add_table(
        "Binary quantisation at equal recall",
        f"{CELLS} In brackets are the fewest candidates that reach the recall of the compact "
        f"index's default search, or else the {LADDER[-1]:,} that pgvector allows.",
        ["index", *TEXT_TARGETS],
        [ours, peer],
    )


def text(make_data: Callable[[], Dataset], run: Run, *, sketches: bool) -> None:
    study, page = Study.shared(run, make_data), run.page
    indexes = {"ordinary": study.ordinary}
    indexes["compact"] = compact = study.measure(study.build(COMPACT))
    for family, target in TEXT_TARGETS.items():
        judge_units(page, family, compact.results[family], *target)
    judge_search(page, "mask", compact.ours["mask"], 0.95, study.scan, 1, f"× the {EXACT}")
    judge_misses(page, "compact", compact.ours)
    if sketches:
        indexes[SKETCHES] = _sketches(study, page)
    _side_by_side(study, page, indexes)
    add_searches(page, "The compact index in full", "With default settings.", compact.results)
    _at_equal_recall(study, page, compact)

    joint, plain = study.build_joint_graph(COMPACT), study.plain[0]
    for what, ratio, limit in (
        ("size of the joint graph", compact.build.graph_megabytes / plain.megabytes, 0.25),
        ("size of all graphs", compact.build.megabytes / plain.megabytes, 0.6),
        ("build time of the joint graph", joint.seconds / plain.seconds, 1.25),
    ):
        judge_ratio(page, what, ratio, limit, f"× {PLAIN}")
    add_costs(
        page,
        {PLAIN: study.plain, BINARY: study.binary}
        | {name: (index.build, index.insert_ms) for name, index in indexes.items()}
        | {"compact, the joint graph alone": (joint, study.insert_ms(OURS))},
    )


def images(run: Run) -> None:
    study, page = Study.shared(run, datasets.fashion), run.page
    indexes = {"ordinary": study.ordinary}
    indexes["compact"] = study.measure(study.build(COMPACT), ALL_FAMILIES, FEW_QUERIES)
    judge_recall(page, "compact", indexes["compact"].ours)
    indexes[SKETCHES] = _sketches(study, page)
    for family in MILD_FAMILIES:
        judge_units(page, f"sketch index: {family}", indexes[SKETCHES].results[family], 0.96, 1.8)
    _side_by_side(study, page, indexes)
    costs = {name: (index.build, index.insert_ms) for name, index in indexes.items()}
    add_costs(page, {PLAIN: study.plain} | costs)


def wide(run: Run) -> None:
    """No option is given: past the width that the ordinary index holds, compact is the default."""
    study = Study(run, datasets.wide(), storage="DEFAULT")
    run.page.parts.append(study.description)
    build, results = study.build(), {}
    for family in TEXT_TARGETS:
        ours = trials.measure(study.conn, study.ours, study.cases(family), FEW_QUERIES)
        judge_search(run.page, family, ours, 0.96, study.scan, 0.1, f"× the {EXACT}")
        results[family] = {DEFAULT: ours, EXACT: study.scan}
    add_searches(run.page, "Default search", "The vectors lie in a TOAST table.", results)
    add_costs(run.page, {"compact": (build, study.insert_ms(OURS))})
