"""Sets on which a graph looks in the wrong place: clusters, unrelated fields and duplicates."""

from collections.abc import Callable

from benchmarks.datasets import Dataset
from benchmarks.families import FIELD_FAMILIES
from benchmarks.methods import DEFAULT, UNIT
from benchmarks.pages import Run
from benchmarks.study import Study


def measure(make_data: Callable[[], Dataset], run: Run) -> None:
    study = Study(run, make_data())
    for family in FIELD_FAMILIES:
        ratio = study.results[family][DEFAULT].ms / study.results[family][UNIT].ms
        exact = study.is_exact(family)
        measured = f"{ratio:.2f} U" + (", exact" if exact else "")
        run.page.judge(f"time: {family}", "≤ 4 U, unless exact", measured, ratio <= 4 or exact)
    study.record_default_costs()
    study.report_costs()
    study.report_builds()
