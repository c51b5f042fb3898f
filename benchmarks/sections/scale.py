"""Ten times the rows. Both indexes are on one table, so that everything fits in memory."""

from benchmarks import datasets, methods, tables, trials
from benchmarks.methods import DEFAULT, PLAIN, UNIT
from benchmarks.pages import CELLS_IN_U, Run
from benchmarks.study import in_units
from benchmarks.verdicts import judge_search

FAMILIES = ("wide", "fields")


def measure(run: Run) -> None:
    db, data = run.db, datasets.shifted_fashion().head(run.rows)
    tables.load(db, "large", data)
    builds = {
        DEFAULT: tables.build_ours(db, "large"),
        PLAIN: tables.build_hnsw(db, "large", data.dims),
    }
    both = {DEFAULT: methods.ours("large"), UNIT: methods.plain("large", data.dims)}
    rows = [[name, f"{b.megabytes:.0f}", f"{b.seconds:.0f}"] for name, b in builds.items()]
    for family in FAMILIES:
        cases = trials.draw_cases(data, family, run.queries)
        ours, unit = trials.compare(db.connection, both, cases, fewest=len(cases)).values()
        judge_search(run.page, family, ours, 0.97, unit, 1, "U")
        for row, series in zip(rows, (ours, unit), strict=True):
            row.append(in_units(series, unit))
    run.page.add_table(
        f"{len(data.rows):,} images",
        f"{CELLS_IN_U} Here U is {unit.ms:.1f} ms.",
        ["index", "MB", "build, s", *FAMILIES],
        rows,
    )
