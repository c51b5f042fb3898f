"""`make paper`: the five experiments of the paper's appendix, with `rho_centered` beside ρ.

Every trial expands a real matrix from its own seed. The run fails if a linear estimator's mean is
more than four standard errors from the truth, or its spread more than 10% from the exact one.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks import harness
from cdr_pg import Matrix

DIMS = 20_000
SIZES = (100, 1000, 10_000)
TRIALS = 1000
# One such matrix has 200 million entries.
TRIALS_OF_LARGEST_DENSE = 400
ESTIMATORS = ("rho", "rho_centered")
FIGURES = {
    "non-linear": "The non-linear estimator of Equation 1",
    "dense": "Dense: one block",
    "L = 100": "100 blocks",
    "k = 1": "One row per block",
    "sparse": "Dense matrix; x and w have 100 non-zero values",
}


def _inputs() -> dict[str, tuple[Any, Any]]:
    rng = np.random.default_rng(0)
    x, w = rng.uniform(-1, 1, DIMS), rng.uniform(1, 1.2, DIMS)
    kept = np.isin(np.arange(DIMS), rng.choice(DIMS, 100, replace=False))
    return {
        "full": (x / np.linalg.norm(x), w),
        "sparse": (x * kept / np.linalg.norm(x * kept), w * kept),
    }


INPUTS = _inputs()


def _matrix(figure: str, size: int, seed: int) -> Matrix:
    blocks = {"L = 100": 100, "k = 1": size}.get(figure, 1)
    return Matrix(DIMS, blocks, size // blocks, seed)


def _vectors(figure: str) -> tuple[Any, Any]:
    return INPUTS["sparse" if figure == "sparse" else "full"]


def _trial(figure: str, size: int, seed: int) -> dict[tuple[str, str], float]:
    """Estimates over the truth. A dense matrix serves three of the figures."""
    matrix = _matrix(figure, size, seed)
    x, w = INPUTS["full"]
    full, sparse, *squares = matrix.sketch(np.float32([x, INPUTS["sparse"][0], x * x, w * w]))
    ratios = {}
    for name, sketch in {figure: full, **({"sparse": sparse} if figure == "dense" else {})}.items():
        vector, weights = _vectors(name)
        for estimator in ESTIMATORS:
            estimate = getattr(matrix, estimator)(sketch, weights)
            ratios[name, estimator] = estimate / np.sum((vector * weights) ** 2)
    if figure == "dense":
        # The real plus the imaginary part of an entry is ±1, the baseline's kind of matrix.
        left, right = (sketch.real + sketch.imag for sketch in squares)
        ratios["non-linear", "baseline"] = left @ right / np.sum((x * w) ** 2)
    return ratios


@dataclass(frozen=True)
class Outcome:
    figure: str
    size: int
    estimator: str
    ratios: Any

    @property
    def exact_spread(self) -> float | None:
        if self.estimator not in ESTIMATORS:
            return None
        x, w = _vectors(self.figure)
        variance = _matrix(self.figure, self.size, 0).variance(x, w, self.estimator)
        return float(np.sqrt(variance) / np.sum((x * w) ** 2))

    @property
    def bias(self) -> float:
        """In standard errors."""
        return float((self.ratios.mean() - 1) / self.ratios.std() * np.sqrt(len(self.ratios)))


def _run() -> list[Outcome]:
    outcomes = []
    with ProcessPoolExecutor() as pool:
        for figure in ("k = 1", "L = 100", "dense"):
            for size in SIZES:
                largest = (figure, size) == ("dense", SIZES[-1])
                seeds = range(TRIALS_OF_LARGEST_DENSE if largest else TRIALS)
                trials = list(pool.map(partial(_trial, figure, size), seeds, chunksize=10))
                for name, estimator in trials[0]:
                    ratios = np.array([trial[name, estimator] for trial in trials])
                    outcomes.append(Outcome(name, size, estimator, ratios))
                print(f"{figure}, size {size}: done", flush=True)
    return sorted(outcomes, key=lambda outcome: list(FIGURES).index(outcome.figure))


def _plot(outcomes: list[Outcome]) -> None:
    figure = Figure(figsize=(11, 12), layout="constrained")
    for panel, (name, title) in zip(figure.subfigures(len(FIGURES)), FIGURES.items(), strict=True):
        panel.suptitle(title)
        for axes, size in zip(panel.subplots(1, len(SIZES)), SIZES, strict=True):
            for outcome in outcomes:
                if (outcome.figure, outcome.size) == (name, size):
                    axes.hist(outcome.ratios, 30, density=True, alpha=0.6, label=outcome.estimator)
            axes.axvline(1, color="black", linewidth=0.8)
            axes.set(xlabel=f"estimate ÷ truth, output size {size:,}", yticks=[])
        axes.legend()
    figure.savefig(harness.RESULTS / "paper.png", dpi=80)


def main() -> None:
    outcomes, rows, agree = _run(), [], True
    for o in outcomes:
        spread, exact = o.ratios.std(), o.exact_spread
        agree &= exact is None or (abs(o.bias) <= 4 and abs(spread / exact - 1) <= 0.1)
        figures = f"{o.ratios.mean():.3f}", f"{o.bias:+.1f}", f"{spread:.3g}"
        exactly = "" if exact is None else f"{exact:.3g}"
        rows.append([o.figure, f"{o.size:,}", o.estimator, len(o.ratios), *figures, exactly])
    header = "figure, size, estimator, trials, mean, bias in standard errors, spread, exact spread"
    harness.write_report(
        "paper.md",
        "# The paper's experiments",
        f"Written by `make paper`. The vector has {DIMS:,} values from U[−1, 1] and length 1. The "
        "weights are from U[1, 1.2], as in the paper's captions; its text says U[0.1, 1.2]. The "
        "non-linear baseline is divided by k. Means and spreads are relative to the true value.",
        "![Histograms of each estimator](paper.png)",
        harness.table(header.split(", "), rows),
    )
    _plot(outcomes)
    if not agree:
        raise SystemExit("an estimator disagrees with its exact mean or variance")


if __name__ == "__main__":
    main()
