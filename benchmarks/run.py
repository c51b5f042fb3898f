"""`make bench`: every speed figure, in one run. It writes docs/results/speed.md and its plot."""

import statistics
import sys
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from sklearn.random_projection import GaussianRandomProjection

import cdr_pg
from benchmarks import datasets, harness, methods, plpython, scale, search
from benchmarks.datasets import Dataset
from benchmarks.families import FAMILIES
from benchmarks.methods import EXACT
from benchmarks.search import Results

# What is measured, its target, the result, and whether that meets the target.
Verdict = tuple[str, str, str, bool]

COMPRESSED = "cdr_pg index, compression 4"
LOSSLESS = "cdr_pg index, lossless"


def _median(work: Callable[[], object], repeats: int) -> float:
    return statistics.median(harness.timed(work)[1] for _ in range(repeats))


def _search_verdicts(results: Results) -> Iterator[Verdict]:
    for function, floor in (("distance", 6), ("rho", 3.5)):
        ratio = statistics.median(results.speedup(f"scan by cdr.{function}", f) for f in FAMILIES)
        yield f"scan by `cdr.{function}`", f"≥ {floor}×", f"{ratio:.1f}×", ratio >= floor
    targets = [(COMPRESSED, f, 50) for f in FAMILIES[:3]] + [(COMPRESSED, "region", 20)]
    for name, family, floor in targets + [(LOSSLESS, f, 25) for f in FAMILIES]:
        recall, ratio = results.series[name, None, family].recall, results.speedup(name, family)
        met = recall >= 0.95 and ratio >= floor
        yield f"{name}: {family}", f"≥ 0.95, ≥ {floor}×", f"{recall:.3f}, {ratio:.0f}×", met
    sizes = [results.methods[n].index_bytes for n in (COMPRESSED, "HNSW on halfvec, re-ranked")]
    ratio = sizes[0] / sizes[1]
    yield "index size ÷ HNSW on halfvec", "≤ 0.6", f"{ratio:.2f}", ratio <= 0.6


def _part_verdicts(db: cdr_pg.Database, data: Dataset, results: Results) -> Iterator[Verdict]:
    query, weights = data.queries[0], np.float32(np.linspace(0.1, 1.2, data.dims))
    statement = "SELECT cdr_scale FROM cdr.probe('sketched', %b, %b)"
    exact = partial(results.methods[EXACT].searches[None], query, weights)
    probe = partial(harness.value, db, statement, query, weights)
    ratio = statistics.median(_median(exact, 3) / _median(probe, 200) for _ in range(5))
    yield "a probe in SQL ÷ the exact scan", "≤ 1/200", f"1/{ratio:.0f}", ratio >= 200

    matrix = cdr_pg.Matrix(data.dims)
    peer = partial(GaussianRandomProjection(2 * matrix.width).fit(data.rows).transform, data.rows)
    ratio = _median(peer, 9) / _median(partial(matrix.sketch, data.rows), 9)
    yield (
        "`Matrix.sketch` against GaussianRandomProjection",
        "≥ 1.5×",
        f"{ratio:.1f}×",
        ratio >= 1.5,
    )

    ratios = []
    for _ in range(9):
        db.connection.execute("CHECKPOINT")
        items = db.create_collection("loaded", data.dims)
        _, seconds = harness.timed(items.upsert, range(len(data.rows)), data.rows)
        db.drop_collection("loaded")
        db.connection.execute("CHECKPOINT")
        ratios.append(seconds / methods.copy_originals(db, "copied", data))
    ratio = statistics.median(ratios)
    yield "`upsert` ÷ binary COPY of the originals", "≤ 1.5", f"{ratio:.2f}", ratio <= 1.5


def _scale_verdicts(results: dict[int, dict[str, float]]) -> Iterator[Verdict]:
    def growth(name: str) -> float:
        return results[10][name] / results[1][name]

    ratio = growth(f"p50 ms, {scale.CANDIDATES} candidates")
    yield "latency at ten times the rows", "≤ 2×", f"{ratio:.2f}×", ratio <= 2
    ratio = growth("load s")
    yield "load time at ten times the rows", "linear (≤ 12×)", f"{ratio:.1f}×", ratio <= 12
    memory = results[10]["client MB"]
    yield "client memory, 600,000 rows", "< 500 MB", f"{memory:.0f} MB", memory < 500


def main(parts: list[str]) -> None:
    verdicts: list[Verdict] = []
    all_results, reports = [], []
    for part in parts:
        print(*reports[-1:], f"Measuring {part}", sep="\n", flush=True)
        with harness.server() as db:
            machine = harness.machine(db)
            if part == "plpython":
                reports.append(plpython.report(db))
                continue
            if part == "scale":
                sizes = scale.measure(db)
                verdicts += _scale_verdicts(sizes)
                reports.append(scale.report(sizes))
                continue
            data = getattr(datasets, part)()
            results = search.measure(db, data)
            all_results.append(results)
            reports.append(search.report(results))
            if part == "fashion":
                verdicts += [*_search_verdicts(results), *_part_verdicts(db, data, results)]
            for family in FAMILIES[:3] if part == "text" else ():
                recall = results.series[COMPRESSED, None, family].recall
                verdicts.append((f"text: {family}", "≥ 0.93", f"{recall:.3f}", recall >= 0.93))

    rows = [[*verdict[:3], "yes" if verdict[3] else "**no**"] for verdict in verdicts]
    harness.write_report(
        "speed.md",
        "# Speed",
        f"Written by `make bench`; [the method](../benchmarks.md). {machine}.",
        "## Targets",
        "On Fashion-MNIST with default settings, unless named. Speed is against the exact scan.",
        harness.table(["what", "target", "measured", "met"], rows),
        "## Recall against queries per second",
        "![Recall against queries per second](recall-qps.png)",
        "In the tables below, a cell is recall@10, then p50 / p95 in milliseconds. A tuned row has "
        "the fewest candidates, in brackets, that reach 0.95, or else the most that were tried.",
        *reports,
    )
    if all_results:
        search.plot(all_results)


if __name__ == "__main__":
    main(sys.argv[1:] or ["fashion", "text", "sparse", "scale", "plpython"])
