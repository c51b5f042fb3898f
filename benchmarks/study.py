"""One set on a server: its tables, cases and peers. Each is made once, when first asked for."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

from benchmarks import harness, methods, tables, trials
from benchmarks.datasets import Dataset
from benchmarks.methods import DEFAULT, UNIT
from benchmarks.pages import Page, Run
from benchmarks.tables import Build
from benchmarks.trials import QUERIES_FOR_MISSES, WORKLOADS, Case, Method, Series

OURS, PEER = "items", "peer"
COMPACT = "compact => true"
# pgvector takes an ef_search of at most 1,000.
LADDER = (10, 15, 20, 30, 40, 50, 60, 80, 100, 130, 160, 200, 300, 400, 600, 1000)
# Enough for a median and a mean, where no share of misses is judged.
FEW_QUERIES = 20
Results = dict[str, dict[str, Series]]


@dataclass(frozen=True)
class Measured:
    """An index of ours, and default search through it beside the unit, by workload."""

    build: Build
    results: Results
    insert_ms: float

    @property
    def ours(self) -> dict[str, Series]:
        return {workload: results[DEFAULT] for workload, results in self.results.items()}


def add_searches(page: Page, title: str, note: str, results: Results) -> None:
    """One row for each workload: the first method in detail, and the others beside it."""

    def cells(ours: Series, *others: Series) -> list[object]:
        times = f"{ours.ms:.1f}", f"{ours.slow_ms:.1f}"
        return [len(ours.recalls), f"{ours.recall:.3f}", f"{ours.under_half:.1%}", *times, *others]

    _, *peers = next(iter(results.values()))
    if peers:
        note += " A peer's cell is its recall@10, then its median time in milliseconds."
    page.add_table(
        title,
        note.strip(),
        ["search", "queries", "recall@10", "under 0.5", "median, ms", "95th percentile", *peers],
        [[workload, *cells(*series.values())] for workload, series in results.items()],
    )


def add_costs(page: Page, costs: Mapping[str, tuple[Build, float | None]]) -> None:
    """`costs` has each index's build, and the milliseconds of an INSERT if that was timed."""
    page.add_table(
        "What the indexes cost",
        "cdr_pg's figures cover all the members of its index, and its calibration.",
        ["index", "MB", "build, s", "INSERT of one row, ms"],
        [
            [
                name + ", with field graphs" * build.field_graphs,
                f"{build.megabytes:.0f}",
                f"{build.seconds:.1f}",
                f"{insert:.1f}" if insert else "–",
            ]
            for name, (build, insert) in costs.items()
        ],
    )


class Study:
    def __init__(self, run: Run, data: Dataset, storage: str = "PLAIN") -> None:
        self.db, self.conn, self.queries = run.db, run.db.connection, run.queries
        self.data = data.head(run.rows)
        self.ours = methods.ours(OURS)
        self._cases: dict[str, list[Case]] = {}
        tables.load(self.db, OURS, self.data, storage)

    @classmethod
    def shared(cls, run: Run, make_data: Callable[[], Dataset]) -> "Study":
        """The study that an earlier section left on this server, or a new one."""
        if "study" not in run.shared:
            run.shared["study"] = cls(run, make_data())
        study: Study = run.shared["study"]
        run.page.parts.append(study.description)
        return study

    @property
    def description(self) -> str:
        return f"The table has {len(self.data.rows):,} rows of {self.data.dims:,} values."

    def cases(self, workload: str) -> list[Case]:
        if workload not in self._cases:
            self._cases[workload] = trials.draw_cases(self.data, workload, self.queries)
        return self._cases[workload]

    @cached_property
    def plain(self) -> tuple[Build, float]:
        """The cost of plain HNSW. Its INSERT is timed before the table has another index."""
        tables.load(self.db, PEER, self.data)
        return tables.build_hnsw(self.db, PEER, self.data.dims), self.insert_ms(PEER)

    @cached_property
    def binary(self) -> tuple[Build, None]:
        _ = self.plain
        return tables.build_binary(self.db, PEER, self.data.dims), None

    @cached_property
    def unit(self) -> Method:
        _ = self.plain
        return methods.plain(PEER, self.data.dims)

    @cached_property
    def binary_peer(self) -> Callable[[int], Method]:
        _ = self.binary
        return partial(methods.binary, PEER, self.data.dims)

    @cached_property
    def scan(self) -> Series:
        """Its time does not depend on the weights."""
        return trials.measure(self.conn, methods.exact(OURS), self.cases("wide")[:FEW_QUERIES])

    @cached_property
    def ordinary(self) -> Measured:
        """The default index. It stays on the table until the next `build`."""
        return self.measure(self.build())

    def build(self, options: str = "") -> Build:
        return tables.build_ours(self.db, OURS, self.data.fields, options)

    def build_joint_graph(self, *options: str) -> Build:
        """The joint graph alone, and with no declared fields."""
        return tables.build_ours(
            self.db, OURS, None, ", ".join(["field_graphs => false", *options])
        )

    def insert_ms(self, table: str) -> float:
        """The rolled-back rows are the last queries, which no case uses."""
        return tables.insert_ms(self.conn, table, self.data.queries)

    def measure(
        self,
        build: Build,
        workloads: Iterable[str] = WORKLOADS,
        fewest: int = QUERIES_FOR_MISSES,
        table: str = OURS,
    ) -> Measured:
        both = {DEFAULT: methods.ours(table), UNIT: self.unit}
        results = {w: trials.compare(self.conn, both, self.cases(w), fewest) for w in workloads}
        return Measured(build, results, self.insert_ms(table))

    def report_misses(self, page: Page, title: str, note: str = "") -> dict[str, Series]:
        """Default search on every workload, with two clients at once to save time."""
        with harness.second_client(self.db) as other:
            results = {
                workload: trials.measure_together(
                    [self.conn, other], self.ours, self.cases(workload)[:QUERIES_FOR_MISSES]
                )
                for workload in WORKLOADS
            }
        note += f" Two clients search at once. The exact scan takes {self.scan.ms:.0f} ms."
        add_searches(page, title, note, {w: {DEFAULT: series} for w, series in results.items()})
        return results
