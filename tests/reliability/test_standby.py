import os

import pytest

import cdr_pg
from cdr_pg.store.embedded import binaries
from tests.support import clustered, one, run_program, wait_for


def test_search_on_a_hot_standby(tmp_path, rng):
    rows, w = clustered(rng, 2500, 16), rng.random(16)
    with cdr_pg.connect(tmp_path / "primary") as primary:
        items = primary.create_collection("c", 16, 2)
        items.upsert(range(2500), rows)
        items.create_index()
        copy = tmp_path / "standby" / "pgdata"
        run_program("pg_basebackup", "-d", primary.dsn, "-D", copy, "-R", "--checkpoint=fast")
        if account := binaries.server_account(copy):
            for path in [copy, *copy.rglob("*")]:
                os.chown(path, account["user"], account["group"])

        with cdr_pg.connect(tmp_path / "standby") as standby:
            assert one(standby.connection, "SELECT pg_is_in_recovery()")
            standby.install()
            mirror = standby.collection("c")
            items.upsert([-1], [rows[0] + 0.01])
            wait_for(lambda: len(mirror) == 2501)
            assert mirror.explain(rows[0], w, candidates=50).path == "index"
            for options in ({}, {"candidates": 50}, {"exact": True}, {"where": "id < 9"}):
                assert mirror.search(rows[0], w, **options) == items.search(rows[0], w, **options)
            with pytest.raises(cdr_pg.ServerError, match="read-only"):
                mirror.upsert([1], rows[:1])
