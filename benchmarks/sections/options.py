"""Two choices that a user makes: asking for a higher recall, and leaving vectors in TOAST."""

from benchmarks import datasets, methods, tables, trials
from benchmarks.families import FAMILIES
from benchmarks.methods import DEFAULT, EXACT
from benchmarks.pages import CELLS, Run
from benchmarks.study import FEW_QUERIES, OURS, Study
from benchmarks.verdicts import judge_recall

HIGH_RECALL = "`recall => 0.99`"


def measure(run: Run) -> None:
    study = Study.shared(run, datasets.fashion)
    study.build()
    tables.load(run.db, "toasted", study.data, storage="DEFAULT")
    tables.build_ours(run.db, "toasted")
    sides = {
        DEFAULT: study.ours,
        HIGH_RECALL: methods.ours(OURS, "recall => 0.99"),
        "default storage": methods.ours("toasted"),
    }
    results = {f: trials.compare(study.conn, sides, study.cases(f), run.queries) for f in FAMILIES}
    judge_recall(run.page, HIGH_RECALL, {f: results[f][HIGH_RECALL] for f in FAMILIES}, 0.98)
    scan = trials.measure(study.conn, methods.exact("toasted"), study.cases("wide")[:FEW_QUERIES])
    run.page.add_table(
        "Search",
        "Unless a column has `STORAGE PLAIN`, PostgreSQL moves vectors of this width to a TOAST "
        f"table. The {EXACT} then takes {scan.ms:.0f} ms in place of {study.scan.ms:.0f}. {CELLS}",
        ["method", *FAMILIES],
        [[name, *(results[family][name] for family in FAMILIES)] for name in sides],
    )
