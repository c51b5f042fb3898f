"""Filters that keep a third of the rows or more. PostgreSQL has statistics for only one of them."""

import numpy as np

from benchmarks import harness, methods, tables, trials
from benchmarks.pages import CELLS, Page
from benchmarks.study import OURS, PEER, Study
from benchmarks.trials import QUERIES_FOR_MISSES
from benchmarks.verdicts import judge_search

# Each filter's SQL, and the same condition on row numbers.
FILTERS = {
    "a range on a column": ("year >= 2010", lambda ids: tables.years(ids) >= 2010),
    "an expression": ("mod(id, 2) = 0", lambda ids: ids % 2 == 0),
    "a metadata key": ("""metadata @> '{"shop": 0}'""", lambda ids: tables.shops(ids) == 0),
    "a range on a metadata key": (
        "(metadata ->> 'year')::integer >= 2010",
        lambda ids: tables.years(ids) >= 2010,
    ),
}
FEWEST_QUERIES = 30


def _row(study: Study, page: Page, label: str, name: str) -> list[object]:
    condition, keeps = FILTERS[name]
    kept = keeps(np.arange(len(study.data.rows)))
    cases = trials.draw_cases(study.data, "wide", min(study.queries, QUERIES_FOR_MISSES), kept)
    sides = {
        "filtered": methods.ours(OURS, f"filter => $${condition}$$"),
        "unfiltered": study.ours,
        "peer": methods.plain(PEER, study.data.dims, where=condition),
    }
    ours, unfiltered, peer = trials.compare(study.conn, sides, cases, FEWEST_QUERIES).values()
    judge_search(page, f"filter: {label}", ours, 0.96, unfiltered, 3.5, "× no filter")
    return [label, f"`{condition}`", f"{kept.mean():.0%}", ours, f"{unfiltered.ms:.1f}", peer]


def measure(study: Study, page: Page) -> None:
    rows = [_row(study, page, name, name) for name in FILTERS]
    study.conn.execute(f"CREATE INDEX by_metadata ON {OURS} USING gin (metadata)")
    harness.settle(study.db, OURS)
    rows += [_row(study, page, f"{n}, with GIN", n) for n in FILTERS if "metadata" in n]
    study.conn.execute("DROP INDEX by_metadata")
    page.add_table(
        "Filters",
        f"With wide weights. {CELLS} The peer is pgvector's iterative scan, held to its HNSW "
        f"index, with {methods.UNIT_CANDIDATES} candidates.",
        ["filter", "condition", "rows kept", "cdr.search", "without the filter, ms", "peer"],
        rows,
    )
