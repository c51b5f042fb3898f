"""Sizing and error bars, against what many seeds really give."""

import numpy as np
import pytest

import cdr_pg
from benchmarks import datasets
from cdr_pg import InvalidInputError, Matrix
from tests.support import needs


@pytest.fixture(scope="module")
def images():
    needs(datasets.FASHION.exists(), "the Debian package dataset-fashion-mnist is not installed")
    return datasets.fashion_images("t10k")[:21].astype(float)


@pytest.mark.parametrize("estimator", ["rho", "rho_centered"])
def test_intervals_cover_the_truth(images, rng, estimator):
    differences, w = np.diff(images, axis=0), rng.uniform(0.1, 1.2, 784)
    covered = []
    for m in (Matrix(784, seed=seed) for seed in range(1000)):
        delta = m.sketch(differences)
        error = abs(getattr(m, estimator)(delta, w) - differences**2 @ w**2)
        covered.append(error <= 1.96 * m.standard_error(delta, w, estimator))
    assert 0.92 <= np.mean(covered) <= 0.99


def test_a_sized_matrix_misses_no_more_often_than_asked(images, rng):
    differences, w = np.diff(images, axis=0), rng.uniform(1, 1.2, 784)
    sizing = cdr_pg.size_for_sample(images, w, epsilon=0.5, delta=0.1)
    assert sizing.approximate.compression > sizing.proven.compression > 1
    for shape in (sizing.approximate, sizing.proven):
        matrices = (Matrix(784, shape.blocks, shape.rows_per_block, seed) for seed in range(1000))
        ratios = [
            m.rho_centered(m.sketch(differences), w) / (differences**2 @ w**2) for m in matrices
        ]
        assert (abs(np.array(ratios) - 1) > 0.5).mean(axis=0).max() <= 0.1 + 3 * 0.0095


def test_sizes_from_the_ratio_follow_the_theorems():
    dense = cdr_pg.size_for_ratio(10**6, 0.5, 0.1, 10)
    assert (dense.proven.blocks, dense.proven.rows_per_block) == (1, 16_000)
    assert dense.approximate.rows_per_block == np.ceil(4 * 100 * 1.6448536**2 / 0.25)
    block = cdr_pg.size_for_ratio(10**6, 0.5, 0.1, 10, zeta=2)
    assert (block.proven.blocks, block.proven.rows_per_block) == (253, 1)
    pairs = cdr_pg.size_for_ratio(10**6, 0.5, 0.1, 10, vectors=1000)
    assert pairs.proven is None
    assert pairs.approximate.rows_per_block > dense.approximate.rows_per_block
    assert "proven bound: no reduction is possible" in str(pairs)


def test_the_bounds_behind_those_sizes_hold(rng):
    for _ in range(50):
        x, w = rng.normal(size=60) ** 3, rng.random(60) ** 2
        found = cdr_pg.diagnose([x, 0 * x], w, blocks=6)
        bound = 4 * (found.norm_ratio * np.sum((x * w) ** 2)) ** 2
        assert Matrix(60, 1).variance(x, w, "rho") <= bound
        assert Matrix(60, 6).variance(x, w, "rho") <= bound * (found.zeta / 6) ** 2


def test_diagnostics():
    x = np.repeat([1.0, 0], [100, 900])
    found = cdr_pg.diagnose([x, 0 * x], None, blocks=10)
    assert (found.norm_ratio, found.zeta) == pytest.approx((np.sqrt(1000), 10))
    assert found.zeta_permuted < 2


def test_a_lossless_matrix_has_no_error():
    m = Matrix(4, compression=1)
    assert m.standard_error(m.sketch([1, 2, 3, 4])) == m.variance([1, 2, 3, 4]) == 0


@pytest.mark.parametrize("arguments", [(0, 0.1, 2), (0.1, 1, 2), (0.1, 0.1, 0.5), (np.nan, 0.1, 2)])
def test_impossible_targets_are_refused(arguments):
    with pytest.raises(InvalidInputError, match="must be"):
        cdr_pg.size_for_ratio(100, *arguments)
