"""The plain values that the client returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray


@dataclass(frozen=True, slots=True)
class Hit:
    """One search result. `estimated` is true when the distance comes from sketches alone."""

    id: Any
    distance: float
    metadata: dict[str, Any]
    estimated: bool


@dataclass(frozen=True, slots=True, eq=False)
class Record:
    """One stored row. `vector` is None where only sketches are kept."""

    id: Any
    vector: NDArray[Any] | None
    sketch: NDArray[Any] | None
    metadata: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Explanation:
    """The path that a search took, why, and PostgreSQL's plan for it."""

    path: Literal["index", "scan", "exact"]
    reason: str
    candidates: int | None
    plan: str


@dataclass(frozen=True, slots=True)
class Progress:
    """How far a long job has come. `total` is None while it is unknown."""

    phase: str
    done: int
    total: int | None


OnProgress: TypeAlias = Callable[[Progress], object]


@dataclass(frozen=True, slots=True)
class Finding:
    """Something wrong in the database, and how to put it right."""

    subject: str
    problem: str
    remedy: str


@dataclass(frozen=True, slots=True)
class Measurement:
    """Recall against the exact answer, and its cost. `size` counts sketches and index, in bytes."""

    compression: float
    candidates: int | None
    recall: float
    recall_error: float
    milliseconds: float
    size: int
