"""A table that grows in time order: indexed at a tenth of its size, and never refitted."""

import numpy as np

from benchmarks import datasets, harness, records, tables, trials
from benchmarks.pages import CELLS, Run
from benchmarks.records import SPACE, Truth
from benchmarks.trials import Case, Connection, Method

# The first tenth is then just large enough to be calibrated.
ROWS = 20_000
WORKLOADS = {
    "the text alone": ["body"],
    "the text and the time": ["body", "posted"],
    "the text and the price": ["body", "price"],
    "all three": ["body", "posted", "price"],
}


def _recall_from(conn: Connection, method: Method, cases: list[Case], first: int) -> float:
    """The share that is found of the true neighbours whose row number is `first` or more."""
    found = []
    for case in cases:
        hits = method.search(conn, case.query, case.weights)
        found += [first + number in hits for number in np.flatnonzero(case.is_neighbour[first:])]
    return float(np.mean(found))


def measure(run: Run) -> None:
    db, conn, data = run.db, run.db.connection, datasets.feed(run.capped(ROWS))
    tenth = len(data) // 10
    records.load(db, "grown", data, tenth)
    scales = records.create_space(db, "grown", data)
    tables.build_ours(db, "grown", column=SPACE)
    _, seconds = harness.timed(records.append, db, "grown", data, range(tenth, len(data)))
    # The same scales, so that both tables have the same answers.
    records.load(db, "rebuilt", data)
    records.create_space(db, "rebuilt", data, scales)
    build = tables.build_ours(db, "rebuilt", column=SPACE)

    truth, rows = Truth(data, scales, run.queries), []
    both = {table: records.ours(table) for table in ("grown", "rebuilt")}
    for name, fields in WORKLOADS.items():
        cases = truth.cases("fields", fields)
        grown, rebuilt = trials.compare(conn, both, cases, fewest=30).values()
        newest = _recall_from(conn, both["grown"], cases, len(data) - tenth)
        run.page.judge(f"{name}: newest tenth", "recall ≥ 0.95", f"{newest:.3f}", newest >= 0.95)
        rows.append([name, f"{newest:.3f}", grown, rebuilt])
    run.page.add_table(
        "Search after tenfold growth",
        f"{records.describe(data)} The space and its index were made on the first tenth, and the "
        f"rest was appended in {seconds:.0f} s. An index built on all the rows, with the same "
        f"scales, took {build.seconds:.0f} s. A query's time is that of the newest row. {CELLS}",
        ["the query names", "recall in the newest tenth", "the grown index", "a rebuilt index"],
        rows,
    )
