"""Running queries through several methods, and recording their recall and time."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import cycle, islice
from typing import Any

import numpy as np
import psycopg
from numpy.typing import NDArray

from benchmarks import families, harness
from benchmarks.datasets import Dataset

Connection = psycopg.Connection[Any]

# Methods take turns, so that a slow spell of the machine falls on all of them.
QUERIES_IN_A_TURN = 10
# A slow method gets fewer queries: past the first few, it stops when it has used this much time.
FEWEST_QUERIES = 5
SECONDS_FOR_A_METHOD = 1.5
# The fewest queries from which a share of 2% can be read.
QUERIES_FOR_MISSES = 100
# Queries that are means of this many stored rows. Their weights take turns among the mild families.
MEANS = {"mean of two": 2, "mean of five": 5}
WORKLOADS = (*families.ALL_FAMILIES, *MEANS)
# PostgreSQL settles on a plan for a prepared statement after five runs.
WARM_UP_QUERIES = 7
SECONDS_FOR_WARM_UP = 0.2


@dataclass(frozen=True)
class Case:
    query: Any
    weights: Any
    is_neighbour: NDArray[np.bool_]


@dataclass(frozen=True)
class Method:
    """`search` returns row numbers. `settings` are made beforehand, and are not timed."""

    search: Callable[[Connection, Any, Any], list[int]]
    settings: Mapping[str, object] = field(default_factory=dict)

    @contextmanager
    def configured(self, conn: Connection) -> Iterator[None]:
        for name, setting in self.settings.items():
            conn.execute(f"SET {name} = {setting}")
        yield
        for name in self.settings:
            conn.execute(f"RESET {name}")


@dataclass
class Series:
    recalls: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    @property
    def recall(self) -> float:
        # Rounding keeps a mean of exactly 0.95 from coming out just below it.
        return round(float(np.mean(self.recalls)), 9)

    @property
    def under_half(self) -> float:
        return float(np.mean(np.array(self.recalls) < 0.5))

    @property
    def ms(self) -> float:
        return 1000 * float(np.median(self.seconds))

    @property
    def slow_ms(self) -> float:
        return 1000 * float(np.percentile(self.seconds, 95))

    def is_out_of_time(self, fewest: int) -> bool:
        return len(self.seconds) >= fewest and sum(self.seconds) > SECONDS_FOR_A_METHOD

    def record(self, conn: Connection, method: Method, case: Case) -> None:
        found, seconds = harness.timed(method.search, conn, case.query, case.weights)
        self.recalls.append(families.share_found(found, case.is_neighbour))
        self.seconds.append(seconds)

    def __str__(self) -> str:
        return f"{self.recall:.3f}, {self.ms:.1f}"


def draw_cases(
    data: Dataset, workload: str, count: int, kept: NDArray[np.bool_] | None = None
) -> list[Case]:
    """Queries with new weights for each. `kept` marks the rows that pass a filter."""
    rng, queries = np.random.default_rng(WORKLOADS.index(workload)), data.queries[:count]
    names = [workload] * len(queries)
    if workload in MEANS:
        chosen = rng.integers(len(data.rows), size=(count, MEANS[workload]))
        queries = data.rows[chosen].mean(axis=1, dtype=np.float32)
        names = list(islice(cycle(families.MILD_FAMILIES), count))
    weights = np.float32([families.draw(name, data.dims, rng, data.field_sizes) for name in names])
    distances = families.squared_distances(data.rows, queries, np.float64(weights))
    if kept is not None:
        distances[:, ~kept] = np.inf
    return list(map(Case, queries, weights, map(families.neighbours, distances)))


def _warm_up(conn: Connection, method: Method, cases: Sequence[Case]) -> None:
    used = 0.0
    with method.configured(conn):
        for case in cases[-WARM_UP_QUERIES:]:
            if used < SECONDS_FOR_WARM_UP:
                used += harness.timed(method.search, conn, case.query, case.weights)[1]


def compare(
    conn: Connection,
    methods: Mapping[str, Method],
    cases: Sequence[Case],
    fewest: int = FEWEST_QUERIES,
) -> dict[str, Series]:
    """Each method starts at another case, so that none finds rows left in the processor's cache."""
    results = {name: Series() for name in methods}
    for method in methods.values():
        _warm_up(conn, method, cases)
    for start in range(0, len(cases), QUERIES_IN_A_TURN):
        for number, (name, method) in enumerate(methods.items()):
            series, first = results[name], number * len(cases) // len(methods)
            rotated = [*cases[first:], *cases[:first]]
            with method.configured(conn):
                for case in rotated[start : start + QUERIES_IN_A_TURN]:
                    if not series.is_out_of_time(fewest):
                        series.record(conn, method, case)
    return results


def measure(
    conn: Connection, method: Method, cases: Sequence[Case], fewest: int = FEWEST_QUERIES
) -> Series:
    return compare(conn, {"": method}, cases, fewest)[""]


def _reaches(conn: Connection, method: Method, cases: Sequence[Case], recall: float) -> bool:
    """Gives up once the misses so far rule the recall out."""
    series, allowed = Series(), (1 - recall) * len(cases) + 1e-9
    with method.configured(conn):
        for case in cases:
            series.record(conn, method, case)
            if len(series.recalls) - sum(series.recalls) > allowed:
                return False
    return True


def tune(
    conn: Connection,
    method_for: Callable[[Any], Method],
    ladder: Iterable[float],
    cases: Sequence[Case],
    recall: float,
) -> float:
    """The lowest setting on the ladder that reaches a recall, or else the highest."""
    *rungs, highest = ladder
    place = bisect_left(
        rungs, True, key=lambda rung: _reaches(conn, method_for(rung), cases, recall)
    )
    return [*rungs, highest][place]
