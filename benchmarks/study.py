"""What every dense set goes through: our index beside plain HNSW, and recall in several builds."""

from collections.abc import Iterable, Mapping

from benchmarks import harness, methods, tables, trials
from benchmarks.datasets import Dataset
from benchmarks.families import ALL_FAMILIES
from benchmarks.methods import DEFAULT, EXACT, UNIT
from benchmarks.pages import CELLS, Page, Run
from benchmarks.trials import Case, Series

OURS, PEER = "items", "peer"
BUILDS = 3
HIGH_RECALL = "cdr.search, `recall => 0.99`"
# A search takes the exact path, for the purpose of a target, if most of these many do.
QUERIES_TO_EXPLAIN = 9


def judge_units(
    page: Page, what: str, results: Mapping[str, Series], recall: float, units: float
) -> None:
    series = results[DEFAULT]
    ratio = series.ms / results[UNIT].ms
    page.judge(
        what,
        f"recall ≥ {recall}, time ≤ {units} U",
        f"{series.recall:.3f}, {ratio:.2f} U",
        series.recall >= recall and ratio <= units,
    )


def judge_against_scan(page: Page, times: Mapping[str, tuple[float, float]]) -> None:
    """`times` holds the milliseconds of default search and of the exact scan, by setting."""
    margins = {label: ours / (1.2 * scan + 1) for label, (ours, scan) in times.items()}
    worst = max(margins, key=margins.__getitem__)
    page.judge(
        f"never worse than no index (worst: {worst})",
        "≤ 1.2 × the exact scan + 1 ms",
        "{:.1f} ms against {:.1f}".format(*times[worst]),
        margins[worst] <= 1,
    )


def judge_misses(page: Page, what: str, results: Mapping[str, Series]) -> None:
    lowest = min(results, key=lambda label: results[label].recall)
    recall = results[lowest].recall
    page.judge(f"mean recall, {what}", "≥ 0.95", f"{recall:.3f} ({lowest})", recall >= 0.95)
    worst = max(results, key=lambda label: results[label].under_half)
    share = results[worst].under_half
    measured = f"{share:.1%} ({worst})" if share else "none"
    page.judge(f"queries under 0.5, {what}", "≤ 2%", measured, share <= 0.02)


def misses_cell(series: Series, queries: int) -> str:
    fewer = f" of {len(series.recalls)}" if len(series.recalls) < queries else ""
    return f"{series.recall:.3f}, {series.under_half:.1%}{fewer}"


class Study:
    """Loads the set into two tables, indexes both, and measures default search."""

    def __init__(self, run: Run, data: Dataset) -> None:
        self.run, self.page, self.db, self.conn = run, run.page, run.db, run.db.connection
        self.data = data = data.head(run.rows)
        self.page.parts.append(f"The table has {len(data.rows):,} rows of {data.dims:,} values.")
        self.cases = {f: trials.draw_cases(data, f, run.queries) for f in ALL_FAMILIES}
        self.unit = methods.plain(PEER, data.dims)
        self.first_build = self.rebuild()
        tables.load(self.db, PEER, data)
        self.peer_build = tables.build_hnsw(self.db, PEER, data.dims)

        both = {DEFAULT: methods.ours(OURS), UNIT: self.unit}
        self.results = {f: trials.compare(self.conn, both, self.cases[f]) for f in ALL_FAMILIES}
        self.builds = [{f: self.results[f][DEFAULT] for f in ALL_FAMILIES}]
        self.costs: list[list[str]] = []
        self._report_defaults()

    def rebuild(self, options: str = "", storage: str = "PLAIN") -> tables.Build:
        tables.load(self.db, OURS, self.data, storage)
        return tables.build_ours(self.db, OURS, self.data.fields, options)

    def measure(self, options: str = "", names: Iterable[str] = ALL_FAMILIES) -> dict[str, Series]:
        method = methods.ours(OURS, options)
        return {f: trials.measure(self.conn, method, self.cases[f]) for f in names}

    def _report_defaults(self) -> None:
        high = self.measure("recall => 0.99")
        # The scan's time does not depend on the weights.
        scan = trials.measure(self.conn, methods.exact(PEER), self.cases["wide"][:10])
        defaults = self.builds[0]
        self.page.add_table(
            "Default search",
            f"{CELLS} The {EXACT} takes {scan.ms:.1f} ms.",
            ["method", *ALL_FAMILIES],
            [
                [DEFAULT, *defaults.values()],
                ["its 95th percentile, in ms", *(f"{s.slow_ms:.1f}" for s in defaults.values())],
                [HIGH_RECALL, *high.values()],
                [UNIT, *(self.results[f][UNIT] for f in ALL_FAMILIES)],
            ],
        )
        lowest = min(high, key=lambda family: high[family].recall)
        recall = high[lowest].recall
        measured = f"{recall:.3f} ({lowest})"
        self.page.judge("`recall => 0.99`, worst family", "≥ 0.98", measured, recall >= 0.98)
        judge_against_scan(self.page, {f: (series.ms, scan.ms) for f, series in defaults.items()})

    def is_exact(self, family: str) -> bool:
        cases: list[Case] = self.cases[family][:QUERIES_TO_EXPLAIN]
        statement = f"SELECT path FROM cdr.explain('{OURS}', 'embedding', %b, %b)"
        paths = [harness.value(self.db, statement, case.query, case.weights) for case in cases]
        return paths.count("exact") > len(paths) / 2

    def record_cost(self, label: str, table: str, build: tables.Build) -> None:
        """Call it after the searches, because it leaves dead rows in the index."""
        insert = tables.insert_ms(self.conn, table, self.data.queries)
        self.costs.append(
            [label, f"{build.megabytes:.0f}", f"{build.seconds:.1f}", f"{insert:.2f}"]
        )

    def record_default_costs(self) -> None:
        self.record_cost("plain HNSW on halfvec", PEER, self.peer_build)
        graphs = "with" if self.first_build.field_graphs else "without"
        self.record_cost(f"cdr_pg's default, {graphs} field graphs", OURS, self.first_build)

    def report_costs(self) -> None:
        self.page.add_table(
            "What the indexes cost",
            "cdr_pg's figures cover all the parts of its index, and its calibration.",
            ["index", "MB", "build, s", "INSERT of one row, ms"],
            self.costs,
        )

    def report_builds(self) -> None:
        """Builds the index again until there are enough builds, and judges them all."""
        while len(self.builds) < self.run.builds:
            self.rebuild()
            self.builds.append(self.measure())
        self.page.add_table(
            "Recall in each build",
            "A graph is built at random, so builds differ. A cell is the mean recall@10 of default "
            f"search, then the share of queries under 0.5. It is of {self.run.queries} queries, "
            "unless it names another number.",
            ["build", *ALL_FAMILIES],
            [
                [number, *(misses_cell(series, self.run.queries) for series in build.values())]
                for number, build in enumerate(self.builds, start=1)
            ],
        )
        results = {
            f"{family}, build {number}": series
            for number, build in enumerate(self.builds, start=1)
            for family, series in build.items()
        }
        judge_misses(self.page, "worst family and build", results)
        if len(self.builds) < BUILDS:
            self.page.judge("builds tried", str(BUILDS), str(len(self.builds)), False)
