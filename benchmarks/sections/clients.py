"""What the Python clients add to the time of a search."""

import asyncio
from contextlib import ExitStack, closing
from functools import cache
from typing import Any

import django
from django.conf import settings
from django.db import connection, models
from pgvector.django import VectorField
from psycopg.conninfo import conninfo_to_dict

import cdr_pg
from benchmarks import harness, trials
from benchmarks.pages import Page
from benchmarks.study import OURS, Study
from benchmarks.trials import Method
from benchmarks.verdicts import judge_ratio
from cdr_pg.django import SearchQuerySet
from cdr_pg.django.questions import spelled

SQL, SYNC, ASYNC = "a prepared statement", "`search`", "`await search`"
CURSOR, DJANGO = "SQL through Django's cursor", "Django's `nearest`"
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
            CURSOR: Method(_through_cursor),
            DJANGO: _django(study.db.dsn, study.data.dims, stack),
        }
        cases = study.cases("near") * ROUNDS
        results = trials.compare(conn, clients, cases, fewest=len(cases))
    times = {name: series.ms for name, series in results.items()}
    judge_ratio(page, "Django's nearest(), over SQL", times[DJANGO] - times[SQL], 1.5, "ms")
    page.add_table(
        "The Python clients",
        "With near weights. The async time includes starting and stopping the event loop. "
        "Django sends vectors as text, and prepares no statement.",
        ["client", "median, ms"],
        [[name, f"{ms:.2f}"] for name, ms in times.items()],
    )


def _through_cursor(_: Any, query: Any, weights: Any) -> list[int]:
    statement = (
        f"SELECT id, distance FROM cdr.search('{OURS}', 'embedding', %s::real[], %s::real[])"
    )
    with connection.cursor() as cursor:
        cursor.execute(statement, [spelled(query), spelled(weights)])
        return [int(key) for key, _ in cursor.fetchall()]


def _django(dsn: str, dims: int, stack: ExitStack) -> Method:
    if not settings.configured:
        settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.postgresql"}})
        django.setup()
    options = conninfo_to_dict(dsn)
    connection.settings_dict.update(NAME=options.pop("dbname"), OPTIONS=options)
    stack.callback(connection.close)
    rows = _model(dims).objects

    def search(_: Any, query: Any, weights: Any) -> list[int]:
        found = rows.nearest("embedding", query, weights).values_list("id", "distance")
        return [key for key, _ in found[:10]]

    return Method(search)


@cache
def _model(dims: int) -> Any:
    class Row(models.Model):
        id = models.BigIntegerField(primary_key=True)
        embedding = VectorField(dimensions=dims)
        objects = SearchQuerySet.as_manager()

        class Meta:
            app_label = f"width_{dims}"
            db_table = OURS

    return Row
