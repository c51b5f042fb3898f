"""What the Python clients add to the time of a search."""

import asyncio
from contextlib import ExitStack, closing

import cdr_pg
from benchmarks import harness, trials
from benchmarks.pages import Page
from benchmarks.study import OURS, Study
from benchmarks.trials import Method
from benchmarks.verdicts import judge_ratio

SQL, SYNC, ASYNC = "a prepared statement", "`search`", "`await search`"
# A difference of a tenth of a millisecond shows only over several rounds.
ROUNDS = 3


def measure(study: Study, page: Page) -> None:
    """Each client has a new connection, so that none has been warmed more than another."""
    with ExitStack() as stack:
        conn = stack.enter_context(harness.second_client(study.db))
        column = stack.enter_context(cdr_pg.connect(study.db.dsn)).column(OURS, "embedding")
        wait = stack.enter_context(closing(asyncio.new_event_loop())).run_until_complete
        async_db = wait(cdr_pg.connect_async(study.db.dsn))
        stack.callback(lambda: wait(async_db.close()))
        async_column = wait(async_db.column(OURS, "embedding"))
        clients = {
            SQL: study.ours,
            SYNC: Method(lambda _, q, w: [hit.id for hit in column.search(q, w)]),
            ASYNC: Method(lambda _, q, w: [hit.id for hit in wait(async_column.search(q, w))]),
        }
        cases = study.cases("near") * ROUNDS
        results = trials.compare(conn, clients, cases, fewest=len(cases))
    times = {name: series.ms for name, series in results.items()}
    judge_ratio(page, "the Python client, over SQL", times[SYNC] - times[SQL], 0.3, "ms")
    judge_ratio(page, "the async client, over sync", times[ASYNC] - times[SYNC], 0.3, "ms")
    page.add_table(
        "The Python clients",
        "With near weights. The async time includes starting and stopping the event loop.",
        ["client", "median, ms"],
        [[name, f"{ms:.2f}"] for name, ms in times.items()],
    )
