"""Fashion-MNIST on a Citus cluster that you provide: `python -m benchmarks.citus DSN [HOST:PORT]`.

It compares a distributed collection with a local one on the coordinator. Given the address of a
spare worker, it adds that worker to the cluster, rebalances, and measures again.
"""

import sys
import textwrap
from typing import Any

import numpy as np

import cdr_pg
from benchmarks import datasets, families, harness
from benchmarks.families import FAMILIES


def _row(label: str, items: cdr_pg.Collection, cases: dict[str, list[Any]]) -> list[str]:
    cells = [label]
    for family_cases in cases.values():
        recalls, times = [], []
        for query, weights, truth in family_cases:
            hits, seconds = harness.timed(items.search, query, weights)
            recalls.append(families.recall([hit.id for hit in hits], truth))
            times.append(1000 * seconds)
        cells.append(f"{np.mean(recalls):.3f}, {np.median(times):.0f}")
    return cells


def main(dsn: str, spare: str | None = None) -> None:
    data, rng = datasets.fashion(), np.random.default_rng(3)
    queries, cases = data.queries[:200], {}
    for family in FAMILIES:
        weights = np.array([families.draw(family, data.dims, rng) for _ in queries])
        truths = families.squared_distances(data.rows, queries, weights)
        cases[family] = list(zip(queries, weights, truths, strict=True))

    with cdr_pg.connect(dsn) as db:
        db.install()
        db.connection.execute("SET citus.shard_count = 6")
        rows = []
        for name, label in (("bench_local", "one server"), ("bench_spread", "two workers")):
            items = db.create_collection(name, data.dims, distributed=name == "bench_spread")
            items.upsert(range(len(data.rows)), data.rows)
            items.create_index()
            db.connection.execute(f"ANALYZE {name}")
            rows.append(_row(label, items, cases))
        plan = items.explain(*cases["wide"][0][:2]).plan.split("  ->  Distributed Subplan")[1]
        if spare:
            host, _, port = spare.rpartition(":")
            harness.value(db, "SELECT citus_add_node(%s, %s)", host, int(port))
            harness.value(db, "SELECT rebalance_table_shards('bench_spread')")
            nodes = (
                "SELECT count(DISTINCT nodeport) FROM citus_shards WHERE table_name = %s::regclass"
            )
            rows.append(_row(f"rebalanced over {harness.value(db, nodes, name)}", items, cases))
        version = harness.value(db, "SELECT split_part(citus_version(), ' on ', 1)")
        harness.write_report(
            "citus.md",
            "# Citus",
            f"Written by `python -m benchmarks.citus`. {harness.machine(db)}, {version}. "
            "Fashion-MNIST at compression 4 in six shards, with every node on one machine. "
            "A cell is recall@10 over 200 queries with default settings, then p50 in milliseconds.",
            harness.table(["layout", *FAMILIES], rows),
            "The part of the plan that reaches the workers:",
            "```text\n" + textwrap.dedent(plan.split("\n", 1)[1]).rstrip() + "\n```",
        )
        for name in ("bench_local", "bench_spread"):
            db.drop_collection(name)


if __name__ == "__main__":
    main(*sys.argv[1:])
