"""Part of `make accuracy`: how often the index misses on strongly clustered data."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import cdr_pg
from benchmarks import families, harness
from benchmarks.datasets import Dataset
from cdr_pg.cli import demo

# The compression, the index's options, and the candidates of each search, by its label.
INDEXES: list[tuple[float, dict[str, Any], dict[str, int | None]]] = [
    (1, {}, {"lossless": None}),
    (4, {}, {"defaults": None, "1,000 candidates": 1000}),
    (
        4,
        {"m": 32, "ef_construction": 128},
        {"1,000 candidates, `m=32`, `ef_construction=128`": 1000},
    ),
]


def _rows(db: cdr_pg.Database, data: Dataset) -> Iterator[list[str]]:
    weights = np.tile(demo._weights()["blue channel"], (len(data.queries), 1))
    truths = families.squared_distances(data.rows, data.queries, weights)
    for compression, options, searches in INDEXES:
        items = db.create_collection("patches", data.dims, compression, data.fields)
        items.upsert(range(len(data.rows)), data.rows)
        items.create_index(**options)
        for label, candidates in searches.items():
            answers = items.search_many(data.queries, weights, candidates=candidates)
            found = ([hit.id for hit in hits] for hits in answers)
            recalls = np.array(list(map(families.recall, found, truths)))
            yield [label, f"{recalls.mean():.2f}", f"{np.mean(recalls <= 0.1):.1%}"]
        db.drop_collection("patches")


def main() -> None:
    queries = np.random.default_rng(0).choice(demo._patches(2, 2), 200, replace=False)
    data = Dataset("Photo patches", demo._patches(), queries, demo._FIELDS)
    with harness.server() as db:
        rows = list(_rows(db, data))
    harness.write_report(
        "clusters.md",
        "# Recall on clustered data",
        f"Written by `make accuracy`. The rows are the demo's {len(data.rows):,} photo patches, "
        f"and the {len(data.queries)} queries are patches from between them. Blue weighs 1, and "
        "red and green 0.1. [Why the index misses](../indexing.md#where-the-index-misses).",
        harness.table(["index and search", "mean recall@10", "queries that find 0 or 1"], rows),
    )


if __name__ == "__main__":
    main()
