"""Ten times the rows. The larger set is Fashion-MNIST with each image also shifted by a pixel."""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cdr_pg
from benchmarks import datasets, families, harness

SHIFTS = [(0, 0), *((x, y) for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y), (0, 2)]
CANDIDATES = 120


def _batches(images: Any, copies: int) -> Iterator[tuple[range, Any, None]]:
    for copy, shift in enumerate(SHIFTS[:copies]):
        for start in range(0, len(images), 2000):
            rows = np.roll(images[start : start + 2000].reshape(-1, 28, 28), shift, axis=(1, 2))
            first = copy * len(images) + start
            yield range(first, first + len(rows)), rows.reshape(len(rows), -1), None


def _load(dsn: str, name: str, copies: int) -> None:
    """Runs in a process of its own, so that its peak memory is the load's."""
    images = datasets.fashion_images("train")
    with cdr_pg.connect(dsn) as db:
        items = db.create_collection(name, 784)
        _, seconds = harness.timed(items.upsert_batches, _batches(images, copies))
    status = Path("/proc/self/status").read_text()
    print(json.dumps([seconds, int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1000]))


def _timed_load(db: cdr_pg.Database, name: str, copies: int) -> list[float]:
    """Seconds, and the client's peak memory in megabytes."""
    harness.settle(db)
    command = [sys.executable, "-m", "benchmarks.scale", db.dsn, name, str(copies)]
    return json.loads(subprocess.check_output(command))


def measure(db: cdr_pg.Database) -> dict[int, dict[str, float]]:
    data, rng = datasets.fashion(), np.random.default_rng(2)
    queries = data.queries[:200]
    weights = np.array([families.draw("wide", 784, rng) for _ in queries])
    results: dict[int, dict[str, float]] = {}
    truths, collections = {}, {}
    # A virtual machine is slow to hand out memory for the first time, which only the larger
    # load would pay for.
    _timed_load(db, "warm_up", 10)
    db.drop_collection("warm_up")
    loads = {copies: _timed_load(db, f"times_{copies}", copies) for copies in (1, 10)}
    for copies, (seconds, megabytes) in loads.items():
        name = f"times_{copies}"
        collections[copies] = db.collection(name)
        _, build = harness.timed(collections[copies].create_index)
        size = "SELECT pg_table_size(%s) + 0.0, pg_indexes_size(%s) + 0.0"
        table, indexes = db.connection.execute(size, [name, name]).fetchone()
        results[copies] = {
            "load s": seconds,
            "client MB": megabytes,
            "build s": build,
            "table bytes per row": float(table) / (60_000 * copies),
            "index bytes per row": float(indexes) / (60_000 * copies),
        }
        parts = (rows for _, rows, _ in _batches(data.rows, copies))
        truths[copies] = np.hstack([families.squared_distances(p, queries, weights) for p in parts])
    harness.settle(db)

    for label, candidates in ((f"{CANDIDATES} candidates", CANDIDATES), ("default", None)):
        runs: dict[int, list[tuple[float, float]]] = {1: [], 10: []}
        # The first pass only warms the cache.
        for chosen in [range(200), *np.split(np.arange(200), 5)]:
            for copies, items in collections.items():
                for n in chosen:
                    search = partial(items.search, queries[n], weights[n], candidates=candidates)
                    hits, seconds = harness.timed(search)
                    recall = families.recall([hit.id for hit in hits], truths[copies][n])
                    runs[copies].append((recall, seconds))
        for copies, run in runs.items():
            recalls, times = zip(*run[200:], strict=True)
            results[copies][f"recall, {label}"] = float(np.mean(recalls))
            results[copies][f"p50 ms, {label}"] = 1000 * float(np.median(times))
    return results


def report(results: dict[int, dict[str, float]]) -> str:
    rows = [
        [name, f"{small:.4g}", f"{results[10][name]:.4g}"] for name, small in results[1].items()
    ]
    return "## Ten times the rows\n\n" + harness.table(["wide weights", "60,000", "600,000"], rows)


if __name__ == "__main__":
    _load(sys.argv[1], sys.argv[2], int(sys.argv[3]))
