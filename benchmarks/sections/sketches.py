"""The index on sketches, and the compact index."""

import json
from collections.abc import Callable

from benchmarks import harness, methods, tables
from benchmarks.datasets import Dataset
from benchmarks.families import FAMILIES
from benchmarks.methods import UNIT
from benchmarks.pages import CELLS_IN_U, Run
from benchmarks.study import FEW_QUERIES, OURS, Study, in_units
from benchmarks.tables import Build
from benchmarks.verdicts import judge_recall, judge_search

SKETCHED = "sketched"
SKETCHES, COMPACT = "sketches, compression 4", "`compact => true`"


def _sketched(study: Study) -> Build:
    db, fields = study.db, study.data.fields and json.dumps(study.data.fields)
    tables.create(study.conn, SKETCHED, study.data.dims)
    matrix = "SELECT cdr.create_matrix('m', %s, compression => 4, fields => %s)"
    harness.value(db, matrix, study.data.dims, fields)
    harness.value(db, "SELECT cdr.attach(%s, 'embedding', 'm')", SKETCHED)
    tables.fill(study.conn, SKETCHED, study.data.rows)
    harness.settle(db, SKETCHED)
    return tables.build_ours(db, SKETCHED, options="source => 'sketches'")


def measure(make_data: Callable[[], Dataset], run: Run, *, with_sketches: bool) -> None:
    study, page = Study.shared(run, make_data), run.page
    indexes = {COMPACT: (OURS, study.build("compact => true"))}
    if with_sketches:
        indexes[SKETCHES] = SKETCHED, _sketched(study)
    sides = {name: methods.ours(table) for name, (table, _) in indexes.items()}
    results = {f: study.compare(sides | {UNIT: study.unit}, f, FEW_QUERIES) for f in FAMILIES}
    judge_recall(page, COMPACT, {family: found[COMPACT] for family, found in results.items()})
    for family in ("near", "wide") if with_sketches else ():
        found = results[family]
        judge_search(page, f"{SKETCHES}: {family}", found[SKETCHES], 0.96, found[UNIT], 1.3, "U")
    page.add_table(
        "Size, speed and recall",
        f"{CELLS_IN_U} The size is a share of plain HNSW's. Sketches also add a quarter of the"
        " vectors' size to the table.",
        ["index", "size", *FAMILIES],
        [
            [
                name,
                f"{build.megabytes / study.plain[0].megabytes:.2f}",
                *(in_units(found[name], found[UNIT]) for found in results.values()),
            ]
            for name, (_, build) in indexes.items()
        ],
    )
