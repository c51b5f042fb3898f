"""Fashion-MNIST on a Citus cluster that you provide, against a table on its coordinator."""

import argparse
import textwrap
from contextlib import ExitStack
from itertools import takewhile
from pathlib import Path

import cdr_pg
from benchmarks import datasets, harness, trials
from benchmarks.families import FAMILIES
from benchmarks.pages import CELLS
from benchmarks.trials import Case, Method

LOCAL, SPREAD = "bench_local", "bench_spread"
QUERIES = 200
_NODES = (
    "SELECT count(DISTINCT (nodename, nodeport)) FROM citus_shards WHERE table_name = %s::regclass"
)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.citus", description=__doc__)
    parser.add_argument("dsn", help="the coordinator")
    parser.add_argument(
        "spare", nargs="?", help="HOST:PORT of a worker to add, rebalance onto, and measure again"
    )
    parser.add_argument("--rows", type=int, help="at most this many rows")
    parser.add_argument("--out", type=Path, default=harness.RESULTS, help="the page's folder")
    return parser.parse_args()


def _cells(db: cdr_pg.Database, name: str, cases: dict[str, list[Case]]) -> list[object]:
    items = db.collection(name)
    method = Method(lambda conn, q, w: [hit.id for hit in items.search(q, w)])
    return [trials.measure(db.connection, method, drawn) for drawn in cases.values()]


def _plan_for_workers(db: cdr_pg.Database, case: Case) -> str:
    plan = db.collection(SPREAD).explain(case.query, case.weights, candidates=100).plan
    _, *lines = plan.split("Distributed Subplan")[1].splitlines()
    indent = " " * lines[0].index("->")
    return textwrap.dedent("\n".join(takewhile(lambda line: line.startswith(indent), lines)))


def main() -> None:
    options = _options()
    data = datasets.fashion().head(options.rows)
    cases = {family: trials.draw_cases(data, family, QUERIES) for family in FAMILIES}
    with cdr_pg.connect(options.dsn) as db, ExitStack() as cleanup:
        db.install()
        db.connection.execute("SET citus.shard_count = 6")
        for name in (LOCAL, SPREAD):
            items = db.create_collection(
                name, data.dims, sketches=False, distributed=name == SPREAD
            )
            cleanup.callback(db.drop_collection, name)
            items.upsert(range(len(data.rows)), data.rows)
            db.connection.execute(f"ANALYZE {name}")
            items.create_index()
        rows = [
            ["one server", *_cells(db, LOCAL, cases)],
            [f"{harness.value(db, _NODES, SPREAD)} workers", *_cells(db, SPREAD, cases)],
        ]
        if options.spare:
            host, _, port = options.spare.rpartition(":")
            harness.value(db, "SELECT citus_add_node(%s, %s)", host, int(port))
            harness.value(db, "SELECT rebalance_table_shards(%s)", SPREAD)
            label = f"rebalanced over {harness.value(db, _NODES, SPREAD)}"
            rows.append([label, *_cells(db, SPREAD, cases)])
        version = harness.value(db, "SELECT split_part(citus_version(), ' on ', 1)")
        harness.write_report(
            "citus.md",
            "# Citus",
            f"Written by `python -m benchmarks.citus`. {harness.machine(db)}, {version}. "
            f"{len(data.rows):,} rows of Fashion-MNIST in six shards, with every node on one "
            f"machine. Searches have default settings and go through the Python client. {CELLS}",
            harness.table(["layout", *FAMILIES], rows),
            "The part of the plan that reaches the workers:",
            f"```text\n{_plan_for_workers(db, cases['wide'][0])}\n```",
            folder=options.out,
        )


if __name__ == "__main__":
    main()
