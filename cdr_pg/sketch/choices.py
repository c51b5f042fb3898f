"""A model of which row a person chooses among those shown.

    P(row is chosen) ∝ exp(−Σ share · part)

The sum is over the fields. A part is a field's term of the squared distance at weight 1, and a
share is a squared weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cdr_pg.sketch.inputs import Floats

# The pull towards equal shares: the parameter of a Dirichlet prior on their proportions. It
# decides a fit of ten searches, and hardly touches one of a thousand.
_PULL = 3.0
# How sharply people choose is unknown to within a factor of about e to this power.
_SHARPNESS_SPREAD = 2.0
_MAX_STEPS = 100
# A gain in log probability that is not worth another step.
_SETTLED = 1e-6


@dataclass(frozen=True)
class Choices:
    """`gaps` has, for each row shown, its parts less those of the row chosen in its search."""

    gaps: Floats
    sizes: NDArray[np.intp]

    @classmethod
    def of(cls, searches: Sequence[Floats]) -> Self:
        """Each search has a row of parts for each row shown, the chosen one first."""
        gaps = np.concatenate([parts - parts[0] for parts in searches])
        return cls(gaps, np.array([len(parts) for parts in searches]))

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, kept: NDArray[np.bool_]) -> Self:
        return type(self)(self.gaps[self._for_rows(kept)], self.sizes[kept])

    def reciprocal_ranks(self, shares: Floats) -> Floats:
        """For each search, 1 / the chosen row's rank, averaged over the orders of a tie."""
        scores = self.gaps @ shares
        nearer, tied = self._sums(scores < 0).astype(int), self._sums(scores == 0).astype(int)
        harmonic = np.cumsum([0, *1 / np.arange(1, self.sizes.max() + 1)])
        ranks: Floats = (harmonic[nearer + tied] - harmonic[nearer]) / tied
        return ranks

    def fit(self) -> Floats:
        """The most probable shares, with a mean of 1. A field that never differs gets that."""
        shares = np.ones(self.gaps.shape[1])
        if (differs := self.gaps.any(axis=0)).any():
            shares[differs] = type(self)(self.gaps[:, differs], self.sizes)._best_shares()
        return shares

    def _best_shares(self) -> Floats:
        # From equal shares alone, a field in small units would never be noticed beside a large one.
        spreads = self._spreads
        starts = np.ones_like(spreads) / spreads.sum(), 1 / (len(spreads) * spreads)
        logs = min((self._descend(np.log(start)) for start in starts), key=self._loss)
        shares: Floats = np.exp(logs - logs.max())
        shares /= shares.mean()
        return shares

    def _descend(self, logs: Floats) -> Floats:
        """Newton's method on the logarithms of the shares, which keeps those positive."""
        loss = self._loss(logs)
        for _ in range(_MAX_STEPS):
            slope, curvature = self._derivatives(logs)
            step = np.linalg.lstsq(curvature, -slope, rcond=None)[0]
            step /= max(1, np.abs(step).max())
            while -slope @ step > _SETTLED and not (lower := self._loss(logs + step)) < loss:
                step /= 2
            if not -slope @ step > _SETTLED:
                break
            logs, loss = logs + step, lower
        return logs

    def _loss(self, logs: Floats) -> float:
        """Minus the log of the probability of the choices and of the shares, but for a constant."""
        shares = np.exp(logs)
        surprise = self._surprises(self.gaps @ shares).sum()
        unevenness = _PULL * (np.log(shares.sum()) - logs).sum()
        sharpness = np.log(shares @ self._spreads) / _SHARPNESS_SPREAD
        return float(surprise + unevenness + sharpness**2 / 2)

    def _derivatives(self, logs: Floats) -> tuple[Floats, Floats]:
        """The slope of the loss, and the part of its curvature that is never negative."""
        shares = np.exp(logs)
        terms = self.gaps * shares
        scores = terms.sum(axis=1)
        chances = np.exp(-scores - self._for_rows(self._surprises(scores)))[:, None]
        expected = self._sums(chances * terms)
        centred = terms - self._for_rows(expected)
        proportions, pull = shares / shares.sum(), _PULL * len(shares)
        sharpness = shares @ self._spreads
        sharpening = shares * self._spreads / sharpness / _SHARPNESS_SPREAD
        slope = (
            -expected.sum(axis=0)
            + (pull * proportions - _PULL)
            + np.log(sharpness) / _SHARPNESS_SPREAD * sharpening
        )
        curvature = (
            centred.T @ (chances * centred)
            + pull * (np.diag(proportions) - np.outer(proportions, proportions))
            + np.outer(sharpening, sharpening)
        )
        return slope, curvature

    def _surprises(self, scores: Floats) -> Floats:
        """For each search, minus the log of the chosen row's probability."""
        return np.logaddexp.reduceat(-scores, self._starts)

    @cached_property
    def _spreads(self) -> Floats:
        """Each field's usual gap, as a median, which a few far rows do not move."""
        return np.array([np.median(np.abs(gaps[gaps != 0])) for gaps in self.gaps.T])

    @cached_property
    def _starts(self) -> NDArray[np.intp]:
        return np.cumsum(self.sizes) - self.sizes

    def _sums(self, of_rows: NDArray[Any]) -> Floats:
        return np.add.reduceat(of_rows, self._starts, dtype=float)

    def _for_rows(self, of_searches: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(of_searches, self.sizes, axis=0)
