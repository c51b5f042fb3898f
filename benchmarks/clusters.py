"""Part of `make accuracy`: how often the index misses on strongly clustered data."""

from typing import Any

import numpy as np

import cdr_pg
from benchmarks import datasets, families, harness
from benchmarks.datasets import Dataset

# A label, the compression, the index's options, and the candidates.
SETUPS: list[tuple[str, float, dict[str, Any], int | None]] = [
    ("defaults", 4, {}, None),
    ("lossless", 1, {}, None),
    ("1,000 candidates", 4, {}, 1000),
    ("1,000 candidates, `m=32`, `ef_construction=128`", 4, {"m": 32, "ef_construction": 128}, 1000),
]


def _rows(db: cdr_pg.Database, data: Dataset) -> list[list[str]]:
    weights = np.tile(np.repeat([0.1, 0.1, 1], data.dims // 3), (len(data.queries), 1))
    truths = list(families.squared_distances(data.rows, data.queries, weights))
    rows = []
    for label, compression, options, candidates in SETUPS:
        items = db.create_collection("patches", data.dims, compression, data.fields)
        items.upsert(range(len(data.rows)), data.rows)
        items.create_index(**options)
        answers = items.search_many(data.queries, weights, candidates=candidates)
        found = ([hit.id for hit in hits] for hits in answers)
        recalls = np.array(list(map(families.recall, found, truths)))
        rows.append([label, f"{recalls.mean():.2f}", f"{np.mean(recalls <= 0.1):.1%}"])
        db.drop_collection("patches")
    return rows


def main() -> None:
    data = datasets.patches()
    with harness.server() as db:
        rows = _rows(db, data)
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
