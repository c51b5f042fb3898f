"""The three readings of a sketch. Each is Σ α·a² + β·b² for a difference a + ib."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch.entries import Entries
from cdr_pg.sketch.inputs import Floats

Unbiased: TypeAlias = Literal["rho", "rho_centered"]


def check_unbiased(estimator: str) -> None:
    if estimator not in ("rho", "rho_centered"):
        raise InvalidInputError(f'estimator must be "rho" or "rho_centered", not "{estimator}"')


@dataclass(frozen=True)
class Coefficients:
    alpha: Floats
    beta: Floats

    def apply(self, delta: NDArray[Any]) -> Floats:
        a2, b2 = _squares(delta)
        return a2 @ self.alpha + b2 @ self.beta


def _squares(delta: NDArray[Any]) -> tuple[Floats, Floats]:
    return np.square(delta.real, dtype=np.float64), np.square(delta.imag, dtype=np.float64)


def coefficients(entries: Entries, squared_weights: Floats, estimator: str) -> Coefficients:
    sums, counts = entries.part_sums(squared_weights), entries.part_counts
    if estimator == "distance":
        return Coefficients(*(sums / np.maximum(counts, 1)))
    mean = sums.sum(axis=0) / counts.sum(axis=0) if estimator == "rho_centered" else 0.0
    tilt = sums[0] - sums[1] - mean * (counts[0] - counts[1])
    return Coefficients(mean + tilt, mean - tilt)


def variance(entries: Entries, difference: Floats, v: Floats, estimator: Unbiased) -> Floats:
    """The exact variance over random matrices, for differences x − y and squared weights v."""
    total = entries.block_sums
    p = np.square(difference)
    mass = total(p)
    mean = total(v) / entries.block_sizes * (estimator == "rho_centered")
    u = v - entries.spread(mean)
    per_block = (
        total(u * u) * mass**2
        + 3 * total(p * u) ** 2
        - 4 * total((p * u) ** 2)
        + mean**2 * (mass**2 - total(p * p))
        + 4 * mean * (mass * total(p * u) - total(p * p * u))
    )
    return np.asarray(np.maximum(per_block.sum(axis=-1), 0) / len(entries.codes))


def standard_error(entries: Entries, delta: NDArray[Any], v: Floats, estimator: Unbiased) -> Floats:
    """`variance` for a difference that is level within blocks, without its negative terms.

    That leaves a known multiple of P² for each block. The mean of |Δ|⁴ lies between P² and 2P²,
    so ⅔|Δ|⁴ stands in for P².
    """
    sizes = entries.block_sizes
    mean = entries.block_sums(v) / sizes
    factor = entries.block_sums(v * v) + mean**2 * (3 if estimator == "rho" else 1 - sizes)
    a2, b2 = _squares(delta)
    terms = (a2 + b2) * np.repeat(np.sqrt(factor * 2 / 3), len(entries.codes))
    return np.asarray(np.hypot.reduce(terms, axis=-1))
