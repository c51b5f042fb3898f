"""How large a matrix must be for an estimate to stay within ε, except with probability δ.

The paper's theorems give the growth rates but leave their constants open, so sizes come from
the exact variances. Chebyshev's inequality turns a variance into a proven size, and the normal
distribution into a much smaller, approximate one. See docs/sketches.md.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import estimators, frames, inputs, layout
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.estimators import Unbiased
from cdr_pg.sketch.inputs import Floats, VectorsLike
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.weights import WeightsLike, expand_weights, weight_sets

_MAX_PAIRS = 500


@dataclass(frozen=True)
class Shape:
    """Arguments for `Matrix`. `compression` is dims ÷ the real numbers in a sketch."""

    blocks: int
    rows_per_block: int
    compression: float


@dataclass(frozen=True)
class Sizing:
    """The smallest shapes that meet a target. None means that no reduction is possible."""

    proven: Shape | None
    approximate: Shape | None

    def __str__(self) -> str:
        return "\n".join(
            f"{label}: no reduction is possible; use compression=1"
            if shape is None
            else f"{label}: blocks={shape.blocks}, rows_per_block={shape.rows_per_block} "
            f"(compression {shape.compression:.3g})"
            for label, shape in (
                ("proven bound", self.proven),
                ("normal approximation", self.approximate),
            )
        )


@dataclass(frozen=True)
class Diagnostics:
    """The paper's quantities, each the largest in a sample.

    `norm_ratio` is its Δ = ‖x‖₂²·‖w‖₄² / ‖x‖²_w. `zeta` is its ζ: the largest block's share of
    ‖x‖₂² or of ‖w‖₄⁴, times the number of blocks.
    """

    norm_ratio: float
    zeta: float
    zeta_permuted: float


def size_for_ratio(
    dims: int,
    epsilon: float,
    delta: float,
    norm_ratio: float,
    *,
    zeta: float | None = None,
    vectors: int | None = None,
    weight_vectors: int = 1,
) -> Sizing:
    """Size a matrix for `rho`, knowing only a bound on the paper's Δ.

    Without `zeta` the matrix is dense (Theorem 1.1). With a ζ that holds for any number of blocks
    it has one row per block (Theorem 4.6). With `vectors`, the target holds for all pairs of that
    many vectors and all `weight_vectors` at once.
    """
    layout.whole_number("dims", dims, 1, layout.MAX_DIMS)
    for name, value in (("norm_ratio", norm_ratio), ("zeta", 1 if zeta is None else zeta)):
        if not 1 <= value <= 1e100:
            raise InvalidInputError(f"{name} must be from 1 to 1e100, not {value}")
    # By Cauchy–Schwarz, 3(p·v)² − 4Σp²v² ≤ 3‖p‖²‖v‖², so a row's variance is under 4‖v‖²P².
    # Over L blocks with shares of at most ζ/L, that sums to at most 4(ζΔ/L)² times the truth².
    worst = 4 * norm_ratio**2

    def smallest(allowed: float) -> Shape | None:
        if zeta is None:
            return _shape(dims, 1, worst / allowed)
        return _shape(dims, math.ceil(zeta * math.sqrt(worst / allowed)), 1)

    return _sizing(smallest, epsilon, delta, vectors, weight_vectors)


def size_for_sample(
    sample: VectorsLike,
    weights: WeightsLike,
    epsilon: float,
    delta: float,
    *,
    estimator: Unbiased = "rho_centered",
    blocks: int | None = None,
    vectors: int | None = None,
    weight_vectors: int = 1,
) -> Sizing:
    """Size a matrix for the hardest pair of neighbouring rows in `sample`, under every weight.

    `weights` is one set of weights or a list of them. Give `blocks` to size only the rows.
    """
    estimators.check_unbiased(estimator)
    differences, all_weights = _cases(sample, weights)
    dims = differences.shape[1]
    counts = [blocks] if blocks is not None else list(_block_counts(dims))
    worst = {}
    for count in counts:
        matrix = Matrix(dims, count)
        worst[count] = max(
            _largest_ratio(matrix.variance(differences, w, estimator), (differences**2 @ w**2) ** 2)
            for w in all_weights
        )

    def smallest(allowed: float) -> Shape | None:
        shapes = [_shape(dims, count, variance / allowed) for count, variance in worst.items()]
        return max(filter(None, shapes), key=lambda s: (s.compression, s.blocks), default=None)

    return _sizing(smallest, epsilon, delta, vectors, weight_vectors)


def diagnose(sample: VectorsLike, weights: WeightsLike, blocks: int, seed: int = 0) -> Diagnostics:
    """Δ and ζ for the differences of neighbouring rows in `sample`."""
    differences, all_weights = _cases(sample, weights)
    p = differences**2
    masses = np.vstack([p, all_weights**4])

    def zeta(permute: bool) -> float:
        entries = Matrix(p.shape[1], blocks, seed=seed, permute=permute)._entries
        return blocks * _largest_ratio(entries.block_sums(masses).max(axis=1), masses.sum(axis=1))

    ratio = max(_largest_ratio(p.sum(axis=1) * np.linalg.norm(w**2), p @ w**2) for w in all_weights)
    return Diagnostics(ratio, zeta(False), zeta(True))


def _cases(sample: VectorsLike, weights: WeightsLike) -> tuple[Floats, Floats]:
    """Differences and weights, each scaled to a largest value of 1, which changes no ratio."""
    shape = sample.shape if inputs.is_sparse(sample) else np.shape(sample)
    if len(shape) != 2 or shape[0] < 2:
        raise InvalidInputError("sample must hold at least two vectors")
    rows, _ = inputs.as_rows(sample, "sample", shape[1], "the sample")
    rows = inputs.dense(rows[: _MAX_PAIRS + 1]).astype(np.float64)
    inputs.check_finite(rows, "sample")
    differences = np.diff(rows, axis=0)
    differences = differences[differences.any(axis=1)]
    if not len(differences):
        raise InvalidInputError("sample must hold at least two different vectors")
    coordinates = _coordinates_of(sample, shape[1])
    all_weights = np.array([expand_weights(coordinates, w) for w in weight_sets(weights)])
    return (
        differences / np.abs(differences).max(axis=1, keepdims=True),
        all_weights / all_weights.max(axis=1, keepdims=True),
    )


def _coordinates_of(sample: VectorsLike, dims: int) -> Coordinates:
    """A data frame's column names are its fields, so that labelled weights are matched to them."""
    table = frames.as_table(sample)
    names = {label for label in table.labels if label and isinstance(label, str)} if table else ()
    fields = dict.fromkeys(table.labels, 1) if table and len(names) == dims else None
    return Coordinates(dims, fields, "the sample")


def _largest_ratio(numerators: Floats, denominators: Floats) -> float:
    """0/0 counts as 0: a distance of zero that is estimated without error is no miss."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.where(numerators == 0, 0, numerators / denominators).max())


def _block_counts(dims: int) -> Iterator[int]:
    """Every small count, then steps of about 5%."""
    count = 1
    while count < dims / 2:
        yield count
        count = max(count + 1, int(count * 1.05))


def _shape(dims: int, blocks: int, rows: float) -> Shape | None:
    whole_rows = max(1, math.ceil(min(rows, dims)))
    compression = dims / (2 * blocks * whole_rows)
    return Shape(blocks, whole_rows, compression) if compression > 1 else None


def _sizing(
    smallest: Callable[[float], Shape | None],
    epsilon: float,
    delta: float,
    vectors: int | None,
    weight_vectors: int,
) -> Sizing:
    """`smallest` maps the largest allowed relative variance to a shape."""
    if not 1e-12 <= epsilon <= 1e12:
        raise InvalidInputError(f"epsilon must be from 1e-12 to 1e12, not {epsilon}")
    if not 1e-30 <= delta < 1:
        raise InvalidInputError(f"delta must be at least 1e-30 and below 1, not {delta}")
    delta /= layout.whole_number("weight_vectors", weight_vectors, 1, 10**15)
    if vectors is not None:
        delta /= math.comb(layout.whole_number("vectors", vectors, 2, 10**15), 2)
    return Sizing(
        proven=smallest(epsilon**2 * delta),
        approximate=smallest((epsilon / NormalDist().inv_cdf(delta / 2)) ** 2),
    )
