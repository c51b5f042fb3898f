"""Narrow vectors: exact answers from an index."""

from benchmarks import datasets, methods, tables, trials
from benchmarks.families import ALL_FAMILIES
from benchmarks.methods import DEFAULT, EXACT
from benchmarks.pages import CELLS, Run


def measure(run: Run) -> None:
    data = datasets.flights(run.capped(200_000), columns=8)
    tables.load(run.db, "flights", data)
    build = tables.build_ours(run.db, "flights", data.fields)
    results, both = {}, {DEFAULT: methods.ours("flights"), EXACT: methods.exact("flights")}
    for family in ALL_FAMILIES:
        cases = trials.draw_cases(data, family, run.queries)
        series, scan = trials.compare(run.db.connection, both, cases, fewest=20).values()
        results[family] = series, scan
        run.page.judge(
            f"eight columns: {family}",
            "recall 1, time ≤ 0.2 × the exact scan",
            f"{series.recall:.4f}, {series.ms / scan.ms:.2f} ×",
            series.recall == 1 and series.ms <= scan.ms / 5,
        )
    run.page.add_table(
        f"{len(data.rows):,} flights, eight columns",
        f"The index takes {build.megabytes:.0f} MB, and {build.seconds:.0f} s to build. {CELLS}",
        ["method", *ALL_FAMILIES],
        [
            [DEFAULT, *(series for series, _ in results.values())],
            ["its 95th percentile, in ms", *(f"{s.slow_ms:.1f}" for s, _ in results.values())],
            [EXACT, *(scan for _, scan in results.values())],
        ],
    )
