"""Small tables, where a scan is quick and any overhead of a search shows."""

from benchmarks import datasets, methods, tables, trials
from benchmarks.methods import DEFAULT, EXACT
from benchmarks.pages import Run
from benchmarks.study import judge_against_scan

SIZES = (100, 1000, 5000)
FAMILIES = ("wide", "one", "mask")


def measure(run: Run) -> None:
    rows, times = [], {}
    both = {DEFAULT: methods.ours("small"), EXACT: methods.exact("small")}
    for whole in (datasets.flights(columns=8), datasets.fashion()):
        for size in sorted({run.capped(size) for size in SIZES}):
            data = whole.head(size)
            cases = {f: trials.draw_cases(data, f, run.queries // 10 + 10) for f in FAMILIES}
            tables.load(run.db, "small", data)
            for state in ("no index", "indexed"):
                if state == "indexed":
                    tables.build_ours(run.db, "small", data.fields)
                label = f"{size:,} × {data.dims}, {state}"
                rows.append([label])
                for family in FAMILIES:
                    ours, scan = trials.compare(run.db.connection, both, cases[family]).values()
                    times[f"{label}, {family}"] = ours.ms, scan.ms
                    rows[-1].append(f"{ours} / {scan.ms:.1f}")
    judge_against_scan(run.page, times)
    run.page.add_table(
        "Default search against the exact scan",
        "The narrow tables are flights, and the wide ones Fashion-MNIST. A cell is the recall@10 "
        "of `cdr.search`, its median time, and the exact scan's, in milliseconds.",
        ["rows × values", *FAMILIES],
        rows,
    )
