"""The families of weights, and exact answers to check against."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

FAMILIES = ("near", "wide", "fields", "one", "region", "mask")
MILD_FAMILIES = FAMILIES[:3]
# These give one weight to each field, or to each quarter of a vector that has no fields.
FIELD_FAMILIES = ("fields", "one", "only one", "only two")
ALL_FAMILIES = (*FAMILIES, "only one", "only two")
# Few enough for their float64 copy to stay in the processor's cache.
ROWS_AT_ONCE = 1000


def draw_for_fields(family: str, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
    if family == "fields":
        return rng.uniform(0.1, 1.2, count)
    chosen, others = {"one": (1, 0.1), "only one": (1, 0.0), "only two": (2, 0.0)}[family]
    weights = np.full(count, others)
    weights[rng.choice(count, chosen, replace=False)] = 1
    return weights


def draw(
    family: str, dims: int, rng: np.random.Generator, field_sizes: Sequence[int] = ()
) -> NDArray[np.float64]:
    if family == "near":
        return rng.uniform(1, 1.2, dims)
    if family == "wide":
        return rng.uniform(0.1, 1.2, dims)
    if family in FIELD_FAMILIES:
        sizes = field_sizes or [len(run) for run in np.array_split(np.arange(dims), 4)]
        return np.repeat(draw_for_fields(family, len(sizes), rng), sizes)
    weights = np.zeros(dims)
    if family == "region":
        start = rng.integers(dims - dims // 4 + 1)
        weights[start : start + dims // 4] = 1
    else:
        weights[rng.choice(dims, max(1, dims // 10), replace=False)] = 1
    return weights


def squared_distances(rows: Any, queries: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    """One row of float64 results for each query and its weights."""
    queries, v = queries.astype(np.float64), weights**2
    parts = []
    for start in range(0, rows.shape[0], ROWS_AT_ONCE):
        x = rows[start : start + ROWS_AT_ONCE].astype(np.float64)
        parts.append(((x * x) @ v.T - 2 * (x @ (v * queries).T)).T)
    return np.maximum(np.hstack(parts) + (v * queries**2).sum(axis=1, keepdims=True), 0)


def neighbours(distances: NDArray[Any], limit: int = 10) -> NDArray[np.bool_]:
    """Marks the true neighbours. A row that ties with the last of them is one too."""
    worst = np.partition(distances, limit - 1)[limit - 1]
    return distances <= worst * (1 + 1e-6) + 1e-9


def share_found(found: Sequence[int], is_neighbour: NDArray[np.bool_], limit: int = 10) -> float:
    return min(limit, int(is_neighbour[list(set(found))].sum())) / limit


def recall(found: Sequence[int], distances: NDArray[Any], limit: int = 10) -> float:
    return share_found(found, neighbours(distances, limit), limit)
