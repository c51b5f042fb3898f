"""`make accuracy`: whether error bars, sizing and `tune` keep their promises on real data."""

from typing import Any

import numpy as np

import cdr_pg
from benchmarks import datasets, families, harness
from benchmarks.datasets import Dataset
from cdr_pg import Matrix

FAMILIES = ("near", "wide", "fields", "region", "mask")
SEEDS = 1000
PAIRS = 20
# `tune` builds an index for each compression, which takes most of the time here.
ROWS_TO_TUNE_FOR = 18_000
ESTIMATORS = ("rho", "rho_centered")


def _weights(data: Dataset, family: str, count: int, seed: int) -> Any:
    rng, sizes = np.random.default_rng(seed), data.field_sizes
    return np.array([families.draw(family, data.dims, rng, sizes) for _ in range(count)])


def _share(hits: list[Any]) -> str:
    """Empty when the weights are zero wherever the rows differ."""
    return f"{np.mean(hits):.1%}" if np.size(hits) else "–"


def _coverage(label: str, data: Dataset, differences: Any, **shape: Any) -> list[str]:
    weights = {family: _weights(data, family, 1, 0)[0] for family in FAMILIES}
    covered: dict[tuple[str, str], list[Any]] = {(f, e): [] for f in FAMILIES for e in ESTIMATORS}
    for seed in range(SEEDS):
        matrix = Matrix(data.dims, seed=seed, fields=data.fields, **shape)
        delta = matrix.sketch(differences)
        for (family, estimator), hits in covered.items():
            w = weights[family]
            truth = differences**2 @ w**2
            error = abs(getattr(matrix, estimator)(delta, w) - truth)
            hits.append((error <= 1.96 * matrix.standard_error(delta, w, estimator))[truth > 0])
    return [label, *(" / ".join(_share(covered[f, e]) for e in ESTIMATORS) for f in FAMILIES)]


def _sizing(data: Dataset, family: str, estimator: Any, epsilon: float, delta: float) -> list[str]:
    """Sized on one sample; the misses are counted on the hardest pair of another."""
    w = _weights(data, family, 1, 0)[0]
    sizing = cdr_pg.size_for_sample(data.rows[:200], w, epsilon, delta, estimator=estimator)
    differences = np.diff(np.float64(data.queries[: PAIRS + 1]), axis=0)
    row = [data.name, family, estimator, f"{epsilon}, {delta}"]
    for shape in (sizing.proven, sizing.approximate):
        if shape is None:
            row.append("no reduction")
            continue
        matrices = (Matrix(data.dims, shape.blocks, shape.rows_per_block, s) for s in range(SEEDS))
        estimates = np.array([getattr(m, estimator)(m.sketch(differences), w) for m in matrices])
        misses = (abs(estimates / (differences**2 @ w**2) - 1) > epsilon).mean(axis=0).max()
        row.append(f"compression {shape.compression:.3g}: {misses:.1%}")
    return row


def _tuning(db: cdr_pg.Database, data: Dataset, family: str, target: float, rows: int) -> list[str]:
    data = data.head(ROWS_TO_TUNE_FOR)

    def loaded(name: str, compression: float) -> cdr_pg.Collection:
        items = db.create_collection(name, data.dims, compression, data.fields)
        items.upsert(range(len(data.rows)), data.rows)
        return items

    found = cdr_pg.tune(
        loaded("source", 4), _weights(data, family, 200, 1), target, sample_rows=rows
    )
    best = found.recommended
    assert best is not None
    tuned = loaded("tuned", best.compression)
    if best.candidates:
        tuned.create_index(source="sketches")
    queries, weights = data.queries[:300], _weights(data, family, 300, 2)
    truths = families.squared_distances(data.rows, queries, weights)
    answers = tuned.search_many(queries, weights, candidates=best.candidates)
    recalls = map(families.recall, ([hit.id for hit in hits] for hits in answers), truths)
    if family == "wide":
        found.plot(harness.RESULTS / "tune.png")
    for name in ("source", "tuned"):
        db.drop_collection(name)
    setting = f"compression {best.compression:g}, {best.candidates or 'no index, no'} candidates"
    return [data.name, family, f"{rows:,}", str(target), setting, f"{np.mean(list(recalls)):.3f}"]


def main() -> None:
    images, texts = datasets.fashion(), datasets.text(field_count=3)
    pairs = {d.name: np.diff(np.float64(d.queries[: PAIRS + 1]), axis=0) for d in (images, texts)}
    image_pairs = pairs[images.name]
    five_largest = abs(image_pairs).argsort(axis=1).argsort(axis=1) >= images.dims - 5
    one_block = np.arange(images.dims) // 8 == 50
    coverage = [
        _coverage("Fashion-MNIST, compression 4", images, image_pairs, compression=4),
        _coverage("Fashion-MNIST, compression 16", images, image_pairs, compression=16),
        _coverage(f"{texts.name}, compression 4", texts, pairs[texts.name], compression=4),
        _coverage("Fashion-MNIST, 4 blocks", images, image_pairs, blocks=4),
        _coverage("Fashion-MNIST, 5 scattered pixels differ", images, image_pairs * five_largest),
        _coverage("Fashion-MNIST, 1 block differs", images, image_pairs * one_block),
    ]
    sizes = [
        _sizing(images, "near", "rho_centered", 0.3, 0.05),
        _sizing(images, "near", "rho_centered", 0.5, 0.1),
        _sizing(images, "wide", "rho_centered", 0.6, 0.1),
        _sizing(images, "near", "rho", 0.8, 0.2),
        _sizing(texts, "fields", "rho_centered", 0.3, 0.05),
        _sizing(texts, "fields", "rho_centered", 0.5, 0.1),
        _sizing(texts, "mask", "rho_centered", 0.3, 0.05),
    ]
    with harness.server() as db:
        tunings = [
            _tuning(db, images, "wide", 0.95, 9000),
            _tuning(db, images, "mask", 0.95, 3000),
            _tuning(db, texts, "fields", 0.9, 3000),
        ]
    harness.write_report(
        "accuracy.md",
        "# Measured accuracy",
        "Written by `make accuracy`; [what these mean](../sketches.md).",
        "## Coverage of 95% intervals",
        f"Over {SEEDS:,} seeds and {PAIRS} pairs of rows. A cell is `rho` / `rho_centered`.",
        harness.table(["data and matrix", *FAMILIES], coverage),
        "## Sized matrices",
        f"Sized on 200 rows. A cell is the size, then the share of {SEEDS:,} seeds that miss ε on "
        f"the hardest of {PAIRS} other pairs.",
        harness.table(["data", "weights", "estimator", "ε, δ", "proven", "approximate"], sizes),
        "## `tune`",
        f"The recommendation is applied to all {ROWS_TO_TUNE_FOR:,} rows, and tried on 300 new "
        "queries.",
        harness.table(["data", "weights", "sample", "target", "recommended", "recall"], tunings),
        "![What tune draws for the first row](tune.png)",
    )


if __name__ == "__main__":
    main()
