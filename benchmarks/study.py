"""One set on a server: its tables, cases and peers. Each is made once, when first asked for."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

from benchmarks import methods, tables, trials
from benchmarks.datasets import Dataset
from benchmarks.pages import Page, Run
from benchmarks.tables import Build
from benchmarks.trials import QUERIES_FOR_MISSES, Case, Method, Series

OURS, PEER = "items", "peer"
# pgvector takes an ef_search of at most 1,000.
LADDER = (10, 15, 20, 30, 40, 50, 60, 80, 100, 130, 160, 200, 300, 400, 600, 1000)
# Enough for a median and a mean, where no share of misses is judged.
FEW_QUERIES = 20
Results = dict[str, dict[str, Series]]


def in_units(ours: Series, unit: Series) -> str:
    return f"{ours.recall:.3f}, {ours.ms / unit.ms:.2f}"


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


def add_costs(page: Page, costs: Mapping[str, tuple[Build, object]]) -> None:
    page.add_table(
        "What the indexes cost",
        "Ours cover every member of the index, and its calibration.",
        ["index", "MB", "build, s"],
        [[name, f"{b.megabytes:.0f}", f"{b.seconds:.0f}"] for name, (b, _) in costs.items()],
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
        return study

    def cases(self, workload: str) -> list[Case]:
        if workload not in self._cases:
            self._cases[workload] = trials.draw_cases(self.data, workload, self.queries)
        return self._cases[workload]

    @cached_property
    def plain(self) -> tuple[Build, None]:
        tables.load(self.db, PEER, self.data)
        return tables.build_hnsw(self.db, PEER, self.data.dims), None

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

    def build(self, options: str = "") -> Build:
        return tables.build_ours(self.db, OURS, self.data.fields, options)

    def compare(
        self, sides: Mapping[str, Method], workload: str, fewest: int = QUERIES_FOR_MISSES
    ) -> dict[str, Series]:
        return trials.compare(self.conn, sides, self.cases(workload), fewest)
