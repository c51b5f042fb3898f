"""Ten times the rows. Both indexes are on one table, so that everything fits in memory."""

from benchmarks import datasets, harness, methods, tables, trials
from benchmarks.methods import DEFAULT, UNIT
from benchmarks.pages import CELLS, Run
from benchmarks.verdicts import judge_units

FAMILIES = ("wide", "fields")


def measure(run: Run) -> None:
    db, data = run.db, datasets.shifted_fashion().head(run.rows)
    _, load_seconds = harness.timed(tables.load, db, "large", data)
    builds = {
        "cdr_pg's default": tables.build_ours(db, "large"),
        "plain HNSW on halfvec": tables.build_hnsw(db, "large", data.dims),
    }
    both = {DEFAULT: methods.ours("large"), UNIT: methods.plain("large", data.dims)}
    results = {}
    for family in FAMILIES:
        cases = trials.draw_cases(data, family, run.queries)
        results[family] = trials.compare(db.connection, both, cases, fewest=len(cases))
        judge_units(run.page, f"default: {family}", results[family], 0.97, 1.5)
    run.page.add_table(
        "Default search",
        f"The table has {len(data.rows):,} rows of {data.dims} values. {CELLS}",
        ["method", *FAMILIES],
        [[name, *(results[family][name] for family in FAMILIES)] for name in both],
    )
    run.page.add_table(
        "Size and time to build",
        "The table is loaded by binary COPY.",
        ["part", "MB", "seconds"],
        [
            ["the table", f"{tables.megabytes(db, 'large'):.0f}", f"{load_seconds:.0f}"],
            *([name, f"{b.megabytes:.0f}", f"{b.seconds:.0f}"] for name, b in builds.items()),
        ],
    )
