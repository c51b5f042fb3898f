"""The default index on images and text, beside pgvector's own indexes."""

from collections.abc import Callable
from functools import partial

from benchmarks import methods, trials
from benchmarks.datasets import Dataset
from benchmarks.methods import BINARY, DEFAULT, PLAIN, SCALED, UNIT
from benchmarks.pages import CELLS, Page, Run
from benchmarks.sections import clients, filters
from benchmarks.study import LADDER, OURS, PEER, Study, add_costs, add_searches
from benchmarks.trials import QUERIES_FOR_MISSES, Series
from benchmarks.verdicts import judge_misses, judge_ratio, judge_units

TUNED_RECALL = 0.98
# The most time that each family may take, as a multiple of the quickest peer's at that recall.
TUNED_RATIOS = {"near": 1.75, "wide": 1.75, "fields": 0.8, "one": 0.8}
RECALL_LADDER = (0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99)
BY_RECALL, BY_CANDIDATES = "cdr.search, by recall", "cdr.search, by candidates"


def _defaults(study: Study, page: Page, is_text: bool) -> None:
    results = study.ordinary.results
    targets = {
        "near": (0.98, 0.9),
        "wide": (0.98, 1),
        "fields": (0.98, 1.5),
        **dict.fromkeys(["one", "region"], (0.97, 2 if is_text else 2.5)),
        "mask": (0.95, 9 if is_text else 3.5),
    }
    for family, target in targets.items():
        judge_units(page, family, results[family], *target)
    tail = results["fields"][DEFAULT].slow_ms / results["fields"][UNIT].ms
    judge_ratio(page, "fields: 95th percentile", tail, 6, "U")
    judge_misses(page, "default", study.ordinary.ours)
    add_searches(page, "Default search", f"The exact scan takes {study.scan.ms:.0f} ms.", results)


def _quickest(*results: Series) -> Series:
    """Among those that reach the recall, if any does."""
    return min(results, key=lambda series: (series.recall < TUNED_RECALL, series.ms))


def _tuned(study: Study, page: Page, is_text: bool) -> None:
    sides = {
        BY_RECALL: lambda recall: methods.ours(OURS, f"recall => {recall}"),
        BY_CANDIDATES: lambda count: methods.ours(OURS, f"candidates => {count}"),
        PLAIN: partial(methods.plain, PEER, study.data.dims),
        SCALED: partial(methods.scaled, PEER, study.data.rows.mean(axis=0)),
    } | ({BINARY: study.binary_peer} if is_text else {})
    ladders = dict.fromkeys(sides, LADDER) | {BY_RECALL: RECALL_LADDER}
    rows = {name: [name] for name in sides}
    for family, limit in TUNED_RATIOS.items():
        cases = study.cases(family)[:QUERIES_FOR_MISSES]
        settings = {
            name: trials.tune(study.conn, side, ladders[name], cases, TUNED_RECALL)
            for name, side in sides.items()
        }
        chosen = {name: side(settings[name]) for name, side in sides.items()}
        results = trials.compare(study.conn, chosen, cases, fewest=len(cases))
        for name, row in rows.items():
            row.append(f"{results[name]} ({settings[name]})")
        ours = _quickest(results.pop(BY_RECALL), results.pop(BY_CANDIDATES))
        peer = _quickest(*results.values())
        page.judge(
            f"tuned to {TUNED_RECALL}: {family}",
            f"≤ {limit} × the quickest peer",
            f"{ours.ms / peer.ms:.2f} (recall {ours.recall:.3f} against {peer.recall:.3f})",
            ours.recall >= TUNED_RECALL and ours.ms <= limit * peer.ms,
        )
    page.add_table(
        f"Every method tuned to recall {TUNED_RECALL}",
        f"{CELLS} In brackets is the recall that was asked for, or the number of candidates. "
        "A method that falls short is shown at its highest setting.",
        ["method", *TUNED_RATIOS],
        rows.values(),
    )


def _builds(study: Study, page: Page, is_text: bool) -> None:
    joint = study.ordinary.build
    costs = {PLAIN: study.plain} | ({BINARY: study.binary} if is_text else {})
    costs["cdr_pg's default"] = joint, study.ordinary.insert_ms
    if joint.field_graphs or study.data.fields:
        joint = study.build_joint_graph()
        costs["cdr_pg's joint graph alone"] = joint, study.insert_ms(OURS)
    if study.data.fields:
        title, note = "Without declared fields", "The index has `field_graphs => false`."
        judge_misses(page, "no declared fields", study.report_misses(page, title, note))
    ratio = joint.seconds / study.plain[0].seconds
    judge_ratio(page, "build time of the joint graph", ratio, 1.5, f"× {PLAIN}")
    add_costs(page, costs)


def measure(make_data: Callable[[], Dataset], run: Run, *, is_text: bool) -> None:
    study = Study.shared(run, make_data)
    _defaults(study, run.page, is_text)
    _tuned(study, run.page, is_text)
    filters.measure(study, run.page)
    clients.measure(study, run.page)
    _builds(study, run.page, is_text)
