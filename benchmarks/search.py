"""Recall and latency of every method on one dataset, and the plot of them."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure

import cdr_pg
from benchmarks import families, harness, methods
from benchmarks.datasets import Dataset
from benchmarks.families import FAMILIES
from benchmarks.methods import EXACT, Method

# Methods take turns, so that a slow spell of the machine falls on all of them.
ROUNDS = 5
SPARSE_ROUNDS = 2
QUERIES_PER_ROUND = {"default": 40, "sweep": 12, "scan": 3}


@dataclass
class Series:
    recalls: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    @property
    def recall(self) -> float:
        return float(np.mean(self.recalls))

    def ms(self, percentile: int = 50) -> float:
        return 1000 * float(np.percentile(self.seconds, percentile))


@dataclass
class Results:
    data: Dataset
    methods: dict[str, Method]
    series: dict[tuple[str, int | None, str], Series]

    def speedup(self, name: str, family: str) -> float:
        return self.series[EXACT, None, family].ms() / self.series[name, None, family].ms()


def measure(db: cdr_pg.Database, data: Dataset) -> Results:
    peers = methods.sparse_peers if data.sparse else methods.dense_peers
    built = {method.name: method for method in [*methods.ours(db, data), *peers(db, data)]}
    harness.settle(db)
    series: dict[tuple[str, int | None, str], Series] = defaultdict(Series)
    rng = np.random.default_rng(1)
    size, sizes = QUERIES_PER_ROUND["default"], list((data.fields or {}).values())
    for round_number in range(SPARSE_ROUNDS if data.sparse else ROUNDS):
        queries = data.queries[round_number * size :][:size]
        for family in FAMILIES:
            weights = np.array([families.draw(family, data.dims, rng, sizes) for _ in queries])
            truths = families.squared_distances(data.rows, queries, weights)
            for method in built.values():
                for candidates, search in method.searches.items():
                    kind = "scan" if method.is_scan else "sweep" if candidates else "default"
                    if round_number == 0:
                        search(data.queries[-1], weights[0])
                    cases = zip(queries[: QUERIES_PER_ROUND[kind]], weights, truths, strict=False)
                    for query, w, truth in cases:
                        found, seconds = harness.timed(search, query, w)
                        point = series[method.name, candidates, family]
                        point.recalls.append(families.recall(found, truth))
                        point.seconds.append(seconds)
    return Results(data, built, dict(series))


def _cell(point: Series) -> str:
    return f"{point.recall:.3f}, {point.ms():.1f} / {point.ms(95):.1f}"


def _quickest(results: Results, name: str, family: str, floor: float) -> int | None:
    """The fewest candidates that reach a recall, or else the most that were tried."""
    settings = [c for c in results.methods[name].searches if c]
    good = [c for c in settings if results.series[name, c, family].recall >= floor]
    return min(good, default=max(settings))


def report(results: Results) -> str:
    data, rows, winners = results.data, [], []
    for name, method in results.methods.items():
        if None in method.searches:
            label = name if method.is_scan else f"{name}, default"
            rows.append([label, *(_cell(results.series[name, None, f]) for f in FAMILIES)])
        if not method.is_scan:
            chosen = {f: _quickest(results, name, f, 0.95) for f in FAMILIES}
            cells = (f"{_cell(results.series[name, c, f])} ({c})" for f, c in chosen.items())
            rows.append([f"{name}, tuned", *cells])
    for family in FAMILIES:
        good = [
            (point.ms(), name)
            for (name, _, f), point in results.series.items()
            if f == family and point.recall >= 0.95
        ]
        winners.append(min(good)[1])
    sizes = [
        [
            name,
            f"{m.table_bytes / 1e6:.0f}",
            *([f"{m.index_bytes / 1e6:.0f}", f"{m.build_seconds:.0f}"] if m.index_bytes else "––"),
        ]
        for name, m in results.methods.items()
        if not name.startswith("scan by")
    ]
    return "\n\n".join(
        [
            f"## {data.name}: {data.rows.shape[0]:,} × {data.dims:,}",
            harness.table(["method", *FAMILIES], [*rows, ["**quickest at 0.95**", *winners]]),
            harness.table(["method", "table MB", "index MB", "build s"], sizes),
        ]
    )


def plot(all_results: list[Results]) -> None:
    figure = Figure(figsize=(16, 3.1 * len(all_results) + 0.7), layout="constrained")
    grid = figure.subplots(len(all_results), len(FAMILIES), sharey="row", squeeze=False)
    colours: dict[str, str] = {}
    legend = {}
    for row, results in zip(grid, all_results, strict=True):
        for axes, family in zip(row, FAMILIES, strict=True):
            for name, method in results.methods.items():
                if name.startswith("scan by"):
                    continue
                label = name.split(" compression")[0] + " compressed" * ("compression" in name)
                colour = colours.setdefault(label, f"C{len(colours)}")
                for settings, style in (
                    ([c for c in method.searches if c], ".-"),
                    ([c for c in method.searches if not c], "s" if method.is_scan else "*"),
                ):
                    points = [results.series[name, c, family] for c in settings]
                    [line] = axes.plot(
                        [p.recall for p in points],
                        [1000 / p.ms() for p in points],
                        style,
                        color=colour,
                        markersize=13 if style == "*" else 6,
                    )
                    if points:
                        legend.setdefault(label, line)
            axes.set(title=f"{results.data.name}, {family}", xlabel="recall@10", yscale="log")
            axes.grid(alpha=0.3)
        row[0].set_ylabel("queries per second")
    figure.legend(
        legend.values(), legend, loc="outside lower center", ncols=4, title="★ default settings"
    )
    figure.savefig(harness.RESULTS / "recall-qps.png", dpi=75)
