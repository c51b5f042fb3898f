"""The plain values that the client returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray

from cdr_pg.errors import ConflictError

_Parts: TypeAlias = dict[str, float] | Callable[["Hit"], dict[str, float]]


class _Details:
    """Room in a hit for what is not among its fields, and so is never compared or printed."""

    __slots__ = ("_details",)


@dataclass(frozen=True, slots=True)
class Hit(_Details):
    """One search result. `estimated` is true when the distance comes from sketches alone."""

    id: Any
    distance: float
    metadata: dict[str, Any]
    estimated: bool

    @property
    def columns(self) -> dict[str, Any]:
        """The JSON values of the columns that the search's `include` named."""
        return self._columns_and_parts()[0]

    @property
    def parts(self) -> dict[str, float]:
        """Each field's term of the squared distance. Empty without fields or originals.

        For a column that was not searched with `parts=True`, the first use asks the database.
        """
        columns, parts = self._columns_and_parts()
        if callable(parts):
            parts = parts(self)
            object.__setattr__(self, "_details", (columns, parts))
        return parts

    def _columns_and_parts(self) -> tuple[dict[str, Any], _Parts]:
        return getattr(self, "_details", ({}, {}))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle keeps what is known, and no connection."""
        columns, parts = self._columns_and_parts()
        known = _not_fetched if callable(parts) else parts
        return detailed_hit, (self.id, self.distance, self.metadata, self.estimated, columns, known)


def detailed_hit(
    id: Any,
    distance: float,
    metadata: dict[str, Any],
    estimated: bool,
    columns: dict[str, Any],
    parts: _Parts,
) -> Hit:
    hit = Hit(id, distance, metadata, estimated)
    object.__setattr__(hit, "_details", (columns, parts))
    return hit


def _not_fetched(hit: Hit) -> dict[str, float]:
    raise ConflictError("this hit was copied before its parts were read; search with parts=True")


@dataclass(frozen=True, slots=True)
class Taste:
    """A query and its weights as `search` takes them, in values that JSON can store.

    They are lists for a column, and dicts by field for a space. Where the liked rows lie in
    distant groups, they serve the first group, and `others` has a taste for each of the rest.
    """

    query: Any
    weights: Any
    others: tuple["Taste", ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Record:
    """One stored row. `vector` or `sketch` is None where the collection does not keep it."""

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
    """Recall against the exact answer, and its cost. `size` counts sketches and index, in bytes.

    `share_under_half` is the share of queries that found fewer than half of their neighbours.
    `milliseconds` is the median time of a search, and `milliseconds_95` the 95th percentile.
    """

    compression: float
    candidates: int | None
    recall: float
    recall_error: float
    milliseconds: float
    size: int
    share_under_half: float = 0.0
    milliseconds_95: float = 0.0


@dataclass(frozen=True, slots=True)
class WeightFit:
    """Weights for `search`, with a mean square of 1, and what they gain over equal ones.

    `before` and `after` are the mean reciprocal rank of the chosen row among those shown, under
    equal weights and under weights that were fitted without that search. `searches` counts those
    that were used, and `skipped` those that had no chosen row, or no other row, left.
    """

    weights: dict[str, float]
    before: float
    after: float
    within_noise: bool
    searches: int
    skipped: int

    def __str__(self) -> str:
        lines = [
            "weights: " + ",".join(f"{name}={value:.3g}" for name, value in self.weights.items()),
            f"mean reciprocal rank on {self.searches} searches held out:"
            f" {self.before:.3f} with equal weights, {self.after:.3f} with fitted ones",
        ]
        if self.within_noise:
            lines.append("no gain beyond the noise: keep equal weights, or log more searches")
        if self.skipped:
            lines.append(f"passed over {self.skipped} with no chosen row, or no other row, left")
        return "\n".join(lines)
