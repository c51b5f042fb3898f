"""Small tables, where a scan is quick and any overhead of a search shows."""

from benchmarks import datasets, methods, tables, trials
from benchmarks.methods import DEFAULT, EXACT
from benchmarks.pages import Page, Run
from benchmarks.trials import Series

SIZES = (100, 1000, 5000)
FAMILIES = ("wide", "one", "mask")


def _judge(page: Page, results: dict[str, tuple[Series, Series]]) -> None:
    extra = {label: ours.ms - scan.ms for label, (ours, scan) in results.items()}
    worst = max(extra, key=extra.__getitem__)
    measured = f"{extra[worst]:+.2f} ms ({worst})"
    page.judge("small tables: time", "≤ the exact scan + 0.7 ms", measured, extra[worst] <= 0.7)
    worst = min(results, key=lambda label: results[label][0].recall)
    recall = results[worst][0].recall
    page.judge("small tables: recall", "1", f"{recall:.3f} ({worst})", recall == 1)


def measure(run: Run) -> None:
    rows, results = [], {}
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
                    results[f"{label}, {family}"] = ours, scan
                    rows[-1].append(f"{ours} / {scan.ms:.1f}")
    _judge(run.page, results)
    run.page.add_table(
        "Default search against the exact scan",
        "The narrow tables are flights, and the wide ones Fashion-MNIST. A cell is the recall@10 "
        "of `cdr.search`, its median time, and the exact scan's, in milliseconds.",
        ["rows × values", *FAMILIES],
        rows,
    )
