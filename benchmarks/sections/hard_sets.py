"""Sets on which a graph looks in the wrong place: clusters, unrelated fields and duplicates."""

from collections.abc import Callable

from benchmarks.datasets import Dataset
from benchmarks.pages import Run
from benchmarks.study import COMPACT, Study
from benchmarks.verdicts import judge_misses


def measure(make_data: Callable[[], Dataset], run: Run, *, compact: bool = False) -> None:
    study = Study.shared(run, make_data)
    for name, options in ({"ordinary": ""} | ({"compact": COMPACT} if compact else {})).items():
        build = study.build(options)
        note = f"It takes {build.megabytes:.0f} MB, and {build.seconds:.0f} s to build."
        judge_misses(run.page, name, study.report_misses(run.page, f"The {name} index", note))
