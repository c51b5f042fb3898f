"""The kinds of target that several sections judge."""

from collections.abc import Mapping

from benchmarks import earlier
from benchmarks.methods import PORTABLE
from benchmarks.pages import Page
from benchmarks.trials import Series


def judge_ratio(page: Page, what: str, ratio: float, limit: float, unit: str) -> None:
    page.judge(what, f"≤ {limit} {unit}", f"{ratio:.2f}", ratio <= limit)


def judge_search(
    page: Page, what: str, ours: Series, recall: float, other: Series, limit: float, unit: str
) -> None:
    """Our recall, and our median time as a multiple of the other's."""
    ratio = ours.ms / other.ms
    page.judge(
        what,
        f"recall ≥ {recall}, time ≤ {limit:.3g} {unit}",
        f"{ours.recall:.3f}, {ratio:.3g} ({ours.ms:.1f} ms)",
        ours.recall >= recall and ratio <= limit,
    )


def judge_slowdown(page: Page, results: Mapping[str, Mapping[str, Series]]) -> None:
    """The portable path against the earlier release, in the family where it does worst."""
    ratios = {name: found[PORTABLE].ms / found[earlier.NAME].ms for name, found in results.items()}
    worst = max(ratios, key=ratios.__getitem__)
    judge_ratio(page, f"{PORTABLE}: time ({worst})", ratios[worst], 1.2, f"× {earlier.NAME}")


def judge_recall(
    page: Page, what: str, results: Mapping[str, Series], recall: float = 0.95
) -> None:
    lowest = min(results, key=lambda label: results[label].recall)
    found = results[lowest].recall
    page.judge(f"{what}: lowest recall", f"≥ {recall}", f"{found:.3f} ({lowest})", found >= recall)


def judge_misses(page: Page, what: str, results: Mapping[str, Series]) -> None:
    judge_recall(page, what, results)
    worst = max(results, key=lambda label: results[label].under_half)
    share = results[worst].under_half
    measured = f"{share:.1%} ({worst})" if share else "none"
    page.judge(f"{what}: queries under 0.5", "≤ 2%", measured, share <= 0.02)
