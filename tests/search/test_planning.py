"""A plan is a value, and `explain` prints the steps of running it."""

import json
import re

import numpy as np
import pytest

from tests.search.support import explain, table
from tests.support import both_paths, clustered, one, scans_cost_more, text

pytestmark = both_paths

ROWS, (QUERY,) = np.split(clustered(np.random.default_rng(1), 2101, 48), [2100])
PLAN = """
    SELECT to_jsonb(cdr._plan(target, indexes[1], cdr._new_request(
        target, %s::text, %s::text, jsonb_populate_record(NULL::cdr._options, %s))))
    FROM cdr._described('t', 'embedding')"""
READS = """SELECT sum(pg_stat_get_xact_numscans(oid)) FROM pg_class
    WHERE relnamespace = 'public'::regnamespace"""


@pytest.fixture(scope="module")
def conn(shared_db):
    conn = shared_db.connection
    scans_cost_more(conn, 100)
    table(conn, ROWS)
    conn.execute("""SELECT cdr.create_index(
        't', 'embedding', fields => '{"a": 24, "b": 24}', field_graphs => true, m => 8)""")
    return conn


def plan(conn, weights=None, **options):
    return one(conn, PLAN, text(QUERY), json.dumps(weights), json.dumps({"wanted": 10} | options))


def test_making_a_plan_reads_no_row_and_changes_nothing(conn):
    with conn.transaction():
        conn.execute("SET TRANSACTION READ ONLY")
        before = one(conn, READS)
        assert plan(conn, filter="id > 5") == plan(conn, filter="id > 5")
        assert one(conn, READS) == before


def test_a_plan_names_its_walks_and_their_width(conn, path):
    level = plan(conn)
    [route] = level["routes"]
    assert (level["path"], route["kind"]) == ("index", "walk")
    assert ("<@>" if path == "native" else "<->") in route["ordering"]
    calibrated = one(conn, "SELECT walk FROM cdr.calibrations WHERE weights = 'level'")
    assert level["width"] == calibrated
    assert plan(conn, candidates=77)["width"] == 77
    assert plan(conn, wanted=100)["width"] >= 200
    assert plan(conn, filter="id > 5")["width"] > calibrated
    assert [plan(conn, {"a": weight})["walks"] for weight in (1, 0.5, 0)] == [1, 2, 1]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"exact": True}, "asked for"),
        ({"recall": 1}, "recall of 1"),
        ({"wanted": 20000}, "quicker"),
    ],
)
def test_a_scan_is_the_plan_without_routes(conn, options, reason):
    scan = plan(conn, **options)
    assert (scan["path"], scan["routes"]) == ("exact", None)
    assert reason in scan["reason"]


def steps(conn, **options):
    lines = explain(conn, QUERY, **options)["plan"].splitlines()
    return [re.fullmatch(r"(.*): \d+\.\d\d ms", line)[1] for line in lines if line[0] != " "]


def test_explain_times_each_step(conn):
    before = ["describe", "prepare the query", "plan"]
    assert steps(conn, exact=True) == [*before, "score every row"]
    assert steps(conn, candidates=50) == [*before, "walk 1 graph, 50 wide, 50 rows scored"]


def test_a_plan_that_comes_back_short_is_widened_up_to_the_scan(conn):
    *walks, last = steps(conn, filter="id % 8 = 0")[3:]
    widths = [int(re.search(r"(\d+) wide", step)[1]) for step in (*walks, last)]
    assert len(widths) > 1
    assert widths == sorted(set(widths))
    assert steps(conn, filter="id % 700 = 0")[-1] == "score every row"
