"""Narrow vectors: exact answers from an index, and the widths at which a box is worth having."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import datasets, harness, methods, tables, trials
from benchmarks.datasets import Dataset
from benchmarks.families import ALL_FAMILIES
from benchmarks.methods import DEFAULT, EXACT
from benchmarks.pages import CELLS, Run
from benchmarks.trials import Case, Connection, Method

WIDTHS = (4, 8, 12, 16)
ROWS_FOR_WIDTHS = 50_000
_BOX = (
    f"SELECT id, {methods.WEIGHTED} FROM boxed WHERE cube(embedding::real[])"
    " <@ cube(%(low)b::real[], %(high)b::real[]) ORDER BY 2 LIMIT 10"
)


def _eight_columns(run: Run) -> None:
    data = datasets.flights(run.capped(200_000), columns=8)
    tables.load(run.db, "flights", data)
    build = tables.build_ours(run.db, "flights", data.fields)
    results = {}
    for family in ALL_FAMILIES:
        cases = trials.draw_cases(data, family, run.queries)
        series = trials.measure(run.db.connection, methods.ours("flights"), cases)
        scan = trials.measure(run.db.connection, methods.exact("flights"), cases[:10])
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


def _box_speedup(run: Run, data: Dataset) -> str:
    """Given the tenth distance, which in a real search the graph supplies."""
    tables.load(run.db, "boxed", data)
    run.db.connection.execute("CREATE INDEX ON boxed USING gist (cube(embedding::real[]))")
    harness.settle(run.db, "boxed")

    def with_radius(case: Case) -> Case:
        gaps = (data.rows[case.is_neighbour] - case.query) * case.weights
        radius = 1.001 * np.linalg.norm(gaps, axis=1).max()
        return Case((case.query, radius), case.weights, case.is_neighbour)

    def search(conn: Connection, query_and_radius: Any, w: Any) -> list[int]:
        q, radius = query_and_radius
        return methods.ids(conn, _BOX, w=w, qw=q * w, low=q - radius / w, high=q + radius / w)

    cases = trials.draw_cases(data, "wide", run.queries // 5)
    box = Method(search, {"enable_seqscan": "off"})
    boxed = trials.measure(run.db.connection, box, list(map(with_radius, cases)))
    scan = trials.measure(run.db.connection, methods.exact("boxed"), cases[:10])
    return f"{boxed.ms:.1f} / {scan.ms:.1f}"


def _width_rows(run: Run, rows: int) -> Iterator[list[str]]:
    real = datasets.flights(rows, max(WIDTHS))
    noise = np.random.default_rng(0).standard_normal((rows + run.queries, real.dims), np.float32)
    for data in (real, Dataset("Independent normal values", noise[:rows], noise[rows:])):
        narrowed = (Dataset(data.name, data.rows[:, :n], data.queries[:, :n]) for n in WIDTHS)
        yield [data.name, *(_box_speedup(run, part) for part in narrowed)]


def measure(run: Run) -> None:
    _eight_columns(run)
    rows = run.capped(ROWS_FOR_WIDTHS)
    run.page.add_table(
        "Up to what width the box pays",
        f"On {rows:,} rows with wide weights, a GiST index on `cube` reads the box that holds the "
        "ten nearest rows. A cell is its median time, then the exact scan's, in milliseconds. The "
        "box is given here; a search must also walk the graph to find it.",
        ["data", *(f"{width} columns" for width in WIDTHS)],
        _width_rows(run, rows),
    )
